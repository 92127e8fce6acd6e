"""The one definition of error, coverage and misplaced traffic, which every output and the simulator share.

Arrays have a row for each relay, and NaN where a value is unknown. A relay without a truth is left out. One without an
estimate is not, or a method could score well by answering only where that is easy. It counts as it would in the
network, which is at its consensus weight.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats, Ints


@dataclass(frozen=True)
class Score:
    """How close some values are to the truth. docs/glossary.md defines each figure."""

    error: float
    """The mean of each estimate's relative error."""
    coverage: float
    """The share of the 95% intervals that hold the truth."""
    misplaced: float
    """The share of the traffic that the estimates would send to the wrong relay."""
    relays: int
    """How many relays have both an estimate and a truth. The coverage is of these."""
    missing: int
    """How many have a truth and no estimate. They count at their weight."""


def score(
    values: Floats,
    truth: Floats,
    classes: Ints,
    low: Floats | None = None,
    high: Floats | None = None,
    weight: Floats | None = None,
    has_scale: bool = True,
) -> Score:
    """Values that have no scale are given the truth's first."""
    is_scored, has_value = np.isfinite(truth), np.isfinite(values)
    coverage = math.nan if low is None or high is None else _mean(is_covered(values, low, high, truth))
    counted = completed(values, weight, classes)
    errors = relative_errors(counted if has_scale else on_the_scale_of(truth, counted, classes), truth)
    moved = total_moved(traffic_moved(truth, counted, classes))
    return Score(
        _mean(errors), coverage, moved, int((is_scored & has_value).sum()), int((is_scored & ~has_value).sum())
    )


def completed(values: Floats, weight: Floats | None, classes: Ints) -> Floats:
    """A relay without a value gets its weight, on the scale of its class's values. An unknown weight is the median."""
    has_value = np.isfinite(values)
    if has_value.all():
        return values
    if weight is None or not (weight > 0).any():
        return np.where(has_value, values, np.median(values[has_value]) if has_value.any() else np.nan)
    weight = np.where(np.isfinite(weight), weight, np.nanmedian(weight))
    _, kinds = np.unique(classes, return_inverse=True)
    valued, weighed = (np.bincount(kinds, np.where(has_value, each, 0)) for each in (values, weight))
    overall = valued.sum() / weighed.sum() if weighed.any() else 1.0
    scales = np.divide(valued, weighed, out=np.full(len(valued), overall), where=weighed > 0)
    return np.where(has_value, values, weight * scales[kinds])


def relative_errors(values: Floats, truth: Floats) -> Floats:
    return np.asarray(np.abs(values / truth - 1))


def is_covered(values: Floats, low: Floats, high: Floats, truth: Floats) -> Floats:
    """1 where the interval holds the truth, and 0 where not. If some values have an interval, one without it misses."""
    is_judged = np.isfinite(values + truth) & np.isfinite(low).any()
    return np.where(is_judged, (low <= truth) & (truth <= high), np.nan)


def on_the_scale_of(reference: Floats, values: Floats, classes: Ints) -> Floats:
    """The values, scaled so that each class has the reference's total over the relays that have both."""
    both = np.isfinite(reference + values)
    _, kinds = np.unique(classes, return_inverse=True)
    wanted, present = (np.bincount(kinds, np.where(both, each, 0)) for each in (reference, values))
    # A class whose values are all 0 is still scored, as if its relays had equal ones.
    values = np.where(present[kinds] > 0, values, 1.0)
    present = np.bincount(kinds, np.where(both, values, 0))
    scales = np.divide(wanted, present, out=np.full(len(wanted), np.nan), where=present > 0)
    return np.where(both, values * scales[kinds], np.nan)


def traffic_moved(before: Floats, after: Floats, classes: Ints) -> Floats:
    """The share of these relays' traffic that each gains if the weights change from `before` to `after`.

    Clients choose within a class, so traffic moves only within one, and the scale of the weights does not matter.
    """
    scaled = on_the_scale_of(before, after, classes)
    return np.asarray((scaled - before) / (before[np.isfinite(scaled)].sum() or np.nan))


def total_moved(gains: Floats) -> float:
    """What one relay gains, another loses. With the truth as `before`, this is the misplaced traffic."""
    return float(np.nansum(np.abs(gains))) / 2 if np.isfinite(gains).any() else math.nan


def _mean(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else math.nan


def weight_shares(p: Floats, weight: Floats, network_size: int) -> Floats:
    """Each relay's part of the whole network, from its latest position probabilities and consensus weight.

    The probabilities also tell how much lies with relays that were never tried, so the parts may add up to under 1.
    That includes a position which none of them takes. If they are all that there is to measure, any rest is the
    authorities' and the helpers', and does not count. A size of 0 is unknown.
    """
    if positions := int(np.count_nonzero(p.sum(axis=0))):
        # Over the whole network, each of the three columns adds up to 1.
        whole = p.shape[1]
        if len(p) >= network_size > 0:
            whole = 0
        elif positions == 1 and not network_size:  # A table of one-relay paths.
            whole = 1
        shares: Floats = p.sum(axis=1) / max(float(p.sum()), whole)
        return shares
    known: Floats = np.nan_to_num(weight) if np.nansum(weight) else np.ones(len(weight))
    return known / max(float(known.sum()), 1.0) * len(p) / max(network_size, len(p))
