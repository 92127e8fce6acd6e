"""Counts all that the scanner downloads against its budget, and notes that in the log."""

import math
import time
from collections.abc import Callable, Iterable

from estimator.log.record import Record
from prober.measuring.resources import Resources
from prober.policy.budget import Budget

# While it waits, the scanner notes its directory's traffic at most this often.
_QUIET_SECONDS = 600.0
# A download ends by hanging up. On the private network, about so much more has then left the destination than has
# reached our tor. The destination's owner pays for it.
_ABANDONED_BYTES = 0.7e6


class Spending:
    """Without a budget it allows everything, and notes nothing. It belongs to the scanner's thread."""

    def __init__(
        self, resources: Resources, earlier: Iterable[tuple[float, float]], note: Callable[[Record], None]
    ) -> None:
        self._resources, self._note = resources, note
        self._budget = Budget(resources.config.budget_rate, now := time.time())
        self._budget.resume(earlier)
        self._clock_offset = now - time.monotonic()
        self._noted, self._noted_at = 0.0, -math.inf
        self.total = 0.0
        """Since this process started."""

    def wait(self, cost: float) -> float:
        """The seconds until so many more bytes may be spent."""
        if time.monotonic() - self._noted_at > _QUIET_SECONDS:
            self.note()
        self._poll()
        return self._budget.wait(cost, time.monotonic() + self._clock_offset)

    def note(self) -> None:
        self._poll()
        if math.isfinite(self._budget.rate) and (self.total > self._noted or math.isinf(self._noted_at)):
            self._note(Record.about("", round(time.time(), 3), type="spent", downloaded=self.total - self._noted))
        self._noted, self._noted_at = self.total, time.monotonic()

    def _poll(self) -> None:
        resources = self._resources
        through_tor = max(resources.tors.bytes_read, resources.meter.total)
        total = through_tor + _ABANDONED_BYTES * resources.meter.streams_ended + resources.destinations.downloaded
        if total > self.total:
            self._budget.spend(total - self.total, time.monotonic() + self._clock_offset)
            self.total = total
