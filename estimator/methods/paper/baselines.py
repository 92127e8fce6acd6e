"""The baselines that scale some figure by a relay's measurement over the network's mean."""

from abc import abstractmethod

import numpy as np

from estimator.arrays import Floats, grown
from estimator.errors import InputError
from estimator.interface import Capacities, Estimator
from estimator.pairs import Pairs


class _Ratio(Estimator):
    needs_pairs = False
    _latest: Floats = np.empty(0)

    @abstractmethod
    def _scaled(self, pairs: Pairs, ratio: Floats) -> Floats:
        """The estimate for each row."""

    def update(self, pairs: Pairs) -> None:
        # A relay's rows are averaged first, so that one measured more often does not weigh more in the mean.
        _, group, counts = np.unique(pairs.relay, return_inverse=True, return_counts=True)
        rates = np.bincount(group, pairs.m1) / counts
        self._latest = grown(self._latest, len(pairs.fingerprints), np.nan)
        self._latest[pairs.relay] = self._scaled(pairs, (rates / rates.mean())[group])

    def capacities(self) -> Capacities:
        return Capacities(self._latest.copy())


class TorFlowP(_Ratio):
    """The weight in force times the ratio. The total is held, or it would grow without bound."""

    has_scale = False

    def _scaled(self, pairs: Pairs, ratio: Floats) -> Floats:
        weight = np.maximum(np.where(np.isnan(pairs.weight), pairs.w * 1e9, pairs.weight), 1e-6)
        scaled: Floats = weight * ratio * (weight.sum() / (weight * ratio).sum())
        return scaled


class Sbws(_Ratio):
    """The paper's formula for sbws: the observed bandwidth times the ratio."""

    _last: Floats = np.empty(0)
    _sums: Floats = np.empty(0)
    _counts: Floats = np.empty(0)

    def _observed(self, pairs: Pairs) -> Floats:
        """As in sbws: the last one that is known, or the relay's mean if that is 0, as it is after a restart."""
        size, known = len(pairs.fingerprints), pairs[~np.isnan(pairs.observed)]
        self._last = grown(self._last, size, np.nan)
        self._last[known.relay] = known.observed
        self._sums = grown(self._sums, size, 0.0) + np.bincount(known.relay, known.observed, size)
        self._counts = grown(self._counts, size, 0.0) + np.bincount(known.relay, minlength=size)
        return np.asarray(np.where(self._last == 0, self._sums / np.maximum(self._counts, 1), self._last)[pairs.relay])

    def _scaled(self, pairs: Pairs, ratio: Floats) -> Floats:
        observed = self._observed(pairs)
        observed = np.where(np.isnan(observed), pairs.weight, observed)
        if np.isnan(observed).all():
            raise InputError(
                "The sbws method needs the relays' observed bandwidth, which this input lacks. "
                "Give it a log or sbws's results, or choose another method."
            )
        scaled: Floats = np.maximum(observed, 1) * ratio
        return scaled
