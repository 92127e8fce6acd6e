"""Carries each relay's belief about its log capacity from pair to pair, by Bayes' rule.

A belief is two Gaussians: that the capacity has held, and the likeliest rival, that it changed at some pair.
The compiled functions stand in one file, since Numba's cache does not notice changes to another.
"""

import math
from typing import Any

import numpy as np

from estimator.arrays import Array, Ints, compiled, lean

GAUSSIAN = np.dtype([("chance", float), ("centre", float), ("variance", float), ("share", float), ("pairs", float)])
"""`share` is the clients' part of the capacity. Without measured `pairs`, `centre` is only the highest lower bound."""
PAIR = np.dtype(
    [
        *((name, float, 2) for name in ("probes", "rate", "square", "squeezed")),
        *((name, float) for name in ("flows", "clients", "elapsed", "odd_chance", "odd_density")),
        *((name, bool) for name in ("is_censored", "is_live")),
    ]
)
"""The probes' total and one client flow's figures in each step; the mean count of clients; seconds since the last."""

# Old evidence fades: a capacity drifts by 0.05% in an hour's square root, and may jump at any measurement.
_DRIFT_PER_SECOND, _JUMP_CHANCE = 0.0005**2 / 3600, 0.001
# A wild pair is likelier than a jump, so it takes two pairs to show one. Either may land anywhere in a factor of 400.
_WILD_CHANCE, _FLAT_DENSITY = 0.01, 1 / 6
# On real tor a stall or a crowd often lowers a rate, while bytes that arrived in both steps are seldom wrong.
_LIVE_TOO_LOW, _LIVE_TOO_HIGH = 0.05, 0.002
# The model's error in the traffic of flows that the relay does not hold back.
_MISFIT = 0.02
_REACH, _MOST_TERMS = 4, 64


@lean
def _normal(offset: float, variance: float) -> float:
    return math.exp(-0.5 * offset**2 / variance) / math.sqrt(2 * math.pi * variance)


@lean
def _set(into: Any, chance: float, mean: float, variance: float, share: float) -> None:
    into.chance, into.centre, into.variance, into.share = chance, mean, variance, share


@lean
def _implied(pair: Any, step: int, count: float, blur: float, noise: float, passing: float) -> tuple[float, ...]:
    """For `count` clients: the capacity, its elasticity in the step's rate, its own variance, the clients' error."""
    clients = count * pair.rate[step]
    capacity = pair.probes[step] + clients
    lever = pair.probes[step] * (1 + count * pair.squeezed[step] / ((step + 1) * pair.flows)) / capacity
    luck = count * (pair.square[step] - pair.rate[step] ** 2) + blur * pair.rate[step] ** 2
    own = (noise * lever) ** 2 + (_MISFIT * (1 - lever)) ** 2
    return capacity, lever, own, math.sqrt(max(luck, 0.0) + (passing * clients) ** 2) / capacity


