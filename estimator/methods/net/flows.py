"""g(L), what a client's flow takes from a relay: the least of the level L, its other hops' levels and its demand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from estimator.methods.net.constants import SURVEY_PAIRS
from estimator.pairs import Mark, Pairs
from estimator.support.arrays import Floats, Ints, compiled

_CELLS, _STEP = 384, 0.066  # Rates from 1 B/s to 100 GB/s, in steps of 7%.
_EDGES = np.exp(_STEP * np.arange(_CELLS + 1))
RATES: Floats = np.sqrt(_EDGES[1:] * _EDGES[:-1])


@dataclass(frozen=True)
class Demand:
    """The lognormal rate that flows want. `paths` is the chance that a flow's three hops allow each of RATES."""

    median: float
    spread: float

    def survival(self, rate: Floats) -> Floats:
        return np.asarray(ndtr(np.log(self.median / rate) / self.spread))

    def mean_rate(self, paths: Floats) -> float:
        return 1 + float((paths * self.survival(RATES)) @ np.diff(_EDGES))

    def with_mean_rate(self, rate: float, paths: Floats) -> Self:
        rates = [replace(self, median=median).mean_rate(paths) for median in RATES[::4]]
        return replace(self, median=math.exp(np.interp(math.log(rate), np.log(rates), np.log(RATES[::4]))))


class LevelSurvey:
    """Tracks the distribution of the relays' levels, as clients meet them.

    Small epochs are pooled with earlier ones.
    """

    def __init__(self) -> None:
        self._counts = np.zeros((3, _CELLS))

    def take(self, pairs: Pairs) -> Floats:
        """Returns S, of shape (3 positions, RATES): the chance that a position's relay allows more than each rate."""
        self._counts *= ((1 - np.minimum(pairs.p.sum(axis=0), 1)) * math.exp(-len(pairs) / SURVEY_PAIRS))[:, None]
        # A probe of k flows beside n greedy ones gets k/(k + n) of what they share. The two steps average 1.5 probes.
        k, ratio = pairs.flows, np.clip(pairs.m1 / pairs.shared, 1.001, 2)
        greedy = k * (2 - ratio) / (ratio - 1)
        cell, beyond = _place(np.sqrt(pairs.m1 * pairs.shared) / k * (1.5 * k + greedy) / (1.5 + greedy))
        # A slow helper passes a part of any level, so its pair says nothing of where that level ranks.
        for counts, chance in zip(self._counts, pairs.p.T * ~pairs.marked(Mark.DISAGREE), strict=True):
            counts += np.bincount(np.r_[cell, cell + 1], np.r_[chance * (1 - beyond), chance * beyond], _CELLS)
        below: Floats = np.cumsum(self._counts, axis=1)
        return 1 - below / (below[:, -1:] + 1e-300)


def _place(rate: Floats) -> tuple[Ints, Floats]:
    place = np.clip(np.log(rate) / _STEP, 0, _CELLS - 1.001)
    return place.astype(np.int64), place % 1


class Flow(NamedTuple):
    """One client flow on each pair's relay. Each array but the last has the shape (2 steps, pairs)."""

    mean: Floats  # g(L), its mean rate at the step's level.
    square: Floats  # The mean of its rate's square.
    held: Floats  # L g'(L), the part of its mean rate that rises and falls with the level.
    unhindered: Floats  # g(∞), its mean rate if this relay never held it back.


def flow_on(pairs: Pairs, epoch: Ints, surveys: Sequence[Floats], demand: Demand) -> Flow:
    """`epoch` gives each pair's index into `surveys`."""
    above = np.roll(surveys, 1, axis=1) * np.roll(surveys, 2, axis=1) * demand.survival(RATES)
    sums = [1 + np.cumsum(above * steps, axis=2) - above * steps for steps in (np.diff(_EDGES), np.diff(_EDGES**2))]
    slope = (above + np.concatenate([above[:, :, :1], above[:, :, :-1]], axis=2)) / 2
    level, positions = np.array([pairs.m1, pairs.shared]) / pairs.flows, (pairs.p.T + 1e-300) / (pairs.w + 3e-300)
    mean, square, slope = _interpolated(np.stack([*sums, slope], axis=-1), epoch, positions, *_place(level))
    mean, unhindered = np.minimum(mean, level), (sums[0][epoch, :, -1].T * positions).sum(axis=0)
    return Flow(mean, np.clip(square, mean**2, mean * level), np.minimum(slope * level, mean), unhindered)


@compiled
def _interpolated(tables: Floats, epoch: Ints, positions: Floats, cell: Ints, beyond: Floats) -> Floats:
    """Reads `tables` (epoch, position, rate, figure) at each step's level, and averages over the positions."""
    found = np.zeros((3, 2, len(epoch)))
    for row, position, step, figure in np.ndindex(len(epoch), 3, 2, 3):
        below = tables[epoch[row], position, cell[step, row], figure]
        above = tables[epoch[row], position, cell[step, row] + 1, figure]
        found[figure, step, row] += positions[position, row] * (below + beyond[step, row] * (above - below))
    return found
