"""Estimates as text: aligned tables, CSV and JSON."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from estimator.formats.record import Record
from estimator.formats.table import csv_text
from estimator.formats.values import format_rate, printable
from estimator.interface import InferredLoad, Suspicion
from estimator.tracker import Estimates

_LOWER_BOUND_NOTE = (
    "* Only a lower bound is known, since no probe filled the relay. The estimate leans on its weight.\n"
)
SUSPICIONS = {
    Suspicion.FAVOURS_PROBES: "It gives less to probes that look like clients, so the estimate rests on those alone.",
    Suspicion.IGNORES_WEIGHT: "What the probes get does not fall as its weight grows, so it may favour them.",
    Suspicion.UNCHECKED: "No probe that looks like a client has filled it, so its clients count only in part.",
}
SOURCES = {
    "given": "as given",
    "weights": "from how the probes' rates followed the weights",
    "rate limits": "from relays that their rate limit holds",
    "displacement": "from the clients that the probes displaced",
    "prior": "from the prior that a network is a third full, or idle if its rates hardly waver",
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
) -> str:
    """In kB/s, fastest first and at `most` so many; with the truth and the errors if there is a truth."""
    rates = ["capacity", *(["low", "high"] if estimates.low is not None else [])]
    header = ["relay", "fingerprint", *["estimate kB/s", "95% low", "95% high"][: len(rates)]]
    lines, noted = [], [name for name in ("link", "suspicion") if name in _findings(estimates)]
    for row in sorted(estimate_rows(estimates, described), key=lambda row: -row["capacity"])[:most]:
        relay = row["fingerprint"]
        lines.append([row["nickname"][:19], relay[:8] if truth else relay, *(f"{row[r] / 1e3:,.1f}" for r in rates)])
        if row.get("lower_bound"):
            lines[-1][2] = f"* {lines[-1][2]}"
        if truth:
            true = truth.get(relay)
            lines[-1] += [f"{true / 1e3:,.1f}", f"{row['capacity'] / true - 1:+.1%}"] if true else ["", ""]
        lines[-1] += [row[name] or "" for name in noted]
    note = _LOWER_BOUND_NOTE if any(line[2].startswith("*") for line in lines) else ""
    note += _notes(estimates, {cell for line in lines for cell in line[-len(noted) :]} if noted else set())
    if not truth:
        return aligned([*header, *noted], lines, 2) + note
    summary = f"{note}\nMean error: {mean_error(estimates.as_dict(), truth):.1%}\n"
    return aligned([*header, "truth kB/s", "error", *noted], lines, 2) + summary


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


def describe_load(load: InferredLoad) -> str:
    text = (
        f"Inferred load: {format_rate(load.traffic)} of traffic, {SOURCES[load.source]}; "
        f"{load.clients:,.0f} clients at {format_rate(load.client_bandwidth)}, "
        f"daily swing {load.daily_swing:.0%}; measurement noise {load.noise:.1%}"
    )
    if load.identified:
        return text
    cure = "" if load.source == "given" else ". If you know it, give --traffic RATE, which is 0 on an idle network"
    return f"{text}. These data do not identify the load well, and the intervals allow for that{cure}"
