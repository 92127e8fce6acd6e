"""Starts and stops the private network, publishes to it, and loads it."""

import contextlib
import logging
import math
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

import numpy as np

from estimator.errors import DiProberError
from estimator.files.reading import BadRows
from estimator.files.tables import csv_text
from estimator.files.writing import write_atomically
from estimator.interface import Load
from estimator.progress import Progress
from estimator.v3bw.reader import parse_bandwidth_file
from prober.http.destination_server import DestinationServer, serving
from prober.settings.config import PUBLIC_COVERT_SHARE, Config, DestinationConfig, PathsConfig, ScannerConfig, TorConfig
from prober.tor.client import TorClient
from prober.tor.directory import Directory, Network
from prober.tor.process import TorProcess, torrc_string
from sim.testnet.clients.bursty_users import Users
from sim.testnet.clients.load import DEMAND_SPREAD, LoadName, offered_load
from sim.testnet.clients.steady_flows import Flow, SourceServer, Traffic, draw_paths
from sim.testnet.conditions import Conditions
from sim.testnet.links import namespace
from sim.testnet.links.machines import DESTINATION, WEB, Machines
from sim.testnet.links.namespace import Site
from sim.testnet.nodes import Host, free_port, make_keys, network_lines, relay_lines, user_lines
from sim.testnet.outages import outages
from sim.testnet.plan import draw_nodes

logger = logging.getLogger(__name__)

SLOTS = 4
_CLIENT_PROCESSES, _USER_PROCESSES = 12, 8
_CONSENSUS_DEADLINE = 120
_WARM_UP_SECONDS = 2


