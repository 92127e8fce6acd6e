"""diprober-net with each of its mechanisms removed in turn, on simulated logs: python -m benchmarks.ablation"""

import argparse
import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.worlds import PUBLIC
from diprober.text.tables import aligned
from estimator.interface import Load
from estimator.methods.net import calibration, readings, traffic, variation
from estimator.methods.net.following import Residuals
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.tracker import Tracker
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation

_Patches = Sequence[tuple[object, str, object]]

_UNREPORTED = PUBLIC | {"reports": False}
_SINGLE = _UNREPORTED | {"max_width": 1, "steady_weights": True}
_MOVING = {"noise": 0.1, "epochs": 24, "weight_jitter": 0.15, "load": "under", "demand": "pareto"}
# The scenario, the method that sets the weights, and whether only a pairs table's required columns are kept.
_LOGS: dict[str, tuple[dict[str, Any], str, bool]] = {
    "public": (PUBLIC, "plain", False),
    "public, 60% load, no reports": (_UNREPORTED | {"utilisation": 0.6}, "plain", False),
    "public, scatter 0.5, no reports": (_UNREPORTED | {"lasting_traffic_error": 0.5}, "plain", False),
    "idle table, 0.5% noise": (
        _SINGLE | {"clients": 0, "noise": 0.005, "circuit_limit": 1e12, "unequal_sharing": 0, "scanner_link": 1e12},
        "plain",
        True,
    ),
    "table from slow paths": (_SINGLE, "sbws", True),
    "paper, full, steady weights": ({"noise": 0.1, "epochs": 4}, "actual", False),
    "paper, under": ({"noise": 0.1, "epochs": 20, "load": "under"}, "diprober-net", False),
    "paper, under, early": ({"noise": 0.1, "epochs": 5, "load": "under"}, "diprober-net", False),
    "sparse, daily swing": (_MOVING | {"epochs": 72, "measured_share": 0.08, "daily_swing": 0.4}, "actual", False),
    "restless traffic": (_MOVING | {"epochs": 8, "passing_traffic_error": 0.4}, "actual", False),
    "outliers and changes": (_MOVING | {"outliers": 0.05, "capacity_changes": 0.005}, "actual", False),
}


def _without_source(*names: str) -> _Patches:
    def settle(sources: Mapping[str, Any], *rest: Any) -> traffic.Traffic:
        return traffic.settle({name: each * (name not in names) for name, each in sources.items()}, *rest)

    return [(calibration, "settle", settle)]


def _with_scatters(**fixed: float) -> _Patches:
    return [(calibration, "fit_scatters", lambda *given: replace(variation.fit_scatters(*given), **fixed))]  # type: ignore[arg-type]


def _returning(value: object) -> Callable[..., object]:
    return lambda *arguments: value


# For each mechanism: the log on which it matters, and what takes it out.
_REMOVALS: dict[str, tuple[str, _Patches]] = {
    "reports": (
        "public",
        [(Tracker, "feed", lambda self, pairs, feed=Tracker.feed: feed(self, pairs.without_reports()))],
    ),
    "moving weights": ("paper, under", _without_source("weights")),
    "rate limits": ("public, 60% load, no reports", _without_source("rate limits")),
    "displacement as a source": ("paper, full, steady weights", _without_source("displacement")),
    "wavering": ("idle table, 0.5% noise", _without_source("wavering")),
    "the rate from crowded relays": ("paper, under, early", [(Residuals, "with_mean_rate", lambda _, model: model)]),
    "the sum over flows": ("paper, under", [(readings, "KNOWN_ERROR", 0)]),
    "the hour's factor": (
        "sparse, daily swing",
        [(variation.Hours, "factors", lambda _, sample, *rest: np.ones(len(sample.surveys)))],
    ),
    "the passing scatter": ("restless traffic", _with_scatters(passing=0, pair_noise=0)),
    "the lasting scatter": ("public, scatter 0.5, no reports", _with_scatters(lasting=0)),
    "slow paths": ("table from slow paths", [(calibration, "fit_slowest_path", _returning((math.inf, False)))]),
    "outliers and jumps": (
        "outliers and changes",
        [
            ("estimator.methods.net.filter", name, 1e-100)
            for name in ("TOO_LOW_CHANCE", "TOO_HIGH_CHANCE", "JUMP_CHANCE", "CHANGE_RATE")
        ],
    ),
}


@cache
def _log(name: str, scale: float, seed: int) -> tuple[list[Pairs], dict[str, float]]:
    keys, weighting, is_table = _LOGS[name]
    epochs = list[Pairs]()
    final = Simulation(build_scenario(keys | {"scale": scale, "seed": seed}), weighting).run(epochs.append).final
    truth = dict(zip(final.fingerprints, final.truth.tolist(), strict=True))
    return [_as_table(epoch) if is_table else epoch for epoch in epochs], truth


def _as_table(pairs: Pairs) -> Pairs:
    unknown = np.full(len(pairs), np.nan)
    return replace(pairs, first=unknown, weight=unknown, advertised=unknown, marks=0 * pairs.marks)


def _cell(epochs: Sequence[Pairs], truth: Mapping[str, float], patches: _Patches) -> str:
    with contextlib.ExitStack() as removed:
        for owner, name, value in patches:
            removed.enter_context(
                patch(f"{owner}.{name}", value) if isinstance(owner, str) else patch.object(owner, name, value)
            )
        tracker = Tracker(build_estimator("diprober-net", Load()))
        for epoch in epochs:
            tracker.feed(epoch)
        found = tracker.estimates()
    assert found.low is not None and found.high is not None
    true = np.array([truth[relay] for relay in found.fingerprints])
    error, coverage = np.abs(found.capacity / true - 1).mean(), np.mean((found.low <= true) & (true <= found.high))
    return f"{error:.1%} ({coverage:.0%}, {np.median(found.high / found.low):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=0.3, help="of the networks")
    options = parser.parse_args()
    rows = [
        [mechanism, name, *(_cell(*_log(name, options.scale, options.seed), each) for each in ((), patches))]
        for mechanism, (name, patches) in _REMOVALS.items()
    ]
    print(aligned(["mechanism", "log", "with it", "without it"], rows, 2), end="")
    print("The mean error, with the intervals' coverage and their median high/low in brackets.")


if __name__ == "__main__":
    main()
