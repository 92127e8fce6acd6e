"""The pairs that a calibration reads: each relay's in order, and no more than it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.methods.net.clients import RATES, Demand, Epoch, Flows, flows_on
from estimator.pairs import Mark, Pairs

# With this many, sampling adds less to the traffic's error than the model's own faults do.
_MOST_PAIRS, _LEAST_OF_A_RELAY = 60_000, 4


@dataclass(frozen=True)
class Sample:
    pairs: Pairs
    """Sorted by relay, and then by time."""
    epoch: Ints
    hops: Sequence[Floats]
    epoch_size: float
    """The mean number of pairs, before any were left out."""

    @classmethod
    def of(cls, epochs: Sequence[Epoch]) -> Self:
        counts = np.bincount(np.concatenate([epoch.pairs.relay for epoch in epochs]))
        # Each relay's first pairs are kept, since weights move most at the start, and then ever fewer.
        most = max(_MOST_PAIRS // int(np.count_nonzero(counts)), _LEAST_OF_A_RELAY)
        is_kept, seen, parts = np.zeros(counts.max(), bool), np.zeros(len(counts), np.int64), []
        ranks = np.arange(min(most, len(is_kept)))
        is_kept[ranks + (np.linspace(0, 1, len(ranks)) ** 3 * (len(is_kept) - len(ranks))).astype(int)] = True
        for each in epochs:
            parts.append(each.pairs[is_kept[seen[each.pairs.relay]]])
            np.add.at(seen, each.pairs.relay, 1)
        hops = [each.hops for each, part in zip(epochs, parts, strict=True) if len(part)]
        pairs, epoch = Pairs.joined(parts, ()), np.repeat(np.arange(len(hops)), [len(p) for p in parts if len(p)])
        return cls(pairs, epoch, hops, counts.sum() / len(epochs))[np.argsort(pairs.relay, kind="stable")]

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return replace(self, pairs=self.pairs[rows], epoch=self.epoch[rows])

    def __len__(self) -> int:
        return len(self.epoch)

    def as_if_idle(self) -> Self:
        """One pair of each relay, with the ratio of a relay that has room, which says nothing of the clients."""
        last = self[~self.has_later]
        total = np.maximum(last.pairs.m1, 2 * last.pairs.shared)
        return replace(last, pairs=replace(last.pairs, m1=total, m2=total / 2, first=total / 2))

    def flows(self, demand: Demand) -> Flows:
        return flows_on(self.pairs, self.epoch, self.hops, demand)

    @cached_property
    def is_live(self) -> bool:
        return bool(self.pairs.marked(Mark.LIVE).all())

    @cached_property
    def may_lag(self) -> bool:
        """Whether the pairs are from real tor or its likeness, where clients are slow to follow weights."""
        return self.is_live or bool(self.pairs.marked(Mark.FILLED).any())

    @cached_property
    def spare(self) -> float:
        """What both probes got, on the scale of the total traffic."""
        return 2 * float(self.pairs.shared.sum()) / max(float(self.pairs.w.sum()), 1e-9)

    @cached_property
    def paths(self) -> Floats:
        """The chance that a whole path allows more than each rate."""
        chance: Floats = np.prod(self.hops, axis=1).mean(axis=0)
        return chance

    @cached_property
    def probed_paths(self) -> Floats:
        """The same while both probes run on one of the path's relays."""
        levels = np.sort(self.pairs.shared / self.pairs.flows)
        chance: Floats = self.paths * (1 - np.searchsorted(levels, RATES) / len(levels))
        return chance

    @cached_property
    def group(self) -> Ints:
        """The relays, numbered from 0."""
        return np.cumsum(np.diff(self.pairs.relay, prepend=self.pairs.relay[:1]) != 0)

    @cached_property
    def count(self) -> Ints:
        return np.bincount(self.group)

    @cached_property
    def earlier(self) -> Ints:
        """How many pairs of its relay come before each."""
        return np.arange(len(self)) - (np.cumsum(self.count) - self.count)[self.group]

    @cached_property
    def has_later(self) -> Bools:
        return self.earlier < self.count[self.group] - 1

    def relay_mean(self, values: Floats | Bools) -> Floats:
        """For each pair."""
        return (np.bincount(self.group, values) / self.count)[self.group]

    def sum_before(self, values: Floats) -> Floats:
        running = np.cumsum(values) - values
        before: Floats = running - running[np.arange(len(self)) - self.earlier]
        return before

    def contrast(self, values: Floats) -> Floats:
        """Each value less the mean of its relay's later ones, scaled to keep the variance (Helmert). 0 for the last."""
        centred, later = values - self.relay_mean(values), self.count[self.group] - self.earlier - 1
        later_mean = -(self.sum_before(centred) + centred) / np.maximum(later, 1)
        contrast: Floats = np.sqrt(later / (later + 1)) * (centred - later_mean)
        return contrast
