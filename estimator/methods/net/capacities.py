"""Turns the filter's posteriors into capacities with intervals, and applies rate limits and lower bounds."""

import numpy as np

from estimator.interface import Capacities, InferredLoad, Z
from estimator.methods.net.calibration import Calibration
from estimator.methods.net.constants import WEIGHT_ERROR
from estimator.methods.self_reports import within_rate_limit
from estimator.pairs import Mark, Pairs, classes_of
from estimator.support.arrays import Array, Bools, Floats, grown

_LATEST = np.dtype([(name, float) for name in ("weight", "group", "limit", "lasting")])


class Relays:
    """What each relay's latest pair said of it."""

    def __init__(self, calibration: Calibration, load: InferredLoad) -> None:
        self._calibration, self._load, self._latest = calibration, load, np.zeros(0, _LATEST)

    def update(self, pairs: Pairs, report_error: Floats) -> None:
        has_weight = ~np.isnan(pairs.weight)
        # Position probabilities stand in for unknown weights, but compare only within a class.
        weight, group = np.where(has_weight, pairs.weight, pairs.w), np.where(has_weight, -1, classes_of(pairs.p))
        weight *= ~pairs.marked(Mark.UNMEASURED)
        lasting = np.nan_to_num(report_error, nan=self._calibration.model.lasting)
        self._latest = grown(self._latest, int(pairs.relay.max()) + 1, 0)
        self._latest[pairs.relay] = np.rec.fromarrays([weight, group, pairs.advertised, lasting], _LATEST)

    def capacities(self, gaussians: Array) -> Capacities:
        best, limit = gaussians[:, 0], self._latest["limit"]
        capacity, is_bound = np.where(best["chance"] > 0, np.exp(best["mean"]), np.nan), best["pairs"] == 0
        measured = (1 - best["share"]) * capacity
        lasting, counts = self._latest["lasting"][:, None], gaussians["chance"] > 0.025
        factors = self._calibration.interval(gaussians["share"], gaussians["variance"], lasting)
        lows, highs = np.where(counts, np.exp(gaussians["mean"]) * factors, capacity[:, None])
        capacity = np.where(is_bound, np.maximum(capacity, self._implied_by_weight(capacity, is_bound)), capacity)
        high = np.where(is_bound, np.maximum(highs.max(axis=1), capacity) * np.exp(Z * WEIGHT_ERROR), highs.max(axis=1))
        capped = within_rate_limit(capacity, measured, limit)
        # What the probes got has its own error, whatever the limit.
        below, above = self._calibration.interval(0 * capped, best["variance"], 0.0)
        low, high = np.minimum(lows.min(axis=1), capped * below), within_rate_limit(high, measured * above, limit)
        inferred = np.minimum(best["share"] * np.exp(best["mean"]), capped - measured) / capped
        return Capacities(capped, low, high, self._load, is_bound, inferred)

    def _implied_by_weight(self, capacity: Floats, is_bound: Bools) -> Floats:
        """The capacity at which each relay would keep its present weight, relative to the measured relays."""
        weight, implied = self._latest["weight"], np.zeros(len(capacity))
        for group in np.unique(self._latest["group"][is_bound]):
            alike = self._latest["group"] == group
            if (measured := alike & ~is_bound & (weight > 0)).any():
                implied[alike] = weight[alike] * capacity[measured].sum() / weight[measured].sum()
        return implied
