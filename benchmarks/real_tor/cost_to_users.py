"""How much slower a relay's users are while it is measured.

Three more users fetch objects of 50 kB over and over, with the relay in the middle of two dedicated helpers.
"""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import requests

from prober.service.main_loop import Service
from prober.settings.config import PathsConfig
from prober.tor.client import TorClient
from prober.tor.directory import Directory
from sim.testnet.conditions import parse_conditions
from sim.testnet.network import PrivateNetwork
from sim.testnet.nodes import Host, network_lines

_OBJECT_BYTES = 50_000
_USERS, _QUIET_SECONDS = 3, 10
_Fetch = tuple[float, float]
"""When it started, as a Unix time, and how long it took."""


def _fetch_until(stop: threading.Event, client: TorClient, path: tuple[str, ...], url: str) -> list[_Fetch]:
    fetches = []
    with client.circuit(path) as circuit, requests.Session() as session:
        client.is_built(circuit, 30)
        session.trust_env, session.proxies = False, {"http": circuit.proxy}
        while not stop.wait(1):
            started = time.time()
            session.get(url, headers={"Range": f"bytes=0-{_OBJECT_BYTES - 1}"}, timeout=60).raise_for_status()
            fetches.append((started, time.time() - started))
    return fetches[1:]  # The first also opened the stream.


def _one_relay(network: PrivateNetwork, service: Service, client: TorClient, host: Host) -> list[list[float]]:
    """The seconds of the fetches that began while no probe ran, and of those that began during the last pair."""
    helpers = [each.fingerprint for each in network.hosts if each.node.role == "helper"]
    stop, path = threading.Event(), (helpers[-1], host.fingerprint, helpers[0])
    with ThreadPoolExecutor() as pool, mock.patch.object(service.scanner, "targets", lambda: [host.fingerprint]):
        users = [pool.submit(_fetch_until, stop, client, path, network.destination.url) for _ in range(_USERS)]
        try:
            time.sleep(_QUIET_SECONDS)
            quiet_until, record = time.time(), service.scan_epoch()[-1]
        finally:
            stop.set()
    fetches = [fetch for user in users for fetch in user.result()]
    full_from = record.time - sum(step.seconds for step in record.steps[-2:])
    spans = (0, quiet_until), (full_from, record.time)
    return [[seconds for at, seconds in fetches if start <= at < end] for start, end in spans]


def run(folder: Path) -> dict[str, list[float]]:
    """The median and the 90th percentile over every third relay, without a probe and with one."""
    conditions = parse_conditions("internet,dedicated-helpers")
    with contextlib.ExitStack() as stack:
        network = stack.enter_context(PrivateNetwork(folder / "nodes", load="under", conditions=conditions))
        service = stack.enter_context(Service(network.scanner_config(PathsConfig(folder / "scanner"))))
        client = stack.enter_context(contextlib.closing(TorClient(folder / "user", network_lines(network.hosts))))
        directory = Directory(client)
        while not (view := directory.refresh()) or view.described_share() < 1:
            time.sleep(0.2)
        relays = [_one_relay(network, service, client, host) for host in network.targets[2::3]]
    quiet, probed = (np.percentile(np.concatenate(times), [50, 90]).tolist() for times in zip(*relays, strict=True))
    return {"quiet": quiet, "probed": probed}
