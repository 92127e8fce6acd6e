"""Decides which pairs are only lower bounds.

Tables and early logs do not record what limited a pair. There, m2 near m1 means either a relay that is full of clients
or a slow path.
"""

import math

import numpy as np

from estimator.methods.net.constants import COMMON_SHARE
from estimator.methods.net.sample import Sample
from estimator.methods.self_reports import weighted_quantiles
from estimator.pairs import Mark, Pairs
from estimator.support.arrays import Bools, Floats


def is_censored(pairs: Pairs, slowest_path: float) -> Bools:
    # Without probe 1's second rate, a low m2 may just be a slower path.
    held_by_paths = _kept_its_rate(pairs, pairs.first) & (pairs.shared / pairs.width >= slowest_path)
    return pairs.marked(Mark.LIMITED | Mark.DISAGREE) | held_by_paths


def fit_slowest_path(sample: Sample) -> tuple[float, bool]:
    """The circuit rate above which a probe that kept its rate was path-limited, and whether all may have been."""
    sample = sample[~is_censored(sample.pairs, math.inf)]
    pairs = sample.pairs
    if not (kept := _kept_its_rate(pairs, np.where(np.isnan(pairs.first), pairs.m2, pairs.first))).any():
        return math.inf, False
    rate, weights = pairs.shared / pairs.width, pairs.w + 1e-12
    is_fast = rate >= weighted_quantiles(rate, weights, [0.5])[0]
    # On a relay that is full of clients, the rate falls in proportion as the weight rises.
    moves, weight_moves = (sample[kept].contrast(np.log(each[kept])) for each in (pairs.shared, weights))
    unexplained = (np.sum((moves + weight_moves) ** 2) + 1e-9) / (np.sum(moves**2) + 1e-9)
    if kept[is_fast].mean() < COMMON_SHARE or unexplained < 1 / 2:
        return math.inf, False
    # Paths limit the fast pairs and leave the slow relays plainly filled, whereas clients crowd the slow ones.
    slow_filled, fast_filled = (weights[~kept & rows].sum() / weights.sum() for rows in (~is_fast, is_fast))
    if slow_filled > max(fast_filled, COMMON_SHARE / 3) and unexplained > 1 - COMMON_SHARE:
        return float(np.quantile(rate[kept], COMMON_SHARE / 3)) / 2, False
    return math.inf, True


def _kept_its_rate(pairs: Pairs, first: Floats) -> Bools:
    """True if probe 1 is closer, in log terms, to keeping its rate than to losing half, and the log gives no reason."""
    return ~pairs.marked(Mark.FILLED) & ~(pairs.m1 > math.sqrt(2) * first)
