"""What m1/m2 says of the clients. Beside n flows that want more, probes of k flows get a ratio of (2k + n)/(k + n)."""

import math

import numpy as np
from scipy.special import pdtr, softmax

from estimator.interface import Load
from estimator.methods.net import constants
from estimator.methods.net.flows import RATES, Demand, flow_on
from estimator.methods.net.readings import GAPS, Model, gap_densities
from estimator.methods.net.sample import Sample
from estimator.methods.net.traffic import LOG_ODDS, blurred
from estimator.pairs import Pairs
from estimator.support.arrays import Floats

# The grids: the demand's spread and log median, the chance of a short first step, log mean n, and n in widening bins.
_SPREADS, _LOG_MEDIANS, _SHORT_CHANCES = (0.3, 1.0, 2.0), np.arange(-8, 8, 0.5), (0.02, 0.25, 0.6)
_LOG_MEANS, _COUNT_EDGES = np.arange(-7, 9, _STEP := 0.125), np.r_[np.arange(16), np.round(16 * 1.33 ** np.arange(26))]
_COUNTS = (_COUNT_EDGES + np.r_[-1, _COUNT_EDGES[:-1]] + 1) / 2
_POISSON = np.diff(pdtr(_COUNT_EDGES[:, None], np.exp(_LOG_MEANS)), axis=0, prepend=0)
_GREEDY = Demand(1e6 * RATES[-1], 1.0)


def step_noise(pairs: Pairs) -> float:
    """Both probes get from once to twice what one got alone, so only noise takes a pair outside that range."""
    outside = np.abs(np.log(2 * pairs.shared / pairs.m1) - math.log(2) / 2) - math.log(2) / 2
    # With few pairs none may lie outside, so their usual distance from the range's ends counts as one more.
    excess = np.r_[outside[outside > -1e-9], np.median(np.abs(outside))]
    return max(float(np.minimum(excess, 4 * np.median(excess)).mean()) * math.sqrt(math.pi) / 2, 1e-3)


class Displacement:
    """The ratios' log posterior, for each chance of a short first step, each demand, and each trial T."""

    def __init__(self, sample: Sample, trials: Floats, given: Load) -> None:
        self._paths, self._trials, self._given, self.noise = sample.paths, trials, given, step_noise(sample.pairs)
        most = min(_GREEDY.mean_rate(sample.paths), sample.pairs.m1.max())
        self._demands = [Demand(most * math.exp(step - 1.5 * s**2), s) for s in _SPREADS for step in _LOG_MEDIANS]
        if given.client_bandwidth:
            self._demands = [Demand(1, each).with_mean_rate(given.client_bandwidth, self._paths) for each in _SPREADS]
        self._log_rates = np.log([demand.mean_rate(self._paths) for demand in self._demands])
        log_clients = np.log(trials) - self._log_rates[:, None]
        # Ratios are most informative while the weights are wrong, so a relay's first pair is sampled as often as all
        # its later ones together.
        chance = np.where(np.diff(sample.pairs.relay, prepend=-1), np.maximum(sample.later, 1), 1)
        some = sample[np.argsort(np.random.default_rng(0).random(len(sample)) / chance)[: constants.FIT_PAIRS]]
        self._joint = _log_likelihood(some, self._demands, self.noise, log_clients) + _log_prior(self._demands)[:, None]
        # Weights are never so exact that a network is nearly full while its flows get all they want.
        held = np.array([-np.diff(self._paths, prepend=1) @ demand.survival(RATES) for demand in self._demands])
        self._joint -= np.maximum(LOG_ODDS - math.log(constants.MOST_ODDS), 0) ** 2 * (1 - held[:, None])
        if given.clients:  # Each demand stands for those halfway to its neighbours.
            width = np.maximum(np.abs(np.gradient(self._log_rates)) / 2, constants.SYSTEMATIC_ERROR)[:, None]
            self._joint -= ((log_clients - math.log(given.clients)) / width) ** 2 / 2
        # Clients that never yield look like no clients, so no value of T may fit worse than an idle network.
        summed = (top := self._joint.max(axis=(0, 1))) + np.log(np.exp(self._joint - top).sum(axis=(0, 1)))
        fits = np.maximum(summed, summed[0]) / (1 + len(some) / constants.RATIO_WORTH)
        self.log_likelihood = np.log(blurred(np.exp(fits - fits.max()), constants.RATIO_ERROR) + 1e-300)

    def model(self, traffic: float) -> Model:
        """Given T: the likeliest spread of the demand, and the posterior median of its median."""
        posterior, given = softmax(self._joint[:, :, np.searchsorted(self._trials[:-1], traffic)]), self._given
        chances, medians = posterior.sum(axis=0), np.log([demand.median for demand in self._demands])
        spread = chances.reshape(len(_SPREADS), -1).sum(axis=1).argmax()
        own, medians = (each.reshape(len(_SPREADS), -1)[spread] for each in (chances, medians))
        demand = Demand(math.exp(np.interp(own.sum() / 2, np.cumsum(own) - own / 2, medians)), _SPREADS[spread])
        rounding = (_LOG_MEDIANS[1] - _LOG_MEDIANS[0]) ** 2 / 12
        error = math.sqrt(chances @ (self._log_rates - chances @ self._log_rates) ** 2 + rounding)
        if rate := given.client_bandwidth or (given.clients and traffic / given.clients):
            demand, error = demand.with_mean_rate(rate, self._paths), 0.0
        short_chance = float(posterior.sum(axis=1) @ _SHORT_CHANCES)
        return Model(traffic, demand, demand.mean_rate(self._paths), error, short_chance, self.noise)


