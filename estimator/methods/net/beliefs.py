"""All relays' capacities under one calibration: feeds the filter, and turns its beliefs into intervals."""

import numpy as np

from estimator.arrays import Array, Bools, Floats, grown
from estimator.interface import Capacities, Suspicion
from estimator.methods.net.calibration import Calibration, Z
from estimator.methods.net.censoring import Censoring, is_disturbed
from estimator.methods.net.clients import Epoch, flows_on
from estimator.methods.net.displacement import odd_ratios
from estimator.methods.net.favouritism import Plateaus, gives_covert_probes_less, unchecked_ceiling
from estimator.methods.net.filter import GAUSSIAN, PAIR, run_filter
from estimator.methods.net.variation import TELLING_SHARE, surprise
from estimator.pairs import GUARD, Mark, Pairs, classes_of

# What a flood gets through a real relay differs by about this much from what its link should give.
_REAL_ERROR, _SIMULATED_ERROR = 0.025, 0.001
# The spread of log(capacity / weight) on the public network, with room for a bounded relay being an unusual one.
_WEIGHT_ERROR = 0.7
_LATEST = np.dtype([("time", float), ("weight", float), ("group", float), ("error", float), ("covert", int)])


class Beliefs:
    def __init__(self, calibration: Calibration, censoring: Censoring, is_count_given: bool) -> None:
        self.calibration, self._censoring, self._is_count_given = calibration, censoring, is_count_given
        self._beliefs, self._latest = np.zeros((0, 2), GAUSSIAN), np.zeros(0, _LATEST)
        self._by_kind: list[Array] = []
        """The beliefs from overt and from covert pairs alone, once there are any of the latter."""
        self._plateaus = Plateaus()

    def update(self, epoch: Epoch) -> None:
        pairs, calibration = epoch.pairs, self.calibration
        relays = int(pairs.relay.max(initial=-1)) + 1
        self._beliefs, self._latest = grown(self._beliefs, relays, 0), grown(self._latest, relays, 0)
        flows = flows_on(pairs, np.zeros(len(pairs), np.int64), [epoch.hops], calibration.demand)
        rows = np.zeros(len(pairs), PAIR)
        rows["probes"], rows["flows"] = np.column_stack([pairs.m1, 2 * pairs.shared]), pairs.flows
        rows["rate"], rows["square"], rows["squeezed"] = flows.mean, flows.square, flows.squeezed
        rows["clients"] = calibration.clients_on(pairs)
        rows["elapsed"] = np.clip(pairs.time - self._latest["time"][pairs.relay], 0, 3e7)
        disturbed = is_disturbed(pairs, calibration.load.noise)
        rows["is_censored"], rows["is_live"] = self._censoring(pairs) | disturbed, pairs.marked(Mark.LIVE)
        rows["probes"][disturbed, 0] = 0  # Either step may be the spoilt one, so only the lower is a safe bound.
        rows["odd_chance"], rows["odd_density"] = odd_ratios(pairs)
        if not self._is_count_given:
            rows["clients"] *= self._surprise(rows, self._beliefs[pairs.relay, 0])
        self._check(pairs, rows)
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
        beliefs = self._beliefs
        suspicions = self._plateaus.ignore_weights(len(beliefs)) * Suspicion.IGNORES_WEIGHT.value
        if self._by_kind:
            favours = gives_covert_probes_less(*self._by_kind)
            beliefs = np.where(favours[:, None], self._by_kind[1], beliefs)
            suspicions += favours * Suspicion.FAVOURS_PROBES.value
        best, rival = beliefs.T
        capacity, is_bound = np.where(best["chance"] > 0, np.exp(best["centre"]), np.nan), best["pairs"] == 0
        (low, high), (rival_low, rival_high) = self._interval(best), self._interval(rival)
        is_open = rival["chance"] > 0.025
        low, high = np.where(is_open, np.fmin(low, rival_low), low), np.where(is_open, np.fmax(high, rival_high), high)
        if self._by_kind:
            ceiling = unchecked_ceiling(self._by_kind[0], self._by_kind[1], self._latest["covert"])
            suspicions += (capacity > ceiling) * Suspicion.UNCHECKED.value
            capacity = np.minimum(capacity, ceiling)
            low = np.minimum(low, capacity)
        capacity = np.where(is_bound, np.fmax(capacity, self._implied_by_weight(capacity, is_bound)), capacity)
        high = np.where(is_bound, np.fmax(high, capacity) * np.exp(Z * _WEIGHT_ERROR), high)
        capacity[best["chance"] == 0] = np.nan
        inferred = 1 - (1 - best["share"]) * np.exp(best["centre"]) / capacity
        return Capacities(capacity, low, high, self.calibration.load, is_bound, inferred, suspicions)

    def _check(self, pairs: Pairs, rows: Array) -> None:
        is_covert, calibration = pairs.marked(Mark.COVERT), self.calibration
        np.add.at(self._latest["covert"], pairs.relay[is_covert], 1)
        if is_covert.any() and not self._by_kind:
            self._by_kind = [self._beliefs.copy(), np.zeros_like(self._beliefs)]
        self._by_kind = [grown(beliefs, len(self._beliefs), 0) for beliefs in self._by_kind]
        for beliefs, own in zip(self._by_kind, (~is_covert, is_covert), strict=False):
            run_filter(beliefs, pairs.relay[own], rows[own], calibration.load.noise, calibration.variation.passing)
        # Clients keep their guards for months, so only the other positions' traffic is sure to follow the weight.
        traffic = rows["clients"] * rows["rate"][:, 1] * (1 - pairs.p[:, GUARD] / np.maximum(pairs.w, 1e-300))
        telling = ~is_covert & ~rows["is_censored"]
        self._plateaus.add(pairs.relay[telling], traffic[telling], rows["probes"][telling, 1])

    def _interval(self, belief: Array) -> tuple[Floats, Floats]:
        below, above = self.calibration.interval(belief["share"], belief["variance"] + self._latest["error"] ** 2)
        return np.exp(belief["centre"]) * below, np.exp(belief["centre"]) * above

    def _implied_by_weight(self, capacity: Floats, is_bound: Bools) -> Floats:
        """What would keep each relay's weight as it is, beside the measured relays'."""
        weight, implied = self._latest["weight"], np.full(len(capacity), np.nan)
        for group in np.unique(self._latest["group"][is_bound]):
            alike = self._latest["group"] == group
            if (measured := alike & ~is_bound & (weight > 0)).any():
                implied[alike] = weight[alike] * capacity[measured].sum() / weight[measured].sum()
        return implied

    def _surprise(self, rows: Array, belief: Array) -> float:
        telling = (
            (belief["pairs"] > 1) & ~rows["is_censored"] & (belief["share"] > TELLING_SHARE) & (rows["clients"] > 10)
        )
        rows, capacity = rows[telling], np.exp(belief["centre"][telling])
        return surprise((capacity - rows["probes"].mean(axis=1)) / (rows["clients"] * rows["rate"].mean(axis=1)))
