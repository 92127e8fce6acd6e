"""An epoch as the model takes it, and the sample of all epochs' pairs that a calibration reads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from estimator.methods.net.constants import SAMPLE_PAIRS
from estimator.pairs import Pairs
from estimator.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Sample:
    pairs: Pairs
    believed: Floats  # The reported traffic that each pair's relay is credited with, or NaN.
    epoch: Ints  # Each pair's index into `surveys`.
    surveys: Sequence[Floats]

    @classmethod
    def of(cls, epochs: Sequence[Self]) -> Self:
        """Evenly spaced pairs of each relay, the first included, sorted by relay and then by time."""
        counts = np.bincount(np.concatenate([epoch.pairs.relay for epoch in epochs]))
        is_kept, seen, parts = np.zeros(counts.max(), bool), np.zeros(len(counts), np.int64), []
        most = max(SAMPLE_PAIRS // int(np.count_nonzero(counts)), 4)
        is_kept[np.linspace(0, len(is_kept) - 1, most).astype(int)] = True
        for epoch in epochs:
            if len(part := epoch[is_kept[seen[epoch.pairs.relay]]]):
                parts.append(part)
            np.add.at(seen, epoch.pairs.relay, 1)
        pairs, believed = Pairs.joined([p.pairs for p in parts], ()), np.concatenate([p.believed for p in parts])
        numbers = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return cls(pairs, believed, numbers, [p.surveys[0] for p in parts])[np.argsort(pairs.relay, kind="stable")]

    def __getitem__(self, rows: slice | Ints | Bools) -> Self:
        return replace(self, pairs=self.pairs[rows], believed=self.believed[rows], epoch=self.epoch[rows])

    def __len__(self) -> int:
        return len(self.epoch)

    @cached_property
    def paths(self) -> Floats:
        """The chance that a whole path allows more than each rate."""
        return np.asarray(np.median(np.prod(self.surveys, axis=1), axis=0))

    @cached_property
    def later(self) -> Ints:
        """How many pairs of its relay come after each."""
        return np.searchsorted(self.pairs.relay, self.pairs.relay, "right") - np.arange(len(self)) - 1

    def relay_mean(self, values: Floats, counted: Bools | bool = True) -> Floats:
        relay, weights = self.pairs.relay, np.full(len(self), counted) + 1e-9
        return np.bincount(relay, values * weights)[relay] / np.bincount(relay, weights)[relay]

    def contrast(self, values: Floats, counted: Bools | bool = True) -> Floats:
        """Each value less the mean of its relay's later ones that are `counted`, and 0 if there are none."""
        centred = values - self.relay_mean(values)
        running = np.cumsum([centred * counted, np.full(len(self), counted)], axis=1)
        total, count = running[:, np.arange(len(self)) + self.later] - running
        return np.where(count > 0, centred - total / np.maximum(count, 1), 0)
