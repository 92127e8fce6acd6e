"""Exact max-min fair allocation by progressive filling.

A flow's rate is the least of its demand and its relays' levels, so only the levels are computed. A flow is still
rising exactly when none of its relays is full, which spares the loop any state for each flow: it reads the index
in order and touches only arrays the size of the network, which stay in the cache.
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Array, Floats, Ints
from estimator.threads import pieces, run_all
from sim.compiling import compiled


@dataclass(frozen=True)
class Flows:
    hops: Array
    """Shape (flows, 3), int32. The number of relays stands for no hop."""
    demand: Floats
    """Ascending, one for each flow; empty if all are greedy."""
    starts: Ints
    """Relay r's flows are rows starts[r]:starts[r + 1] of `entries`."""
    entries: Array
    """A flow's number and its other two hops."""


def index_flows(hops: Array, demand: Floats, relays: int, threads: int = 1, space: Array | None = None) -> Flows:
    """`space`, of shape (n, 3) and int32, is used for the index if it is large enough."""
    parts = pieces(len(hops), threads)
    counts = np.stack(run_all(lambda part: _count(hops[part[0] : part[1]], relays), parts, threads))
    starts = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
    cursors = starts[:-1] + np.cumsum(counts, axis=0) - counts
    entries = space if space is not None and len(space) >= starts[-1] else np.empty((starts[-1], 3), np.int32)
    run_all(lambda i: _scatter(hops, *parts[i], cursors[i], entries), range(len(parts)), threads)
    return Flows(hops, demand, starts[: relays + 1], entries)


def fair_levels(flows: Flows, capacity: Floats, probe_limits: Floats) -> Floats:
    """The rate at which each relay fills; infinite where it never does.

    `probe_limits` has shape (relays, 2): the most that each of a relay's two probes can take, 0 for no probe.
    """
    return _fill(flows.hops, flows.demand, flows.starts, flows.entries, capacity, np.sort(probe_limits, axis=1))


def flow_rates(flows: Flows, levels: Floats) -> Floats:
    rates: Floats = np.append(levels, np.inf)[flows.hops].min(axis=1)
    return np.minimum(rates, flows.demand) if len(flows.demand) else rates


def carried_traffic(flows: Flows, capacity: Floats) -> Floats:
    """Each relay's bytes/s while no probe runs."""
    levels = np.append(fair_levels(flows, capacity, np.zeros((len(capacity), 2))), np.inf)
    return _carried(flows.hops, flows.demand, levels)[:-1]


@compiled
def _carried(hops: Array, demand: Floats, levels: Floats) -> Floats:
    carried = np.zeros(len(levels))
    for flow in range(len(hops)):
        guard, middle, exit = hops[flow, 0], hops[flow, 1], hops[flow, 2]
        rate = min(demand[flow] if len(demand) else math.inf, levels[guard], levels[middle], levels[exit])
        for hop in (guard, middle, exit):
            carried[hop] += rate
    return carried


@compiled
def _count(hops: Array, relays: int) -> Ints:
    counts = np.zeros(relays + 1, np.int64)
    for relay in hops.ravel():
        counts[relay] += 1
    return counts


@compiled
def _scatter(hops: Array, start: int, end: int, cursor: Ints, entries: Array) -> None:
    for flow in range(start, end):
        guard, middle, exit = hops[flow, 0], hops[flow, 1], hops[flow, 2]
        for relay, one, other in ((guard, middle, exit), (middle, guard, exit), (exit, guard, middle)):
            row = cursor[relay]
            cursor[relay] = row + 1
            entries[row, 0], entries[row, 1], entries[row, 2] = flow, one, other


@compiled
def _level(spare: float, rising: float, lower_limit: float, upper_limit: float) -> float:
    """Solves rising * level + min(level, lower_limit) + min(level, upper_limit) = spare."""
    if spare <= (rising + 2) * lower_limit:
        return spare / (rising + 2)
    if spare - lower_limit <= (rising + 1) * upper_limit:
        return (spare - lower_limit) / (rising + 1)
    return (spare - lower_limit - upper_limit) / rising if rising else math.inf


@compiled
def _fill(hops: Array, demand: Floats, starts: Ints, entries: Array, capacity: Floats, limits: Floats) -> Floats:
    relays = len(capacity)
    levels = np.full(relays, math.inf)
    is_open = np.ones(relays + 1, np.uint8)
    state = np.zeros((relays + 1, 2))  # Spare capacity, and flows still rising.
    state[:relays, 0] = capacity
    state[:relays, 1] = starts[1:] - starts[:-1]
    # Levels only rise, so a stale key is a lower bound and is corrected when it comes to the top.
    heap = [(_level(state[r, 0], state[r, 1], limits[r, 0], limits[r, 1]), r) for r in range(relays)]
    heapq.heapify(heap)
    satisfied = 0
    while heap and heap[0][0] < math.inf:
        key, relay = heap[0]
        while satisfied < len(demand) and demand[satisfied] <= key:
            guard, middle, exit = hops[satisfied, 0], hops[satisfied, 1], hops[satisfied, 2]
            if is_open[guard] & is_open[middle] & is_open[exit]:
                for hop in (guard, middle, exit):
                    state[hop, 0] -= demand[satisfied]
                    state[hop, 1] -= 1
            satisfied += 1
        level = _level(state[relay, 0], state[relay, 1], limits[relay, 0], limits[relay, 1])
        if level > key:
            heapq.heapreplace(heap, (level, relay))
            continue
        heapq.heappop(heap)
        levels[relay], is_open[relay] = key, 0
        if state[relay, 1]:
            for row in range(starts[relay], starts[relay + 1]):
                one, other = entries[row, 1], entries[row, 2]
                if is_open[one] & is_open[other] and entries[row, 0] >= satisfied:
                    for hop in (one, other):
                        state[hop, 0] -= key
                        state[hop, 1] -= 1
    return levels
