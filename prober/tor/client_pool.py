"""The scanner's tor clients. Each has one core, and one connection to a first hop, which is one fair share of it."""

import contextlib
import logging
import math
import shutil
import threading
import time
from collections.abc import Mapping

from estimator.errors import DiProberError, InputError
from prober.failures import Cancelled, ProbeFailure
from prober.settings.config import Config
from prober.settings.tor_lines import lines_for_client
from prober.tor.client import TorClient
from prober.tor.directory import Directory, Network
from prober.tor.private_only import refuse_public_consensus, refuse_public_torrc
from prober.tor.programs import version_fault

logger = logging.getLogger(__name__)

_START_DEADLINE = 300
_PATIENCE_WITH_STRAGGLERS, _LEAST_DESCRIBED = 15, 0.6
_PATIENCE_WITH_THE_CACHE = 60
_TICK, _LONGEST_PAUSE = 0.25, 60
_PAUSE_AFTER_FAILED_GROWTH = 600


class ClientPool:
    """Only the first client fetches the directory, and the others get their descriptors from it.

    A thread of its own follows the directory, replaces clients and adds those that are wanted, so no caller waits.
    """

    _directory: Directory
    _network: Network

    def __init__(self, config: Config, cancel: threading.Event) -> None:
        if not config.scanner.public_network:
            refuse_public_torrc(config.tor.lines)
        self._config, self._cancel = config, cancel
        self.clients: list[TorClient] = []
        """Probe 1 prefers those at even places, and probe 2 the others."""
        self.restarts = 0
        self.version = ""
        self._wanted, self._may_grow_at, self._read_by_the_dead = 2, 0.0, 0
        self._params: dict[int, Mapping[str, int]] = {}
        """Of the consensus that each later client started with, which is the only one that it ever has."""
        self._fatal: Exception | None = None
        self._closing, self._keeper = threading.Event(), threading.Thread(target=self._keep, name="tors", daemon=True)

    @property
    def bytes_read(self) -> int:
        return self._read_by_the_dead + sum(client.bytes_read for client in self.clients)

    def start(self) -> Network:
        """Start two clients, and wait until they can build circuits."""
        for place in (0, 1):
            self.clients.append(self._launch(place))
        self._keeper.start()
        return self.network()

    def want(self, count: int) -> None:
        """Have so many clients soon, as far as the settings allow. Any thread may call this."""
        self._wanted = max(self._wanted, min(count, self._config.scanner.max_tor_clients))

    @property
    def is_growing(self) -> bool:
        return len(self.clients) < self._wanted and time.monotonic() > self._may_grow_at

    def network(self) -> Network:
        """The latest view of the network."""
        if self._fatal:
            raise self._fatal
        return self._network

    def healthy(self) -> bool:
        return all(client.healthy() for client in self.clients)

    def close(self) -> None:
        self._closing.set()
        for client in self.clients:  # That also frees the thread, if it waits for an answer.
            client.close()
        if self._keeper.is_alive():
            self._keeper.join(10)
        while self.clients:
            self._read_by_the_dead += self.clients[-1].bytes_read
            self.clients.pop().close()

    def _keep(self) -> None:
        pause = _TICK
        while not self._closing.wait(pause):
            try:
                self._replace_clients()
                self._network = self._refreshed(self._directory) or self._network
                self._grow()
                pause = _TICK
            except Exception as error:
                if self._closing.is_set() or isinstance(error, Cancelled):
                    return
                if isinstance(error, InputError) or not isinstance(error, DiProberError | ProbeFailure | OSError):
                    self._fatal = error
                    return
                pause = min(max(2 * pause, 1), _LONGEST_PAUSE)
                logger.warning("%s; next try in %d s", error, pause)

    def _refreshed(self, directory: Directory) -> Network | None:
        if (network := directory.refresh()) and not self._config.scanner.public_network:
            refuse_public_consensus(network.consensus)
        return network

    def _replace_clients(self) -> None:
        params = self._network.consensus.params
        for place, client in enumerate(self.clients):
            if self._closing.is_set() or (client.healthy() and self._params.get(place, params) == params):
                continue
            why = "has the consensus's old parameters" if client.healthy() else "is gone"
            logger.warning("tor client %d %s; starting another", place + 1, why)
            client.close()
            self.clients[place] = self._launch(place)
            self._read_by_the_dead += client.bytes_read
            self.restarts += 1

    def _grow(self) -> None:
        try:
            while self.is_growing:
                self.clients.append(self._launch(len(self.clients)))
        except (DiProberError, OSError) as error:
            logger.warning("Going on with %d tor clients, since another did not start: %s", len(self.clients), error)
            self._may_grow_at = time.monotonic() + _PAUSE_AFTER_FAILED_GROWTH

    def _launch(self, place: int) -> TorClient:
        folder, lines = self._config.paths.tor_folder(place + 1), lines_for_client(self._config.tor.lines, place + 1)
        if place:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            for file in folder.glob("cached-*"):
                file.unlink()
            for name in ("cached-consensus", "cached-certs"):
                with contextlib.suppress(FileNotFoundError):
                    shutil.copyfile(self._config.paths.tor_folder(1) / name, folder / name)
            self._params[place] = self._network.consensus.params
            return TorClient(folder, lines, descriptors=lambda relay: self.clients[0].raw_info(f"desc/id/{relay}"))
        with contextlib.ExitStack() as unless_ready:
            client = TorClient(folder, ["DownloadExtraInfo 1"] * self._config.estimator.reports + lines)
            unless_ready.callback(client.close)
            self.version = (client.info("version") or "").partition(" ")[0]
            if self._config.scanner.public_network and (fault := version_fault(self.version, is_public=True)):
                raise InputError(f"tor is too old. {fault}.")
            self._network = self._await_descriptors(client, directory := Directory(client))
            self._directory = directory
            unless_ready.pop_all()
        return client

    def _await_descriptors(self, client: TorClient, directory: Directory) -> Network:
        # Without predicted circuits tor never reports 100% bootstrapped, so descriptors are the sign.
        started, seen_at, network = time.monotonic(), math.inf, None
        while time.monotonic() - started < _START_DEADLINE:
            try:
                network = self._refreshed(directory)
            except ProbeFailure:
                raise client.process.failure("stopped while starting") from None
            if network:
                seen_at = min(seen_at, time.monotonic())
                needed = 0.999 if time.monotonic() - seen_at < _PATIENCE_WITH_STRAGGLERS else _LEAST_DESCRIBED
                # tor starts from its cache, and then fetches what is current.
                is_current = not network.has_expired or time.monotonic() - seen_at > _PATIENCE_WITH_THE_CACHE
                if network.described_share() >= needed and (is_current or not client.info("consensus/valid-until")):
                    return network
            if self._cancel.wait(_TICK) or self._closing.is_set():
                raise Cancelled
        lacked = (
            f"descriptors for {1 - network.described_share():.0%} of the relays" if network else "a valid consensus"
        )
        raise client.process.failure(f"lacked {lacked} after {_START_DEADLINE} s; check the clock and the authorities")
