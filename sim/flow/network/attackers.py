"""The relays that would gain by a scanner's mistakes: those behind one link, and those that cheat."""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.errors import InputError
from estimator.pairs import NO_RATE_LIMIT
from sim.flow.network.relays import Relays
from sim.flow.scenario import Scenario

_BEHIND_A_HIDDEN_LINK = 4
_VICTIMS_SHARE = 0.1


@dataclass(frozen=True)
class Attackers:
    """Arrays are indexed by seat."""

    link: Ints
    """The first seat behind the same link."""
    headroom: Floats
    """What a relay could carry with the link to itself, over its capacity, which is its share of the link."""
    favours: Bools
    """It serves a probe that it recognises before any client."""
    colludes: Bools
    is_victim: Bools
    hides_a_link: Bools

    @property
    def shares_a_link(self) -> Bools:
        shares: Bools = np.bincount(self.link)[self.link] > 1
        return shares


def draw_attackers(scenario: Scenario, relays: Relays) -> Attackers:
    rng, seats = np.random.default_rng([scenario.seed, 6]), np.arange(len(relays.capacity))
    link, headroom = seats.copy(), np.ones(len(seats))
    if scenario.shared_links:
        if relays.address is None:
            raise InputError('shared_links needs network = "public", whose relays have addresses. Use hidden_links.')
        size = np.bincount(relays.address, minlength=len(seats))
        # From a link that all its relays just fill, to one that each could fill alone.
        is_shared, crowding = rng.random(len(seats)) < scenario.shared_links, size ** rng.random(len(seats))
        link = np.where(is_shared[relays.address], relays.address, seats)
        headroom = np.where(is_shared, crowding, 1.0)[relays.address]
    alone = np.flatnonzero(np.bincount(link)[link] == 1)
    alone = alone[np.argsort(relays.capacity[alone], kind="stable")]
    groups = alone[len(alone) % _BEHIND_A_HIDDEN_LINK :].reshape(-1, _BEHIND_A_HIDDEN_LINK)
    hidden = groups[_some(len(groups), scenario.hidden_links, rng)]
    link[hidden], headroom[hidden] = hidden.min(axis=1, keepdims=True), _BEHIND_A_HIDDEN_LINK
    order = rng.permutation(len(seats))
    colludes = np.zeros(len(seats), bool)
    colludes[order] = np.cumsum(relays.capacity[order]) <= scenario.colluders * relays.capacity.sum()
    is_victim = ~colludes & (rng.random(len(seats)) < _VICTIMS_SHARE)
    favours = _some(len(seats), scenario.favouritism, rng)
    return Attackers(link, headroom, favours, colludes, is_victim, hides_a_link=np.isin(seats, hidden))


def claimed_limits(capacity: Floats, traffic: Floats, scenario: Scenario) -> Floats:
    """The rate limits that would hold relays with this `traffic` exactly, if it were `claimed_traffic` times more."""
    claimed = capacity + (scenario.claimed_traffic - 1) * np.minimum(traffic, capacity)
    return np.clip(claimed, 1, NO_RATE_LIMIT - 1).round()


def _some(count: int, share: float, rng: np.random.Generator) -> Bools:
    """At least one, unless the share is 0."""
    return rng.permutation(count) < math.ceil(share * count)
