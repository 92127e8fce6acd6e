"""What `measure` found for each relay, and that as text, CSV and JSON."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace

from diprober.assessment import LIMITS, Assessment
from diprober.text.explaining import SENTENCES
from diprober.text.layout import finite, to_json
from estimator.files.tables import csv_text
from estimator.files.values import format_rate, printable
from estimator.log.record import Record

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
    """One relay's row of an assessment, with what its visits cost. Rates are bytes/s, and NaN means unknown."""

    fingerprint: str
    """The relay's fingerprint."""
    nickname: str
    """Its nickname."""
    capacity: float = math.nan
    """The estimate. In bytes/s."""
    low: float = math.nan
    """The lower end of its 95% interval. In bytes/s."""
    high: float = math.nan
    """The upper end. In bytes/s."""
    lower_bound: bool = False
    """True if no probe filled the relay."""
    probes: float = math.nan
    """What both probes got between them. In bytes/s."""
    clients: float = math.nan
    """The part of the capacity that is attributed to clients. In bytes/s."""
    clients_source: str = ""
    """Where that figure came from, such as `report` or `control-port`."""
    limited_by: str = ""
    """The main reason for the estimate, as in the estimates' CSV."""
    rate_limit: float = math.nan
    """The limit that its descriptor states. In bytes/s."""
    outran_rate_limit: bool = False
    """True if the probes got more than that."""
    pairs: int = 0
    """How many pairs it got."""
    received: int = 0
    """What its probes downloaded, failed attempts included. In bytes."""
    failure: str = ""
    """Why it has no pair, if it has none."""


def measured_relay(
    assessment: Assessment, fingerprint: str, records: Sequence[Record], source: Callable[[Record], str]
) -> MeasuredRelay:
    """Takes the relay's own `records`. `source` says where a pair's clients' part comes from."""
    row = assessment.rows[fingerprint]
    relay = MeasuredRelay(fingerprint, assessment.nicknames[row], received=sum(record.received for record in records))
    if not (last := assessment.last_record(row)):
        causes = [f"{record.cause} ({record.detail}; at fault: {record.blame})" for record in records]
        return replace(relay, failure=causes[-1] if causes else "no attempt could start")
    # Not every method tells the parts of its estimate.
    probes = assessment.last_steps(row)[-1].total if math.isnan(assessment.probes[row]) else assessment.probes[row]
    return replace(
        relay,
        capacity=round(float(assessment.capacity[row]), 1),
        low=round(float(assessment.low[row]), 1),
        high=round(float(assessment.high[row]), 1),
        lower_bound=bool(assessment.is_bound[row]),
        probes=round(float(probes), 1),
        clients=round(float(assessment.clients[row]), 1),
        clients_source=source(last),
        limited_by=assessment.limited_by[row],
        rate_limit=float(assessment.rate_limit[row]),
        outran_rate_limit=bool(assessment.outran_its_limit[row]),
        pairs=int(assessment.pair_counts[row]),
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
    capacity = "no estimate" if math.isnan(relay.capacity) else format_rate(relay.capacity)
    if not math.isnan(relay.low):
        capacity += f" (95%: {format_rate(relay.low)} to {format_rate(relay.high)})"
    clients = "" if math.isnan(relay.clients) else f"{format_rate(relay.clients)}, {_SOURCES[relay.clients_source]}"
    stated = "" if math.isnan(relay.rate_limit) else format_rate(relay.rate_limit)
    facts = [
        ("capacity", capacity + ". This is a lower bound, since no probe filled it" * relay.lower_bound),
        ("probes got", f"{format_rate(relay.probes)}, in {relay.pairs} pair{'s' * (relay.pairs > 1)}"),
        ("clients", clients),
        (
            "limited by",
            LIMITS.get(relay.limited_by, "") + f". {SENTENCES['machine']}" * (relay.limited_by == "machine"),
        ),
        ("rate limit", stated + f". {SENTENCES['outran']}" * relay.outran_rate_limit),
        spent,
    ]
    return [(name, text) for name, text in facts if text]
