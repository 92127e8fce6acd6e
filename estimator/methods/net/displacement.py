"""What m1/m2 says of the clients. Beside n flows that want more, probes of k flows get a ratio of (2k + n)/(k + n)."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import pdtr, softmax

from estimator.arrays import Floats
from estimator.interface import Load
from estimator.methods.net.clients import GREEDY, Demand
from estimator.methods.net.sample import Sample
from estimator.pairs import Mark, Pairs

# In some pairs probe 1 alone says nothing, as when it met a burst. Their ratio is flat over a factor of 12.
_ODD_SHARE, _ODD_DENSITY = 0.05, 0.4
# Widening stops once probe 1 gives way, so its paths may have kept it short of the plateau, by up to a third.
_SHORT_SHARE, _SHORTEST = 0.4, 0.4
# Any number of ratios counts for at most so many, since all share the model's faults.
_MOST_PAIRS, _MOST_WORTH = 3000, 1000
_EARLY_PAIRS = 4
# Spreads and tails: nearly equal demands, Pareto's with index 1.5, one in between, and a wide lognormal.
_SHAPES = ((0.25, 0.0), (0.2, 0.65), (0.7, 0.2), (1.3, 0.0))
# Probes delay a real user's burst, and take little from it for good. So the prior's log odds fall by this times the
# part of the traffic that a demand would lose to them. Fitted on the private network, where 20 does about as well.
_AGAINST_LOSS = 15.0
# Weights are never so exact that demand is met while traffic exceeds the spare capacity by more than this factor.
_MOST_ODDS_IF_MET = 10.0
# A flow's demand may lie anywhere between the two steps' levels, which differ by up to a factor of 2.
_LEVEL_BLUR = 0.25

_NOISES, _FINER = np.geomspace(0.006, 0.4, 12), np.geomspace(0.8, 1.25, 9)
# Each count up to 16, and then bins that differ by a third.
_COUNT_EDGES = np.r_[np.arange(16), np.round(16 * 1.33 ** np.arange(26))]
_COUNTS = (_COUNT_EDGES + np.r_[-1, _COUNT_EDGES[:-1]] + 1) / 2
_STEP = 0.125
_LOG_MEANS = np.arange(-7, 9, _STEP)
_POISSON = np.diff(pdtr(_COUNT_EDGES[:, None], np.exp(_LOG_MEANS)), axis=0, prepend=0)


class Displacement:
    """The ratios' log-likelihood for each of many demands and each trial T, and the noise of a step's rate."""

    def __init__(self, sample: Sample, trials: Floats, given: Load) -> None:
        self._paths, self._trials, self._given = sample.paths, trials, given
        most = min(GREEDY.mean_rate(self._paths), float(sample.pairs.m1.max()))
        demands = [Demand(most * math.exp(step), *shape) for shape in _SHAPES for step in np.arange(-9, 5, 0.4)]
        if given.client_bandwidth:
            demands = [Demand(1, *shape).with_mean_rate(given.client_bandwidth, self._paths) for shape in _SHAPES]
        rates = np.array([demand.mean_rate(self._paths) for demand in demands])
        self._parameters = np.array([(math.log(each.median), each.spread, each.tail) for each in demands])
        self.held_back = np.array([demand.held_back(self._paths) for demand in demands])
        self.unmet: Floats = np.log([demand.mean for demand in demands] / rates)
        log_clients = np.log(trials / rates[:, None])
        overfull = np.maximum(np.log(trials / sample.spare / _MOST_ODDS_IF_MET), 0)
        lost = 1 - np.array([demand.mean_rate(sample.probed_paths) for demand in demands]) / rates
        log_prior = -_AGAINST_LOSS * sample.is_live * lost[:, None]
        log_prior = log_prior - overfull**2 * (1 - self.held_back[:, None])
        if given.clients:  # Each demand stands for those halfway to its neighbours.
            width = np.clip(np.abs(np.gradient(np.log(rates))) / 2, 0.005, 0.2)[:, None]
            log_prior -= ((log_clients - math.log(given.clients)) / width) ** 2 / 2
        # The likelihood takes a level to be no hint of the count of flows, which fails once the weights are right.
        early = sample[sample.earlier < max(_EARLY_PAIRS, _MOST_PAIRS / len(sample.count))]
        self.noise, fitted_at, fits = _fit(early[:: math.ceil(len(early) / _MOST_PAIRS)], demands)
        fits = np.array([np.interp(at, fitted_at, fit) for at, fit in zip(log_clients, fits, strict=True)])
        self.log_likelihood = fits + log_prior

    def demand_at(self, traffic: float) -> tuple[Demand, float]:
        """The posterior mean given T, and the standard deviation of its log median, which is 0 if that was given."""
        column = self.log_likelihood[:, np.searchsorted(self._trials[:-1], traffic)]
        log_median, spread, tail = (softmax(column) @ self._parameters).tolist()
        demand, given = Demand(math.exp(log_median), spread, tail), self._given
        rate = given.client_bandwidth or (given.clients and traffic / given.clients)
        doubt = math.sqrt(softmax(column) @ (self._parameters[:, 0] - log_median) ** 2 + 0.3**2)
        return (demand.with_mean_rate(rate, self._paths), 0.0) if rate else (demand, doubt)


def odd_ratios(pairs: Pairs) -> tuple[Floats, Floats]:
    """The chance that a pair's ratio does not come from its clients, and that chance times the log ratio's density."""
    short = _SHORT_SHARE * (pairs.marked(Mark.FILLED) & (pairs.width > 1))
    is_short = np.abs(np.log(2 * pairs.shared / pairs.m1) - _SHORTEST / 2) < _SHORTEST / 2
    return _ODD_SHARE + short, _ODD_SHARE * _ODD_DENSITY + short * is_short / _SHORTEST


def _fit(sample: Sample, demands: list[Demand]) -> tuple[float, Floats, Floats]:
    """The noise, a grid of the clients' log count, and the log-likelihood of each demand on that grid."""
    pairs, k = sample.pairs, sample.pairs.flows[:, None]
    misses = np.log(pairs.m1 / pairs.shared)[:, None] - np.log((2 * k + _COUNTS) / (k + _COUNTS))
    # The mean n is clients * w * P(the other hops allow more than the level) * P(the demand does).
    level, reach = np.sqrt(pairs.m1 * pairs.shared) / pairs.flows, pairs.w * sample.flows(GREEDY).squeezed.mean(axis=1)
    wanting = np.array([replace(d, spread=math.hypot(d.spread, _LEVEL_BLUR)).survival(level) for d in demands])
    log_clients = np.arange(-7, 11.5, _STEP) - math.log(max(pairs.w.mean(), 1e-9))
    # The two grids have one step, so a pair's likelihood over the count is a window on that over the mean n.
    starts = np.round((np.log(reach * wanting + 1e-300) + log_clients[0] - _LOG_MEANS[0]) / _STEP).astype(int)
    size, rows, (odd, floor), noise = len(log_clients), np.arange(len(pairs)), odd_ratios(pairs), 0.12
    starts = np.clip(starts, -size, len(_LOG_MEANS) - 1)
    for _ in range(3):  # The noise and the clients, each given the other.
        by_mean = np.log((1 - odd[:, None]) * _normal(misses, noise) @ _POISSON + floor[:, None])
        windows = sliding_window_view(np.pad(by_mean, [(0, 0), (size, size)], "edge").astype(np.float32), size, axis=1)
        fits = np.array([windows[rows, start + size].sum(axis=0, dtype=float) for start in starts])
        demand, shift = np.unravel_index(fits.argmax(), fits.shape)
        chances = _POISSON.T[np.clip(starts[demand] + shift, 0, len(_LOG_MEANS) - 1)]
        before, noise = noise, _likeliest_noise(misses, (1 - odd[:, None]) * chances, floor)
        if abs(math.log(noise / before)) < 0.3:
            break
    return noise, log_clients, fits / (1 + len(pairs) / _MOST_WORTH)


def _likeliest_noise(misses: Floats, chances: Floats, floor: Floats) -> float:
    likely = np.nonzero(chances > 1e-4)
    misses, chances, noise = misses[likely], chances[likely], 1.0
    for factors in (_NOISES, _FINER):
        by_noise = [np.bincount(likely[0], _normal(misses, noise * each) * chances) for each in factors]
        noise *= float(factors[np.log(by_noise + floor).sum(axis=1).argmax()])
    return noise


def _normal(miss: Floats, noise: float) -> Floats:
    """The density of a log ratio, which has the noise of two steps."""
    return np.exp(-((miss / noise) ** 2) / 4) / (2 * math.sqrt(math.pi) * noise)
