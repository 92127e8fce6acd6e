"""How long each relay's link was full, as the wires saw it and not as the scanner reckons."""

import contextlib
import threading
import time
from collections.abc import Iterator

import numpy as np

from sim.testnet.network import PrivateNetwork

_TICK, _FULL = 0.25, 0.85


class LinkWatch:
    def __init__(self, network: PrivateNetwork) -> None:
        names, self._line = list(network.machines.sites), network.machines.delay_line
        self._links = {h.fingerprint: (names.index(h.node.machine), h.node.link_rate) for h in network.targets}
        self._samples: list[list[float]] = []

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        stopping = threading.Event()

        def sample() -> None:
            while self._line and not stopping.wait(_TICK):
                self._samples.append([time.time(), *self._line.sent.tolist()])

        threading.Thread(target=sample, daemon=True).start()
        try:
            yield
        finally:
            stopping.set()

    def seconds_full(self, relay: str, start: float, end: float) -> float | None:
        """None without wires, or for a relay that has a rate limit in place of a link."""
        machine, rate = self._links[relay]
        if not self._samples or not rate:
            return None
        times, sent = np.array(self._samples)[:, [0, 1 + machine]].T
        is_full = np.diff(sent) >= _FULL * rate * np.diff(times)
        return float(np.diff(times)[is_full & (times[1:] > start) & (times[:-1] < end)].sum())
