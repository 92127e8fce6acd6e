"""Runs many simulations, on local cores or a Dask cluster, and keeps each result as it arrives."""

import hashlib
import json
import logging
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from estimator.errors import DiProberError, InputError
from estimator.files.documents import read_document, write_atomically
from estimator.support.progress import Progress
from estimator.tables.delimited import csv_text
from sim.flow.network.population import Population
from sim.flow.scenario import GENERATED_NETWORKS, Scenario
from sim.flow.weeks import simulation_of

logger = logging.getLogger(__name__)

Figures = dict[str, Any]


@dataclass(frozen=True)
class Run:
    name: str
    scenario: Scenario
    method: str
    keep_errors: bool = False
    """Also return every relay's error, for plots."""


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
    finished = _on_dask(tasks, dask_address) if dask_address else _on_cores(tasks, jobs)
    with Progress("Sweeping", len(tasks)) as progress:
        for done, (index, figures) in enumerate(progress.each(finished), len(runs) - len(tasks) + 1):
            write_atomically(files[index], json.dumps(figures))
            results[index], run = figures, runs[index]
            logger.info("%d/%d %s, %s, seed %d", done, len(runs), run.name, run.method, run.scenario.seed)
    return [figures or {} for figures in results]


def tidy_table(runs: Sequence[Run], results: Sequence[Figures]) -> str:
    """One value a row."""
    rows = []
    for run, figures in zip(runs, results, strict=True):
        which = (run.name, run.method, run.scenario.seed)
        for metric in ("error", "share_error", "coverage"):
            rows += [(*which, metric, name, value) for name, value in figures[metric].items()]
        rows += [(*which, f"path_bandwidth_{name}", "all", value) for name, value in figures["path_bandwidth"].items()]
        rows.append((*which, "misplaced", "all", figures["misplaced"]))
    return csv_text(("scenario", "method", "seed", "metric", "class", "value"), rows)


def _key(run: Run, network_digest: str) -> str:
    settings = (
        version("diprober"),
        asdict(run.scenario) | {"network": network_digest},
        run.method,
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
        outcome = simulation_of(replace(run.scenario, network=copy.name) if network else run.scenario, run.method).run()
    figures = outcome.as_dict()
    if run.keep_errors:
        figures["relays"] = {
            "class": outcome.final.classes.tolist(),
            "share_error": outcome.final.share_error().round(5).tolist(),
        }
    return index, figures


def _on_cores(tasks: list[tuple[int, Run, str]], jobs: int) -> Iterator[tuple[int, Figures]]:
    from joblib import Parallel, delayed

    yield from Parallel(jobs, batch_size=1, return_as="generator_unordered")(map(delayed(_simulate), tasks))


def _on_dask(tasks: list[tuple[int, Run, str]], address: str) -> Iterator[tuple[int, Figures]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError("--dask needs the dask extra. In DiProber's folder: pip install '.[dask]'") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise DiProberError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        for future in as_completed(client.map(_simulate, tasks, pure=False)):
            yield future.result()
