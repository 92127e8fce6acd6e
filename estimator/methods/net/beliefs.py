"""All relays' capacities under one calibration: feeds the filter, and turns its beliefs into intervals."""

import numpy as np

from estimator.arrays import Bools, Floats, grown
from estimator.interface import Capacities
from estimator.methods.net.calibration import Calibration
from estimator.methods.net.censoring import Censoring, is_disturbed
from estimator.methods.net.clients import Epoch, flows_on
from estimator.methods.net.displacement import odd_ratios
from estimator.methods.net.filter import GAUSSIAN, PAIR, run_filter
from estimator.methods.net.variation import TELLING_SHARE, surprise
from estimator.pairs import Mark, classes_of

_Z = 1.96
# What a flood gets through a real relay differs by about this much from what its link should give.
_REAL_ERROR, _SIMULATED_ERROR = 0.025, 0.001
# The spread of log(capacity / weight) on the public network, with room for a bounded relay being an unusual one.
_WEIGHT_ERROR = 0.7
_LATEST = np.dtype([("time", float), ("weight", float), ("group", float), ("error", float)])


class Beliefs:
    def __init__(self, calibration: Calibration, censoring: Censoring, is_count_given: bool) -> None:
        self.calibration, self._censoring, self._is_count_given = calibration, censoring, is_count_given
        self._beliefs, self._latest = np.zeros((0, 2), GAUSSIAN), np.zeros(0, _LATEST)

    def update(self, epoch: Epoch) -> None:
        pairs, calibration = epoch.pairs, self.calibration
        relays = int(pairs.relay.max(initial=-1)) + 1
        self._beliefs, self._latest = grown(self._beliefs, relays, 0), grown(self._latest, relays, 0)
        flows = flows_on(pairs, np.zeros(len(pairs), np.int64), [epoch.hops], calibration.demand)
        rows = np.zeros(len(pairs), PAIR)
        rows["probes"], rows["flows"] = np.column_stack([pairs.m1, 2 * pairs.shared]), pairs.flows
        rows["rate"], rows["square"], rows["squeezed"] = flows.mean, flows.square, flows.squeezed
        rows["clients"] = calibration.load.clients * calibration.variation.activity(pairs.time) * pairs.w
        rows["elapsed"] = np.clip(pairs.time - self._latest["time"][pairs.relay], 0, 3e7)
        disturbed = is_disturbed(pairs, calibration.load.noise)
        rows["is_censored"], rows["is_live"] = self._censoring(pairs) | disturbed, pairs.marked(Mark.LIVE)
        rows["probes"][disturbed, 0] = 0  # Either step may be the spoilt one, so only the lower is a safe bound.
        rows["odd_chance"], rows["odd_density"] = odd_ratios(pairs)
        if not self._is_count_given:
            rows["clients"] *= self._surprise(rows, self._beliefs[pairs.relay, 0])
        run_filter(self._beliefs, pairs.relay, rows, calibration.load.noise, calibration.variation.passing)
        # Position probabilities stand in for unknown weights, but compare only within a class.
        latest, has_weight = self._latest, ~np.isnan(pairs.weight)
        latest["time"][pairs.relay], latest["weight"][pairs.relay] = (
            pairs.time,
            np.where(has_weight, pairs.weight, pairs.w),
        )
        latest["group"][pairs.relay] = np.where(has_weight, -1, classes_of(pairs.p))
        latest["error"][pairs.relay] = np.where(pairs.marked(Mark.LIVE), _REAL_ERROR, _SIMULATED_ERROR)

    def capacities(self) -> Capacities:
        best, rival = self._beliefs.T
        capacity, is_bound = np.where(best["chance"] > 0, np.exp(best["centre"]), np.nan), best["pairs"] == 0
        (low, high), (rival_low, rival_high) = self._interval(best), self._interval(rival)
        is_open = rival["chance"] > 0.025
        low, high = np.where(is_open, np.fmin(low, rival_low), low), np.where(is_open, np.fmax(high, rival_high), high)
        capacity = np.where(is_bound, np.fmax(capacity, self._implied_by_weight(capacity, is_bound)), capacity)
        high = np.where(is_bound, np.fmax(high, capacity) * np.exp(_Z * _WEIGHT_ERROR), high)
        capacity[best["chance"] == 0] = np.nan
        return Capacities(capacity, low, high, self.calibration.load, is_bound)

    def _interval(self, belief: np.ndarray) -> tuple[Floats, Floats]:
        """Errors in the total traffic, and a relay's lasting part of it, act on the clients' share alone."""
        own, lasting = _Z**2 * (belief["variance"] + self._latest["error"] ** 2), self.calibration.variation.lasting
        ends = []
        for sign, factor in zip((-1, 1), self.calibration.traffic_range, strict=True):
            factor = np.exp(sign * np.hypot(np.log(factor), _Z * lasting))
            ends.append(np.exp(belief["centre"] + sign * np.sqrt(own + np.log1p(belief["share"] * (factor - 1)) ** 2)))
        return ends[0], ends[1]

    def _implied_by_weight(self, capacity: Floats, is_bound: Bools) -> Floats:
        """What would keep each relay's weight as it is, beside the measured relays'."""
        weight, implied = self._latest["weight"], np.full(len(capacity), np.nan)
        for group in np.unique(self._latest["group"][is_bound]):
            alike = self._latest["group"] == group
            if (measured := alike & ~is_bound & (weight > 0)).any():
                implied[alike] = weight[alike] * capacity[measured].sum() / weight[measured].sum()
        return implied

    def _surprise(self, rows: np.ndarray, belief: np.ndarray) -> float:
        telling = (
            (belief["pairs"] > 1) & ~rows["is_censored"] & (belief["share"] > TELLING_SHARE) & (rows["clients"] > 10)
        )
        rows, capacity = rows[telling], np.exp(belief["centre"][telling])
        return surprise((capacity - rows["probes"].mean(axis=1)) / (rows["clients"] * rows["rate"].mean(axis=1)))
