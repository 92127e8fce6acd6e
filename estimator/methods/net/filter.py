"""Carries each relay's belief about its log capacity from pair to pair.

A belief is a few weighted Gaussians: one for "nothing changed", and others for "it changed" or "that pair was
wild", which live only while the data leave them open.
"""

import math

import numpy as np

from estimator.arrays import Floats, Ints, compiled, lean
from estimator.methods.net.levels import CELLS, RATE, SLOPE, SQUARE, as_clients_meet_it, flow_tables
from estimator.methods.net.likelihood import (
    CLIENT_SHARE,
    MAX_TERMS,
    MEAN,
    VARIANCE,
    WEIGHT,
    client_terms,
    expected_share,
    gaussian_for,
    poisson_mixture,
)

HYPOTHESES = 4
# What is noted of each relay. Load shifts are worked out only for relays with a reference capacity.
LAST_TIME, MEASURED, REFERENCE, USUAL_SHARE = range(4)
# What the filter notes of each pair. The load shift is how much more of the capacity the weights give to clients
# now than they did in the relay's earlier pairs.
# Lumpiness is the variance, in log capacity, that comes of flows differing from each other.
# The brink is the noise's variance, as far as the relay is neither plainly full nor plainly not.
LOG_DENSITY, PULL, LOAD_SHIFT, LUMPINESS, BRINK = range(5)
_UNKNOWN_VARIANCE = 16.0
# Rows of the scratch array, after those for the likelihood's terms.
_LOOSE, _HELD_BACK, _PRIOR, _CLIENT, _CANDIDATES = (MAX_TERMS + row for row in (0, 1, 2, 3, 5))
# Old evidence fades: a capacity drifts by 0.05% in an hour's square root, and may jump at any measurement.
_DRIFT_PER_SECOND = 0.0005**2 / 3600
_JUMP_CHANCE, _JUMP_VARIANCE = 0.001, 1.0
# A pair may be off as a whole, with a plausible ratio. That is likelier than a jump, so it takes two pairs to show one.
_BOTH_WILD_CHANCE, _WILD_RANGE = 0.004, 8.0
_NEGLIGIBLE = 2e-4
_LOOSENESS = 3.0
_FEW_CLIENTS = 10.0
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@lean
def _density(offset: float, variance: float) -> float:
    return math.exp(-0.5 * offset**2 / variance) / (_ROOT_TWO_PI * math.sqrt(variance))


@lean
def _absorb(into: Floats, weight: float, mean: float, variance: float, share: float) -> None:
    """Merge a Gaussian into another, keeping the mean and the variance of the two together."""
    total = into[WEIGHT] + weight
    part, offset = weight / total, mean - into[MEAN]
    into[VARIANCE] += part * (variance - into[VARIANCE]) + part * (1 - part) * offset**2
    into[MEAN] += part * offset
    into[CLIENT_SHARE] += part * (share - into[CLIENT_SHARE])
    into[WEIGHT] = total


@lean
def _posterior(prior: Floats, terms: Floats, size: int, out: Floats) -> None:
    total = shift = square = share = 0.0
    for term in range(size):
        variance, offset = prior[VARIANCE] + terms[term, VARIANCE], terms[term, MEAN] - prior[MEAN]
        if offset**2 < 50 * variance and terms[term, WEIGHT] > 1e-12:
            weight, gain = terms[term, WEIGHT] * _density(offset, variance), prior[VARIANCE] / variance
            total += weight
            shift += weight * gain * offset
            square += weight * (gain * terms[term, VARIANCE] + (gain * offset) ** 2)
            share += weight * gain * (terms[term, CLIENT_SHARE] - prior[CLIENT_SHARE])
    out[WEIGHT] = prior[WEIGHT] * total
    if total > 0:
        out[MEAN] = prior[MEAN] + shift / total
        out[VARIANCE] = max(square / total - (shift / total) ** 2, 1e-10)
        out[CLIENT_SHARE] = prior[CLIENT_SHARE] + share / total


