"""Collects pairs and failures from any number of files into one ordered set without duplicates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from operator import attrgetter

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.files.reading import check_relay_count
from estimator.files.values import parse_fingerprint
from estimator.joint import JointTest
from estimator.log.record import Limit, MarkName, Record, Spent, joint_test_of
from estimator.pairs import RATE_COLUMNS, Mark, Pairs
from estimator.tabular import Columns, Tabular

UNKNOWN_EPOCH = -1
_LONGEST_EPOCH = 3600
_COVERT, _UNMEASURED, _SHORT, _COUNTED = (
    mark.value for mark in (Mark.COVERT, Mark.UNMEASURED, Mark.SHORT, Mark.COUNTED)
)


@dataclass(frozen=True, repr=False)
class Measurements(Tabular):
    pairs: Pairs
    """The `Pairs`, sorted by epoch, fingerprint and time."""
    failures: list[Record]
    """The log's records of failed attempts."""
    latest: dict[str, Record]
    """Each relay's newest record, by fingerprint, for its name and its descriptor's figures."""
    listed: dict[str, Record] | None = None
    """The relays in the consensus that was in force at the newest pair, if that was given."""
    last_pairs: dict[str, Record] = field(default_factory=dict)
    """Each relay's newest pair in a log, for its steps."""
    spent: list[Spent] = field(default_factory=list)
    """A scanner with a budget notes what it has downloaded. These notes are in the order of time."""
    records: list[Record] = field(default_factory=list)
    """All of a log's records in the order in which they were read, if that was asked for."""

    def columns(self) -> Columns:
        """The pairs, with their relays' nicknames."""
        nicknames = [self.latest[relay].nickname if relay in self.latest else "" for relay in self.pairs.fingerprints]
        return {**self.pairs.columns(), "nickname": np.array(nicknames, object)[self.pairs.relay]}

    def _summary(self) -> str:
        return f"{self.pairs._summary()}, and {len(self.failures):,} failures"


class Collector:
    def __init__(self, since: float = -np.inf, until: float = np.inf, keeps_records: bool = False) -> None:
        self._since, self._until = since, until
        self._keeps_records = keeps_records
        self._records: list[Record] = []
        self._numbers: dict[str, int] = {}
        self._spellings: dict[str, int] = {}
        self._parts: list[Pairs] = []
        self._failures: dict[tuple[float, str, str], Record] = {}
        self._latest: dict[str, Record] = {}
        self._last_pairs: dict[str, Record] = {}
        self._joint: set[JointTest] = set()
        self._spent: set[Spent] = set()

    def number(self, fingerprint: str) -> int:
        """The relay's number. Raises InputError if `fingerprint` is none."""
        if fingerprint not in self._spellings:
            canonical = parse_fingerprint(fingerprint)
            self._spellings[fingerprint] = self._numbers.setdefault(canonical, len(self._numbers))
        return self._spellings[fingerprint]

    def add_records(self, records: Sequence[Record]) -> None:
        """Raises InputError, having added nothing, if a record has no fingerprint."""
        for spelling in {record.fingerprint for record in records if record.type != "spent"}.difference(
            self._spellings
        ):
            self.number(spelling)
        since, until = self._since, self._until
        pairs = []
        for record in records:
            if not since <= record.time < until:
                continue
            if record.type == "joint":
                self._joint.add(joint_test_of(record))
            elif record.type == "spent":
                self._spent.add(Spent(record.time, record.downloaded, record.credit, record.budget))
            else:
                latest = self._latest if record.type == "failure" else self._last_pairs
                known = latest.get(record.fingerprint)
                if known is None or known.time <= record.time:
                    latest[record.fingerprint] = record
                if latest is self._last_pairs:
                    pairs.append(record)
                else:
                    record.fingerprint = parse_fingerprint(record.fingerprint)
                    self._failures[record.time, record.fingerprint, record.cause] = record
        self._parts.append(self._columns(pairs))
        if self._keeps_records:
            self._records += records

    def add_pairs(self, pairs: Pairs) -> None:
        """Add rows whose `relay` column came from `number`."""
        self._parts.append(pairs[(pairs.time >= self._since) & (pairs.time < self._until)])

    def describe(self, record: Record) -> None:
        """Note what a file that is no log says of a relay."""
        known = self._latest.get(record.fingerprint)
        if self._since <= record.time < self._until and (known is None or known.time < record.time):
            self._latest[record.fingerprint] = record

    def check_size(self, source: object) -> None:
        check_relay_count(len(self._numbers), source)

    def _columns(self, records: Sequence[Record]) -> Pairs:
        def column(name: str) -> Floats:
            values = list(map(attrgetter(name), records))
            return np.array(values, float) if any(values) or 0 in values else np.full(len(values), np.nan)

        return Pairs.of(
            (),
            [self._spellings[record.fingerprint] for record in records],
            np.stack([column("p_guard"), column("p_middle"), column("p_exit")], axis=1),
            epoch=[record.epoch for record in records],
            marks=list(map(_marks_of_record, records)),
            width=[record.width for record in records],
            flows=[record.connections / 2 or record.width for record in records],
            **{name: column(name) for name in ("time", *RATE_COLUMNS)},
        )

    def finish(self) -> Measurements:
        fingerprints = sorted(self._numbers)
        rank = np.empty(len(fingerprints), np.int64)
        rank[[self._numbers[fingerprint] for fingerprint in fingerprints]] = np.arange(len(fingerprints))
        pairs = Pairs.joined(self._parts, fingerprints)
        self._parts = []
        pairs = _without_duplicates(replace(pairs, relay=rank[pairs.relay]))
        _assign_epochs(pairs)
        step = np.diff(pairs.epoch)
        if np.any((step < 0) | ((step == 0) & (np.diff(pairs.relay) < 0))):
            pairs = pairs[np.lexsort((pairs.relay, pairs.epoch))]
        pairs = replace(pairs, joint=tuple(sorted(self._joint, key=lambda test: (test.time, sorted(test.relays)))))
        failures, last_pairs = (
            [self._failures[key] for key in sorted(self._failures)],
            _newest(self._last_pairs.values()),
        )
        latest = _newest([*self._latest.values(), *last_pairs.values()])
        return Measurements(pairs, failures, latest, None, last_pairs, sorted(self._spent), self._records)


