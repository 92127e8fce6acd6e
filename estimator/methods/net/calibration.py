"""Finds the clients' total traffic T: each source gives a likelihood on one grid, and they multiply with the prior."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp, softmax

from estimator.arrays import Floats
from estimator.interface import InferredLoad, Load
from estimator.methods.net.clients import Demand
from estimator.methods.net.displacement import Displacement
from estimator.methods.net.regression import SHIFTS, Balance, moving_weights, rate_limits
from estimator.methods.net.sample import Sample
from estimator.methods.net.variation import Variation, fit_variation, is_usual_hour

# The logarithm of T over the spare capacity: from a network 0.1% full to one with 10^5 flows on a relay.
_STEP = 0.005
_LOG_ODDS = np.arange(-7, 11.5, _STEP)
# The public network is 26 to 47% full (Tor Metrics). A private one may be idle, or anything else.
_USUAL_ODDS, _USUAL_SPREAD, _UNUSUAL_ODDS = 0.35 / 0.65, 0.4, 0.02
# Real users make a relay's rate waver by far more than this, so real relays that are steadier are likely idle.
_QUIET_NOISE, _IDLE_ODDS_IF_QUIET = 0.03, 2.0
# What a source may be off by in log T, however many pairs there are, as found on simulated networks. Weights say
# less where real clients follow them with a lag, or where the readings themselves decided the probes' width.
_GIVEN_FAULT, _WEIGHTS_FAULT, _LAGGING_FAULT, _RULERS_FAULT = 0.05, 0.007, 0.3, 0.15
# Displacement shows the flows that want more than a probe gets, and the others only by extrapolation.
_GREEDY_FAULT, _MODEST_FAULT = 0.08, 0.7
_ROUNDS = 4
# The most that T may add to a typical capacity's error, and count as identified.
_WELL_KNOWN = 0.025


@dataclass(frozen=True)
class Calibration:
    demand: Demand
    variation: Variation
    traffic_range: tuple[float, float]
    """The ends of T's 95% interval, over T."""
    load: InferredLoad


def calibrate(sample: Sample, given: Load) -> Calibration:
    """`sample` holds no censored pairs."""
    spare = 2 * float(sample.pairs.shared.sum()) / max(float(sample.pairs.w.sum()), 1e-9)
    trials = spare * np.exp(_LOG_ODDS)
    displacement = Displacement(sample, trials, given)
    sources = _first_sources(displacement, trials, given, is_quiet=sample.is_live and displacement.noise < _QUIET_NOISE)
    fault = _LAGGING_FAULT if sample.may_lag else _WEIGHTS_FAULT
    low, traffic, high = _combined(sources, trials, given)
    demand, variation = displacement.demand_at(traffic)[0], Variation()
    for done in range(_ROUNDS):  # The regressions are linear about what the round before found.
        activity = variation.activity(sample.pairs.time)
        balance = Balance.of(sample, demand, displacement.noise, traffic, activity)
        if done:
            balance = balance.without_outliers(traffic, math.hypot(variation.passing, 0.5 / done**2))
        before, variation = variation, fit_variation(balance, traffic, variation)
        time = balance.sample.pairs.time
        balance = balance.busier(variation.activity(time) / before.activity(time))
        balance, about = balance[is_usual_hour(balance, traffic)], max(traffic, spare * _USUAL_ODDS / 10)
        expected, doubt = displacement.demand_at(traffic)
        unusual = (SHIFTS + math.log(demand.median / expected.median)) / max(doubt, 1e-3)
        moves = moving_weights(balance, about, trials) - unusual[:, None] ** 2 / 2
        sources["weights"] = _blurred(logsumexp(moves, axis=0), fault)
        sources["rate limits"] = _blurred(rate_limits(balance, about, trials), _RULERS_FAULT)
        low, traffic, high = _combined(sources, trials, given)
        shift = float(softmax(moves[:, np.searchsorted(trials[:-1], traffic)]) @ SHIFTS)
        shifted = replace(demand, median=demand.median * math.exp(shift))
        # The first round's T may have been far off, and with it the demand that it started from.
        demand = shifted if done and doubt else displacement.demand_at(traffic)[0]
    rate = given.client_bandwidth or demand.mean_rate(sample.paths)
    below, above = (low / traffic, high / traffic) if traffic else (1.0, 1.0)
    load = InferredLoad(
        clients=traffic / rate if given.clients is None else given.clients,
        client_bandwidth=rate,
        demand_quartiles=demand.quartiles(sample.paths),
        daily_swing=math.hypot(*variation.cycle),
        peak_hour=math.atan2(*variation.cycle[::-1]) / (2 * math.pi) * 24 % 24,
        noise=displacement.noise,
        uncertainty=math.log(above / below) / 3.92,
        identified=(high - low) / 3.92 / (spare + traffic) < _WELL_KNOWN,
        traffic=traffic,
        source="given" if given.exact_traffic is not None else min(sources, key=lambda name: _width(sources[name])),
    )
    return Calibration(demand, variation, (below, above), load)


