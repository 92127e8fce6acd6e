"""Runs methods side by side on one scenario, and lays out their results."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, astuple, fields
from pathlib import Path

from diprober.text.layout import Table, Text, to_json
from diprober.text.verdict import describe_load
from estimator.files.tables import csv_text
from estimator.interface import Estimator
from estimator.pairs import CLASS_NAMES, Pairs
from estimator.progress import Progress
from sim.flow.recording import Recorder
from sim.flow.results import ByClass, Day, Outcome, Outcomes, PassCost
from sim.flow.scenario import Scenario, unused_keys
from sim.flow.simulation import Simulation
from sim.flow.weeks import simulation_of

logger = logging.getLogger(__name__)


def run_methods(
    scenario: Scenario,
    methods: Mapping[str, str | Estimator],
    threads: int,
    log: Path | None = None,
    first_pairs: list[Pairs] | None = None,
) -> Outcomes:
    """Each method has its own closed loop and so its own log. `first_pairs` collects the first one's epochs."""
    outcomes = Outcomes()
    for warning in unused_keys(scenario):
        logger.warning("%s", warning)
    for name, method in methods.items():
        simulation = simulation_of(scenario, method, threads)
        logger.info(
            "%s: %d relays, %d %s, seed %d",
            name,
            len(simulation.population),
            length := scenario.days or scenario.epochs,
            ("day" if scenario.days else "epoch") + "s" * (length > 1),
            scenario.seed,
        )
        folder = log / name if log and len(methods) > 1 else log
        recorder = Recorder(folder, simulation.population) if folder else None
        outcomes[name] = _run(simulation, recorder, None if outcomes else first_pairs)
        if load := outcomes[name].final.load:
            logger.info("%s", describe_load(load))
    return outcomes


def _run(simulation: Simulation, recorder: Recorder | None, kept: list[Pairs] | None) -> Outcome:
    def on_pairs(pairs: Pairs) -> None:
        if recorder:
            recorder.write(pairs, simulation.records)
        if kept is not None:
            kept.append(pairs)
        progress.done += 1

    with Progress("Simulating", simulation.scenario.all_epochs) as progress:
        outcome = simulation.run(on_pairs)
    if recorder:
        recorder.write_truth(outcome.final)
    return outcome


def percentages(errors: ByClass) -> str:
    if all(error is None for error in errors.values()):
        return "-"
    return " / ".join("-" if error is None else f"{100 * error:.1f}" for error in errors.values())


def outcomes_table(outcomes: Mapping[str, Outcome]) -> Text:
    rows = [
        [name, percentages(outcome.error), percentages(outcome.share_error)]
        + ["-" if rate is None else f"{rate / 1e3:,.2f}" for rate in outcome.path_bandwidth.values()]
        + [f"{100 * outcome.misplaced:.1f}", *_cost_cells(outcome.last_pass)]
        for name, outcome in outcomes.items()
    ]
    header = [
        "method",
        "error %",
        "share error %",
        "client mean kB/s",
        "std kB/s",
        "min kB/s",
        "max kB/s",
        "misplaced %",
        "filled %",
        "GB",
        "hours",
    ]
    legend = (
        "\nErrors are guard / middle / exit. Misplaced is the traffic that the estimates would send to the wrong\n"
        f"relay; the starting consensus misplaces {_first_misplaced(outcomes):.1%}.\n"
    )
    one_pass = ["The last three columns are for one pass: the capacity on relays that it filled, and what it cost.\n"]
    return [Table(header, rows), legend, *(_days_table(outcomes) or one_pass)]


def _days_table(outcomes: Mapping[str, Outcome]) -> Text:
    rows = [
        [name, str(day.day), f"{day.bytes / 1e9:,.1f}"]
        + [f"{100 * share:.1f}" for share in (day.measured, day.misplaced, day.consensus_misplaced)]
        + ["-" if day.coverage is None else f"{100 * day.coverage:.0f}"]
        for name, outcome in outcomes.items()
        for day in outcome.by_day
    ]
    header = ["method", "day", "GB", "measured %", "misplaced %", "by the consensus %", "coverage %"]
    words = "The last three columns are for all days. A relay without an estimate counts at its share of the consensus."
    return [f"{words}\n\n", Table(header, rows)] if rows else []


def _cost_cells(cost: PassCost) -> list[str]:
    return [f"{100 * cost.filled:.0f}", f"{cost.bytes / 1e9:,.1f}", "-" if cost.hours is None else f"{cost.hours:.2f}"]


def _first_misplaced(outcomes: Mapping[str, Outcome]) -> float:
    """All methods start from one consensus."""
    return next(iter(outcomes.values())).first_misplaced


def outcomes_json(scenario: Scenario, outcomes: Mapping[str, Outcome]) -> str:
    methods = {name: outcome.as_dict() for name, outcome in outcomes.items()}
    return to_json(
        {"scenario": asdict(scenario), "consensus": {"misplaced": _first_misplaced(outcomes)}, "methods": methods}
    )


def outcomes_csv(outcomes: Mapping[str, Outcome]) -> str:
    """A row for each method and epoch, or day; what is known of the last epoch alone stands on its row."""
    metrics, statistics = ("error", "share_error"), ("mean", "std", "min", "max")
    header = [
        "method",
        "epoch",
        *(f"{m}_{c}" for m in metrics for c in CLASS_NAMES),
        *(f"path_bandwidth_{s}" for s in statistics),
        *("misplaced", "consensus_misplaced", "pass_bytes", "pass_hours", "pass_filled", "pass_joint_bytes"),
    ]
    header += [f"day_{field.name}" for field in fields(Day)[1:] if next(iter(outcomes.values())).by_day]
    header += [f"coverage_{name}" for name in CLASS_NAMES]
    rows = []
    for name, outcome in outcomes.items():
        bandwidth = [outcome.path_bandwidth[s] for s in statistics]
        finals = [outcome.first_misplaced, *astuple(outcome.last_pass)]
        for epoch, errors in enumerate(outcome.by_epoch, 1):
            before, after = (
                each if epoch == len(outcome.by_epoch) else [None] * len(each) for each in (bandwidth, finals)
            )
            rows.append([name, epoch, *(errors[m][c] for m in metrics for c in CLASS_NAMES)])
            rows[-1] += [*before, errors["misplaced"], *after]
            rows[-1] += astuple(outcome.by_day[epoch - 1])[1:] if outcome.by_day else ()
            rows[-1] += errors["coverage"].values()
    return csv_text(header, rows)
