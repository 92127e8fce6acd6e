"""Finds a relay that drops its clients' traffic while it serves a probe, and so would be credited twice.

Such a relay cannot recognise a covert probe, which therefore gets less. Each run of covert pairs is compared with the
overt pairs just before and just after it, so that a change of capacity is no evidence. A relay whose covert readings
are clearly lower is estimated from those alone. One that starves covert probes, so that none can be compared, gets
only a little credit for its clients.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Array, Bools, Floats, grown, in_turns
from estimator.interface import Capacities, Suspicion
from estimator.methods.net.capacities import Relays

# To flag a relay, it takes this many covert pairs, lying below the overt ones by this many standard deviations and
# by this much in the logarithm.
_LEAST_PAIRS, _DEVIATIONS, _LEAST_GAP = 2, 3.5, 0.1
# Earlier comparisons are discounted by this factor at each new one, so that a flagged relay can recover.
_KEPT = 0.95
# A third hop slows a circuit by about a third. One that gets under this share of a two-hop circuit's rate is starved.
_STARVED = 0.4
# After this many starved covert pairs, the clients' traffic counts for at most this share of the probes' rate.
_ENOUGH_TRIES, _MOST_CREDIT = 4, 0.25


@dataclass(frozen=True)
class _Comparison:
    """Each array has a row for each relay."""

    favours_probes: Bools
    starves_covert_probes: Bools


def without_favouritism(relays: Relays, readings: Array, now: float) -> Capacities:
    """Formula 25: the capacities, after each relay's covert `readings` have been compared with its overt ones."""
    found = relays.capacities(now)
    count = len(found.capacity)
    comparison = _compare(readings, count)
    favours, starves = comparison.favours_probes, comparison.starves_covert_probes
    if not (favours | starves).any():
        return replace(found, suspicions=np.zeros(count, np.int64))

    covert = relays.anew(readings[readings["is_covert"] & (favours | starves)[readings["relay"]]]).capacities(now)
    capacity, low, high, inferred, doubt, measured = (
        np.where(favours, grown(getattr(covert, name), count, np.nan), getattr(found, name))
        for name in ("capacity", "low", "high", "inferred", "doubt", "probes")
    )
    clients = inferred * capacity
    ceiling = np.fmax((1 + _MOST_CREDIT) * measured, grown(covert.capacity, count, np.nan))
    is_unchecked = starves & (capacity > ceiling)
    capacity = np.where(is_unchecked, ceiling, capacity)
    return replace(
        found,
        capacity=capacity,
        low=np.minimum(low, capacity),
        high=high,
        doubt=doubt,
        inferred=np.minimum(clients, capacity - measured) / capacity,
        probes=measured,
        suspicions=favours * Suspicion.FAVOURS_PROBES.value + is_unchecked * Suspicion.UNCHECKED.value,
    )


def _compare(readings: Array, count: int) -> _Comparison:
    """Goes through the readings of all relays at once, each relay's in order."""
    relay, is_covert = readings["relay"], readings["is_covert"]
    has_both = (np.bincount(relay, is_covert, count) >= _LEAST_PAIRS) & (np.bincount(relay, ~is_covert, count) > 0)
    readings = readings[has_both[relay]]
    # The last overt reading, the covert run since then, and the comparisons so far. Sums are weighted by precision.
    overt, overt_variance, circuit_rate = np.full((3, count), np.nan)
    run_sum, run_precision, run_pairs = np.zeros((3, count))
    gap_sum, gap_precision, compared, starved = np.zeros((4, count))
    for turn in (readings[rows] for rows in in_turns(readings["relay"])):
        bounds = turn[turn["is_covert"] & turn["is_bound"]]
        starved[bounds["relay"]] += bounds["circuit_rate"] < _STARVED * circuit_rate[bounds["relay"]]

        coverts = turn[turn["is_covert"] & ~turn["is_bound"]]
        run_sum[coverts["relay"]] += coverts["log_capacity"] / coverts["noise"] ** 2
        run_precision[coverts["relay"]] += 1 / coverts["noise"] ** 2
        run_pairs[coverts["relay"]] += 1

        overts = turn[~turn["is_covert"] & ~turn["is_bound"]]
        closing = overts[(run_pairs[overts["relay"]] > 0) & np.isfinite(overt[overts["relay"]])]
        at = closing["relay"]
        gap, precision = _gap(
            overt[at], overt_variance[at], closing, run_sum[at] / run_precision[at], run_precision[at]
        )
        gap_sum[at] = _KEPT * gap_sum[at] + precision * gap
        gap_precision[at] = _KEPT * gap_precision[at] + precision
        compared[at] += run_pairs[at]

        at = overts["relay"]
        overt[at], overt_variance[at] = overts["log_capacity"], overts["noise"] ** 2
        circuit_rate[at] = overts["circuit_rate"]
        run_sum[at] = run_precision[at] = run_pairs[at] = 0

    least_sum = np.maximum(_DEVIATIONS * np.sqrt(gap_precision), _LEAST_GAP * gap_precision)
    is_compared = compared >= _LEAST_PAIRS
    return _Comparison(is_compared & (gap_sum > least_sum), ~is_compared & (starved >= _ENOUGH_TRIES))


def _gap(before: Floats, variance: Floats, after: Array, covert: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """How far the `covert` mean lies below the overt readings around it, and the precision of that gap."""
    gap = (before + after["log_capacity"]) / 2 - covert
    # If the two overt readings differ, the capacity may have changed on either side of the covert ones.
    overt_variance = np.maximum(variance + after["noise"] ** 2, (before - after["log_capacity"]) ** 2) / 4
    return gap, 1 / (overt_variance + 1 / precision)
