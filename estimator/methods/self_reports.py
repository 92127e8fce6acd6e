"""Limits how far a relay's traffic report and stated rate limit are trusted. Our own counters are trusted in full."""

from dataclasses import dataclass

import numpy as np

from estimator.interface import Load
from estimator.pairs import Mark, Pairs
from estimator.support.arrays import Array, Floats, grown

MOST_CREDIT = 1.25
"""A report counts up to this many times what the network's total implies. At 35% load, a liar gains 9% by that."""
# Liars with a tenth of the weight cannot move the median of reports that cover this much of it.
_LEAST_REPORTING = 0.25
# A history covers five days, so the weights behind it are half that old on average.
_HISTORY_AGE = 2.5 * 86400
# sbws also forgets a relay after 28 days.
_MEMORY = 28 * 86400

_RELAY = np.dtype([(name, float) for name in ("time", "w", "mean_w", "report", "report_w", "repeats", "counter")])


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
        unknown = np.full(len(pairs), np.nan)
        if not self._given.reports:
            return Reported(np.nan, unknown, unknown)
        recent = relays[relays["time"] > pairs.time.max() - _MEMORY]
        found = self._claimed(pairs, recent) or Reported(np.nan, unknown, unknown)
        is_counted = pairs.marked(Mark.COUNTED) & np.isfinite(pairs.relayed)
        believed = np.where(is_counted, pairs.relayed, found.believed)
        return Reported(found.total, believed, np.where(is_counted, 0.0, found.error))

    def _claimed(self, pairs: Pairs, recent: Array) -> Reported | None:
        """What the figures are worth as the relays' own claims, or None if too few relays have one."""
        claims = recent["report"] / recent["report_w"]
        reporting, counted = np.isfinite(claims), np.isfinite(recent["counter"])
        least_weight = _LEAST_REPORTING * recent["w"].sum()
        if recent["w"][reporting].sum() <= least_weight:
            return None
        low, total, high = weighted_quantiles(claims[reporting], recent["w"][reporting], [0.16, 0.5, 0.84])
        if recent["w"][counted].sum() > least_weight:
            # Counters cannot lie, and a median would miss a few clients who use only some of the relays.
            total = recent["counter"][counted].sum() / recent["w"][counted].sum()
        implied = total if (given := self._given.total_traffic) is None else given
        claim = (self._relays["report"] / self._relays["report_w"])[pairs.relay]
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
    counter = np.where(pairs.marked(Mark.COUNTED), pairs.relayed, np.nan)
    columns = pairs.time, pairs.w, mean_w, pairs.relayed, np.where(report_w > 0, report_w, np.nan), is_same, counter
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
