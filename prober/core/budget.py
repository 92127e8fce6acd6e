"""Spends the scanner's traffic evenly, by holding back the start of a visit.

The `Budget` is a token bucket. A visit starts once the credit covers what it and all running ones are expected to take.
What they really take is then deducted, so an overrun delays the next visit.

The `Ledger` notes the credit in the log, as `spent` records. A note subtracts what running visits are expected to
take, and is written before they download. A scanner that is killed and restarted has therefore already paid for them.
"""

import math
from collections.abc import Iterable, Sequence

from estimator.log.record import Record, Spent

SURVEY_SHARE = 0.01
"""The share of the budget that direct checks of the destinations may take."""
# A download ends by hanging up. On the private network, about so much more has then left the destination than has
# reached our tor. The destination's owner pays for it.
_ABANDONED_BYTES = 0.7e6
# While it waits, the scanner notes its directory's traffic at most this often.
_QUIET_SECONDS = 600.0
# Credit is saved for so long, which is 1% of a day. More would let a scanner that was idle spend in a burst.
_SAVED_SECONDS = 900.0
# The log gives times to a millisecond.
_ROUNDING = 0.001
_HOUR, _DAY = 3600.0, 86400.0


def charged(through_tor: float, downloads: int, direct: float) -> float:
    """The bytes that count: all that tor read, what the `downloads` left on the way, and the `direct` checks."""
    return through_tor + _ABANDONED_BYTES * downloads + direct


class Budget:
    """A token bucket that starts empty. `rate` is in bytes/s, and may be infinite."""

    def __init__(self, rate: float, now: float) -> None:
        self.rate = rate
        self.credit = 0.0
        self._at = now
        self._awaited = 0.0
        """The cost of what is next. Credit is saved up for it, however long that takes."""

    def resume(self, spent: Sequence[Spent]) -> None:
        """Goes on from the credit that an earlier run noted last.

        If the clock was set back, that note may be the newest one or the newest before now, so the lower counts.
        """
        before_now = [note for note in spent if note.time <= self._at + _ROUNDING]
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
            self.credit = min(self.credit + self.rate * max(now - self._at, 0) - size, most)
            self._at = now

    def wait(self, cost: float, now: float) -> float:
        """The seconds until so many bytes may be spent."""
        self.spend(0, now)
        self._awaited = cost
        return max(cost - self.credit, 0) / self.rate


class Ledger:
    """Counts the downloads against the budget, and writes the notes. Without a budget it allows all, and notes none."""

    def __init__(self, rate: float, notes: Iterable[Spent], now: float) -> None:
        self.budget = Budget(rate, now)
        self.budget.resume(sorted(notes, key=lambda note: note.time))
        self.total = 0.0
        """The bytes since this ledger was opened."""
        self._noted_total = 0.0
        self._noted_at = -math.inf
        self._noted_promise = 0.0
        self._noted_credit = 0.0

    def count(self, total: float, promised: float, now: float, is_closing: bool = False) -> Record | None:
        """Takes the `total` bytes so far, and what running downloads are expected to take. Returns any note to log."""
        self.budget.spend(max(total - self.total, 0), now)
        self.total = max(total, self.total)
        has_overrun = promised > 0 and self.budget.credit < self._noted_credit
        is_overdue = self.total > self._noted_total and now - self._noted_at > _QUIET_SECONDS
        # The first note starts the credit's clock, so that a restart before the first visit keeps what was saved.
        is_first = self._noted_at == -math.inf
        is_due = is_first or is_closing or promised != self._noted_promise or has_overrun or is_overdue
        return self._note(promised, now) if is_due and math.isfinite(self.budget.rate) else None

    def _note(self, promised: float, now: float) -> Record:
        downloaded = self.total - self._noted_total
        self._noted_total = self.total
        self._noted_at = now
        self._noted_promise = promised
        self._noted_credit = self.budget.credit - promised
        state = {"credit": round(self._noted_credit, 0), "budget": round(self.budget.rate, 3)}
        return Record.about("", round(now, 3), type="spent", downloaded=round(downloaded, 0), **state)


def _with_inferred_credit(notes: Sequence[Spent], rate: float) -> Spent:
    """The last note of a log whose notes have only the bytes, as those of version 1.2.0 do.

    What its last day spent steadily must have been allowed then.
    """
    day = [note for note in notes if note.time > notes[-1].time - _DAY]
    sizes = [note.size for note in day]
    steady_rate = (sum(sizes) - max(sizes)) / max(day[-1].time - day[0].time, _HOUR)
    then = Budget(max(rate, steady_rate), day[0].time)
    for note in day:
        then._awaited = note.size
        then.spend(note.size, note.time)
    return notes[-1]._replace(credit=then.credit, budget=then.rate)
