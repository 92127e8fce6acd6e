"""Limits how far a relay's traffic report and stated rate limit are trusted."""

from dataclasses import dataclass

import numpy as np

from estimator.interface import Load
from estimator.pairs import Pairs
from estimator.support.arrays import Array, Floats, grown

MOST_CREDIT = 1.25
"""A report counts up to this many times what the network's total implies. At 35% load, a liar gains 9% by that."""
# Liars with a tenth of the weight cannot move the median of reports that cover this much of it.
_LEAST_REPORTING = 0.25
# A history covers five days, so the weights behind it are half that old on average.
_HISTORY_AGE = 2.5 * 86400
# sbws also forgets a relay after 28 days.
_MEMORY = 28 * 86400

_RELAY = np.dtype([(name, float) for name in ("time", "w", "mean_w", "report", "report_w", "repeats")])


@dataclass(frozen=True)
class Reported:
    """One epoch's reports. All is NaN while too few relays report."""

    total: float
    """The network's traffic as the reports have it, counted once for each path."""
    believed: Floats
    """The traffic that each pair's relay is credited with."""
    error: Floats
    """The standard deviation of its logarithm, where that is not simply the relay's report."""


class Reports:
    """Keeps each relay's latest report. A given total takes the place of the reports' own in limiting the credit."""

    def __init__(self, given: Load) -> None:
        self._given, self._relays = given, np.zeros(0, _RELAY)

    def take(self, pairs: Pairs) -> Reported:
        relays = self._relays = grown(self._relays, int(pairs.relay.max()) + 1, np.nan)
        relays[pairs.relay] = _updated(relays[pairs.relay], pairs)
        claims, recent = relays["report"] / relays["report_w"], relays["time"] > pairs.time.max() - _MEMORY
        reporting, unknown = recent & np.isfinite(claims), np.full(len(pairs), np.nan)
        if not self._given.reports or relays["w"][reporting].sum() <= _LEAST_REPORTING * relays["w"][recent].sum():
            return Reported(np.nan, unknown, unknown)
        low, total, high = weighted_quantiles(claims[reporting], relays["w"][reporting], [0.16, 0.5, 0.84])
        implied, claim = total if (given := self._given.total_traffic) is None else given, claims[pairs.relay]
        believed = np.where(np.isnan(claim), implied, np.minimum(claim, MOST_CREDIT * implied))
        # Reports scatter about the weights as the traffic does, and a claim that was cut down may have been true.
        error = np.fmin(np.log((high + 1) / (low + 1)) / 2, np.log((claim + 1) / (believed + 1)))
        return Reported(float(total), np.minimum(believed * pairs.w, implied), error)


def _updated(known: Array, pairs: Pairs) -> Array:
    """Notes the path probability that each report was earned under, so that it can be scaled to a later one."""
    kept = np.exp(-np.abs(pairs.time - known["time"]) / _HISTORY_AGE)
    mean_w = np.where(np.isnan(kept), pairs.w, kept * known["mean_w"] + (1 - kept) * known["w"])
    is_same = pairs.relayed == known["report"]
    # A figure that differs from each pair to the next is a current one.
    report_w = np.where(is_same, known["report_w"], np.where(known["repeats"] > 0, mean_w, pairs.w))
    columns = pairs.time, pairs.w, mean_w, pairs.relayed, np.where(report_w > 0, report_w, np.nan), is_same
    return np.rec.fromarrays(columns, _RELAY)


def weighted_quantiles(values: Floats, weights: Floats, shares: list[float]) -> Floats:
    order = np.argsort(values, kind="stable")
    running = np.cumsum(weights[order])
    quantiles: Floats = values[order][np.searchsorted(running[:-1], np.multiply(shares, running[-1]))]
    return quantiles


def within_rate_limit(capacity: Floats, measured: Floats, limit: Floats) -> Floats:
    """Only what the probes got can take an estimate past the relay's own limit."""
    capped: Floats = np.fmin(capacity, np.where(limit > 0, np.maximum(limit, measured), np.nan))
    return capped
