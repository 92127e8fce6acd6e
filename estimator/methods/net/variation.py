"""How traffic departs from what the weights imply: for all relays in an hour (h), and for each relay (f)."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from estimator.methods.net.constants import FIT_PAIRS, HOUR_SCATTER, LASTING_SCATTER, WAVERING
from estimator.methods.net.filter import NO_BELIEFS, updated
from estimator.methods.net.flows import Flow
from estimator.methods.net.following import Residuals
from estimator.methods.net.readings import Model, clients_on, read
from estimator.methods.net.sample import Sample
from estimator.methods.self_reports import weighted_quantiles
from estimator.support.arrays import Bools, Floats, grown

# The logarithm of each of three scatters over its prior's median, in all combinations. The prior is standard normal.
_LOG_FACTORS = np.stack(np.meshgrid(*[np.arange(-3, 2.1, 0.625)] * 3), axis=-1).reshape(-1, 3)


class Hours:
    """Measures epochs against the capacities of the sample's relays, so that the sample's median h is 1."""

    def __init__(self, sample: Sample, model: Model) -> None:
        (count, flow), self._noise, every = clients_on(sample, model), model.step_noise, np.ones(len(sample), bool)
        self.of_sample = np.ones(len(sample))
        for _ in range(2):  # The capacities and the hours, each given the other.
            best = updated(NO_BELIEFS, sample.pairs, read(sample, count * self.of_sample, flow, model), ~every)[:, 0]
            self._capacity, self._usual = np.where(best["pairs"] > 1, np.exp(best["mean"]), np.nan), 1.0
            factors = self.factors(sample, count, flow, every)
            self._usual = max(float(np.median(factors)), 1e-9)
            self.of_sample = factors[sample.epoch] / self._usual

    def factors(self, sample: Sample, count: Floats, flow: Flow, counted: Bools) -> Floats:
        """Each epoch's h: the median of what its `counted` pairs imply, shrunk towards 1."""
        pairs, clients, factors = sample.pairs, count * flow.mean[1], np.ones(len(sample.surveys))
        capacity = grown(self._capacity, int(pairs.relay.max(initial=0)) + 1, np.nan)[pairs.relay]
        variance = (self._noise * capacity) ** 2 + count * flow.square[1] + (WAVERING / 2 * clients) ** 2
        rows, left = np.flatnonzero(counted & (clients > 1e-6 * capacity)), capacity - 2 * pairs.shared
        rows = rows[np.argsort(sample.epoch[rows], kind="stable")]
        for own in np.split(rows, np.flatnonzero(np.diff(sample.epoch[rows], prepend=-1)))[1:]:
            implied, precision = left[own] / clients[own], clients[own] ** 2 / variance[own]
            kept = 1 / (1 + math.pi / 2 / precision.sum() / HOUR_SCATTER**2)  # A median has 2/π of a mean's precision.
            found = 1 + kept * (weighted_quantiles(implied, precision, [0.5])[0] - 1)
            factors[sample.epoch[own[0]]] = max(found, 0.0) / self._usual
        return factors


def fit_scatters(residuals: Residuals, model: Model) -> Model:
    """Fits the variance components to each relay's successive readings, which must be computed without them."""
    rows = np.random.default_rng(0).permutation(np.flatnonzero(later := residuals.sample.later))[:FIT_PAIRS]
    # Until most relays have a second pair, those that do were visited early because they had changed.
    rows = rows if 2 * np.sum(later == 1) >= np.sum(later == 0) else rows[:0]
    readings, one, other = residuals.readings, residuals.fullness[rows], residuals.fullness[rows + 1]
    # A persistent factor is visible only as far as the clients' share of the relay has changed.
    exposures = np.array([(1 - one) ** 2 + (1 - other) ** 2, one**2 + other**2, (one - other) ** 2])
    medians = np.array([model.step_noise / 2, WAVERING / 2, LASTING_SCATTER])
    variance = (medians * np.exp(_LOG_FACTORS)) ** 2 @ exposures + readings.variance[rows] + readings.variance[rows + 1]
    # Student's t with six degrees of freedom, which an outlier hardly moves.
    squares = (readings.log_capacity[rows] - readings.log_capacity[rows + 1]) ** 2
    fits = (-3.5 * np.log1p(squares / variance / 4) - np.log(variance) / 2).sum(axis=1) - (_LOG_FACTORS**2).sum(1) / 2
    pair_noise, passing, lasting = (medians * np.exp(softmax(fits) @ _LOG_FACTORS)).tolist()
    return replace(model, pair_noise=pair_noise, passing=passing, lasting=lasting)
