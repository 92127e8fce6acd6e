"""Where the scanner learns what a relay carries for its clients: its extra-info descriptor, or its control port."""

import contextlib
import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Collection, Sequence
from typing import Self

import stem
import stem.connection

from estimator.dirspec.extra_info import PAYLOAD_SHARE, traffic_reports
from prober.failures import ProbeFailure
from prober.tor.client import ConnectedSocket, TorClient
from prober.tor.directory import Relay

logger = logging.getLogger(__name__)

_POLL_SECONDS, _ANSWER_SECONDS, _RECONNECT_SECONDS = 0.5, 2.0, 10.0
# A probe's last cells are still queued for a moment after its circuits close.
_DRAIN_SECONDS = 2.0
# A private network's weights change with every pass, so its figures must be about that recent.
_MEMORY_SECONDS = 90.0
LEAST_QUIET_SECONDS = 5.0


def published_traffic(client: TorClient, relay: Relay) -> float | None:
    """From the extra-info descriptor that the relay's descriptor names, if tor has fetched it."""
    if not relay.descriptor or not relay.descriptor.extra_info_digest:
        return None
    try:
        text = client.info(f"extra-info/digest/{relay.descriptor.extra_info_digest}") or ""
    except ProbeFailure:
        return None
    return next((r.relayed for r in traffic_reports([text.encode()]) if r.fingerprint == relay.fingerprint), None)


class QuietMean:
    """The mean rate of a byte counter over the time when no probe was using its relay. Older time counts less."""

    def __init__(self) -> None:
        self._bytes = self._seconds = 0.0
        self._last: tuple[float, int] | None = None
        self._quiet_from = -math.inf
        self.rate: float | None = None

    def is_quiet(self, now: float) -> bool:
        return now >= self._quiet_from

    def interrupt(self, now: float) -> None:
        self._last, self._quiet_from = None, now + _DRAIN_SECONDS

    def add(self, now: float, count: int) -> None:
        if self._last and count >= self._last[1] and (seconds := now - self._last[0]) > 0:
            kept = math.exp(-seconds / _MEMORY_SECONDS)
            self._bytes, self._seconds = kept * self._bytes + count - self._last[1], kept * self._seconds + seconds
            self.rate = self._bytes / self._seconds
        self._last = now, count


class _Node:
    """One control connection. `address` is a port on loopback, or a socket's path."""

    def __init__(self, address: str) -> None:
        self._address, self.fingerprint, self.mean = address, "", QuietMean()
        self._control: ConnectedSocket | None = None
        self._failed_at = -math.inf

    def poll(self, busy: Callable[[], Collection[str]]) -> None:
        if time.monotonic() - self._failed_at < _RECONNECT_SECONDS:
            return
        try:
            control = self._control or self._connect()
            if self.fingerprint in busy():
                self.mean.interrupt(time.monotonic())
            elif self.mean.is_quiet(time.monotonic()):
                written = int(_ask(control, "traffic/written"))
                self.mean.add(time.monotonic(), written)
        except (OSError, ValueError, stem.ControllerError, stem.connection.AuthenticationFailure) as error:
            if math.isinf(self._failed_at):
                logger.warning(
                    "The control port %s gives no traffic figure (%s). Check that its relay runs", self._address, error
                )
            self._failed_at = time.monotonic()
            self.mean.interrupt(self._failed_at)
            self.close()

    def close(self) -> None:
        if self._control:
            self._control.close()
        self._control = None

    def _connect(self) -> ConnectedSocket:
        is_port = self._address.isdecimal()
        with contextlib.ExitStack() as unless_connected:
            raw = unless_connected.enter_context(socket.socket(socket.AF_INET if is_port else socket.AF_UNIX))
            raw.settimeout(_ANSWER_SECONDS)
            raw.connect(("127.0.0.1", int(self._address)) if is_port else self._address)
            unless_connected.pop_all()
        self._control = ConnectedSocket(raw)
        stem.connection.authenticate(self._control)
        self.fingerprint = _ask(self._control, "fingerprint")
        return self._control


def _ask(control: ConnectedSocket, key: str) -> str:
    control.send(f"GETINFO {key}")
    if not (reply := control.recv()).is_ok():
        raise ValueError(str(reply))
    return str(reply.content()[0][2].partition("=")[2])


class NodeTraffic:
    """Reads the byte counters of a private network's relays, except while `busy` names them. Use it in a with block."""

    def __init__(self, addresses: Sequence[str], busy: Callable[[], Collection[str]]) -> None:
        self._nodes, self._busy = [_Node(address) for address in addresses], busy
        self._stopping, self._has_figures = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="node-traffic", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()

    def await_figures(self) -> None:
        """The first relays to be probed would otherwise have no quiet time behind them."""
        self._has_figures.wait()

    def of(self, fingerprint: str) -> float | None:
        """Payload bytes/s."""
        rate = next((node.mean.rate for node in self._nodes if node.fingerprint == fingerprint), None)
        return None if rate is None else round(PAYLOAD_SHARE * rate, 1)

    def _run(self) -> None:
        started = time.monotonic()
        try:
            while self._nodes and not self._stopping.is_set():
                for node in self._nodes:
                    node.poll(self._busy)
                if time.monotonic() - started > LEAST_QUIET_SECONDS:
                    self._has_figures.set()
                self._stopping.wait(_POLL_SECONDS)
        finally:
            self._has_figures.set()
            for node in self._nodes:
                node.close()
