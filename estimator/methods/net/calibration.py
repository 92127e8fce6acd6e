"""Fits what all relays have in common: the noise, the clients' total traffic T, their demand, and its variation."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp, softmax

from estimator.arrays import Floats
from estimator.interface import InferredLoad, Load
from estimator.methods.net.censoring import is_disturbed
from estimator.methods.net.clients import Demand
from estimator.methods.net.displacement import Displacement
from estimator.methods.net.few_rulers import FewRulers
from estimator.methods.net.regression import SHIFTS, Balance, moving_weights, rate_limits
from estimator.methods.net.sample import Sample
from estimator.methods.net.traffic import LOG_ODDS, USUAL_ODDS, Evidence
from estimator.methods.net.variation import Variation, fit_variation, is_usual_hour
from estimator.pairs import Pairs

Z = 1.96
# What a source may be off by in log T, however many pairs there are, as found on simulated networks. Weights say
# less where real clients follow them with a lag, or where the readings themselves decided the probes' width.
_WEIGHTS_FAULT, _LAGGING_FAULT, _RULERS_FAULT = 0.007, 0.3, 0.2
# Real visits outlast a consensus, so only about this part of the traffic has followed a move by the next pair.
_FOLLOWING = 0.75
# One relay's level is off the others' by about this part.
_LEVELS_SPREAD = 0.5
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
    without_own_word: dict[int, float] = field(default_factory=dict)
    """For a relay whose rate limit moved T: what T would be without it, over T."""

    def clients_on(self, pairs: Pairs) -> Floats:
        """The mean number of flows on each pair's relay, λw."""
        clients = self.load.clients * self.variation.activity(pairs.time) * pairs.w
        for relay, factor in self.without_own_word.items():
            clients[pairs.relay == relay] *= factor
        return clients

    def interval(self, share: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The 95% ends over a capacity. Errors in T, and a relay's lasting part of it, act on the clients' `share`."""
        ends = []
        for sign, factor in zip((-1, 1), self.traffic_range, strict=True):
            factor = np.exp(sign * np.hypot(np.log(factor), Z * self.variation.lasting))
            ends.append(np.exp(sign * np.sqrt(Z**2 * variance + np.log1p(share * (factor - 1)) ** 2)))
        return ends[0], ends[1]


def calibrate(sample: Sample, given: Load) -> Calibration:
    """`sample` holds no censored pairs."""
    fit = _Fit(sample, given)
    for done in range(_ROUNDS):
        fit.regress(balance := fit.balance(done), is_first_round=not done)
    without_own_word = fit.hear_few_rulers(balance)
    return replace(fit.calibration(), without_own_word=without_own_word)


class _Fit:
    """The regressions are linear about the figures so far, so they take some rounds."""

    def __init__(self, sample: Sample, given: Load) -> None:
        self._given, self._spare = given, sample.spare
        self._trials = self._spare * np.exp(LOG_ODDS)
        self._displacement = Displacement(sample, self._trials, given)
        disturbed = is_disturbed(sample.pairs, self._displacement.noise)
        self._sample = sample if disturbed.all() else sample[~disturbed]
        self._evidence = Evidence(self._trials, given, self._displacement, sample.is_live)
        _, self._traffic, _ = self._evidence.posterior()
        self._demand, self._variation = self._displacement.demand_at(self._traffic)[0], Variation()

    def balance(self, rounds_done: int) -> Balance:
        """Refits the variation. Returns the pairs' terms under it, without wild pairs and unusual hours."""
        traffic, before = self._traffic, self._variation
        activity = before.activity(self._sample.pairs.time)
        balance = Balance.of(self._sample, self._demand, self._displacement.noise, traffic, activity)
        if rounds_done:  # An error in T looks like outliers at first, so the rejection tightens slowly.
            balance = balance.without_outliers(traffic, math.hypot(before.passing, 0.5 / rounds_done**2))
        self._variation, time = fit_variation(balance, traffic, before), balance.sample.pairs.time
        balance = balance.busier(self._variation.activity(time) / before.activity(time))
        return balance[is_usual_hour(balance, traffic)]

    def regress(self, balance: Balance, is_first_round: bool) -> None:
        """Refits T and the demand. The displacement's demand is the prior for what the weights say of it."""
        about = max(self._traffic, self._spare * USUAL_ODDS / 10)  # About T = 0, no pair would seem to tell anything.
        expected, doubt = self._displacement.demand_at(self._traffic)
        unusual = (SHIFTS + math.log(self._demand.median / expected.median)) / max(doubt, 1e-3)
        following = self._trials * (_FOLLOWING if self._sample.is_live else 1)
        moves = moving_weights(balance, about, following) - unusual[:, None] ** 2 / 2
        self._evidence.set("weights", logsumexp(moves, axis=0), self._fault_of_weights())
        self._evidence.set("rate limits", rate_limits(balance, about, self._trials), _RULERS_FAULT)
        _, self._traffic, _ = self._evidence.posterior()
        if is_first_round or not doubt:  # The first T may have been far off, and with it the demand that was shifted.
            self._demand = self._displacement.demand_at(self._traffic)[0]
        else:
            shift = float(softmax(moves[:, np.searchsorted(self._trials[:-1], self._traffic)]) @ SHIFTS)
            self._demand = replace(self._demand, median=self._demand.median * math.exp(shift))

    def hear_few_rulers(self, balance: Balance) -> dict[int, float]:
        """Each has much say, so they come last and each is left out in turn: none can move its own estimate."""
        rulers = FewRulers(balance, self._traffic, self._trials, self._variation)
        if len(rulers.relays) < 2 or self._given.clients is not None or not self._traffic:
            return {}

        def traffic(without: int | None) -> float:
            self._evidence.set("rate limits", rulers.log_likelihood(without), _RULERS_FAULT)
            return self._evidence.posterior()[1]

        own = {relay: traffic(without=relay) for relay in rulers.relays.tolist()}
        self._traffic = traffic(without=None)
        return {relay: each / self._traffic for relay, each in own.items()}

    def _fault_of_weights(self) -> float:
        """Flows that other hops hold back are known only as well as those hops' levels, which each epoch samples."""
        sampling = _LEVELS_SPREAD * self._demand.held_back(self._sample.paths) / math.sqrt(self._sample.epoch_size)
        return max(_LAGGING_FAULT if self._sample.may_lag else _WEIGHTS_FAULT, sampling)

    def calibration(self) -> Calibration:
        (low, traffic, high), given, paths = self._evidence.posterior(), self._given, self._sample.paths
        rate, (cosine, sine) = given.client_bandwidth or self._demand.mean_rate(paths), self._variation.cycle
        below, above = (low / traffic, high / traffic) if traffic else (1.0, 1.0)
        load = InferredLoad(
            clients=traffic / rate if given.clients is None else given.clients,
            client_bandwidth=rate,
            demand_quartiles=self._demand.quartiles(paths),
            daily_swing=math.hypot(cosine, sine),
            peak_hour=math.atan2(sine, cosine) / (2 * math.pi) * 24 % 24,
            noise=self._displacement.noise,
            uncertainty=math.log(above / below) / 3.92,
            identified=(high - low) / 3.92 / (self._spare + traffic) < _WELL_KNOWN,
            traffic=traffic,
            source=self._evidence.decisive_source(),
        )
        return Calibration(self._demand, self._variation, (below, above), load)
