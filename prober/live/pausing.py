"""A running scanner pauses for `diprober measure`, since two measurements that met on a relay would both be wrong.

They agree through locks on the folders of the scanner's two first tor clients. That changes no file, and only the
scanner's own user can open those. The visitor locks the first to ask, and the scanner the second while it probes.
"""

import contextlib
import fcntl
import logging
import math
import time
from collections.abc import Iterator

from estimator.files.writing import is_held, is_locked, opened, takes
from estimator.progress import Progress
from prober.settings.config import PathsConfig

logger = logging.getLogger(__name__)

# Neither side may hang for the other, which could be suspended.
LONGEST_PAUSE, LONGEST_WAIT = 900.0, 180.0


class ProbingLock:
    def __init__(self, paths: PathsConfig) -> None:
        self._asking, self._probing = paths.tor_folder(1), paths.tor_folder(2)
        self._lock: contextlib.ExitStack | None = None
        self._asked_at = math.inf

    def is_asked_for(self) -> bool:
        """Any thread may call this."""
        return is_held(self._asking)

    def take(self) -> bool:
        """Whether measurements may start. Call `release` once none runs."""
        if not self.is_asked_for() and self._locks():
            self._asked_at = math.inf
            return True
        if math.isinf(self._asked_at):
            logger.info("Pausing while `diprober measure` runs, for at most %.0f min", LONGEST_PAUSE / 60)
            self._asked_at = time.monotonic()
        return time.monotonic() - self._asked_at > LONGEST_PAUSE

    def release(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None

    def _locks(self) -> bool:
        if self._lock:
            return True
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            if not takes(stack.enter_context(opened(self._probing)), fcntl.LOCK_SH):
                return False
            self._lock = stack.pop_all()
        return True


@contextlib.contextmanager
def visitors_turn(paths: PathsConfig) -> Iterator[None]:
    """Waits until a scanner in these folders has ended its running measurements, and holds back its next ones."""
    with contextlib.ExitStack() as stack:
        try:
            locks = [stack.enter_context(opened(paths.tor_folder(number))) for number in (1, 2)]
            has_turn = _awaited(locks)
        except OSError:
            has_turn = not is_locked(paths.home)
        if not has_turn:
            logger.warning(
                "The scanner in %s did not pause, so its probes may lower these results, and ours its own. "
                "Run this as the scanner's user, and only one at a time",
                paths.home,
            )
        yield


def _awaited(locks: list[int]) -> bool:
    deadline = time.monotonic() + LONGEST_WAIT
    with Progress("Waiting for the scanner's running measurements to end"):
        while not all(takes(lock, fcntl.LOCK_EX) for lock in locks):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1)
    return True
