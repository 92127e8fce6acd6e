"""What to simulate. Each field of `Scenario` is a key, whose docstring `simulate --list-keys` shows.

A *scatter* is the standard deviation of the logarithm of a random factor. `CONDITIONS` names sets of keys.
"""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from estimator.errors import InputError, quoted
from estimator.files.settings import (
    Between,
    BudgetText,
    Rate,
    Unit,
    build,
    check_ranges,
    normal_key,
    parse_toml,
    read_settings_text,
)
from estimator.files.tables import csv_text
from estimator.files.values import parse_bytes
from estimator.methods.names import DEFAULT_TOLERANCE
from prober.core.settings import Settings
from prober.core.widening import THREE_HOP_MAX_WIDTH
from prober.settings.config import DEFAULT_JOINT_SHARE, PUBLIC_BUDGET, PUBLIC_COVERT_SHARE, ScannerConfig
from prober.settings.resolving import resolved

PAPER, PUBLIC = GENERATED_NETWORKS = "paper", "public"
MAX_CLIENTS = 2e7
# As in the paper.
_CLIENTS_FOR_EACH_RELAY = 165
START, HOUR = 1767225600, 3600  # 2026-01-01, at midnight.
HOURS_A_DRAW = 6
"""With `days`, the clients and the consensus are renewed this often, since that is most of the work."""
_Share = Annotated[float, Between(0, 1), Unit("share")]
_Scatter = Annotated[float, Between(0, 1), Unit("scatter")]
_Degrees = Annotated[float | None, Between(1, 1000), Unit("degrees")]
_FACTOR, _CIRCUITS, _EPOCHS, _DAYS, _COUNT = map(Unit, ("factor", "circuits", "epochs", "days", "count"))


