"""Spends the scanner's traffic evenly, by holding back the start of a visit. No clock, no sockets."""

import math
from collections.abc import Sequence

from estimator.log.record import Spent

# Credit is saved for so long, which is 1% of a day. More would let a scanner that was idle spend in a burst.
_SAVED_SECONDS = 900.0
_HOUR, _DAY = 3600.0, 86400.0


class Budget:
    """A token bucket that starts empty. `rate` is in bytes/s, and may be infinite."""

    def __init__(self, rate: float, now: float) -> None:
        self.rate, self._at, self.credit = rate, now, 0.0
        self._awaited = 0.0
        """The cost of what is next. Credit is saved up for it, however long that takes."""

    def resume(self, spent: Sequence[Spent]) -> None:
        """Goes on from the credit that an earlier run noted last.

        If the clock was set back, that note may be the newest one or the newest before now, so the lower counts.
        """
        before_now = [note for note in spent if note.time <= self._at]
        if spent and math.isfinite(self.rate):
            self.credit = min(self._credit_after(notes) for notes in (spent, before_now) if notes)

    def _credit_after(self, notes: Sequence[Spent]) -> float:
        last = notes[-1] if notes[-1].budget else _with_inferred_credit(notes, self.rate)
        # Under a lower budget, a debt takes no longer to repay than it would have, and savings last no longer.
        credit = last.credit * min(self.rate / last.budget, 1)
        earned = self.rate * max(self._at - last.time, 0)
        return min(credit + earned, max(self.rate * _SAVED_SECONDS, credit))

    def spend(self, size: float, now: float) -> None:
        if math.isfinite(self.rate):
            most = max(self.rate * _SAVED_SECONDS, self._awaited, self.credit)
            self.credit = min(self.credit + self.rate * max(now - self._at, 0), most) - size
            self._at = max(self._at, now)

    def wait(self, cost: float, now: float) -> float:
        """The seconds until so many bytes may be spent."""
        self.spend(0, now)
        self._awaited = cost
        return max(cost - self.credit, 0) / self.rate


def _with_inferred_credit(notes: Sequence[Spent], rate: float) -> Spent:
    """The last note of a log that has only the bytes. What its last day spent steadily must have been allowed then."""
    day = [note for note in notes if note.time > notes[-1].time - _DAY]
    sizes = [note.size for note in day]
    steady_rate = (sum(sizes) - max(sizes)) / max(day[-1].time - day[0].time, _HOUR)
    then = Budget(max(rate, steady_rate), day[0].time)
    for note in day:
        then._awaited = note.size
        then.spend(note.size, note.time)
    return notes[-1]._replace(credit=then.credit, budget=then.rate)
