"""Probes of several circuits, on one relay at a time, while the rest of the network carries its clients alone.

At level L a client flow takes min(L, what its demand and other hops allow), and a probe's circuit takes
min(its share times L, what its path allows). The relay is full at the level where these add up to its capacity.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Array, Bools, Floats, Ints
from estimator.threads import pieces, run_all
from sim.compiling import compiled
from sim.flow.network.attackers import Attackers
from sim.flow.scenario import Scenario
from sim.flow.traffic.allocation import Flows, carried_traffic, fair_levels

# A German scanner gets a third as much from North America as from Europe.
_FAR_FACTOR = 1 / 3
_LIMIT_SPREAD = 0.4
THIRD_HOP = 2 / 3
"""What is left of a circuit's rate."""
# Even a relay that its clients fill lets a trickle through.
_MOST_RESERVED = 0.98
# On a private network of real tor, users behind a link kept these shares of their traffic beside both probes, at these
# loads. Beside one probe they kept 0.14 to 0.18 more, and single relays scattered about those figures.
_MEASURED_LOADS, _MEASURED_KEPT = (0.25, 0.48, 0.74), (0.69, 0.59, 0.50)
_MEASURED_RISE, _KEPT_SCATTER = 0.15, 0.12


@dataclass(frozen=True)
class Circuits:
    """Each array has the shape (relays, 2 probes, circuits)."""

    limits: Floats
    """What a circuit's path allows; 0 for no circuit."""
    shares: Floats
    """A circuit's part of a full relay, where a client's flow has 1."""


def draw_circuits(is_far: Bools, scenario: Scenario, rng: np.random.Generator, width: int | None = None) -> Circuits:
    shape = len(is_far), 2, width or scenario.probe_width
    mean = (scenario.circuit_limit or np.inf) * np.where(is_far, _FAR_FACTOR, 1)[:, None, None]
    limits = mean * rng.lognormal(-(_LIMIT_SPREAD**2) / 2, _LIMIT_SPREAD, shape)
    return Circuits(limits, rng.lognormal(0, scenario.unequal_sharing, shape))


class Crowd:
    """Every relay's client flows, as a probe meets them."""

    def __init__(
        self,
        flows: Flows,
        capacity: Floats,
        threads: int = 1,
        attackers: Attackers | None = None,
        scenario: Scenario | None = None,
        client_cost: Floats | float = 1.0,
        back_off_offset: Floats | float = 0.0,
    ) -> None:
        """Clients keep to each relay's `capacity`. A probe can also take what its neighbours leave of a link."""
        self.capacity, self._threads, self._attackers = capacity, threads, attackers
        self._spans = np.column_stack([flows.starts[:-1], flows.starts[1:]])
        scenario = scenario or Scenario()
        self._kept = np.full((2, len(capacity)), 1 - scenario.back_off)
        """The share of their traffic that each relay's clients still ask for beside one probe, and beside two."""
        if scenario.real_back_off:
            self._kept = _kept_on_real_tor(carried_traffic(flows, capacity / client_cost) / capacity, back_off_offset)
        self._cost = np.full(len(capacity), client_cost)
        levels = np.append(fair_levels(flows, capacity / client_cost, np.zeros((len(capacity), 2))), np.inf)
        self._reserved = np.zeros(len(capacity))
        """What clients that yield nothing keep for themselves."""
        if not scenario.clients_yield:
            kept = carried_traffic(flows, capacity / client_cost) * self._cost * self._kept[1]
            self._reserved, self._spans = np.minimum(kept, _MOST_RESERVED * capacity), 0 * self._spans
        self._wanted = np.empty(flows.starts[-1])
        run_all(
            lambda rows: _note_wanted(flows.entries, flows.demand, levels, self._wanted, *rows),
            pieces(len(self._wanted), threads),
            threads,
        )
        self._links = _Links(attackers, capacity, self._spans, self._wanted) if attackers else None

    def probe(self, circuits: Circuits, alone: Floats, together: Floats) -> tuple[Floats, Bools]:
        """Probe 1 alone, probe 1 beside probe 2, and probe 2, as columns; and whether the two filled the relay."""
        (one, _), (two, filled) = run_all(lambda most: self.share(circuits, most), (alone, together), self._threads)
        return np.column_stack([one[:, 0], two]), filled

    def vacate(self, seats: Bools) -> None:
        self._spans[seats], self._reserved[seats] = 0, 0

    def share(
        self, circuits: Circuits, ceilings: Floats, is_disguised: Bools | bool = False, seats: Ints | None = None
    ) -> tuple[Floats, Bools]:
        """Each probe's total, and whether the relay is full. `ceilings`, of shape (relays, 2), caps the totals.

        The arrays have a row for each of `seats`, or else for every relay.
        """
        seats = np.arange(len(ceilings)) if seats is None else seats
        are_both_running = (ceilings[:, 1] > 0) & circuits.limits[:, 1].any(axis=1)
        kept = self._kept[are_both_running.astype(int), seats]
        totals, filled = self._share_own(seats, circuits, ceilings, is_disguised, kept)
        if self._links and len(rows := np.flatnonzero(self._links.is_shared[seats])):
            limits, shares = circuits.limits[rows], circuits.shares[rows]
            totals[rows], on_link = self._links.share(seats[rows], limits, shares, totals[rows], kept[rows])
            filled[rows] |= on_link
        return totals, filled

    def share_jointly(self, seats: Ints, limits: Floats, shares: Floats) -> Floats:
        """The total of one probe on each of several relays at once. The arrays have the shape (seats, circuits)."""
        circuits, ceilings = Circuits(limits[:, None], shares[:, None]), np.full((len(seats), 1), np.inf)
        kept = self._kept[1, seats]
        totals: Floats = self._share_own(seats, circuits, ceilings, False, kept)[0][:, 0]
        if self._links:
            link = self._links.link[seats]
            for first in np.unique(link[self._links.is_shared[seats]]):
                on = link == first
                of_link = limits[None, on], shares[None, on], totals[None, on], kept[on].mean(keepdims=True)
                totals[on] = self._links.share(seats[on][:1], *of_link)[0][0]
        return totals

    def _share_own(
        self, seats: Ints, circuits: Circuits, ceilings: Floats, is_disguised: Bools | bool, kept: Floats
    ) -> tuple[Floats, Bools]:
        spans, capacity, reserved = self._spans[seats], self.capacity[seats], self._reserved[seats]
        if self._attackers:
            drops_clients = self._attackers.favours[seats] & ~np.asarray(is_disguised)
            spans[drops_clients], reserved[drops_clients] = 0, 0
            capacity = capacity * self._attackers.headroom[seats]
        limits, shares = np.ascontiguousarray(circuits.limits), np.ascontiguousarray(circuits.shares)
        return _share(spans, self._wanted, self._cost[seats] * kept, capacity - reserved, limits, shares, ceilings)


