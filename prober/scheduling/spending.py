"""Counts all that the scanner downloads against its budget, and notes that in the log.

A note holds the budget's credit, less what running measurements are expected to take. It is written before they
download, so a scanner that is killed and restarted has already paid for them.
"""

import math
import time
from collections.abc import Callable, Sequence

from estimator.log.record import Record, Spent
from prober.measuring.resources import Resources
from prober.policy.budget import Budget

# While it waits, the scanner notes its directory's traffic at most this often.
_QUIET_SECONDS = 600.0
# A download ends by hanging up. On the private network, about so much more has then left the destination than has
# reached our tor. The destination's owner pays for it.
_ABANDONED_BYTES = 0.7e6


class Spending:
    """Without a budget it allows everything, and notes nothing. It belongs to the scanner's thread."""

    def __init__(self, resources: Resources, earlier: Sequence[Spent], note: Callable[[Record], None]) -> None:
        self._resources, self._note = resources, note
        self._budget = Budget(resources.config.budget_rate, now := time.time())
        self._budget.resume(earlier)
        self._clock_offset = now - time.monotonic()
        self._noted, self._noted_at, self._noted_credit = 0.0, -math.inf, 0.0
        self._promised = 0.0
        self.total = 0.0
        """Since this process started."""

    def wait(self, cost: float) -> float:
        """The seconds until so many more bytes may be spent."""
        if time.monotonic() - self._noted_at > _QUIET_SECONDS:
            self.note()
        self._poll()
        return self._budget.wait(cost, time.monotonic() + self._clock_offset)

    def promise(self, cost: float) -> None:
        """Tells what all running downloads are expected to take. Call it whenever that changes, and while they run."""
        self._poll()
        has_overrun = cost > 0 and self._budget.credit < self._noted_credit
        if cost != self._promised or has_overrun:
            self._promised = cost
            self._write()

    def note(self) -> None:
        """Notes what was downloaded since the last note, if anything."""
        self._poll()
        if self.total > self._noted or math.isinf(self._noted_at):
            self._write()
        self._noted_at = time.monotonic()

    def _write(self) -> None:
        self._budget.spend(0, time.monotonic() + self._clock_offset)
        self._noted_credit = self._budget.credit - self._promised
        if math.isfinite(self._budget.rate):
            state = {"credit": round(self._noted_credit, 0), "budget": round(self._budget.rate, 3)}
            self._note(
                Record.about("", round(time.time(), 3), type="spent", downloaded=self.total - self._noted, **state)
            )
        self._noted, self._noted_at = self.total, time.monotonic()

    def _poll(self) -> None:
        resources = self._resources
        through_tor = max(resources.tors.bytes_read, resources.meter.total)
        total = through_tor + _ABANDONED_BYTES * resources.meter.streams_ended + resources.destinations.downloaded
        if total > self.total:
            self._budget.spend(total - self.total, time.monotonic() + self._clock_offset)
            self.total = total
