"""Decides when downloads have reached their steady state, and at what rates. No clock, no sockets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats
from prober.core.widening import WARM_UP

TICK = 0.05
"""Seconds between two samples of a trace."""
TICKS_A_READING = 4
# How far the two halves of a steady stretch may differ, as a part of the total.
_TOLERANCE = 0.08
# Long enough to even out the bunches in which cells arrive.
_BURST_SECONDS = 1.0
# In slow start a circuit's window gains about so many bytes in each round trip, for at most so many (Vegas, with
# the consensus's parameters: 1000 cells after 4, 1750 after 7, and the last at 5000).
_WINDOW_GAIN, _LONGEST_SLOW_START = 270 * 498, 19
_POINTS = 60
_PARTS = 4


class Trace:
    """The bytes that each of several downloads had received, against monotonic time."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self._counts: list[Floats] = []

    def add(self, now: float, counts: Sequence[int]) -> None:
        self.times.append(now)
        self._counts.append(np.array(counts, float))

    def rates(self, start: float, end: float, parts: int = 1) -> Floats:
        """Shape (parts, downloads). Each is the slope of a fitted line, which bunched arrivals hardly move."""
        if len(self.times) < 2 or end <= start:
            return np.zeros((parts, len(self._counts[0])))
        places = np.interp(np.linspace(start, end, _POINTS), self.times, np.arange(len(self.times)))
        before = np.minimum(places.astype(int), len(self.times) - 2)
        counts = np.array(self._counts)
        totals = counts[before] + (places - before)[:, None] * (counts[before + 1] - counts[before])
        times = np.arange(_POINTS // parts) * (end - start) / (_POINTS - 1)
        times -= times.mean()
        slopes: Floats = times @ totals.reshape(parts, len(times), -1) / (times @ times)
        return np.maximum(slopes, 0)


@dataclass(frozen=True)
class Reading:
    rates: Floats
    """For each download."""
    error: float
    """The standard error of their total, as a fraction of it."""
    settled: bool


def draws_on_a_burst(trace: Trace, downloads: Sequence[int], bucket_rate: float) -> bool:
    """Whether these downloads have just got more than their relay's limit, which only its saved burst allows."""
    start, now = trace.times[0], trace.times[-1]
    if now - start < _BURST_SECONDS:
        return False
    return float(trace.rates(now - _BURST_SECONDS, now)[0, downloads].sum()) > bucket_rate


def slow_start_delay(trace: Trace, joined: slice, round_trip: float) -> float:
    """The seconds beyond WARM_UP that the `joined` downloads need to reach their present rate.

    While they still climb, that grows as fast as time passes, so a step that waits for it outlasts the climb.
    """
    now = trace.times[-1]
    rate = float(trace.rates(max(now - 2 * round_trip, trace.times[0]), now)[0, joined].mean())
    return max(round_trip * min(1 + rate * round_trip / _WINDOW_GAIN, _LONGEST_SLOW_START) - WARM_UP, 0.0)


def read_step(trace: Trace, first_probe: int, window: float, delay: float = 0.0) -> Reading:
    """The rates over the later part of a step, whose first `first_probe` downloads are probe 1.

    The stretch moves on until it has left slow start and any short burst behind. It is steady once its halves
    agree for each probe's total: single circuits never settle, since those on one connection starve each other.
    """
    start, now = trace.times[0], trace.times[-1]
    elapsed = now - start - delay
    opening = now - max(min(window, elapsed - WARM_UP), elapsed / 2)
    rates, (early, late) = trace.rates(opening, now)[0], trace.rates(opening, now, 2)
    total = float(rates.sum())
    drifts = [abs(float(part.sum())) for part in np.split(late - early, [first_probe])]
    settled = elapsed >= WARM_UP + window and total > 0 and max(drifts) <= _TOLERANCE * total
    scatter = float(trace.rates(opening, now, _PARTS).sum(axis=1).std(ddof=1))
    return Reading(rates, scatter / _PARTS**0.5 / total if total else 0.0, settled)
