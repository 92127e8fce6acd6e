"""A month on the simulated public network, under several budgets."""

from dataclasses import dataclass
from typing import Any

from joblib import Parallel, delayed

from benchmarks.pages import table
from benchmarks.simulated.charts import draw_budgets, draw_estimates
from estimator.arrays import Floats
from estimator.methods.names import DEFAULT_METHOD
from sim.flow.network.authorities import Authorities
from sim.flow.results import Outcome
from sim.flow.scenario import build_scenario
from sim.flow.weeks import Weeks

_MONTH = {
    "network": "public",
    "conditions": "internet",
    "days": 30,
    "daily_churn": 0.004,
    "daily_capacity_changes": 0.003,
}
_ROWS: dict[str, tuple[float, dict[str, Any]]] = {
    "100 GB a day": (100, {}),
    "100 GB, without traffic reports": (100, {"reports": False}),
    "50 GB": (50, {}),
}
_BUDGETS, _SMALL = (15, 50, 100, 200, 400, 1500), 0.2


@dataclass(frozen=True)
class Month:
    outcome: Outcome
    first_weights: Floats
    first_capacities: Floats


def _month(gigabytes: float, scale: float, keys: dict[str, Any]) -> Month:
    """The budget shrinks with the network."""
    scenario = build_scenario(_MONTH | {"budget": f"{gigabytes * scale}GB/day", "scale": scale} | keys)
    weeks = Weeks(scenario, DEFAULT_METHOD)
    weights, capacities = Authorities(scenario, weeks.population).first_weights(), weeks.population.capacity.copy()
    return Month(weeks.run(), weights, capacities)


def _cells(month: Month) -> list[str]:
    last = (days := month.outcome.by_day)[-1]
    first_pass = next((f"{day.day} days" for day in days if day.measured > 0.99), "Unfinished")
    return [f"{last.misplaced:.1%}", f"{last.consensus_misplaced:.1%}", f"{last.coverage:.0%}", first_pass]


def figures(seed: int) -> dict[str, str]:
    runs: dict[object, tuple[float, float, dict[str, Any]]] = {
        **{name: (gigabytes, 1, keys) for name, (gigabytes, keys) in _ROWS.items()},
        "three": (100, _SMALL, {"diprobers": 3}),
        **{gigabytes: (gigabytes, _SMALL, {}) for gigabytes in reversed(_BUDGETS)},
    }
    tasks = (delayed(_month)(gigabytes, scale, keys | {"seed": seed}) for gigabytes, scale, keys in runs.values())
    months: dict[object, Month] = dict(zip(runs, Parallel(-1)(tasks), strict=True))
    default = months[next(iter(_ROWS))]
    draw_budgets({gigabytes: months[gigabytes].outcome.by_day[-1] for gigabytes in _BUDGETS})
    draw_estimates(default.first_capacities, default.first_weights, default.outcome.final)
    vote, consensus, _, first_pass = _cells(default)
    return {
        "month": table(
            ["Budget", "Misplaced by our vote", "By the consensus", "Coverage", "First pass"],
            ([name, *_cells(months[name])] for name in _ROWS),
        ),
        "vote": vote,
        "consensus-before": f"{default.outcome.first_misplaced:.1%}",
        "consensus-one": consensus,
        "consensus-three": _cells(months["three"])[1],
        "first-pass": first_pass,
    }
