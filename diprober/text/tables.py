"""Estimates as text: aligned tables, CSV and JSON."""

import json
import logging
import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from diprober.text.bottlenecks import BOTTLENECKS, MACHINE, OUTRAN, bottleneck, outran_its_limit, rate_limit
from estimator.interface import InferredLoad, Suspicion
from estimator.log.record import Record
from estimator.parsing.values import format_rate, printable
from estimator.tables.delimited import csv_text
from estimator.tracker import Estimates

logger = logging.getLogger(__name__)

_LOWER_BOUND_NOTE = (
    "* Only a lower bound is known, since no probe filled the relay. The estimate depends on its weight.\n"
)
SUSPICIONS = {
    Suspicion.FAVOURS_PROBES: "It gives less to probes that look like clients, so the estimate rests on those alone.",
    Suspicion.UNCHECKED: "Probes that look like clients get far slower circuits, so its clients count only in part.",
}
_SOURCES = {
    "given": "as given",
    "reports": "from the relays' reports",
    "weights": "from how the probes' rates followed the weights",
    "yielding": "from how much more two probes got than one",
    "steadiness": "from how little the probes' rates fluctuated",
    "prior": "from the prior that a network is about a third full, or idle",
}


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """The first `text_columns` are set flush left, the others flush right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    lines = (
        "  ".join(cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in cells
    )
    return "".join(line.rstrip() + "\n" for line in lines)


def to_json(value: object) -> str:
    return json.dumps(finite(value), indent=2, allow_nan=False) + "\n"


def finite(value: Any) -> Any:
    """JSON has no infinity or NaN; they become null."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def estimate_rows(estimates: Estimates, described: Mapping[str, Record]) -> list[dict[str, Any]]:
    rates = {"capacity": estimates.capacity, "low": estimates.low, "high": estimates.high}
    columns = {name: column.tolist() for name, column in rates.items() if column is not None}
    bounded, findings = estimates.bounded(), _findings(estimates)
    return [
        {
            "fingerprint": fingerprint,
            **{name: round(column[row], 3) for name, column in columns.items()},
            "nickname": described[fingerprint].nickname if fingerprint in described else "",
            **({} if estimates.is_bound is None else {"lower_bound": int(fingerprint in bounded)}),
            **{name: values.get(fingerprint) for name, values in findings.items()},
        }
        for row, fingerprint in enumerate(estimates.fingerprints)
    ]


def _findings(estimates: Estimates) -> dict[str, Mapping[str, str | float]]:
    """Columns by fingerprint, which are left out if they would be empty."""
    groups = estimates.grouped()
    columns: dict[str, Mapping[str, str | float]] = {
        "link": {relay: group.name for relay, group in groups.items()},
        "link_capacity": {relay: round(group.capacity, 3) for relay, group in groups.items()},
        "suspicion": {relay: " ".join(map(_spelled, found)) for relay, found in estimates.suspected().items()},
    }
    return {name: values for name, values in columns.items() if values}


def _spelled(suspicion: Suspicion) -> str:
    return str(suspicion.name).lower().replace("_", "-")


def estimates_csv(estimates: Estimates, described: Mapping[str, Record]) -> str:
    header = ["fingerprint", "capacity", *(["low", "high"] if estimates.low is not None else []), "nickname"]
    header += [] if estimates.is_bound is None else ["lower_bound"]
    header += _findings(estimates)
    return csv_text(header, [list(row.values()) for row in estimate_rows(estimates, described)])


def estimates_json(estimates: Estimates, described: Mapping[str, Record], method: str) -> str:
    load = asdict(estimates.load) if estimates.load else None
    links = [{"name": group.name, **asdict(group)} for group in estimates.groups]
    return to_json({"method": method, "load": load, "links": links, "relays": estimate_rows(estimates, described)})


def estimates_table(
    estimates: Estimates,
    described: Mapping[str, Record],
    truth: Mapping[str, float] | None = None,
    most: int | None = None,
    with_limits: bool = False,
) -> str:
    """In kB/s, fastest first and at `most` so many; with the truth and the errors if there is a truth.

    `with_limits` adds each relay's stated rate limit, and what limited its last pair.
    """
    rates = ["capacity", *(["low", "high"] if estimates.low is not None else [])]
    header = ["relay", "fingerprint", *["estimate kB/s", "95% low", "95% high"][: len(rates)]]
    header += ["limit kB/s", "of limit", "limited by"] * with_limits
    lines, noted = [], [name for name in ("link", "suspicion") if name in _findings(estimates)]
    for row in sorted(estimate_rows(estimates, described), key=lambda row: -row["capacity"])[:most]:
        relay = row["fingerprint"]
        lines.append([row["nickname"][:19], relay[:8] if truth else relay, *(f"{row[r] / 1e3:,.1f}" for r in rates)])
        if row.get("lower_bound"):
            lines[-1][2] = f"* {lines[-1][2]}"
        if with_limits:
            lines[-1] += _limit_cells(described[relay], row["capacity"])
        if truth:
            true = truth.get(relay)
            lines[-1] += [f"{true / 1e3:,.1f}", f"{row['capacity'] / true - 1:+.1%}"] if true else ["", ""]
        lines[-1] += [row[name] or "" for name in noted]
    note = _LOWER_BOUND_NOTE if any(line[2].startswith("*") for line in lines) else ""
    note += _notes(estimates, {cell for line in lines for cell in line[-len(noted) :]} if noted else set())
    note += _limit_notes(estimates, described) if with_limits else ""
    if not truth:
        return aligned([*header, *noted], lines, 2) + note
    summary = f"{note}\nMean error: {mean_error(estimates.as_dict(), truth):.1%}\n"
    return aligned([*header, "truth kB/s", "error", *noted], lines, 2) + summary