def _combined(sources: dict[str, Floats], trials: Floats, given: Load) -> tuple[float, float, float]:
    """The median of T's posterior, between the ends of its 95% interval."""
    if (exact := given.exact_traffic) is not None:
        return exact, exact, exact
    return _quantiles(np.sum(list(sources.values()), axis=0), trials)


def _first_sources(displacement: Displacement, trials: Floats, given: Load, is_quiet: bool) -> dict[str, Floats]:
    joint, allowed = displacement.log_likelihood, displacement.allowed
    plausible = softmax(logsumexp(joint + _prior(), axis=1))
    fault = _MODEST_FAULT + (_GREEDY_FAULT - _MODEST_FAULT) * float(plausible @ displacement.held_back)
    # The prior is about what clients ask for, of which bad weights leave a part unmet. Greedy ones ask for no figure.
    unmet = displacement.unmet
    sources = {
        "prior": _prior(float(plausible @ (unmet * (unmet < 2))), float(plausible @ np.minimum(unmet, 2)), is_quiet),
        "displacement": _blurred(logsumexp(joint, axis=0) - logsumexp(allowed, axis=0), fault),
    }
    if given.clients:
        sources["displacement"] = logsumexp(joint, axis=0)
    if given.traffic:
        sources["given"] = -((np.log(trials / given.traffic) / _GIVEN_FAULT) ** 2) / 2
    return sources


def _prior(shift: float = 0.0, doubt: float = 0.0, is_quiet: bool = False) -> Floats:
    usual = softmax(-(((_LOG_ODDS + shift - math.log(_USUAL_ODDS)) / math.hypot(_USUAL_SPREAD, doubt / 2)) ** 2) / 2)
    idle = softmax(-10 * _LOG_ODDS) * (_IDLE_ODDS_IF_QUIET if is_quiet else _UNUSUAL_ODDS)
    log_odds: Floats = np.log(usual + idle + _UNUSUAL_ODDS / len(_LOG_ODDS))
    return log_odds


def _blurred(log_likelihood: Floats, fault: float) -> Floats:
    """Allows for a source's own fault. Its tails are heavy, so that one which is plainly wrong can be outvoted."""
    likelihood = np.exp(log_likelihood - log_likelihood.max())
    near, far = (gaussian_filter1d(likelihood, width / _STEP, mode="nearest") for width in (fault, 0.5 + fault))
    blurred: Floats = np.log(near + 0.01 * far + 1e-9 * near.max())
    return blurred


def _quantiles(log_posterior: Floats, values: Floats) -> tuple[float, float, float]:
    posterior = softmax(log_posterior)
    low, middle, high = np.interp([0.025, 0.5, 0.975], np.cumsum(posterior) - posterior / 2, values).tolist()
    return low, middle, high


def _width(source: Floats) -> float:
    """Of the interval that this source by itself leaves for the log capacity of a typical relay."""
    low, _, high = _quantiles(source, np.logaddexp(0, _LOG_ODDS))
    return high - low
