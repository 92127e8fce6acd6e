"""Array types, and the array operations that several methods need."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]


def grown(array: Array, rows: int, fill: Any) -> Array:
    """`array` with at least `rows` rows; new ones hold `fill`."""
    if len(array) >= rows:
        return array
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), fill, array.dtype)])


def places_within(groups: Ints) -> Ints:
    """For each row, how many earlier rows belong to the same group."""
    order = np.argsort(groups, kind="stable")
    in_order = groups[order]
    places = np.empty(len(groups), np.int64)
    places[order] = np.arange(len(groups)) - np.searchsorted(in_order, in_order)
    return places


def in_turns(groups: Ints, most: int | None = None) -> Iterator[Ints]:
    """Yields the rows in batches of at `most` so many. A batch has no group twice, and a group's rows keep their order.

    An update that depends on a relay's earlier pairs can so be made for many relays at once.
    """
    places = places_within(groups)
    order = np.argsort(places, kind="stable")
    for turn in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
        for start in range(0, len(turn), most or len(groups) or 1):
            yield turn[start : start + (most or len(turn))]


def last_rows(groups: Ints) -> Ints:
    """The last row of each group that occurs, in the order of the groups."""
    last = np.full(groups.max(initial=-1) + 1, -1)
    last[groups] = np.arange(len(groups))
    return last[last >= 0]


def weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    """The lowest value that, with all below it, has this share of the weight."""
    order = np.argsort(values, kind="stable")
    running = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(running[:-1], share * running[-1])])


def looked_up(table: Mapping[str, float], keys: Sequence[str], default: float, dtype: type = float) -> Array:
    """Each key's value. It takes a third of a comprehension's time, which counts on 10,000 relays in every epoch."""
    return np.fromiter(map(table.get, keys, repeat(default)), dtype, len(keys))
