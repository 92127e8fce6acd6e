"""The one definition of error, coverage and misplaced traffic, which every output and the simulator share.

Arrays have a row for each relay, and NaN where a value is unknown. A relay that lacks one is left out.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats, Ints


@dataclass(frozen=True)
class Score:
    """How close some values are to the truth. docs/glossary.md defines each figure."""

    error: float
    coverage: float
    misplaced: float
    relays: int
    """How many have both a value and a truth."""
    missing: int
    """How many have a truth and no value."""


def score(values: Floats, truth: Floats, classes: Ints, low: Floats | None = None, high: Floats | None = None) -> Score:
    errors = relative_errors(values, truth)
    coverage = math.nan if low is None or high is None else _mean(is_covered(low, high, truth))
    missing = np.isfinite(truth) & np.isnan(values)
    moved = total_moved(traffic_moved(truth, values, classes))
    return Score(_mean(errors), coverage, moved, int(np.isfinite(errors).sum()), int(missing.sum()))


def relative_errors(values: Floats, truth: Floats) -> Floats:
    return np.asarray(np.abs(values / truth - 1))


def is_covered(low: Floats, high: Floats, truth: Floats) -> Floats:
    """1 where the interval holds the truth, and 0 where it does not."""
    return np.where(np.isfinite(low + truth), (low <= truth) & (truth <= high), np.nan)


def on_the_scale_of(reference: Floats, values: Floats, classes: Ints) -> Floats:
    """The values, scaled so that each class has the reference's total over the relays that have both."""
    both = np.isfinite(reference + values)
    _, kinds = np.unique(classes, return_inverse=True)
    wanted, present = (np.bincount(kinds, np.where(both, each, 0)) for each in (reference, values))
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
        whole = 0 if len(p) >= network_size > 0 else 1 if positions == 1 and not network_size else p.shape[1]
        shares: Floats = p.sum(axis=1) / max(float(p.sum()), whole)
        return shares
    known: Floats = np.nan_to_num(weight) if np.nansum(weight) else np.ones(len(weight))
    return known / max(float(known.sum()), 1.0) * len(p) / max(network_size, len(p))
