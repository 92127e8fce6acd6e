"""Draws clients' paths, by Walker's alias method."""

import numpy as np

from estimator.arrays import Array, Floats
from estimator.threads import pieces, run_all
from sim.compiling import compiled

_REDRAWS = 4


def draw_paths(p: Floats, count: int, seed: int, threads: int = 1, guards: Array | None = None) -> Array:
    """Shape (count, 3): distinct guard, middle and exit. A position that nobody holds gets the number len(p).

    `guards` has the guard that each of the first clients keeps, or -1.
    """
    hops = np.empty((count, 3), np.int32)
    columns = np.ascontiguousarray(p.T)
    aliases = np.stack([_alias_table(column) for column in columns])
    running = np.concatenate([np.zeros((3, 1)), np.cumsum(columns, axis=1)], axis=1)
    kept = np.empty(0, np.int32) if guards is None else guards
    run_all(
        lambda piece: _draw(hops, *piece, np.uint64(seed), aliases, running, kept),
        pieces(count, threads),
        threads,
    )
    return hops


@compiled
def _alias_table(p: Floats) -> Array:
    """Row i: a 32-bit draw below [0] picks i, and any other picks [1]."""
    size = len(p)
    table = np.empty((size, 2), np.uint32)
    scaled = p * (size / max(p.sum(), 1e-300))
    small, large = list(np.flatnonzero(scaled < 1)), list(np.flatnonzero(scaled >= 1))
    table[:, 0] = 0
    table[:, 1] = np.argmax(p)
    while small and large:
        short, tall = small.pop(), large[-1]
        table[short, 0], table[short, 1] = np.uint32(scaled[short] * 4294967295.0), tall
        scaled[tall] -= 1 - scaled[short]
        if scaled[tall] < 1:
            small.append(large.pop())
    for full in small + large:
        if p[full] > 0:
            table[full, 1] = full
    return table


@compiled
def _random(seed: np.uint64, counter: int) -> np.uint64:
    """SplitMix64's output at any place in its stream, so that a flow's path depends on its number alone."""
    z = seed + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@compiled
def _draw_without(running: Floats, bits: np.uint64, one: int, other: int) -> int:
    """Exact, and quick even where the two relays to avoid hold nearly all the weight."""
    size = len(running) - 1
    taken = [relay for relay in (min(one, other), max(one, other)) if relay < size]
    if one == other:
        taken = taken[:1]
    free = running[size]
    for relay in taken:
        free -= running[relay + 1] - running[relay]
    place = free * float(bits >> np.uint64(11)) / 2.0**53
    for relay in taken:
        if place >= running[relay]:
            place += running[relay + 1] - running[relay]
    chosen = min(int(np.searchsorted(running, place, side="right")) - 1, size - 1)
    while chosen in (one, other):  # Only rounding gets here.
        chosen = (chosen + 1) % size
    return chosen


@compiled
def _draw(hops: Array, start: int, end: int, seed: np.uint64, aliases: Array, running: Floats, kept: Array) -> None:
    size = aliases.shape[1]
    for flow in range(start, end):
        one = other = size
        for position in (0, 2, 1):
            relay = size
            if position == 0 and flow < len(kept) and kept[flow] >= 0:
                relay = kept[flow]
            elif running[position, size] > 0:
                counter = (3 * flow + position) * (_REDRAWS + 1)
                for redraw in range(_REDRAWS):
                    bits = _random(seed, counter + redraw)
                    row = np.int64(((bits >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32))
                    alias = np.int64(aliases[position, row, 1])
                    relay = row if np.uint32(bits) < aliases[position, row, 0] else alias
                    if relay != one and relay != other:
                        break
                else:
                    relay = _draw_without(running[position], _random(seed, counter + _REDRAWS), one, other)
            hops[flow, position] = relay
            one, other = relay, one
