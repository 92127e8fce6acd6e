"""Says what a long wait is for, and how much of it is left. Short ones stay silent."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

logger = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 600.0

_Item = TypeVar("_Item")


class Progress:
    """Use it in a with block, and raise `done` towards `total` if the amount of work is known."""

    def __init__(self, what: str, total: float = 0.0, least_pause: float = 5.0, is_watched: bool = True) -> None:
        """One that nobody watches, as in a service, reports only rarely."""
        self._started = time.monotonic()
        self.done, self.total = 0.0, total
        self._what, self._least_pause, self._over = what, least_pause, threading.Event()
        self._first_pause = _FIRST_PAUSE
        if not is_watched:
            self._first_pause = self._least_pause = _LONGEST_PAUSE
        self._thread = threading.Thread(target=self._report, name="progress", daemon=True)

    def __enter__(self) -> Self:
        self._started = time.monotonic()
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._over.set()
        self._thread.join()

    @property
    def done(self) -> float:
        return self._done

    @done.setter
    def done(self, amount: float) -> None:
        self._done, self._advanced = amount, time.monotonic()

    def each(self, items: Iterable[_Item]) -> Iterator[_Item]:
        for item in items:
            yield item
            self.done += 1

    def _report(self) -> None:
        pause = self._first_pause
        while not self._over.wait(pause):
            now = time.monotonic()
            elapsed = now - self._started
            logger.info("%s", progress_line(self._what, self.done, self.total, elapsed, now - self._advanced))
            pause = min(max(elapsed / 4, self._least_pause), _LONGEST_PAUSE)


def progress_line(what: str, done: float, total: float, elapsed: float, since_advance: float = 0.0) -> str:
    if not 0 < done < total:
        return f"{what}: {format_span(elapsed)} so far"
    # Time spent on the present item counts towards it, until it has taken longer than the others did.
    pace = max((elapsed - since_advance) / done, elapsed / min(done + 1, total))
    left = pace * total - elapsed
    outlook = f"about {format_span(left)} left" if left >= 1 else f"{format_span(elapsed)} so far"
    return f"{what}: {done / total:.0%}, {outlook}"


def format_span(seconds: float) -> str:
    size, unit = next(((s, u) for s, u in ((86400, "days"), (3600, "h"), (60, "min")) if seconds >= 2 * s), (1, "s"))
    return f"{seconds / size:.0f} {unit}"
