"""Runs many simulations, on local cores or a Dask cluster, and compares the methods over the seeds.

A sweep is a grid of *cells*, each a scenario with one value of every varied key, and in each cell every method runs
under every seed. A seed gives all methods the same relays and the same random numbers, so their differences are taken
seed by seed, which is far more precise than comparing two means. Each result is stored under a digest of everything
that made it, so an interrupted sweep resumes and changed code runs again.
"""

import contextlib
import hashlib
import inspect
import json
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from estimator.errors import DiProberError, InputError
from estimator.files.reading import read_document
from estimator.files.tables import csv_text
from estimator.files.writing import write_atomically
from estimator.interface import Estimator
from estimator.plugins import AnyMethod, loaded, own_estimator
from estimator.progress import Progress
from estimator.tabular import Columns, Tabular
from sim.flow import plots
from sim.flow.network.population import Population
from sim.flow.plots import Figures
from sim.flow.portable import Portable, digest_of_our_code
from sim.flow.scenario import GENERATED_NETWORKS, Scenario, build_scenario, is_a_table, unused_keys
from sim.flow.weeks import simulation_of

logger = logging.getLogger(__name__)

PARAMETER = "method."
"""A key that begins so sets a parameter of the user's estimators."""
_MOST_RUNS = 1_000_000
_SUMMARISED = "misplaced", "mean_error", "overloaded", "gain", "unmeasured"


@dataclass(frozen=True)
class Run:
    name: str
    scenario: Scenario
    method: str
    how: str | Portable = ""
    """What to run, if `method` is only its label."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Its place in the grid."""
    before_epoch: Portable | None = None
    order: Portable | None = None


@dataclass(frozen=True, repr=False)
class Summary(Tabular):
    """A row for each cell and method. A `_margin` is half the width of the 95% interval of the mean before it."""

    rows: Sequence[Mapping[str, Any]]

    def columns(self) -> Columns:
        return {name: [row[name] for row in self.rows] for name in self.rows[0]}

    def _summary(self) -> str:
        return f"{len(self.rows):,} means over {self.rows[0]['seeds']} seeds"


