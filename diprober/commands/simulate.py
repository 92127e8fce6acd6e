"""Runs methods side by side on one scenario, and lays out their results."""

import itertools
import logging
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

from diprober.text.layout import Table, Text, to_json
from diprober.text.verdict import describe_load
from estimator.errors import InputError
from estimator.files.settings import keys_of, normal_key
from estimator.files.tables import csv_text
from estimator.methods.names import SIMULATED_METHODS, check_method, is_plugin
from estimator.pairs import CLASS_NAMES, Pairs
from estimator.plugins import AnyMethod, label_of, loaded, own_estimator
from estimator.progress import Progress
from sim.flow.recording import Recorder
from sim.flow.results import SHOWN_PERCENTILES, ByClass, Day, Outcome, Outcomes
from sim.flow.scenario import Scenario, unused_keys
from sim.flow.simulation import Simulation
from sim.flow.sweep import PARAMETER
from sim.flow.weeks import simulation_of

logger = logging.getLogger(__name__)


def named_methods(methods: Any) -> dict[str, AnyMethod]:
    """From one method, several, or a dict of them. The user's own are loaded, and go by their classes' names."""
    if isinstance(methods, Mapping):
        return {name: _found(method) for name, method in methods.items()}
    named: dict[str, AnyMethod] = {}
    for given in methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]:
        method = _found(given)
        if isinstance(method, str):
            named[method] = method
        else:  # A second estimator of one class gets a number.
            labels = (label_of(method) + f" {number}" * (number > 1) for number in itertools.count(1))
            named[next(label for label in labels if label not in named)] = method
    return named


def _found(method: AnyMethod) -> AnyMethod:
    if isinstance(method, str) and not is_plugin(method):
        return check_method(method, SIMULATED_METHODS)
    found: AnyMethod = loaded(method)
    if isinstance(found, str):
        raise InputError(f"{method} is text, and no estimator. Give a subclass of diprober.Estimator.")
    return found


def sweep_key(key: str) -> str:
    """A parameter keeps its spelling, since it is a name in the user's code."""
    return key.strip() if key.strip().startswith(PARAMETER) else normal_key(key)


def run_methods(
    scenario: Scenario,
    methods: Mapping[str, AnyMethod],
    threads: int,
    log: Path | None = None,
    first_pairs: list[Pairs] | None = None,
    before_epoch: Any = None,
    order: Any = None,
) -> Outcomes:
    """Each method has its own closed loop and so its own log. `first_pairs` collects the first one's epochs."""
    for method in methods.values():
        if not isinstance(method, str):
            own_estimator(method)  # One that cannot be made is refused before any work starts.
    outcomes = Outcomes()
    for warning in unused_keys(scenario):
        logger.warning("%s", warning)
    for name, method in methods.items():
        simulation = simulation_of(scenario, method, threads, before_epoch, order)
        logger.info(
            "%s: %d relays, %d %s, seed %d",
            name,
            len(simulation.population),
            length := scenario.days or scenario.epochs,
            ("day" if scenario.days else "epoch") + "s" * (length > 1),
            scenario.seed,
        )
        folder = log / name.replace("/", "-") if log and len(methods) > 1 else log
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
    found = list(outcomes.values())
    columns = {
        "method": list(outcomes),
        "misplaced %": [f"{100 * each.misplaced:.1f}" for each in found],
        "error %": [percentages(each.error) for each in found],
        "share error %": [percentages(each.share_error) for each in found],
        "no estimate": [f"{each.unmeasured:,}" if each.unmeasured else "" for each in found],
        "cheats' gain": ["" if each.gain is None else f"{each.gain:.2f}" for each in found],
        "filled %": [f"{100 * each.last_pass.filled:.0f}" for each in found],
        "GB": [f"{each.last_pass.bytes / 1e9:,.1f}" for each in found],
        "hours": ["" if each.last_pass.hours is None else f"{each.last_pass.hours:.2f}" for each in found],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    legend = (
        "Misplaced is the traffic that the estimates would send to the wrong relay, and the starting consensus "
        f"misplaces {_first_misplaced(outcomes):.1%}. Errors are for guards / middles / exits. "
        f"The filled capacity and the cost are for {'all days' if found[0].by_day else 'the last pass'}."
    )
    if "no estimate" in columns:
        legend += " A relay without an estimate counts at its consensus weight."
    table = Table(list(columns), list(zip(*columns.values(), strict=True)))
    return [table, f"\n{textwrap.fill(legend, 100)}\n", *_clients_table(outcomes), *_days_table(outcomes)]


def _clients_table(outcomes: Mapping[str, Outcome]) -> Text:
    percents = 1, 5, 50, 95
    rows = []
    for name, outcome in outcomes.items():
        if outcome.overloaded is not None:
            rates = [outcome.path_bandwidth["mean"] or 0, *(outcome.client_percentiles[at] for at in percents)]
            rows.append([name, *(f"{rate / 1000:,.2f}" for rate in rates), f"{100 * outcome.overloaded:.1f}"])
    headings = ["clients under", "mean kB/s", *(f"p{at} kB/s" for at in percents), "on overloaded relays %"]
    return ["\n", Table(headings, rows)] if rows else []


def _days_table(outcomes: Mapping[str, Outcome]) -> Text:
    rows = [
        [name, str(day.day), f"{day.bytes / 1e9:,.1f}"]
        + [f"{100 * share:.1f}" for share in (day.measured, day.misplaced, day.consensus_misplaced)]
        + ["-" if day.coverage is None else f"{100 * day.coverage:.0f}"]
        for name, outcome in outcomes.items()
        for day in outcome.by_day
    ]
    header = ["method", "day", "GB", "measured %", "misplaced %", "by the consensus %", "coverage %"]
    return ["\n", Table(header, rows)] if rows else []


def keys_text() -> str:
    """Each scenario key, with its default, its unit and its meaning."""
    lines = []
    for key in keys_of(Scenario):
        lines.append(f"{key.name} = {key.default}" + f"  ({key.unit})" * bool(key.unit))
        lines += textwrap.wrap(key.meaning.replace("`", ""), 100, initial_indent="    ", subsequent_indent="    ")
    return "\n".join(lines) + "\n"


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
    header += ["unmeasured", "gain", "overloaded", *(f"path_bandwidth_p{at}" for at in SHOWN_PERCENTILES)]
    rows = []
    for name, outcome in outcomes.items():
        clients = [outcome.overloaded, *map(outcome.client_percentile, SHOWN_PERCENTILES)]
        bandwidth = [outcome.path_bandwidth[s] for s in statistics]
        finals = [outcome.first_misplaced, *astuple(outcome.last_pass)]
        for epoch, errors in enumerate(outcome.by_epoch, 1):
            before, after = (
                each if epoch == len(outcome.by_epoch) else [None] * len(each) for each in (bandwidth, finals)
            )
            rows.append([name, epoch, *(errors[m][c] for m in metrics for c in CLASS_NAMES)])
            rows[-1] += [*before, errors["misplaced"], *after]
            rows[-1] += astuple(outcome.by_day[epoch - 1])[1:] if outcome.by_day else ()
            rows[-1] += [*errors["coverage"].values(), errors["unmeasured"], errors["gain"]]
            rows[-1] += clients if epoch == len(outcome.by_epoch) else [None] * len(clients)
    return csv_text(header, rows)
