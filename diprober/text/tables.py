"""An assessment's estimates as a table, as CSV and as JSON. All three list the relays that have an estimate."""

import math
import textwrap
from collections.abc import Collection, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from diprober.assessment import LIMITS, Assessment
from diprober.text.explaining import SENTENCES
from diprober.text.layout import Table, Text, finite, to_json
from estimator.files.tables import csv_text
from estimator.files.values import format_rate, printable
from estimator.interface import Suspicion
from estimator.tracker import Estimates

_LOWER_BOUND_NOTE = (
    "* Only a lower bound is known, since no probe filled the relay. The estimate depends on its weight.\n"
)
_PAIR_NOTE = (
    "Probe 1 got m1 alone. Then probe 2 joined it and got m2, about half as much, so the relay was full.\n"
    "The estimate is what both probes got together, plus what the relay's clients kept meanwhile.\n"
)


def _estimated_rows(assessment: Assessment) -> list[int]:
    rows: list[int] = np.flatnonzero(np.isfinite(assessment.capacity)).tolist()
    return rows


def _columns(assessment: Assessment) -> dict[str, list[Any]]:
    """Those that the method does not have are left out."""
    estimates, rows = assessment.estimates, _estimated_rows(assessment)

    def rates(*names: str) -> dict[str, list[Any]]:
        return {name: finite(getattr(assessment, name)[rows].round(3).tolist()) for name in names}

    columns: dict[str, list[Any]] = {"fingerprint": estimates.fingerprints, **rates("capacity")}
    if estimates.low is not None:
        columns |= rates("low", "high")
    columns["nickname"] = [assessment.nicknames[row] for row in rows]
    if estimates.is_bound is not None:
        columns["lower_bound"] = assessment.is_bound[rows].astype(int).tolist()
    for name, values in _findings(estimates).items():
        columns[name] = [values.get(relay) for relay in estimates.fingerprints]
    if estimates.probes is not None:
        columns |= rates("probes", "clients", "from_weight", "link_cut")
    columns |= rates("vote") | {"limited_by": [assessment.limited_by[row] for row in rows]}
    return columns | rates("truth") if assessment.has_truth else columns


def _findings(estimates: Estimates) -> dict[str, dict[str, Any]]:
    """Columns by fingerprint, which are left out if they would be empty."""
    groups = estimates.grouped()
    columns: dict[str, dict[str, Any]] = {
        "link": {relay: group.name for relay, group in groups.items()},
        "link_capacity": {relay: round(group.capacity, 3) for relay, group in groups.items()},
        "suspicion": {relay: " ".join(map(_spelled, found)) for relay, found in estimates.suspected().items()},
    }
    return {name: values for name, values in columns.items() if values}


def _spelled(suspicion: Suspicion) -> str:
    return str(suspicion.name).lower().replace("_", "-")


def estimates_csv(assessment: Assessment) -> str:
    columns = _columns(assessment)
    return csv_text(list(columns), zip(*columns.values(), strict=True))


def estimates_json(assessment: Assessment) -> str:
    estimates, columns = assessment.estimates, _columns(assessment)
    return to_json(
        {
            "method": assessment.method.name,
            "load": asdict(estimates.load) if estimates.load else None,
            "links": [{"name": group.name, **asdict(group)} for group in estimates.groups],
            **({"score": asdict(assessment.score)} if assessment.has_truth else {}),
            "relays": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        }
    )


