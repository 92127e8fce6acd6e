"""What the two kinds of measurement share: waits that can be cancelled, and reading downloads until they are steady."""

import threading
import time
from collections.abc import Sequence

from prober.failures import Cancelled
from prober.measuring.bundles import Bundles, Lane
from prober.measuring.destinations import Destination
from prober.measuring.equipment import Equipment
from prober.measuring.steady_state import TICK, TICKS_A_READING, Reading, Trace, read_step


class Probe:
    def __init__(self, destination: Destination, equipment: Equipment, cancel: threading.Event) -> None:
        self._destination, self._equipment, self._cancel = destination, equipment, cancel
        self.alive_at = time.monotonic()
        self._all_bundles: list[Bundles] = []

    @property
    def received(self) -> int:
        return sum(bundles.received for bundles in self._all_bundles)

    def _read(self, lanes: Sequence[Lane], width: int, longest: float, most_bytes: float) -> tuple[Reading, float]:
        """The first `width` lanes are those that ran before the others joined."""
        trace, window = Trace(), self._equipment.config.window
        while True:
            trace.add(time.monotonic(), [lane.received for lane in lanes])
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

    def _pause(self, seconds: float) -> None:
        self.alive_at = time.monotonic()
        if self._cancel.wait(seconds):
            raise Cancelled
