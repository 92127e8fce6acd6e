"""Runs many simulations, on local cores or a Dask cluster, and keeps each result as it arrives."""

import contextlib
import hashlib
import json
import logging
import math
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import joblib

from estimator.errors import DiProberError, InputError
from estimator.files.reading import read_document
from estimator.files.tables import csv_text
from estimator.files.writing import write_atomically
from estimator.interface import Estimator
from estimator.progress import Progress
from estimator.tabular import Columns, Tabular
from sim.flow.network.population import Population
from sim.flow.plugins import Plugin, digest_of_our_code
from sim.flow.scenario import GENERATED_NETWORKS, Scenario, build_scenario, unused_keys
from sim.flow.weeks import simulation_of

logger = logging.getLogger(__name__)

Figures = dict[str, Any]
_MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Run:
    name: str
    scenario: Scenario
    method: str
    keep_errors: bool = False
    """Also return every relay's error, for plots."""
    how: str | Plugin = ""
    """What to run, if `method` is only its label."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Its place in the grid."""


@dataclass(frozen=True, repr=False)
class Sweep(Tabular):
    """The results, one value a row."""

    runs: Sequence[Run]
    results: Sequence[Figures]

    def columns(self) -> Columns:
        rows = [
            {"scenario": run.name, "method": run.method, **run.settings, "seed": run.scenario.seed}
            | dict(zip(("metric", "class", "value"), figure, strict=True))
            for run, figures in zip(self.runs, self.results, strict=True)
            for figure in _tidy(figures)
        ]
        return {name: [row[name] for row in rows] for name in rows[0]}

    def csv(self) -> str:
        return csv_text(list(columns := self.columns()), zip(*columns.values(), strict=True))

    def _summary(self) -> str:
        return f"{len(self.runs):,} runs of {', '.join(dict.fromkeys(run.method for run in self.runs))}"


def grid_runs(
    scenarios: Mapping[str, Mapping[str, Any]],
    grid: Mapping[str, Sequence[Any]],
    methods: Mapping[str, str | Estimator],
    seeds: int,
) -> list[Run]:
    """Each scenario's keys with each combination of the grid's values. Seeds count up from the scenario's own."""
    if not 1 <= (count := len(scenarios) * math.prod(map(len, grid.values())) * len(methods) * seeds) <= _MOST_RUNS:
        raise InputError(
            f"That makes {count:,} runs. A sweep needs from 1 to {_MOST_RUNS:,}, and a value for each key."
        )
    plugins = {name: Plugin.of(method) for name, method in methods.items() if not isinstance(method, str)}
    runs = []
    for name, values in product(scenarios, product(*grid.values())):
        settings = dict(zip(grid, values, strict=True))
        scenario = build_scenario({**scenarios[name], **settings})
        for method, offset in product(methods, range(seeds)):
            seeded = replace(scenario, seed=scenario.seed + offset)
            runs.append(Run(name, seeded, method, how=plugins.get(method) or str(methods[method]), settings=settings))
    for warning in dict.fromkeys(warning for run in runs for warning in unused_keys(run.scenario)):
        logger.warning("%s", warning)
    return runs


def run_sweep(runs: Sequence[Run], store: Path, jobs: int, dask_address: str | None = None) -> list[Figures]:
    """Each run's figures, in order. Runs whose results are already in `store` are not repeated."""
    for scenario in {replace(run.scenario, seed=1) for run in runs}:
        Population(scenario)  # A bad network is refused before any work starts.
    networks = {
        name: "" if name in GENERATED_NETWORKS else read_document(name)
        for name in {run.scenario.network for run in runs}
    }
    digests = {name: hashlib.sha256(text.encode()).hexdigest() for name, text in networks.items()}
    files = [store / f"{_key(run, digests[run.scenario.network])}.json" for run in runs]
    results = [_stored(file) for file in files]
    tasks = [(i, run, networks[run.scenario.network]) for i, run in enumerate(runs) if results[i] is None]
    if len(tasks) < len(runs):
        logger.info("%d of %d runs are already done", len(runs) - len(tasks), len(runs))
    with Progress("Sweeping", len(tasks)) as progress, _workers(jobs, dask_address) as parallel:
        finished = parallel(map(joblib.delayed(_simulate), tasks))
        for done, (index, figures) in enumerate(finished, len(runs) - len(tasks) + 1):
            progress.done += 1
            write_atomically(files[index], json.dumps(figures))
            results[index], run = figures, runs[index]
            which = ", ".join([run.name, run.method, *(f"{key} {value}" for key, value in run.settings.items())])
            logger.info("%d/%d %s, seed %d", done, len(runs), which, run.scenario.seed)
    return [figures or {} for figures in results]


def _tidy(figures: Figures) -> Iterator[tuple[str, str, float | None]]:
    for metric in ("error", "share_error", "coverage"):
        yield from ((metric, name, value) for name, value in figures[metric].items())
    yield from ((f"path_bandwidth_{name}", "all", value) for name, value in figures["path_bandwidth"].items())
    yield "misplaced", "all", figures["misplaced"]
    yield from ((name, "all", figures["pass"][name]) for name in ("bytes", "filled"))
    if "by_day" in figures:
        yield "consensus_misplaced", "all", figures["by_day"][-1]["consensus_misplaced"]


def _key(run: Run, network_digest: str) -> str:
    settings = (
        digest_of_our_code(),
        asdict(run.scenario) | {"network": network_digest},
        run.how.digest if isinstance(run.how, Plugin) else run.how or run.method,
        run.keep_errors,
    )
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:24]


def _stored(file: Path) -> Figures | None:
    try:
        figures: Figures = json.loads(file.read_text())
    except (OSError, ValueError):
        return None
    return figures


def _simulate(task: tuple[int, Run, str]) -> tuple[int, Figures]:
    index, run, network = task
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as copy:  # A remote worker cannot read our files.
        copy.write(network)
        copy.flush()
        method = run.how.fresh() if isinstance(run.how, Plugin) else run.how or run.method
        outcome = simulation_of(replace(run.scenario, network=copy.name) if network else run.scenario, method).run()
    figures = outcome.as_dict()
    if run.keep_errors:
        figures["relays"] = {
            "class": outcome.final.classes.tolist(),
            "share_error": outcome.final.share_error().round(5).tolist(),
        }
    return index, figures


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
