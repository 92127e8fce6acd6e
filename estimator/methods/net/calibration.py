"""Fits the few numbers that all relays share, each given those before it: the flows' demand, the total traffic, the
yield, and the noise. `RememberedPairs` holds the pairs for that, and decides when they are fitted again.
The formulas are those of docs/method.md.
"""

import math
from dataclasses import replace

import numpy as np

from estimator.arrays import Floats, last_rows, places_within
from estimator.interface import Load
from estimator.methods.net.flows import fit_demand, flow_rates
from estimator.methods.net.kept_traffic import fit_delivered_share, fit_yield, is_held_by_its_bucket, log_capacity
from estimator.methods.net.readings import Network, is_marked_bound, is_unexplained, probe_share, read, steps_of
from estimator.methods.net.total_traffic import Total, infer_total
from estimator.methods.net.usual_traffic import reported_total
from estimator.pairs import Pairs

# The network is fitted again once the pairs have grown by this share, and after every epoch while they are few.
_GROWTH, _FEW_PAIRS = 0.25, 500
# The yield and the noise are fitted to so many of the latest pairs. More would only take longer.
_FITTED_PAIRS = 20_000
# As shares of the level below which flows crowd a relay.
_TRIAL_DEMANDS = 2 ** -(np.arange(10) / 2)

# Each noise is a median, to which its prior adds so many values.
_PRIOR_COUNT = 4
_USUAL_STEP_NOISE = 0.05
# Half of a standard normal variable's values are smaller than this.
_MEDIAN_SIZE = 0.6745


class RememberedPairs:
    """The pairs so far. What is settled depends only on them, and not on when anyone asks for estimates."""

    def __init__(self, most: int) -> None:
        """Of each relay it keeps so many pairs, and its first, from which the total traffic may be inferred."""
        self._most = most
        self.settled = Pairs.of((), [], [])
        """The pairs to fit the network to."""
        self.recent: list[Pairs] = []
        """The epochs since."""
        self._recent_count = 0

    def add(self, epoch: Pairs) -> None:
        self.recent.append(epoch)
        self._recent_count += len(epoch)
        if len(self.settled) < _FEW_PAIRS or self._recent_count >= _GROWTH * len(self.settled):
            self.settled = _without_old_pairs([self.settled, *self.recent], self._most)
            self.recent, self._recent_count = [], 0


def _without_old_pairs(parts: list[Pairs], most: int) -> Pairs:
    relay = np.concatenate([part.relay for part in parts])
    counts = np.bincount(relay)
    if counts.max() > most + 1:
        place = places_within(relay)
        is_kept = (place == 0) | (place >= counts[relay] - most)
        return Pairs.joined(parts, parts[-1].fingerprints, is_kept)
    return Pairs.joined(parts, parts[-1].fingerprints)


def calibrate(pairs: Pairs, given: Load) -> Network:
    network = _with_total(pairs, given, _demand(pairs, given))
    latest = pairs[-_FITTED_PAIRS:]
    # An inferred total is already what the clients keep.
    if network.total.source in ("given", "reports"):
        network = _with_yield(latest, network)
    network = _with_delivered_share(latest, network)
    network = _with_step_noise(latest, network)
    return _with_noise_factor(latest, network)


def _demand(pairs: Pairs, given: Load) -> float:
    """Formula 20. A few greedy flows can crowd a relay, so the usual flow may want far less than the most."""
    most = fit_demand(pairs[~is_marked_bound(pairs) & np.isfinite(pairs.m1)])
    # An infinite demand means that flows take all they get.
    # Where the relays' figures give the total, few pairs depend on the flows.
    if not 0 < most < math.inf or not math.isnan(reported_total(pairs)):
        return most or given.client_bandwidth or 0.0
    # The weights move most at first, and only that tells the trials apart.
    earliest = pairs[:_FITTED_PAIRS]
    trials = (most * _TRIAL_DEMANDS).tolist()
    misfits = np.array([_unsteadiness(earliest, _with_total(earliest, given, demand)) for demand in trials])
    return float(trials[np.argmax(misfits <= misfits.min() + 1e-9)])