class PrivateNetwork:
    """Use it in a with block. Links are shaped if the process has called `namespace.isolate`."""

    def __init__(
        self,
        folder: Path,
        relays: int = 12,
        seed: int = 1,
        load: LoadName = "idle",
        conditions: Conditions = Conditions.IDEAL,
        utilisation: float | None = None,
    ) -> None:
        """`utilisation` is what bursty users ask for, in place of the usual share of the capacity."""
        self._utilisation = utilisation
        self.folder, self.load, self.conditions, self._seed = folder.resolve(), load, conditions, seed
        self.shaped = namespace.is_isolated()
        self.is_bursty = Conditions.BURSTY_USERS in conditions and load != "idle"
        self.is_steady = Conditions.STEADY_WEIGHTS in conditions
        self._client_names = [f"client{number}" for number in range(1 if self.is_bursty else _CLIENT_PROCESSES)]
        self._user_names = [f"users{number}" for number in range(_USER_PROCESSES if self.is_bursty else 0)]
        nodes = draw_nodes(relays, SLOTS, seed, conditions)
        self.machines = Machines(nodes, self._client_names + self._user_names, seed, conditions)
        self._sites = self.machines.sites
        self.hosts = [Host(node, self.folder / node.nickname, self._sites[node.machine].address) for node in nodes]
        self.targets = [host for host in self.hosts if host.node.is_target]
        self.users: Users | None = None
        self._clients: list[tuple[Site, TorClient]] = []
        self.bandwidth_file = self.folder / "authorities.v3bw"
        self.processes: dict[str, TorProcess] = {}
        self._rng = np.random.default_rng([seed, 1])
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as self._stack, Progress("Starting the network", is_event=True):
            self._start()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    @property
    def truth(self) -> dict[str, float]:
        """Each shaped relay's capacity in payload bytes/s."""
        return {host.fingerprint: host.node.capacity for host in self.targets}

    def write_truth(self, path: Path) -> None:
        rows = [(h.fingerprint, round(h.node.capacity), h.node.nickname, h.node.role) for h in self.targets]
        write_atomically(path, csv_text(("fingerprint", "capacity", "nickname", "class"), sorted(rows)))

    def scanner_config(self, paths: PathsConfig) -> Config:
        helpers = tuple(host.fingerprint for host in self.hosts if host.node.role == "helper")
        covert_share = PUBLIC_COVERT_SHARE if Conditions.FAVOURITISM in self.conditions else None
        two_hops = False if Conditions.FIREWALLS in self.conditions else None
        controls = tuple(str(self._control_socket(host)) for host in self.targets)
        return Config(
            scanner=ScannerConfig(
                slots=SLOTS, helpers=helpers, covert_share=covert_share, relay_controls=controls, two_hops=two_hops
            ),
            destinations=(DestinationConfig(self.destination.url),),
            paths=paths,
            tor=TorConfig(tuple(network_lines(self.hosts))),
        )

    def true_load(self) -> Load:
        """For the paper's methods, which are told it."""
        return offered_load([host.node for host in self.targets], self.load, self.is_bursty, self._utilisation)

    def view(self) -> Network:
        """The network as its clients see it."""
        network = self._directory.refresh()
        if network is None:
            raise DiProberError("The private network has no consensus yet.")
        return network

    def publish(self, text: str, also_seen_by: Callable[[], Network] | None = None) -> None:
        """Give the authorities a scanner's bandwidth file, unless the weights are held still."""
        if not self.is_steady:
            self.vote(text, also_seen_by)

    def vote(self, text: str, also_seen_by: Callable[[], Network] | None = None) -> None:
        """Have the authorities vote on a bandwidth file, and wait for a consensus that carries it."""
        write_atomically(self.bandwidth_file, text)
        voted = parse_bandwidth_file(text, self.bandwidth_file, BadRows(strict=True)).voted

        def carries_them(network: Network) -> bool:
            listed = [(network.relays[relay].status, bw) for relay, bw in voted.items() if relay in network.relays]
            return all(status.weight == bw and not status.unmeasured for status, bw in listed)

        self._await(self._directory, carries_them)
        if also_seen_by:
            self._poll(lambda: carries_them(also_seen_by()))

    def redraw_flows(self) -> None:
        """Replace the background flows with a Poisson number of new ones. Bursty users do that themselves."""
        if self.is_bursty:
            return
        load = self.true_load()
        consensus = self.view().consensus
        # The consensus is in the order of the fingerprints, which are new in each run. A seed must give the same paths.
        rows = {relay.fingerprint: row for row, relay in enumerate(consensus.relays)}
        fingerprints = [host.fingerprint for host in self.hosts if host.fingerprint in rows]
        chances = consensus.probabilities[[rows[relay] for relay in fingerprints]]
        self.start_flows(draw_paths(fingerprints, chances, self._rng.poisson(load.clients or 0), self._rng))

    def start_flows(self, paths: list[tuple[str, ...]]) -> None:
        """The flows take all that they can get, unless the network's load paces them."""
        if paths:
            self._start_clients(self._client_names)
        is_paced = self.load in ("light", "under")
        mean = (self.true_load().client_bandwidth or 0) if is_paced else math.inf
        self.traffic.replace([Flow(path, mean * self._rng.uniform(*DEMAND_SPREAD)) for path in paths])

    def renew_descriptors(self, wait: bool = False) -> None:
        """Relays otherwise report what they have observed only after hours. Wait only if all have seen more."""
        old = {relay: self.view().relays[relay].descriptor for relay in self.truth}
        for process in self.processes.values():
            process.control.sendall(f"SETCONF ContactInfo=none{time.time():.0f}\r\n".encode())
        if wait:
            self._await(self._directory, lambda view: all(view.relays[r].descriptor != old[r] for r in old))

    def start_relay(self, host: Host) -> None:
        lines = relay_lines(host, self.hosts, self.bandwidth_file, self.shaped, self.conditions)
        lines.append(f"ControlSocket {torrc_string(self._control_socket(host))}")
        self.processes[host.fingerprint] = self._start_tor(host.folder, lines, host.node.machine)

    def _control_socket(self, host: Host) -> Path:
        return self._socket_folder / host.node.nickname

    def _start(self) -> None:
        if not self.shaped:
            logger.warning("There is no network namespace here, so tor limits the rates, and the truth is approximate")
        for name in [*(host.node.nickname for host in self.hosts), *self._client_names, *self._user_names]:
            shutil.rmtree(self.folder / name, ignore_errors=True)
        # A socket's path may have 107 bytes, which the network's folder can exceed. Only our user can enter this one.
        self._socket_folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="diprober-")))
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(make_keys, self.hosts))
        self._stack.enter_context(self.machines.connected())
        if Conditions.FIREWALLS in self.conditions and self.machines.delay_line:
            self.machines.delay_line.firewall.guard(host.or_port for host in self.hosts)
        (self.folder / "resolv.conf").write_text("nameserver 127.0.0.1:9\n")
        first_lines = "".join(f"node_id=${host.fingerprint} bw={host.node.first_weight}\n" for host in self.targets)
        write_atomically(self.bandwidth_file, f"{int(time.time())}\n{first_lines}")
        with self._sites[DESTINATION].entered():
            self.destination = DestinationServer(self._sites[DESTINATION].address)
        with self._sites[WEB].entered():
            source = SourceServer(self._sites[WEB].address)
        self._stack.enter_context(serving(self.destination))
        self._stack.enter_context(serving(source))
        for host in self.hosts:
            self.start_relay(host)
        # Clients that ask before there is a full consensus back off, or keep a partial one.
        self._await_consensus([host for host in self.hosts if host.node.role == "authority"])
        # The relays have asked in vain, and would wait up to a minute to ask again. A reload makes them ask now.
        for host in self.hosts:
            if host.node.role != "authority":
                self.processes[host.fingerprint].control.sendall(b"SIGNAL RELOAD\r\n")
        proxies = [self._start_proxy(name) for name in self._user_names]
        self._stack.callback(self._stop_clients)
        # An idle network needs one client, to see the consensus.
        self._start_clients(self._client_names[: 1 if self.load == "idle" else None])
        self._directory = Directory(self._clients[0][1])
        self.traffic = Traffic(self._clients, source.socket.getsockname())
        self._stack.callback(self.traffic.stop)
        # An exit refuses streams from a relay that its own consensus does not list.
        self._await_consensus([host for host in self.hosts if host.node.exits])
        if proxies:
            self._start_users(proxies)
        if Conditions.FLAKY_HELPERS in self.conditions:
            helpers = [host for host in self.hosts if host.node.role == "helper"]
            flaky = [host.fingerprint for host in helpers or self.targets if helpers or host.node.exits]
            self._stack.enter_context(outages(flaky, self.processes.__getitem__, self._seed))

    def _start_tor(self, folder: Path, lines: list[str], machine: str) -> TorProcess:
        process = TorProcess(folder, lines, self._sites[machine].entered)
        self._stack.callback(process.stop)
        return process

    def _start_clients(self, names: list[str]) -> None:
        """Those of them that are not running yet."""
        running = len(self._clients)
        for name in names[running:]:
            site = self._sites[name]
            self._clients.append((site, TorClient(self.folder / name, network_lines(self.hosts), site.entered)))
        for _, client in self._clients[running:]:
            self._await(
                Directory(client), lambda view: len(view.relays) == len(self.hosts) and view.described_share() == 1
            )

    def _stop_clients(self) -> None:
        while self._clients:
            self._clients.pop()[1].close()

    def _start_proxy(self, name: str) -> tuple[Site, int]:
        port = free_port()
        self._start_tor(self.folder / name, user_lines(self.hosts, port), name)
        return self._sites[name], port

    def _start_users(self, proxies: list[tuple[Site, int]]) -> None:
        load = self.true_load()
        traffic = (load.clients or 0) * (load.client_bandwidth or 0)
        self.users = users = Users(proxies, self._sites[WEB], traffic, self._seed)
        self._stack.callback(users.stop)
        self._poll(lambda: users.received > _WARM_UP_SECONDS * traffic)

    def _await_consensus(self, hosts: list[Host]) -> None:
        files = [host.folder / "cached-consensus" for host in hosts]

        def is_complete(text: str) -> bool:
            # A relay that one authority heard of too late is listed, but without its first weight.
            weighted = len(re.findall(r"^w Bandwidth=\d+$", text, re.MULTILINE))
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
