"""The circuits of one simulated visit or joint test: how fast their paths are, and what they get in a step.

Each circuit has a helper of its own, which is drawn but is no relay of the network. Its path allows a rate that
scatters about `circuit_limit`, and less for a far relay, a third hop, a slow helper or one that colludes.
"""

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.interface import MAX_RATE
from estimator.log.record import MIN_RATE
from sim.flow.network.population import Population
from sim.flow.probing.crowd import THIRD_HOP, Circuits, Crowd, draw_circuits
from sim.flow.probing.fixed_width import COLLUDERS_SHARE, HELPER_SHARE, draw_errors
from sim.flow.scenario import Scenario

_NO_CEILINGS = np.full((1, 2), np.inf)


class Paths:
    """All the circuits that a visit could use. The arrays have the shape (2 probes, circuits)."""

    def __init__(
        self,
        seat: int,
        has_three_hops: bool,
        width: int,
        relays: Population,
        scenario: Scenario,
        rng: np.random.Generator,
    ) -> None:
        self._seat = seat
        self._has_three_hops = has_three_hops
        self._width = width
        self._relays = relays
        self._scenario = scenario
        self._rng = rng
        self.limits, self.shares = self._draw()
        self._fickle = self._meets_a_colluder("fickle-helpers")
        """The circuits that are slow only while both probes run, as if they had given way."""

    def rates(self, circuits: tuple[int, int], crowd: Crowd) -> tuple[Floats, bool]:
        """What each probe gets with so many circuits, and whether the relay is then full."""
        limits = self.limits.copy()
        if circuits[1] and self._fickle is not None:
            limits = self._held_back(limits, self._fickle)
        for probe, count in enumerate(circuits):
            limits[probe, count:] = 0
        is_disguised = self._has_three_hops and not self._scenario.favours_covert
        running = Circuits(limits[None], self.shares[None])
        totals, filled = crowd.share(running, _NO_CEILINGS, is_disguised, np.array([self._seat]))
        return totals[0], bool(filled[0])

    def circuit_rates(self, circuits: tuple[int, int], rates: tuple[float, float]) -> dict[tuple[int, int], float]:
        """Splits the probes' `rates` among their circuits, in proportion to what the paths allow."""
        found: dict[tuple[int, int], float] = {}
        for probe, (count, total) in enumerate(zip(circuits, rates, strict=True)):
            allowed = np.minimum(self.limits[probe, :count], total)
            found |= {(probe, place): total * rate / allowed.sum() for place, rate in enumerate(allowed.tolist())}
        return found

    def replace(self, circuits: list[tuple[int, int]]) -> None:
        """Gives these circuits, named by probe and place, other helpers."""
        limits, _ = self._draw()
        for circuit in circuits:
            self.limits[circuit] = limits[circuit]

    def _draw(self) -> tuple[Floats, Floats]:
        scenario, rng = self._scenario, self._rng
        drawn = draw_circuits(self._relays.is_far[self._seat, None], scenario, rng, self._width)
        limits = drawn.limits[0] * (THIRD_HOP if self._has_three_hops else 1)
        if scenario.helper_limited:
            is_slow = rng.random(limits.shape) < scenario.helper_limited
            limits = np.where(is_slow, rng.uniform(*HELPER_SHARE, limits.shape) * self._usual_rates(limits), limits)
        if (colluding := self._meets_a_colluder("slow-helpers")) is not None:
            limits = self._held_back(limits, colluding)
        return limits, drawn.shares[0]

    def _meets_a_colluder(self, collusion: str) -> Bools | None:
        """None unless helpers collude in this way against the relay. Three hops have two helpers that may."""
        scenario = self._scenario
        if (
            not scenario.colluders
            or scenario.collusion != collusion
            or not self._relays.attackers.is_victim[self._seat]
        ):
            return None
        chance = 1 - (1 - scenario.colluders) ** (2 if self._has_three_hops else 1)
        return self._rng.random((2, self._width)) < chance

    def _usual_rates(self, limits: Floats) -> Floats:
        return np.asarray(np.minimum(limits, self._relays.capacity[self._seat] / 2))

    def _held_back(self, limits: Floats, circuits: Bools) -> Floats:
        return np.where(circuits, COLLUDERS_SHARE * self._usual_rates(limits), limits)


def as_measured(rates: Floats, scenario: Scenario, rng: np.random.Generator, is_one_error: bool = True) -> list[float]:
    """The rates with the scenario's noise. A pair's probes share one error, and a joint test's relays do not."""
    errors = draw_errors(1 if is_one_error else len(rates), scenario, rng)[:, 0]
    noisy = (rates * np.exp(errors)).tolist()
    return [min(max(rate, MIN_RATE), MAX_RATE / 2) if rate else 0.0 for rate in noisy]
