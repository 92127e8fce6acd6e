"""A slow, plain implementation of the estimator, written from docs/method.md alone.

It covers formulas 1 to 25 and "When the shared numbers are fitted". It leaves out formula 26, `--clients`,
`--client-bandwidth` and the paper's methods. Short names are the page's symbols. The probes' rates must be above 0.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import exp, fsum, hypot, inf, log, prod, sqrt
from statistics import NormalDist, geometric_mean, mean, median

from scipy.stats import t as student

Z = 1.96
GUARD, MIDDLE, EXIT = POSITIONS = (0, 1, 2)
BIN = 0.02
CENTRES = [log(10) + BIN * j for j in range(2000) if log(10) + BIN * j < log(1e11)]
YIELD_TRIALS = [i / 100 for i in range(61)]
OFFSETS = [-7 + 0.005 * i for i in range(3201)]


@dataclass(frozen=True)
class Pair:
    """One visit to a relay: "What a pair holds"."""

    fingerprint: str
    epoch: int
    time: float
    m1: float | None
    m2: float
    first: float | None
    p: tuple[float, float, float]
    width: float
    flows: float
    weight: float | None
    advertised: float | None
    relayed: float | None
    marks: frozenset[str]


@dataclass(frozen=True)
class Result:
    """A relay's estimate, its 95% interval, and the worth of a visit: formulas 16 to 19."""

    capacity: float
    low: float
    high: float
    doubt: float


@dataclass(frozen=True)
class Shared:
    """The numbers that all relays share. The defaults stand for numbers that are not fitted yet."""

    d: float = 0.0
    f_bar: float = 0.0
    T: float = 0.0
    inferred: bool = False
    T_low: float = 0.0
    T_high: float = 0.0
    y: float = 0.0
    sigma_y: float = 0.0
    D: float = 0.77
    s: float = 0.05
    kappa: float = 1.0


@dataclass(frozen=True)
class Load:
    """What the clients put on the relay during one pair: formulas 2 and 21."""

    pair: Pair
    R1: float
    R2: float
    sigma_R: float
    capped: bool
    f: float
    follows: bool


@dataclass(frozen=True)
class Reading:
    """What one pair says of the log capacity: formula 5."""

    pair: Pair
    load: Load
    x: float
    sigma: float
    lower_bound: bool


@dataclass(frozen=True)
class Summary:
    """What a relay's readings say together: formula 14 and "The result"."""

    M: float
    M_low: float
    M_high: float
    E: float
    deciding: Reading
    unfilled: bool


# What a pair holds


def P1(pair):
    """P1: what probe 1 got alone."""
    return pair.m1


def P2(pair):
    """P2: what both probes got together."""
    return 2 * pair.m2 if pair.first is None else pair.first + pair.m2


def w(pair):
    """w: the chance that a client's path holds the relay."""
    return sum(pair.p)


def rate_limit(pair):
    """B: the rate limit if it is known and above 0, or else None."""
    return pair.advertised if pair.advertised is not None and pair.advertised > 0 else None


def whole(pair):
    """Whether the pair has a first step."""
    return pair.m1 is not None


def marked_bound(pair):
    """Whether something else held the probes back."""
    return "limited" in pair.marks or "disagree" in pair.marks


def whole_and_no_bound(pairs):
    """The whole pairs that are no marked bounds, for formulas 9 and 20."""
    return [pair for pair in pairs if whole(pair) and not marked_bound(pair)]


def in_order(pairs):
    """The pairs by epoch, then by fingerprint, then by time."""
    return sorted(pairs, key=lambda pair: (pair.epoch, pair.fingerprint, pair.time))


def grouped(items, key):
    """The items with each key, in their order."""
    groups = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_relay(pairs):
    """Each relay's pairs."""
    return grouped(pairs, lambda pair: pair.fingerprint)


def by_epoch(pairs):
    """Each epoch's pairs."""
    return grouped(pairs, lambda pair: pair.epoch)


def latest_pairs(pairs):
    """Each relay's latest pair."""
    return [own[-1] for own in by_relay(pairs).values()]


# Arithmetic


def clip(value, low, high):
    """The value, kept between low and high."""
    return min(max(value, low), high)


def successive(items):
    """Each two successive items."""
    return list(pairwise(items))


def normalised(values):
    """The values, scaled to a sum of 1."""
    total = sum(values)
    return [value / total for value in values]


def normal_curve(trials, centre, deviation):
    """A normal curve, normalised over the trials."""
    return normalised([exp(-(((trial - centre) / deviation) ** 2) / 2) for trial in trials])


def interpolated(values, place):
    """The value at a fractional index, interpolated linearly."""
    below = int(place)
    above = min(below + 1, len(values) - 1)
    return values[below] + (place - below) * (values[above] - values[below])


