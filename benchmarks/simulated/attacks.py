"""What each attack gains on a fifth of the simulated public network, beside sbws's formula."""

from collections.abc import Iterator
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed

from benchmarks.pages import table
from benchmarks.simulated.worlds import PUBLIC
from estimator.arrays import Bools
from estimator.methods.names import DEFAULT_METHOD
from estimator.methods.net import usual_traffic
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation

_Keys = dict[str, Any]

# A cheat's gain raises its weight, and so its next gain. That is worst where one scanner alone sets the weights.
_ALONE = {"epochs": 30, "other_scanners": 0, "report_liars": 0}
_FAVOURING = _ALONE | {"favouritism": 0.01, "two_hops": True}
_ATTACKS: dict[str, _Keys] = {
    "Claim tenfold bandwidth and traffic": _ALONE | {"liars": 0.01},
    "Share a link and an address": {"shared_links": 1, "epochs": 3},
    "Share a link on unrelated addresses": {"hidden_links": 0.01, "epochs": 6},
    "Favour two-hop probes": _FAVOURING,
    "Favour every probe": _FAVOURING | {"favours_covert": True},
    "Favour every probe, and report tenfold traffic": _FAVOURING | {"favours_covert": True, "cheats_lie": True},
}
_COLUMNS = [(load, method) for load in (0.35, 0.6) for method in (DEFAULT_METHOD, "sbws")]
_CAPS = 1.25, usual_traffic.MOST_CREDIT, 2.0
_COLLUSIONS: list[_Keys] = [
    *({"collusion": kind, "claimed_traffic": k} for kind in ("rate-limits", "reports") for k in (0.25, 4)),
    {"collusion": "slow-helpers"},
    {"collusion": "fickle-helpers"},
]


def _passes(method: str, keys: _Keys, seed: int) -> Iterator[Simulation]:
    scenario = {key: value for key, value in (PUBLIC | keys).items() if key != "cheats_lie"}
    simulation = Simulation(build_scenario(scenario | {"scale": 0.2, "seed": seed}), method)
    if "cheats_lie" in keys:
        simulation.self_reports.lies_of_traffic |= simulation.population.attackers.favours
    for _ in range(simulation.scenario.epochs):
        simulation.step()
        yield simulation


def _ratio(simulation: Simulation, relays: Bools) -> float:
    return float(np.nansum(simulation.snapshot.estimate[relays]) / simulation.snapshot.truth[relays].sum())


def _gain(simulation: Simulation) -> float:
    """The attackers' estimates over their capacities, relative to the honest relays'."""
    relays = simulation.population
    cheats = relays.attackers.favours | relays.attackers.shares_a_link | relays.lies
    return _ratio(simulation, cheats) / _ratio(simulation, ~cheats)


def _lasting_gain(method: str, keys: _Keys, seed: int) -> str:
    """The last third of the passes is averaged, because sbws's formula swings up and down with each."""
    gains = [_gain(simulation) for simulation in _passes(method, keys, seed)]
    return f"{np.mean(gains[2 * len(gains) // 3 :]):.2f}"


def _shift(keys: _Keys, seed: int) -> float:
    """How far colluders move the estimates of all other relays, or of those that they aim at."""
    *_, honest = _passes(DEFAULT_METHOD, {}, seed)
    *_, lied = _passes(DEFAULT_METHOD, {"colluders": 0.1} | keys, seed)
    attackers = lied.population.attackers
    groups = (group for group in (~attackers.colludes, attackers.is_victim) if group.any())
    return max(abs(_ratio(lied, group) / _ratio(honest, group) - 1) for group in groups)


def _under_a_cap(cap: float, load: float, seed: int) -> tuple[float, float, float]:
    """The liars' gain, the share of honest relays that report more than the cap, and how much those lose."""
    with patch.object(usual_traffic, "MOST_CREDIT", cap):
        simulation = Simulation(
            build_scenario(PUBLIC | {"report_liars": 0.1, "utilisation": load, "scale": 0.2, "seed": seed}),
            DEFAULT_METHOD,
        )
        *_, last = (simulation.step() for _ in range(simulation.scenario.epochs))
        capped = last.relay[usual_traffic.usual_traffic(last, usual_traffic.reported_total(last)).is_capped]
        lies = simulation.self_reports.lies_of_traffic
        is_capped = np.isin(simulation.snapshot.identity, capped)
        gain = _ratio(simulation, lies) / _ratio(simulation, ~lies)
        loss = 1 - _ratio(simulation, ~lies & is_capped) / _ratio(simulation, ~lies & ~is_capped)
    return gain, float(is_capped[~lies].mean()), loss


def _caps(seed: int) -> str:
    cases = list(product(_CAPS, (0.35, 0.6)))
    results = Parallel(-1)(delayed(_under_a_cap)(*case, each) for case in cases for each in range(seed, seed + 3))
    means = np.reshape(results, (len(cases), -1, 3)).mean(axis=1)
    rows = (
        [f"{cap}", f"{load:.0%}", f"{gain:.2f}", f"{capped:.0%}", f"{loss:.1%}"]
        for (cap, load), (gain, capped, loss) in zip(cases, means, strict=True)
    )
    return table(["Cap", "Load", "Liars' gain", "Honest relays above the cap", "Their loss"], rows)


def figures(seed: int) -> dict[str, str]:
    gains = Parallel(-1)(
        delayed(_lasting_gain)(method, keys | {"utilisation": load}, seed)
        for keys in _ATTACKS.values()
        for load, method in _COLUMNS
    )
    rows = ([name, *cells] for name, cells in zip(_ATTACKS, np.reshape(gains, (len(_ATTACKS), -1)), strict=True))
    return {
        "attacks": table(["Attack", "Gain at 35% load", "sbws", "At 60%", "sbws"], rows),
        "cap": _caps(seed),
        "collusion": f"{max(Parallel(-1)(delayed(_shift)(keys, seed) for keys in _COLLUSIONS)):.1%}",
    }
