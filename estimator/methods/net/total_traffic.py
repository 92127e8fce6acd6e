"""Infers the network's total traffic T from the pairs. It is used only if T is neither given nor reported.

Only traffic that clients keep during a probe can show in the pairs, so that is what T means here. A prior and three
likelihoods are multiplied on a grid of T over the network's spare capacity:

    weights       Traffic follows a relay's weight, and capacity does not. If the weights have moved, only the right T
                  gives each relay the same capacity before and after.
    yielding      Real users give way, so two probes get more than one did. The more traffic, the more they gain.
    steadiness    Clients' traffic fluctuates, so probes that get very steady rates share the relay with little of it.

Clients may ignore the weights, and may be steady. So this evidence never brings the interval's top below the prior's.
The formulas are those of docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, softmax

from estimator.arrays import Floats, places_within
from estimator.methods.net.evidence import relative_log_likelihood, scores
from estimator.methods.net.flows import is_crowded
from estimator.pairs import Pairs

LEAST_WEIGHT = 1e-9
"""Pairs whose w adds up to less say nothing of the total."""

# The grid is of log(T / spare capacity), and its first point stands for an idle network.
# The weights' test is slow and smooth, so it is computed at every twentieth point.
_LOG_ODDS = np.linspace(-7, 9, 3201)
_COARSE = _LOG_ODDS[::20]

# At Tor Metrics' 26 to 47% load, real users keep about 0.3 times what the probes get. The spread reaches 65% load.
_USUAL_ODDS, _ODDS_SPREAD = 0.3, 0.7
_IDLE_CHANCE, _ANY_LOAD_CHANCE = 0.15, 0.02

# A relay's first pair is compared with so many of its latest.
_LATER_PAIRS = 8
# A first pass differs from later ones by about so much, whatever T is.
_PASS_BIAS = 0.005

# Beside one probe, real users keep so many times what they keep beside two. Paced clients give nothing up.
_KEPT_BESIDE_ONE, _NO_YIELD_CHANCE = 1.25, 0.1
# Slow start and slow paths can set the two steps so far apart on average, and the 1.25 is rough.
_STEP_BIAS = 0.03
# More would only take longer.
_LATEST_PAIRS = 2000

# Between two visits, real users' traffic changes by 0.14 to 0.38 in its logarithm.
_FLUCTUATION, _STEADY_CHANCE = 0.25, 0.02


@dataclass(frozen=True)
class Total:
    """The clients' bytes/s, counted once for each path."""

    value: float
    low: float
    """This and the next are the ends of its 95% interval."""
    high: float
    source: str


def infer_total(pairs: Pairs, shares: Floats, has_flows: bool = False) -> Total:
    """Formula 24. Takes pairs that are no lower bounds, with the share of T that is on each one's relay."""
    if pairs.w.sum() < LEAST_WEIGHT:
        return Total(0.0, 0.0, 0.0, "prior")
    spare = 2 * pairs.shared.sum() / pairs.w.sum()
    prior = _log_prior(float(np.average(is_crowded(pairs), weights=pairs.w)), 0.0 if has_flows else _IDLE_CHANCE)
    evidence = {"weights": _weights_evidence(pairs, shares, spare)}
    # Flows that crowd relays are the paper's, which are steady and give way only to a fair share.
    if not has_flows:
        evidence["yielding"] = _yielding_evidence(pairs, spare)
        evidence["steadiness"] = _steadiness_evidence(pairs)
    posterior = softmax(prior + sum(evidence.values()))
    low, median, high = (spare * _odds_at(posterior, share) for share in (0.025, 0.5, 0.975))
    usual_high = spare * _USUAL_ODDS * math.exp(1.96 * _ODDS_SPREAD)
    # The source is the evidence that alone moves the prior most, if any moves over half of it.
    moved = {name: np.abs(softmax(prior + each) - softmax(prior)).sum() / 2 for name, each in evidence.items()}
    source = max(moved, key=moved.__getitem__)
    return Total(median, low, max(high, usual_high), source if moved[source] > 1 / 2 else "prior")


def _odds_at(posterior: Floats, share: float) -> float:
    place = int(np.searchsorted(np.cumsum(posterior)[:-1], share))
    return math.exp(_LOG_ODDS[place]) if place else 0.0


