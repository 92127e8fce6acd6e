"""Measured pairs, as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from enum import IntFlag
from itertools import pairwise
from typing import Any, Self

import numpy as np

from estimator.arrays import Array, Bools, Floats, Ints
from estimator.joint import JointTest
from estimator.tabular import Columns, Tabular

GUARD, MIDDLE, EXIT = range(3)
CLASS_NAMES = ("guard", "middle", "exit")
# Two probes on one bottleneck get the same rate; further apart than this, something else held one back.
AGREEMENT = 1.25
NO_RATE_LIMIT = 2.0**30
"""tor's default BandwidthRate."""
POSITION_COLUMNS = ("p_guard", "p_middle", "p_exit")
RATE_COLUMNS = ("m1", "m2", "first", "weight", "observed", "advertised", "relayed")


class Mark(IntFlag):
    DISAGREE = 1
    """The two probes got different rates while both ran, and nothing says why."""
    UNSETTLED = 2
    """A phase ended before its rate was steady."""
    LIMITED = 4
    """Something other than the target limited the probes: the pair is a lower bound."""
    FILLED = 16
    """The target limited the probes, since the first gave way to the second."""
    COVERT = 32
    """The target was the middle of three hops, where a probe looks like a client."""
    UNMEASURED = 64
    """No scanner has measured the relay's weight, so the weight says nothing of its capacity."""
    SHORT = 128
    """A short visit: both probes started together and confirmed the last rate, so there is no m1."""
    COUNTED = 256
    """`relayed` comes from the relay's control port. It is our own measurement, and not the relay's claim."""


MAX_MARKS = 2 * max(Mark) - 1
"""Stored tables may also have the bit 8, which means nothing."""


@dataclass(frozen=True, repr=False)
class Pairs(Tabular):
    """One row for each measurement. Rates are bytes/s, times are Unix times, and NaN means unknown."""

    fingerprints: Sequence[str]
    """The relays, by their numbers."""
    relay: Ints
    """The relay's number, which is its index in `fingerprints`."""
    epoch: Ints
    """The epoch's number."""
    time: Floats
    """When the visit ended. In Unix time."""
    m1: Floats
    """Probe 1's rate alone. It is NaN for a short visit, in which both probes start together. In bytes/s."""
    m2: Floats
    """Probe 2's rate while both ran. In bytes/s."""
    first: Floats
    """Probe 1's rate while both ran. In bytes/s."""
    p: Floats
    """Three columns with the probability that a client picks the relay as guard, middle and exit."""
    weight: Floats
    """The consensus weight in force. In bytes/s."""
    observed: Floats
    """The observed bandwidth in the relay's descriptor. In bytes/s."""
    marks: Ints
    """The bits of `Mark`: 1 disagree, 2 unsettled, 4 limited, 16 filled, 32 covert, 64 unmeasured, 128 short and 256
    counted."""
    width: Ints
    """The circuits in each probe. The three rates are each probe's total."""
    flows: Floats
    """The fair shares of the relay that a probe claims: its width, or its connections if those are fewer."""
    advertised: Floats
    """The rate limit in the relay's descriptor. In bytes/s."""
    relayed: Floats
    """The relay's mean traffic while it is not probed, from its report or our count. In bytes/s."""
    joint: tuple[JointTest, ...]
    """The joint tests of the same scan. They are not rows, so every selection of rows has them all."""

    @classmethod
    def of(cls, fingerprints: Sequence[str], relay: Any, p: Any, **columns: Any) -> Self:
        """Build from lists or scalars; columns left out are unknown."""
        rows = len(relay)

        def column(name: str, default: float, dtype: type) -> Array:
            return np.broadcast_to(np.asarray(columns.get(name, default), dtype), rows).copy()

        rates = {name: column(name, np.nan, float) for name in RATE_COLUMNS}
        return cls(
            fingerprints,
            np.asarray(relay, np.int64),
            epoch=column("epoch", 0, np.int64),
            time=column("time", 0, float),
            p=np.ascontiguousarray(p, float).reshape(rows, 3),
            marks=column("marks", 0, np.int64),
            width=column("width", 1, np.int64),
            flows=column("flows" if "flows" in columns else "width", 1, float),
            joint=columns.get("joint", ()),
            **rates,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self], fingerprints: Sequence[str], rows: Bools | slice = slice(None)) -> Self:
        """These `rows` of all `parts`, whose `relay` columns must index `fingerprints`."""
        if not parts:
            return cls.of(fingerprints, [], [])
        joint = tuple(test for tests in {id(part.joint): part.joint for part in parts}.values() for test in tests)
        columns = {name: np.concatenate([getattr(part, name) for part in parts])[rows] for name in _COLUMNS}
        return cls(fingerprints, joint=joint, **columns)

    def __len__(self) -> int:
        return len(self.relay)

    def __getitem__(self, rows: int | slice | Ints | Bools) -> Self:
        chosen = [rows] if isinstance(rows, int | np.integer) else rows
        return replace(self, **{name: getattr(self, name)[chosen] for name in _COLUMNS})

    def columns(self) -> Columns:
        """Those of a pairs table, and then all others."""
        first = {"time": self.time, "fingerprint": np.array(self.fingerprints, object)[self.relay]}
        first |= {"m1": self.m1, "m2": self.m2, **dict(zip(POSITION_COLUMNS, self.p.T, strict=True))}
        others = {name: getattr(self, name) for name in _COLUMNS if name not in ("relay", "p", *first)}
        return first | others | {"lower_bound": self.lower_bound}

    def _summary(self) -> str:
        return f"{len(self):,} pairs of {len(np.unique(self.relay)):,} relays in {len(np.unique(self.epoch)):,} epochs"

    @property
    def w(self) -> Floats:
        """The probability that a client's path holds the relay."""
        return self.p[:, GUARD] + self.p[:, MIDDLE] + self.p[:, EXIT]

    @property
    def shared(self) -> Floats:
        """The mean of `first` and `m2`, or `m2` if `first` is unknown. Twice this is what the probes got together. In
        bytes/s."""
        return np.where(np.isnan(self.first), self.m2, (self.first + self.m2) / 2)

    @property
    def lower_bound(self) -> Bools:
        """True if something other than the relay held the probes back, so that it can carry at least what they got."""
        return self.marked(Mark.LIMITED | Mark.DISAGREE)

    def without_reports(self) -> Self:
        return replace(self, relayed=np.full(len(self), np.nan))

    def marked(self, mark: Mark) -> Bools:
        return (self.marks & mark.value).astype(bool)

    def epochs(self) -> Iterator[Self]:
        """Yields the `Pairs` of each epoch."""
        if len(self):
            for start, end in pairwise([0, *(np.flatnonzero(np.diff(self.epoch)) + 1), len(self)]):
                yield self[start:end]


_COLUMNS = [column.name for column in fields(Pairs) if column.name not in ("fingerprints", "joint")]


def classes_of(p: Floats) -> Ints:
    """GUARD, MIDDLE or EXIT for each row of position probabilities. A relay that can do both is an exit."""
    return np.where(p[:, EXIT] > 0, EXIT, np.where(p[:, GUARD] > 0, GUARD, MIDDLE))