@dataclass(frozen=True, kw_only=True)
class Scenario:
    # The network
    network: str = PAPER
    """`paper`, `public`, or the path of a consensus, a table of capacities or a table of days."""
    scale: Annotated[float, Between(0.001, 30), _FACTOR] = 1.0
    """Multiplies the relays of `paper` or `public`, and the default number of clients."""
    epochs: Annotated[int, Between(1, 10_000), _EPOCHS] = 50
    """The length of the run, in passes over the network."""
    seed: Annotated[int, Between(0, 2**63)] = 1
    """Fixes every random number."""
    churn: _Share = 0.0
    """The relays that are replaced in each epoch."""
    capacity_changes: _Share = 0.0
    """The relays whose capacity halves or doubles in each epoch."""

    # The weights
    initial_weights: Literal["uniform", "actual"] = "uniform"
    """The first weights are all equal (`uniform`) or follow the capacities (`actual`)."""
    weight_error: _Scatter = 0.0
    """A lasting error in the first weights, and in the other scanners' votes."""
    weight_jitter: _Scatter = 0.0
    """A fresh error in each epoch's weights."""
    steady_weights: bool = False
    """Keeps the first weights, whatever is estimated."""
    other_scanners: Annotated[int, Between(0, 20), _COUNT] = 0
    """The consensus is the median of our vote and so many imperfect ones."""

    # The clients
    clients: Annotated[float | None, Between(0, MAX_CLIENTS), Unit("flows")] = None
    """The mean number of client flows. By default, a million times `scale`."""
    paths: Literal["three-relay", "one-relay"] = "three-relay"
    """`three-relay`, or `one-relay` as in the paper's theorems."""
    load: Literal["full", "under"] = "full"
    """Clients take all that they can get (`full`), or each has a demand (`under`)."""
    demand: Literal["uniform", "lognormal", "pareto", "exponential", "bimodal"] = "uniform"
    """How the demands are distributed: `uniform`, `lognormal`, `pareto`, `exponential` or `bimodal`."""
    demand_mean: Annotated[Rate, Between(1, 1e10)] = 13_000.0
    """A flow's mean demand."""
    utilisation: Annotated[float | None, Between(0.001, 1), Unit("share")] = None
    """The part of all capacity that the clients want. It takes the place of `demand_mean`."""
    daily_swing: _Share = 0.0
    """How far the number of clients rises above its mean each day."""
    guard_lifetime: Annotated[float, Between(1, 1e6), _EPOCHS] = 1.0
    """How long a client keeps its guard."""
    lasting_traffic_error: _Scatter = 0.0
    """How far a relay's traffic stays from its weight's share."""
    traffic_error_degrees: _Degrees = None
    """Makes that error Student's t, up to a factor of ten."""
    traffic_error_days: Annotated[float | None, Between(0.01, 1e6), _DAYS] = None
    """That error fades by a factor of e in this time."""
    passing_traffic_error: _Scatter = 0.0
    """A fresh error in each epoch's traffic."""
    follows_capacity: _Share = 0.0
    """How far traffic follows the capacities instead of the weights."""
    costly_relays: _Share = 0.0
    """The relays on which a client's byte costs more than a probe's."""
    client_cost: Annotated[float, Between(1, 10), _FACTOR] = 1.5
    """How much more it costs there."""
    clients_yield: bool = True
    """If false, probes get only what the clients leave."""
    back_off: _Share = 0.0
    """The traffic that clients give up during a probe."""
    real_back_off: bool = False
    """Clients give up what real users did at their relay's load, give or take 12 points for each relay."""

    # The probes
    noise: _Scatter = 0.0
    """The error of each measured rate, up to a factor of ten."""
    noise_degrees: _Degrees = None
    """Makes the noise Student's t."""
    outliers: _Share = 0.0
    """The pairs that are off by up to ten times."""
    measured_share: Annotated[float, Between(1e-4, 1), Unit("share")] = 1.0
    """The relays that are probed in an epoch."""
    helper_limited: _Share = 0.0
    """The pairs that meet a slow helper."""
    scanner_link: Annotated[Rate | None, Between(1, 1e13)] = None
    """The most that all probes can get together."""
    circuit_limit: Annotated[Rate | None, Between(1, 1e13)] = None
    """What a circuit's path allows on average: 7 MB/s for a scanner in Germany, and 1.1 MB/s in the US."""
    unequal_sharing: _Scatter = 0.0
    """How unequal the circuits' shares of a full relay are."""
    probe_width: Annotated[int, Between(1, 256), _CIRCUITS] = 1
    """A fixed width for every probe."""
    tolerance: _Share = DEFAULT_TOLERANCE
    """For the paper's methods, how far m1 / (2 m2) may be from 1 at a relay with spare capacity."""
    tell_load: bool = True
    """Whether the paper's methods are told the true load. No other method ever is."""

    # The real scanner
    max_width: Annotated[int, Between(1, 256), _CIRCUITS] = 1
    """Above 1, the real scanner runs, and widens its probes up to this."""
    slots: Annotated[int, Between(1, 200), Unit("visits")] = ScannerConfig.slots
    """How many visits run at once."""
    two_hops: bool = True
    """Whether a relay that is no exit is measured over two hops."""
    joint_share: _Share = 0.0
    """The bytes that tests for shared links may take, over those of the pairs."""
    covert_share: _Share = 0.0
    """The pairs that are covert."""
    failed_attempts: _Share = 0.0
    """The attempts that fail, half of them in mid-download."""
    unreachable_relays: _Share = 0.0
    """The relays whose attempts always fail."""

    # Days instead of passes
    days: Annotated[int | None, Between(1, 400), _DAYS] = None
    """Runs the real scanner for so long, under its budget. An epoch is then an hour."""
    budget: BudgetText | None = None
    """The scanner's traffic. By default, 100 GB/day."""
    short_visits: bool | None = None
    """Whether a visit may only confirm the last rate. By default it may, under a budget."""
    daily_churn: _Share = 0.0
    """The relays that are replaced each day. On the public network it is about 0.004."""
    daily_capacity_changes: _Share = 0.0
    """The relays whose capacity halves or doubles each day. On the public network it is about 0.0013."""
    diprobers: Annotated[int, Between(1, 21), _COUNT] = 1
    """How many authorities run DiProber. The first is logged and scored."""
    floods_raise_votes: bool = True
    """Whether a visit raises the other scanners' votes, through the relay's observed bandwidth."""

    # What relays say of themselves
    reports: bool = False
    """Whether relays report their traffic."""
    report_scatter: _Scatter = 0.05
    """The error of those reports."""
    report_gaps: _Share = 0.0
    """The relays that report nothing."""
    exact_observed: bool = False
    """The observed bandwidth is the smaller of the weight and the capacity, as in the paper."""

    # Attacks
    report_liars: _Share = 0.0
    """The relays that overstate their traffic."""
    liars: _Share = 0.0
    """The relays that overstate both their traffic and their observed bandwidth."""
    lie_factor: Annotated[float, Between(1, 1000), _FACTOR] = 10.0
    """By how much both kinds do."""
    shared_links: _Share = 0.0
    """The shared addresses whose relays also share a link."""
    hidden_links: _Share = 0.0
    """The relays that share a link on unrelated addresses."""
    favouritism: _Share = 0.0
    """The relays that drop their clients for a probe over two hops."""
    favours_covert: bool = False
    """They do so for covert probes too."""
    colluders: _Share = 0.0
    """The capacity that is on colluding relays."""
    collusion: Literal["rate-limits", "reports", "slow-helpers", "fickle-helpers"] = "rate-limits"
    """They state false `rate-limits` or `reports`, or are `slow-helpers`, or `fickle-helpers` that slow down when
    probe 2 starts."""
    claimed_traffic: Annotated[float, Between(0, 100), _FACTOR] = 2.0
    """The traffic that their rate limits or reports imply, over the true one."""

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
            raise InputError('scale needs network = "paper" or "public". Remove one of the two.')
        if self.diprobers > self.other_scanners + 1:
            raise InputError(
                f"diprobers is {self.diprobers}, of only {self.other_scanners + 1} scanners. Raise other_scanners."
            )
        if self.mean_clients > MAX_CLIENTS:
            raise InputError(f"That scale implies over {MAX_CLIENTS:,.0f} clients, which is the limit. Set clients.")

    @property
    def runs_the_scanner(self) -> bool:
        return self.max_width > 1 or self.days is not None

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
    if not isinstance(network := chosen.get("network", PAPER), str | os.PathLike):
        table = _table_of(network)
        usual = {} if "clients" in chosen else {"clients": _CLIENTS_FOR_EACH_RELAY * (len(table) - 1)}
        given = {key: value for key, value in given.items() if normal_key(key) != "network"}
        given |= usual | {"network": "\n".join(table)}
    if str(chosen.get("load")).strip().lower() == "full":
        overridden |= {"demand", "utilisation", "real_back_off"}
    if chosen.keys() & {"back_off", "clients_yield"}:
        overridden |= {"real_back_off"}
    if "reports" in chosen and not build(Scenario, {"reports": chosen["reports"]}).reports:
        overridden |= {"report_gaps", "report_liars"}
    return build(Scenario, {key: value for key, value in CONDITIONS[name].items() if key not in overridden} | given)


