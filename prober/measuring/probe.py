"""What the two kinds of measurement share: waits that can be cancelled, and reading downloads until they are steady."""

import math
import threading
import time
from collections.abc import Sequence

from prober.failures import Cancelled
from prober.measuring.bundles import Bundles, Lane
from prober.measuring.destinations import Destination
from prober.measuring.equipment import Equipment
from prober.measuring.steady_state import TICK, TICKS_A_READING, Reading, Trace, draws_on_a_burst, read_step


class Probe:
    def __init__(self, destination: Destination, equipment: Equipment, cancel: threading.Event) -> None:
        self._destination, self._equipment, self._cancel = destination, equipment, cancel
        self.alive_at = time.monotonic()
        self._all_bundles: list[Bundles] = []

    @property
    def received(self) -> int:
        return sum(bundles.received for bundles in self._all_bundles)

    def _read(self, lanes: Sequence[Lane], width: int, longest: float, most_bytes: float) -> tuple[Reading, float]:
        """The first `width` lanes are those that ran before the others joined.

        A relay that still has a burst to give is not full, so the step starts afresh until that is spent.
        """
        trace, window, buckets = Trace(), self._equipment.config.window, self._buckets(lanes)
        last_restart = time.monotonic() + self._equipment.allowance.longest_step
        while True:
            trace.add(time.monotonic(), [lane.received for lane in lanes])
            may_restart = trace.times[-1] < last_restart and self.received < most_bytes / 2
            if may_restart and any(draws_on_a_burst(trace, *bucket) for bucket in buckets):
                trace = Trace()
                continue
            seconds = trace.times[-1] - trace.times[0]
            is_over = seconds >= longest or (seconds > 0 and self.received >= most_bytes)
            is_due = seconds >= self._equipment.allowance.shortest_step and len(trace.times) % TICKS_A_READING == 0
            if is_over or is_due:
                reading = read_step(trace, width, window)
                if is_over or reading.settled:
                    return reading, seconds
            self._pause(TICK)
            for bundles in self._all_bundles:
                bundles.check()

    def _buckets(self, lanes: Sequence[Lane]) -> list[tuple[list[int], float]]:
        """For each relay with a rate limit: the places of its lanes, and that limit."""
        return [
            ([place for place, lane in enumerate(lanes) if lane in bundles.lanes], bundles.bucket_rate)
            for bundles in self._all_bundles
            if bundles.bucket_rate < math.inf
        ]

    def _pause(self, seconds: float) -> None:
        self.alive_at = time.monotonic()
        if self._cancel.wait(seconds):
            raise Cancelled
