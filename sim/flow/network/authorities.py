"""The weights that clients see: the first ones, and then the median of all scanners' votes."""

import numpy as np

from estimator.support.arrays import Floats
from sim.flow.network.population import Population
from sim.flow.scenario import Scenario

_UNIFORM_WEIGHT = 1e7
# In public the highest of five scanners' votes is typically 2.4 times the lowest. Five draws span 2.3 deviations.
_SCANNERS_OWN_ERROR = 0.38


class Authorities:
    """Every scanner but ours is wrong by lasting factors: one that all of them share, and one of its own."""

    def __init__(self, scenario: Scenario, relays: Population) -> None:
        self._scenario, self._relays = scenario, relays
        rng = np.random.default_rng([scenario.seed, 5])
        shared = rng.lognormal(0, scenario.weight_error, len(relays))
        own_error = _SCANNERS_OWN_ERROR if scenario.other_scanners else 0
        # The first row is that of the scanner which ours replaces.
        self._errors = shared * rng.lognormal(0, own_error, (scenario.other_scanners + 1, len(relays)))

    def first_weights(self) -> Floats:
        return _low_median(self._votes())

    def consensus(self, ours: Floats) -> Floats:
        if self._scenario.steady_weights:
            return self.first_weights()
        if not self._scenario.other_scanners:
            return ours
        votes = self._votes()
        votes[0] = ours * (votes[0].sum() / ours.sum())  # A median means something only on one scale.
        return _low_median(votes)

    def _votes(self) -> Floats:
        return self._errors * (self._relays.capacity if self._scenario.initial_weights == "actual" else _UNIFORM_WEIGHT)


def _low_median(votes: Floats) -> Floats:
    """dir-spec 3.8 takes the lower of two middle values."""
    median: Floats = np.sort(votes, axis=0)[(len(votes) - 1) // 2]
    return median
