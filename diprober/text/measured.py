"""What `measure` found for each relay, and that as text, CSV and JSON."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from statistics import mean

from diprober.text.bottlenecks import (
    BOTTLENECKS,
    MACHINE,
    OUTRAN,
    bottleneck,
    outran_its_limit,
    rate_limit,
)
from diprober.text.tables import finite, to_json
from estimator.log.record import Record
from estimator.parsing.values import format_rate, printable
from estimator.tables.delimited import csv_text
from estimator.tracker import Estimates

_SOURCES = {
    "control-port": "from its control port",
    "report": "from its traffic report",
    "capped-report": "from its traffic report, which counts only up to what its weight implies",
    "weight": "as its weight's share of the traffic that the network reports",
    "given": "as its weight's share of the given traffic",
    "inferred": "inferred from the pairs alone; give --traffic RATE if you know the whole network's",
    "no-weight": "since the consensus sends no clients through it",
}


@dataclass(frozen=True)
class MeasuredRelay:
    """Rates are bytes/s, and NaN means unknown."""

    fingerprint: str
    nickname: str
    capacity: float = math.nan
    low: float = math.nan
    high: float = math.nan
    lower_bound: bool = False
    """No probe filled the relay."""
    probes: float = math.nan
    """What both probes got between them."""
    clients: float = math.nan
    """The part of the capacity that is attributed to clients."""
    clients_source: str = ""
    limited_by: str = ""
    rate_limit: float = math.nan
    """As its descriptor states it."""
    outran_rate_limit: bool = False
    pairs: int = 0
    received: int = 0
    """The bytes that its probes downloaded, failed attempts included."""
    failure: str = ""
    """Why it has no pair."""


def summarised(
    relay: MeasuredRelay, records: list[Record], estimates: Estimates, source: Callable[[Record], str]
) -> MeasuredRelay:
    """Fills in `relay` from its records. `source` says where a pair's clients' part comes from."""
    relay = replace(relay, received=sum(record.received for record in records))
    if not (pairs := [record for record in records if record.type == "pair"]):
        causes = [f"{record.cause} ({record.detail}; at fault: {record.blame})" for record in records]
        return replace(relay, failure=causes[-1] if causes else "no attempt could start")
    # Lower bounds count only where there is nothing better.
    best = [pair for pair in pairs if pair.limit == "target"] or [max(pairs, key=lambda pair: pair.total)]
    row = estimates.fingerprints.index(relay.fingerprint)
    capacity, low, high, inferred = (
        math.nan if column is None else float(column[row])
        for column in (estimates.capacity, estimates.low, estimates.high, estimates.inferred)
    )
    return replace(
        relay,
        capacity=round(capacity, 1),
        low=round(low, 1),
        high=round(high, 1),
        lower_bound=relay.fingerprint in estimates.bounded(),
        probes=round(mean(pair.total for pair in best), 1),
        clients=round(capacity * inferred, 1),
        clients_source=source(best[-1]),
        limited_by=bottleneck(best[-1]),
        rate_limit=rate_limit(pairs[-1]) or math.nan,
        outran_rate_limit=any(map(outran_its_limit, pairs)),
        pairs=len(pairs),
    )


def measured_json(relays: Sequence[MeasuredRelay]) -> str:
    return to_json({"relays": [asdict(relay) for relay in relays]})


def measured_csv(relays: Sequence[MeasuredRelay]) -> str:
    rows = [[int(cell) if isinstance(cell, bool) else cell for cell in finite(asdict(r)).values()] for r in relays]
    return csv_text([field.name for field in fields(MeasuredRelay)], rows)


def measured_text(relays: Sequence[MeasuredRelay]) -> str:
    blocks = []
    for relay in relays:
        lines = [printable(f"{relay.nickname} {relay.fingerprint}")]
        for name, text in _facts(relay):
            lines += textwrap.wrap(printable(text), 100, initial_indent=f"  {name:<12}", subsequent_indent=" " * 14)
        blocks.append("\n".join(lines) + "\n")
    return "\n".join(blocks)


def _facts(relay: MeasuredRelay) -> list[tuple[str, str]]:
    spent = "spent", f"{relay.received / 1e6:,.1f} MB"
    if not relay.pairs:
        return [("failed", relay.failure), spent]
    capacity = f"{format_rate(relay.capacity)} (95%: {format_rate(relay.low)} to {format_rate(relay.high)})"
    stated = "" if math.isnan(relay.rate_limit) else format_rate(relay.rate_limit)
    facts = [
        ("capacity", capacity + ". This is a lower bound, since no probe filled it" * relay.lower_bound),
        ("probes got", f"{format_rate(relay.probes)}, in {relay.pairs} pair{'s' * (relay.pairs > 1)}"),
        ("clients", f"{format_rate(round(relay.clients))}, {_SOURCES[relay.clients_source]}"),
        ("limited by", BOTTLENECKS[relay.limited_by] + f". {MACHINE}" * (relay.limited_by == "machine")),
        ("rate limit", stated + f". {OUTRAN}" * relay.outran_rate_limit),
        spent,
    ]
    return [(name, text) for name, text in facts if text]
