"""What is known of each relay, as columns in one order, for the report and for `estimate --relay`."""

import time
from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from estimator.coverage import weight_shares
from estimator.log.history import History
from estimator.log.measurements import Measurements
from estimator.log.record import Record, Step
from estimator.pairs import CLASS_NAMES, Mark, classes_of
from estimator.support.arrays import Array, Floats, Ints
from estimator.tracker import Estimates
from estimator.v3bw.eligibility import Eligibility, eligibility_of
from estimator.v3bw.scaling import Values, values_of
from prober.service.health import Deployment


class RelayFacts:
    """A relay's place is its index in `names`. NaN means unknown."""

    def __init__(
        self,
        measurements: Measurements,
        estimates: Estimates,
        deployment: Deployment | None = None,
        now: float | None = None,
    ) -> None:
        self.measurements, self.estimates, pairs = measurements, estimates, measurements.pairs
        self.deployment, self.history = deployment or Deployment(current=measurements.listed), History(measurements)
        self.now = time.time() if now is None else now
        self.names = sorted({*(pairs.fingerprints[i] for i in np.unique(pairs.relay)), *measurements.latest})
        self.place = {fingerprint: i for i, fingerprint in enumerate(self.names)}
        self.place_of_pair: Ints = np.array([self.place.get(f, -1) for f in pairs.fingerprints], np.int64)[pairs.relay]
        self.last_row = np.full(len(self.names), -1)
        """Of each relay's last pair."""
        self.last_row[self.place_of_pair] = np.arange(len(pairs))
        self.pair_count = np.bincount(self.place_of_pair, minlength=len(self.names))
        self.weight, p = np.full(len(self.names), np.nan), np.zeros((len(self.names), 3))
        for relay, record in measurements.latest.items():
            p[self.place[relay]] = record.p_guard, record.p_middle, record.p_exit
        self.weight[self.place_of_pair], p[self.place_of_pair] = pairs.weight, pairs.p
        for relay, record in (self.deployment.current or {}).items():
            if relay in self.place and record.weight is not None:
                self.weight[self.place[relay]] = record.weight
        self.kind, self.share = classes_of(p), weight_shares(p, self.weight, self.history.listed_relays())
        self.capacity, self.low, self.high, self.inferred = (
            self.by_place(estimates, column)
            for column in (estimates.capacity, estimates.low, estimates.high, estimates.inferred)
        )
        if estimates.is_bound is None:  # The method takes every pair at face value.
            is_measurement = ~pairs.marked(Mark.LIMITED | Mark.DISAGREE)
            self.is_bound = (self.pair_count > 0) & (
                np.bincount(self.place_of_pair, is_measurement, len(self.names)) == 0
            )
        else:
            self.is_bound = self.by_place(estimates, estimates.is_bound) == 1
        self.weight_ratio = self.share_ratios(self.weight, np.where(self.is_bound, np.nan, self.capacity))
        """Its share of its class's weight, over its share of the class's capacity. It is NaN for a lower bound."""
        compared = np.where(np.isfinite(self.weight_ratio), self.capacity, np.nan)
        self.misplaced = (self.weight_ratio - 1) * compared / max(float(np.nansum(compared)), 1e-300)
        """The share of all traffic that it gets above what its capacity justifies, or below if negative."""
        self.failure_count = Counter(failure.fingerprint for failure in measurements.failures)
        self.last_failure: Mapping[str, Record] = {failure.fingerprint: failure for failure in measurements.failures}

    @cached_property
    def nicknames(self) -> list[str]:
        latest = self.measurements.latest
        return [latest[name].nickname[:100] if name in latest else "" for name in self.names]

    @cached_property
    def eligibility(self) -> Eligibility:
        options, current = self.deployment.options, self.deployment.current
        return eligibility_of(self.history, self.now, options, current, self.estimates.as_dict())

    @cached_property
    def values(self) -> Values:
        """What a bandwidth file would say now."""
        return values_of(self.estimates.as_dict(), self.eligibility, self.deployment.options)

    def label(self, place: int) -> str:
        return self.nicknames[place] or self.names[place][:8]

    def class_name(self, place: int) -> str:
        return CLASS_NAMES[self.kind[place]]

    def by_place(self, estimates: Estimates, values: Array | None) -> Floats:
        column = np.full(len(self.names), np.nan)
        if values is not None:
            column[[self.place[relay] for relay in estimates.fingerprints]] = values
        return column

    def column(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(name, np.nan) for name in self.names])

    def share_ratios(self, ours: Floats, theirs: Floats) -> Floats:
        """Within each class, among the relays that have both."""
        both = (ours >= 0) & (theirs > 0)
        sums = [np.bincount(self.kind[both], values[both], 3) for values in (ours, theirs)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(both, ours / theirs * (sums[1] / sums[0])[self.kind], np.nan)

    def last_steps(self, place: int) -> tuple[Step, ...]:
        """Of its last pair. Where the input has no steps, the two that make a pair."""
        if (record := self.last_record(place)) and record.steps:
            return record.steps
        if (row := self.last_row[place]) < 0:
            return ()
        pairs = self.measurements.pairs
        width, m1, m2, first = (
            int(pairs.width[row]),
            float(pairs.m1[row]),
            float(pairs.m2[row]),
            float(pairs.first[row]),
        )
        both = Step((width, width), (m2 if np.isnan(first) else first, m2), 0)
        return tuple(step for step in (Step((width, 0), (m1, 0), 0), both) if not np.isnan(step.total))

    def last_limit(self, place: int) -> str:
        """As the log names it; nothing where that is not known."""
        if (record := self.last_record(place)) and record.limit:
            return record.limit
        return "target" if self.measurements.pairs.marks[self.last_row[place]] & Mark.FILLED else ""

    def last_record(self, place: int) -> Record | None:
        record, row = self.measurements.last_pairs.get(self.names[place]), self.last_row[place]
        return record if record and record.time == self.measurements.pairs.time[row] else None