def weighted_quantile(values, weights, q):
    """The lowest value that, with all values below it, has at least the share q of the weight."""
    ranked = sorted(zip(values, weights, strict=True))
    weights = [weight for _, weight in ranked]
    needed = q * fsum(weights)
    return next(value for i, (value, _) in enumerate(ranked) if fsum(weights[: i + 1]) >= needed)


# Stage 1: a relay's usual traffic


def traffic_from_figures(pairs):
    """Formula 1: the total traffic T, or None if it has to be inferred."""
    latest = latest_pairs(pairs)
    W = fsum(map(w, latest))
    speaking = [pair for pair in latest if pair.relayed is not None and w(pair) > 0]
    counted = [pair for pair in speaking if "counted" in pair.marks]
    if fsum(map(w, counted)) > W / 4:
        return sum(pair.relayed for pair in counted) / sum(map(w, counted))
    if fsum(map(w, speaking)) > W / 4:
        return weighted_quantile([pair.relayed / w(pair) for pair in speaking], map(w, speaking), 0.5)
    return None


def usual_traffic(pair, T):
    """Formula 2: R, its error, and whether a report was capped."""
    cap = min(1.4 * T * min(w(pair), 1), T)
    if pair.relayed is None:
        return T * min(w(pair), 1), 0.4, False
    if "counted" not in pair.marks and pair.relayed > cap:
        return cap, 0.4, True
    return pair.relayed, 0.1, False


def load_of(pair, rates, shared):
    """Formula 2, and the last line of formula 21 for a pair with no figure."""
    R, sigma_R, capped = usual_traffic(pair, shared.T)
    if shared.d == 0 or pair.relayed is not None:
        return Load(pair, R, R, sigma_R, capped, f=0.0, follows=False)
    f1, f2 = rates[pair]
    R1 = R * f1 / shared.f_bar
    R2 = R * f2 / shared.f_bar
    return Load(pair, R1, R2, sigma_R, capped, f=f2, follows=f2 > level2(pair) / 2)


# Stage 2: what the clients kept


def link(P, R, y):
    """Formula 3: a mean of P and P + R."""
    return (y / P**2 + (1 - y) / (P + R) ** 2) ** -0.5


def held(P, R, B):
    """Formula 4: whether a step is held by its bucket."""
    return B is not None and P + R >= 0.55 * B


def step_capacity(P, R, y, B):
    """Formula 4: the capacity that one step implies."""
    if held(P, R, B):
        return max(link(P, R, y), R, min(P + R, 0.77 * B))
    return max(link(P, R, y), R)


def C1(load, y):
    """Formula 4 for the first step."""
    return step_capacity(P1(load.pair), load.R1, 0.45 * y, rate_limit(load.pair))


def C2(load, y):
    """Formula 4 for the second step."""
    return step_capacity(P2(load.pair), load.R2, y, rate_limit(load.pair))


def second_step_held(load):
    """Formula 4: whether the second step is held by its bucket."""
    return held(P2(load.pair), load.R2, rate_limit(load.pair))


def noisy_share(load, y):
    """Formula 5: h, the share that has the probes' noise."""
    return 1.0 if load.follows else P2(load.pair) / C2(load, y)


def step_gap(load, y):
    """Formulas 5 and 9: |log C1 - log C2|."""
    return abs(log(C1(load, y)) - log(C2(load, y)))


def crowded(pair):
    """Formula 5: whether probe 1 kept its rate beside probe 2."""
    return whole(pair) and P1(pair) < sqrt(2) * P2(pair) / 2


def unexplained(pair):
    """Formula 5: whether slow paths would look the same as this crowded pair."""
    return crowded(pair) and "filled" not in pair.marks


def is_lower_bound(pair, c, d):
    """Formula 5: whether the reading is only a lower bound."""
    explained_by_flows = c >= 0.25 and d > 0  # This does not excuse a marked bound.
    return marked_bound(pair) or (unexplained(pair) and not explained_by_flows)


def reading_of(load, shared):
    """Formula 5: the reading x and its noise."""
    pair, y, s = load.pair, shared.y, shared.s
    c = 1 - P2(pair) / C2(load, y)
    h = noisy_share(load, y)
    v = c * load.f / C2(load, y)
    agree = whole(pair) and step_gap(load, y) < 2 * sqrt(2) * s * h
    n = 2 if agree else 1
    sigma = max(0.02, shared.kappa * max(0.02, sqrt((s * h) ** 2 / n + (0.15 * c) ** 2 + v)))
    lower_bound = is_lower_bound(pair, c, shared.d)
    if lower_bound:
        x = log(max(C1(load, y), C2(load, y))) if whole(pair) else log(C2(load, y))
    elif agree:
        x = (log(C1(load, y)) + log(C2(load, y))) / 2 - v / 2
    else:
        x = log(C2(load, y)) - v / 2
    return Reading(pair, load, x, sigma, lower_bound)


