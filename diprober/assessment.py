"""All that we know of each relay, worked out once. Every command, the report and the Python API show this object.

A relay's numbers form a chain from its measurements to its vote, and each link is a column:

    probes + clients + from_weight - link_cut = capacity      the estimate, and the parts that the method made it of
    capacity, scaled and capped = vote                        what the bandwidth file would say

`limited_by` is the one main reason for the estimate. It follows from those numbers, so an explanation cannot
contradict them: a stated rate limit is the reason only if the estimate is near it. A *pair* is the result of one visit
with two probes. Rates are bytes/s, and NaN means unknown.
"""

import copy
import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from estimator import scoring
from estimator.arrays import Array, Bools, Floats, Ints, looked_up
from estimator.interface import Estimator, Load
from estimator.log.history import History
from estimator.log.measurements import Measurements
from estimator.log.record import Record, Step
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE, check_method
from estimator.methods.net.kept_traffic import LEAST_DELIVERED
from estimator.methods.net.method import SelfCalibrating
from estimator.pairs import CLASS_NAMES, NO_RATE_LIMIT, Pairs, classes_of
from estimator.plugins import AnyMethod, estimator_of, label_of
from estimator.progress import Progress
from estimator.tabular import Columns, Tabular
from estimator.tracker import Estimates, Tracker
from estimator.v3bw.eligibility import Eligibility, eligibility_of
from estimator.v3bw.scaling import Values, values_of
from estimator.v3bw.writer import bandwidth_file
from prober.service.health import Deployment, Health, health_of

LIMITS = {
    "shared-link": "a link that it shares",
    "rate-limit": "its rate limit",
    "machine": "this machine's CPU",
    "target": "the relay or its link",
    "paths": "the probes' paths",
    "link": "the scanner's link",
    "destination": "the destination",
    "cpu": "the scanner's CPU",
    "budget": "the scanner's limits",
}
"""The values of `limited_by`, which is empty where the input does not say."""
# The log has a CPU load only for a relay that runs on the scanner's own machine.
_FULL_CPU = 0.85
# A rate this little above a limit is a measurement's error.
_OUTRUN = 1.05


@dataclass(frozen=True)
class Method:
    """An estimator's name, and what it is told."""

    name: str = DEFAULT_METHOD
    load: Load = field(default_factory=Load)
    tolerance: float = DEFAULT_TOLERANCE
    own: AnyMethod | None = None
    """The user's class or fresh estimator, if the name is only its label."""

    @classmethod
    def of(cls, given: AnyMethod, load: Load | None = None, tolerance: float = DEFAULT_TOLERANCE) -> "Method":
        if isinstance(given, str):
            return cls(check_method(given), load or Load(), tolerance)
        return cls(label_of(given), load or Load(), tolerance, given)

    def build(self) -> Estimator:
        return estimator_of(self.name if self.own is None else copy.deepcopy(self.own), self.load, self.tolerance)

    def run(self, pairs: Pairs) -> Estimates:
        return estimates_of(pairs if self.load.reports else pairs.without_reports(), self.build())


def estimates_of(pairs: Pairs, estimator: Estimator) -> Estimates:
    with Progress("Estimating"):
        tracker = Tracker(estimator)
        tracker.feed(pairs)
        return replace(tracker.estimates(), pairs=pairs)


