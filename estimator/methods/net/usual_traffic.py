"""Stage 1: a relay's usual traffic R, which is what its clients take while no probe runs.

There are three sources. A counter on the relay's control port is our own measurement, and is believed in full.
A report is the relay's claim, so it is believed only up to a multiple of what the relay's weight implies.
Without either, R is what the weight implies: the network's total traffic T times the relay's path probability w,
which is the sum of its chances to be a client's guard, middle and exit. The formulas are those of docs/method.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Bools, Floats, last_rows, weighted_quantile
from estimator.pairs import Mark, Pairs

MOST_CREDIT = 1.4
"""A report counts up to this many times what the weight implies. docs/security.md weighs that choice."""
# Liars with a tenth of the weight are a minority among reports that cover this much of it.
_LEAST_REPORTING = 0.25
# Errors are standard deviations of log R. A figure is a mean over a longer time than the probe's.
_FIGURE_ERROR = 0.1
# On the public network, traffic scatters about the weights by 0.34, and its tail is heavier than a normal one.
_WEIGHT_ERROR = 0.4


@dataclass(frozen=True)
class UsualTraffic:
    """Each array has a row for each pair."""

    rate: Floats
    """R, in bytes/s."""
    error: Floats
    """The standard deviation of log R."""
    is_from_weight: Bools
    """The relay has no figure of its own."""
    is_capped: Bools
    """Its report was higher than what we credit."""


def reported_total(pairs: Pairs) -> float:
    """Formula 1: T from each relay's latest figure, or NaN if too few relays have one."""
    latest = pairs[last_rows(pairs.relay)]
    has_figure = np.isfinite(latest.relayed) & (latest.w > 0)
    counted = latest[has_figure & latest.marked(Mark.COUNTED)]
    reporting = latest[has_figure]
    least_weight = _LEAST_REPORTING * latest.w.sum()
    if counted.w.sum() > least_weight:
        # Counters cannot lie, and a median would miss a few clients who use only some of the relays.
        return float(counted.relayed.sum() / counted.w.sum())
    if reporting.w.sum() > least_weight:
        return weighted_quantile(reporting.relayed / reporting.w, reporting.w, 0.5)
    return math.nan


def usual_traffic(pairs: Pairs, total: float) -> UsualTraffic:
    """Formula 2: R for each pair, given the network's `total` traffic."""
    # A path has a relay only once, though rounded or made-up probabilities can add up to more than 1.
    implied = total * np.minimum(pairs.w, 1)
    cap = np.minimum(MOST_CREDIT * implied, total)
    is_from_weight = np.isnan(pairs.relayed)
    is_capped = (pairs.relayed > cap) & ~pairs.marked(Mark.COUNTED)
    rate = np.select([is_from_weight, is_capped], [implied, cap], pairs.relayed)
    error = np.where(is_from_weight | is_capped, _WEIGHT_ERROR, _FIGURE_ERROR)
    return UsualTraffic(rate, error, is_from_weight, is_capped)