def readings_by_relay(loads, shared):
    """Formula 5 for every pair: each relay's readings."""
    return grouped([reading_of(load, shared) for load in loads], lambda reading: reading.pair.fingerprint)


def without_bounds(readings):
    """The readings that are no lower bounds."""
    return [reading for reading in readings if not reading.lower_bound]


def score(r, u, b):
    """Formula 6: z, for the residuals r with the weights u and the bias b."""
    if not any(u):
        return 0.0
    m = median(r)
    d = max(median(abs(ri - m) for ri in r), 0.02)
    e = [clip(ri - m, -3 * d, 3 * d) for ri in r]
    total = sum(ui * (m + ei) for ui, ei in zip(u, e, strict=True))
    noise = sum(ui**2 * (ei**2 + 0.02**2) for ui, ei in zip(u, e, strict=True))
    bias = b * sum(abs(ui) for ui in u)
    return total / sqrt(noise + bias**2)


def likelihoods(scores):
    """Formula 6: each trial's likelihood, from its z."""
    least = min(z**2 for z in scores)
    return [exp((least - z**2) / 2) for z in scores]


def yield_score(loads, y):
    """Formula 7: z for one trial yield."""
    r = [log(link(P2(load.pair), load.R2, y)) - log(link(P1(load.pair), load.R1, 0.45 * y)) for load in loads]
    u = [min(1, log(1 + load.R2 / sqrt(P1(load.pair) * P2(load.pair)))) for load in loads]
    return score(r, u, 0.015)


def yield_prior():
    """Formula 7: the prior over the trial yields."""
    curve = normal_curve(YIELD_TRIALS, 0.18, 0.04)
    return [
        0.85 * usual + 0.10 * (y == 0) + 0.05 / len(YIELD_TRIALS) for y, usual in zip(YIELD_TRIALS, curve, strict=True)
    ]


def fit_yield(loads):
    """Formula 7: the yield and its error."""
    loads = [load for load in loads if whole(load.pair) and not marked_bound(load.pair)]
    loads = [load for load in loads if not second_step_held(load) and not load.follows]
    likelihood = likelihoods([yield_score(loads, trial) for trial in YIELD_TRIALS])
    posterior = normalised([a * b for a, b in zip(yield_prior(), likelihood, strict=True)])
    y = sum(chance * trial for chance, trial in zip(posterior, YIELD_TRIALS, strict=True))
    variance = sum(chance * (trial - y) ** 2 for chance, trial in zip(posterior, YIELD_TRIALS, strict=True))
    return y, sqrt(variance)


def fit_delivery(loads, y):
    """Formula 8: the share D of its rate limit that a relay delivers."""
    loads = [load for load in loads if not marked_bound(load.pair) and second_step_held(load)]
    latest = [own[-1] for own in grouped(loads, lambda load: load.pair.fingerprint).values()]
    values = [C2(load, y) / rate_limit(load.pair) for load in latest]
    weights = [1 / (0.1 + load.R2 / P2(load.pair)) ** 2 for load in latest]
    return clip(weighted_quantile([*values, 0.77], [*weights, 100], 0.75), 0.77, 1)


def scale(values, usual):
    """Formulas 9 and 10: a standard deviation that outliers do not move."""
    return median([a / 0.6745 for a in values] + 4 * [usual])


def fit_step_noise(loads, y):
    """Formula 9: the step noise s."""
    loads = [load for load in loads if whole(load.pair) and not marked_bound(load.pair)]
    return scale([step_gap(load, y) / (sqrt(2) * noisy_share(load, y)) for load in loads], 0.05)


def fit_noise_factor(loads, shared):
    """Formula 10: the noise factor kappa."""
    relays = readings_by_relay(loads, replace(shared, kappa=1.0)).values()
    twos = [two for readings in relays for two in successive(without_bounds(readings))]
    return scale([abs(a.x - b.x) / hypot(a.sigma, b.sigma) for a, b in twos], 1.0)


# Stage 3: the filter


def t(z):
    """Formulas 12 and 13: the shape of Student's t with four degrees of freedom."""
    return (1 + z**2 / 4) ** -2.5


def change_chance(delta):
    """Formula 11: q, the chance of a change within delta seconds."""
    return 1 - 0.999 * exp(-0.04 * abs(delta) / (31 * 86400))


def spread_about(centre):
    """Formulas 12 and 13: each bin's chance after a change, or a wild reading, about one of the centres."""
    N = sum(t(0.02 * i / log(2)) for i in range(1 - len(CENTRES), len(CENTRES)))
    return [t((g - centre) / log(2)) / N for g in CENTRES]


def predict(belief, delta):
    """Formula 12: the belief delta seconds later."""
    q = change_chance(delta)
    likeliest = CENTRES[belief.index(max(belief))]
    return [(1 - q) * mass + q * changed for mass, changed in zip(belief, spread_about(likeliest), strict=True)]


