"""One pair's likelihood, as a mixture of Gaussians in the logarithm of the capacity.

With k probes at rate m_k and x client flows, capacity = k m_k + the sum over the flows of min(m_k, e). Each
plausible x gives one Gaussian, weighted by its Poisson probability and by how well the two probes then agree.
"""

import math

import numpy as np

from estimator.arrays import Floats, lean
from estimator.methods.net.levels import CELLS, EDGES, LOWEST, RATE, SLOPE, SQUARE, STEP

MAX_TERMS = 40
WEIGHT, MEAN, VARIANCE, CLIENT_SHARE = range(4)
# Up to a mean of 10 clients each count has its Gaussian, if the noise lets counts be told apart; from 150, one does.
_COUNTED_SINGLY, _COUNTED_AS_ONE = 10.0, 150.0
_LEAST_LOG_CHANCE = -7.5
_LOGS = np.log(np.arange(1.0, MAX_TERMS + 1))
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@lean
def _look_up(table: Floats, place: float, column: int) -> float:
    place = min(max(place, 0.0), CELLS - 1.001)
    edge = int(place)
    return float(table[edge, column] + (place - edge) * (table[edge + 1, column] - table[edge, column]))


@lean
def _squeezed(tables: Floats, expected: Floats, place: float) -> float:
    """How many of the expected flows would run faster if the level at `place` rose."""
    flows = 0.0
    for position in range(3):
        if expected[position] > 0:
            flows += expected[position] * _look_up(tables[position], place, SLOPE)
    return flows


@lean
def _likely_ratio(tables: Floats, expected: Floats, place: float, width: float) -> float:
    """log(m1 / m2) without noise, for a relay with the expected clients whose mean level is at `place`."""
    middle = _squeezed(tables, expected, place)
    low, high = 0.0, math.log(2)
    if middle > 20 or _squeezed(tables, expected, place - 0.23 / STEP) - middle < 0.05 * (1 + middle):
        return 1 / (1.45 + middle / width)  # The curve is straight here, and this is log((2 + x) / (1 + x)).
    for _ in range(5):
        ratio = (low + high) / 2
        reach = 0.33 * ratio / STEP
        flows = (_squeezed(tables, expected, place - reach) + middle + _squeezed(tables, expected, place + reach)) / 3
        low, high = (ratio, high) if ratio * (1 + ratio / 2) * (1 + flows / width) < 1 else (low, ratio)
    return (low + high) / 2


@lean
def client_terms(
    tables: Floats, rates: Floats, expected: Floats, network: tuple[Floats, Floats], noise: float, out: Floats
) -> tuple[float, float]:
    """Fill out[phase] with what one client does at the probe's rate; return the clients' count and its variance.

    On real tor a link is shared among connections, so flows to the same neighbour count as one client.
    """
    crowding, sampling = network
    for phase in range(2):
        out[phase, SLOPE] = out[phase, RATE] = out[phase, SQUARE] = 0.0
    width = rates[2]
    places = math.log(rates[0] / width / LOWEST) / STEP, math.log(rates[1] / width / LOWEST) / STEP
    # The curves are read where the two levels likely were, and followed in a straight line to where they were seen.
    stray = ((places[0] - places[1]) * STEP - _likely_ratio(tables, expected, sum(places) / 2, width)) / 2
    stray = min(max(stray, -2 * noise), 2 * noise)
    factor = math.exp(stray)
    count = variance = 0.0
    for position in range(3):
        flows, table = expected[position], tables[position]
        if flows <= 0:
            continue
        clients, spread, bundle, bundle_places = flows, flows, 1.0, 0.0
        if crowding[position] > 0:
            clients = -math.expm1(-flows * crowding[position]) / crowding[position]
            spread = clients * (1 + math.exp(-flows * crowding[position])) / 2
            bundle = flows / clients
            bundle_places = math.log(bundle) / STEP
        count, variance = count + clients, variance + spread
        for phase in range(2):
            place = places[phase] + (2 * phase - 1) * stray / STEP - bundle_places
            seen = rates[phase] / width / bundle
            likely = seen * factor if phase else seen / factor
            slope, mean = _look_up(table, place, SLOPE), min(max(_look_up(table, place, RATE), 1e-9), likely)
            stretch = 1 + min(slope / mean, 1 / likely) * (seen - likely)
            out[phase, SLOPE] += clients * slope / width
            out[phase, RATE] += clients * bundle * mean * stretch
            square = min(_look_up(table, place, SQUARE), likely * mean)
            # Where only a sample of the relays was measured, all flows share the sample's error.
            square += max(square - mean**2, 0.0) * clients * sampling[position]
            out[phase, SQUARE] += clients * square * (bundle * stretch) ** 2
    for phase in range(2):
        for column in range(3):
            out[phase, column] /= max(count, 1e-300)
    return count, variance


