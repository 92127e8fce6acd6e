"""What each attack gains on the simulated public network, beside sbws's formula: python -m benchmarks.attacks"""

import argparse
import json
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from diprober.text.tables import aligned
from estimator.interface import Suspicion
from estimator.support.arrays import Bools
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation

_Keys = dict[str, Any]
_Run = Callable[..., Simulation]

NET, SBWS = "diprober-net", "sbws"
_CHEATS = {"epochs": 50, "other_scanners": 0, "favouritism": 0.01, "two_hops": True}
_NO_CHECKS = {"covert_share": 0, "joint_share": 0}
_LINKS: dict[str, _Keys] = {
    "half of the shared addresses, 3 passes": {"shared_links": 0.5, "epochs": 3},
    "all of them, 3 passes": {"shared_links": 1, "epochs": 3},
    "all of them, 6 passes": {"shared_links": 1, "epochs": 6},
    "1% of the relays, in fours on unrelated addresses, 6 passes": {"hidden_links": 0.01, "epochs": 6},
}
_FAVOURS: dict[str, _Keys] = {
    f"recognises {probes}, {load:.0%} load": _CHEATS | {"utilisation": load, "favours_covert": knows}
    for probes, knows in (("two-hop probes", False), ("every probe", True))
    for load in (0.35, 0.6, 0.9)
}
_LIES: dict[str, _Keys] = {
    f"{lie}, {load:.0%} load": {"other_scanners": 0, "utilisation": load, "report_liars": 0} | keys
    for lie, keys in {
        "lie": {"report_liars": 0.01},
        "lie and favour two-hop probes": {"favouritism": 0.01, "two_hops": True},
        "lie and favour every probe": {"favouritism": 0.01, "favours_covert": True},
    }.items()
    for load in (0.35, 0.6)
}
_COLLUSIONS: dict[str, _Keys] = {
    "nothing": {},
    **{f"rate limits that imply {k:g} times the traffic": {"claimed_traffic": k} for k in (0.25, 0.5, 0.75, 1.5, 2, 4)},
    "reports of four times their traffic": {"collusion": "reports", "claimed_traffic": 4},
    "reports of a quarter of it": {"collusion": "reports", "claimed_traffic": 0.25},
    "helpers that are slow for rivals": {"collusion": "slow-helpers"},
    "helpers that slow down as probe 2 starts": {"collusion": "fickle-helpers"},
}


def _ratio(simulation: Simulation, seats: Bools) -> float:
    return float(np.nansum(simulation.snapshot.estimate[seats]) / simulation.snapshot.truth[seats].sum())


def _gain(simulation: Simulation) -> str:
    """The attackers' estimates over their due, relative to the honest relays'."""
    attackers = simulation.population.attackers
    gaining = attackers.favours | attackers.shares_a_link
    return f"{_ratio(simulation, gaining) / _ratio(simulation, ~gaining):.2f}"


def _share(simulation: Simulation, seats: Bools, among: Bools | None = None) -> str:
    truth = simulation.snapshot.truth
    among = np.ones(len(truth), bool) if among is None else among
    return f"{truth[seats & among].sum() / truth[among].sum():.2%}"


def _with(simulation: Simulation, suspicion: Suspicion) -> Bools:
    suspected = simulation.estimates.suspected()
    return np.array([suspicion in suspected.get(relay, Suspicion(0)) for relay in simulation.population.names])


def _shared_link(run: _Run, keys: _Keys) -> list[str]:
    added: list[float] = []
    ours = run(NET, keys, lambda cost: added.append(cost.joint_bytes / (cost.bytes - cost.joint_bytes)))
    unchecked, groups = run(NET, keys | _NO_CHECKS), ours.estimates.grouped()
    wrong = np.array([relay in groups for relay in ours.population.names]) & ~ours.population.attackers.shares_a_link
    misplaced = [f"{each.snapshot.misplaced():.1%}" for each in (ours, unchecked)]
    return [*map(_gain, (ours, unchecked, run(SBWS, keys))), *misplaced, _share(ours, wrong), f"{max(added):.0%}"]


