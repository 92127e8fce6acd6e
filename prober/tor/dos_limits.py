"""Keeps the scanner under the limits that relays set for each client address."""

import threading
from collections.abc import Mapping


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
