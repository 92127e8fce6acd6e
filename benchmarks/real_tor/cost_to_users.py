"""How much slower a relay's users are while it is measured: python -m benchmarks.real_tor.cost_to_users

One more user fetches objects of 50 kB over and over, with the relay in the middle of two dedicated helpers.
"""

import sys

from sim.testnet.links.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import argparse
import contextlib
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import requests

from diprober.text.tables import aligned
from estimator.errors import DiProberError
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


def _one_network(seed: int) -> list[float]:
    """The median and the 90th percentile over every third relay, without a probe and with one."""
    conditions = parse_conditions("internet,dedicated-helpers")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        network = stack.enter_context(PrivateNetwork(folder, 12, seed, "under", conditions))
        service = stack.enter_context(Service(network.scanner_config(PathsConfig(folder / "scanner"))))
        client = stack.enter_context(contextlib.closing(TorClient(folder / "user", network_lines(network.hosts))))
        directory = Directory(client)
        while not (view := directory.refresh()) or view.described_share() < 1:
            time.sleep(0.2)
        relays = [_one_relay(network, service, client, host) for host in network.targets[2::3]]
    return [float(q) for times in zip(*relays, strict=True) for q in np.percentile(np.concatenate(times), [50, 90])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    rows = []
    for seed in range(1, parser.parse_args().seeds + 1):
        print(f"Running seed {seed}", file=sys.stderr)
        rows.append([str(seed), *(f"{seconds:.2f}" for seconds in _one_network(seed))])
    print(aligned(["seed", "median s", "90th percentile", "median s, probed", "90th percentile, probed"], rows), end="")


if __name__ == "__main__":
    try:
        main()
    except DiProberError as error:
        sys.exit(f"error: {error}")