def reading_likelihood(reading):
    """Formula 13: for each bin, the likelihood of a reading, which may be wild."""
    x, sigma = clip(reading.x, CENTRES[0], CENTRES[-1]), reading.sigma
    nearest = min(CENTRES, key=lambda g: abs(g - x))  # The lower of equals.
    usual = [3 / 8 * (0.02 / sigma) * t((g - x) / sigma) for g in CENTRES]
    return [0.995 * a + 0.005 * wild for a, wild in zip(usual, spread_about(nearest), strict=True)]


def bound_likelihood(likelihood):
    """Formula 13: for each bin, the likelihood of all bins below it and half of its own."""
    result, below = [], 0.0
    for own in likelihood:
        result.append(below + own / 2)
        below += own
    return result


def correct(belief, reading):
    """Formula 13: the belief after a reading."""
    likelihood = reading_likelihood(reading)
    if reading.lower_bound:
        likelihood = bound_likelihood(likelihood)
    return normalised([a * b for a, b in zip(belief, likelihood, strict=True)])


def belief_of(readings):
    """Formulas 12 and 13 over a relay's readings, from the first that is no lower bound."""
    start = next(i for i, reading in enumerate(readings) if not reading.lower_bound)
    belief = correct(normalised([1.0] * len(CENTRES)), readings[start])
    for previous, reading in successive(readings[start:]):
        belief = predict(belief, reading.pair.time - previous.pair.time)
        belief = correct(belief, reading)
    return belief


def belief_point(belief, share):
    """Formula 14: the point with this share of the belief below it, if the belief is even within each bin."""
    below = 0.0
    for mass, g in zip(belief, CENTRES, strict=True):
        if below + mass >= share:
            return g - BIN / 2 + BIN * (share - below) / mass
        below += mass
    raise ValueError("the belief does not add up to 1")


def summary_of(readings):
    """Formula 14, or its stand-in for an unfilled relay."""
    if not without_bounds(readings):
        best = max(readings, key=lambda reading: reading.x)  # The earliest of equals.
        return Summary(best.x, best.x - Z * best.sigma, best.x + Z * best.sigma, best.sigma, best, unfilled=True)
    belief = belief_of(readings)
    M = belief_point(belief, 0.5)
    E = sum(mass * abs(g - M) for mass, g in zip(belief, CENTRES, strict=True))
    deciding = without_bounds(readings)[-1]
    return Summary(M, belief_point(belief, 0.025), belief_point(belief, 0.975), E, deciding, unfilled=False)


# The result


def shift(load, shared, R, y):
    """Formula 15: log C(R, y) - log C2."""
    return log(C2(replace(load, R2=R), y)) - log(C2(load, shared.y))


def lasting_errors(load, shared):
    """Formula 15: L- and L+."""
    R2, y = load.R2, shared.y
    less_traffic = shift(load, shared, R2 * exp(-Z * load.sigma_R), y)
    more_traffic = shift(load, shared, R2 * exp(Z * load.sigma_R), y)
    if shared.inferred:
        return abs(less_traffic), abs(more_traffic)
    delta = Z * hypot(shared.sigma_y, 0.1)
    more_yield = shift(load, shared, R2, min(max(y, 0.18) + delta, 1))
    less_yield = shift(load, shared, R2, max(y - delta, 0))
    return hypot(less_traffic, more_yield), hypot(more_traffic, less_yield)


def traffic_errors(load, rates, shared):
    """Formula 15: T- and T+."""
    if not shared.inferred:
        return 0.0, 0.0
    lower = load_of(load.pair, rates, replace(shared, T=shared.T_low))
    upper = load_of(load.pair, rates, replace(shared, T=shared.T_high))
    return abs(shift(load, shared, lower.R2, shared.y)), abs(shift(load, shared, upper.R2, shared.y))


def reach(a, L):
    """Formula 16: the filter's error, the lasting error and the probes' own bias together."""
    return hypot(a, L, Z * 0.03)


def jump(delta):
    """Formula 16: J, how far a change within delta seconds may have gone."""
    q = change_chance(delta)
    return log(2) * float(student.ppf(1 - 0.025 / q, 4)) if q > 0.05 else 0.0


def clients_share(summary):
    """Formula 16: c'."""
    return clip(1 - P2(summary.deciding.pair) / exp(summary.deciding.x), 0, 1)


def probes_part(summary):
    """Formula 16: A."""
    return (1 - clients_share(summary)) * exp(summary.M)