@lean
def _keep_likeliest(candidates: Floats, size: int, belief: Floats) -> float:
    """Make `belief` of the candidates, merging those that say the same. Returns their total weight."""
    total, kept, kept_weight = 0.0, 0, 0.0
    for candidate in range(size):
        total += candidates[candidate, WEIGHT]
    while True:
        best = 0
        for candidate in range(1, size):
            if candidates[candidate, WEIGHT] > candidates[best, WEIGHT]:
                best = candidate
        weight, mean, variance = candidates[best, WEIGHT], candidates[best, MEAN], candidates[best, VARIANCE]
        if not weight > _NEGLIGIBLE * total:
            break
        candidates[best, WEIGHT] = 0
        slot = 0
        while slot < kept:
            narrow, wide = min(variance, belief[slot, VARIANCE]), max(variance, belief[slot, VARIANCE])
            if wide < 3 * narrow and (mean - belief[slot, MEAN]) ** 2 < 4 * narrow:
                break
            slot += 1
        if slot < HYPOTHESES:
            if slot == kept:
                belief[slot, WEIGHT], belief[slot, MEAN], belief[slot, VARIANCE] = 0.0, mean, variance
                kept += 1
            _absorb(belief[slot], weight, mean, variance, candidates[best, CLIENT_SHARE])
            kept_weight += weight
    for slot in range(HYPOTHESES):
        belief[slot, WEIGHT] = belief[slot, WEIGHT] / kept_weight if slot < kept else 0.0
    return total


@lean
def _update(
    belief: Floats,
    terms: Floats,
    size: int,
    wild: float,
    held_back: Floats,
    prior: Floats,
    candidates: Floats,
) -> tuple[float, float]:
    """Bayes' rule for one pair. Returns its density, and its pull: the slope of the log density in the log capacity."""
    count, pull = 0, 0.0
    for hypothesis in range(HYPOTHESES + 1):
        source = hypothesis % HYPOTHESES
        for column in range(4):
            prior[column] = belief[source, column]
        if hypothesis == HYPOTHESES:
            prior[WEIGHT] = _JUMP_CHANCE
            prior[VARIANCE] += _JUMP_VARIANCE
        if prior[WEIGHT] > 0:
            if hypothesis == HYPOTHESES:  # Against so wide a prior the terms act as one. They are not needed again.
                for term in range(1, size):
                    if terms[term, WEIGHT] > 0:
                        row = terms[term]
                        _absorb(terms[0], row[WEIGHT], row[MEAN], row[VARIANCE], row[CLIENT_SHARE])
                size = 1
            _posterior(prior, terms, size, candidates[count])
            if candidates[count, WEIGHT] > 0:
                pull += candidates[count, WEIGHT] * (candidates[count, MEAN] - prior[MEAN]) / prior[VARIANCE]
            # A wild or held-back pair leaves the belief as it was.
            held = held_back[WEIGHT] * _density(prior[MEAN] - held_back[MEAN], prior[VARIANCE] + held_back[VARIANCE])
            for column in range(4):
                candidates[count + 1, column] = prior[column]
            candidates[count + 1, WEIGHT] *= wild + held
            count += 2
    density = _keep_likeliest(candidates, count, belief)
    return density, pull / density


@lean
def _restart(belief: Floats, mean: float, variance: float, share: float) -> None:
    for hypothesis in range(HYPOTHESES):
        belief[hypothesis, WEIGHT] = 0.0
    belief[0, WEIGHT], belief[0, MEAN], belief[0, VARIANCE], belief[0, CLIENT_SHARE] = (
        1.0,
        mean,
        variance,
        share,
    )


@lean
def _take_bound(belief: Floats, note: Floats, bound: Floats, wild: float, scratch: Floats) -> None:
    """A lower bound says nothing unless it is above what we believe, and then only that much."""
    if not note[MEASURED]:
        if belief[0, WEIGHT] == 0 or bound[MEAN] > belief[0, MEAN]:
            _restart(belief, bound[MEAN], bound[VARIANCE], bound[CLIENT_SHARE])
    elif bound[MEAN] - belief[0, MEAN] > 2 * math.sqrt(bound[VARIANCE] + belief[0, VARIANCE]):
        for column in range(4):
            scratch[0, column] = bound[column]
        scratch[0, WEIGHT], bound[WEIGHT] = 1.0, 0.0
        _update(belief, scratch, 1, wild, bound, scratch[_PRIOR], scratch[_CANDIDATES:])


