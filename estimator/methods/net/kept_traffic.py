"""Stage 2: what the clients kept during the probe. It turns each pair into a reading of the capacity.

If the probes got P and the clients usually take R, the capacity lies between P, where they gave up everything, and
P + R, where they gave up nothing. One number, the yield y, says where. Real users behind a link have y near a fifth,
which makes them keep 70% of their traffic at a quarter load, and half at three quarters.

The pair itself shows the yield. If clients give way, two probes get more than one did, so each of the two steps
gives the same capacity only under the right y. That is noisy for one pair, so y is fitted to all pairs together.
The formulas are those of docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats, Ints, weighted_quantile
from estimator.methods.net.evidence import log_likelihood_of_zero

# On real tor, clients gave up this share as much to one probe as to two.
_YIELD_TO_ONE_PROBE = 0.45
# tor's token bucket delivers 57 to 85% of its setting as payload, and usually 77%.
LEAST_DELIVERED, USUALLY_DELIVERED = 0.55, 0.77
# A relay without clients shows what its bucket delivers to within so much. The prior counts as one such relay.
_DELIVERY_ERROR = 0.1

# The prior of y: near what real users showed, or 0, as with paced clients and in the paper's model.
_YIELDS = np.linspace(0, 0.6, 61)
USUAL_YIELD, _YIELD_SPREAD = 0.18, 0.04
_NO_YIELD_CHANCE, _ANY_YIELD_CHANCE = 0.1, 0.05
# Slow start and slow paths can set the two steps so far apart on average, however many pairs there are.
_GAP_BIAS = 0.015


@dataclass(frozen=True)
class Step:
    """One of a pair's two steps. Each array has a row for each pair, and is in bytes/s."""

    probes: Floats
    """P, which is NaN for the first step of a short visit."""
    traffic: Floats
    """R."""
    rate_limit: Floats
    """As the relay's descriptor states it, or NaN."""
    is_alone: bool
    """Probe 1 ran without probe 2."""

    def __getitem__(self, rows: Bools | Ints) -> "Step":
        return Step(self.probes[rows], self.traffic[rows], self.rate_limit[rows], self.is_alone)


@dataclass(frozen=True)
class Yield:
    value: float
    error: float
    """Its standard deviation."""


NO_YIELD = Yield(0.0, 0.0)


def log_capacity_of_link(step: Step, yielded: float) -> Floats:
    """Formula 3: the log capacity that one step implies, if clients have this yield to both probes."""
    y = yielded * _YIELD_TO_ONE_PROBE if step.is_alone else yielded
    return -np.log(y / step.probes**2 + (1 - y) / (step.probes + step.traffic) ** 2) / 2


def log_capacity(step: Step, yielded: float) -> Floats:
    """Formula 4: formula 3, raised to what the relay is known to carry."""
    # Under a token bucket, clients keep as much as the bucket has room for.
    within_bucket = np.minimum(step.probes + step.traffic, USUALLY_DELIVERED * step.rate_limit)
    # Any relay carries R when nobody probes it.
    least = np.maximum(step.traffic, np.where(is_held_by_its_bucket(step), within_bucket, 0))
    return np.log(np.maximum(np.exp(log_capacity_of_link(step, yielded)), least))


def is_held_by_its_bucket(step: Step) -> Bools:
    return step.probes + step.traffic >= LEAST_DELIVERED * step.rate_limit


def fit_yield(alone: Step, both: Step) -> Yield:
    """Formula 7: the posterior mean of y. Takes whole pairs that filled a link."""
    # A busy relay says more about y. Its load is judged by the steps' mean, whose noise is independent of their gap's.
    load = np.log1p(both.traffic / np.sqrt(alone.probes * both.probes))
    gaps = np.array([log_capacity_of_link(both, y) - log_capacity_of_link(alone, y) for y in _YIELDS])
    likelihood = np.exp(log_likelihood_of_zero(gaps, np.minimum(load, 1), _GAP_BIAS))
    usual = np.exp(-(((_YIELDS - USUAL_YIELD) / _YIELD_SPREAD) ** 2) / 2)
    prior = (1 - _NO_YIELD_CHANCE - _ANY_YIELD_CHANCE) * usual / usual.sum()
    prior += _NO_YIELD_CHANCE * (_YIELDS == 0) + _ANY_YIELD_CHANCE / len(_YIELDS)
    posterior = prior * likelihood / (prior @ likelihood)
    mean = float(posterior @ _YIELDS)
    return Yield(mean, math.sqrt(posterior @ (_YIELDS - mean) ** 2))


def fit_delivered_share(both: Step, yielded: float) -> float:
    """Formula 8: the most of its rate limit that a relay delivers. Takes a pair of each that its bucket holds."""
    shares = np.exp(log_capacity(both, yielded)) / both.rate_limit
    weights = 1 / (_DELIVERY_ERROR + both.traffic / both.probes) ** 2
    # Some of these relays are held by something slower, so the upper quartile is nearer the truth than the median.
    found = weighted_quantile(np.append(shares, USUALLY_DELIVERED), np.append(weights, 1 / _DELIVERY_ERROR**2), 0.75)
    return min(max(found, USUALLY_DELIVERED), 1.0)
