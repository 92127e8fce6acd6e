"""The weights that clients see: the first ones, and then the median of all scanners' votes."""

import numpy as np

from estimator.arrays import Bools, Floats
from sim.flow.network.population import Population
from sim.flow.scenario import Scenario

_UNIFORM_WEIGHT = 1e7
# In public the highest of five scanners' votes is typically 2.4 times the lowest. Five draws span 2.3 deviations.
_SCANNERS_OWN_ERROR = 0.38
UNMEASURED_WEIGHT = 20e3
"""What the consensus gives a relay that no scanner has measured."""
# sbws follows a relay's observed bandwidth, which is the best of five days.
_FOLLOWING_HOURS = 5 * 24


class Authorities:
    """Every scanner but DiProber has two persistent errors for each relay: one that all share, and one of its own."""

    def __init__(self, scenario: Scenario, relays: Population) -> None:
        self._scenario, self._relays = scenario, relays
        rng = np.random.default_rng([scenario.seed, 5])
        shared = rng.lognormal(0, scenario.weight_error, len(relays))
        own_error = _SCANNERS_OWN_ERROR if scenario.other_scanners else 0
        # The first rows are those of the scanners which DiProber replaces.
        self._errors = shared * rng.lognormal(0, own_error, (scenario.other_scanners + 1, len(relays)))
        self._seen = (
            relays.capacity
            if relays.is_listed.all()
            else np.where(relays.is_listed, relays.capacity, UNMEASURED_WEIGHT)
        )
        """The capacity that their votes rest on. Only `follow` lets it lag behind the truth."""

    def follow(self, departed: Bools) -> None:
        """Moves on by an hour."""
        seen = self._seen + (self._relays.capacity - self._seen) / _FOLLOWING_HOURS * self._relays.is_listed
        self._seen = np.where(departed, UNMEASURED_WEIGHT, seen)

    def first_weights(self) -> Floats:
        return _low_median(self._votes())

    def consensus(self, *ours: Floats | None, raised: Floats | float = 1.0) -> Floats:
        """Takes each DiProber's vote, or None while its authority keeps the old scanner. `raised` acts on those."""
        if self._scenario.steady_weights:
            return self.first_weights()
        if not self._scenario.other_scanners and ours[0] is not None:
            return np.nan_to_num(ours[0], nan=UNMEASURED_WEIGHT)
        votes = self._votes()
        votes *= raised / np.average(np.broadcast_to(raised, len(self._seen)), weights=self._seen)
        for replaced, vote in zip(votes, ours, strict=False):
            if vote is not None:
                known = np.isfinite(vote)
                # A median means something only on one scale.
                replaced[:] = vote * (replaced[known].sum() / vote[known].sum())
        return _low_median(votes)

    def _votes(self) -> Floats:
        return self._errors * (self._seen if self._scenario.initial_weights == "actual" else _UNIFORM_WEIGHT)


def _low_median(votes: Floats) -> Floats:
    """Of the votes that each relay has. dir-spec 3.8 takes the lower of two middle values."""
    middle = (np.isfinite(votes).sum(axis=0) - 1) // 2
    medians = np.sort(votes, axis=0)[middle, np.arange(len(middle))]
    return np.asarray(np.nan_to_num(medians, nan=UNMEASURED_WEIGHT))
