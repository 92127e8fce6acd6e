"""Reads the traffic that relays report in their extra-info descriptors (dir-spec 2.1.2). Signatures are not checked."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimator.errors import InputError
from estimator.interface import MAX_RATE
from estimator.pairs import Pairs
from estimator.parsing.times import parse_time

PAYLOAD_SHARE = 0.94
"""Of the bytes that tor counts. A cell holds 498 of 514, and TLS records and SENDMEs take about 3% more."""
_HISTORY_SECONDS = 5 * 86400

_START = re.compile(rb"^extra-info \S{1,64} ([0-9A-Fa-f]{40})[ \t]*$", re.MULTILINE)
_HISTORY = re.compile(rb"(read|write)-history (\S{10} \S{8}) \((\d{1,9}) s\) (\d{1,20}(?:,\d{1,20})*)[ \t]*")


@dataclass(frozen=True, slots=True)
class TrafficReport:
    fingerprint: str
    end: float
    """Of the last interval that it covers."""
    relayed: float
    """The mean payload bytes/s."""


def is_extra_info(start: bytes) -> bool:
    return bool(_START.search(start))


def traffic_reports(blocks: Iterable[bytes]) -> Iterator[TrafficReport]:
    """From any number of descriptors, in blocks of whole lines. One without a sound history gives nothing."""
    fingerprint, histories = "", dict[bytes, tuple[float, float]]()
    for line in (line for block in blocks for line in block.split(b"\n")):
        if line.startswith(b"extra-info "):
            fingerprint, histories = (start[1].decode().upper() if (start := _START.match(line)) else ""), {}
        elif fingerprint and (history := _HISTORY.fullmatch(line)) and (found := _end_and_rate(*history.groups()[1:])):
            histories[history[1]] = found
            if len(histories) == 2:
                # A relayed byte is both read and written, which a directory answer is not.
                rate = min(rate for _, rate in histories.values())
                yield TrafficReport(fingerprint, found[0], round(min(PAYLOAD_SHARE * rate, MAX_RATE), 1))
                fingerprint = ""


def _end_and_rate(end: bytes, interval: bytes, counts: bytes) -> tuple[float, float] | None:
    if not (seconds := int(interval)):
        return None
    recent = [int(count) for count in counts.split(b",")][-max(_HISTORY_SECONDS // seconds, 1) :]
    try:
        return parse_time(end.decode(errors="replace")), sum(recent) / len(recent) / seconds
    except InputError:
        return None


def with_reports(pairs: Pairs, reports: Iterable[TrafficReport]) -> Pairs:
    """A pair that has no report gets its relay's nearest in time, if that ended within five days of it."""
    by_relay = defaultdict(set)
    for report in reports:
        by_relay[report.fingerprint].add((report.end, report.relayed))
    relayed, missing = pairs.relayed.copy(), np.flatnonzero(np.isnan(pairs.relayed))
    missing = missing[np.argsort(pairs.relay[missing], kind="stable")]
    relays, starts = np.unique(pairs.relay[missing], return_index=True)
    for relay, rows in zip(relays.tolist(), np.split(missing, starts[1:]), strict=False):
        if own := by_relay.get(pairs.fingerprints[relay]):
            ends, rates = np.array(sorted(own)).T
            nearest = np.searchsorted((ends[1:] + ends[:-1]) / 2, pairs.time[rows])
            relayed[rows] = np.where(abs(ends[nearest] - pairs.time[rows]) <= _HISTORY_SECONDS, rates[nearest], np.nan)
    return replace(pairs, relayed=relayed)
