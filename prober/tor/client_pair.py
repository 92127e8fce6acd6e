"""The scanner's two tor clients. Two probes from one client would share a connection, and so a fair share."""

import logging
import threading
import time
from pathlib import Path

from estimator.errors import DiProberError, InputError
from prober.failures import Cancelled, ProbeFailure
from prober.settings.config import Config
from prober.tor.client import TorClient
from prober.tor.directory import Directory, Network
from prober.tor.private_only import refuse_public_consensus, refuse_public_torrc

logger = logging.getLogger(__name__)

_START_DEADLINE = 300
_PATIENCE_WITH_STRAGGLERS = 15
_LONGEST_PAUSE = 60


class TorPair:
    def __init__(self, config: Config, cancel: threading.Event) -> None:
        if not config.scanner.public_network:
            refuse_public_torrc(config.tor.lines)
        self._config, self._cancel = config, cancel
        self.clients: list[TorClient] = []
        self.restarts = 0
        self.version = ""

    def start(self) -> Network:
        """Start both clients, and wait until they can build circuits."""
        for number in (1, 2):
            self.clients.append(self._launch(number))
        self._directory = Directory(self.clients[0])
        for client in self.clients:
            self._await_descriptors(client)
        self.version = (self.clients[0].info("version") or "").partition(" ")[0]
        return self.network()

    def network(self) -> Network:
        """The latest view of the network. A client that died is replaced first, however long that takes."""
        pause = 1
        while True:
            try:
                self._replace_dead_clients()
                if network := self._directory.refresh():
                    self._guard(network)
                    return network
            except InputError:
                raise
            except (DiProberError, ProbeFailure, OSError) as error:
                logger.warning("%s; next try in %d s", error, pause)
            if self._cancel.wait(pause):
                raise Cancelled
            pause = min(2 * pause, _LONGEST_PAUSE)

    def healthy(self) -> bool:
        return all(client.healthy() for client in self.clients)

    def close(self) -> None:
        while self.clients:
            self.clients.pop().close()

    def _launch(self, number: int) -> TorClient:
        folder: Path = self._config.paths.home / f"tor{number}"
        return TorClient(folder, self._config.tor.lines)

    def _guard(self, network: Network) -> None:
        if not self._config.scanner.public_network:
            refuse_public_consensus(network.consensus)

    def _replace_dead_clients(self) -> None:
        for index, client in enumerate(self.clients):
            if not client.healthy():
                logger.warning("tor client %d is gone; starting another", index + 1)
                client.close()
                self.clients[index] = self._launch(index + 1)
                self.restarts += 1
                self._directory = Directory(self.clients[0])
                self._await_descriptors(self.clients[index])

    def _await_descriptors(self, client: TorClient) -> None:
        # Without predicted circuits tor never reports 100% bootstrapped, so descriptors are the sign.
        directory = self._directory if client is self.clients[0] else Directory(client)
        started, seen_at = time.monotonic(), float("inf")
        while time.monotonic() - started < _START_DEADLINE:
            try:
                network = directory.refresh()
            except ProbeFailure:
                raise client.process.failure("stopped while starting") from None
            if network:
                self._guard(network)
                seen_at = min(seen_at, time.monotonic())
                needed = 0.999 if time.monotonic() - seen_at < _PATIENCE_WITH_STRAGGLERS else 0.6
                if network.described_share() >= needed:
                    return
            if self._cancel.wait(0.25):
                raise Cancelled
        raise client.process.failure(f"had no directory after {_START_DEADLINE} s; check that the authorities run")