def interval(summary, rates, shared, now):
    """Formula 16: low and high."""
    M, pair, load = summary.M, summary.deciding.pair, summary.deciding.load
    L_low, L_high = lasting_errors(load, shared)
    T_low, T_high = traffic_errors(load, rates, shared)
    J = jump(now - pair.time)
    low = exp(M - max(reach(M - summary.M_low, L_low) + T_low, J))
    high = exp(M + max(reach(summary.M_high - M, L_high) + T_high, J))
    if load.capped:
        high = max(high, P2(pair) + pair.relayed)
    return low, high


def weight_of(pair):
    """Formula 17: the weight that a relay leans on."""
    if "unmeasured" in pair.marks:  # Even if the weight is unknown.
        return 0.0
    return w(pair) if pair.weight is None else pair.weight


def peer_group(pair):
    """Formula 17: relays are comparable if this is the same."""
    if pair.weight is not None:  # Known weights compare across classes.
        return "known weight"
    if pair.p[EXIT] > 0:
        return "exit"
    return "guard" if pair.p[GUARD] > 0 else "middle"


def capacity_by_weight(own, latest, summaries):
    """Formula 17: rho times the weight, for the relay whose latest pair is `own`."""
    peers = [pair for pair in latest if peer_group(pair) == peer_group(own)]
    peers = [pair for pair in peers if not summaries[pair.fingerprint].unfilled and weight_of(pair) > 0]
    if not peers:
        return 0.0
    rho = sum(exp(summaries[pair.fingerprint].M) for pair in peers) / sum(map(weight_of, peers))
    return rho * weight_of(own)


def leaning_on_weight(result, summary, by_weight):
    """Formula 17: an unfilled relay's result."""
    capacity = result.capacity * max(by_weight / result.capacity, 1) ** (1 - clients_share(summary))
    high = max(result.high, capacity) * exp(Z * 0.7)
    return replace(result, capacity=capacity, high=high)


def within_rate_limit(result, summary, B, D):
    """Formula 18: only the probes' own rate can take a relay past its limit."""
    capacity, high, A = result.capacity, result.high, probes_part(summary)
    if B is not None:
        capacity = min(capacity, max(D * B, A))
        high = min(high, max(B, A * exp(reach(summary.M_high - summary.M, 0))))
    low = min(result.low, capacity / exp(reach(summary.M - summary.M_low, 0)))
    return replace(result, capacity=capacity, low=low, high=high)


def doubt(summary):
    """Formula 19: the error that one more reading would remove."""
    E, sigma = summary.E, summary.deciding.sigma
    return E - E * sigma / hypot(E, sigma)


def result_of(summary, latest, by_weight, rates, shared, now):
    """Formulas 15 to 19, for the relay whose latest pair is `latest`."""
    low, high = interval(summary, rates, shared, now)
    result = Result(exp(summary.M), low, high, doubt(summary))
    if summary.unfilled:
        result = leaning_on_weight(result, summary, by_weight)
    return within_rate_limit(result, summary, rate_limit(latest), shared.D)


# Without traffic figures: flows


def level2(pair):
    """Formulas 20 and 21: the relay's level in step 2."""
    return P2(pair) / (2 * pair.flows)


def level1(pair):
    """Formula 21: the relay's level in step 1."""
    return P1(pair) / pair.flows if whole(pair) else level2(pair)


def used_positions(pairs):
    """Formulas 20 and 21: the positions that have any probability."""
    return [i for i in POSITIONS if any(pair.p[i] > 0 for pair in pairs)]


def position_share(some, pairs, i):
    """Formulas 20 and 21: the share of position i's probability that lies on some of the pairs."""
    return sum(pair.p[i] for pair in some) / sum(pair.p[i] for pair in pairs)


def slowest_are_crowded(pairs, n):
    """Formula 20: whether flows crowd the slowest relays, if the peak is the nth of the sorted pairs."""
    quarter = sum(map(w, pairs[:n])) / 4
    count = next(count for count in range(1, n + 1) if sum(map(w, pairs[:count])) >= quarter)
    lead = sum(w(pair) if crowded(pair) else -w(pair) for pair in pairs[:count])
    return sum(map(crowded, pairs[:n])) >= 10 and lead > 0


def dividing_level(ranked):
    """Formula 20: the dividing level of the sorted pairs, or None if the demand is 0."""
    total, peak, up_to_peak = 0.0, 0.0, 0
    for count, pair in enumerate(ranked, start=1):
        total += w(pair) if crowded(pair) else -w(pair)
        if total > peak:
            peak, up_to_peak = total, count
    if peak <= 0 or not slowest_are_crowded(ranked, up_to_peak):
        return None
    return level2(ranked[up_to_peak - 1])


def paths_above(ranked, dividing):
    """Formula 20: the product of the positions' shares that lie above the dividing level."""
    above = [pair for pair in ranked if level2(pair) > dividing]
    return prod(position_share(above, ranked, i) for i in used_positions(ranked))  # Of the sorted pairs only.


