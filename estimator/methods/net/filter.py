"""Updates each relay's posterior over its log capacity with each pair, by Bayes' rule."""

import math
from typing import Any

import numpy as np

from estimator.interface import CHANGE_RATE
from estimator.methods.net.constants import DRIFT, JUMP_CHANCE, OUTLIER_DENSITY, TOO_HIGH_CHANCE, TOO_LOW_CHANCE
from estimator.methods.net.readings import Readings
from estimator.pairs import Pairs
from estimator.support.arrays import Array, Bools, Floats, Ints, compiled, grown, lean

# `share` is the clients' part of the capacity. Without measured `pairs`, `mean` is only the highest lower bound.
_GAUSSIAN = np.dtype([(name, float) for name in ("chance", "mean", "variance", "share", "pairs", "time")])
NO_BELIEFS = np.zeros((0, 2), _GAUSSIAN)
"""Two Gaussians for each relay, the likelier first: that its capacity has held, and that it changed at some pair."""


def updated(beliefs: Array, pairs: Pairs, found: Readings, is_bound: Bools, only: Bools | slice = slice(None)) -> Array:
    mean = np.where(is_bound, found.lower_bound, found.log_capacity)
    rows = np.column_stack([0 * mean, mean, found.variance, found.share, ~is_bound, pairs.time]).view(_GAUSSIAN)[:, 0]
    chances = TOO_LOW_CHANCE, TOO_HIGH_CHANCE, OUTLIER_DENSITY, JUMP_CHANCE, CHANGE_RATE, DRIFT
    beliefs = grown(beliefs, int(pairs.relay.max()) + 1, 0)
    _filter(beliefs, pairs.relay[only], rows[only], found.terms[only], chances)
    return beliefs


@lean
def _above(one: Any, other: Any) -> float:
    return 0.5 * math.erfc((other.mean - one.mean) / math.sqrt(2 * (one.variance + other.variance)))


@lean
def _measure(belief: Any, reading: Any, terms: Floats, outlier: float) -> None:
    """A Kalman step for each term, and none for an outlier. The results are merged by their moments."""
    density, shift, square = outlier, 0.0, outlier * belief.variance
    for weight, mean, variance in terms:
        if weight:
            offset, both = mean - belief.mean, belief.variance + variance
            part, gain = weight * math.exp(-(offset**2) / both / 2) / math.sqrt(math.tau * both), belief.variance / both
            density, shift = density + part, shift + part * gain * offset
            square += part * gain * (variance + gain * offset**2)
    taken = (1 - outlier / density) * belief.variance / (belief.variance + reading.variance)
    belief.chance, belief.share = belief.chance * density, belief.share + taken * (reading.share - belief.share)
    belief.mean, belief.variance = belief.mean + shift / density, square / density - (shift / density) ** 2


@compiled
def _filter(beliefs: Array, relay: Ints, readings: Array, terms: Floats, chances: tuple[float, ...]) -> None:
    too_low, too_high, flat, jump, rate, drift = chances
    for row, reading in enumerate(readings):
        both = beliefs[relay[row]]
        # The chance of a change includes the chance that all pairs so far were outliers.
        change = jump + rate * abs(reading.time - both[0].time) + too_low ** both[0].pairs if both[0].pairs else 0.0
        both[0].chance += not both[0].chance
        for belief in both:
            belief.variance += drift * abs(reading.time - belief.time) * (belief.pairs > 0)
            if belief.pairs and reading.pairs:
                _measure(belief, reading, terms[row], flat * (too_high if reading.mean > belief.mean else too_low))
            elif belief.pairs:  # All that a censored pair says is that the capacity lies above what it implies.
                belief.chance *= _above(belief, reading) + too_high
            # The first measured pair replaces an earlier lower bound.
            elif reading.pairs or reading.mean > belief.mean or not belief.variance:
                belief.chance *= (_above(reading, belief) + too_low) * flat if reading.pairs else 1.0
                belief.mean, belief.variance, belief.share = reading.mean, reading.variance, reading.share
            belief.pairs, belief.time = belief.pairs + reading.pairs, reading.time
        reading.chance = change * (flat if reading.pairs else _above(reading, both[0]))
        if reading.chance > both[1].chance:
            both[1] = reading
        if both[1].chance > both[0].chance:
            both[:] = both[::-1].copy()
        total = both[0].chance + both[1].chance
        both[0].chance, both[1].chance = both[0].chance / total, both[1].chance / total
