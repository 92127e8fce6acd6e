"""Where a probe's circuits should meet their target: python -m benchmarks.real_tor.placement

The fastest guard is the first of two hops, from two tor clients or from one for each circuit, or the middle of three.
"""

import sys

from sim.testnet.links.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import argparse
import contextlib
import itertools
import math
import tempfile
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from diprober.text.tables import aligned
from estimator.errors import DiProberError
from prober.settings.config import PathsConfig
from prober.tor.client import TorClient
from prober.tor.client_pool import ClientPool
from sim.testnet.clients.steady_flows import Flow, Traffic
from sim.testnet.conditions import parse_conditions
from sim.testnet.links.namespace import Site
from sim.testnet.network import PrivateNetwork

_CIRCUITS, _GREEDY_CLIENTS = 8, 8
_WARM_UP, _SECONDS = 5, 5
_PLACEMENTS = ("first hop, 2 clients", "first hop, 8 clients", "middle hop")


def _total(network: PrivateNetwork, clients: Sequence[TorClient], paths: Sequence[tuple[str, ...]]) -> float:
    traffic = Traffic([(Site("127.0.0.1"), client) for client in clients], network.traffic.source)
    traffic.replace([Flow(path, math.inf) for path in paths])
    total = sum(traffic.rates(_WARM_UP, _SECONDS))
    traffic.stop()
    return total


def _shares(network: PrivateNetwork, clients: Sequence[TorClient]) -> list[float]:
    """Of the guard's capacity, for each placement."""
    host = [host for host in network.targets if host.node.role == "guard"][-1]
    guard, helpers = host.fingerprint, [host.fingerprint for host in network.hosts if host.node.role == "helper"]
    exits = helpers[:_CIRCUITS]
    if network.load == "full":
        network.start_flows([(guard, helpers[-1], last) for last in itertools.islice(exits, _GREEDY_CLIENTS)])
    two_hops = [(guard, last) for last in exits]
    three_hops = [(first, guard, last) for first, last in zip(helpers[::-1], exits, strict=False)]
    runs = (clients[:2], two_hops), (clients, two_hops), (clients[:2], three_hops)
    return [_total(network, *run) / host.node.capacity for run in runs]


def _one_network(conditions: str, is_full: bool, seed: int) -> list[float]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        network = PrivateNetwork(folder, 12, seed, "full" if is_full else "idle", parse_conditions(conditions))
        config = stack.enter_context(network).scanner_config(PathsConfig(folder / "scanner"))
        tors = stack.enter_context(contextlib.closing(ClientPool(config, threading.Event())))
        tors.start()
        tors.want(_CIRCUITS)
        while len(tors.clients) < _CIRCUITS:
            time.sleep(0.1)
        return _shares(network, tors.clients)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds, rows = range(1, parser.parse_args().seeds + 1), []
    for name, conditions, is_full in (("idle, windows", "windows", False), ("8 greedy clients", "delay", True)):
        print(f"Running {name}", file=sys.stderr)
        shares = np.array([_one_network(conditions, is_full, seed) for seed in seeds])
        rows.append([name, *(f"{column.mean():.2f} ({column.min():.2f})" for column in shares.T)])
    print(aligned([f"{_CIRCUITS} circuits' total over the capacity", *_PLACEMENTS], rows), end="")


if __name__ == "__main__":
    try:
        main()
    except DiProberError as error:
        sys.exit(f"error: {error}")
