"""The scanner's tor clients. Each has one core, and one connection to a first hop, which is one fair share of it."""

import contextlib
import logging
import math
import threading
import time

from estimator.errors import DiProberError, InputError
from prober.failures import Cancelled, ProbeFailure
from prober.settings.config import Config
from prober.settings.tor_lines import lines_for_client
from prober.tor.client import TorClient
from prober.tor.directory import Directory, Network
from prober.tor.private_only import refuse_public_consensus, refuse_public_torrc

logger = logging.getLogger(__name__)

_START_DEADLINE = 300
_PATIENCE_WITH_STRAGGLERS = 15
_PATIENCE_WITH_THE_CACHE = 60
_LONGEST_PAUSE = 60
_PAUSE_AFTER_FAILED_GROWTH = 600


class ClientPool:
    """Starts with a client for each probe, and adds more in the background as they are wanted."""

    def __init__(self, config: Config, cancel: threading.Event) -> None:
        if not config.scanner.public_network:
            refuse_public_torrc(config.tor.lines)
        self._config, self._cancel = config, cancel
        self.clients: list[TorClient] = []
        """Probe 1 uses those at even places, and probe 2 the others."""
        self.restarts = 0
        self.version = ""
        self._wanted, self._described_share = 2, 1.0
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._growing: threading.Thread | None = None

    def start(self) -> Network:
        """Start two clients, and wait until they can build circuits."""
        for number in (1, 2):
            self.clients.append(self._launch(number))
        self._directory = Directory(self.clients[0])
        for client in self.clients:
            self._await_descriptors(client)
        self.version = (self.clients[0].info("version") or "").partition(" ")[0]
        return self.network()

    def want(self, count: int) -> None:
        """Have so many clients soon, as far as the settings allow. Any thread may call this."""
        with self._lock:
            self._wanted = max(self._wanted, min(count, self._config.scanner.max_tor_clients))
            is_idle = not (self._growing and self._growing.is_alive()) and not self._closing.is_set()
            if is_idle and len(self.clients) < self._wanted:
                self._growing = threading.Thread(target=self._grow, name="more-clients", daemon=True)
                self._growing.start()

    def network(self) -> Network:
        """The latest view of the network. A client that died is replaced first, however long that takes."""
        pause = 1
        while True:
            try:
                self._replace_dead_clients()
                if network := self._directory.refresh():
                    self._guard(network)
                    self._described_share = network.described_share()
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
        with self._lock:
            self._closing.set()
        if self._growing:
            self._growing.join()
        while self.clients:
            self.clients.pop().close()

    def _launch(self, number: int) -> TorClient:
        # The first client keeps the directory for all.
        fetching = ["DownloadExtraInfo 1"] if number == 1 and self._config.estimator.reports else []
        lines = [*fetching, *lines_for_client(self._config.tor.lines, number)]
        return TorClient(self._config.paths.tor_folder(number), lines)

    def _grow(self) -> None:
        try:
            while len(self.clients) < self._wanted:
                with contextlib.ExitStack() as unless_ready:
                    client = unless_ready.enter_context(contextlib.closing(self._launch(len(self.clients) + 1)))
                    # Nothing waits for this client, so it may take its time to learn nearly all that the first knows.
                    self._await_descriptors(client, 0.99 * self._described_share)
                    self.clients.append(client)
                    unless_ready.pop_all()
        except Cancelled:
            pass
        except (DiProberError, OSError) as error:
            logger.warning("Going on with %d tor clients, since another did not start: %s", len(self.clients), error)
            self._closing.wait(_PAUSE_AFTER_FAILED_GROWTH)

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

    def _await_descriptors(self, client: TorClient, least_share: float = 0.6) -> None:
        # Without predicted circuits tor never reports 100% bootstrapped, so descriptors are the sign.
        directory = self._directory if client is self.clients[0] else Directory(client)
        started, seen_at = time.monotonic(), math.inf
        while time.monotonic() - started < _START_DEADLINE:
            try:
                network = directory.refresh()
            except ProbeFailure:
                raise client.process.failure("stopped while starting") from None
            if network:
                self._guard(network)
                seen_at = min(seen_at, time.monotonic())
                needed = 0.999 if time.monotonic() - seen_at < _PATIENCE_WITH_STRAGGLERS else least_share
                # tor starts from its cache, and then fetches what is current.
                is_current = not network.has_expired or time.monotonic() - seen_at > _PATIENCE_WITH_THE_CACHE
                if network.described_share() >= needed and (is_current or not client.info("consensus/valid-until")):
                    return
            if self._cancel.wait(0.25) or self._closing.is_set():
                raise Cancelled
        raise client.process.failure(f"had no directory after {_START_DEADLINE} s; check that the authorities run")
