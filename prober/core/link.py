"""Keeps concurrent visits from filling the scanner's own link, where their probes would give way as at a full relay.

Each visit books its expected rate in the `LinkBudget`, and downloads only once that fits beside the others' bookings.
A relay that is faster than the link is so measured alone. The `Queue` lets slow relays use the room that a fast one
cannot, without making it wait for ever.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import Generic, TypeVar

FULL_LINK = 0.85
"""Cells, TLS and TCP take 11% of a link, so a payload of this part of its rate nearly fills it."""
BOOKABLE_LINK = 0.75
"""The rest is for relays that turn out faster than expected."""
# Measurements worth this many times the link's budget are prepared at once, so that some are ready when others end.
_BUDGETS_UNDER_WAY = 3.0
# After this long, about two measurements' downloads, nothing may pass one that waits for the link.
_PATIENCE = 20.0
_LOOK_AHEAD = 50

_Job = TypeVar("_Job")


class LinkBudget:
    """A measurement books its rate while it downloads, and not while it builds circuits. Threads need a `lock`."""

    def __init__(self, link_rate: Callable[[], float], lock: AbstractContextManager[object] | None = None) -> None:
        self._link_rate, self._lock = link_rate, lock or nullcontext()
        self._rates: dict[Hashable, float] = {}
        self._downloading: set[Hashable] = set()
        self._waiting_since: dict[Hashable, float] = {}

    @property
    def budget(self) -> float:
        return BOOKABLE_LINK * self._link_rate()

    @property
    def booked(self) -> float:
        """By the measurements that are downloading."""
        with self._lock:
            return sum(self._rates.get(each, 0.0) for each in self._downloading)

    @property
    def room(self) -> float:
        """The highest rate for which another measurement may get ready."""
        with self._lock:
            budget = self.budget
            left = _BUDGETS_UNDER_WAY * budget - sum(min(rate, budget) for rate in self._rates.values())
        return left if left < budget else float("inf")

    def expect(self, who: Hashable, rate: float) -> None:
        with self._lock:
            self._rates[who] = rate

    def admit(self, who: Hashable, now: float) -> bool:
        """Whether it may download now. It keeps its booking until `pause` or `forget`."""
        with self._lock:
            if who in self._downloading:
                return True
            self._waiting_since.setdefault(who, now)
            first, since = next(iter(self._waiting_since.items()))
            booked = sum(self._rates.get(each, 0.0) for each in (*self._downloading, who))
            fits = not self._downloading or booked <= self.budget
            if fits and (who is first or now - since < _PATIENCE):
                del self._waiting_since[who]
                self._downloading.add(who)
            return who in self._downloading

    def pause(self, who: Hashable) -> None:
        with self._lock:
            self._downloading.discard(who)

    def forget(self, who: Hashable) -> None:
        with self._lock:
            self._downloading.discard(who)
            self._rates.pop(who, None)
            self._waiting_since.pop(who, None)


class Queue(Generic[_Job]):
    """Jobs that fit may overtake the first in line, but only so often, or a fast relay would wait for ever."""

    def __init__(self, jobs: Iterable[_Job], expected_rate: Callable[[_Job], float]) -> None:
        self._jobs, self._expected_rate = deque(jobs), expected_rate
        self._overtaken = 0

    def __len__(self) -> int:
        return len(self._jobs)

    def fitting(self, room: float) -> Iterator[_Job]:
        ahead = list(islice(self._jobs, _LOOK_AHEAD if self._overtaken < _LOOK_AHEAD else 1))
        return (job for job in ahead if self._expected_rate(job) <= room)

    def remove(self, job: _Job) -> None:
        self._overtaken = 0 if job == self._jobs[0] else self._overtaken + 1
        self._jobs.remove(job)

    def retry(self, job: _Job, after: int) -> None:
        self._jobs.insert(min(after, len(self._jobs)), job)
