"""diprober-net with each of its parts removed in turn, on simulated logs: python -m benchmarks.ablation"""

import argparse
import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

from diprober.tables import aligned
from estimator.interface import Load
from estimator.methods.net import beliefs, calibration, censoring, method, regression, variation
from estimator.methods.net.traffic import Evidence
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.tracker import Tracker
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation

_PUBLIC = {"network": "public", "conditions": "internet", "epochs": 3}
_SINGLE = _PUBLIC | {"max_width": 1, "steady_weights": True}
_MOVING = {"noise": 0.1, "epochs": 24, "weight_jitter": 0.15, "load": "under", "demand": "pareto"}
_SPARSE = {"epochs": 72, "measured_share": 0.08, "daily_swing": 0.4, "outliers": 0.05, "helper_limited": 0.2}
# The scenario, the method that sets the weights, and whether only a pairs table's columns are kept.
_CASES: dict[str, tuple[dict[str, Any], str, bool]] = {
    "public": (_PUBLIC, "diprober-net", False),
    "public, 15% load": (_PUBLIC | {"utilisation": 0.15, "steady_weights": True}, "diprober-net", False),
    "table, free paths": (_SINGLE | {"circuit_limit": 1e12, "scanner_link": 1e12}, "sbws", True),
    "table, limited paths": (_SINGLE, "sbws", True),
    "sparse, daily swing": (_MOVING | _SPARSE, "actual", False),
    "restless traffic": (_MOVING | {"epochs": 8, "passing_traffic_error": 0.4}, "actual", False),
    "quiet hours": (_MOVING | {"epochs": 14}, "actual", False),
}


def _without(source: str) -> list[tuple[object, str, object]]:
    original = Evidence.set
    return [(Evidence, "set", lambda self, name, *rest: name == source or original(self, name, *rest))]


def _steady(**fixed: Any) -> Callable[..., variation.Variation]:
    return lambda *arguments: replace(variation.fit_variation(*arguments), **fixed)


_REMOVALS: dict[str, Sequence[tuple[object, str, object]]] = {
    "nothing": (),
    **{source: _without(source) for source in ("weights", "rate limits", "displacement")},
    "rejection of outliers": [(regression.Balance, "without_outliers", lambda balance, *_: balance)],
    "daily cycle": [(calibration, "fit_variation", _steady(cycle=(0.0, 0.0)))],
    "passing factor": [(calibration, "fit_variation", _steady(passing=0.0))],
    "lasting factor": [(calibration, "fit_variation", _steady(lasting=0.0))],
    "unusual hours": [(variation, "surprise", lambda _: 1.0), (beliefs, "surprise", lambda _: 1.0)],
    "second reading": [(method, "plausible_censorings", lambda _: [censoring.Censoring()])],
}


def _log(case: str, scale: float, seed: int) -> tuple[list[Pairs], dict[str, float]]:
    keys, weighting, is_table = _CASES[case]
    scenario, epochs = build_scenario(keys | {"scale": scale, "seed": seed}), list[Pairs]()
    final = Simulation(scenario, weighting).run(epochs.append).final
    if case == "quiet hours":  # Half of the clients leave for the last two epochs.
        quiet = Simulation(replace(scenario, clients=scenario.mean_clients / 2), weighting)
        epochs[-2:] = [quiet.step() for _ in epochs][-2:]
    truth = dict(zip(final.fingerprints, final.truth.tolist(), strict=True))
    return [_as_table(epoch) if is_table else epoch for epoch in epochs], truth


def _as_table(pairs: Pairs) -> Pairs:
    unknown = np.full(len(pairs), np.nan)
    return replace(pairs, first=unknown, weight=unknown, advertised=unknown, marks=0 * pairs.marks)


def _cell(epochs: Sequence[Pairs], truth: Mapping[str, float]) -> str:
    tracker = Tracker(build_estimator("diprober-net", Load()))
    for epoch in epochs:
        tracker.feed(epoch)
    found = tracker.estimates()
    assert found.low is not None and found.high is not None
    true = np.array([truth[relay] for relay in found.fingerprints])
    error, coverage = np.abs(found.capacity / true - 1).mean(), np.mean((found.low <= true) & (true <= found.high))
    return f"{100 * error:.1f} ({coverage:.0%}, {np.median(found.high / found.low):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1.0, help="of the networks")
    options = parser.parse_args()
    logs, rows = [_log(case, options.scale, options.seed) for case in _CASES], []
    for part, replacements in _REMOVALS.items():
        with contextlib.ExitStack() as removed:
            for owner, name, replacement in replacements:
                removed.enter_context(patch.object(owner, name, replacement))
            rows.append([part, *(_cell(*log) for log in logs)])
    print(aligned(["removed", *_CASES], rows), end="")
    print("Mean error in %, with the intervals' coverage and their median high/low in brackets.")


if __name__ == "__main__":
    main()