def relay_misfit(loads):
    """Formula 20: one relay's part of the misfit."""
    logs = [log(P2(load.pair) + load.R2) for load in loads]
    centre = mean(logs)
    return fsum(abs(value - centre) for value in logs)


def misfit(pairs, d, traffic):
    """Formula 20: the misfit of one trial demand, judged on these pairs alone."""
    rates = flow_rates(pairs, d)
    shared = shared_for_demand(pairs, d, rates, traffic)
    relays = by_relay(pair for pair in pairs if not marked_bound(pair)).values()  # For the relay's mean too.
    return fsum(relay_misfit([load_of(pair, rates, shared) for pair in own]) for own in relays)


def first_with_least(trials, misfits):
    """Formula 20: the first trial with the least misfit. Trials below every level tie, but for rounding."""
    return next(d for d, own in zip(trials, misfits, strict=True) if own <= min(misfits) + 1e-9)


def fit_demand(pairs, traffic):
    """Formula 20: the demand d."""
    ranked = sorted(whole_and_no_bound(pairs), key=level2)
    dividing = dividing_level(ranked)
    if dividing is None:
        return 0.0
    if paths_above(ranked, dividing) <= 0.25:
        return inf
    if traffic_from_figures(pairs) is not None:
        return dividing
    trials = [2 ** (-i / 2) * dividing for i in range(10)]
    return first_with_least(trials, [misfit(pairs[:20000], d, traffic) for d in trials])


def mean_rate(level, d):
    """Formula 21: g, a flow's mean rate under a level."""
    a = min(level, d)
    return a - max(a - d / 2, 0) ** 2 / d


def chances_at_least(epoch, g):
    """Formula 21: for each of an epoch's g, going up, the chance that each position's relay has at least that."""
    table = {}
    for value in sorted(set(g.values())):
        enough = [pair for pair in epoch if g[pair] >= value]
        table[value] = {i: position_share(enough, epoch, i) for i in used_positions(epoch)}
    return table


def mean_least(ceiling, drawn, table):
    """Formula 21: the mean of the least of a ceiling, which is one of the g, and the g in the drawn positions.

    The mean of a positive number is the integral over v of the chance that it is at least v.
    """
    total = 0.0
    for below, value in successive([0.0] + [value for value in table if value <= ceiling]):
        total += (value - below) * prod(chance for i, chance in table[value].items() if i in drawn)
    return total


def rate_through(pair, own_g, table):
    """Formula 21: the rate f through a relay."""
    if w(pair) == 0:
        return 0.0
    return sum(pair.p[i] / w(pair) * mean_least(own_g, set(POSITIONS) - {i}, table) for i in POSITIONS)


def step_rates(epoch, level, d):
    """Formula 21: f for each pair of an epoch, with every relay at its level of the same step."""
    g = {pair: mean_rate(level(pair), d) for pair in epoch}
    table = chances_at_least(epoch, g)
    return {pair: rate_through(pair, g[pair], table) for pair in epoch}


def flow_rates(pairs, d):
    """Formula 21: f1 and f2 for each pair, if d > 0."""
    rates = {}
    if d > 0:
        for epoch in by_epoch(pairs).values():
            f1, f2 = step_rates(epoch, level1, d), step_rates(epoch, level2, d)
            rates.update({pair: (f1[pair], f2[pair]) for pair in epoch})
    return rates


def network_rate(epoch, d):
    """Formula 21: the mean least g of all paths in step 2, and at most the epoch's highest g."""
    g = {pair: mean_rate(level2(pair), d) for pair in epoch}
    return mean_least(max(g.values()), POSITIONS, chances_at_least(epoch, g))


def fit_usual_rate(pairs, d):
    """Formula 21: f bar, the median over the pairs of their epoch's network rate."""
    if d == 0:
        return 0.0
    rate = {number: network_rate(epoch, d) for number, epoch in by_epoch(pairs).items()}
    return median(rate[pair.epoch] for pair in pairs)


# Without traffic figures: the total traffic


def traffic_pairs(pairs, d):
    """Formulas 22 to 24: the pairs that T is inferred from."""
    return [pair for pair in pairs if not marked_bound(pair) and not (d == 0 and unexplained(pair))] or pairs


def trial_likelihoods(z):
    """Formulas 22 and 23a: each trial's likelihood, from z at every twentieth trial."""
    return likelihoods([interpolated(z, i / 20) for i in range(len(OFFSETS))])


def traffic_share(pair, rates, shared):
    """Formula 22: a. It uses f2 even for a pair that has a figure."""
    return w(pair) * rates[pair][1] / shared.f_bar if shared.d > 0 else w(pair)


def weight_residual(first, later, T, rates, shared):
    """Formula 22: r for one relay and one trial T."""
    logs = [log(P2(pair) + T * traffic_share(pair, rates, shared)) for pair in [first, *later]]
    return logs[0] - sum(logs[1:]) / len(later)


