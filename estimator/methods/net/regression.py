"""What the probes' totals say of the clients' traffic T, since capacity = probes + T * clients for each pair."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.methods.net.clients import Demand
from estimator.methods.net.sample import Sample
from estimator.pairs import GUARD, NO_RATE_LIMIT, Mark, classes_of

SHIFTS = np.linspace(-1, 1, 41)
"""Changes to the logarithm of the demand."""
FULL = 0.9
"""On a relay fuller than this, the probes' total no longer moves in step with the clients' traffic."""
# A weight with this many times its due is plainly wrong, whatever the error of the capacity that it is judged by.
_PLAINLY_TOO_HEAVY = 10
# Real clients keep their guards for months, so guards may show only a part of the traffic. These are the odds of that.
_LAG_ODDS = 0.05
# With fewer, one relay's word would move everyone's estimate, its own included. `few_rulers` takes over there.
LEAST_RULERS, _MOST_RULERS = 30, 2000
# tor's token bucket delivers 70 to 85% of its rate, and a simulated one all of it.
YIELDS = np.arange(0.7, 1.04, 0.01)
# The band about the rulers' line, as a part of a relay's traffic.
_BAND = 0.07


@dataclass(frozen=True)
class Balance:
    """Each pair's terms, as means of its two steps."""

    sample: Sample
    probes: Floats
    clients: Floats
    """The part of all traffic that the relay carried."""
    per_shift: Floats
    """How that changes with the logarithm of the demand, at the same T."""
    noise_variance: Floats
    count_variance: Floats
    """Of the relay's traffic, from the luck of which flows it has, for each byte/s of T."""
    wanted: Floats
    """The part of all traffic that the relay would carry if it held no flow back."""
    rivals: Floats
    """The clients' flows over the probes', λw/k, for each byte/s of T."""

    @classmethod
    def of(cls, sample: Sample, demand: Demand, noise: float, traffic: float, activity: Floats) -> "Balance":
        pairs, flows, rate = sample.pairs, sample.flows(demand), demand.mean_rate(sample.paths)
        w = pairs.w * activity
        # A probe that was widened just until it gave way may not have filled the relay alone.
        steps = np.where(pairs.marked(Mark.FILLED)[:, None], [0, 1], [0.5, 0.5])
        probes = (steps * np.column_stack([pairs.m1, 2 * pairs.shared])).sum(axis=1) * math.exp(-(noise**2) / 2)
        clients, square, squeezed = (
            w * (steps * each).sum(axis=1) / rate for each in (flows.mean, flows.square, flows.squeezed)
        )
        higher = replace(demand, median=demand.median * math.exp(0.25))
        per_shift = (
            w * (steps * sample.flows(higher).mean).sum(axis=1) / higher.mean_rate(sample.paths) - clients
        ) / 0.25
        k = steps @ [1, 2] * pairs.flows
        noise_variance = (noise * probes * (1 + traffic * squeezed / k)) ** 2 * (steps**2).sum(axis=1)
        wanted, rivals = pairs.w * flows.unhindered / rate, pairs.w / rate / k
        return cls(sample, probes, clients, per_shift, noise_variance, square, wanted, rivals)

    def __getitem__(self, rows: Bools) -> "Balance":
        return Balance(*(getattr(self, column.name)[rows] for column in fields(self)))

    def busier(self, factor: Floats) -> "Balance":
        return replace(self, clients=self.clients * factor, per_shift=self.per_shift * factor)

    def capacity(self, traffic: float) -> Floats:
        return self.sample.relay_mean(self.probes + traffic * self.clients)

    def fullness(self, traffic: float) -> Floats:
        """The clients' part of the relay, as its weight implies: what they want, or their fair share if less."""
        return np.minimum(traffic * self.wanted / self.capacity(traffic), _fair_share(traffic * self.rivals))

    def scatter(self, traffic: float) -> Floats:
        """The standard deviation of a pair's capacity, in bytes/s, over its relay's pairs."""
        return np.sqrt(self.sample.relay_mean(self.noise_variance + traffic * self.count_variance))

    def without_outliers(self, traffic: float, doubt: float) -> "Balance":
        """Drops pairs over three standard deviations off. `doubt` is that of a relay's traffic, as a fraction of it."""
        load = traffic * self.clients
        logs, own = np.log(self.probes + load), np.sqrt(self.noise_variance + traffic * self.count_variance)
        scatter = np.hypot(np.maximum(self.scatter(traffic), own), doubt * self.sample.relay_mean(load))
        centred, limit = logs - self.sample.relay_mean(logs), 3 * scatter / self.capacity(traffic)
        # Clipping keeps an outlier from dragging its relay's mean along.
        return self[np.abs(centred - self.sample.relay_mean(np.clip(centred, -limit, limit))) <= limit]


