"""How far each relay's traffic stays from what its weight implies.

On the public network this factor has a heavy tail, and it fades over weeks. Each relay has a standard normal state that
drifts (an Ornstein-Uhlenbeck process). The factor is the quantile of a log-t distribution at that state's rank.
"""

import math

import numpy as np
from scipy.special import ndtr, stdtrit

from estimator.arrays import Floats
from sim.flow.scenario import Scenario

# A log-t distribution has no mean unless its tail is cut.
_MOST_FACTOR = 10.0


class Popularity:
    def __init__(self, scenario: Scenario, seats: int, rng: np.random.Generator) -> None:
        self._scenario, self._state = scenario, rng.standard_normal(seats)
        self._drift_rng, self._hour = np.random.default_rng([scenario.seed, 11]), 0.0
        self.factors = self._factors()

    def move_to(self, hour: float) -> None:
        """Lets the factors drift until that hour of the simulation."""
        if days := self._scenario.traffic_error_days:
            correlation = math.exp(-(hour - self._hour) / 24 / days)
            fresh = self._drift_rng.standard_normal(len(self._state))
            self._state = correlation * self._state + math.sqrt(1 - correlation**2) * fresh
            self._hour, self.factors = hour, self._factors()

    def _factors(self) -> Floats:
        scale, degrees = self._scenario.lasting_traffic_error, self._scenario.traffic_error_degrees
        if not degrees:
            return np.exp(scale * self._state)
        limit = math.log(_MOST_FACTOR)
        factors: Floats = np.exp(np.clip(scale * stdtrit(degrees, ndtr(self._state)), -limit, limit))
        return factors
