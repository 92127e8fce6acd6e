"""Checks the private network's true capacities by flooding each idle relay."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from sim.testnet.conditions import parse_conditions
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


def run(folder: Path) -> dict[str, list[float]]:
    """Each relay's flood over its true capacity."""
    with PrivateNetwork(folder / "nodes", conditions=parse_conditions("internet,dedicated-helpers")) as network:
        rates = [rate for batch in _batches(network) for rate in flood(network, batch)]
    flooded = list(zip((host.node for host in network.targets), rates, strict=True))
    return {
        "links": [rate / node.capacity for node, rate in flooded if not node.rate_limit],
        "rate_limits": [rate / node.capacity for node, rate in flooded if node.rate_limit],
    }
