"""Starts and stops the private network, publishes to it, and loads it."""

import contextlib
import logging
import math
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Literal, Self

import numpy as np

from estimator.errors import DiProberError
from estimator.formats.files import write_atomically
from estimator.interface import Load
from estimator.pairs import EXIT, GUARD, MIDDLE
from estimator.positions import bandwidth_weights, position_probabilities
from prober.client import TorClient
from prober.config import Config, DestinationConfig, PathsConfig, ScannerConfig, TorConfig
from prober.network import Directory, Network
from prober.server import DestinationServer, serving
from prober.tor_process import TorProcess
from sim.testnet import namespace
from sim.testnet.nodes import Host, make_keys, network_lines, relay_lines
from sim.testnet.plan import draw_nodes
from sim.testnet.traffic import Flow, SourceServer, Traffic, draw_paths

logger = logging.getLogger(__name__)

LoadName = Literal["idle", "under", "full"]

SLOTS = 4
FLOWS_PER_TARGET = 2
UTILISATION_UNDER = 0.6
_DEMAND_SPREAD = (8 / 13, 18 / 13)  # The paper's 8 to 18 kB/s, about their mean.
_CLIENT_PROCESSES = 12
_FIRST_WEIGHT = 1000
_CONSENSUS_DEADLINE = 120


