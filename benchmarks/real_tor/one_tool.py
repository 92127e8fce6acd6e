"""Runs one trial in closed loop, and scores each pass against the truth."""

import sys

from sim.testnet.links.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import contextlib
import json
import shutil
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.real_tor.link_watch import LinkWatch
from benchmarks.real_tor.scanners import DiProber, Pass, Sbws
from benchmarks.real_tor.trials import RESULT, Trial
from diprober.commands.demo import write_truth
from estimator.dirspec.bandwidth_weights import bandwidth_weights, position_probabilities
from estimator.errors import DiProberError
from estimator.files.documents import write_atomically
from estimator.pairs import CLASS_NAMES
from sim.flow.results import Snapshot
from sim.testnet.clients.steady_flows import draw_paths
from sim.testnet.conditions import Conditions, parse_conditions
from sim.testnet.network import PrivateNetwork
from sim.testnet.plan import Node

_CLIENT_DRAWS = 6
_LEAST_WEIGHT = 1000.0
_OBSERVING_SECONDS = 20


def _start_flows(network: PrivateNetwork, weights: Mapping[str, float], rng: np.random.Generator) -> None:
    """Over the targets alone, so that the helpers' weights do not matter to the clients."""
    weight = np.array([weights.get(relay, _LEAST_WEIGHT) for relay in network.truth])
    is_guard, is_exit = (np.array([host.node.role == role for host in network.targets]) for role in ("guard", "exit"))
    p = position_probabilities(weight, is_guard, is_exit, bandwidth_weights(weight, is_guard, is_exit))
    network.start_flows(draw_paths(list(network.truth), p, rng.poisson(network.true_load().clients or 0), rng))


def _vote(network: PrivateNetwork, weights: Mapping[str, float], scanner: DiProber | Sbws) -> None:
    voted = {relay: weights.get(relay, _LEAST_WEIGHT) for relay in network.truth}
    if isinstance(scanner, Sbws):  # It finds its helpers by their weight, so they get the high one that they deserve.
        voted |= {host.fingerprint: 10 * max(voted.values()) for host in network.hosts if host.node.role == "helper"}
    network.renew_descriptors()
    lines = "".join(f"node_id=${relay} bw={weight / 1000:.0f}\n" for relay, weight in voted.items())
    network.vote(f"{int(time.time())}\n{lines}", None if isinstance(scanner, Sbws) else scanner.service.tors.network)


def _client_rates(network: PrivateNetwork, weights: Mapping[str, float]) -> list[float]:
    rates: list[float] = []
    for draw in range(_CLIENT_DRAWS if network.load != "idle" else 0):
        _start_flows(network, weights, np.random.default_rng(draw))
        rates += network.traffic.rates(warm_up=2, seconds=4)
    return [float(np.mean(rates)), float(np.percentile(rates, 10))] if rates else []


def score(found: Pass, truth: Mapping[str, float], nodes: list[Node]) -> dict[str, Any]:
    """A relay without an estimate counts as wholly wrong."""
    estimate, true = np.array([(found.estimates.get(relay, 0.0), rate) for relay, rate in truth.items()]).T
    classes, machines = np.array([CLASS_NAMES.index(node.role) for node in nodes]), [node.machine for node in nodes]
    special = np.array([node.favours_scanner or machines.count(node.machine) > 1 for node in nodes])
    ratios = [estimate[rows].sum() / max(true[rows].sum(), 1) for rows in (special, ~special)]
    covered = [low <= truth[relay] <= high for relay, (low, high) in found.intervals.items()]
    return {
        "error": float(np.abs(estimate / true - 1).mean()),
        "share_error": float(np.abs(estimate / estimate.sum() / (true / true.sum()) - 1).mean()),
        "misplaced": Snapshot(list(truth), np.arange(len(truth)), classes, true, estimate).misplaced(),
        "lowest_ratio": float((estimate / true).min()),
        "coverage": float(sum(covered) / len(truth)) if covered else None,
        "gain": float(ratios[0] / ratios[1]) if any(special) else None,
        "grouped": found.grouped,
        "relays": found.relays,
        "seconds": found.seconds,
        "bytes": found.received,
        "measured": found.measured,
        "seconds_full": found.seconds_full,
    }


def run(trial: Trial, folder: Path, packages: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    conditions = parse_conditions(trial.conditions)
    network = PrivateNetwork(folder / "nodes", trial.relays, trial.seed, trial.load, conditions, trial.utilisation)
    with network, contextlib.ExitStack() as stack:
        write_truth(network, folder / "truth.csv")
        scanner = (
            Sbws(network, folder, packages, stack) if trial.tool == "sbws" else DiProber(network, folder, stack, trial)
        )
        weights = {host.fingerprint: 1000.0 * host.node.first_weight for host in network.targets}
        if network.users and trial.tool == "sbws":  # It scales what relays report, so they must have seen their users.
            time.sleep(_OBSERVING_SECONDS)
            network.renew_descriptors(wait=True)
        rng, passes, started = np.random.default_rng(trial.seed), [], time.monotonic()
        users_had = network.users.received if network.users else 0
        psutil.cpu_percent()
        stack.enter_context((links := LinkWatch(network)).watching())
        for number in range(1, trial.passes + 1):
            _vote(network, weights, scanner)
            if not network.users:
                _start_flows(network, weights, rng)
            found = scanner.one_pass()
            weights = weights if network.is_steady else found.weights
            passes.append(score(found, network.truth, [host.node for host in network.targets]))
            full = [links.seconds_full(*visit) for visit in found.visits]
            passes[-1]["longest_full"] = max(filter(None, full), default=None)
            print(f"  pass {number}: {found.seconds:.0f} s, mean error {passes[-1]['error']:.1%}", file=sys.stderr)
        measured, line = max(sum(each["relays"] for each in passes), 1), network.machines.delay_line
        carried = ((network.users.received if network.users else 0) - users_had) / (time.monotonic() - started)
        result = {
            "passes": passes,
            "seconds": sum(each["seconds"] for each in passes) / measured,
            "bytes": sum(each["bytes"] for each in passes) / measured,
            "cpu": psutil.cpu_percent() / 100,
            "late_packets": line.counts().troubled_share if line else None,
            "second_connections": line.firewall.refused if line and Conditions.FIREWALLS in conditions else None,
            "utilisation": 3 * carried / sum(network.truth.values()) if network.users else None,
            "clients": _client_rates(network, weights) if trial.times_clients else [],
        }
    write_atomically(folder / RESULT, json.dumps(result, indent=2))


if __name__ == "__main__":
    try:
        run(Trial(**json.loads(sys.argv[1])), Path(sys.argv[2]), Path(sys.argv[3]))
    except DiProberError as error:
        sys.exit(f"error: {error}")
