"""Relays under tgen's users, with weights as wrong as the public ones.

On the public network, helpers are among the fastest quarter and have room to spare. Simulating the users of such relays
would take days, so here the helpers have their spare rate and a weight that draws no users.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.shadow.scans import WEIGHT_ERROR, add_observer, assessment_of, helpers, records_of, scan_without_pause
from benchmarks.shadow.tools import FAR, NEAR, USERS_START, Relay, Tools, Users, numbers
from prober.core.widening import THREE_HOP_MAX_WIDTH
from sim.flow.network.public_network import public_relays
from sim.shadow.experiment import Experiment

RELAYS, SLOWEST, FASTEST = 10, 2e6, 10e6
# The users' traffic stops growing after about four minutes.
SCAN_START = USERS_START + 300
_END = SCAN_START + 600
# With so many, each circuit of the widest probes has two helpers of its own, as it has in public.
_HELPERS = 4 * THREE_HOP_MAX_WIDTH
_HELPER_RATE, _HELPER_WEIGHT = 20e6, 1e3
# What all three relays together carry for each of tgen's circuits, in the first quarter of an hour.
_RELAYED_FOR_EACH_CIRCUIT = 8.5e6
_USER_PROCESSES = 8
# Whether it is a guard, and whether it is an exit.
_KINDS = (True, False), (True, True), (False, False), (False, True)


def draw_relays(count: int, slowest: float, fastest: float, seed: int) -> list[Relay]:
    """Evenly spaced among the public network's relays within these rates, and each as far away as it is there."""
    public, rng = public_relays(seed), np.random.default_rng(seed)
    assert public.is_far is not None
    rows = np.flatnonzero((public.capacity >= slowest) & (public.capacity <= fastest))
    rows = rows[np.argsort(public.capacity[rows])]
    chosen = [int(part[len(part) // 2]) for part in np.array_split(rows, count)]
    kinds = itertools.chain.from_iterable(rng.permutation(_KINDS).tolist() for _ in itertools.count())
    return [
        Relay(
            capacity=float(public.capacity[row]),
            weight=float(public.capacity[row] * rng.lognormal(0, WEIGHT_ERROR)),
            is_guard=is_guard,
            is_exit=is_exit,
            country=str(rng.choice(FAR if public.is_far[row] else NEAR)),
        )
        for row, (is_guard, is_exit) in zip(chosen, kinds, strict=False)
    ]


def users_for(relays: list[Relay], load: float, benchmarking: int = 0) -> Users:
    capacity = sum(relay.capacity for relay in relays)
    return Users(load * capacity / _RELAYED_FOR_EACH_CIRCUIT, _USER_PROCESSES, benchmarking)


def simulate(tools: Tools, folder: Path, seed: int, load: float) -> None:
    relays = draw_relays(RELAYS, SLOWEST, FASTEST, seed)
    all_relays = [*relays, *helpers(_HELPERS, _HELPER_RATE, _HELPER_WEIGHT)]
    experiment = tools.generate(folder, all_relays, users_for(relays, load), seed)
    helping = [fingerprint for fingerprint, number in numbers(experiment) if number >= len(relays)]
    add_observer(experiment, SCAN_START, {"helpers": helping, "slots": 1})
    scan_without_pause(experiment)
    tools.simulate(experiment, _END)


def result(tools: Tools, folder: Path, seed: int) -> dict[str, Any]:
    experiment = Experiment(folder / "tornet")
    found, records = assessment_of(experiment), records_of(experiment)
    pairs = [record for record in records if record.is_success and record.relayed is not None]
    usual = {relay: np.mean([pair.relayed for pair in pairs if pair.fingerprint == relay]) for relay in found.rows}
    filled = [pair for pair in pairs if pair.limit == "target"]
    left_by_probes = sum(float(found.truth[found.rows[pair.fingerprint]]) - pair.total for pair in filled)
    rows = [row for relay, row in found.rows.items() if not found.is_bound[row] and relay in usual]
    return {
        "load": sum(usual.values()) / float(found.truth.sum()),
        "error": found.score.error,
        "coverage": found.score.coverage,
        "misplaced": found.score.misplaced,
        "error_without_traffic": assessment_of(experiment, reports=False).score.error,
        "kept": left_by_probes / sum(pair.relayed or 0 for pair in filled),
        "inferred_kept": float(found.clients[rows].sum() / sum(usual[found.fingerprints[row]] for row in rows)),
        "relays": [
            {"truth": float(truth), "estimate": float(estimate), "is_bound": bool(is_bound)}
            for truth, estimate, is_bound in zip(found.truth, found.capacity, found.is_bound, strict=True)
        ],
    }