def _log_prior(crowded_share: float, idle_chance: float) -> Floats:
    """The network is usually loaded, or idle. As far as flows crowd its relays, it may have any load."""
    usual = softmax(-(((_LOG_ODDS - math.log(_USUAL_ODDS)) / _ODDS_SPREAD) ** 2) / 2)
    not_crowded = (1 - idle_chance) * usual + idle_chance * (_LOG_ODDS[0] == _LOG_ODDS)
    # Noise makes a few pairs seem crowded, and the square keeps those from counting.
    any_load = max(crowded_share**2, _ANY_LOAD_CHANCE)
    return np.asarray(np.log((1 - any_load) * not_crowded + any_load / len(_LOG_ODDS)))


def _weights_evidence(pairs: Pairs, shares: Floats, spare: float) -> Floats:
    """Formula 22: the log-likelihood that a relay's first pair gives the same capacity as its later ones."""
    count = np.bincount(pairs.relay)[pairs.relay]
    place = places_within(pairs.relay)
    first = np.flatnonzero((place == 0) & (count > 1))
    first = first[np.argsort(pairs.relay[first])]
    later = np.flatnonzero((place > 0) & (place >= count - _LATER_PAIRS))
    if len(first) < 2:
        return np.zeros(len(_LOG_ODDS))
    probes = 2 * pairs.shared
    owner = np.searchsorted(pairs.relay[first], pairs.relay[later])
    later_count = np.bincount(owner)

    def later_mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(owner, values) / later_count)

    def change(total: float) -> Floats:
        first_reading, later_readings = (np.log(probes[rows] + total * shares[rows]) for rows in (first, later))
        return np.asarray(first_reading - later_mean(later_readings))

    # How overweighted a relay was at first. Its weight was set before these pairs, so it does not know their noise.
    usual_probes = np.exp((np.log(probes[first]) + later_count * later_mean(np.log(probes[later]))) / (1 + later_count))
    load = spare * pairs.w[first] / (spare * pairs.w[first] + usual_probes)
    changes = np.array([change(spare * math.exp(log_odds)) for log_odds in _COARSE])
    found = scores(changes, load - load.mean(), _PASS_BIAS)
    return relative_log_likelihood(np.interp(_LOG_ODDS, _COARSE, found))


def _yielding_evidence(pairs: Pairs, spare: float) -> Floats:
    """Formula 23a: the log-likelihood that a pair's two steps give the same capacity."""
    whole = pairs[np.isfinite(pairs.m1)][-_LATEST_PAIRS:]
    kept = spare * np.exp(_COARSE)[:, None] * whole.w
    gaps = np.log((2 * whole.shared + kept) / (whole.m1 + _KEPT_BESIDE_ONE * kept))
    found = scores(gaps, np.ones(len(whole)), _STEP_BIAS)
    fits = relative_log_likelihood(np.interp(_LOG_ODDS, _COARSE, found))
    # Clients that yield nothing look like an idle network, however many they are.
    return np.asarray(np.logaddexp(fits + math.log(1 - _NO_YIELD_CHANCE), fits[0] + math.log(_NO_YIELD_CHANCE)))


def _steadiness_evidence(pairs: Pairs) -> Floats:
    """Formula 23b: the log-likelihood that the clients' fluctuations fit within the scatter of the probes' rates."""
    order = np.argsort(pairs.relay, kind="stable")
    is_repeat = np.diff(pairs.relay[order]) == 0
    between_visits = np.diff(np.log(pairs.shared[order]))[is_repeat]
    between_steps = np.log(2 * pairs.shared / pairs.m1)[np.isfinite(pairs.m1)]
    changes = np.abs(np.concatenate([between_visits, between_steps]))
    if not len(changes):
        return np.zeros(len(_LOG_ODDS))
    # Stalls and slow paths may have spoilt most of them, so the lower quartile gives the scatter. It is 0.45 of that.
    scatter = max(float(np.quantile(changes, 0.25)) / 0.45, 1e-3)
    fits = log_ndtr((math.log(scatter / _FLUCTUATION) - _LOG_ODDS) / math.log(2))
    return np.asarray(np.logaddexp(fits, math.log(_STEADY_CHANCE)))