@lean
def expected_share(tables: Floats, expected: Floats, capacity: float) -> float:
    """The part of `capacity` that the expected clients would take beside one probe, whatever was measured."""
    low, high = 0, CELLS - 1
    while high - low > 1:
        edge = (low + high) // 2
        taken = 0.0
        for position in range(3):
            taken += expected[position] * tables[position, edge, RATE]
        low, high = (edge, high) if EDGES[edge] + taken < capacity else (low, edge)
    traffic = 0.0
    for position in range(3):
        traffic += expected[position] * tables[position, high, RATE]
    return min(traffic / capacity, 1 - float(EDGES[low]) / capacity)


@lean
def gaussian_for(
    rates: Floats,
    client: Floats,
    count: float,
    count_variance: float,
    noise: float,
    misfit: float,
    out: Floats,
) -> tuple[float, float]:
    """Fill `out` for a count of clients. Returns the higher of the two log capacities, and their elasticity."""
    one = rates[0] + count * client[0, RATE]
    two = 2 * rates[1] + count * client[1, RATE]
    # The elasticities carry a probe's noise into the capacity, and are the Jacobian back to the probe.
    lever_one = rates[0] * (1 + count * client[0, SLOPE]) / one
    lever_two = rates[1] * (2 + count * client[1, SLOPE]) / two
    share_one, share_two = 1 - rates[0] / one, 1 - 2 * rates[1] / two
    own_one = (noise * lever_one) ** 2 + (misfit * (1 - lever_one)) ** 2
    own_two = (noise * lever_two) ** 2 + (misfit * (1 - lever_two)) ** 2
    # Both phases meet the same clients, so what is unknown about them is common to the two.
    common_one = math.sqrt(max(count * client[0, SQUARE] + (count_variance - count) * client[0, RATE] ** 2, 0)) / one
    common_two = math.sqrt(max(count * client[1, SQUARE] + (count_variance - count) * client[1, RATE] ** 2, 0)) / two
    log_one, gap = math.log(one), math.log(one / two)
    gap_variance = own_one + own_two + (common_one - common_two) ** 2
    pull = (own_one + common_one * (common_one - common_two)) / gap_variance
    out[WEIGHT] = (
        lever_one * lever_two * math.exp(-0.5 * gap**2 / gap_variance) / (_ROOT_TWO_PI * math.sqrt(gap_variance))
    )
    out[MEAN] = log_one - pull * gap
    out[VARIANCE] = own_one + common_one**2 - pull**2 * gap_variance
    # The clients scatter on a linear scale and the noise on a logarithmic one; these are the second-order terms.
    lever, common = (lever_one + lever_two) / 2, common_one * common_two
    saturated = min((lever - 1 + (share_one + share_two) / 2) / max(lever * (share_one + share_two) / 2, 1e-9), 1.0)
    out[MEAN] += 0.75 * noise**2 * lever * (1 - lever) - (1.5 - saturated) * min(common, 0.05)
    out[CLIENT_SHARE] = (share_one + share_two) / 2
    return log_one - min(gap, 0), lever


@lean
def poisson_mixture(
    rates: Floats, client: Floats, mean: float, variance: float, noise: float, misfit: float, terms: Floats
) -> int:
    """Fill `terms` with a Gaussian for each plausible number of clients, and return how many there are."""
    if mean <= 0 or mean > _COUNTED_AS_ONE:
        gaussian_for(rates, client, mean, variance, noise, misfit, terms[0])
        return 1
    if mean > min(_COUNTED_SINGLY, 0.6 / noise):  # Five blurred counts stand for them all.
        blur = 0.36 * variance
        step = min(1.1 * math.sqrt(variance - blur), mean / 2)
        for term, chance in enumerate((0.05, 0.2133, 0.4734, 0.2133, 0.05)):
            gaussian_for(rates, client, mean + (term - 2) * step, blur, noise, misfit, terms[term])
            terms[term, WEIGHT] *= chance
        return 5
    sharpness, log_mean = mean / variance, math.log(mean)
    size, total, log_chance = 0, 0.0, -mean
    for count in range(MAX_TERMS - 1):
        if log_chance > _LEAST_LOG_CHANCE or count < 2:
            chance = math.exp(sharpness * log_chance)
            gaussian_for(rates, client, float(count), 0.0, noise, misfit, terms[size])
            terms[size, WEIGHT] *= chance
            size, total = size + 1, total + chance
        elif count > mean:
            break
        log_chance += log_mean - _LOGS[count]
    for term in range(size):
        terms[term, WEIGHT] /= total
    return size