@lean
def _take_epoch(
    beliefs: Floats,
    notes: Floats,
    rows: tuple[Ints, Floats, Floats, Floats, Floats],
    span: tuple[int, int],
    tables: Floats,
    network: tuple[Floats, Floats],
    noises: tuple[float, float, float, float, float],
    scratch: Floats,
    fit: Floats,
) -> None:
    relay, time, rates, is_bound, expected = rows
    noise, misfit, dispersion, wild_share, held_share = noises
    client, loose, held_back = scratch[_CLIENT:], scratch[_LOOSE], scratch[_HELD_BACK]
    for row in range(span[0], span[1]):
        belief, note, pair = beliefs[relay[row]], notes[relay[row]], rates[row]
        for hypothesis in range(HYPOTHESES):
            belief[hypothesis, VARIANCE] += _DRIFT_PER_SECOND * min(max(time[row] - note[LAST_TIME], 0), 3e7)
        note[LAST_TIME] = time[row]
        count, variance = client_terms(tables, pair, expected[row], network, noise, client)
        variance *= dispersion ** (count / (count + _FEW_CLIENTS))
        higher, lever = gaussian_for(pair, client, count, 2 * variance, _LOOSENESS * noise, _LOOSENESS * misfit, loose)
        if is_bound[row]:
            loose[MEAN], loose[VARIANCE] = higher, loose[VARIANCE] / 2
            _take_bound(belief, note, loose, (wild_share + _BOTH_WILD_CHANCE) / _WILD_RANGE, scratch)
            continue
        # How capacities are spread is no part of the model, so only a first pair's ratio counts in the fit.
        given = 1.0 if note[MEASURED] else lever
        share = expected_share(tables, expected[row], note[REFERENCE]) if note[REFERENCE] > 0 else 0.0
        if not note[MEASURED]:
            _restart(belief, higher, _UNKNOWN_VARIANCE, 0.0)
            note[MEASURED], note[USUAL_SHARE] = 1.0, share
        fit[row, LOAD_SHIFT], variance_before = share - note[USUAL_SHARE], belief[0, VARIANCE]
        fit[row, LUMPINESS] = count * (client[0, SQUARE] - client[0, RATE] ** 2) * math.exp(-2 * higher)
        fit[row, BRINK] = 4 * client[0, SLOPE] * (1 - client[0, SLOPE]) * noise**2
        size = poisson_mixture(pair, client, count, variance, noise, misfit, scratch)
        this_ratio = 0.0
        for term in range(size):
            this_ratio += scratch[term, WEIGHT] / lever
            scratch[term, WEIGHT] *= 1 - 2 * wild_share - held_share
        for column in range(4):
            scratch[size, column] = loose[column]
        scratch[size, WEIGHT] *= wild_share
        any_ratio = _density(math.log(pair[0] / pair[1]) - 0.35, 1.0) + 1e-9
        held_back[WEIGHT], held_back[MEAN] = held_share * any_ratio * lever, higher + 0.5 * lever
        held_back[VARIANCE] = loose[VARIANCE] / 2 + (0.5 * lever) ** 2
        wild = (wild_share * any_ratio + _BOTH_WILD_CHANCE * this_ratio) * given / _WILD_RANGE
        density, pull = _update(belief, scratch, size + 1, wild, held_back, scratch[_PRIOR], scratch[_CANDIDATES:])
        fit[row, LOG_DENSITY], fit[row, PULL] = math.log(density / given), pull
        note[USUAL_SHARE] += max(1 - belief[0, VARIANCE] / variance_before, 0.0) * fit[row, LOAD_SHIFT]


@compiled
def run_filter(
    beliefs: Floats,
    notes: Floats,
    epochs: tuple[Ints, Floats, Floats, Floats, Floats, Floats, Floats],
    rows: tuple[Ints, Floats, Floats, Floats, Floats],
    demand: Floats,
    noises: tuple[float, float, float, float, float],
) -> Floats:
    """Update `beliefs` with the rows of each epoch in turn, and return its notes of each pair."""
    starts, survival, popularity, crowding, sampling, rivals, clients = epochs
    fit, tables = np.zeros((starts[-1], 5)), np.empty((3, CELLS, 3))
    met, scratch = np.empty((3, CELLS)), np.zeros((_CANDIDATES + 2 * HYPOTHESES + 2, 4))
    for epoch in range(len(survival)):
        as_clients_meet_it(
            survival[epoch], popularity[epoch], crowding[epoch], rivals[epoch], clients[epoch], demand, met
        )
        flow_tables(met, demand, min(noises[0], 0.2), tables)
        span = starts[epoch], starts[epoch + 1]
        _take_epoch(beliefs, notes, rows, span, tables, (crowding[epoch], sampling[epoch]), noises, scratch, fit)
    return fit