def _limit_cells(record: Record, capacity: float) -> list[str]:
    limit = rate_limit(record)
    stated = [f"{limit / 1e3:,.1f}", f"{capacity / limit:.2f}"] if limit else ["", ""]
    return [*stated, BOTTLENECKS.get(bottleneck(record), "")]


def _limit_notes(estimates: Estimates, described: Mapping[str, Record]) -> str:
    records = [(described[relay], capacity) for relay, capacity in estimates.as_dict().items()]
    concerned = {
        MACHINE: [record for record, _ in records if bottleneck(record) == "machine"],
        OUTRAN: [r for r, capacity in records if outran_its_limit(r) or capacity > (rate_limit(r) or math.inf)],
    }
    notes = (f"{', '.join(sorted(r.nickname for r in found))}: {text}" for text, found in concerned.items() if found)
    return "".join(f"\n{textwrap.fill(printable(note), 110)}\n" for note in notes)


def _notes(estimates: Estimates, shown: Collection[str]) -> str:
    """On the groups and suspicions in the cells that are `shown`."""
    kinds = sorted({kind for found in estimates.suspected().values() for kind in found})
    lines = [f"{_spelled(kind)}: {SUSPICIONS[kind]}" for kind in kinds if _spelled(kind) in " ".join(shown)]
    for group in sorted(
        (group for group in estimates.groups if group.name in shown), key=lambda group: -group.capacity
    ):
        lines.append(f"{group.name}: {len(group.fingerprints)} relays share a link of {format_rate(group.capacity)}.")
    return "".join(f"{line}\n" for line in lines)


def mean_error(capacities: Mapping[str, float], truth: Mapping[str, float]) -> float:
    """A relay without an estimate counts as wholly wrong."""
    return sum(abs(capacities.get(relay, 0) / true - 1) for relay, true in truth.items()) / len(truth)


def describe_traffic(load: InferredLoad) -> str:
    if math.isnan(load.traffic):
        return "The clients' traffic is unknown, since the consensus sends none through the measured relays."
    return f"The clients' traffic is taken to be {format_rate(load.traffic)}, {_SOURCES[load.source]}."


def describe_load(load: InferredLoad) -> str:
    flows = "unknown" if math.isnan(load.clients) else f"{load.clients:,.0f}"
    rate = "" if math.isnan(load.client_bandwidth) else f" at {format_rate(load.client_bandwidth)}"
    swing = "unknown" if math.isnan(load.daily_swing) else f"{load.daily_swing:.0%}"
    return (
        f"{describe_traffic(load)} Clients: {flows}{rate}. Daily swing: {swing}. Measurement noise: {load.noise:.1%}."
    )


def load_warning(load: InferredLoad) -> str:
    """What a reader must know before trusting estimates that rest on this load, if anything."""
    (low, high), logged = load.traffic_range, load.contradicting_traffic
    if not math.isnan(logged):
        slip = " Count each path once: the sum of the relays' traffic is three times too much."
        return (
            f"The traffic was given as {format_rate(load.traffic)}, but the measurements suggest {format_rate(logged)}."
            f"{slip if 2 * logged < load.traffic < 5 * logged else ''} Correct the figure, or leave it out."
        )
    if load.identified or load.source in ("given", "reports") or math.isnan(high):
        return ""
    doubt = f"put the clients' traffic anywhere from {format_rate(low)} to {format_rate(high)}"
    if low < high / 100:
        doubt = f"cannot tell an idle network from one with up to {format_rate(high)} of traffic"
    return (
        f"These data {doubt}, and the intervals cover both. "
        "Add the relays' extra-info descriptors, or give --traffic RATE, which is 0 on an idle network."
    )


def log_load(load: InferredLoad | None) -> None:
    if load:
        logger.info("%s", describe_load(load))
        if warning := load_warning(load):
            logger.warning("%s", warning)
