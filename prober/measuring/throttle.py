"""Limits on the scanner's own bandwidth and on how fast it builds circuits."""

import contextlib
import threading
import time
from collections.abc import Iterator, Mapping


class Meter:
    """Counts all probes' bytes, and holds their sum to `limit` bytes/s."""

    _BURST_SECONDS = 0.25
    # tor hands over a few cells at a time, and waking for each would be most of our CPU time.
    _WAKINGS_A_SECOND, _GATHERING_SECONDS = 1500, (0.025, 0.15)

    def __init__(self, limit: float | None = None) -> None:
        self._limit = limit
        self._lock = threading.Lock()
        self._free_at = 0.0
        self._streams = self.total = 0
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

    def count(self, size: int, cpu_seconds: float = 0.0) -> float:
        """How long the caller must wait before it reads again."""
        with self._lock:
            self.total += size
            self.cpu_seconds += cpu_seconds
            if self._limit is None:
                return 0.0
            now = time.monotonic()
            self._free_at = max(self._free_at, now - self._BURST_SECONDS) + size / self._limit
            if self._free_at > now:
                self.last_throttled = self._free_at
            return max(self._free_at - now, 0.0)


def allowed_connections(params: Mapping[str, int]) -> int:
    """How many of our tor clients may connect to one first hop: half of what it allows an address (dos.c)."""
    most = min(params.get("DoSConnectionMaxConcurrentCount", 100), params.get("DoSConnectionConnectBurst", 40))
    return max(most // 2, 2)


class CircuitPacer:
    """Relays ban an address that builds circuits too fast (dos.c). This stays at half of their limits."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._drained_at: dict[str, float] = {}

    def delay(self, first_hop: str, params: Mapping[str, int], now: float) -> float:
        """Book one circuit, and say how long to wait before building it."""
        interval = 2 / max(params.get("DoSCircuitCreationRate", 3), 1)
        burst = max(params.get("DoSCircuitCreationBurst", 90) // 2, 1)
        with self._lock:
            self._drained_at = {hop: at for hop, at in self._drained_at.items() if at > now}
            self._drained_at[first_hop] = self._drained_at.get(first_hop, now) + interval
            return max(self._drained_at[first_hop] - now - burst * interval, 0.0)
