"""Counts and limits the scanner's own bandwidth."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator


class Meter:
    """Counts all probes' bytes, and holds their sum to `limit` bytes/s."""

    _BURST_SECONDS = 0.25
    # tor hands over a few cells at a time, and waking for each would be most of our CPU time.
    _WAKINGS_A_SECOND, _GATHERING_SECONDS = 1500, (0.025, 0.15)

    def __init__(self, limit: float | None = None) -> None:
        self._limit = limit
        self._lock = threading.Lock()
        self._free_at = 0.0
        self._streams = self.streams_ended = self.total = 0
        self.by_url: Counter[str] = Counter()
        self.cpu_seconds = 0.0
        self.last_throttled = -float("inf")

    @property
    def gathering_seconds(self) -> float:
        """How long a stream lets data gather between reads. Longer is cheaper, and many streams average the jitter."""
        return min(max(self._streams / self._WAKINGS_A_SECOND, self._GATHERING_SECONDS[0]), self._GATHERING_SECONDS[1])

    @contextlib.contextmanager
    def stream(self) -> Iterator[None]:
        with self._lock:
            self._streams += 1
        try:
            yield
        finally:
            with self._lock:
                self._streams -= 1
                self.streams_ended += 1

    def count(self, size: int, cpu_seconds: float = 0.0, url: str = "") -> float:
        """How long the caller must wait before it reads again."""
        with self._lock:
            self.total += size
            self.by_url[url] += size
            self.cpu_seconds += cpu_seconds
            if self._limit is None:
                return 0.0
            now = time.monotonic()
            self._free_at = max(self._free_at, now - self._BURST_SECONDS) + size / self._limit
            if self._free_at > now:
                self.last_throttled = self._free_at
            return max(self._free_at - now, 0.0)
