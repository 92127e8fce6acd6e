"""Checks the private network's truth by flooding each idle relay: python -m benchmarks.real_tor.flood"""

import sys

from sim.testnet.links.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import argparse
import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from diprober.text.tables import aligned
from estimator.errors import DiProberError
from sim.testnet.conditions import Conditions, parse_conditions
from sim.testnet.network import PrivateNetwork
from sim.testnet.nodes import Host

# Half of what a window allows over the longest three hops.
_RATE_FOR_EACH_CIRCUIT = 130e3
_WARM_UP, _SECONDS = 10, 10


def _entries_and_exits(network: PrivateNetwork) -> tuple[list[str], list[str]]:
    helpers = [host.fingerprint for host in network.hosts if host.node.role == "helper"]  # The exits come first.
    return helpers[len(helpers) // 2 :], helpers[: len(helpers) // 2]


def flood(network: PrivateNetwork, relays: Sequence[Host], seconds: float = _SECONDS) -> list[float]:
    """The bytes/s that each relay carries as the middle of many circuits between dedicated helpers."""
    ends = itertools.cycle(zip(*_entries_and_exits(network), strict=True))
    paths: list[tuple[str, ...]] = [
        (entry, host.fingerprint, last)
        for host in relays
        for entry, last in itertools.islice(ends, max(math.ceil(host.node.capacity / _RATE_FOR_EACH_CIRCUIT), 3))
    ]
    carried = list(zip(paths, _rates(network, paths, seconds), strict=True))
    return [sum(rate for path, rate in carried if path[1] == host.fingerprint) for host in relays]


def best_circuit(network: PrivateNetwork, relay: Host, seconds: float = _SECONDS) -> float:
    """The best rate of four two-hop circuits, such as probes use."""
    entries, exits = _entries_and_exits(network)
    paths = [(h, relay.fingerprint) for h in entries] if relay.node.exits else [(relay.fingerprint, h) for h in exits]
    return max(_rates(network, [*paths[:4]], seconds))


def _rates(network: PrivateNetwork, paths: list[tuple[str, ...]], seconds: float) -> list[float]:
    network.start_flows(paths)
    rates = network.traffic.rates(_WARM_UP, seconds)
    network.traffic.stop()
    return rates


def _batches(network: PrivateNetwork) -> Iterator[list[Host]]:
    """Relays that can be flooded together, since between them they are no faster than the fastest."""
    batch: list[Host] = []
    for host in network.targets:
        if batch and sum(h.node.capacity for h in (*batch, host)) > network.targets[-1].node.capacity:
            yield batch
            batch = []
        batch.append(host)
    yield batch


def _row(network: PrivateNetwork) -> list[str]:
    rates = [rate for batch in _batches(network) for rate in flood(network, batch)]
    flooded = list(zip((host.node for host in network.targets), rates, strict=True))
    links = [rate / node.capacity for node, rate in flooded if not node.rate_limit]
    buckets = [rate / node.capacity for node, rate in flooded if node.rate_limit]
    yields = [rate / node.rate_limit for node, rate in flooded if node.rate_limit]
    fastest, line = network.targets[-1], network.machines.delay_line
    limited = Conditions.WINDOWS in network.conditions
    return [
        *(f"{min(ratios):.3f} to {max(ratios):.3f}" if ratios else "-" for ratios in (links, buckets, yields)),
        f"{fastest.node.capacity / best_circuit(network, fastest):.1f}" if limited else "-",
        f"{line.counts().troubled_share:.2%}" if line else "-",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conditions", default="internet", help="its helpers are dedicated and its links not shared")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    conditions = parse_conditions(options.conditions) & ~(Conditions.ORDINARY_HELPERS | Conditions.SHARED_LINK)
    rows = []
    for seed in range(1, options.seeds + 1):
        print(f"Flooding the relays of seed {seed}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder, PrivateNetwork(Path(folder), 12, seed, "idle", conditions) as net:
            rows.append([str(seed), *_row(net)])
    header = ["seed", "links: flood/truth", "buckets: flood/truth", "flood/setting", "circuits for the fastest", "late"]
    print(aligned(header, rows), end="")


if __name__ == "__main__":
    try:
        main()
    except DiProberError as error:
        sys.exit(f"error: {error}")