@dataclass(frozen=True, repr=False)
class Sweep(Tabular):
    """The results, one value a row."""

    runs: Sequence[Run]
    results: Sequence[Figures]
    each_epoch: bool = False
    """Whether there are rows for every epoch, and a column that says which."""

    def columns(self) -> Columns:
        rows = [
            {"scenario": run.name, "method": run.method, **run.settings, "seed": run.scenario.seed}
            | ({"epoch": epoch} if self.each_epoch else {})
            | dict(zip(("metric", "class", "value"), figure, strict=True))
            for run, figures in zip(self.runs, self.results, strict=True)
            for epoch, *figure in _tidy(figures, self.each_epoch)
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def csv(self) -> str:
        return csv_text(list(columns := self.columns()), zip(*columns.values(), strict=True))

    def _summary(self) -> str:
        return f"{len(self.runs):,} runs of {', '.join(dict.fromkeys(run.method for run in self.runs))}"

    def _cells(self) -> list[tuple[Run, dict[str, list[Figures]]]]:
        """Each cell's first run, and its results by method and seed."""
        cells: dict[str, tuple[Run, dict[str, list[Figures]]]] = {}
        for run, figures in zip(self.runs, self.results, strict=True):
            _, methods = cells.setdefault(repr((run.name, run.settings)), (run, {}))
            methods.setdefault(run.method, []).append(figures)
        return list(cells.values())

    def summary(self) -> Summary:
        """Each method's means over the seeds, and its paired `difference` in misplaced traffic from the first."""
        rows = []
        for cell, methods in self._cells():
            baseline = np.array([run["misplaced"] for run in next(iter(methods.values()))])
            for method, runs in methods.items():
                values: dict[str, Any] = {name: [run[name] for run in runs] for name in _SUMMARISED}
                values["difference"] = values["misplaced"] - baseline
                row = {"scenario": cell.name, **cell.settings, "method": method, "seeds": len(runs)}
                for name, each in values.items():
                    row[name], row[f"{name}_margin"] = plots.mean_and_margin(each)
                rows.append(row)
        return Summary(rows)

    def plot(self, folder: plots.Folder = None) -> plots.Plots:
        """Matplotlib figures by name. With a `folder`, each is also saved there as PDF and as PNG."""
        cells = self._cells()
        has_scenarios = len({cell.name for cell, _ in cells}) > 1
        series: dict[str, list[Figures]] = {}
        by_method: dict[str, dict[str, list[Figures]]] = {}
        for cell, methods in cells:
            names = [cell.name] if has_scenarios else []
            for method, runs in methods.items():
                is_own = any(run.method == method and isinstance(run.how, Portable) for run in self.runs)
                settings = [
                    f"{key.removeprefix(PARAMETER)}={value}"
                    for key, value in cell.settings.items()
                    if is_own or not key.startswith(PARAMETER)
                ]
                series[", ".join([method, *names, *settings])] = runs
                by_method.setdefault(method, {})[", ".join([*names, *map(str, cell.settings.values())])] = runs
        found = plots.compared(series, folder)
        if len(cells) > 1:
            varied = ", ".join(["scenario"] * has_scenarios + list(cells[0][0].settings))
            found |= plots.saved({"settings": plots.over_settings(by_method, varied)}, folder)
        return found


def grid_runs(
    scenarios: Mapping[str, Mapping[str, Any]],
    grid: Mapping[str, Sequence[Any]],
    methods: Mapping[str, AnyMethod],
    seeds: int,
    before_epoch: Any = None,
    order: Any = None,
) -> list[Run]:
    """Each scenario's keys with each combination of the grid's values. Seeds count up from the scenario's own."""
    if not 1 <= (count := len(scenarios) * math.prod(map(len, grid.values())) * len(methods) * seeds) <= _MOST_RUNS:
        raise InputError(
            f"That makes {count:,} runs. A sweep needs from 1 to {_MOST_RUNS:,}, and a value for each key."
        )
    hook, own_order = (Portable.of(loaded(each)) if each else None for each in (before_epoch, order))
    runs = []
    for name, values in product(scenarios, product(*grid.values())):
        settings = dict(zip(grid, values, strict=True))
        keys, cell_methods = with_parameters({**scenarios[name], **settings}, methods)
        scenario = build_scenario(keys)
        for label, method in cell_methods.items():
            how = method if isinstance(method, str) else Portable.of(method)
            for offset in range(seeds):
                seeded = replace(scenario, seed=scenario.seed + offset)
                runs.append(Run(name, seeded, label, how, settings, hook, own_order))
    for warning in dict.fromkeys(warning for run in runs for warning in unused_keys(run.scenario)):
        logger.warning("%s", warning)
    return runs


def with_parameters(
    keys: Mapping[str, Any], methods: Mapping[str, AnyMethod]
) -> tuple[dict[str, Any], dict[str, AnyMethod]]:
    """Returns the scenario's own keys, and the methods, each with those of the other keys that it takes."""
    parameters = {key.removeprefix(PARAMETER): value for key, value in keys.items() if key.startswith(PARAMETER)}
    found, unused = dict(methods), set(parameters)
    for label, method in methods.items():
        if callable(method) and not isinstance(method, Estimator):
            taken = {name: value for name, value in parameters.items() if _takes(method, name)}
            found[label] = partial(method, **taken) if taken else method
            unused -= taken.keys()
    if unused:
        raise InputError(f"No method takes the parameter {min(unused)}. Give a class whose __init__ has it.")
    for method in found.values():
        if not isinstance(method, str):
            own_estimator(method)  # One that cannot be made is refused before any work starts.
    return {key: value for key, value in keys.items() if not key.startswith(PARAMETER)}, found


def _takes(method: Callable[..., Estimator], parameter: str) -> bool:
    try:
        inspect.signature(method).bind_partial(**{parameter: None})
    except TypeError:
        return False
    return True


def run_sweep(runs: Sequence[Run], store: Path, jobs: int, dask_address: str | None = None) -> list[Figures]:
    """Each run's figures, in order. Runs whose results are already in `store` are not repeated."""
    for scenario in {replace(run.scenario, seed=1) for run in runs}:
        Population(scenario)  # A bad network is refused before any work starts.
    # A remote worker cannot read our files, so each run carries its network.
    networks = {name: _whole_network(name) for name in {run.scenario.network for run in runs}}
    runs = [replace(run, scenario=replace(run.scenario, network=networks[run.scenario.network])) for run in runs]
    files = [store / f"{_key(run)}.json" for run in runs]
    # A built-in method is the same in all cells that differ only in a parameter, and runs once.
    unique = dict(zip(files, runs, strict=True))
    results = {file: figures for file in unique if (figures := _stored(file))}
    if results:
        logger.info("%d of %d runs are already done", len(results), len(unique))
    tasks = [joblib.delayed(_simulate)(file, run) for file, run in unique.items() if file not in results]
    with Progress("Sweeping", len(tasks)) as progress, _workers(jobs, dask_address) as parallel:
        for file, figures in parallel(tasks):
            write_atomically(file, json.dumps(figures))
            results[file], run = figures, unique[file]
            progress.done += 1
            which = ", ".join([run.name, run.method, *(f"{key} {value}" for key, value in run.settings.items())])
            logger.info("%d/%d %s, seed %d", len(results), len(unique), which, run.scenario.seed)
    return [results[file] for file in files]


def _whole_network(name: str) -> str:
    return name if name in GENERATED_NETWORKS or is_a_table(name) else read_document(name)


def _tidy(figures: Figures, each_epoch: bool) -> Iterator[tuple[int, str, str, float | None]]:
    """The epoch, the metric, the class and the value."""
    last = len(figures["by_epoch"])
    for epoch in range(1 if each_epoch else last, last + 1):
        errors = figures["by_epoch"][epoch - 1]
        for metric in ("error", "share_error", "coverage"):
            yield from ((epoch, metric, name, value) for name, value in errors[metric].items())
        yield from (
            (epoch, metric, "all", errors[metric]) for metric in ("misplaced", "mean_error", "unmeasured", "gain")
        )
        if "by_day" in figures:
            yield epoch, "consensus_misplaced", "all", figures["by_day"][epoch - 1]["consensus_misplaced"]
    rates = figures["path_bandwidth"] | {f"p{at}": rate for at, rate in figures["client_percentiles"].items()}
    yield from ((last, f"path_bandwidth_{name}", "all", value) for name, value in rates.items())
    yield last, "overloaded", "all", figures["overloaded"]
    yield from ((last, name, "all", figures["pass"][name]) for name in ("bytes", "filled"))


def _key(run: Run) -> str:
    code = [
        each.digest if isinstance(each, Portable) else each
        for each in (run.how or run.method, run.before_epoch, run.order)
    ]
    return hashlib.sha256(json.dumps([digest_of_our_code(), asdict(run.scenario), code]).encode()).hexdigest()[:24]


def _stored(file: Path) -> Figures | None:
    try:
        figures: Figures = json.loads(file.read_text())
    except (OSError, ValueError):
        return None
    return figures


def _simulate(file: Path, run: Run) -> tuple[Path, Figures]:
    method = run.how.fresh() if isinstance(run.how, Portable) else run.how or run.method
    hook, order = (each.fresh() if each else None for each in (run.before_epoch, run.order))
    return file, simulation_of(run.scenario, method, before_epoch=hook, order=order).run().figures()


@contextlib.contextmanager
def _workers(jobs: int, dask_address: str | None) -> Iterator[joblib.Parallel]:
    """This machine's cores, or a cluster's. Results come as they are finished."""
    with contextlib.ExitStack() as stack:
        if dask_address:
            stack.enter_context(_dask_client(dask_address))
            stack.enter_context(joblib.parallel_config("dask"))
        yield joblib.Parallel(-1 if dask_address else jobs, batch_size=1, return_as="generator_unordered")


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs the dask extra. In DiProber's folder: pip install '.[dask]'") from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise DiProberError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
