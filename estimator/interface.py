"""What every estimation method offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntFlag

from estimator.arrays import Bools, Floats, Ints
from estimator.errors import InputError
from estimator.pairs import Pairs

MAX_CLIENTS = 1e9
MAX_RATE = 1e13
Z = 1.96
"""A 95% interval reaches so many standard deviations either way."""
CHANGE_RATE = 0.04 / (31 * 86400)
"""The chance in a second that a capacity halves or doubles. In a month of 2026, 4% of the advertised bandwidth did."""


@dataclass(frozen=True)
class Load:
    """The client load, as far as it is known."""

    clients: float | None = None
    """The mean number of client flows in the network (the paper's lambda_s)."""
    client_bandwidth: float | None = None
    """A flow's mean rate in bytes/s."""
    traffic: float | None = None
    """All clients' bytes/s, counted once for each path. It need not be exact."""
    reports: bool = True
    """Whether what relays say of themselves may be used to fill in the rest."""

    def __post_init__(self) -> None:
        if self.clients is not None and not 0 <= self.clients <= MAX_CLIENTS:
            raise InputError(f"The client count must be from 0 to {MAX_CLIENTS:g}, not {self.clients:g}.")
        if self.client_bandwidth is not None and not 0 < self.client_bandwidth <= MAX_RATE:
            raise InputError(
                f"The client bandwidth must be above 0 and at most {MAX_RATE:g} bytes/s, not {self.client_bandwidth:g}."
            )
        if self.traffic is not None and not 0 <= self.traffic <= MAX_RATE:
            raise InputError(f"The traffic must be a rate from 0 to {MAX_RATE:g} bytes/s, not {self.traffic:g}.")
        if None not in (self.clients, self.client_bandwidth, self.traffic):
            raise InputError("The client count and bandwidth already give the traffic. Leave one of the three out.")
        if self.traffic is not None and self.clients is not None and (self.traffic == 0) != (self.clients == 0):
            raise InputError("Only one of the client count and the traffic is 0. Leave one of the two out.")

    @property
    def total_traffic(self) -> float | None:
        """Where it is given, or follows from the other two figures."""
        if self.clients == 0:
            return 0.0
        return self.clients * self.client_bandwidth if self.clients and self.client_bandwidth else self.traffic


@dataclass(frozen=True)
class InferredLoad:
    """What self-calibration found. A figure that the data do not reveal is NaN."""

    clients: float
    """The mean number of client flows."""
    client_bandwidth: float
    """The mean rate that a flow gets. In bytes/s."""
    demand_quartiles: tuple[float, ...]
    """What flows would take if no relay held them back. It is infinite where they take all they get. In bytes/s."""
    daily_swing: float
    """How far the number of clients rises above its mean each day, as a fraction."""
    peak_hour: float
    """The hour of the day, in UTC, at which the count is highest."""
    noise: float
    """The standard deviation of the logarithm of a probe's rate."""
    uncertainty: float
    """The standard deviation of the logarithm of the clients' total traffic."""
    identified: bool
    """False if that uncertainty matters to the capacities, whose intervals then allow for it."""
    traffic: float
    """All clients' traffic, counted once for each path. In bytes/s."""
    source: str
    """What decided the traffic: `given`, `reports`, `weights`, `yielding`, `steadiness` or `prior`."""
    traffic_range: tuple[float, float]
    """The ends of the traffic's 95% interval. In bytes/s."""
    contradicting_traffic: float
    """What the log suggests, if that rules out the traffic that was given. In bytes/s."""


@dataclass(frozen=True)
class Group:
    """Relays that joint tests found behind one link."""

    fingerprints: tuple[str, ...]
    capacity: float
    """The link's, in bytes/s."""

    @property
    def name(self) -> str:
        return f"link-{self.fingerprints[0][:8]}"


class Suspicion(IntFlag):
    FAVOURS_PROBES = 1
    """Probes that looked like clients got less than the others, and the estimate rests on them alone."""
    UNCHECKED = 4
    """Covert probes get very little from it, so it is credited with only a part of its clients' traffic."""

    @property
    def is_evidence(self) -> bool:
        """Whether anything speaks against the relay. A missing check does not."""
        return bool(self & ~Suspicion.UNCHECKED)


@dataclass(frozen=True)
class Capacities:
    """Bytes/s for each relay number, NaN where a relay has no estimate."""

    capacity: Floats
    """The estimate for each relay's number, or NaN if it has none. In bytes/s."""
    low: Floats | None = None
    """The lower end of its 95% interval, if the method has one. In bytes/s."""
    high: Floats | None = None
    """The upper end. In bytes/s."""
    load: InferredLoad | None = None
    is_bound: Bools | None = None
    """True for a relay that no pair has filled. It has at least `low`, and its estimate depends on its weight."""
    inferred: Floats | None = None
    """The fraction of each estimate that is attributed to clients, and that the probes did not measure."""
    suspicions: Ints | None = None
    groups: tuple[Group, ...] = ()
    doubt: Floats | None = None
    """The relative error that one more pair is expected to remove. The scanner's schedule follows it."""
    probes: Floats | None = None
    """The part of each estimate that the probes measured, before any `link_cut`."""
    link_cut: Floats | None = None
    """What was taken off each estimate, so that the relays behind a shared link fit into it."""


class Estimator(ABC):
    """Takes pairs one epoch at a time. A relay keeps its number in `pairs.relay` from epoch to epoch."""

    has_scale: bool = True
    """Set it to False if the estimates mean something only in proportion to each other."""
    needs_pairs: bool = True
    """False if the method can do without m2 and the position probabilities."""
    needs_m1: bool = True
    """Set it to False to receive short visits too, whose m1 is NaN."""

    @abstractmethod
    def update(self, pairs: Pairs) -> None:
        """Takes one epoch of `Pairs`, in which a relay may have any number of them."""

    @abstractmethod
    def capacities(self) -> Capacities:
        """Returns the estimates so far, as `Capacities`."""