def moving_weights(balance: Balance, traffic: float, trials: Floats) -> Floats:
    """The log-likelihood of each of SHIFTS and each trial T: a relay's capacity must not follow its weight.

    This is Anderson and Rubin's test. Weights follow earlier estimates, so each pair is set against later ones only,
    whose errors its weight cannot know.
    """
    sample, scale = balance.sample, np.hypot(balance.scatter(traffic), 0.05 * balance.capacity(traffic))
    fullness = balance.fullness(traffic)
    # A relay that is always full fits any T, and would only bring in the model's faults.
    is_telling = sample.has_later & (sample.relay_mean(fullness) < FULL)
    size = balance.capacity(traffic) / scale * is_telling
    is_first, is_guard, busier = sample.earlier == 0, sample.pairs.p[:, GUARD] > 0, fullness * size
    hour = 4 * sample.epoch + 2 * is_first + is_guard
    if (freedom := is_telling.sum() - np.count_nonzero(np.bincount(hour, busier)) - 2) < 1:
        return np.zeros((len(SHIFTS), len(trials)))

    def apart_from_the_hour(values: Floats) -> Floats:
        """An hour may be busier for all relays, which must not count as a move."""
        slope = np.bincount(hour, values * busier) / (np.bincount(hour, busier**2) + 1e-9)
        rest: Floats = values - busier * slope[hour]
        return rest

    columns = balance.probes, balance.clients, balance.per_shift
    residuals = np.column_stack([apart_from_the_hour(sample.contrast(each) / scale * is_telling) for each in columns])
    instrument = apart_from_the_hour((fullness - _usual_fullness(balance, traffic, fullness)) * size)
    instruments = np.column_stack([is_first, ~is_first]) * instrument[:, None]

    def squares(matrix: Floats) -> Floats:
        """Of probes + T * (clients + shift * per_shift), summed over the rows."""
        (pp, pc, ps), (_, cc, cs), (_, _, ss) = matrix.T @ matrix
        shift = SHIFTS[:, None]
        found: Floats = pp + 2 * trials * (pc + shift * ps) + trials**2 * (cc + 2 * shift * cs + shift**2 * ss)
        return found

    explained = [
        squares(instruments[rows] @ np.linalg.lstsq(instruments[rows], residuals[rows], rcond=1e-6)[0])
        for rows in (~is_guard, is_guard)
    ]
    unexplained = np.maximum(squares(residuals) - explained[0] - explained[1], 1e-3 * freedom)
    others, guards = (-freedom / 2 * np.log1p(each / unexplained) for each in explained)
    if sample.may_lag:
        guards = np.maximum(guards, np.maximum.accumulate(guards, axis=1) + math.log(_LAG_ODDS))
    log_likelihood: Floats = others + guards
    return log_likelihood


def _fair_share(rivals: Floats) -> Floats:
    return rivals / (1 + rivals)


def _usual_fullness(balance: Balance, traffic: float, fullness: Floats) -> Floats:
    """That of a relay's earlier pairs, or for its first pair that of its class."""
    # Each pair's own capacity: one with many flows is surer than the mean with later ones that have few.
    sample, capacity = balance.sample, balance.probes + traffic * balance.clients
    usual, classes = sample.sum_before(fullness) / np.maximum(sample.earlier, 1), classes_of(sample.pairs.p)
    for kind in np.unique(classes):
        alike = classes == kind
        due = capacity * balance.wanted[alike].sum() / capacity[alike].sum() / np.maximum(balance.wanted, 1e-100)
        # At its due weight a slow relay has hardly a flow, however full its class is.
        most = np.where(due * _PLAINLY_TOO_HEAVY < 1, _fair_share(traffic * balance.rivals * due), 1)
        usual = np.where(alike & (sample.earlier == 0), np.minimum(np.median(fullness[alike]), most), usual)
    return usual


def stating_a_limit(sample: Sample) -> Ints:
    """The row of each such relay's last pair."""
    limit = sample.pairs.advertised
    return np.flatnonzero(~sample.has_later & (limit > 0) & (limit < NO_RATE_LIMIT))


def rate_limits(balance: Balance, traffic: float, trials: Floats) -> Floats:
    """The log-likelihood of each trial T: relays that their own rate limit holds are rulers, of one common yield.

    Which they are is not known, so each relay counts only as far as it lies near the line. Each has one vote, however
    heavy it is, and the band is narrow, so that liars cannot draw the line towards one of their own.
    """
    sample, limit = balance.sample, balance.sample.pairs.advertised
    if len(rows := stating_a_limit(sample)) < LEAST_RULERS:
        return np.zeros(len(trials))
    rows = rows[:: math.ceil(len(rows) / _MOST_RULERS)]
    probes, clients = (sample.relay_mean(each)[rows] / limit[rows] for each in (balance.probes, balance.clients))
    # Each scatter is judged from the relay's weight and limit alone, or a low reading would count for more.
    load, count = np.minimum(traffic * clients, 1), sample.count[sample.group[rows]]
    noise = np.median(np.sqrt(balance.noise_variance) / balance.probes)
    luck = traffic * sample.relay_mean(balance.count_variance)[rows] / limit[rows] ** 2
    scatter = np.sqrt(((noise * (1 - load)) ** 2 + luck) / count + (_BAND * load) ** 2 + 0.03**2)
    tried, found, yields = np.geomspace(trials[0], trials[-1], 20), np.zeros(0), YIELDS[:, None, None]
    for _ in range(2):  # A second, finer grid about the peak.
        if len(found):
            tried = np.unique(np.r_[tried, tried[found.argmax()] * np.exp(np.linspace(-0.7, 0.7, 23))])
        # In the logarithm, or a low yield would have the wider band, and favour a low T.
        over = np.log((probes + tried[:, None] * clients) / yields) / scatter
        found = np.log1p(np.exp(-(over**2) / 2)).sum(axis=2).max(axis=0)
    return np.interp(np.log(trials), np.log(tried), found)
