"""How fast the rest of the network lets a flow run, from the probes' rates on the other relays."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats, lean
from estimator.pairs import EXIT, GUARD, MIDDLE, Mark, Pairs

CELLS = 512
LOWEST = 0.5
STEP = math.log(5e10 / LOWEST) / CELLS
EDGES = LOWEST * np.exp(STEP * np.arange(CELLS + 1))
CENTRES = np.sqrt(EDGES[1:] * EDGES[:-1])
SLOPE, RATE, SQUARE = range(3)
_ENOUGH_PAIRS = 300


@dataclass(frozen=True)
class Epoch:
    """An epoch's pairs, prepared for the filter."""

    pairs: Pairs
    rates: Floats
    """Shape (rows, 3): a probe's total alone and beside the other, and the flows that it counts as."""
    is_bound: Floats
    survival: Floats
    """Shape (3 positions, CELLS): the chance that the relay in a position allows more than a rate."""
    popularity: Floats
    """Of the same shape: the mean w of the relays at each level."""
    crowding: Floats
    """For each position, the chance that two of a relay's flows leave it on one connection."""
    sampling: Floats
    """For each position, one over the effective number of relays that its flows' other hops were judged from."""
    rivals: float
    """How many more greedy flows a client meets on a relay, itself included, than the mean of the two phases had."""


class LevelSurvey:
    """Keeps the distribution of levels. An epoch that covers little of the network leans on those before it."""

    def __init__(self) -> None:
        self._counts = np.zeros((3, 3, CELLS))  # Measured, only bounded, or measured times w; position; cell.
        self._moments = np.zeros((2, 3))

    def prepare(self, pairs: Pairs) -> Epoch:
        rates = np.column_stack([pairs.m1, pairs.shared, pairs.flows])
        is_bound = pairs.marked(Mark.DISAGREE | Mark.LIMITED)
        covered = np.minimum(pairs.p.sum(axis=0), 1)
        kept = (1 - covered) * math.exp(-len(pairs) / _ENOUGH_PAIRS)
        self._counts *= kept[:, None]
        self._moments = self._moments * kept + [pairs.p.sum(axis=0), (pairs.p**2).sum(axis=0)]
        _count_levels(self._counts, rates, is_bound, pairs.p)
        collision = self._moments[1] / np.maximum(self._moments[0], 1e-300)
        crowding, probed_at_once = np.zeros(3), float(covered.max())
        if pairs.marked(Mark.LIVE).any():  # Downloads go from exit to middle to guard, and then each to its client.
            crowding[[MIDDLE, EXIT]], probed_at_once = collision[[GUARD, MIDDLE]], 0.0
        doubt = (1 - covered) * collision / np.maximum(self._moments[0], 1e-300)
        sampling = np.maximum(np.roll(doubt, 1), np.roll(doubt, 2))
        measured, bounded, popular = self._counts
        tables = _survival(measured, bounded), popular / np.maximum(measured, 1e-300)
        return Epoch(pairs, rates, is_bound.astype(float), *tables, crowding, sampling, 1.5 * probed_at_once - 0.5)


def _survival(measured: Floats, bounded: Floats) -> Floats:
    """Kaplan and Meier's estimate, in which a lower bound counts for as far as it reaches."""
    at_risk = np.cumsum((measured + bounded)[..., ::-1], axis=-1)[..., ::-1]
    return np.cumprod(1 - measured / np.maximum(at_risk, 1e-300), axis=-1, dtype=np.float64)


@lean
def _count_levels(counts: Floats, rates: Floats, is_bound: Bools, p: Floats) -> None:
    for row in range(len(rates)):
        # The two probes' mean has half their noise. It is shared between the nearest edges, which keeps it unbiased.
        place = min(
            max(math.log(rates[row, 0] * rates[row, 1] / (rates[row, 2] * LOWEST) ** 2) / (2 * STEP), 0), CELLS - 1.001
        )
        edge = int(place)
        for position in range(3):
            for cell, part in ((edge, edge + 1 - place), (edge + 1, place - edge)):
                counts[int(is_bound[row]), position, cell] += p[row, position] * part
                if not is_bound[row]:
                    counts[2, position, cell] += p[row, position] * part * (p[row, 0] + p[row, 1] + p[row, 2])


@lean
def as_clients_meet_it(
    survival: Floats,
    popularity: Floats,
    crowding: Floats,
    rivals: float,
    clients: float,
    demand: Floats,
    out: Floats,
) -> None:
    """Move each level from what the probes got to what a client's flow would get there."""
    for position in range(3):
        one, other = survival[(position + 1) % 3], survival[(position + 2) % 3]
        moved = out[position]
        for cell in range(CELLS):
            moved[cell] = 0.0
        before = 1.0
        for cell in range(CELLS):
            mass, before = before - survival[position, cell], survival[position, cell]
            if mass > 0:
                flows = clients * popularity[position, cell]
                greedy = flows * one[cell] * other[cell] * demand[cell]
                on_its_link = 1 + greedy * crowding[position]
                place = cell - math.log(on_its_link * (1 + rivals / (1.5 + greedy))) / STEP
                place = min(max(place, 0.0), CELLS - 1.001)
                moved[int(place)] += mass * (1 - place % 1)
                moved[int(place) + 1] += mass * (place % 1)
        left = 1.0
        for cell in range(CELLS):
            left = moved[cell] = max(left - moved[cell], 0.0)


@lean
def flow_tables(survival: Floats, demand: Floats, noise: float, tables: Floats) -> None:
    """Fill tables[position, edge] with P(e > m), E min(m, e) and E min(m, e)^2, for m at the edge.

    e is what holds a flow back apart from the relay in that position: its other two hops and its demand.
    """
    blur = noise**2 / 2
    for position in range(3):
        one, other = survival[(position + 1) % 3], survival[(position + 2) % 3]
        mean, square, before = LOWEST, LOWEST**2, 1.0
        for cell in range(CELLS):
            above = one[cell] * other[cell] * demand[cell]
            # Where the curve bends, the probe's own noise calls for more blur than the other relays' gives.
            bend = blur * EDGES[cell] * (above - before) / STEP
            table = tables[position, cell]
            table[SLOPE], table[RATE], table[SQUARE] = (before + above) / 2, mean + bend, square
            # Noise in the other relays' rates raises their mean, and lowers the least of two.
            lower, upper = max(cell - 1, 0), min(cell + 1, CELLS - 1)
            fall_one, fall_other = (
                (one[lower] - one[upper]) / (2 * STEP),
                (other[lower] - other[upper]) / (2 * STEP),
            )
            unblur = fall_one * fall_other - (fall_one * other[cell] + one[cell] * fall_other) / 2
            mean += (above + blur * unblur * demand[cell]) * (EDGES[cell + 1] - EDGES[cell])
            square += above * (EDGES[cell + 1] ** 2 - EDGES[cell] ** 2)
            before = above


def path_survival(survival: Floats) -> Floats:
    """The chance that a whole path allows more than each rate, over epochs whose tables are stacked."""
    chance: Floats = survival.prod(axis=1).mean(axis=0)
    return chance


def mean_flow_rate(paths: Floats, demand: Floats) -> float:
    return LOWEST + float((paths * demand) @ np.diff(EDGES))
