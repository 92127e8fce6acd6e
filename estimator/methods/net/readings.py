"""Runs stages 1 and 2 on pairs. A reading is the log capacity that one pair implies, with its errors.

A reading has two kinds of error. Its noise differs from pair to pair, so the filter averages it away. What is wrong
with a relay's traffic figure or with the yield is wrong in all its pairs alike, so that goes into the interval instead.
The formulas are those of docs/method.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Array, Bools, Floats
from estimator.interface import Z
from estimator.methods.net.flows import flow_rates, is_crowded, level
from estimator.methods.net.kept_traffic import NO_YIELD, USUAL_YIELD, Step, Yield, log_capacity
from estimator.methods.net.total_traffic import Total
from estimator.methods.net.usual_traffic import UsualTraffic, usual_traffic
from estimator.pairs import Mark, Pairs

# The clients' traffic during one pair scatters so much about its usual rate.
_TRAFFIC_NOISE = 0.15
# No reading is better than the filter's bins are wide.
_LEAST_NOISE = 0.02
# The first step counts if it agrees with the second within so many standard deviations.
_AGREEMENT = 2.0
# Clients who have less than this share of a relay cannot be what keeps probe 1's rate up.
_CROWDING_SHARE = 0.25
# On real tor, the yield of one relay's clients differs so much from that of the network's.
_RELAY_YIELD_ERROR = 0.1

# Single precision does for the errors, and a long log has a million readings.
READING = np.dtype(
    [
        ("relay", np.int64),
        ("time", float),
        ("is_bound", bool),  # The probes did not fill the relay, so its capacity is at least this.
        ("log_capacity", float),
        ("noise", float),  # The scale of the reading's t distribution.
        ("probes", float),  # P.
        ("traffic", float),  # R.
        ("below", np.float32),  # How far the errors of R and y reach down from the log capacity, at 95%.
        ("above", np.float32),
        ("total_below", np.float32),  # How far the error of an inferred T reaches.
        ("total_above", np.float32),
        ("claimed", float),  # P plus a report that was capped, or else NaN.
        ("is_covert", bool),
        ("circuit_rate", np.float32),
    ]
)


@dataclass(frozen=True)
class Network:
    """What all relays share. `calibration` fits it."""

    total: Total
    demand: float = 0.0
    """What a flow wants, or 0 if flows crowd no relay."""
    flow_rate: float = 0.0
    """What a flow gets on average, if there is a demand."""
    yielded: Yield = NO_YIELD
    delivered_share: float = 1.0
    """The most of its rate limit that a relay delivers as payload."""
    step_noise: float = 0.0
    """The standard deviation of the logarithm of a probe's rate."""
    noise_factor: float = 1.0
    """How many times as much successive readings differ as their other figures explain."""


@dataclass(frozen=True)
class Steps:
    """The two steps of some pairs, with what stage 1 found for them."""

    alone: Step
    both: Step
    usual: UsualTraffic
    flow_rate: Floats
    """Of a client's flow on the relay, where the traffic follows from the flows. Elsewhere it is 0."""
    follows_level: Bools
    """The clients' traffic rises and falls with the probes' rate, as in the paper's case 2."""


def is_marked_bound(pairs: Pairs) -> Bools:
    return pairs.marked(Mark.LIMITED | Mark.DISAGREE)


def is_unexplained(pairs: Pairs) -> Bools:
    """Whether probe 1 kept its rate, in a pair that does not say that the relay was full."""
    return is_crowded(pairs) & ~pairs.marked(Mark.FILLED)


def steps_of(pairs: Pairs, network: Network) -> Steps:
    """Formulas 2 and 21: each step's P and R."""
    usual = usual_traffic(pairs, network.total.value)
    traffic_alone = traffic_both = usual.rate
    flow_rate = np.zeros(len(pairs))
    if network.demand and usual.is_from_weight.any():
        flows = flow_rates(pairs, network.demand)
        traffic_alone = usual.rate * np.where(usual.is_from_weight, flows.alone / network.flow_rate, 1)
        traffic_both = usual.rate * np.where(usual.is_from_weight, flows.both / network.flow_rate, 1)
        flow_rate = flows.both * usual.is_from_weight
    return Steps(
        alone=Step(pairs.m1, traffic_alone, _rate_limit(pairs), is_alone=True),
        both=Step(2 * pairs.shared, traffic_both, _rate_limit(pairs), is_alone=False),
        usual=usual,
        flow_rate=flow_rate,
        follows_level=flow_rate > level(pairs) / 2,
    )