def _favouritism(run: _Run, keys: _Keys) -> list[str]:
    ours = run(NET, keys | {"epochs": 25})
    halfway, cheats = _gain(ours), ours.population.attackers.favours
    for _ in range(25):
        ours.step()
    others = ["", ""] if keys["favours_covert"] else [_gain(run(NET, keys | _NO_CHECKS)), _gain(run(SBWS, keys))]
    flagged, held = _with(ours, Suspicion.FAVOURS_PROBES), _with(ours, Suspicion.UNCHECKED)
    shares = _share(ours, flagged, cheats), _share(ours, flagged, ~cheats), _share(ours, held, ~cheats)
    return [_gain(ours), halfway, *others, *shares]


def _false_reports(run: _Run, keys: _Keys) -> list[str]:
    ours, gains = run(NET, keys | {"epochs": 0}), []
    lies = ours.self_reports.lies_of_traffic
    lies |= ours.population.attackers.favours
    for passes in (3, 27):
        for _ in range(passes):
            ours.step()
        gains.append(f"{_ratio(ours, lies) / _ratio(ours, ~lies):.2f}")
    return gains


@cache
def _honest(run: _Run, method: str) -> Simulation:
    return run(method, {"epochs": 3})


def _collusion(run: _Run, keys: _Keys) -> list[str]:
    return [cell for method in (NET, SBWS) for cell in _moves(run, method, keys)]


def _moves(run: _Run, method: str, keys: _Keys) -> list[str]:
    honest = _honest(run, method)
    if not keys:
        return ["", "", f"{honest.snapshot.misplaced():.1%}"]
    lied = run(method, {"epochs": 3, "colluders": 0.1} | keys)
    attackers = lied.population.attackers
    moves = (_ratio(lied, seats) / _ratio(honest, seats) - 1 for seats in (~attackers.colludes, attackers.is_rival))
    return [*(f"{move:+.1%}" for move in moves), f"{lied.snapshot.misplaced():.1%}"]


# The headings, the cases, and what makes a case's cells.
_TABLES: dict[str, tuple[list[str], dict[str, _Keys], Callable[[_Run, _Keys], list[str]]]] = {
    "shared-links": (
        ["shared links", "gain", "no tests", "sbws", "misplaced", "no tests", "wrongly grouped", "most bytes added"],
        _LINKS,
        _shared_link,
    ),
    "favouritism": (
        ["favouritism", "gain", "at epoch 25", "no checks", "sbws", "flagged", "honest flagged", "held back"],
        _FAVOURS,
        _favouritism,
    ),
    "false-reports": (["1% of the relays", "gain after 3 passes", "after 30"], _LIES, _false_reports),
    "collusion": (
        ["a tenth of the weight with", "others move", "rivals", "misplaced", "sbws: others", "rivals", "misplaced"],
        _COLLUSIONS,
        _collusion,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=_TABLES, action="append", help="by default, all")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep finished rows here, and resume from them")
    options = parser.parse_args()

    def run(method: str, keys: _Keys, on_pass: Callable[[Any], None] = lambda cost: None) -> Simulation:
        public = {"network": "public", "conditions": "internet", "scale": options.scale, "seed": options.seed}
        simulation = Simulation(build_scenario(public | keys | {"epochs": _CHEATS["epochs"]}), method)
        for _ in range(keys["epochs"]):
            simulation.step()
            on_pass(simulation.last_pass)
        return simulation

    for name in options.table or _TABLES:
        header, cases, cells = _TABLES[name]
        file = options.out and options.out / f"{name}-{options.scale:g}-{options.seed}.json"
        rows = json.loads(file.read_text()) if file and file.exists() else {}
        for case in [case for case in cases if case not in rows]:
            print(f"Running {name}: {case}", file=sys.stderr)
            rows[case] = cells(run, cases[case])
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(json.dumps(rows))
        print(aligned(header, [[case, *rows[case]] for case in cases]), flush=True)


if __name__ == "__main__":
    main()