def first_load(first, later, S):
    """Formula 22: the load of one relay."""
    G = geometric_mean(map(P2, [first, *later]))
    return S * w(first) / (S * w(first) + G)


def weights_evidence(pairs, S, rates, shared):
    """Formula 22: each trial's likelihood."""
    relays = [(own[0], own[1:][-8:]) for own in by_relay(pairs).values() if len(own) >= 2]
    if len(relays) < 2:
        return [1.0] * len(OFFSETS)
    loads = [first_load(first, later, S) for first, later in relays]
    mean_load = mean(loads)
    u = [load - mean_load for load in loads]
    z = []
    for o in OFFSETS[::20]:
        r = [weight_residual(first, later, S * exp(o), rates, shared) for first, later in relays]
        z.append(score(r, u, 0.005))
    return trial_likelihoods(z)


def yielding_score(pairs, T):
    """Formula 23a: z for one trial T."""
    r = [log(P2(pair) + T * w(pair)) - log(P1(pair) + 1.25 * T * w(pair)) for pair in pairs]
    return score(r, [1.0] * len(r), 0.03)


def yielding_evidence(pairs, S, d):
    """Formula 23a: each trial's likelihood."""
    if d > 0:
        return [1.0] * len(OFFSETS)
    latest = [pair for pair in pairs if whole(pair)][-2000:]
    L = trial_likelihoods([yielding_score(latest, S * exp(o)) for o in OFFSETS[::20]])  # The first T is not 0 here.
    return [0.9 * own + 0.1 * L[0] for own in L]


def steadiness_evidence(pairs, d):
    """Formula 23b: each trial's likelihood."""
    between = [abs(log(P2(a) / P2(b))) for own in by_relay(pairs).values() for a, b in successive(own)]
    within = [abs(log(P2(pair) / P1(pair))) for pair in pairs if whole(pair)]
    pool = sorted(between + within)
    if d > 0 or not pool:
        return [1.0] * len(OFFSETS)
    e = max(interpolated(pool, (len(pool) - 1) / 4) / 0.45, 0.001)
    return [NormalDist().cdf((log(e / 0.25) - o) / log(2)) + 0.02 for o in OFFSETS]


def traffic_prior(pairs, d):
    """Formula 24: the prior over the trials."""
    idle = 0.0 if d > 0 else 0.15
    usual = [(1 - idle) * chance for chance in normal_curve(OFFSETS, log(0.3), 0.7)]
    usual[0] += idle
    share = sum(w(pair) for pair in pairs if crowded(pair)) / sum(map(w, pairs))  # Of short visits too.
    alpha = max(0.02, share**2)
    return [(1 - alpha) * chance + alpha / len(OFFSETS) for chance in usual]


def infer_traffic(pairs, rates, shared):
    """Formula 24: T, and the lower and upper end of its interval."""
    pairs = traffic_pairs(pairs, shared.d)  # For all of formulas 22 to 24.
    if fsum(map(w, pairs)) < 1e-9:
        return 0.0, 0.0, 0.0
    S = sum(map(P2, pairs)) / sum(map(w, pairs))
    factors = zip(
        traffic_prior(pairs, shared.d),
        weights_evidence(pairs, S, rates, shared),
        yielding_evidence(pairs, S, shared.d),
        steadiness_evidence(pairs, shared.d),
        strict=True,
    )
    posterior = [prod(four) for four in factors]
    trials = [0.0] + [S * exp(o) for o in OFFSETS[1:]]
    T, low, high = (weighted_quantile(trials, posterior, q) for q in (0.5, 0.025, 0.975))
    return T, low, max(high, S * 0.3 * exp(Z * 0.7))


# When the shared numbers are fitted


def with_traffic(shared, pairs, rates, traffic):
    """Formula 1: the shared numbers with T, which is given, taken from the figures, or inferred."""
    T = traffic if traffic is not None else traffic_from_figures(pairs)
    if T is not None:
        return replace(shared, T=T)
    T, low, high = infer_traffic(pairs, rates, shared)
    return replace(shared, T=T, T_low=low, T_high=high, inferred=True)


def shared_for_demand(pairs, d, rates, traffic):
    """Formulas 21 and 1: the shared numbers with f bar and T, for the demand d or a trial of formula 20."""
    return with_traffic(Shared(d=d, f_bar=fit_usual_rate(pairs, d)), pairs, rates, traffic)


def fit(pairs, traffic):
    """The shared numbers, each given those before it: formulas 20, 21, 1, 7, 8, 9 and 10."""
    d = fit_demand(pairs, traffic)
    rates = flow_rates(pairs, d)
    shared = shared_for_demand(pairs, d, rates, traffic)
    loads = [load_of(pair, rates, shared) for pair in pairs[-20000:]]
    y, sigma_y = (0.0, 0.0) if shared.inferred else fit_yield(loads)
    shared = replace(shared, y=y, sigma_y=sigma_y, D=fit_delivery(loads, y), s=fit_step_noise(loads, y))
    return replace(shared, kappa=fit_noise_factor(loads, shared))


