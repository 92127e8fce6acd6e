"""Runs an estimator over epochs. The scanner, the simulator and re-estimation all go through here."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from estimator.arrays import Array, Bools, Floats, Ints, grown
from estimator.errors import InputError
from estimator.interface import Capacities, Estimator, Group, InferredLoad, Suspicion
from estimator.joint import JointTest
from estimator.pairs import Mark, Pairs
from estimator.tabular import Columns, Tabular


@dataclass(frozen=True, repr=False)
class Estimates(Tabular):
    """Capacities in bytes/s, in the order of `fingerprints`, with 95% intervals where the method has them."""

    fingerprints: list[str]
    """The relays that have an estimate. Each array has a row for each."""
    capacity: Floats
    """The estimate. In bytes/s."""
    low: Floats | None = None
    """The lower end of its 95% interval, if the method has one. In bytes/s."""
    high: Floats | None = None
    """The upper end. In bytes/s."""
    load: InferredLoad | None = None
    """What the method inferred of the clients."""
    is_bound: Bools | None = None
    """True for a relay that has nothing but lower bounds, where the method tells them apart."""
    inferred: Floats | None = None
    """The fraction of each estimate that is attributed to clients, and that the probes did not measure."""
    suspicions: Ints | None = None
    groups: tuple[Group, ...] = ()
    """The groups of relays that share a link, each with its `fingerprints` and the link's `capacity`."""
    doubt: Floats | None = None
    """The relative error that one more pair is expected to remove."""
    probes: Floats | None = None
    """The part of each estimate that the probes measured, before any `link_cut`."""
    link_cut: Floats | None = None
    """What was taken off each estimate, so that the relays behind a shared link fit into it."""
    has_scale: bool = True
    """False if the capacities mean something only in proportion to each other."""
    pairs: Pairs | None = None
    """Those that they were made from, where all are at hand."""

    def columns(self) -> Columns:
        """Without those that the method does not have."""
        optional = {"low": self.low, "high": self.high, "lower_bound": self.is_bound, "inferred": self.inferred}
        known = {name: column for name, column in optional.items() if column is not None}
        return {"fingerprint": self.fingerprints, "capacity": self.capacity, **known}

    def _summary(self) -> str:
        return f"{len(self.fingerprints):,} relays with {self.capacity.sum() / 1e6:,.1f} MB/s"

    def as_dict(self) -> dict[str, float]:
        """The capacities by fingerprint."""
        return dict(zip(self.fingerprints, self.capacity.tolist(), strict=True))

    def bounded(self) -> set[str]:
        """The relays that have nothing but lower bounds."""
        return set() if self.is_bound is None else set(compress(self.fingerprints, self.is_bound))

    def suspected(self) -> dict[str, Suspicion]:
        """The relays that seem to treat probes better than clients."""
        if self.suspicions is None:
            return {}
        rows = np.flatnonzero(self.suspicions).tolist()
        return {self.fingerprints[row]: Suspicion(int(self.suspicions[row])) for row in rows}

    def grouped(self) -> dict[str, Group]:
        """For each relay that shares a link, its group."""
        return {relay: group for group in self.groups for relay in group.fingerprints}


class Tracker:
    """Numbers relays as they first appear, so that results do not depend on how the input was cut up."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self._fingerprints: list[str] = []
        self._numbers: dict[str, int] = {}
        self._order: list[int] = []
        self._table: Sequence[str] = ()
        self._number_in_table = np.empty(0, np.int64)
        self._joint: tuple[JointTest, ...] = ()
        self._joint_to_pass: list[JointTest] = []

    def feed(self, pairs: Pairs) -> None:
        """Take pairs that are sorted by epoch and then by fingerprint."""
        if self.estimator.needs_pairs and np.isnan(pairs.m2).any():
            raise InputError("sbws's results hold one rate, not a pair. Use --method sbws for them, apart from pairs.")
        if pairs.fingerprints is not self._table:
            self._table = pairs.fingerprints
            self._number_in_table = np.array([self._numbers.get(f, -1) for f in self._table], np.int64)
        if pairs.joint is not self._joint:
            self._joint = pairs.joint
            self._joint_to_pass += pairs.joint
        if self.estimator.needs_m1 and (is_short := pairs.marked(Mark.SHORT)).any():
            pairs = pairs[~is_short]
        for epoch in pairs.epochs():
            for newcomer in np.unique(epoch.relay[self._number_in_table[epoch.relay] < 0]).tolist():
                self._number_in_table[newcomer] = self._numbers[self._table[newcomer]] = len(self._numbers)
                self._fingerprints.append(self._table[newcomer])
            relay = self._number_in_table[epoch.relay]
            joint, self._joint_to_pass = tuple(self._joint_to_pass), []
            self.estimator.update(replace(epoch, relay=relay, fingerprints=self._fingerprints, joint=joint))

    def estimates(self) -> Estimates:
        """The relays that have an estimate, sorted by fingerprint."""
        if not self._fingerprints:
            return Estimates([], np.empty(0))
        return self.named(self.estimator.capacities())

    def named(self, found: Capacities) -> Estimates:
        for newcomer in range(len(self._order), len(self._fingerprints)):
            bisect.insort(self._order, newcomer, key=self._fingerprints.__getitem__)
        order = np.array(self._order)
        capacity = grown(np.asarray(found.capacity, float), len(order), np.nan)
        order = order[np.isfinite(capacity[order])]

        def column(values: Array | None, kind: type) -> Array | None:
            return None if values is None else np.asarray(values, kind)[order]

        return Estimates(
            [self._fingerprints[i] for i in order.tolist()],
            capacity[order],
            column(found.low, float),
            column(found.high, float),
            found.load,
            column(found.is_bound, bool),
            column(found.inferred, float),
            column(found.suspicions, int),
            found.groups,
            column(found.doubt, float),
            column(found.probes, float),
            column(found.link_cut, float),
            self.estimator.has_scale,
        )