def _unsteadiness(pairs: Pairs, network: Network) -> float:
    """How far each pair's log(P + R) lies from the mean of its relay's, summed over the pairs."""
    is_measured = ~is_marked_bound(pairs)
    both = steps_of(pairs, network).both[is_measured]
    relay = pairs.relay[is_measured]
    capacity = np.log(both.probes + both.traffic)
    mean = np.bincount(relay, capacity)[relay] / np.bincount(relay)[relay]
    return float(np.abs(capacity - mean).sum())


def _with_total(pairs: Pairs, given: Load, demand: float) -> Network:
    flow_rate = float(np.median(flow_rates(pairs, demand).network)) if demand else 0.0
    stated = given.total_traffic
    if stated is None and given.clients and flow_rate:
        stated = given.clients * flow_rate
    network = Network(Total(stated or 0.0, stated or 0.0, stated or 0.0, "given"), demand, flow_rate)
    return replace(network, total=total_in_the_log(pairs, network)) if stated is None else network


def total_in_the_log(pairs: Pairs, network: Network) -> Total:
    """The total traffic as the relays report it, or else as the pairs show it. Only the network's flows are used."""
    reported = reported_total(pairs)
    if not math.isnan(reported):
        return Total(reported, reported, reported, "reports")
    shares = pairs.w
    if network.demand:
        shares = shares * flow_rates(pairs, network.demand).both / network.flow_rate
    is_bound = is_marked_bound(pairs) | (is_unexplained(pairs) & (network.demand == 0))
    # If all pairs are lower bounds, they are the best that we have.
    usable = ~is_bound | is_bound.all()
    return infer_total(pairs[usable], shares[usable], has_flows=network.demand > 0)


def _with_yield(pairs: Pairs, network: Network) -> Network:
    steps = steps_of(pairs, network)
    # Under a token bucket, probe 1 gets the burst, so the two steps say nothing of the clients.
    rows = ~is_marked_bound(pairs) & np.isfinite(pairs.m1) & ~is_held_by_its_bucket(steps.both) & ~steps.follows_level
    return replace(network, yielded=fit_yield(steps.alone[rows], steps.both[rows]))


def _with_delivered_share(pairs: Pairs, network: Network) -> Network:
    both = steps_of(pairs, network).both
    held = np.flatnonzero(~is_marked_bound(pairs) & is_held_by_its_bucket(both))
    latest = held[last_rows(pairs.relay[held])]
    return replace(network, delivered_share=fit_delivered_share(both[latest], network.yielded.value))


def _with_step_noise(pairs: Pairs, network: Network) -> Network:
    """Formula 9: from the gaps between each pair's two steps."""
    steps = steps_of(pairs, network)
    first, second = (log_capacity(step, network.yielded.value) for step in (steps.alone, steps.both))
    sizes = np.abs(second - first) / math.sqrt(2) / probe_share(steps, np.exp(second))
    usable = ~is_marked_bound(pairs) & np.isfinite(pairs.m1)
    return replace(network, step_noise=_scale(sizes[usable], _USUAL_STEP_NOISE))


def _with_noise_factor(pairs: Pairs, network: Network) -> Network:
    """Formula 10: from the changes between each relay's successive readings."""
    readings = read(pairs, network)
    readings = readings[~readings["is_bound"]]
    readings = readings[np.argsort(readings["relay"], kind="stable")]
    earlier, later = readings[:-1], readings[1:]
    sizes = np.abs(later["log_capacity"] - earlier["log_capacity"]) / np.hypot(later["noise"], earlier["noise"])
    return replace(network, noise_factor=_scale(sizes[later["relay"] == earlier["relay"]], 1.0))


def _scale(sizes: Floats, usual: float) -> float:
    """The standard deviation that these absolute values show, unmoved by outliers. Few values give the `usual` one."""
    return float(np.median(np.append(sizes / _MEDIAN_SIZE, [usual] * _PRIOR_COUNT)))