class PrivateNetwork:
    """Use it in a with block. Links are shaped if the process has called `namespace.isolate`."""

    def __init__(self, folder: Path, relays: int = 12, seed: int = 1, load: LoadName = "idle") -> None:
        self.folder, self.load = folder.resolve(), load
        self.shaped = namespace.is_isolated()
        self.hosts = [
            Host(node, self.folder / node.nickname, f"127.0.1.{number}" if self.shaped else "127.0.0.1")
            for number, node in enumerate(draw_nodes(relays, SLOTS, seed), 1)
        ]
        self.targets = [host for host in self.hosts if host.node.link_rate]
        self.bandwidth_file = self.folder / "authorities.v3bw"
        self.processes: dict[str, TorProcess] = {}
        self._rng = np.random.default_rng([seed, 1])
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as self._stack:
            self._start()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def truth(self) -> dict[str, float]:
        """Each shaped relay's capacity in payload bytes/s."""
        return {host.fingerprint: host.node.capacity for host in self.targets}

    def scanner_config(self, paths: PathsConfig) -> Config:
        helpers = tuple(host.fingerprint for host in self.hosts if host.node.role == "helper")
        return Config(
            scanner=ScannerConfig(slots=SLOTS, helpers=helpers),
            destinations=(DestinationConfig(self.destination.url),),
            paths=paths,
            tor=TorConfig(tuple(network_lines(self.hosts))),
        )

    def true_load(self) -> Load:
        """For the paper's methods, which are told it."""
        if self.load == "idle":
            return Load(0, 1)
        flows = FLOWS_PER_TARGET * len(self.targets)
        capacity = np.array([host.node.capacity for host in self.targets])
        roles = np.array([host.node.role for host in self.targets])
        weights = bandwidth_weights(capacity, roles == "guard", roles == "exit")
        p = position_probabilities(capacity, roles == "guard", roles == "exit", weights)
        # The traffic at which the busiest relay would be full, under perfect weights.
        saturating = float(np.min(capacity / (p[:, GUARD] + p[:, MIDDLE] + p[:, EXIT])))
        return Load(flows, saturating / flows * (UTILISATION_UNDER if self.load == "under" else 1))

    def view(self) -> Network:
        """The network as its clients see it."""
        network = self._directory.refresh()
        if network is None:
            raise DiProberError("The private network has no consensus yet.")
        return network

    def publish(self, text: str, also_seen_by: Callable[[], Network] | None = None) -> None:
        """Give the authorities a bandwidth file, and wait for a consensus that carries it."""
        write_atomically(self.bandwidth_file, text)
        rows = [dict(word.split("=", 1) for word in line.split()) for line in text.splitlines() if "node_id=" in line]
        voted = {row["node_id"][1:]: 1000 * int(row["bw"]) for row in rows if row.get("vote") != "0"}

        def carries_them(network: Network) -> bool:
            listed = [(network.relays[relay].status, bw) for relay, bw in voted.items() if relay in network.relays]
            return all(status.weight == bw and not status.unmeasured for status, bw in listed)

        self._await(self._directory, carries_them)
        if also_seen_by:
            self._poll(lambda: carries_them(also_seen_by()))

    def redraw_flows(self) -> None:
        """Replace the background flows with a Poisson number of new ones."""
        load = self.true_load()
        consensus = self.view().consensus
        fingerprints = [relay.fingerprint for relay in consensus.relays]
        self.start_flows(
            draw_paths(fingerprints, consensus.probabilities, self._rng.poisson(load.clients or 0), self._rng)
        )

    def start_flows(self, paths: list[tuple[str, ...]]) -> None:
        mean = self.true_load().client_bandwidth or 0 if self.load == "under" else math.inf
        self.traffic.replace([Flow(path, mean * self._rng.uniform(*_DEMAND_SPREAD)) for path in paths])

    def renew_descriptors(self) -> None:
        """Relays otherwise report what they have observed only after hours."""
        for process in self.processes.values():
            process.control.sendall(f"SETCONF ContactInfo=none{time.time():.0f}\r\n".encode())

    def start_relay(self, host: Host) -> None:
        process = TorProcess(host.folder, relay_lines(host, self.hosts, self.bandwidth_file, self.shaped))
        self._stack.callback(process.stop)
        self.processes[host.fingerprint] = process

    def _start(self) -> None:
        if not self.shaped:
            logger.warning("No network namespace here, so tor's own rate limit is used: the truth is only approximate")
        for folder in [host.folder for host in self.hosts] + list(self.folder.glob("client[0-9]*")):
            shutil.rmtree(folder, ignore_errors=True)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(make_keys, self.hosts))
        if self.shaped:
            namespace.shape({host.address: host.node.link_rate or 0 for host in self.targets})
        (self.folder / "resolv.conf").write_text("nameserver 127.0.0.1:9\n")
        first_lines = "".join(f"node_id=${host.fingerprint} bw={_FIRST_WEIGHT}\n" for host in self.targets)
        write_atomically(self.bandwidth_file, f"{int(time.time())}\n{first_lines}")
        self.destination, source = DestinationServer(), SourceServer()
        self._stack.enter_context(serving(self.destination))
        self._stack.enter_context(serving(source))
        for host in self.hosts:
            self.start_relay(host)
        self._await_authorities()
        clients = [self._start_client(number) for number in range(_CLIENT_PROCESSES)]
        self._directory = Directory(clients[0])
        for directory in [self._directory, *map(Directory, clients[1:])]:
            self._await(directory, lambda view: len(view.relays) == len(self.hosts) and view.described_share() == 1)
        self.traffic = Traffic(clients, source.server_address[1])
        self._stack.callback(self.traffic.stop)

    def _start_client(self, number: int) -> TorClient:
        client = TorClient(self.folder / f"client{number}", network_lines(self.hosts))
        self._stack.callback(client.close)
        return client

    def _await_authorities(self) -> None:
        """Clients that ask before there is a full consensus back off, or keep a partial one."""
        files = [host.folder / "cached-consensus" for host in self.hosts if host.node.role == "authority"]

        def is_complete(text: str) -> bool:
            # A relay that one authority heard of too late is listed, but without its first weight.
            weighted = text.count(f"\nw Bandwidth={_FIRST_WEIGHT}\n")
            return text.count("\nr ") == len(self.hosts) and weighted == len(self.targets)

        self._poll(lambda: all(file.exists() and is_complete(file.read_text()) for file in files))

    def _await(self, directory: Directory, is_ready: Callable[[Network], bool]) -> None:
        self._poll(lambda: (network := directory.refresh()) is not None and is_ready(network))

    def _poll(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _CONSENSUS_DEADLINE
        while not is_done():
            for process in self.processes.values():
                if not process.running():
                    raise process.failure(f"({process.folder.name}) stopped")
            if time.monotonic() > deadline:
                raise DiProberError(
                    f"The private network reached no consensus in {_CONSENSUS_DEADLINE} s. If the machine is busy, "
                    f"try fewer --relays; tor's logs are in {self.folder}."
                )
            time.sleep(0.2)
