"""The posterior of the clients' total traffic T: each source gives a likelihood on one grid, and they multiply."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import log_softmax, ndtr, ndtri, softmax

from estimator.interface import USUAL_UTILISATION, Load, Z
from estimator.methods.net import constants
from estimator.methods.net.sample import Sample
from estimator.support.arrays import Floats

LOG_ODDS = np.arange(-9, 12, _STEP := 0.004)  # The trials of log(T / spare capacity). The first stands for idle.


class Traffic(NamedTuple):
    estimate: float
    low: float  # This and the next are the ends of the 95% interval.
    high: float
    source: str
    contradicting: float = math.nan  # What the log suggests, if that rules out the traffic that was given.


def blurred(likelihood: Floats, error: float) -> Floats:
    """Allows for a source's systematic error in log T, which more pairs do not reduce."""
    return gaussian_filter1d(likelihood, error / _STEP, mode="nearest")


def wavering(sample: Sample, step_noise: float) -> Floats:
    """The log-likelihood of each trial T. Clients' traffic fluctuates, so steady probe rates argue against it."""
    changes = np.abs(sample.contrast(np.log(sample.pairs.shared)))[sample.later > 0]
    # The lower quartile gives the scatter between pairs even if stalls spoilt most of them. A few give none.
    between = np.quantile(np.r_[0, changes], 0.25, method="lower") / ndtri(0.625) / math.sqrt(2)
    fits = ndtr((math.log(max(step_noise, between) / constants.WAVERING) - LOG_ODDS) / math.log(2))
    return np.asarray(np.log(fits + constants.STEADY_CHANCE))


def settle(sources: dict[str, Floats], trials: Floats, given: Load, reported: float) -> Traffic:
    """A given or reported figure is taken as it is. The other sources then shape only its interval."""
    logged = _posterior(sources, trials) if math.isnan(reported) else _stated(reported, "reports", sources, trials)
    if (figure := given.total_traffic) is None:
        return logged
    stated, margin = _stated(figure, "given", sources, trials), math.exp(Z * constants.STATED_ERROR)
    # A difference that is nothing beside the spare capacity is no contradiction.
    slack = constants.SYSTEMATIC_ERROR * trials[0] / math.exp(LOG_ODDS[0])
    if logged.source == "prior" or logged.low / margin - slack <= figure <= logged.high * margin + slack:
        return stated
    other = logged.estimate
    return stated._replace(low=min(stated.low, other), high=max(stated.high, other), contradicting=other)


def _stated(figure: float, source: str, sources: dict[str, Floats], trials: Floats) -> Traffic:
    if figure <= trials[0]:
        return Traffic(least := max(figure, 1e-9 * trials[0]), least, least, source)
    ratio, error = trials / figure, constants.STATED_ERROR
    agrees = np.exp(-((np.log(ratio) / error) ** 2) / 2) / (math.sqrt(2 * math.pi) * error)
    # The figure is for unprobed relays, and clients may back off from a probe.
    backs_off = constants.EXCEPTION_CHANCE * ratio**2 * (ratio < 1)
    found = _posterior(sources | {source: np.log(agrees + backs_off + 1e-300)}, trials)
    return Traffic(figure, min(found.low, figure), max(found.high, figure), source)


def _posterior(sources: dict[str, Floats], trials: Floats) -> Traffic:
    """The estimate is the mean between the quartiles, which moves gradually where two readings compete."""
    centre, idle, other = USUAL_UTILISATION / (1 - USUAL_UTILISATION), constants.IDLE_CHANCE, constants.ANY_LOAD_CHANCE
    usual = softmax(-(((LOG_ODDS - math.log(centre)) / constants.LOAD_SPREAD) ** 2) / 2)
    prior = np.log((1 - idle - other) * usual + idle * (trials == trials[0]) + other / len(trials))
    whole = prior + sum(sources.values())
    ranks = np.searchsorted(np.cumsum(softmax(whole))[:-1], [0.025, *np.linspace(0.25, 0.75, 101), 0.975])
    low, *middle, high = trials[ranks].tolist()
    # We name the source whose removal changes the posterior most, unless all sources together give under one bit.
    source = max(sources, key=lambda name: _divergence(whole, whole - sources[name]))
    estimate = min(max(float(np.mean(middle)), low), high)
    return Traffic(estimate, low, high, source if _divergence(whole, prior) > math.log(2) else "prior")


def _divergence(log_density: Floats, from_log_density: Floats) -> float:
    """The Kullback-Leibler divergence."""
    return float(softmax(log_density) @ (log_softmax(log_density) - log_softmax(from_log_density)))
