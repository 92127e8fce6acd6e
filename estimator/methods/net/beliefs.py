"""All relays' beliefs, and the stacked epochs that the filter reads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr

from estimator.arrays import Bools, Floats, Ints, grown
from estimator.methods.net.filter import HYPOTHESES, MEASURED, REFERENCE, run_filter
from estimator.methods.net.levels import Epoch, path_survival
from estimator.methods.net.likelihood import CLIENT_SHARE, MEAN, VARIANCE, WEIGHT
from estimator.methods.net.model import clients_at, demand_survival, noise_of

_MODEL_ERROR = 0.001
_HEADROOM_OVER_A_BOUND = 4.0


@dataclass(frozen=True)
class Batch:
    starts: Ints
    survival: Floats
    popularity: Floats
    crowding: Floats
    sampling: Floats
    rivals: Floats
    epoch_time: Floats
    relay: Ints
    time: Floats
    rates: Floats
    is_bound: Floats
    p: Floats

    @classmethod
    def of(cls, epochs: Sequence[Epoch], every: int = 1) -> Self:
        """With one in `every` of the relays, renumbered to match."""
        chosen = [np.flatnonzero(epoch.pairs.relay % every == 0) for epoch in epochs]
        rows = [
            (e.pairs.relay[i] // every, e.pairs.time[i], e.rates[i], e.is_bound[i], e.pairs.p[i])
            for e, i in zip(epochs, chosen, strict=True)
        ]
        return cls(
            np.cumsum([0, *map(len, chosen)]),
            np.array([epoch.survival for epoch in epochs]),
            np.array([epoch.popularity for epoch in epochs]),
            np.array([epoch.crowding for epoch in epochs]),
            np.array([epoch.sampling for epoch in epochs]),
            np.array([epoch.rivals for epoch in epochs]),
            np.array([epoch.pairs.time[0] for epoch in epochs]),
            *(np.concatenate(column) for column in zip(*rows, strict=True)),
        )

    @cached_property
    def paths(self) -> Floats:
        return path_survival(self.survival)

    def busier(self, factor: float) -> Self:
        return replace(self, p=self.p * factor)


class Beliefs:
    def __init__(self, reference: Floats | None = None) -> None:
        """With a reference capacity for each relay, the filter also notes load shifts."""
        relays = 0 if reference is None else len(reference)
        self._beliefs: Floats = np.zeros((relays, HYPOTHESES, 4))
        self._notes: Floats = np.zeros((relays, 4))
        self._notes[:, REFERENCE] = reference

    def subset(self, every: int) -> "Beliefs":
        """A copy that matches a Batch made with the same `every`."""
        copy = Beliefs()
        copy._beliefs, copy._notes = self._beliefs[::every].copy(), self._notes[::every].copy()
        return copy

    def knows(self, relay: Ints) -> Bools:
        known: Bools = grown(self._notes, int(relay.max(initial=-1)) + 1, 0)[relay, MEASURED] > 0
        return known

    def update(self, batch: Batch, theta: Floats) -> Floats:
        """Returns the filter's notes of each pair. The log densities sum to the likelihood of `theta`."""
        relays = int(batch.relay.max(initial=-1)) + 1
        self._beliefs, self._notes = grown(self._beliefs, relays, 0), grown(self._notes, relays, 0)
        epochs = (
            batch.starts,
            batch.survival,
            batch.popularity,
            batch.crowding,
            batch.sampling,
            batch.rivals,
            clients_at(theta, batch.epoch_time),
        )
        rows = (
            batch.relay,
            batch.time,
            batch.rates,
            batch.is_bound,
            batch.p * clients_at(theta, batch.time)[:, None],
        )
        return run_filter(self._beliefs, self._notes, epochs, rows, demand_survival(theta), noise_of(theta))

    def likeliest(self) -> Floats:
        """Each relay's weightiest hypothesis; NaN for a relay without pairs."""
        best = self._beliefs[np.arange(len(self._beliefs)), self._beliefs[:, :, WEIGHT].argmax(axis=1)]
        return np.where(best[:, [WEIGHT]] > 0, best, np.nan)

    def capacities(self, load_uncertainty: float) -> tuple[Floats, Floats, Floats]:
        """Estimates and their 95% intervals, which allow for the uncertainty of the clients' traffic."""
        best = self.likeliest()
        weight, mean, variance, share = (
            self._beliefs[:, :, column] for column in (WEIGHT, MEAN, VARIANCE, CLIENT_SHARE)
        )
        # "All pairs so far were wild" would stretch the interval over all there is; it counts as a factor of 2.
        is_vague = variance > 0.5 + best[:, [VARIANCE]]
        mean, variance = np.where(is_vague, best[:, [MEAN]], mean), np.where(is_vague, 0.5, variance)
        width = np.sqrt(variance + (share * load_uncertainty) ** 2 + _MODEL_ERROR**2)
        low, high = (np.exp(_quantile(weight, mean, width, level)) for level in (0.025, 0.975))
        capacity = np.exp(best[:, MEAN])
        high = np.where(self._notes[:, MEASURED] > 0, high, high * _HEADROOM_OVER_A_BOUND)
        return capacity, np.minimum(low, capacity), np.maximum(high, capacity)


def _quantile(weight: Floats, mean: Floats, width: Floats, level: float) -> Floats:
    """Of each row's mixture of Gaussians, by bisection."""
    reach = np.where(weight > 0, 2 * width, -np.inf)
    known = weight[:, 0] > 0
    below, above = (
        np.where(known, (mean - reach).min(axis=1), 0),
        np.where(known, (mean + reach).max(axis=1), 0),
    )
    for _ in range(16):
        middle = (below + above) / 2
        is_low = (weight * ndtr((middle[:, None] - mean) / width)).sum(axis=1) < level
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    quantile: Floats = (below + above) / 2
    return quantile