def estimates_table(assessment: Assessment, most: int | None = None, with_limits: bool = False) -> Text:
    """Fastest first, and at `most` so many. `with_limits` adds each relay's rate limit and what limits it."""
    rows = sorted(_estimated_rows(assessment), key=lambda row: -assessment.capacity[row])[:most]
    relays = [assessment.fingerprints[row] for row in rows]
    capacity, is_bound = assessment.capacity[rows], assessment.is_bound[rows]
    # The truth's two columns take the room of the whole fingerprint.
    columns = {
        "relay": [assessment.nicknames[row][:19] for row in rows],
        "fingerprint": [relay[:8] for relay in relays] if assessment.has_truth else relays,
        "estimate kB/s": ["* " * bound + cell for bound, cell in zip(is_bound.tolist(), _kb(capacity), strict=True)],
    }
    if assessment.estimates.low is not None:
        columns |= {"95% low kB/s": _kb(assessment.low[rows]), "95% high kB/s": _kb(assessment.high[rows])}
    if with_limits:
        columns["limit kB/s"] = _kb(assessment.rate_limit[rows])
        columns["of limit"] = _formatted(capacity / assessment.rate_limit[rows], ".2f")
        columns["limited by"] = [LIMITS.get(assessment.limited_by[row], "") for row in rows]
    if assessment.has_truth:
        columns["truth kB/s"] = _kb(assessment.truth[rows])
        columns["error"] = _formatted(capacity / assessment.truth[rows] - 1, "+.1%")
    findings = _findings(assessment.estimates)
    columns |= {
        name: [findings[name].get(each, "") for each in relays] for name in ("link", "suspicion") if name in findings
    }

    notes = [_LOWER_BOUND_NOTE] if is_bound.any() else []
    notes += _on_findings(assessment.estimates, relays)
    if with_limits:
        notes += _on_limits(assessment, rows)
    if assessment.has_truth:
        notes.append(f"\n{score_text(assessment)}\n")
    return [Table(list(columns), list(zip(*columns.values(), strict=True)), 2), *notes]


def pairs_table(assessment: Assessment) -> Text:
    """Shows the dual probe at work: each relay's last pair, its estimate's parts, and its truth."""
    rows = sorted(_estimated_rows(assessment), key=lambda row: -assessment.truth[row])
    pairs = assessment.measurements.pairs[assessment.last_pairs[rows]]
    capacity, truth = assessment.capacity[rows], assessment.truth[rows]
    rates = {"m1": pairs.m1, "m2": pairs.m2, "probes": assessment.probes[rows], "clients": assessment.clients[rows]}
    rates |= {"estimate": capacity, "truth": truth}
    columns = {
        "relay": [assessment.label(row) + " *" * bool(assessment.is_bound[row]) for row in rows],
        **{f"{name} kB/s": _formatted(rate / 1000, ",.0f") for name, rate in rates.items() if np.isfinite(rate).any()},
        "error": _formatted(capacity / truth - 1, "+.1%"),
    }
    notes = [_PAIR_NOTE, *[_LOWER_BOUND_NOTE] * bool(assessment.is_bound[rows].any())]
    notes += _on_findings(assessment.estimates, assessment.estimates.fingerprints)
    table = Table(list(columns), list(zip(*columns.values(), strict=True)))
    return [table, "\n", *notes, f"\n{score_text(assessment)}\n"]


def score_text(assessment: Assessment) -> str:
    score = assessment.score
    coverage = "" if math.isnan(score.coverage) else f" Coverage: {score.coverage:.0%}."
    missing = f" {score.missing:,} relays have no estimate, and count at their weight." if score.missing else ""
    return f"Mean error: {score.error:.1%}. Misplaced traffic: {score.misplaced:.1%}.{coverage}{missing}"


def _kb(rates: Any) -> list[str]:
    return _formatted(rates / 1000, ",.1f")


def _formatted(values: Any, style: str) -> list[str]:
    return ["" if math.isnan(value) else format(value, style) for value in values.tolist()]


def _on_findings(estimates: Estimates, shown: Collection[str]) -> Iterator[str]:
    shown, suspected = set(shown), estimates.suspected()
    for kind in Suspicion:
        if any(kind in suspected[relay] for relay in shown & suspected.keys()):
            yield f"{_spelled(kind)}: {SENTENCES[str(kind.name)]}\n"
    for group in sorted(estimates.groups, key=lambda group: -group.capacity):
        if not shown.isdisjoint(group.fingerprints):
            yield f"{group.name}: {len(group.fingerprints)} relays share a link of {format_rate(group.capacity)}.\n"


def _on_limits(assessment: Assessment, rows: list[int]) -> Iterator[str]:
    concerned = {
        "machine": [row for row in rows if assessment.limited_by[row] == "machine"],
        "outran": [row for row in rows if assessment.outran_its_limit[row]],
    }
    for key, found in concerned.items():
        if found:
            note = f"{', '.join(sorted(map(assessment.label, found)))}: {SENTENCES[key]}"
            yield f"\n{textwrap.fill(printable(note), 110)}\n"
