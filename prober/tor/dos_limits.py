"""Keeps the scanner under the limits that relays set for each client address."""

import threading
from collections.abc import Mapping

# A client closes an idle connection within 4.5 minutes (channelpadding.c), and a measurement is over in a few.
_CONNECTION_SECONDS = 900.0


def allowed_connections(params: Mapping[str, int]) -> int:
    """How many of our tor clients may connect to one first hop: half of what it allows an address (dos.c)."""
    most = min(params.get("DoSConnectionMaxConcurrentCount", 100), params.get("DoSConnectionConnectBurst", 40))
    return max(most // 2, 2)


class ConnectionOwners:
    """Firewalls that relays use admit one connection from an address, so each first hop belongs to one tor client."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owners: dict[str, tuple[int, float]] = {}

    def claim(self, first_hop: str, client: int, now: float) -> int:
        """The place of the client that may still be connected to it, or else this one's."""
        with self._lock:
            self._owners = {hop: owner for hop, owner in self._owners.items() if owner[1] > now}
            client = self._owners.get(first_hop, (client,))[0]
            self._owners[first_hop] = client, now + _CONNECTION_SECONDS
            return client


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
