"""A trial runs one scanner on one private network, feeds its weights back, and scores it against the truth."""

import contextlib
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import diprober
from benchmarks.real_tor.link_watch import LinkWatch
from benchmarks.real_tor.scanners import DiProber, Pass, Sbws
from estimator import scoring
from estimator.pairs import CLASS_NAMES
from sim.testnet.clients.load import LoadName
from sim.testnet.conditions import parse_conditions
from sim.testnet.network import PrivateNetwork
from sim.testnet.plan import Node

PASSES = 4
SBWS_PACKAGES = "debian"
_LEAST_WEIGHT = 1000.0
_OBSERVING_SECONDS = 20


def _vote(network: PrivateNetwork, weights: Mapping[str, float], scanner: DiProber | Sbws) -> None:
    voted = {relay: weights.get(relay, _LEAST_WEIGHT) for relay in network.truth}
    if isinstance(scanner, Sbws):  # It finds its helpers by their weight, so they get the high one that they deserve.
        voted |= {host.fingerprint: 10 * max(voted.values()) for host in network.hosts if host.node.role == "helper"}
    network.renew_descriptors()
    lines = "".join(f"node_id=${relay} bw={weight / 1000:.0f}\n" for relay, weight in voted.items())
    network.vote(f"{int(time.time())}\n{lines}", None if isinstance(scanner, Sbws) else scanner.service.tors.network)


def score(found: Pass, truth: Mapping[str, float], nodes: list[Node]) -> dict[str, Any]:
    """A relay without an estimate counts as wholly wrong."""
    estimate, true = np.array([(found.estimates.get(relay, 0.0), rate) for relay, rate in truth.items()]).T
    classes = np.array([CLASS_NAMES.index(node.role) for node in nodes])
    low, high = np.array([found.intervals.get(relay, (0.0, 0.0)) for relay in truth]).T
    scored = scoring.score(estimate, true, classes, low, high)
    return {
        "error": scored.error,
        "misplaced": scored.misplaced,
        "coverage": scored.coverage if found.intervals else None,
        "relays": found.relays,
        "seconds": found.seconds,
        "bytes": found.received,
    }


@dataclass(frozen=True)
class Trial:
    conditions: str
    load: float = 0
    """The share of the capacity that the users ask for."""
    is_sbws: bool = False
    public_defaults: bool = False
    """DiProber has the placement, the covert pairs and the budget that it would have on the public network."""

    def run(self, folder: Path) -> dict[str, Any]:
        load: LoadName = "under" if self.load else "idle"
        conditions = parse_conditions(self.conditions)
        network = PrivateNetwork(folder / "nodes", load=load, conditions=conditions, utilisation=self.load or None)
        with network, contextlib.ExitStack() as stack:
            network.write_truth(folder / "truth.csv")
            passes, wires = _passes(network, self._scanner(network, folder, stack)), network.machines.delay_line
            result = {"passes": passes, "late_packets": wires.counts().troubled_share if wires else None}
        if not self.is_sbws:
            result["error_without_reports"] = diprober.assess(
                folder / "log", truth=folder / "truth.csv", reports=False
            ).score.error
        return result

    def _scanner(self, network: PrivateNetwork, folder: Path, stack: contextlib.ExitStack) -> DiProber | Sbws:
        if not self.is_sbws:
            return DiProber(network, folder, stack, self.public_defaults)
        if network.users:  # sbws scales the observed bandwidths, so the relays must have seen their users.
            time.sleep(_OBSERVING_SECONDS)
            network.renew_descriptors(wait=True)
        return Sbws(network, folder, folder.parent / SBWS_PACKAGES, stack)


def _passes(network: PrivateNetwork, scanner: DiProber | Sbws) -> list[dict[str, Any]]:
    weights, passes = {host.fingerprint: 1000.0 * host.node.first_weight for host in network.targets}, []
    with (links := LinkWatch(network)).watching():
        for number in range(1, PASSES + 1):
            _vote(network, weights, scanner)
            found = scanner.one_pass()
            weights = found.weights
            passes.append(score(found, network.truth, [host.node for host in network.targets]))
            passes[-1]["seconds_full"] = list(filter(None, (links.seconds_full(*visit) for visit in found.visits)))
            print(f"  pass {number}: {found.seconds:.0f} s, mean error {passes[-1]['error']:.1%}", file=sys.stderr)
    return passes
