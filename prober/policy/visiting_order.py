"""Which relays to visit first, for the most accuracy from each byte. No clock, no sockets: the simulator uses it."""

import math

import numpy as np

from estimator.interface import CHANGE_RATE
from estimator.support.arrays import Array, Bools, Floats, Ints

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
STANDING = np.dtype(
    [
        ("waited", float),  # Since the last attempt; infinite for a newcomer.
        ("age", float),  # Of the last pair; infinite if there is none.
        ("rate", float),  # What the probes will probably get, and so the visit's cost.
        ("capacity", float),  # This and the next are the estimator's.
        ("doubt", float),
        ("then", SIGNS),  # At the last pair.
        ("now", SIGNS),
    ]
)
"""What the schedule knows of a relay. NaN means unknown."""


def visiting_order(relays: Array, rng: np.random.Generator) -> Ints:
    """Orders the indices of `relays`, a STANDING array: new relays first, and then by waiting time times urgency."""
    waited, cost = relays["waited"], np.maximum(relays["rate"], 1.0)
    luck, is_new = rng.lognormal(0, _LUCK, len(relays)), np.isinf(waited)
    order = np.lexsort((luck, -(waited + 1) * _urgency(relays, cost) * luck))

    def those(chosen: Bools) -> Ints:
        return order[chosen[order]]

    # Visits for weak signs of change gain less than visits to new relays, so they come after them. Clear signs do not,
    # and neither does a failed visit, since the relay may have no vote until the next one.
    usual = _merged(those(~is_new), those(~is_new & _may_have_changed(relays)), _PROMPTED_SHARE, cost, rng)
    has_failed = (relays["age"] > waited) & (waited > _AFTER_A_PUZZLE)
    pressing = those(~is_new & (_has_changed(relays) | has_failed))
    return _merged(np.concatenate([those(is_new), usual]), pressing, _PROMPTED_SHARE, cost, rng)


def _has_changed(relays: Array) -> Bools:
    then, now = relays["then"], relays["now"]
    has_moved = np.abs(now["address"] - then["address"]) > 0
    limits = np.sort([then["advertised"], now["advertised"]], axis=0)
    carries_more = now["observed"] > _BEYOND_THE_ESTIMATE * np.maximum(then["observed"], relays["capacity"])
    is_plain = has_moved | carries_more | (limits[1] > _LIMIT_CHANGE * limits[0])
    return np.asarray(is_plain & (relays["waited"] > _AFTER_A_CHANGE))


def _may_have_changed(relays: Array) -> Bools:
    then, now, waited = relays["then"], relays["now"], relays["waited"]
    is_busier = (now["relayed"] > _TRAFFIC_CHANGE * then["relayed"]) & (waited > _FLOOD_SHOWS)
    is_idler = np.any([_TRAFFIC_CHANGE * now[name] < then[name] for name in ("relayed", "observed")], axis=0)
    is_puzzle = relays["doubt"] > _OPEN_QUESTION
    return np.asarray(is_busier | (is_idler & (waited > _AFTER_A_CHANGE)) | (is_puzzle & (waited > _AFTER_A_PUZZLE)))


def _urgency(relays: Array, cost: Floats) -> Floats:
    """The misplaced traffic that a visit would put right, for each byte, over the usual relay's."""
    error = np.nan_to_num(relays["doubt"]) + math.log(2) * CHANGE_RATE * (relays["age"] + 1)
    worth = error * relays["capacity"] / cost
    known = np.isfinite(worth)
    usual = np.median(worth[known]) if known.any() else 1.0
    return np.where(known, np.clip(worth / usual, 1 / _MOST_URGENCY, _MOST_URGENCY), 1.0)


def _merged(one: Ints, other: Ints, share: float, cost: Floats, rng: np.random.Generator) -> Ints:
    """While both queues last, the `other` gets `share` of the bytes. A relay in both takes its earlier turn."""
    parts = (one, 1 - share), (other, share)
    turns = np.concatenate([(np.cumsum(cost[queue]) - rng.random() * cost[queue]) / part for queue, part in parts])
    merged = np.concatenate([one, other])[np.argsort(turns, kind="stable")]
    return merged[np.sort(np.unique(merged, return_index=True)[1])]
