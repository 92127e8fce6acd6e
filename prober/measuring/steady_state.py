"""Decides when a download has reached its steady state, and at what rate. No clock, no sockets."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_RESOLUTION = 0.01
_POINTS = 60


@dataclass(frozen=True)
class Patience:
    warm_up: float = 1.0
    """Seconds at the start of a phase that never count."""
    window: float = 2.5
    """The shortest stretch over which a rate is taken."""
    longest: float = 8.0
    """A phase ends unsettled after this long."""
    tolerance: float = 0.08
    """How far the two halves of the window may differ."""


class Trace:
    """Bytes received against monotonic time. One thread writes, and others may read."""

    def __init__(self) -> None:
        self.received = 0
        self.points: list[tuple[float, int]] = []

    def add(self, now: float, count: int) -> None:
        self.received += count
        if len(self.points) > 1 and now - self.points[-2][0] < _RESOLUTION:
            self.points[-1] = (now, self.received)
        else:
            self.points.append((now, self.received))

    def rate(self, start: float, end: float) -> float:
        """The slope of a line fitted to the stretch, which bunched arrivals at its ends hardly move."""
        first = max(bisect.bisect_left(self.points, (start, 0)) - 1, 0)
        points = np.array(self.points[first:]).reshape(-1, 2)
        if len(points) < 2 or end <= start:
            return 0.0
        times = np.linspace(start, end, _POINTS)
        totals = np.interp(times, points[:, 0], points[:, 1])
        return max(float(np.polyfit(times - start, totals - totals[0], 1)[0]), 0.0)


@dataclass(frozen=True)
class Reading:
    rates: list[float]
    settled: bool


def read_phase(traces: Sequence[Trace], start: float, now: float, patience: Patience) -> Reading:
    """The rates over the later part of a phase; they have settled if its halves agree for every trace."""
    opening = start + min(max(patience.warm_up, (now - start) / 3.5), (now - start) / 2)
    middle = (opening + now) / 2
    rates = [trace.rate(opening, now) for trace in traces]
    settled = now - start >= patience.warm_up + patience.window and all(
        rate > 0 and abs(trace.rate(opening, middle) - trace.rate(middle, now)) <= patience.tolerance * sum(rates)
        for trace, rate in zip(traces, rates, strict=True)
    )
    return Reading(rates, settled)
