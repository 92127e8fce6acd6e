"""What a client's flow takes from a relay: the least of the relay's level, its other hops' levels and its demand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from estimator.arrays import Floats, Ints, compiled
from estimator.pairs import Mark, Pairs

# Rates from 1 B/s to 100 GB/s, in steps of 7%.
_CELLS, _STEP = 384, 0.066
_EDGES = np.exp(_STEP * np.arange(_CELLS + 1))
RATES: Floats = np.sqrt(_EDGES[1:] * _EDGES[:-1])
# A distribution needs about this many relays, so an epoch with fewer leans on those before it.
_ENOUGH_PAIRS = 300


@dataclass(frozen=True)
class Demand:
    """What flows would take if no relay held them back: a lognormal rate in bytes/s, times a Pareto factor.

    In the methods, `paths` is the chance that a flow's three hops allow each of RATES.
    """

    median: float
    spread: float
    tail: float = 0.0
    """One over the Pareto index."""

    @property
    def mean(self) -> float:
        return self.median * math.exp(self.spread**2 / 2) / (1 - self.tail)

    def survival(self, rate: Floats) -> Floats:
        z, k = np.log(self.median / rate) / self.spread, self.spread / max(self.tail, 1e-3)
        share: Floats = ndtr(z) + np.exp(k * z + k**2 / 2 + log_ndtr(-z - k))
        return share

    def mean_rate(self, paths: Floats) -> float:
        return 1 + float((paths * self.survival(RATES)) @ np.diff(_EDGES))

    def with_mean_rate(self, rate: float, paths: Floats) -> Self:
        """Or greedy, if the paths do not allow so much."""
        medians = RATES[::4]
        rates = [replace(self, median=median).mean_rate(paths) for median in medians]
        return replace(self, median=math.exp(np.interp(math.log(rate), np.log(rates), np.log(medians))))

    def held_back(self, paths: Floats) -> float:
        """The share of flows that want more than their path allows."""
        return float(-np.diff(paths, prepend=1) @ self.survival(RATES))

    def quartiles(self, paths: Floats) -> tuple[float, ...]:
        """Infinite where nearly no path allows so much, since that cannot be told from greed."""
        cells = np.searchsorted(-self.survival(RATES), [-0.75, -0.5, -0.25])
        return tuple(float(RATES[cell]) if cell < _CELLS and paths[cell] > 0.02 else math.inf for cell in cells)


GREEDY = Demand(1e30, 1.0)


@dataclass(frozen=True)
class Epoch:
    pairs: Pairs
    hops: Floats
    """Shape (3 positions, RATES): the chance that the relay in a position allows a flow more than each rate."""


class LevelSurvey:
    """Keeps the distribution of the relays' levels, as clients meet them."""

    def __init__(self) -> None:
        self._counts = np.zeros((2, 3, _CELLS))  # Measured or censored; position; rate.

    def prepare(self, pairs: Pairs) -> Epoch:
        self._counts *= ((1 - np.minimum(pairs.p.sum(axis=0), 1)) * math.exp(-len(pairs) / _ENOUGH_PAIRS))[:, None]
        cell, beyond = _place(_level_of_one_flow(pairs))
        cell += _CELLS * pairs.marked(Mark.LIMITED)
        # A slow helper passes a part of any level, so its pair says nothing of where that level ranks.
        for position, chance in enumerate(pairs.p.T * ~pairs.marked(Mark.DISAGREE)):
            counts = np.bincount(np.r_[cell, cell + 1], np.r_[chance * (1 - beyond), chance * beyond], 2 * _CELLS)
            self._counts[:, position] += counts.reshape(2, _CELLS)
        # Kaplan and Meier's estimate, in which a censored level counts for as far as it reaches.
        at_risk = np.cumsum(self._counts.sum(axis=0)[:, ::-1], axis=1)[:, ::-1]
        return Epoch(pairs, np.cumprod(1 - self._counts[0] / np.maximum(at_risk, 1e-300), axis=1))


def _level_of_one_flow(pairs: Pairs) -> Floats:
    """A probe of k flows beside n greedy ones gets k/(k + n) of what they share. The two steps average 1.5 probes."""
    k, ratio = pairs.flows, np.clip(pairs.m1 / pairs.shared, 1.001, 2)
    greedy = k * (2 - ratio) / (ratio - 1)
    level: Floats = np.sqrt(pairs.m1 * pairs.shared) / k * (1.5 * k + greedy) / (1.5 + greedy)
    return level


def _place(rate: Floats) -> tuple[Ints, Floats]:
    place = np.clip(np.log(rate) / _STEP, 0, _CELLS - 1.001)
    return place.astype(np.int64), place % 1


@dataclass(frozen=True)
class Flows:
    """One flow on each pair's relay. Each array but the last has the shape (pairs, 2 steps)."""

    mean: Floats
    """g(L), its mean rate at the step's level L."""
    square: Floats
    """The mean of its rate's square."""
    squeezed: Floats
    """g'(L), the chance that this relay is what holds it back."""
    unhindered: Floats
    """g(∞), its mean rate if this relay never did."""


def flows_on(pairs: Pairs, epoch: Ints, hops: Sequence[Floats], demand: Demand) -> Flows:
    """`epoch` gives each pair's index into `hops`."""
    stacked = np.array(hops)
    above = np.roll(stacked, 1, axis=1) * np.roll(stacked, 2, axis=1) * demand.survival(RATES)
    tables = [1 + np.cumsum(above * np.diff(_EDGES**power), axis=2) for power in (1, 2)]
    tables = [np.concatenate([np.ones((len(hops), 3, 1)), table[:, :, :-1]], axis=2) for table in tables]
    tables.append((above + np.concatenate([above[:, :, :1], above[:, :, :-1]], axis=2)) / 2)
    level = np.column_stack([pairs.m1, pairs.shared]) / pairs.flows[:, None]
    mean, square, squeezed = _read_off(np.stack(tables, axis=-1), epoch, pairs.p, *_place(level))
    mean = np.minimum(mean, level)
    unhindered = (tables[0][epoch, :, -1] * pairs.p).sum(axis=1) / np.maximum(pairs.w, 1e-300)
    return Flows(mean, np.clip(square, mean**2, mean * level), squeezed, unhindered)


@compiled
def _read_off(tables: Floats, epoch: Ints, p: Floats, cell: Ints, beyond: Floats) -> Floats:
    """Interpolates `tables` (epoch, position, rate, figure) at each step's level, and averages over the positions."""
    found = np.zeros((3, len(p), 2))
    for row, position, step in np.ndindex(len(p), 3, 2):
        if p[row, position]:
            share, at = p[row, position] / (p[row, 0] + p[row, 1] + p[row, 2]), cell[row, step]
            for figure in range(3):
                below, above = tables[epoch[row], position, at, figure], tables[epoch[row], position, at + 1, figure]
                found[figure, row, step] += share * (below + beyond[row, step] * (above - below))
    return found
