"""How a relay's traffic departs from what its weight implies: by the hour of the day, by chance, and for good."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.methods.net.regression import FULL, Balance
from estimator.methods.net.sample import Sample

_DAY = 86400.0
# A relay's traffic is off its weight by about this lasting factor, unless the data rule that out.
USUAL_LASTING = 0.2
_SWING_PRIOR, _SHORTEST_CYCLE = 0.2, 10 * 3600
# An hour is taken to be off the usual only if so many relays show that, by so many standard errors, and by so much.
_SURPRISE_PAIRS, _SURPRISE_ERRORS, _LEAST_SURPRISE = 100, 5.0, 0.1
TELLING_SHARE = 0.15
"""A relay with less of its capacity in use says little of the hour."""
_PASSINGS, _ENOUGH_FOR_A_SPREAD = np.r_[0, np.geomspace(0.02, 1, 30)], 10_000


@dataclass(frozen=True)
class Variation:
    """Each figure is a fraction of the traffic."""

    cycle: tuple[float, float] = (0.0, 0.0)
    """The cosine's and the sine's amplitude over a day."""
    passing: float = USUAL_LASTING / 2
    lasting: float = USUAL_LASTING

    def activity(self, time: Floats) -> Floats:
        return np.maximum(1 + _daily(time) @ self.cycle, 0.02)


def fit_variation(balance: Balance, traffic: float, before: Variation) -> Variation:
    sample, scatter, load = balance.sample, balance.scatter(traffic), traffic * balance.clients
    if not sample.has_later.any():
        return Variation()
    residual, mean_load = sample.contrast(balance.probes + load) / scatter, sample.relay_mean(load) / scatter
    waves = np.column_stack([sample.contrast(wave) for wave in _daily(sample.pairs.time).T]) * mean_load[:, None]
    residual -= waves @ before.cycle
    cycle = np.linalg.solve(waves.T @ waves + np.eye(2) / _SWING_PRIOR**2, -waves.T @ residual)
    cycle *= np.ptp(sample.pairs.time) >= _SHORTEST_CYCLE
    residual += waves @ cycle
    rows = np.flatnonzero(sample.has_later)[:: math.ceil(len(sample) / _ENOUGH_FOR_A_SPREAD)]
    variance = 1 + (_PASSINGS[:, None] * mean_load[rows]) ** 2
    # Student's t with six degrees of freedom, which a wild pair hardly moves.
    student = -3.5 * np.log1p(residual[rows] ** 2 / variance / 4.5) - np.log(variance) / 2
    passing = float(_PASSINGS[student.sum(axis=1).argmax()])
    own = np.sqrt(balance.noise_variance + traffic * balance.count_variance) / scatter
    spread = np.hypot(np.maximum(own, 1), passing * mean_load)
    lever = sample.contrast(balance.fullness(traffic)) * balance.capacity(traffic) / scatter / spread
    has_room = sample.relay_mean(balance.fullness(traffic) > FULL) < 0.2
    follows_closely = _follows_closely(sample, lever * has_room, np.clip(residual / spread, -4, 4))
    return Variation((cycle[0], cycle[1]), passing, 0.0 if follows_closely else USUAL_LASTING)


def surprise(implied: Floats) -> float:
    """The factor by which an hour plainly has more traffic than usual, as its relays each imply it; otherwise 1."""
    if len(implied) < _SURPRISE_PAIRS:
        return 1.0
    low, factor, high = np.quantile(implied, [0.25, 0.5, 0.75])
    is_plain = abs(factor - 1) > max(_SURPRISE_ERRORS * (high - low) / math.sqrt(len(implied)), _LEAST_SURPRISE)
    return float(np.clip(factor, 0.2, 5)) if is_plain else 1.0


def is_usual_hour(balance: Balance, traffic: float) -> Bools:
    """Whether each pair's epoch is no surprise beside its relays' first two pairs."""
    sample, load = balance.sample, traffic * balance.clients
    capacity = sample.sum_before((balance.probes + load) * (sample.earlier < 2)) / 2
    telling = (
        (sample.earlier >= 2)
        & (load > TELLING_SHARE * capacity)
        & (load > 10 * balance.count_variance / balance.clients.clip(1e-300))
    )
    implied, epoch = (capacity - balance.probes)[telling] / load[telling], sample.epoch[telling]
    return np.array([surprise(implied[epoch == number]) == 1 for number in range(len(sample.hops))])[sample.epoch]


def _follows_closely(sample: Sample, lever: Floats, residual: Floats) -> bool:
    """Whether the data rule out the usual lasting factors, under which residuals would follow each relay's weight."""
    slope, information = (np.bincount(sample.group, lever * each) for each in (residual, lever))
    without, growth = information + 1e-9, 1 + information * USUAL_LASTING**2
    log_odds = (slope**2 / (without * growth) - slope**2 / without + np.log(growth)) / 2
    return bool(np.maximum(log_odds, -2).sum() > math.log(100))


def _daily(time: Floats) -> Floats:
    return np.column_stack([np.cos(2 * math.pi / _DAY * time), np.sin(2 * math.pi / _DAY * time)])
