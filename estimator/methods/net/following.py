"""Traffic follows the weights and capacity does not, which reveals the total traffic T and a flow's mean rate."""

import math
from dataclasses import replace

import numpy as np

from estimator.interface import OBSERVED_SECONDS
from estimator.methods.net import constants
from estimator.methods.net.readings import Model, clients_on, read
from estimator.methods.net.sample import Sample
from estimator.methods.net.traffic import blurred
from estimator.pairs import GUARD, NO_RATE_LIMIT
from estimator.support.arrays import Floats

# The grids: the part of its rate that a token bucket delivers, which is 70 to 85% on real tor, and T over the model's.
_DELIVERED, _TRIALS = np.arange(0.7, 1.03, 0.02)[:, None, None], np.r_[0, np.geomspace(0.05, 10, 55)]


class Residuals:
    """Each reading less the mean of its relay's later ones, whose errors its weight cannot know.

    The instrument is `fullness`, the clients' part as the weight implies it, since that has none of the pair's noise.
    In the methods, `trials` are values of T over the model's.
    """

    def __init__(self, sample: Sample, model: Model, hour_factor: Floats | float = 1.0) -> None:
        count, flow = clients_on(sample, model)
        self.sample, self.readings = sample, read(sample, count := count * hour_factor, flow, model)
        found, share = self.readings.log_capacity, self.readings.share
        # An outlier lies far from its relay's median, and further than an error in T would take it.
        order, size = np.lexsort((found, sample.pairs.relay)), np.bincount(sample.pairs.relay)[sample.pairs.relay]
        last = np.arange(len(sample)) + sample.later
        off = np.abs(found - (found[order][last - size // 2] + found[order][last - (size - 1) // 2]) / 2)
        usual = np.minimum(self.readings.variance, sample.relay_mean(self.readings.variance)) + np.median(off) ** 2
        self._counted = off**2 < 9 * (usual + ((share - sample.relay_mean(share)) / 2) ** 2)
        wanted = count * flow.unhindered / (capacity := np.exp(sample.relay_mean(found, self._counted)))
        self._due_room = 1 / (1 + capacity * count.sum() / capacity.sum() / (2 * sample.pairs.flows))
        self.fullness = np.minimum(wanted, count / (count + 2 * sample.pairs.flows))
        self._is_crowded = (wanted > constants.CROWDED) & (self.fullness > 0.9)
        self._is_first = np.diff(sample.pairs.relay, prepend=-1) != 0
        self._residual = sample.contrast(found, self._counted)
        sampling = sample.relay_mean(self.fullness**2 / (1 + count))
        self._precision = (self._residual != 0) / (model.step_noise**2 + constants.SYSTEMATIC_ERROR**2 + sampling)

    def with_mean_rate(self, model: Model) -> Model:
        """Fits a flow's mean rate.

        A crowded relay's estimate depends on the number of flows, and its later ones hardly do.
        """
        instrument = self._precision * self._is_crowded
        slope, total = instrument @ self.sample.contrast(self.readings.held, self._counted), instrument @ self._residual
        variance = np.sum((instrument * self._residual) ** 2) + (constants.SYSTEMATIC_ERROR * instrument.sum()) ** 2
        if not slope * (gain := model.rate_error**2 / (model.rate_error**2 * slope**2 + variance + 1e-100)):
            return model
        demand = replace(model.demand, median=model.demand.median * math.exp(np.clip(gain * slope * total, -9, 9)))
        error = math.sqrt(gain * variance)
        return replace(model, demand=demand, mean_rate=demand.mean_rate(self.sample.paths), rate_error=error)

    def moving_weights(self, trials: Floats) -> Floats:
        """The likelihood that each trial is the traffic which follows the weights. Guards' may follow them less."""
        # Readings are biased by a few percent where clients just fill a relay, so pairs count as far as they had room.
        is_guard, room, ones = self.sample.pairs.p[:, GUARD] > 0, (1 - self.fullness) ** 2, np.ones(len(self.sample))
        others, guards = (self._anderson_rubin(trials, rows * room, ones) for rows in (~is_guard, is_guard))
        # If every relay is full, only the slowest ones reveal the scale, once their weights have fallen.
        shed = self._anderson_rubin(trials, ones * self._is_crowded * self._is_first, self._due_room)
        found = others * blurred(shed, constants.STATED_ERROR) * (guards + _mean_below(guards, trials)) / 2
        # Over days, weights also follow changes of capacity, which hides traffic. They then give only a lower bound.
        apart = -self.sample.contrast(self.sample.pairs.time).sum() / max(np.count_nonzero(self.sample.later), 1)
        return np.asarray(found + min(apart / OBSERVED_SECONDS, 1) ** 2 * (_mean_below(found, trials) - found))

    def rate_limits(self, trials: Floats) -> Floats:
        """The same likelihood, from the relays whose rate limit is their bottleneck. These lie on one line."""
        sample, limit, share = self.sample, self.sample.pairs.advertised, self.readings.share
        rows = np.flatnonzero((sample.later == 0) & (limit > 0) & (limit < NO_RATE_LIMIT))[: constants.FIT_PAIRS]
        if len(rows) < constants.LEAST_LIMITS:
            return np.ones(len(trials))
        parts = np.exp(self.readings.log_capacity) * [1 - share, share]
        probes, clients = (sample.relay_mean(part)[rows] / limit[rows] + 1e-12 for part in parts)
        # Each relay near the line has one vote, and the band is narrow, so that liars cannot draw it towards theirs.
        band = np.hypot(constants.STATED_ERROR * np.minimum(clients, 1), constants.SYSTEMATIC_ERROR)
        distance = np.log((probes + _TRIALS[:, None] * clients) / _DELIVERED) / band
        votes = np.log1p(np.exp(-(distance**2) / 2)).sum(axis=2).max(axis=0)
        likelihood = np.exp(np.interp(trials, _TRIALS, votes - votes.max()))
        # The vote finds the mode of the relays' persistent factors, which lies below their mean by e^(1.5 σ²).
        factors = np.exp(1.5 * (constants.LASTING_SCATTER * np.linspace(0, 2, 5)) ** 2)
        shifted = np.mean([np.interp(trials / factor, trials, likelihood) for factor in factors], axis=0)
        return blurred(shifted, constants.STATED_ERROR) + 1e-4

    def _anderson_rubin(self, trials: Floats, weights: Floats, instrument: Floats) -> Floats:
        epoch, precision, fullness = self.sample.epoch, self._precision * self._counted * weights, self.fullness

        def apart_from_the_hour(values: Floats) -> Floats:
            sums = [np.bincount(epoch, precision * fullness * each) for each in (values, fullness)]
            return np.asarray(values - fullness * (sums[0] / (sums[1] + 1e-100))[epoch])

        instrument, slope = (
            precision * apart_from_the_hour(instrument),
            self.sample.contrast(self.readings.share, self._counted),
        )
        moments = instrument * np.array([apart_from_the_hour(self._residual - slope), apart_from_the_hour(slope)])
        statistic = np.zeros(len(trials))
        for part in (self._is_first, ~self._is_first):  # Weights move most after a relay's first pair.
            (pp, pc), (_, cc) = moments[:, part] @ moments[:, part].T
            of_epochs = np.sum((constants.EPOCH_ERROR * np.bincount(epoch, instrument * part)) ** 2)
            variance = np.abs(pp + 2 * trials * pc + trials**2 * cc) + of_epochs + 1e-9
            statistic += (moments[0] @ part + trials * (moments[1] @ part)) ** 2 / variance
        return np.exp((float(statistic.min()) - statistic) / 2)


def of_all_traffic(following: Floats, trials: Floats) -> Floats:
    """The log-likelihood of T from that of the traffic which follows the weights: all of it, any part, or none."""
    exceptions = constants.EXCEPTION_CHANCE * (_mean_below(following, trials) + following[0])
    return np.asarray(np.log((1 - 2 * constants.EXCEPTION_CHANCE) * following + exceptions + 1e-300))


def _mean_below(likelihood: Floats, trials: Floats) -> Floats:
    return np.cumsum(likelihood * np.diff(trials, prepend=0)) / trials
