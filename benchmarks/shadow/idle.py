"""Idle relays of 1 to 130 MB/s, near and far, as exits and as others. A flood then checks the truth.

On the public network, helpers come from the fastest quarter of the relays. Here they have that quarter's usual rate
and lie in the same countries as the targets, but they are not measured, which would take hours to simulate.
"""

import itertools
import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.pages import ROOT
from benchmarks.shadow import flood
from benchmarks.shadow.scans import WEIGHT_ERROR, add_observer, assessment_of, end_after_one_pass, helpers, records_of
from benchmarks.shadow.tools import FAR, NEAR, USERS_START, Relay, Tools, Users, numbers, seconds_before, traffic_of
from estimator.arrays import Floats
from estimator.dirspec.extra_info import PAYLOAD_SHARE
from sim.shadow.adding import SCANNER
from sim.shadow.experiment import Experiment

SIZES = (1e6, 2e6, 4e6, 8e6, 16e6, 32e6, 64e6, 130e6)
_RATE_LIMITED_SIZES = (1.5e6, 6e6)
_HELPER_RATE, _HELPERS = 30e6, 64
_FASTEST_FLOODED, _FLOOD_CIRCUITS = 8e6, 24
# The flood comes last, or the scanner would take it for the relays' usual traffic.
_FLOOD_START = USERS_START + 480
_END = _FLOOD_START + flood.SECONDS + 10
# A second in which a relay sent so much of its capacity counts as full.
_FULL = 0.85


def _targets(rng: np.random.Generator) -> list[Relay]:
    """Each size has an exit and another relay. One of the two is near and one far."""
    kinds = [
        (size, is_exit, (place + is_exit) % 2 == 0, False) for place, size in enumerate(SIZES) for is_exit in (0, 1)
    ]
    kinds += [(size, False, False, True) for size in _RATE_LIMITED_SIZES]
    far = itertools.cycle(FAR)
    return [
        Relay(
            capacity=size,
            weight=size * rng.lognormal(0, WEIGHT_ERROR),
            is_guard=size > 2e6,
            is_exit=bool(is_exit),
            country=next(far) if is_far else str(rng.choice(NEAR)),
            is_rate_limited=is_rate_limited,
        )
        for size, is_exit, is_far, is_rate_limited in kinds
    ]


def simulate(tools: Tools, folder: Path, seed: int) -> None:
    targets = _targets(np.random.default_rng(seed))
    relays = [*targets, *helpers(_HELPERS, _HELPER_RATE, _HELPER_RATE)]
    experiment = tools.generate(folder, relays, Users(), seed)
    placed = {fingerprint: relays[number] for fingerprint, number in numbers(experiment)}
    helping = [fingerprint for fingerprint, number in numbers(experiment) if number >= len(targets)]
    # The slots share the helpers out. With one, most circuits get a helper of their own, as all do in public.
    add_observer(experiment, USERS_START, {"helpers": helping, "slots": 1})
    end_after_one_pass(experiment)
    _add_flood(experiment, placed, helping)
    tools.simulate(experiment, _END)


def _add_flood(experiment: Experiment, relays: Mapping[str, Relay], helping: Sequence[str]) -> None:
    entries = itertools.cycle(helper for helper in helping if not relays[helper].is_exit)
    exits = itertools.cycle(helper for helper in helping if relays[helper].is_exit)
    flooded = [name for name, relay in relays.items() if relay.capacity <= _FASTEST_FLOODED and not relay.is_exit]
    paths = [[next(entries), relay, next(exits)] for relay in flooded for _ in range(_FLOOD_CIRCUITS)]
    (experiment.host_folder(SCANNER) / flood.PATHS).write_text(json.dumps(paths))
    processes = experiment.hosts[SCANNER]["processes"]
    environment = {**processes[0]["environment"], "PYTHONPATH": str(ROOT)}
    processes.append(
        {"path": sys.executable, "args": f"-m {flood.__name__}", "environment": environment, "start_time": _FLOOD_START}
    )
    experiment.save()


def result(tools: Tools, folder: Path, seed: int) -> dict[str, Any]:
    experiment = Experiment(folder / "tornet")
    found, records = assessment_of(experiment), records_of(experiment)
    targets = _targets(np.random.default_rng(seed))
    places = dict(numbers(experiment))
    flooded = json.loads((experiment.results_folder(SCANNER) / flood.RATES).read_text())
    relays = []
    for relay in experiment.relays:
        if places[relay.fingerprint] >= len(targets):
            continue
        target, row = targets[places[relay.fingerprint]], found.rows[relay.fingerprint]
        own = [record for record in records if record.fingerprint == relay.fingerprint and record.type != "joint"]
        sent = PAYLOAD_SHARE * traffic_of(experiment, relay.name)
        seconds = [second for record in own for second in seconds_before(record.time, record.seconds)]
        relays.append(
            {
                "size": target.capacity,
                "is_exit": target.is_exit,
                "is_far": target.country in FAR,
                "is_rate_limited": target.is_rate_limited,
                "truth": relay.capacity,
                "estimate": float(found.capacity[row]),
                "is_bound": bool(found.is_bound[row]),
                "seconds_full": _seconds_full(sent[seconds], relay.capacity),
                "bytes": sum(record.received for record in own),
                "flood": flooded.get(relay.fingerprint),
            }
        )
    return {"relays": sorted(relays, key=lambda each: each["size"]), "coverage": found.score.coverage}


def _seconds_full(sent: Floats, capacity: float) -> int | None:
    return None if np.isnan(sent).any() else int((sent >= _FULL * capacity).sum())
