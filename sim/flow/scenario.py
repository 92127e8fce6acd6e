"""What to simulate. docs/simulating.md describes each key."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from estimator.errors import InputError, quoted
from estimator.files.settings import (
    Between,
    BudgetText,
    Bytes,
    build,
    check_ranges,
    normal_key,
    parse_toml,
    read_settings_text,
)
from estimator.methods.names import DEFAULT_TOLERANCE
from prober.core.settings import Settings
from prober.core.widening import THREE_HOP_MAX_WIDTH
from prober.settings.config import DEFAULT_JOINT_SHARE, PUBLIC_BUDGET, PUBLIC_COVERT_SHARE, ScannerConfig
from prober.settings.resolving import resolved

PAPER, PUBLIC = GENERATED_NETWORKS = "paper", "public"
MAX_CLIENTS = 2e7
START, HOUR = 1767225600, 3600  # 2026-01-01, at midnight.
HOURS_A_DRAW = 6
"""With `days`, the clients and the consensus are renewed this often, since that is most of the work."""
_Share = Annotated[float, Between(0, 1)]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    network: str = PAPER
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
    weight_error: _Share = 0.0
    other_scanners: Annotated[int, Between(0, 20)] = 0
    steady_weights: bool = False

    days: Annotated[int | None, Between(1, 400)] = None
    budget: BudgetText | None = None
    short_visits: bool | None = None
    daily_churn: _Share = 0.0
    daily_capacity_changes: _Share = 0.0
    diprobers: Annotated[int, Between(1, 21)] = 1
    floods_raise_votes: bool = True

    noise: _Share = 0.0
    noise_degrees: Annotated[float | None, Between(1, 1000)] = None
    outliers: _Share = 0.0
    demand: Literal["uniform", "lognormal", "pareto", "exponential", "bimodal"] = "uniform"
    demand_mean: Annotated[Bytes, Between(1, 1e10)] = 13_000.0
    utilisation: Annotated[float | None, Between(0.001, 1)] = None
    lasting_traffic_error: _Share = 0.0
    traffic_error_degrees: Annotated[float | None, Between(1, 1000)] = None
    traffic_error_days: Annotated[float | None, Between(0.01, 1e6)] = None
    passing_traffic_error: _Share = 0.0
    follows_capacity: _Share = 0.0
    costly_relays: _Share = 0.0
    client_cost: Annotated[float, Between(1, 10)] = 1.5
    clients_yield: bool = True
    back_off: _Share = 0.0
    real_back_off: bool = False
    daily_swing: _Share = 0.0
    measured_share: Annotated[float, Between(1e-4, 1)] = 1.0
    helper_limited: _Share = 0.0
    scanner_link: Annotated[Bytes | None, Between(1, 1e13)] = None
    circuit_limit: Annotated[Bytes | None, Between(1, 1e13)] = None
    unequal_sharing: _Share = 0.0
    probe_width: Annotated[int, Between(1, 256)] = 1
    max_width: Annotated[int, Between(1, 256)] = 1
    slots: Annotated[int, Between(1, 200)] = ScannerConfig.slots
    failed_attempts: _Share = 0.0
    unreachable_relays: _Share = 0.0
    churn: _Share = 0.0
    capacity_changes: _Share = 0.0
    guard_lifetime: Annotated[float, Between(1, 1e6)] = 1.0
    liars: _Share = 0.0
    lie_factor: Annotated[float, Between(1, 1000)] = 10.0
    exact_observed: bool = False

    reports: bool = False
    report_scatter: _Share = 0.05
    report_gaps: _Share = 0.0
    report_liars: _Share = 0.0

    joint_share: _Share = 0.0
    covert_share: _Share = 0.0
    two_hops: bool = True
    shared_links: _Share = 0.0
    hidden_links: _Share = 0.0
    favouritism: _Share = 0.0
    favours_covert: bool = False
    colluders: _Share = 0.0
    collusion: Literal["rate-limits", "reports", "slow-helpers", "fickle-helpers"] = "rate-limits"
    claimed_traffic: Annotated[float, Between(0, 100)] = 2.0

    def __post_init__(self) -> None:
        check_ranges(self)
        if self.network.lower() in GENERATED_NETWORKS:
            object.__setattr__(self, "network", self.network.lower())
        sets_the_mean = self.demand_mean != Scenario.demand_mean
        if self.load == "full" and (self.demand != Scenario.demand or sets_the_mean or self.utilisation):
            raise InputError('At full load clients take all they can get. To shape their demand, set load = "under".')
        if sets_the_mean and self.utilisation:
            raise InputError("demand_mean and utilisation both say how much the clients want. Remove one of the two.")
        if self.real_back_off and (self.back_off or not self.clients_yield):
            raise InputError("real_back_off, back_off and clients_yield all say how clients yield. Set only one.")
        if self.probe_width > 1 and self.max_width > 1:
            raise InputError("probe_width fixes the probes' width, and max_width lets it grow. Remove one of the two.")
        if self.max_width == 1 and (self.joint_share or self.covert_share or (self.colluders and self.has_bad_helpers)):
            raise InputError("Joint tests, covert pairs and colluding helpers need wide probes. Set max_width = 16.")
        if self.network not in GENERATED_NETWORKS and self.scale != 1:
            raise InputError(f'scale needs network = "paper" or "public", not {self.network!r}. Remove one of the two.')
        if self.diprobers > self.other_scanners + 1:
            raise InputError(
                f"diprobers is {self.diprobers}, of only {self.other_scanners + 1} scanners. Raise other_scanners."
            )
        if self.mean_clients > MAX_CLIENTS:
            raise InputError(f"That scale implies over {MAX_CLIENTS:,.0f} clients, which is the limit. Set clients.")

    @property
    def mean_clients(self) -> float:
        return 1e6 * self.scale if self.clients is None else self.clients

    @property
    def all_epochs(self) -> int:
        return 24 * self.days if self.days else self.epochs

    def scanner_settings(self, needs_single_circuits: bool, needs_m1: bool) -> Settings:
        """As a real scanner would have them. Passes have no budget."""
        config = ScannerConfig(
            slots=self.slots,
            budget=(self.budget or PUBLIC_BUDGET) if self.days else "none",
            short_visits=self.short_visits if self.days else False,
        )
        if not needs_single_circuits:
            config = replace(
                config,
                max_width=self.max_width,
                two_hops=self.two_hops,
                joint_share=self.joint_share,
                covert_share=self.covert_share,
            )
        return resolved(config, needs_single_circuits, needs_m1)

    @property
    def probes_in_turn(self) -> bool:
        """The paper probes all relays at once, with single circuits that nothing but the relay holds back."""
        has_cheats = self.shared_links or self.hidden_links or self.favouritism
        is_unfair = (
            self.unequal_sharing or self.costly_relays or self.back_off or self.real_back_off or not self.clients_yield
        )
        return bool(self.circuit_limit or is_unfair or self.probe_width > 1 or has_cheats)

    @property
    def has_bad_helpers(self) -> bool:
        return self.collusion.endswith("helpers")


CONDITIONS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "internet": {
        "load": "under",
        "demand": "lognormal",
        "utilisation": 0.35,
        # These three match the public network's traffic of 2017 and 2018, and 94 guards' of 2025. It scatters about
        # the weights by a third, 1% of the relays carry over three times their share, and a deviation halves in 9 days.
        "lasting_traffic_error": 0.29,
        "traffic_error_degrees": 4,
        "traffic_error_days": 13,
        "real_back_off": True,
        "passing_traffic_error": 0.1,
        "guard_lifetime": 90 * 24,
        "circuit_limit": 7e6,
        "unequal_sharing": 0.2,
        "max_width": THREE_HOP_MAX_WIDTH,
        "joint_share": DEFAULT_JOINT_SHARE,
        "covert_share": PUBLIC_COVERT_SHARE,
        "two_hops": False,
        # Of the attempts in a file that sbws wrote in 2019, 17% failed. In 2026, two of five scanners had no vote
        # for relays with 0.1 and 0.2% of the weight.
        "failed_attempts": 0.17,
        "unreachable_relays": 0.001,
        "noise": 0.1,
        "scanner_link": 125e6,
        "initial_weights": "actual",
        "weight_error": 0.39,  # With the scanners' own errors, the first consensus then misplaces 17%.
        "other_scanners": 4,
        "reports": True,
        "report_gaps": 0.05,
        "report_liars": 0.05,
    },
}


def build_scenario(values: Mapping[str, Any]) -> Scenario:
    """`values` holds scenario keys. `conditions` names a set of them, which the others override."""
    given = {key: value for key, value in values.items() if normal_key(key) != "conditions"}
    names = [value for key, value in values.items() if key not in given]
    if len(names) > 1:
        raise InputError("conditions is set twice. Remove one.")
    if (name := str(names[0]).strip().lower() if names else "ideal") not in CONDITIONS:
        raise InputError(
            f"conditions cannot be {quoted(names[0])}. Choose ideal or internet; in a simulation, a single "
            "condition is a scenario key, such as circuit_limit."
        )
    chosen = {normal_key(key): value for key, value in given.items()}
    overridden = {*chosen, *(["utilisation"] if "demand_mean" in chosen else [])}
    if "probe_width" in chosen or str(chosen.get("max_width")).strip() in ("1", "1.0"):
        overridden |= {"max_width", "joint_share", "covert_share", "two_hops"}
        overridden |= set() if "days" in chosen else {"failed_attempts", "unreachable_relays"}
    if str(chosen.get("load")).strip().lower() == "full":
        overridden |= {"demand", "utilisation", "real_back_off"}
    if chosen.keys() & {"back_off", "clients_yield"}:
        overridden |= {"real_back_off"}
    if "reports" in chosen and not build(Scenario, {"reports": chosen["reports"]}).reports:
        overridden |= {"report_gaps", "report_liars"}
    return build(Scenario, {key: value for key, value in CONDITIONS[name].items() if key not in overridden} | given)


def unused_keys(scenario: Scenario) -> Iterator[str]:
    """A sentence for each key that is set, and that does nothing without another."""
    needs = {
        **dict.fromkeys(
            ("slots", "failed_attempts", "unreachable_relays"),
            (scenario.max_width > 1 or scenario.days, "max_width above 1, or days"),
        ),
        **dict.fromkeys(
            ("budget", "short_visits", "daily_churn", "daily_capacity_changes", "diprobers", "floods_raise_votes"),
            (scenario.days, "days"),
        ),
        **dict.fromkeys(
            ("epochs", "measured_share", "probe_width"), (not scenario.days, "passes, which days replaces")
        ),
        "lie_factor": (scenario.liars or scenario.report_liars, "liars or report_liars"),
        "report_scatter": (scenario.reports, "reports"),
        "report_gaps": (scenario.reports, "reports"),
        "report_liars": (scenario.reports, "reports"),
        "noise_degrees": (scenario.noise, "noise"),
        "client_cost": (scenario.costly_relays, "costly_relays"),
        "guard_lifetime": (scenario.paths == "three-relay", 'paths = "three-relay"'),
        "favours_covert": (scenario.favouritism and scenario.covert_share, "favouritism and covert_share"),
        "two_hops": (scenario.max_width > 1, "max_width above 1"),
        "collusion": (scenario.colluders, "colluders"),
        "claimed_traffic": (
            scenario.colluders and not scenario.has_bad_helpers,
            'colluders, on "rate-limits" or "reports"',
        ),
        "daily_swing": (scenario.mean_clients, "clients"),
        "churn": (scenario.all_epochs > 1, "a second epoch"),
        "capacity_changes": (scenario.all_epochs > 1, "a second epoch"),
    }
    for key, (is_met, need) in needs.items():
        if not is_met and getattr(scenario, key) != getattr(Scenario, key):
            yield f"{key} has no effect without {need}"


def read_scenario_keys(path: Path) -> dict[str, Any]:
    """What a file sets, once it is known to be a good scenario. A network's path starts from the file's folder."""
    values = parse_toml(read_settings_text(path), path)
    try:
        network = build_scenario(values).network
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if network not in GENERATED_NETWORKS:
        network = os.path.join(path.parent, os.path.expanduser(network))  # Unlike Path, keeps the dot of ./public.
    return {normal_key(key): value for key, value in values.items()} | {"network": network}
