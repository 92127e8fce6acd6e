"""The posterior of the clients' total traffic T: each source gives a likelihood on one grid, and they multiply."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import log_softmax, logsumexp, softmax

from estimator.arrays import Floats
from estimator.interface import Load
from estimator.methods.net.displacement import Displacement

# The logarithm of T over the spare capacity: from a network 0.1% full to one with 10^5 flows on a relay.
_STEP = 0.005
LOG_ODDS = np.arange(-7, 11.5, _STEP)
# The public network is 26 to 47% full (Tor Metrics). A private one may be idle, or anything else.
USUAL_ODDS, _USUAL_SPREAD, _UNUSUAL_ODDS = 0.35 / 0.65, 0.5, 0.02
# Real users make a relay's rate waver by more than the second figure. Under the first, real relays are likely idle.
_QUIET_NOISES, _IDLE_ODDS_IF_QUIET = (0.03, 0.06), 2.0
# What a source may be off by in log T, however many pairs there are. Displacement shows the flows that want more than
# a probe gets, and the others only by extrapolation.
_GIVEN_FAULT, _GREEDY_FAULT, _MODEST_FAULT = 0.05, 0.08, 0.7
# Where hardly a real flow is held back, the ratios show bursts and stalls, which always read as more traffic. On the
# private network that share is 2% or less with bursty users, and about a fifth or more with steady ones.
_ENOUGH_HELD_BACK = 0.2
# The divergence from the prior that a source with half its spread would cause, even if it agreed.
_TELLING_DIVERGENCE = 0.4


class Evidence:
    """Starts with the prior, the displacement and what the operator gave."""

    def __init__(self, trials: Floats, given: Load, displacement: Displacement, is_live: bool) -> None:
        self._trials, self._exact = trials, given.exact_traffic
        joint = displacement.log_likelihood
        demands = softmax(logsumexp(joint + _prior(), axis=1))
        # The prior is about what clients ask for, of which bad weights leave a part unmet. Greedy ones name no figure.
        unmet, quietness = displacement.unmet, is_live * float(np.interp(displacement.noise, _QUIET_NOISES, [1, 0]))
        shift, doubt = float(demands @ (unmet * (unmet < 2))), float(demands @ np.minimum(unmet, 2))
        self._prior, self._sources = _prior(shift, doubt, quietness), dict[str, Floats]()
        if given.clients:
            self._sources["displacement"] = logsumexp(joint, axis=0)
        else:
            held_back = float(demands @ displacement.held_back)
            fault = _MODEST_FAULT + (_GREEDY_FAULT - _MODEST_FAULT) * held_back
            worth = min(held_back / _ENOUGH_HELD_BACK, 1) if is_live else 1
            self.set("displacement", worth * logsumexp(joint, axis=0), fault)
        if given.traffic:
            self._sources["given"] = -((np.log(trials / given.traffic) / _GIVEN_FAULT) ** 2) / 2

    def set(self, source: str, log_likelihood: Floats, fault: float) -> None:
        """Blurs it by the source's fault. The tails are heavy, so that one which is plainly wrong can be outvoted."""
        likelihood = np.exp(log_likelihood - log_likelihood.max())
        near, far = (gaussian_filter1d(likelihood, width / _STEP, mode="nearest") for width in (fault, 0.5 + fault))
        self._sources[source] = np.log(near + 0.01 * far + 1e-9 * near.max())

    def posterior(self) -> tuple[float, float, float]:
        """T's median, between the ends of its 95% interval."""
        if self._exact is not None:
            return self._exact, self._exact, self._exact
        return _quantiles(np.sum([self._prior, *self._sources.values()], axis=0), self._trials)

    def decisive_source(self) -> str:
        """The one that the posterior would miss most, unless all of them together hardly move the prior."""
        if self._exact is not None:
            return "given"
        whole = np.sum([self._prior, *self._sources.values()], axis=0)
        if _divergence(whole, self._prior) < _TELLING_DIVERGENCE:
            return "prior"
        return max(self._sources, key=lambda name: _divergence(whole, whole - self._sources[name]))


def _divergence(log_density: Floats, from_log_density: Floats) -> float:
    """Kullback and Leibler's."""
    return float(softmax(log_density) @ (log_softmax(log_density) - log_softmax(from_log_density)))


def _prior(shift: float = 0.0, doubt: float = 0.0, quietness: float = 0.0) -> Floats:
    usual = softmax(-(((LOG_ODDS + shift - math.log(USUAL_ODDS)) / math.hypot(_USUAL_SPREAD, doubt / 2)) ** 2) / 2)
    idle = softmax(-10 * LOG_ODDS) * _IDLE_ODDS_IF_QUIET**quietness * _UNUSUAL_ODDS ** (1 - quietness)
    log_odds: Floats = np.log(usual + idle + _UNUSUAL_ODDS / len(LOG_ODDS))
    return log_odds


def _quantiles(log_posterior: Floats, values: Floats) -> tuple[float, float, float]:
    posterior = softmax(log_posterior)
    low, middle, high = np.interp([0.025, 0.5, 0.975], np.cumsum(posterior) - posterior / 2, values).tolist()
    return low, middle, high