def _kept_on_real_tor(load: Floats, offset: Floats | float) -> Floats:
    """The share of their traffic that real users kept beside one probe and beside two, for each relay."""
    beside_two = np.interp(load, _MEASURED_LOADS, _MEASURED_KEPT) - _KEPT_SCATTER * offset
    return np.clip([beside_two + _MEASURED_RISE, beside_two], 0, 1)


class _Links:
    """A shared link is like one more relay on the path, which has the clients of all relays behind it."""

    def __init__(self, attackers: Attackers, capacity: Floats, spans: Ints, wanted: Floats) -> None:
        self.link = attackers.link
        self.is_shared = attackers.shares_a_link
        seats = np.flatnonzero(self.is_shared)
        ordered = seats[np.argsort(self.link[seats], kind="stable")]
        self._wanted = np.concatenate([np.empty(0), *(wanted[start:end] for start, end in spans[ordered].tolist())])
        counts = np.bincount(self.link[ordered], np.diff(spans[ordered])[:, 0], len(capacity)).astype(np.int64)
        self._spans = np.column_stack([np.cumsum(counts) - counts, np.cumsum(counts)])
        self._capacity = np.bincount(self.link, capacity)

    def share(
        self, seats: Ints, limits: Floats, shares: Floats, ceilings: Floats, kept: Floats
    ) -> tuple[Floats, Bools]:
        link = self.link[seats]
        capacity = self._capacity[link].astype(float)
        return _share(self._spans[link], self._wanted, kept, capacity, limits, shares, ceilings)


@compiled
def _note_wanted(entries: Array, demand: Floats, levels: Floats, wanted: Floats, start: int, end: int) -> None:
    for row in range(start, end):
        own = demand[entries[row, 0]] if len(demand) else math.inf
        wanted[row] = min(own, levels[entries[row, 1]], levels[entries[row, 2]])


@compiled
def _probe_at(level: float, limits: Floats, shares: Floats, ceiling: float) -> tuple[float, float]:
    """A probe's total, and how fast that rises with the level."""
    total = slope = 0.0
    for circuit in range(len(limits)):
        if shares[circuit] * level < limits[circuit]:
            total, slope = total + shares[circuit] * level, slope + shares[circuit]
        else:
            total += limits[circuit]
    return (total, slope) if total < ceiling else (ceiling, 0.0)


@compiled
def _share(
    spans: Ints, wanted: Floats, cost: Floats, capacity: Floats, limits: Floats, shares: Floats, ceilings: Floats
) -> tuple[Floats, Bools]:
    """`cost` is the capacity that each byte/s of the clients' demand takes while probes run."""
    totals, filled = np.zeros(ceilings.shape), np.zeros(len(capacity), np.bool_)
    for relay in range(len(capacity)):
        clients = wanted[spans[relay, 0] : spans[relay, 1]]
        # What is taken is concave and piecewise linear in the level, so Newton's method from below ends exactly.
        level = max(capacity[relay] - cost[relay] * clients.sum(), 0.0) / shares[relay].sum()
        while True:
            taken = slope = 0.0
            for rate in clients:
                taken, slope = taken + min(rate, level), slope + (rate > level)
            taken, slope = cost[relay] * taken, cost[relay] * slope
            for probe in range(ceilings.shape[1]):
                total, rise = _probe_at(level, limits[relay, probe], shares[relay, probe], ceilings[relay, probe])
                totals[relay, probe], taken, slope = total, taken + total, slope + rise
            filled[relay] = taken >= capacity[relay] * (1 - 1e-12)
            if filled[relay] or not slope:
                break
            level += (capacity[relay] - taken) / slope
    return totals, filled
