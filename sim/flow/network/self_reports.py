"""What relays say of themselves: their observed bandwidth, and the traffic in their extra-info descriptors."""

from collections import deque

import numpy as np

from estimator.arrays import Bools, Floats
from sim.flow.network.population import Population
from sim.flow.scenario import HOURS_A_DRAW, Scenario

_DAYS = 5
# Tor Metrics put the traffic at 47% of the advertised bandwidth in 2019, so a relay's best 10 s are about twice its
# mean. At 35% load, a flood then raises the total 1.5 times, as Jansen and Johnson (PAM 2021) found.
_PEAK_OVER_MEAN, _PEAK_SCATTER = 2.0, 0.35
# Clients' bursts do not keep even a busy relay quite full for 10 s.
_SHORTFALL = 0.1
# sbws also multiplies by a measured ratio, which falls as a relay gains clients. This bound stands for that.
_MOST_RAISED = 10.0


class SelfReports:
    """Arrays are indexed by seat."""

    def __init__(self, scenario: Scenario, relays: Population) -> None:
        self._scenario, self._relays, seats = scenario, relays, len(relays)
        rng = np.random.default_rng([scenario.seed, 7])
        self._burstiness = _PEAK_OVER_MEAN * rng.lognormal(0, _PEAK_SCATTER, seats)
        self._reach = np.exp(-np.abs(rng.normal(0, _SHORTFALL, seats)))
        self._peak, self._peak_age = np.zeros(seats), np.zeros(seats)
        self._draws_a_day = 24 // HOURS_A_DRAW if scenario.days else 24
        self._floods: deque[Floats] = deque([np.zeros(seats)], _DAYS * self._draws_a_day)
        self.lies_of_traffic: Bools = relays.lies | (rng.random(seats) < scenario.report_liars)
        self._error = rng.lognormal(0, scenario.report_scatter, seats)
        self._error[rng.random(seats) < scenario.report_gaps] = np.nan
        self._days: deque[Floats] = deque(maxlen=_DAYS)
        self._today: list[Floats] = []

    def replace(self, departed: Bools) -> None:
        """A newcomer has seen nothing yet, and has no report until it has run for a whole day."""
        for peak in (self._peak, *self._floods):
            peak[departed] = 0
        for carried in (*self._days, *self._today):
            carried[departed] = np.nan

    def observed(self, weight: Floats, carried: Floats) -> Floats:
        """The highest rate of the last five days."""
        most = self._relays.capacity * self._relays.attackers.headroom
        seen = np.minimum(carried * self._burstiness, most * self._reach)
        if self._scenario.exact_observed:
            seen = np.minimum(weight, most)
        renewed = (seen >= self._peak) | (self._peak_age >= _DAYS * self._draws_a_day)
        self._peak, self._peak_age = np.where(renewed, seen, self._peak), np.where(renewed, 0, self._peak_age + 1)
        self._floods.append(np.zeros(len(seen)))
        lie = self._relays.claims * np.where(self._relays.lies, self._scenario.lie_factor, 1)
        return self._peak * self.raised_by_floods() * lie

    def note_floods(self, rates: Floats) -> None:
        """What each relay carried in its best 10 s while it was probed, or 0."""
        self._floods[-1] = np.maximum(
            self._floods[-1], np.minimum(rates, self._relays.capacity * self._relays.attackers.headroom)
        )

    def raised_by_floods(self) -> Floats:
        """The observed bandwidth, over what it would be without probes."""
        flooded = np.divide(
            np.max(self._floods, axis=0), self._peak, out=np.ones(len(self._peak)), where=self._peak > 0
        )
        return np.asarray(np.clip(flooded, 1, _MOST_RAISED))

    def start_history(self, carried: Floats) -> None:
        """With each relay's mean traffic in the days before the first epoch."""
        self._days.extend(carried.copy() for _ in range(_DAYS))

    def relayed(self, carried: Floats) -> Floats:
        """The mean of the last five whole days, or NaN. `carried` is this epoch's, which shows once its day ends."""
        if not self._days:
            return np.full(len(carried), np.nan)
        with np.errstate(invalid="ignore"):
            mean: Floats = np.nansum(self._days, axis=0) / np.isfinite(self._days).sum(axis=0)
        self._today.append(carried.copy())
        if len(self._today) == self._draws_a_day:
            self._days.append(np.mean(self._today, axis=0))
            self._today = []
        colludes = self._relays.attackers.colludes & (self._scenario.collusion == "reports")
        lie = np.select(
            [colludes, self.lies_of_traffic], [self._scenario.claimed_traffic, self._scenario.lie_factor], 1
        )
        reported: Floats = mean * self._error * lie * self._relays.claims
        return reported
