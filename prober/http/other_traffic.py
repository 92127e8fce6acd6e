"""What this host receives besides the probes, by Linux's counters. Elsewhere, it is taken to receive nothing."""

import threading
import time
from collections.abc import Callable
from pathlib import Path

from prober.core.link import FULL_LINK

_SAMPLE_SECONDS = 2.0


def received_bytes(tables: Path = Path("/proc/self/net")) -> int:
    """On the interfaces of the default routes, since a busy local network says nothing of the way out."""
    try:
        routes = [line.split() for line in (tables / "route").read_text().splitlines()[1:]]
        outward = {route[0] for route in routes if not int(route[7], 16)}
        devices = (line.partition(":") for line in (tables / "dev").read_text().splitlines()[2:])
        return sum(int(counts.split()[0]) for name, _, counts in devices if name.strip() in outward)
    except (OSError, ValueError, IndexError):
        return 0


class OtherTraffic:
    """`own` counts the scanner's payload. Any thread may ask for the rate."""

    def __init__(self, own: Callable[[], float], received: Callable[[], int] = received_bytes) -> None:
        self._own, self._received, self._lock = own, received, threading.Lock()
        self._rate, self._sampled_at, self._total = 0.0, time.monotonic(), self.total()

    def total(self) -> float:
        """As payload, so that it adds to the probes'. Only its growth has a meaning."""
        return FULL_LINK * self._received() - self._own()

    def rate(self) -> float:
        """Over the last few seconds in which it was asked for."""
        with self._lock:
            if (elapsed := time.monotonic() - self._sampled_at) > _SAMPLE_SECONDS:
                before, self._total, self._sampled_at = self._total, self.total(), time.monotonic()
                self._rate = max(self._total - before, 0) / elapsed
            return self._rate