class Assessment(Tabular):
    """Each array has a row for each of `fingerprints`: the relays in the input, and any others in the consensus.

    Everything is worked out when it is first needed, so that an output pays only for what it shows.
    """

    def __init__(
        self,
        measurements: Measurements,
        method: Method,
        deployment: Deployment | None = None,
        now: float | None = None,
        truth: Mapping[str, float] | None = None,
    ) -> None:
        self.measurements = measurements
        self.method = method
        self.deployment = deployment or Deployment(current=measurements.listed)
        self.time = time.time() if now is None else now
        """The time for which the verdict and the next visits hold."""
        self._truth = truth or {}

    def columns(self) -> Columns:
        names = "capacity", "low", "high", "probes", "clients", "from_weight", "link_cut", "vote", "weight"
        return {
            "fingerprint": self.fingerprints,
            "nickname": self.nicknames,
            "class": [CLASS_NAMES[kind] for kind in self.classes.tolist()],
            **{name: getattr(self, name) for name in names},
            "lower_bound": self.is_bound,
            "limited_by": self.limited_by,
            **({"truth": self.truth} if self.has_truth else {}),
        }

    def _summary(self) -> str:
        return f"{len(self.fingerprints):,} relays, {len(self.estimates.fingerprints):,} of them with an estimate"

    # The relays

    @cached_property
    def fingerprints(self) -> list[str]:
        """The relays in the input, and any others in the consensus. Each array has a row for each."""
        pairs = self.measurements.pairs
        measured = (pairs.fingerprints[relay] for relay in np.flatnonzero(np.bincount(pairs.relay)).tolist())
        return sorted({*measured, *self.measurements.latest, *(self.deployment.current or ())})

    @cached_property
    def rows(self) -> dict[str, int]:
        """Each relay's row."""
        return {fingerprint: row for row, fingerprint in enumerate(self.fingerprints)}

    def column(self, values: Mapping[str, float]) -> Floats:
        return looked_up(values, self.fingerprints, np.nan)

    def spread(self, estimates: Estimates, values: Array | None) -> Floats:
        """Puts one of the columns of some estimates into these rows."""
        column = np.full(len(self.fingerprints), np.nan)
        if values is not None:
            column[looked_up(self.rows, estimates.fingerprints, -1, np.int64)] = values
        return column

    def _descriptions(self, relay: str) -> list[Record]:
        """What the consensus says of it now, and then its latest record."""
        records = (self.deployment.current or {}).get(relay), self.measurements.latest.get(relay)
        return [record for record in records if record]

    def _described(self, name: str, in_pairs: Floats) -> Floats:
        """A field of the newest description that has it. A table has it only in its pairs."""
        known = ([getattr(record, name) for record in self._descriptions(relay)] for relay in self.fingerprints)
        column = np.array([next((value for value in values if value is not None), None) for values in known], float)
        return np.where(np.isnan(column), np.append(in_pairs, np.nan)[self.last_pairs], column)

    @cached_property
    def nicknames(self) -> list[str]:
        known = (filter(None, (record.nickname for record in self._descriptions(each))) for each in self.fingerprints)
        return [next(names, "")[:100] for names in known]

    def label(self, row: int) -> str:
        return self.nicknames[row] or self.fingerprints[row][:8]

    @cached_property
    def _probabilities(self) -> Floats:
        """Of each position, at the relay's last pair or else as it is described."""
        p = np.zeros((len(self.fingerprints), 3))
        for row in np.flatnonzero(self.last_pairs < 0).tolist():
            for record in self._descriptions(self.fingerprints[row])[:1]:
                p[row] = record.p_guard, record.p_middle, record.p_exit
        has_pair = self.last_pairs >= 0
        p[has_pair] = self.measurements.pairs.p[self.last_pairs[has_pair]]
        return p

    @cached_property
    def classes(self) -> Ints:
        return classes_of(self._probabilities)

    @cached_property
    def weight(self) -> Floats:
        """Each relay's consensus weight. In bytes/s."""
        return self._described("weight", self.measurements.pairs.weight)

    @cached_property
    def weight_share(self) -> Floats:
        """Its share of the whole network's weight. The shares add up to less than 1 if relays are missing."""
        return scoring.weight_shares(self._probabilities, self.weight, self.history.listed_relays())

    @cached_property
    def rate_limit(self) -> Floats:
        """As its descriptor states it."""
        stated = self._described("advertised", self.measurements.pairs.advertised)
        return np.where((stated > 0) & (stated < NO_RATE_LIMIT), stated, np.nan)

    # Their measurements

    @cached_property
    def pair_rows(self) -> Ints:
        """The row of each pair's relay."""
        pairs = self.measurements.pairs
        return looked_up(self.rows, pairs.fingerprints, -1, np.int64)[pairs.relay]

    @cached_property
    def pair_counts(self) -> Ints:
        return np.bincount(self.pair_rows, minlength=len(self.fingerprints))

    @cached_property
    def last_pairs(self) -> Ints:
        """The index of each relay's last pair, or -1."""
        last = np.full(len(self.fingerprints), -1)
        last[self.pair_rows] = np.arange(len(self.pair_rows))
        return last

    def last_record(self, row: int) -> Record | None:
        """Of its last pair, if that came from a log."""
        record = self.measurements.last_pairs.get(self.fingerprints[row])
        return record if record and record.time == self.measurements.pairs.time[self.last_pairs[row]] else None

    def last_steps(self, row: int) -> tuple[Step, ...]:
        """Of its last pair. Where the input has no steps, the two that make a pair."""
        if (record := self.last_record(row)) and record.steps:
            return record.steps
        if (last := self.last_pairs[row]) < 0:
            return ()
        pairs = self.measurements.pairs
        width, m2 = int(pairs.width[last]), float(pairs.m2[last])
        alone = Step((width, 0), (float(pairs.m1[last]), 0), 0)
        both = Step((width, width), (float(2 * pairs.shared[last] - m2), m2), 0)
        return tuple(step for step in (alone, both) if not math.isnan(step.total))

    @cached_property
    def failure_counts(self) -> Counter[str]:
        return Counter(failure.fingerprint for failure in self.measurements.failures)

    @cached_property
    def last_failures(self) -> dict[str, Record]:
        return {failure.fingerprint: failure for failure in self.measurements.failures}

    # The estimate and its parts

    @cached_property
    def estimates(self) -> Estimates:
        """The method's `Estimates`."""
        return self.method.run(self.measurements.pairs)

    def estimates_over_time(self, most: int) -> list[tuple[float, Estimates]]:
        """At up to so many evenly spaced epochs, the last included."""
        estimator = self.method.build()
        tracker = Tracker(estimator)
        epochs = list(self.measurements.pairs.epochs())
        every = math.ceil(len(epochs) / most)
        found = []
        for number, epoch in enumerate(epochs, 1):
            tracker.feed(epoch if self.method.load.reports else epoch.without_reports())
            if not isinstance(estimator, SelfCalibrating) and (len(epochs) - number) % every == 0:
                found.append((float(epoch.time.max()), tracker.estimates()))
        if isinstance(estimator, SelfCalibrating):
            return [(moment, tracker.named(capacities)) for moment, capacities in estimator.retrace(every)]
        return found

    @cached_property
    def capacity(self) -> Floats:
        return self.spread(self.estimates, self.estimates.capacity)

    @cached_property
    def low(self) -> Floats:
        """This and `high` are the ends of its 95% interval."""
        return self.spread(self.estimates, self.estimates.low)

    @cached_property
    def high(self) -> Floats:
        return self.spread(self.estimates, self.estimates.high)

    @cached_property
    def is_bound(self) -> Bools:
        """No probe has filled it."""
        if self.estimates.is_bound is not None:
            return np.asarray(self.spread(self.estimates, self.estimates.is_bound) == 1)
        is_measurement = ~self.measurements.pairs.lower_bound
        measurements = np.bincount(self.pair_rows, is_measurement, len(self.fingerprints))
        return np.asarray((self.pair_counts > 0) & (measurements == 0))

    @cached_property
    def probes(self) -> Floats:
        """What the probes measured. This and the other parts are NaN if the method does not tell them."""
        return self.spread(self.estimates, self.estimates.probes)

    @cached_property
    def clients(self) -> Floats:
        """What its clients are inferred to have kept meanwhile."""
        inferred = self.spread(self.estimates, self.estimates.inferred)
        return np.maximum(inferred * (self.capacity + self.link_cut), 0)

    @cached_property
    def from_weight(self) -> Floats:
        """What a relay that no probe has filled gets beyond that, because of its weight."""
        rest = self.capacity + self.link_cut - self.probes - self.clients
        return np.where(self.is_bound, np.maximum(rest, 0), 0 * self.probes)

    @cached_property
    def link_cut(self) -> Floats:
        """What is taken off, so that the relays behind a shared link fit into it."""
        cut = np.nan_to_num(self.spread(self.estimates, self.estimates.link_cut))
        return np.where(np.isnan(self.probes), np.nan, cut)

    @cached_property
    def outran_its_limit(self) -> Bools:
        """The probes measured more than its stated rate limit."""
        return np.asarray(np.where(np.isnan(self.probes), self.capacity, self.probes) > _OUTRUN * self.rate_limit)

    @cached_property
    def limited_by(self) -> list[str]:
        """A key of LIMITS for each relay, or nothing."""
        return [self._limit_of(row) for row in range(len(self.fingerprints))]

    def _limit_of(self, row: int) -> str:
        if math.isnan(self.capacity[row]):
            return ""
        if self.link_cut[row] > 0:
            return "shared-link"
        is_near_its_limit = self.capacity[row] >= LEAST_DELIVERED * self.rate_limit[row]
        if is_near_its_limit and not self.is_bound[row] and not self.outran_its_limit[row]:
            return "rate-limit"
        last = self.last_record(row)
        if last and (last.cpu_load or 0) >= _FULL_CPU and last.limit in ("target", "paths", "cpu"):
            return "machine"
        if not self.is_bound[row]:
            return "target"
        return last.limit if last and last.limit and last.limit != "target" else ""

    # The vote

    @cached_property
    def history(self) -> History:
        return History(self.measurements)

    @cached_property
    def eligibility(self) -> Eligibility:
        options, current = self.deployment.options, self.deployment.current
        return eligibility_of(self.history, self.time, options, current, self.estimates.as_dict())

    @cached_property
    def values(self) -> Values:
        """The bandwidth file's values, with their scale and their caps."""
        return values_of(self.estimates.as_dict(), self.eligibility, self.deployment.options)

    @cached_property
    def vote(self) -> Floats:
        """Its value in the bandwidth file."""
        return 1000 * self.column(self.values.bw)

    def bandwidth_file(self) -> str:
        """The text of the bandwidth file."""
        options, current = self.deployment.options, self.deployment.current
        capacities = self.estimates.as_dict()
        return bandwidth_file(capacities, self.history, self.time, options, current, self.estimates.bounded())

    @cached_property
    def health(self) -> Health:
        """The verdict on the scan, as `diprober status` gives it."""
        return health_of(self.history, self.time, self.deployment)

    def next_visit(self, row: int) -> float:
        """About when it is due. That is infinite if it will get none, and NaN if nothing tells."""
        relay, current = self.fingerprints[row], self.deployment.current
        wait = max(self._usual_wait, self.deployment.options.intervals.get(relay, 0.0))
        if math.isinf(wait) or (current is not None and relay not in current):
            return math.inf
        return self.history.last_attempt[relay] + wait if wait and relay in self.history.last_attempt else math.nan

    @cached_property
    def _usual_wait(self) -> float:
        """The median time between two visits. Before there are any, that of a pass."""
        pairs, history, config = self.measurements.pairs, self.history, self.deployment.config
        order = np.argsort(pairs.relay, kind="stable")
        is_return = (np.diff(pairs.relay[order]) == 0) & (np.diff(pairs.epoch[order]) > 0)
        gaps = np.diff(pairs.time[order])[is_return]
        # In the first pass, the few relays that are visited again are those that came out of turn.
        has_come_round = 2 * len(gaps) > len(history.last_success)
        usual = float(np.median(gaps)) if has_come_round else history.pass_seconds(self.eligibility.network) or 0.0
        return max(usual, (config and config.scanner.period) or 0.0)

    # The consensus and the truth beside the estimates

    @cached_property
    def _filled_capacity(self) -> Floats:
        """A lower bound does not show what weight a relay should have."""
        return np.where(self.is_bound, np.nan, self.capacity)

    @cached_property
    def weight_ratio(self) -> Floats:
        """Its share of its class's weight, over its share of the class's capacity."""
        return scoring.on_the_scale_of(self._filled_capacity, self.weight, self.classes) / self._filled_capacity

    @cached_property
    def compared_share(self) -> float:
        """The share of the network's weight that is on the relays with a `weight_ratio`."""
        return float(self.weight_share[np.isfinite(self.weight_ratio)].sum())

    @cached_property
    def consensus_misplaced(self) -> float:
        """The share of those relays' traffic that the consensus sends to the wrong one, if the estimates are right."""
        return scoring.total_moved(scoring.traffic_moved(self._filled_capacity, self.weight, self.classes))

    @cached_property
    def excess_traffic(self) -> Floats:
        """The share of the whole network's traffic that it gets beyond its due, or short of it if negative."""
        return self.compared_share * scoring.traffic_moved(self._filled_capacity, self.weight, self.classes)

    @property
    def has_truth(self) -> bool:
        return bool(self._truth)

    @cached_property
    def truth(self) -> Floats:
        """Each relay's true capacity, if that was given. In bytes/s."""
        return self.column(self._truth)

    @cached_property
    def score(self) -> scoring.Score:
        """The `Score` against the truth."""
        return self.score_of(self.estimates, self._truth)

    def score_of(self, estimates: Estimates, truth: Mapping[str, float]) -> scoring.Score:
        """Of any method's estimates. Relays without a pair are left out, since no method could know them."""
        true = np.where(self.pair_counts > 0, self.column(truth), np.nan)
        capacity, low, high = (
            self.spread(estimates, each) for each in (estimates.capacity, estimates.low, estimates.high)
        )
        return scoring.score(capacity, true, self.classes, low, high, self.weight, estimates.has_scale)
