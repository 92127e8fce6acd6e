"""Which relays to visit first. A pass over the public network takes days, so this decides what the bytes buy.

At the start of each epoch, the scanner hands its `Order` the `Standing` of all relays that are due, and visits them as
they are ranked until the epoch ends. The default, `MostGainForEachByte`, merges three queues:

    the usual one   new relays, and then the others by waiting time, times the error that a visit would remove per byte
    weak signs      relays whose traffic has moved, or whose last pair was a puzzle
    clear signs     relays that have moved, changed their limit or outgrown their estimate, or whose last visit failed

What relays say of themselves can earn them a visit, but each queue of signs gets only a share of the bytes.
"""

import math
import zlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from estimator.arrays import Array, Bools, Floats, Ints
from estimator.interface import CHANGE_RATE
from estimator.log.record import Record

_DAY = 86400.0
# A relay is visited at most this many times as often, or as seldom, as the median one, unless a change prompts it.
_MOST_URGENCY = 2.0
# Each relay's priority has this much random scatter, so that it cannot foresee its visit and borrow capacity.
_LUCK = 0.3
# Each of the two kinds of prompted visit gets at most this part of the bytes, so that no relay can drain the budget.
_PROMPTED_SHARE = 0.15
# Above this expected error, a relay's last pair was imprecise or contradicted the earlier ones.
_OPEN_QUESTION = 0.05
# A changed descriptor counts after the first wait. A failed or inconclusive visit is repeated after the second.
_AFTER_A_CHANGE, _AFTER_A_PUZZLE = _DAY, 3 * 3600.0
# Traffic scatters by about a tenth from week to week, and a good estimate is within a quarter.
_TRAFFIC_CHANGE, _BEYOND_THE_ESTIMATE, _LIMIT_CHANGE = 1.4, 1.25, 1.1
# Our own visit raises the observed bandwidth, and so other scanners' votes and the relay's traffic, for this long.
_FLOOD_SHOWS = 8 * _DAY

SIGNS = np.dtype([(name, float) for name in ("address", "advertised", "observed", "relayed")])
"""What a relay says of itself, with any number for the address. A change earns a visit, and no credit."""


def signs_of(record: Record) -> tuple[float | None, ...]:
    """A row of SIGNS."""
    address = zlib.crc32(record.address.encode()) if record.address else None
    return address, record.advertised, record.observed, record.relayed


@dataclass(frozen=True)
class Standing:
    """What the scanner knows of the relays that are due. Each array has a row for each, and NaN means unknown."""

    fingerprints: list[str]
    """The relays that are due. Each array has a row for each."""
    waited: Floats
    """The time since its last attempt, which is infinite for a new relay. In seconds."""
    age: Floats
    """The time since its last pair, which is infinite if it has none. In seconds."""
    rate: Floats
    """What the probes will probably get. A visit's cost is in proportion to it. In bytes/s."""
    capacity: Floats
    """Its estimate. In bytes/s."""
    doubt: Floats
    """The relative error that one more pair is expected to remove."""
    then: Array
    """Its SIGNS at its last pair."""
    now: Array


class Order(Protocol):
    def rank(self, relays: Standing, rng: np.random.Generator) -> Ints:
        """The rows of `relays`, in the order in which to visit them."""


class MostGainForEachByte:
    """The default order."""

    def rank(self, relays: Standing, rng: np.random.Generator) -> Ints:
        cost = np.maximum(relays.rate, 1.0)
        luck = rng.lognormal(0, _LUCK, len(cost))
        priority = (relays.waited + 1) * _urgency(relays, cost) * luck
        order = np.lexsort((luck, -priority))

        def those(chosen: Bools) -> Ints:
            return order[chosen[order]]

        # Visits for weak signs gain less than visits to new relays, so they come after them.
        is_new = np.isinf(relays.waited)
        weak_signs = those(~is_new & _may_have_changed(relays))
        known = _merged(those(~is_new), weak_signs, _PROMPTED_SHARE, cost, rng)
        # Clear signs do not wait, and neither does a failed visit, since the relay may have no vote until the next.
        has_failed = (relays.age > relays.waited) & (relays.waited > _AFTER_A_PUZZLE)
        clear_signs = those(~is_new & (_has_changed(relays) | has_failed))
        return _merged(np.concatenate([those(is_new), known]), clear_signs, _PROMPTED_SHARE, cost, rng)


def _has_changed(relays: Standing) -> Bools:
    then, now = relays.then, relays.now
    has_moved = np.abs(now["address"] - then["address"]) > 0
    has_higher_limit = now["advertised"] > _LIMIT_CHANGE * then["advertised"]
    has_lower_limit = then["advertised"] > _LIMIT_CHANGE * now["advertised"]
    carries_more = now["observed"] > _BEYOND_THE_ESTIMATE * np.maximum(then["observed"], relays.capacity)
    is_plain = has_moved | has_higher_limit | has_lower_limit | carries_more
    return np.asarray(is_plain & (relays.waited > _AFTER_A_CHANGE))


def _may_have_changed(relays: Standing) -> Bools:
    then, now = relays.then, relays.now
    is_busier = (now["relayed"] > _TRAFFIC_CHANGE * then["relayed"]) & (relays.waited > _FLOOD_SHOWS)
    has_fallen = [_TRAFFIC_CHANGE * now[name] < then[name] for name in ("relayed", "observed")]
    is_idler = np.any(has_fallen, axis=0) & (relays.waited > _AFTER_A_CHANGE)
    is_puzzle = (relays.doubt > _OPEN_QUESTION) & (relays.waited > _AFTER_A_PUZZLE)
    return np.asarray(is_busier | is_idler | is_puzzle)


def _urgency(relays: Standing, cost: Floats) -> Floats:
    """The misplaced traffic that a visit would put right, for each byte, over the usual relay's."""
    error = np.nan_to_num(relays.doubt) + math.log(2) * CHANGE_RATE * (relays.age + 1)
    worth = error * relays.capacity / cost
    known = np.isfinite(worth)
    usual = np.median(worth[known]) if known.any() else 1.0
    return np.where(known, np.clip(worth / usual, 1 / _MOST_URGENCY, _MOST_URGENCY), 1.0)


def _merged(one: Ints, other: Ints, share: float, cost: Floats, rng: np.random.Generator) -> Ints:
    """While both queues last, the `other` gets `share` of the bytes. A relay in both takes its earlier turn."""
    parts = (one, 1 - share), (other, share)
    turns = np.concatenate([(np.cumsum(cost[queue]) - rng.random() * cost[queue]) / part for queue, part in parts])
    merged = np.concatenate([one, other])[np.argsort(turns, kind="stable")]
    return merged[np.sort(np.unique(merged, return_index=True)[1])]
