"""Stage 3: a Bayes filter over each relay's readings.

As in the paper's DiProber-WH, a relay has one row of bins over log capacity. The row is its belief: the chance that the
capacity lies in each bin. Each reading updates it in two steps:

    predict    the capacity may have changed since the last reading, so a little of the belief is spread out
    correct    the belief is multiplied by the reading's likelihood

The likelihood is Student's t, with a small chance that the reading is wild. So one reading that is far off counts as
wild if it comes soon after the others, and as a change if it comes weeks later. If the next reading agrees with it, the
spread-out part of the belief takes over in either case. The formulas are those of docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimator.arrays import Array, Bools, Floats, Ints, grown, in_turns
from estimator.interface import CHANGE_RATE

BIN_WIDTH = 0.02
LOG_CAPACITIES = np.arange(math.log(10), math.log(1e11), BIN_WIDTH)
"""The bins' centres."""
DEGREES = 4
"""Of freedom, of Student's t."""
CHANGE_SCALE = math.log(2)
"""A change multiplies the capacity by a factor whose logarithm is t-distributed with this scale."""
# The chance of a change between any two readings, however close they are in time.
_LEAST_CHANGE_CHANCE = 0.001
# The chance that a reading is as far off as a change would put it, as after a stall. A change is as likely in 3 days.
_WILD_CHANCE = 0.005
# The density of Student's t at 0.
_PEAK = 3 / 8

# Single precision halves the time and the memory, and so many rows fit into the processor's cache.
_Rows = NDArray[np.float32]
_BATCH = 64
_BINS = len(LOG_CAPACITIES)
_CENTRES = LOG_CAPACITIES.astype(np.float32)


@dataclass(frozen=True)
class Summary:
    """Each relay's belief over log capacity. Everything is NaN for a relay that no reading has measured."""

    median: Floats
    low: Floats
    """This and the next are the 2.5% and 97.5% points."""
    high: Floats
    mean_error: Floats
    """The mean distance from the median."""


def change_chance(seconds: Floats) -> Floats:
    """Formula 11: the chance that a capacity changes within so many seconds."""
    return 1 - (1 - _LEAST_CHANGE_CHANCE) * np.exp(-CHANGE_RATE * np.abs(seconds))


class Beliefs:
    def __init__(self) -> None:
        self.rows: _Rows = np.zeros((0, _BINS), np.float32)
        self._times = np.empty(0)
        """Of each relay's last reading, or NaN until one has measured it."""
        self._summaries = np.empty((0, 4))

    def update(self, relay: Ints, time: Floats, log_capacity: Floats, noise: Floats, is_bound: Bools) -> None:
        """Takes readings, of which each relay's must be in order. Lower bounds count once a relay has been measured."""
        self._make_room(int(relay.max(initial=-1)) + 1)
        for batch in in_turns(relay, _BATCH):
            batch = batch[~is_bound[batch] | np.isfinite(self._times[relay[batch]])]
            relays = relay[batch]
            belief = self._predicted(relays, time[batch])
            belief *= _likelihood(log_capacity[batch], noise[batch], is_bound[batch])
            belief *= 1 / belief.sum(axis=1, keepdims=True)
            self.rows[relays], self._times[relays] = belief, time[batch]
        changed = np.unique(relay[np.isfinite(self._times[relay])])
        for start in range(0, len(changed), _BATCH):
            relays = changed[start : start + _BATCH]
            self._summaries[relays] = _summarised(self.rows[relays])

    def summary(self, relays: int) -> Summary:
        """Of the first so many relays."""
        return Summary(*grown(self._summaries, relays, np.nan)[:relays].T)

    def _make_room(self, relays: int) -> None:
        if relays > len(self._times):
            # Growing by a tenth at once spares copying all rows for each newcomer.
            size = max(relays, len(self._times) * 11 // 10)
            self.rows = grown(self.rows, size, 1 / _BINS)
            self._times = grown(self._times, size, np.nan)
            self._summaries = grown(self._summaries, size, np.nan)

    def _predicted(self, relays: Ints, time: Floats) -> _Rows:
        """Formula 12. A change is spread about the likeliest bin alone, which is far quicker than a convolution."""
        belief = self.rows[relays]
        chance = np.nan_to_num(change_chance(time - self._times[relays])).astype(np.float32)[:, None]
        spread = _CHANGES[belief.argmax(axis=1)]
        belief *= 1 - chance
        spread *= chance
        belief += spread
        return belief


def _student(z: Array) -> Array:
    """The density of Student's t with four degrees of freedom, over its peak."""
    # In place, since this is where a long log's time goes.
    inverse = z * z
    inverse += DEGREES
    np.divide(DEGREES, inverse, out=inverse)
    density: Array = np.sqrt(inverse)
    density *= inverse
    density *= inverse
    return density


def _likelihood(log_capacity: Floats, noise: Floats, is_bound: Bools) -> _Rows:
    """Formula 13: a row for each reading. A lower bound has the t distribution's CDF in place of its density."""
    centre = np.clip(log_capacity, LOG_CAPACITIES[0], LOG_CAPACITIES[-1]).astype(np.float32)
    rows: _Rows = _student((_CENTRES - centre[:, None]) * (1 / noise).astype(np.float32)[:, None])
    rows *= ((1 - _WILD_CHANCE) * _PEAK * BIN_WIDTH / noise).astype(np.float32)[:, None]
    nearest = np.rint((np.clip(log_capacity, *LOG_CAPACITIES[[0, -1]]) - LOG_CAPACITIES[0]) / BIN_WIDTH).astype(int)
    rows += _WILD_READINGS[nearest]
    if is_bound.any():
        densities = rows[is_bound]
        rows[is_bound] = np.cumsum(densities, axis=1) - densities / 2
    return rows


def _summarised(beliefs: _Rows) -> Floats:
    """Formula 14: the four columns of a Summary. The chance is taken to be even within a bin."""
    rows = np.arange(len(beliefs))
    below_top = np.cumsum(beliefs, axis=1)

    def quantile(share: float) -> Floats:
        bins = (below_top >= share).argmax(axis=1)
        beyond = (below_top[rows, bins] - share) / beliefs[rows, bins]
        return np.asarray(LOG_CAPACITIES[bins] + BIN_WIDTH * (0.5 - beyond))

    median = quantile(0.5)
    mean_error = (beliefs * np.abs(_CENTRES - median.astype(np.float32)[:, None])).sum(axis=1)
    return np.column_stack([median, quantile(0.025), quantile(0.975), mean_error])


def _change_table(chance: float) -> _Rows:
    """Row i spreads this `chance` as a change from bin i would. The rows are shifted views of one array."""
    density = _student(np.arange(1 - _BINS, _BINS) * BIN_WIDTH / CHANGE_SCALE)
    return np.lib.stride_tricks.sliding_window_view((chance * density / density.sum()).astype(np.float32), _BINS)[::-1]


_CHANGES = _change_table(1)
_WILD_READINGS = _change_table(_WILD_CHANCE)