def _table_of(relays: Any) -> list[str]:
    """The lines of a table of capacities, from a DataFrame or a list. A scenario holds it as text, to stay hashable."""
    if hasattr(relays, "to_csv"):
        lines: list[str] = relays.to_csv(index=False).splitlines()
    else:
        try:
            rows = [(row["capacity"], row["class"]) if isinstance(row, Mapping) else row for row in relays]
            rates = [(parse_bytes(rate) if isinstance(rate, str) else float(rate), kind) for rate, kind in rows]
        except (TypeError, KeyError, ValueError) as error:
            raise InputError(f'network must be a list like [(2e6, "guard"), (5e5, "exit")]: {error}') from None
        lines = csv_text(("capacity", "class"), rates).splitlines()
    if len(lines) < 2:
        raise InputError("network has no relays. Give at least one of each class.")
    return lines


def is_a_table(network: str) -> bool:
    """Whether a scenario's `network` is the table itself, and not a name."""
    return "\n" in network


def unused_keys(scenario: Scenario) -> Iterator[str]:
    """A sentence for each key that is set, and that does nothing without another."""
    needs = {
        **dict.fromkeys(
            ("slots", "failed_attempts", "unreachable_relays"),
            (scenario.runs_the_scanner, "max_width above 1, or days"),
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
    if network not in GENERATED_NETWORKS and not is_a_table(network):
        network = os.path.join(path.parent, os.path.expanduser(network))  # Unlike Path, keeps the dot of ./public.
    return {normal_key(key): value for key, value in values.items()} | {"network": network}
