"""The clients of each epoch: how many, over which paths, with what demand."""

import math

import numpy as np
from scipy.special import ndtri

from estimator.arrays import Array, Bools, Floats
from sim.flow.scenario import HOURS_A_DRAW, Scenario
from sim.flow.traffic.allocation import Flows, index_flows
from sim.flow.traffic.paths import draw_paths

_PEAK_HOUR = 18
_LOGNORMAL_SIGMA = 1.2
_PARETO_INDEX = 1.5


def demand_quantiles(shape: str, ranks: Floats) -> Floats:
    """Demand of mean 1 at each rank between 0 and 1."""
    quantiles: Floats
    if shape == "lognormal":
        quantiles = np.exp(_LOGNORMAL_SIGMA * ndtri(ranks) - _LOGNORMAL_SIGMA**2 / 2)
    elif shape == "pareto":
        quantiles = (1 - 1 / _PARETO_INDEX) * (1 - ranks) ** (-1 / _PARETO_INDEX)
    elif shape == "exponential":
        quantiles = -np.log1p(-ranks)
    elif shape == "bimodal":  # Browsing, and a sixth of the clients downloading at fifteen times the rate.
        quantiles = np.where(ranks < 5 / 6, 0.3 * (0.5 + ranks * 1.2), 4.5 * (0.5 + (ranks - 5 / 6) * 6))
    else:  # The paper's 8 to 18 kB/s.
        quantiles = ranks * (10 / 13)
        quantiles += 8 / 13
    return quantiles


class Clients:
    def __init__(self, scenario: Scenario, threads: int) -> None:
        self._scenario, self._threads = scenario, threads
        self._guards: Array | None = None
        self._departed: Bools | bool = False
        """The seats whose relay has left since the guards were drawn."""
        self._space: Array | None = None

    def arrive(self, p: Floats, hour: float | None, rng: np.random.Generator) -> Flows:
        """The flows of one epoch, which last until the next call. Without an hour, at the day's mean load."""
        scenario = self._scenario
        swing = 0 if hour is None else scenario.daily_swing * math.cos(2 * math.pi * (hour - _PEAK_HOUR) / 24)
        count = int(rng.poisson(scenario.mean_clients * (1 + swing)))
        seed = int(rng.integers(2**63))
        demand = self._demand(count, rng) if scenario.load == "under" else np.empty(0)
        hops = draw_paths(p, count, seed, self._threads, self._kept_guards(rng))
        if scenario.guard_lifetime > 1 and scenario.paths == "three-relay" and hour is not None:
            self._guards = hops[:, 0].copy()
            self._departed = np.zeros(len(p), bool)
        if (
            self._space is None or len(self._space) < 3 * count
        ):  # Reused, since fresh pages cost more than filling them.
            self._space = np.empty((3 * (count + count // 50), 3), np.int32)
        return index_flows(hops, demand, len(p), self._threads, self._space)

    def lose_guards(self, departed: Bools) -> None:
        self._departed = self._departed | departed

    def _kept_guards(self, rng: np.random.Generator) -> Array | None:
        if self._guards is None:
            return None
        guards, hours = rng.permutation(self._guards), HOURS_A_DRAW if self._scenario.days else 1
        guards[np.asarray(self._departed)[guards]] = -1
        guards[rng.random(len(guards)) < hours / self._scenario.guard_lifetime] = -1
        return guards

    def _demand(self, count: int, rng: np.random.Generator) -> Floats:
        """Ascending without a sort: sums of exponential gaps are distributed as sorted uniform draws."""
        ranks = rng.standard_exponential(count + 1)
        np.cumsum(ranks, out=ranks)
        ranks /= ranks[-1]
        demand = demand_quantiles(self._scenario.demand, ranks[:-1])
        demand *= self._scenario.demand_mean
        return demand
