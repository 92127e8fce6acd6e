"""The likelihood of one pair: capacity = probes + n g(L) in both steps, where n is Poisson with the mean λ h f w."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimator.methods.net.constants import (
    KNOWN_ERROR,
    LEAST_DELIVERED,
    OUTLIER_DENSITY,
    SHORTFALL,
    TOO_LOW_CHANCE,
    USUALLY_DELIVERED,
)
from estimator.methods.net.flows import Demand, Flow, flow_on
from estimator.methods.net.sample import Sample
from estimator.pairs import Mark
from estimator.support.arrays import Bools, Floats, compiled, lean

_Figures = tuple[float, ...]
# Constants reach compiled functions as arguments, since Numba's cache would not notice a change to them.
GAPS = SHORTFALL, TOO_LOW_CHANCE * OUTLIER_DENSITY


@dataclass(frozen=True)
class Model:
    """What all relays have in common. Errors, noises and scatters are standard deviations of logarithms."""

    traffic: float  # T.
    demand: Demand
    mean_rate: float  # Of a flow, so that there are λ = T / mean_rate flows.
    rate_error: float
    short_chance: float  # The chance that probe 1 alone did not fill the relay.
    step_noise: float
    pair_noise: float = 0.0  # Common to a pair's two steps.
    passing: float = 0.0  # The scatter of a relay's traffic from pair to pair.
    lasting: float = 0.0  # The scatter of the relays' factors f, where no report gives them.


class Readings(NamedTuple):
    terms: Floats  # Shape (pairs, terms, 3). The likelihood is a sum of Gaussians, with weight, mean and variance.
    log_capacity: Floats  # The mean of that sum.
    variance: Floats
    share: Floats  # The clients' part of the capacity.
    held: Floats  # The part that goes to flows which the relay holds back.
    lower_bound: Floats  # The log capacity that the better step implies, for a pair that did not fill its relay.


def clients_on(sample: Sample, model: Model) -> tuple[Floats, Flow]:
    """The mean number of flows on each pair's relay in a usual hour, λ f w, and what one of them takes."""
    pairs, flow = sample.pairs, flow_on(sample.pairs, sample.epoch, sample.surveys, model.demand)
    # A report is what the flows took unhindered, or else the whole capacity of a relay that they fill.
    reported = np.maximum(sample.believed / flow.unhindered, (sample.believed - 2 * pairs.shared) / flow.mean[1])
    # Such traffic is as good as fixed, like that of very many flows of a byte each.
    kept = _kept_under_a_bucket(sample)
    reported = np.where(kept > 0, kept, reported)
    flow = Flow(*(np.where(kept > 0, fixed, part) for fixed, part in zip((1, 1, 0, 1), flow, strict=True)))
    # No relay carries more than the whole network does.
    by_weight = model.traffic * np.minimum(pairs.w / model.mean_rate, 1 / flow.mean.max(axis=0))
    return np.where(np.isnan(reported), by_weight, reported), flow


def _kept_under_a_bucket(sample: Sample) -> Floats:
    """Counted clients do not yield to a probe where tor's token bucket is the limit, as far as that has room."""
    pairs = sample.pairs
    probes = 2 * pairs.shared
    is_limited = pairs.marked(Mark.COUNTED) & (probes + sample.believed >= LEAST_DELIVERED * pairs.advertised)
    return np.where(is_limited, np.minimum(sample.believed, USUALLY_DELIVERED * pairs.advertised - probes), 0.0)


def read(sample: Sample, count: Floats, flow: Flow, model: Model) -> Readings:
    probes = np.array([sample.pairs.m1, 2 * sample.pairs.shared])
    steps, capacity = np.array([probes, flow.mean, flow.square, flow.held]).T.copy(), probes + count * flow.mean
    # Summing over the number of flows helps only if their rate is known. Otherwise one Gaussian stands for all.
    terms = np.zeros((len(count), 9 if model.rate_error < KNOWN_ERROR else 1, 3))
    scatters = model.step_noise, model.pair_noise, model.passing
    _likelihood(terms, steps, sample.pairs.marked(Mark.SHORT), count, scatters, (model.short_chance, *GAPS))
    weights, means, variances = terms.T
    mean = (np.divide(weights, weights.sum(axis=0), out=weights) * means).sum(axis=0)
    variance, per_flow = (weights * (variances + (means - mean) ** 2)).sum(axis=0), count / capacity[1]
    return Readings(terms, mean, variance, per_flow * flow.mean[1], per_flow * flow.held[1], np.log(capacity.max(0)))


@lean
def _implied(step: Floats, count: float, count_variance: float, scatters: _Figures) -> _Figures:
    """For `count` flows: the log capacity, its elasticity in the step's rate, and the error common to both steps."""
    probes, mean, square, held = step
    capacity, moving = probes + count * mean, probes + count * held
    sampling = count * (square - mean**2) + count_variance * mean**2
    common = sampling + (scatters[1] * moving) ** 2 + (scatters[2] * count * mean) ** 2
    return math.log(capacity), moving / capacity, math.sqrt(abs(common)) / capacity


@lean
def gap_densities(gap: float, scatter: float, elasticity: float, gaps: _Figures) -> _Figures:
    """Of step 2 less step 1, each times its chance: if they agree, if step 1 fell short, and if one is an outlier."""
    short_chance, longest, z = gaps[0], gaps[1] * elasticity, gap / scatter / math.sqrt(2)
    agree = math.exp(-(z**2)) / (math.sqrt(2 * math.pi) * scatter)
    short = (math.erfc(-z) - math.erfc(longest / scatter / math.sqrt(2) - z)) / 2 / longest
    return (1 - short_chance) * agree, short_chance * short, gaps[2] / elasticity


@compiled
def _likelihood(
    terms: Floats, steps: Floats, lacks_m1: Bools, counts: Floats, scatters: _Figures, gaps: _Figures
) -> None:
    for row, mean in enumerate(counts):
        # Each count stands for its neighbours, and a single one for all if there are hundreds of flows.
        size, stride = terms.shape[1] if 0 < mean < 300 else 1, max(math.floor(math.sqrt(mean)), 1)
        lowest, spread = round(mean) - stride * min(size // 2, round(mean) // stride), (stride**2 - 1) / 3
        for term in range(size):
            count, count_variance, chance = mean, mean, 1.0
            if size > 1:
                count, count_variance = lowest + term * stride, spread
                chance = math.exp((count * math.log(mean) - mean - math.lgamma(count + 1)) * mean / (mean - spread))
            one, elasticity_one, common_one = _implied(steps[row, 0], count, count_variance, scatters)
            two, elasticity_two, common_two = _implied(steps[row, 1], count, count_variance, scatters)
            own, gap = (scatters[0] * elasticity_two) ** 2, two - one
            gap_variance = (scatters[0] * elasticity_one) ** 2 + own + (common_one - common_two) ** 2
            agree, short, outlier = gap_densities(gap, math.sqrt(gap_variance), elasticity_one, gaps)
            if lacks_m1[row]:
                agree, short, outlier = 0.0, 1 / elasticity_one, 0.0
            # Step 1 counts as far as it agrees with step 2. If the two are at odds, either may be wrong.
            density, gain = agree + short + outlier, (own + common_two * (common_two - common_one)) / gap_variance
            gained = agree / density * gain**2 * (gap_variance - (1 - agree / density) * gap**2)
            terms[row, term, 0] = chance * density * elasticity_one * elasticity_two
            terms[row, term, 1] = two - agree / density * gain * gap
            terms[row, term, 2] = own + common_two**2 - gained + outlier / density * gap**2
