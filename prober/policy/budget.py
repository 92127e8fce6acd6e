"""Spends the scanner's traffic evenly, by holding back the start of a visit. No clock, no sockets."""

import math
from collections.abc import Iterable

# Credit is saved for so long, which is 1% of a day. More would let a scanner that was idle spend in a burst.
_SAVED_SECONDS = 900.0


class Budget:
    """A token bucket that starts empty. `rate` is in bytes/s, and may be infinite."""

    def __init__(self, rate: float, now: float) -> None:
        self.rate, self._at, self._credit = rate, now, 0.0
        self._awaited = 0.0
        """The cost of what is next. Credit is saved up for it, however long that takes."""

    def resume(self, spent: Iterable[tuple[float, float]]) -> None:
        """Starts from the times and the bytes of earlier downloads. Any ahead of the clock count as just made."""
        now = self._at
        for number, (time, size) in enumerate(spent):
            self._at = self._at if number else min(time, now)
            self._awaited = size
            self.spend(size, min(time, now))
        self._awaited = 0.0
        self.spend(0, now)

    def spend(self, size: float, now: float) -> None:
        if math.isfinite(self.rate):
            most = max(self.rate * _SAVED_SECONDS, self._awaited, self._credit)
            self._credit = min(self._credit + self.rate * max(now - self._at, 0), most) - size
            self._at = max(self._at, now)

    def wait(self, cost: float, now: float) -> float:
        """The seconds until so many bytes may be spent. They are paid for first, so a crash leaves no unknown debt."""
        self.spend(0, now)
        self._awaited = cost
        return max(cost - self._credit, 0) / self.rate