def _log_prior(demands: list[Demand]) -> Floats:
    """Users most likely send bursts of all sizes, which makes the widest spread, at about the usual mean."""
    log_means = np.array([math.log(each.median / constants.USUAL_DEMAND) + each.spread**2 / 2 for each in demands])
    usual = len(_SPREADS) * softmax(-((log_means / math.log(2)) ** 2) / 2)
    spreads = np.array([1 if each.spread == _SPREADS[-1] else constants.EXCEPTION_CHANCE for each in demands])
    return np.asarray(np.log((usual + constants.ODD_DEMAND_CHANCE / len(_LOG_MEDIANS)) * spreads))


def _log_likelihood(sample: Sample, demands: list[Demand], noise: float, log_clients: Floats) -> Floats:
    """`log_clients` has log λ for each demand and each trial T."""
    pairs, k, tried = sample.pairs, sample.pairs.flows[:, None], np.linspace(-2, 2, 801)
    gaps = np.log((2 * k + _COUNTS) / (k + _COUNTS)) - np.log(pairs.m1 / pairs.shared)[:, None]
    scatter = math.sqrt(2) * math.hypot(noise, constants.SYSTEMATIC_ERROR)
    densities = [[sum(gap_densities(gap, scatter, 1.0, (short, *GAPS))) for gap in tried] for short in _SHORT_CHANCES]
    by_mean = np.log([np.interp(gaps, tried, each) @ _POISSON for each in densities], dtype=np.float32)
    # n is Poisson, with the mean λ w g'(L). On a grid of log λ, that is a window on the grid of log means.
    size = len(grid := np.arange(-7, 12, _STEP) - math.log(max(pairs.w.mean(), 1e-9)))
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(by_mean, [(0, 0), (0, 0), (size, size)], "edge"), size, 2)
    levels, found = np.array([pairs.m1, pairs.shared]) / pairs.flows, np.empty((len(by_mean), *log_clients.shape))
    reach = pairs.w * flow_on(pairs, sample.epoch, sample.surveys, _GREEDY).held / levels
    for number, demand in enumerate(demands):
        log_mean = np.log((reach * demand.survival(levels)).mean(axis=0) + 1e-300) + grid[0]
        starts = np.clip(np.round((log_mean - _LOG_MEANS[0]) / _STEP), -size, len(_LOG_MEANS) - 1).astype(int)
        sums = windows[:, np.arange(len(pairs)), starts + size].sum(axis=1)
        found[:, number] = [np.interp(log_clients[number], grid, each) for each in sums]
    return found