@lean
def _likelihood(pair: Any, noise: float, passing: float, terms: Array) -> int:
    """Fill `terms` with Gaussians in the log capacity, two for each plausible count of clients. Returns how many."""
    stride = max(math.floor(math.sqrt(pair.clients)), 1)
    blur, centre = (stride**2 - 1) / 3, round(pair.clients)
    # Where one count stands for several, the rest of the Poisson variance is left to the counts' chances.
    sharpness, size, total = pair.clients / (pair.clients - blur) if blur else 1.0, 0, 0.0
    reach = _REACH * (2 if stride == 1 else 1) if pair.clients > 0 else 0
    for count in range(centre - stride * min(reach, centre // stride), centre + stride * reach + 1, stride):
        log_chance = count * math.log(pair.clients + 1e-300) - pair.clients - math.lgamma(count + 1)
        chance = math.exp(sharpness * log_chance)
        if chance < 1e-4 * total:
            break
        one, lever_one, own_one, common_one = _implied(pair, 0, count, blur, noise, passing)
        two, lever_two, own_two, common_two = _implied(pair, 1, count, blur, noise, passing)
        # Both steps meet the same clients, so what is unknown about those is common to the two.
        gap, gap_variance = math.log(one / two), own_one + own_two + (common_one - common_two) ** 2
        pull = (own_two + common_two * (common_two - common_one)) / gap_variance
        agreeing = (1 - pair.odd_chance) * lever_one * _normal(gap, gap_variance)
        mean, variance, share = math.log(two), own_two + common_two**2, 1 - pair.probes[1] / two
        _set(terms[size], chance * lever_two * agreeing, mean + pull * gap, variance - pull**2 * gap_variance, share)
        _set(terms[size + 1], chance * lever_two * pair.odd_density, mean, variance, share)
        size, total = size + 2, total + chance
    for term in terms[:size]:
        term.chance /= total
    return size


@lean
def _absorb(into: Any, chance: float, mean: float, variance: float, share: float) -> None:
    """Merge a Gaussian into another, keeping the mean and the variance of the two together."""
    if chance > 0:
        into.chance += chance
        part, offset = chance / into.chance, mean - into.centre
        into.variance += part * (variance - into.variance) + part * (1 - part) * offset**2
        into.centre += part * offset
        into.share += part * (share - into.share)


@lean
def _wild_chance(prior: Any, pair: Any, noise: float) -> float:
    if not pair.is_live:
        return _WILD_CHANCE
    got_more = _above(math.log(min(pair.probes[0], pair.probes[1])) - prior.centre, prior.variance + noise**2)
    return _LIVE_TOO_HIGH if got_more > 0.975 else _LIVE_TOO_LOW


@lean
def _measure(prior: Any, terms: Array, fresh: Any, wild: float) -> None:
    """`fresh` is what the pair says by itself."""
    chance, mean, variance, share = prior.chance, prior.centre, prior.variance, prior.share
    if not prior.pairs:  # The measurement takes the bound's place, unless it lies below.
        above = _above(fresh.centre - mean, fresh.variance + variance) + _WILD_CHANCE
        _set(prior, chance * above * fresh.chance * _FLAT_DENSITY, fresh.centre, fresh.variance, fresh.share)
    else:
        prior.chance = wild * fresh.chance * _FLAT_DENSITY
        for term in terms:
            both, offset = variance + term.variance, term.centre - mean
            if offset**2 < 50 * both:
                gain, density = variance / both, term.chance * _normal(offset, both)
                _absorb(prior, density, mean + gain * offset, gain * term.variance, share + gain * (term.share - share))
        prior.chance *= chance
    prior.pairs += 1


@lean
def _above(offset: float, variance: float) -> float:
    return 0.5 * math.erfc(-offset / math.sqrt(2 * variance))


@lean
def _censor(prior: Any, bound: Any) -> None:
    """All that a censored pair says is that the capacity lies above what it implies."""
    if prior.pairs:
        prior.chance *= _above(prior.centre - bound.centre, prior.variance + bound.variance) + _WILD_CHANCE
    elif bound.centre > prior.centre or not prior.variance:
        _set(prior, prior.chance, bound.centre, bound.variance, bound.share)


@compiled
def run_filter(beliefs: Array, relay: Ints, pairs: Array, noise: float, passing: float) -> None:
    """`beliefs` has the shape (relays, 2), with the likelier Gaussian first."""
    terms = np.zeros(_MOST_TERMS + 1, GAUSSIAN)
    fresh = terms[_MOST_TERMS]
    for row in range(len(pairs)):
        pair, belief = pairs[row], beliefs[relay[row]]
        # The chance of a change includes the chance that all pairs so far were wild.
        wild = _LIVE_TOO_LOW if pair.is_live else _WILD_CHANCE
        jump = _JUMP_CHANCE + wild ** belief[0].pairs if belief[0].pairs else 0.0
        belief[0].chance += not belief[0].chance
        _set(fresh, 0.0, 0.0, 0.0, 0.0)
        if pair.is_censored:
            step = int(pair.probes[1] > pair.probes[0])
            capacity, _, own, common = _implied(pair, step, pair.clients, pair.clients, noise, passing)
            _set(fresh, jump, math.log(capacity), own + common**2, 1 - pair.probes[step] / capacity)
            for hypothesis in belief:
                _censor(hypothesis, fresh)
            fresh.chance *= _above(fresh.centre - belief[0].centre, fresh.variance + belief[0].variance)
        else:
            size = _likelihood(pair, noise, passing, terms)
            for term in terms[:size]:
                _absorb(fresh, term.chance, term.centre, term.variance, term.share)
            for hypothesis in belief:
                hypothesis.variance += _DRIFT_PER_SECOND * pair.elapsed
                _measure(hypothesis, terms[:size], fresh, _wild_chance(hypothesis, pair, noise))
            fresh.chance *= jump * _FLAT_DENSITY
        fresh.pairs = not pair.is_censored
        if fresh.chance > belief[1].chance:
            belief[1] = fresh
        if belief[1].chance > belief[0].chance:
            terms[0] = belief[0]
            belief[0] = belief[1]
            belief[1] = terms[0]
        total = belief[0].chance + belief[1].chance
        for hypothesis in belief:
            hypothesis.chance /= total
