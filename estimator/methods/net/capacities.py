"""Turns each relay's belief into its estimate, its 95% interval, and the worth of another visit.

The belief knows only the noise of the readings. The interval adds the errors that all of a relay's readings share, and
the chance of a change since the last one. A relay that no probe has filled has no belief, and leans on its weight.
"""

import numpy as np
from scipy.special import stdtrit

from estimator.arrays import Array, Bools, Floats, grown
from estimator.interface import Capacities, Z
from estimator.methods.net.belief import CHANGE_SCALE, DEGREES, Beliefs, Summary, change_chance
from estimator.methods.net.readings import READING
from estimator.pairs import Mark, Pairs, classes_of

PROBE_ERROR = 0.03
"""Of all of a relay's readings alike. Idle real relays give 0.94 to 1.02 of what their links should."""
# Of log(capacity / weight). The usual public relay has 0.4, and one that cannot be filled is not usual.
_WEIGHT_ERROR = 0.7

_DESCRIPTION = np.dtype([(name, float) for name in ("weight", "scale", "rate_limit")])


class Relays:
    """All that is known of each relay, by its number."""

    def __init__(self, delivered_share: float) -> None:
        self._delivered_share = delivered_share
        self.beliefs = Beliefs()
        self.latest: Array = np.zeros(0, READING)
        """Its last reading that measured it, or else its highest lower bound. `probes` is 0 if it has none."""
        self._described: Array = np.zeros(0, _DESCRIPTION)

    def update(self, readings: Array) -> None:
        self.beliefs.update(*(readings[name] for name in ("relay", "time", "log_capacity", "noise", "is_bound")))
        self.latest = grown(self.latest, int(readings["relay"].max(initial=-1)) + 1, 0)
        bounds = readings[readings["is_bound"]]
        bounds = bounds[np.argsort(bounds["log_capacity"], kind="stable")]
        known = self.latest[bounds["relay"]]
        is_higher = (known["probes"] == 0) | (known["is_bound"] & (bounds["log_capacity"] >= known["log_capacity"]))
        # Of several assignments to one relay, the last stays.
        self.latest[bounds["relay"][is_higher]] = bounds[is_higher]
        last = np.full(len(self.latest), -1)
        measured = np.flatnonzero(~readings["is_bound"])
        last[readings["relay"][measured]] = measured
        self.latest[last >= 0] = readings[last[last >= 0]]

    def describe(self, pairs: Pairs) -> None:
        """Notes each relay's latest weight and rate limit."""
        has_weight = np.isfinite(pairs.weight)
        self._described = grown(self._described, int(pairs.relay.max(initial=-1)) + 1, 0)
        # Position probabilities stand in for unknown weights, but each class has a scale of its own.
        weight = np.where(has_weight, pairs.weight, pairs.w) * ~pairs.marked(Mark.UNMEASURED)
        self._described["weight"][pairs.relay] = weight
        self._described["scale"][pairs.relay] = np.where(has_weight, -1, classes_of(pairs.p))
        self._described["rate_limit"][pairs.relay] = pairs.advertised

    def anew(self, readings: Array) -> "Relays":
        """The same relays, if these had been their only readings."""
        other = Relays(self._delivered_share)
        other.update(readings)
        other._described = self._described
        return other

    def capacities(self, now: float) -> Capacities:
        """Formulas 16 to 19."""
        latest, described = self.latest, grown(self._described, len(self.latest), 0)[: len(self.latest)]
        is_bound, belief = latest["is_bound"], self._belief_or_bound()
        capacity = np.exp(belief.median)
        noise_below, noise_above = belief.median - belief.low, belief.high - belief.median
        client_share = np.clip(1 - latest["probes"] / np.exp(latest["log_capacity"]), 0, 1)
        measured, clients = (1 - client_share) * capacity, client_share * capacity

        # Formula 16, the interval.
        change = _reach_of_a_change(now - latest["time"])
        low = capacity / np.exp(np.maximum(_reach(noise_below, latest["below"]) + latest["total_below"], change))
        high = capacity * np.exp(np.maximum(_reach(noise_above, latest["above"]) + latest["total_above"], change))
        # Distrust is not knowledge: a report that we did not credit may be true.
        high = np.fmax(high, latest["claimed"])

        # Formula 17. The more of a lower bound the clients make up, the likelier it is that they had filled the relay.
        headroom = np.maximum(_implied_by_weight(capacity, is_bound, described) / capacity, 1)
        capacity = np.where(is_bound, capacity * headroom ** (1 - client_share), capacity)
        high = np.where(is_bound, np.maximum(high, capacity) * np.exp(Z * _WEIGHT_ERROR), high)

        # Formula 18. A rate limit caps the estimate, but the probes' own rate has its error whatever the limit is.
        capacity = within_rate_limit(capacity, measured, self._delivered_share * described["rate_limit"])
        high = within_rate_limit(high, measured * np.exp(_reach(noise_above, 0)), described["rate_limit"])
        low = np.minimum(low, capacity / np.exp(_reach(noise_below, 0)))

        return Capacities(
            capacity,
            low,
            high,
            is_bound=is_bound.copy(),
            inferred=np.minimum(clients, capacity - measured) / capacity,
            probes=measured,
            doubt=_worth_of_a_visit(belief.mean_error, latest["noise"]),
        )

    def _belief_or_bound(self) -> Summary:
        """Each relay's belief. One that no reading has measured gets its highest lower bound, with that one's noise."""
        belief = self.beliefs.summary(len(self.latest))
        is_bound, bound, noise = (self.latest[name] for name in ("is_bound", "log_capacity", "noise"))
        return Summary(
            median=np.where(is_bound, bound, belief.median),
            low=np.where(is_bound, bound - Z * noise, belief.low),
            high=np.where(is_bound, bound + Z * noise, belief.high),
            mean_error=np.where(is_bound, noise, belief.mean_error),
        )


def within_rate_limit(capacity: Floats, measured: Floats, limit: Floats) -> Floats:
    """Formula 18. Only what the probes got can take an estimate past the relay's own limit."""
    capped: Floats = np.fmin(capacity, np.where(limit > 0, np.maximum(limit, measured), np.nan))
    return capped


def _reach(noise: Floats, lasting: Floats | float) -> Floats:
    """Formula 16: adds up independent errors, each given as its reach at 95%."""
    return np.sqrt(noise**2 + lasting**2 + (Z * PROBE_ERROR) ** 2)


def _reach_of_a_change(seconds: Floats) -> Floats:
    """Formula 16: a change in either direction takes the interval with it once it has a chance of over 2.5%."""
    tail = np.minimum(0.025 / change_chance(seconds), 0.5)
    reach = np.zeros(len(tail))
    reach[tail < 0.5] = -CHANGE_SCALE * stdtrit(DEGREES, tail[tail < 0.5])
    return reach


def _implied_by_weight(capacity: Floats, is_bound: Bools, described: Array) -> Floats:
    """Formula 17: the capacity at which each relay would keep its present weight, relative to the measured relays."""
    weight, implied = described["weight"], np.zeros(len(capacity))
    for scale in np.unique(described["scale"][is_bound]):
        alike = described["scale"] == scale
        measured = alike & ~is_bound & (weight > 0) & np.isfinite(capacity)
        if measured.any():
            implied[alike] = weight[alike] * capacity[measured].sum() / weight[measured].sum()
    return implied


def _worth_of_a_visit(error: Floats, noise: Floats) -> Floats:
    """Formula 19: how much of its mean `error` a belief would lose by one more reading with this `noise`."""
    return np.asarray(error - error * noise / np.hypot(error, noise))