def _rate_limit(pairs: Pairs) -> Floats:
    return np.where(pairs.advertised > 0, pairs.advertised, np.nan)


def probe_share(steps: Steps, capacity: Floats) -> Floats:
    """The share of a reading that moves with the probes' rate, and so has its noise."""
    return np.where(steps.follows_level, 1.0, steps.both.probes / capacity)


def read(pairs: Pairs, network: Network) -> Array:
    """Formula 5: a READING for each pair."""
    steps = steps_of(pairs, network)
    first = log_capacity(steps.alone, network.yielded.value)
    second = log_capacity(steps.both, network.yielded.value)
    capacity = np.exp(second)
    client_share = 1 - steps.both.probes / capacity

    # Probe 1 alone may not have filled the relay, so its step counts only if it agrees.
    step_variance = (network.step_noise * probe_share(steps, capacity)) ** 2
    agrees = (first - second) ** 2 < _AGREEMENT**2 * 2 * step_variance
    # A Poisson number of flows matters on a relay that has only a few.
    flow_variance = client_share * steps.flow_rate / capacity
    variance = step_variance / (1 + agrees) + (_TRAFFIC_NOISE * client_share) ** 2 + flow_variance
    explained_noise = np.maximum(np.sqrt(variance), _LEAST_NOISE)
    # The logarithm of a mean number of flows is above the mean of its logarithm.
    measured = np.where(agrees, (first + second) / 2, second) - flow_variance / 2

    # Where the log does not say why probe 1 kept its rate, only many greedy flows can explain it.
    has_many_flows = (client_share >= _CROWDING_SHARE) & (network.demand > 0)
    is_bound = is_marked_bound(pairs) | (is_unexplained(pairs) & ~has_many_flows)

    readings = np.empty(len(pairs), READING)
    readings["relay"], readings["time"], readings["is_bound"] = pairs.relay, pairs.time, is_bound
    readings["log_capacity"] = np.where(is_bound, np.fmax(first, second), measured)
    readings["noise"] = np.maximum(network.noise_factor * explained_noise, _LEAST_NOISE)
    readings["probes"], readings["traffic"] = steps.both.probes, steps.both.traffic
    readings["below"], readings["above"] = (lasting_error(steps.both, steps.usual.error, network, z) for z in (-Z, Z))
    readings["total_below"], readings["total_above"] = (
        _error_of_total(pairs, network, total, second) for total in (network.total.low, network.total.high)
    )
    readings["claimed"] = np.where(steps.usual.is_capped, steps.both.probes + pairs.relayed, np.nan)
    readings["is_covert"], readings["circuit_rate"] = pairs.marked(Mark.COVERT), pairs.shared / pairs.width
    return readings


def lasting_error(step: Step, traffic_error: Floats, network: Network, z: float) -> Floats:
    """Formula 15: how far the log capacity moves if R and y are each `z` standard deviations off."""
    y = network.yielded
    usual = log_capacity(step, y.value)
    by_traffic = log_capacity(replace(step, traffic=step.traffic * np.exp(z * traffic_error)), y.value) - usual
    if y == NO_YIELD:
        return np.abs(by_traffic)
    # Clients that yield equally to one probe and to two look as if they yielded nothing.
    # So even where y was fitted as 0, the interval's lower end allows for the usual yield.
    start = max(y.value, USUAL_YIELD) if z < 0 else y.value
    other_yield = min(max(start - z * math.hypot(y.error, _RELAY_YIELD_ERROR), 0), 1)
    return np.hypot(by_traffic, log_capacity(step, other_yield) - usual)


def _error_of_total(pairs: Pairs, network: Network, total: float, usual: Floats) -> Floats:
    """How far the log capacity moves from the `usual` one if T has another value."""
    if total == network.total.value:
        return np.zeros(len(pairs))
    steps = steps_of(pairs, replace(network, total=replace(network.total, value=total)))
    return np.abs(log_capacity(steps.both, network.yielded.value) - usual)