def _newest(records: Iterable[Record]) -> dict[str, Record]:
    return {parse_fingerprint(record.fingerprint): record for record in sorted(records, key=attrgetter("time"))}


@cache
def marks_of(limit: Limit | None, names: tuple[MarkName, ...] = ()) -> int:
    """The bits of a pair with this `limit` and these named marks."""
    marks = Mark(0)
    if limit:
        marks |= Mark.FILLED if limit == "target" else Mark.LIMITED
    for name in names:
        marks |= Mark[name.upper()]
    return marks.value


def _marks_of_record(record: Record) -> int:
    # Plain integers, since an enum's operators would take most of the time of reading a log.
    return (
        marks_of(record.limit, record.marks)
        | _COVERT * record.covert
        | _UNMEASURED * record.unmeasured
        | _SHORT * (not record.m1)
        | _COUNTED * record.is_counted
    )


def from_records(records: Sequence[Record]) -> Measurements:
    collector = Collector()
    collector.add_records(records)
    return collector.finish()


def _without_duplicates(pairs: Pairs) -> Pairs:
    """Sorted by time. Of two copies of a pair, the one from a log is kept, since it holds more."""
    step = np.diff(pairs.time)
    if np.all((step > 0) | ((step == 0) & (np.diff(pairs.relay) > 0))):
        return pairs
    order: Ints = np.lexsort((pairs.relay, pairs.time))
    if np.any((np.diff(pairs.time[order]) == 0) & (np.diff(pairs.relay[order]) == 0)):
        keys = (np.nan_to_num(pairs.m2), np.nan_to_num(pairs.m1), pairs.relay, pairs.time)
        order = np.lexsort((np.nan_to_num(pairs.relayed, nan=np.inf), -pairs.epoch, *keys))
        order = order[np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]]
    return pairs[order]


def _assign_epochs(pairs: Pairs) -> None:
    """Tables name no epochs: one ends after an hour, or at the time when a relay comes round again."""
    rows = np.flatnonzero(pairs.epoch == UNKNOWN_EPOCH)
    times, relays = pairs.time[rows], pairs.relay[rows].tolist()
    starts = np.flatnonzero(np.diff(times, prepend=-1.0)).tolist()
    seen: set[int] = set()
    opened, epoch = -np.inf, -1
    for start, end in zip(starts, [*starts[1:], len(rows)], strict=False):
        if times[start] - opened >= _LONGEST_EPOCH or not seen.isdisjoint(relays[start:end]):
            opened, seen = times[start], set()
            epoch = max(epoch + 1, int(opened))
        seen.update(relays[start:end])
        pairs.epoch[rows[start:end]] = epoch
