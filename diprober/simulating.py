"""Runs methods side by side on one scenario, and lays out their results."""

import logging
import time
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from diprober.tables import aligned, describe_load, to_json
from estimator.formats.table import csv_text
from estimator.interface import Estimator
from estimator.pairs import CLASS_NAMES, Pairs
from sim.flow.recording import Recorder
from sim.flow.results import ByClass, Outcome
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation

logger = logging.getLogger(__name__)


def run_methods(
    scenario: Scenario,
    methods: Mapping[str, str | Estimator],
    threads: int,
    log: Path | None = None,
    first_pairs: list[Pairs] | None = None,
) -> dict[str, Outcome]:
    """Each method has its own closed loop and so its own log. `first_pairs` collects the first one's epochs."""
    outcomes: dict[str, Outcome] = {}
    for name, method in methods.items():
        simulation = Simulation(scenario, method, threads)
        logger.info(
            "%s: %d relays, %d epochs, seed %d",
            name,
            len(simulation.population),
            scenario.epochs,
            scenario.seed,
        )
        recorder = Recorder(log / name if len(methods) > 1 else log, len(simulation.population)) if log else None
        outcomes[name] = _run(simulation, recorder, None if outcomes else first_pairs)
        if load := outcomes[name].final.load:
            logger.info("%s", describe_load(load))
    return outcomes


def _run(simulation: Simulation, recorder: Recorder | None, kept: list[Pairs] | None) -> Outcome:
    shown_at = time.monotonic()

    def on_pairs(pairs: Pairs) -> None:
        nonlocal shown_at
        if recorder:
            recorder.write(pairs)
        if kept is not None:
            kept.append(pairs)
        if time.monotonic() - shown_at > 5:
            shown_at = time.monotonic()
            logger.info("  epoch %d", simulation.epoch)

    outcome = simulation.run(on_pairs)
    if recorder:
        recorder.write_truth(outcome.final)
    return outcome


def percentages(errors: ByClass) -> str:
    if all(error is None for error in errors.values()):
        return "-"
    return " / ".join("-" if error is None else f"{100 * error:.1f}" for error in errors.values())


def outcomes_table(outcomes: Mapping[str, Outcome]) -> str:
    rows = [
        [name, percentages(outcome.error), percentages(outcome.share_error)]
        + ["-" if rate is None else f"{rate / 1e3:,.2f}" for rate in outcome.path_bandwidth.values()]
        for name, outcome in outcomes.items()
    ]
    legend = "\nErrors are guard / middle / exit. The last four columns are the clients' bandwidth in kB/s.\n"
    return aligned(["method", "error %", "share error %", "mean", "std", "min", "max"], rows) + legend


def outcomes_json(scenario: Scenario, outcomes: Mapping[str, Outcome]) -> str:
    return to_json({"scenario": asdict(scenario), "methods": {name: o.as_dict() for name, o in outcomes.items()}})


def outcomes_csv(outcomes: Mapping[str, Outcome]) -> str:
    """A row for each method and epoch; the clients' bandwidth stands on the last."""
    metrics, statistics = ("error", "share_error"), ("mean", "std", "min", "max")
    header = [
        "method",
        "epoch",
        *(f"{m}_{c}" for m in metrics for c in CLASS_NAMES),
        *(f"path_bandwidth_{s}" for s in statistics),
    ]
    rows = [
        [name, epoch, *(errors[m][c] for m in metrics for c in CLASS_NAMES)]
        + [outcome.path_bandwidth[s] if epoch == len(outcome.by_epoch) else None for s in statistics]
        for name, outcome in outcomes.items()
        for epoch, errors in enumerate(outcome.by_epoch, 1)
    ]
    return csv_text(header, rows)