def remembered(pairs):
    """What a fit keeps: each relay's first pair and its latest 50."""
    return in_order(pair for own in by_relay(pairs).values() for pair in own[:1] + own[1:][-50:])


def split_at_last_fit(pairs):
    """The pairs of the last fit, and those since. Earlier fits leave no other trace, so they need not be run."""
    fitted, since = [], []
    for epoch in by_epoch(pairs).values():
        since = since + epoch
        if len(fitted) < 500 or len(since) >= len(fitted) / 4:  # A fit "had" only the pairs that it kept.
            fitted, since = remembered(fitted + since), []
    return fitted, since


# Defences


def covert(reading):
    """Formula 25: whether the relay could not recognise the probe."""
    return "covert" in reading.pair.marks


def covert_runs(readings):
    """Formula 25: each run of covert readings, with the overt one before it and the overt one after it."""
    readings = without_bounds(readings)
    overt = [i for i, reading in enumerate(readings) if not covert(reading)]
    return [(readings[i], readings[i + 1 : j], readings[j]) for i, j in successive(overt) if j > i + 1]


def gap_and_precision(before, run, after):
    """Formula 25: how much more the overt readings say than the run between them, and how surely."""
    pi = sum(1 / reading.sigma**2 for reading in run)
    x_bar = sum(reading.x / reading.sigma**2 for reading in run) / pi
    gap = (before.x + after.x) / 2 - x_bar
    precision = 1 / (max(before.sigma**2 + after.sigma**2, (before.x - after.x) ** 2) / 4 + 1 / pi)
    return gap, precision


def compared(readings):
    """Formula 25: whether the runs hold two readings in all."""
    return sum(len(run) for _, run, _ in covert_runs(readings)) >= 2


def favours_probes(readings):
    """Formula 25: whether the relay gives more to the probes that it can recognise."""
    V = Pi = 0.0
    for before, run, after in covert_runs(readings):
        gap, precision = gap_and_precision(before, run, after)
        V = 0.95 * V + precision * gap
        Pi = 0.95 * Pi + precision
    return compared(readings) and max(3 * sqrt(Pi), 0.1 * Pi) < V


def circuit_rate(reading):
    """Formula 25: P2 for each circuit."""
    return P2(reading.pair) / (2 * reading.pair.width)


def starved_count(readings):
    """Formula 25: the number of starved covert lower bounds."""
    count, last_overt = 0, None
    for reading in readings:
        if not covert(reading) and not reading.lower_bound:  # The last before it that is no lower bound.
            last_overt = reading
        elif covert(reading) and reading.lower_bound and last_overt is not None:
            count += circuit_rate(reading) < 0.4 * circuit_rate(last_overt)
    return count


def defended(readings, summary, by_weight, rates, shared, now):
    """Formula 25, on top of formulas 15 to 19: one relay's final result."""

    def result_from(chosen):  # Rho, the weight and B stay as they are, whichever readings are used.
        return result_of(chosen, readings[-1].pair, by_weight, rates, shared, now)

    covert_readings = [reading for reading in readings if covert(reading)]  # With their lower bounds.
    if favours_probes(readings):
        return result_from(summary_of(covert_readings))
    result = result_from(summary)
    if starved_count(readings) >= 4 and not compared(readings):
        ceiling = max(1.25 * probes_part(summary), result_from(summary_of(covert_readings)).capacity)
        if result.capacity > ceiling:
            return replace(result, capacity=ceiling, low=min(result.low, ceiling))
    return result


# The whole method


def results_of(pairs, shared):
    """Formulas 2 to 5, 11 to 19 and 25: each relay's result, given the shared numbers."""
    rates = flow_rates(pairs, shared.d)
    readings = readings_by_relay([load_of(pair, rates, shared) for pair in pairs], shared)
    summaries = {relay: summary_of(own) for relay, own in readings.items()}
    now = max(pair.time for pair in pairs if pair.epoch == pairs[-1].epoch)
    latest = latest_pairs(pairs)
    results = {}
    for pair in latest:
        relay = pair.fingerprint
        by_weight = capacity_by_weight(pair, latest, summaries)
        results[relay] = defended(readings[relay], summaries[relay], by_weight, rates, shared, now)
    return results


def estimate(pairs, traffic=None):
    """Formulas 1 to 25: {fingerprint: Result}. `traffic` is the user's T, if given."""
    fitted, since = split_at_last_fit(in_order(pairs))
    if not fitted:
        return {}
    return results_of(fitted + since, fit(fitted, traffic))
