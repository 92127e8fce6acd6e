"""The relays over time: who is present, with what capacity, and who lies."""

import sys
from collections.abc import Sequence

import numpy as np

from estimator.arrays import Bools, Floats, Ints, looked_up
from estimator.dirspec.bandwidth_weights import bandwidth_weights, position_probabilities
from estimator.errors import InputError
from estimator.files.reading import MAX_RELAYS
from estimator.pairs import CLASS_NAMES, NO_RATE_LIMIT
from estimator.tracker import Estimates
from sim.flow.network.attackers import claimed_limits, draw_attackers
from sim.flow.network.loading import load_relays
from sim.flow.network.popularity import Popularity
from sim.flow.network.relays import random_fingerprints
from sim.flow.scenario import Scenario, is_a_table

_FAR_SHARE = 0.36  # Of the public relays, those outside Europe.


class Population:
    """Arrays are indexed by seat, a fixed position that a departing relay passes to a new relay of its class."""

    def __init__(self, scenario: Scenario) -> None:
        relays = load_relays(scenario.network, scenario.seed, scenario.scale)
        self._scenario, self._relays = scenario, relays
        self._rng = np.random.default_rng([scenario.seed, 1])
        self.classes = relays.classes
        empty = [name for number, name in enumerate(CLASS_NAMES) if number not in self.classes]
        if empty and (scenario.paths == "three-relay" or len(empty) == len(CLASS_NAMES)):
            name = "The network" if is_a_table(scenario.network) else scenario.network
            raise InputError(f"{name} has no {' and no '.join(empty)} relays. A path needs one of each class.")
        seats = len(self.classes)
        hourly = 1 / 24 if scenario.days else 0.0
        self._changing = scenario.capacity_changes + hourly * scenario.daily_capacity_changes
        churn = min(scenario.churn + hourly * scenario.daily_churn, 1)
        self._departures = self._rng.binomial(seats, churn, scenario.all_epochs).tolist()
        if seats + sum(self._departures) > MAX_RELAYS:
            raise InputError(
                f"That makes over {MAX_RELAYS:,} relays in all, which is the limit. Lower the churn or the length."
            )
        names = np.array(relays.fingerprints + random_fingerprints(sum(self._departures), self._rng))
        self.fingerprints: list[str] = list(map(sys.intern, np.sort(names).tolist()))
        """Every relay that will ever be present."""
        identities = np.searchsorted(np.sort(names), names)
        self.identity, self._newcomers = identities[:seats], identities[seats:]
        """Each seat's index into `fingerprints`."""
        self.attackers = draw_attackers(scenario, relays)
        self.capacity = relays.capacity / self.attackers.headroom
        """The true capacity. Behind a shared link, that is the relay's share of it."""
        self.lies = self._rng.random(seats) < scenario.liars
        self.claims = np.ones(seats)
        """A hook's factor on what each relay says of its traffic and its observed bandwidth."""
        rng = np.random.default_rng([scenario.seed, 4])
        self.popularity = Popularity(scenario, seats, rng)
        self.back_off_offset = np.random.default_rng([scenario.seed, 12]).standard_normal(seats)
        """In standard deviations, how much more than usual each relay's clients yield to a probe."""
        self.is_unreachable = np.random.default_rng([scenario.seed, 13]).random(seats) < scenario.unreachable_relays
        self.is_far = rng.random(seats) < _FAR_SHARE if relays.is_far is None else relays.is_far
        self.client_cost = np.where(rng.random(seats) < scenario.costly_relays, scenario.client_cost, 1.0)
        """The capacity that a client's byte takes, where a probe's takes 1."""
        self.address = np.arange(seats) if relays.address is None else relays.address
        self.names = [self.fingerprints[i] for i in self.identity.tolist()]
        """The fingerprint in each seat."""
        self._identities = {fingerprint: i for i, fingerprint in enumerate(self.fingerprints)}
        if relays.is_listed is not None and not 0 < (scenario.days or 0) <= relays.is_listed.shape[1]:
            most = relays.is_listed.shape[1]
            raise InputError(f"{scenario.network} is a table of {most} days to replay. Set days, to {most} at most.")
        # A table says on which days a relay was listed, so each gets an hour of its own at which it comes or goes.
        self._hours = rng.integers(24, size=seats)
        self.is_listed: Bools = np.ones(seats, bool) if relays.is_listed is None else relays.is_listed[:, 0]

    def __len__(self) -> int:
        return len(self.classes)

    def identities_of(self, fingerprints: Sequence[str]) -> Ints:
        return looked_up(self._identities, fingerprints, -1, np.int64)

    def by_seat(self, found: Estimates) -> list[Floats]:
        """The capacities and the two ends of their intervals, with NaN where there are none."""
        rows = np.full(len(self.fingerprints), -1)
        rows[self.identities_of(found.fingerprints)] = np.arange(len(found.capacity))
        return [
            np.full(len(self), np.nan) if values is None else np.append(values, np.nan)[rows[self.identity]]
            for values in (found.capacity, found.low, found.high)
        ]

    @property
    def rate_limit(self) -> Floats | None:
        """A seat's limit keeps its proportion to the capacity."""
        limit = self._relays.rate_limit
        return None if limit is None else limit / self._relays.capacity * self.capacity

    @property
    def client_capacity(self) -> Floats:
        """What each relay can carry for clients."""
        return self.capacity / self.client_cost

    def advertised(self, traffic: Floats) -> Floats:
        """The rate limit as a descriptor has it, or NaN where the network has no descriptors."""
        limit = np.full(len(self), np.nan) if self.rate_limit is None else self.rate_limit * self.attackers.headroom
        lies = self.attackers.colludes & (self._scenario.collusion == "rate-limits")
        honest = np.where(np.isinf(limit), NO_RATE_LIMIT, np.ceil(limit))
        return np.where(lies, claimed_limits(self.capacity, traffic, self._scenario), honest)

    def advance(self) -> Bools:
        """Advances by one epoch, and returns the seats in which a new relay has replaced the old one."""
        rng, original = self._rng, self._relays.capacity
        changing = np.flatnonzero(rng.random(len(self)) < self._changing)
        self.capacity[changing] *= rng.choice([0.5, 2.0], len(changing))
        self.capacity[changing] = np.clip(self.capacity[changing], original.min() / 2, original.max() * 2)
        seats = rng.choice(len(self), self._departures.pop(), replace=False)
        self.identity[seats], self._newcomers = self._newcomers[: len(seats)], self._newcomers[len(seats) :]
        for seat in seats.tolist():
            self.names[seat] = self.fingerprints[self.identity[seat]]
        if (listed := self._relays.is_listed) is not None:
            self._hours += 1
            self.is_listed = listed[np.arange(len(self)), np.minimum(self._hours // 24, listed.shape[1] - 1)]
        for kind in np.unique(self.classes[seats]):
            alike = seats[self.classes[seats] == kind]
            self.capacity[alike] = rng.choice(original[self.classes == kind], len(alike))
        return np.isin(np.arange(len(self)), seats)

    def probabilities(self, weight: Floats) -> Floats:
        """One-relay paths use the middle position alone."""
        if self._scenario.paths == "one-relay":
            return np.outer(weight / weight.sum(), [0.0, 1.0, 0.0])
        flags = self._relays.is_guard, self._relays.is_exit
        return position_probabilities(weight, *flags, bandwidth_weights(weight, *flags))

    def as_used(self, p: Floats, rng: np.random.Generator) -> Floats:
        """Where the traffic really goes, in proportion: each relay's is off its position probabilities."""
        if power := self._scenario.follows_capacity:
            p = p ** (1 - power) * self.probabilities(self.capacity) ** power
        if not (spread := self._scenario.passing_traffic_error):
            return p * self.popularity.factors[:, None]
        return p * (self.popularity.factors * rng.lognormal(0, spread, len(self)))[:, None]
