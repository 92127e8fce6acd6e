"""Background clients: flows over three-hop paths that follow the published weights."""

import contextlib
import logging
import socket
import socketserver
import struct
import threading
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import socks

from estimator.arrays import Floats
from prober.failures import ProbeFailure
from prober.tor.client import Circuit, TorClient
from sim.testnet.links.namespace import Site

logger = logging.getLogger(__name__)

_RATE = struct.Struct("!d")
_PACING_SECONDS = 0.05
_START_DEADLINE = 10


class _Source(socketserver.BaseRequestHandler):
    """Sends at the rate that the client names. Pacing at the reader would let tor's buffers fill first."""

    def handle(self) -> None:
        with contextlib.suppress(OSError, struct.error):
            (rate,) = _RATE.unpack(self.request.recv(_RATE.size, socket.MSG_WAITALL))
            piece, due = bytes(int(min(rate * _PACING_SECONDS, 2**16))), time.monotonic()
            while True:
                self.request.sendall(piece)
                due = max(due + len(piece) / rate, time.monotonic() - _PACING_SECONDS)
                time.sleep(max(due - time.monotonic(), 0))


class SourceServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: str = "127.0.0.1") -> None:
        super().__init__((address, 0), _Source)


@dataclass
class Flow:
    path: tuple[str, ...]
    demand: float
    """Bytes/s; infinite for a greedy flow."""
    received: int = 0


def draw_paths(fingerprints: Sequence[str], p: Floats, count: int, rng: np.random.Generator) -> list[tuple[str, ...]]:
    """As tor does: the exit first, then a guard and a middle that are not yet in the path."""
    paths = []
    for _ in range(count):
        hops: dict[int, int] = {}
        for position in (2, 0, 1):
            chances = p[:, position].copy()
            chances[list(hops.values())] = 0
            if chances.sum() > 0:
                hops[position] = rng.choice(len(chances), p=chances / chances.sum())
        if len(hops) == 3:
            paths.append(tuple(fingerprints[hops[position]] for position in range(3)))
    return paths


class Traffic:
    def __init__(self, clients: Sequence[tuple[Site, TorClient]], source: tuple[str, int]) -> None:
        self._clients, self.source = clients, source
        self._stack = contextlib.ExitStack()
        self._threads: list[threading.Thread] = []
        self.flows: list[Flow] = []

    def replace(self, flows: list[Flow]) -> None:
        """End the present flows, start these, and wait until they carry data."""
        self.stop()
        self.flows = flows
        at_guard: Counter[str] = Counter()
        for flow in flows:
            # Real users each have their own connection to their guard, so a guard's flows take turns at clients.
            site, client = self._clients[at_guard[flow.path[0]] % len(self._clients)]
            at_guard[flow.path[0]] += 1
            try:
                circuit = self._stack.enter_context(client.circuit(flow.path))
            except ProbeFailure as failure:
                logger.warning("A background flow did not start: %s", failure)
                continue
            self._threads.append(
                threading.Thread(target=self._run, args=(flow, site, client, circuit), name="flow", daemon=True)
            )
            self._threads[-1].start()
        deadline = time.monotonic() + _START_DEADLINE
        while not all(flow.received for flow in flows) and time.monotonic() < deadline:
            time.sleep(0.05)

    def rates(self, warm_up: float, seconds: float) -> list[float]:
        """Each flow's bytes/s over the `seconds` that follow a warm-up."""
        time.sleep(warm_up)
        before, started = [flow.received for flow in self.flows], time.monotonic()
        time.sleep(seconds)
        elapsed = time.monotonic() - started
        return [(flow.received - earlier) / elapsed for flow, earlier in zip(self.flows, before, strict=True)]

    def stop(self) -> None:
        self._stack.close()
        while self._threads:
            self._threads.pop().join(2)

    def _run(self, flow: Flow, site: Site, client: TorClient, circuit: Circuit) -> None:
        with contextlib.suppress(OSError, ProbeFailure), site.entered(), socks.socksocket() as stream:
            if client.is_built(circuit, _START_DEADLINE):
                stream.set_proxy(socks.SOCKS5, "127.0.0.1", circuit.proxy_port, True, circuit.username, "x")
                stream.connect(self.source)
                stream.sendall(_RATE.pack(flow.demand))
                while data := stream.recv(2**16):
                    flow.received += len(data)
                    if len(data) < 2**16:  # Waking for every few cells would take CPU from the relays.
                        time.sleep(_PACING_SECONDS)
