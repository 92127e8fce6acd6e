"""Reads the traffic that relays report in their extra-info descriptors (dir-spec 2.1.2).

A descriptor has two histories: the bytes that the relay read and wrote in each of its last few intervals, which are
whole days on the public network. From them we want the payload that it carries for clients while it is up.
Signatures are not checked.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import mean

import numpy as np

from estimator.errors import InputError
from estimator.files.times import parse_time
from estimator.interface import MAX_RATE
from estimator.pairs import EXIT, Pairs

PAYLOAD_SHARE = 0.94
"""Of the bytes that tor counts in cells. A cell holds 498 of 514, and TLS records and SENDMEs take about 3% more."""
# An exit reads its clients' downloads as bare payload. The only overhead in that direction is their SENDMEs.
_PAYLOAD_SHARE_OF_EXIT_READS = 0.97
HISTORY_SECONDS = 5 * 86400
"""A report is the mean over this long, and is used for pairs within this long of its end."""

_START = re.compile(rb"^extra-info \S{1,64} ([0-9A-Fa-f]{40})[ \t]*$", re.MULTILINE)
_HISTORY = re.compile(rb"(read|write)-history (\S{10} \S{8}) \((\d{1,9}) s\) (\d{1,20}(?:,\d{1,20})*)[ \t]*")


@dataclass(frozen=True, slots=True, order=True)
class TrafficReport:
    """The mean bytes/s that a relay says it read and wrote while it was up."""

    fingerprint: str
    end: float
    """Of the last interval that it covers."""
    read: float
    written: float

    def payload(self, is_exit: bool) -> float:
        """The clients' bytes/s. A relayed byte is both read and written, which a directory answer is not."""
        read_share = _PAYLOAD_SHARE_OF_EXIT_READS if is_exit else PAYLOAD_SHARE
        return round(min(read_share * self.read, PAYLOAD_SHARE * self.written, MAX_RATE), 1)


def is_extra_info(start: bytes) -> bool:
    return bool(_START.search(start))


def traffic_reports(blocks: Iterable[bytes]) -> Iterator[TrafficReport]:
    """Reads any number of descriptors, in blocks of whole lines. One without two sound histories gives nothing."""
    fingerprint = ""
    rates: dict[bytes, float] = {}
    for line in (line for block in blocks for line in block.split(b"\n")):
        if line.startswith(b"extra-info "):
            start = _START.match(line)
            fingerprint = start[1].decode().upper() if start else ""
            rates = {}
        elif fingerprint and (history := _HISTORY.fullmatch(line)) and (found := _end_and_rate(*history.groups()[1:])):
            end, rates[history[1]] = found
            if len(rates) == 2:
                yield TrafficReport(fingerprint, end, rates[b"read"], rates[b"write"])
                fingerprint = ""


def _end_and_rate(end: bytes, interval: bytes, counts: bytes) -> tuple[float, float] | None:
    """Returns None for a history that is damaged, or in which the relay was never up."""
    seconds = int(interval)
    if not seconds:
        return None
    recent = [int(count) for count in counts.split(b",")][-max(HISTORY_SECONDS // seconds, 1) :]
    if not any(recent):
        return None
    try:
        return parse_time(end.decode(errors="replace")), _usual_count(recent) / seconds
    except InputError:
        return None


def _usual_count(counts: Sequence[int]) -> float:
    """The mean over the intervals in which the relay was up throughout.

    tor writes 0 for an interval in which it was down, so it stopped or started during that interval's neighbours.
    If only such neighbours are left, the highest comes closest to a whole interval.
    """
    whole = [count for place, count in enumerate(counts) if all(counts[max(place - 1, 0) : place + 2])]
    return mean(whole) if whole else max(counts)


def with_reports(pairs: Pairs, reports: Iterable[TrafficReport]) -> Pairs:
    """Gives each pair that has no traffic figure its relay's nearest report, if that is near enough in time."""
    by_relay = defaultdict(set)
    for report in reports:
        by_relay[report.fingerprint].add(report)
    relayed = pairs.relayed.copy()
    missing = np.flatnonzero(np.isnan(relayed))
    missing = missing[np.argsort(pairs.relay[missing], kind="stable")]
    relays, starts = np.unique(pairs.relay[missing], return_index=True)
    for relay, rows in zip(relays.tolist(), np.split(missing, starts[1:]), strict=False):
        own = sorted(by_relay[pairs.fingerprints[relay]])
        if not own:
            continue
        is_exit = bool(pairs.p[rows, EXIT].any())
        ends = np.array([report.end for report in own])
        rates = np.array([report.payload(is_exit) for report in own])
        nearest = np.searchsorted((ends[1:] + ends[:-1]) / 2, pairs.time[rows])
        is_near = abs(ends[nearest] - pairs.time[rows]) <= HISTORY_SECONDS
        relayed[rows] = np.where(is_near, rates[nearest], np.nan)
    return replace(pairs, relayed=relayed)
