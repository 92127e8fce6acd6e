"""The paper's two cases, for relays whose traffic is known only from their weight.

The paper shares a relay fairly among flows. While a probe runs, no flow gets more than one of the probe's circuits
does. We call that rate the relay's level. In the paper's case 1, the clients' flows want less than the level and keep
their own rate. In case 2 they want more, and get the level. So a flow gets the least of its demand and the level.

A real path has three relays, and the flow also gets no more than the levels of the other two. The scan measures those
as well, so we can average over them. The result is a factor on the traffic that a relay's weight implies. It is 1
unless flows crowd some relays, which is rare with real users and the rule in the paper's fully loaded network.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.pairs import Pairs

# Fewer crowded pairs than this may be noise.
_LEAST_CROWDED = 10


@dataclass(frozen=True)
class FlowRates:
    """In bytes/s. Each array has a row for each pair."""

    alone: Floats
    """The mean rate of a client's flow on the relay while probe 1 ran alone."""
    both: Floats
    """The same while both probes ran."""
    network: Floats
    """The mean rate of a flow anywhere in the network, in the pair's epoch."""


def is_crowded(pairs: Pairs) -> Bools:
    """Whether m1/m2 is nearer to 1, as in the paper's case 2, than to 2, as in its case 1."""
    return pairs.m1 < math.sqrt(2) * pairs.shared


def level(pairs: Pairs) -> Floats:
    """What each of the probes' flows got while both probes ran."""
    return pairs.shared / pairs.flows


def fit_demand(pairs: Pairs) -> float:
    """Formula 20: the most that a flow wants, or 0 if that is too little to show. Takes whole pairs that are no bounds.

    Flows crowd a relay whose level is under their demand, so the demand is the level that best divides the crowded
    pairs from the others.
    """
    order = np.argsort(level(pairs), kind="stable")
    crowded = is_crowded(pairs)[order]
    lead = np.cumsum(np.where(crowded, 1, -1) * pairs.w[order])
    if lead.max(initial=0) <= 0 or crowded[: lead.argmax() + 1].sum() < _LEAST_CROWDED:
        return 0.0
    # Flows crowd the slowest relays first. If only the faster ones seem crowded, it was our paths that held the probes.
    weight_so_far = np.cumsum(pairs.w[order])
    if lead[np.searchsorted(weight_so_far, weight_so_far[lead.argmax()] / 4)] <= 0:
        return 0.0
    dividing_level = float(level(pairs)[order][lead.argmax()])
    # If few paths can carry that much, it is the other hops that hold the flows back, and they want all they get.
    # In the paper's network that share is a tenth at full load, and over 0.4 under it.
    weight, weight_above = pairs.p.sum(axis=0), pairs.p[level(pairs) > dividing_level].sum(axis=0)
    free_paths = np.prod(weight_above[weight > 0] / weight[weight > 0])
    return dividing_level if free_paths > 1 / 4 else math.inf


def flow_rates(pairs: Pairs, demand: float) -> FlowRates:
    """Formula 21. The other relays on a path are drawn from the pairs of the same epoch."""
    # A short visit has no first step.
    level_alone = np.where(np.isnan(pairs.m1), pairs.shared, pairs.m1) / pairs.flows
    rates_alone, rates_both = _rate_at(level_alone, demand), _rate_at(level(pairs), demand)
    alone, both, network = np.empty((3, len(pairs)))
    for rows in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(pairs.epoch)) + 1):
        alone[rows], _ = _mean_rates(rates_alone[rows], pairs.p[rows])
        both[rows], network[rows] = _mean_rates(rates_both[rows], pairs.p[rows])
    return FlowRates(alone, both, network)


def _rate_at(levels: Floats, demand: float) -> Floats:
    """The mean rate of flows that get at most these levels.

    Their demands are spread evenly from half of `demand` to all of it, much like the paper's 8 to 18 kB/s.
    """
    allowed = np.minimum(levels, demand)
    return np.asarray(allowed - np.maximum(allowed - demand / 2, 0) ** 2 / demand)


def _mean_rates(levels: Floats, p: Floats) -> tuple[Floats, float]:
    """The mean of the least level on a path: for the paths through each relay, and for all paths.

    The mean of a minimum is the integral, over all rates, of the chance that every hop allows that rate.
    """
    order = np.argsort(levels, kind="stable")
    widths = levels[order]
    widths[1:] -= levels[order[:-1]]
    p = p[order]
    # The chance that each position's relay has at least this row's level. An empty position holds nothing back.
    weight_above = np.cumsum(p[::-1], axis=0)[::-1]
    allows = np.divide(weight_above, weight_above[0], out=np.ones_like(p), where=weight_above[0] > 0)
    others_allow = allows[:, [1, 2, 0]] * allows[:, [2, 0, 1]]
    by_position = np.cumsum(others_allow * widths[:, None], axis=0)
    w = p.sum(axis=1)
    through_relay = np.empty(len(levels))
    through_relay[order] = (by_position * p).sum(axis=1) / np.where(w > 0, w, 1)
    return through_relay, float(allows.prod(axis=1) @ widths)
