"""What to simulate. docs/simulating.md describes each key."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

from estimator.errors import InputError
from estimator.formats.settings import Between, Bytes, build, check_ranges, parse_toml, read_settings_text
from estimator.methods.names import DEFAULT_TOLERANCE

MAX_CLIENTS = 2e7
_Share = Annotated[float, Between(0, 1)]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    network: str = "paper"
    scale: Annotated[float, Between(0.001, 30)] = 1.0
    paths: Literal["three-relay", "one-relay"] = "three-relay"
    load: Literal["full", "under"] = "full"
    clients: Annotated[float | None, Between(0, MAX_CLIENTS)] = None
    epochs: Annotated[int, Between(1, 10_000)] = 50
    seed: Annotated[int, Between(0, 2**63)] = 1
    tolerance: _Share = DEFAULT_TOLERANCE
    tell_load: bool = True
    initial_weights: Literal["uniform", "actual"] = "uniform"
    weight_jitter: _Share = 0.0

    noise: _Share = 0.0
    outliers: _Share = 0.0
    demand: Literal["uniform", "lognormal", "pareto", "exponential", "bimodal"] = "uniform"
    demand_mean: Annotated[Bytes, Between(1, 1e10)] = 13_000.0
    daily_swing: _Share = 0.0
    measured_share: Annotated[float, Between(1e-4, 1)] = 1.0
    helper_limited: _Share = 0.0
    scanner_link: Annotated[Bytes | None, Between(1, 1e13)] = None
    churn: _Share = 0.0
    capacity_changes: _Share = 0.0
    guard_lifetime: Annotated[float, Between(1, 1e6)] = 1.0
    liars: _Share = 0.0
    lie_factor: Annotated[float, Between(1, 1000)] = 10.0

    def __post_init__(self) -> None:
        check_ranges(self)
        if self.network.lower() == "paper":
            object.__setattr__(self, "network", "paper")
        if self.load == "full" and (self.demand, self.demand_mean) != (Scenario.demand, Scenario.demand_mean):
            raise InputError('At full load clients take all they can get. To shape their demand, set load = "under".')
        if self.network != "paper" and self.scale != 1:
            raise InputError(f'scale needs network = "paper", not {self.network!r}. Remove one of the two.')
        if self.mean_clients > MAX_CLIENTS:
            raise InputError(f"That scale implies over {MAX_CLIENTS:,.0f} clients, which is the limit. Set clients.")

    @property
    def mean_clients(self) -> float:
        return 1e6 * self.scale if self.clients is None else self.clients


def read_scenario(path: Path) -> Scenario:
    values = parse_toml(read_settings_text(path), path)
    try:
        scenario = build(Scenario, values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if scenario.network == "paper":
        return scenario
    return replace(scenario, network=str(path.parent / os.path.expanduser(scenario.network)))
