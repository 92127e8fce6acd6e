"""Counts each relay's recent successes and failures, for the bandwidth file and for monitoring."""

from collections import Counter, defaultdict

import numpy as np

from estimator.coverage import weight_shares
from estimator.joint import MEMORY_SECONDS, JointTest
from estimator.log.measurements import Measurements
from estimator.log.record import Record
from estimator.pairs import Mark
from estimator.parsing.values import MONTH

RECENT_DAYS = 5
"""Of the counts of successes and failures."""
VOTE_SECONDS = 28 * 86400.0
"""By default, a relay keeps its vote for so long after its last pair, as in sbws."""
SUCCESS = "success"
_DAY = 86400


class History:
    """Grows with the relays that the log names, and not with their pairs."""

    def __init__(self, *parts: Measurements) -> None:
        self.latest: dict[str, Record] = {}
        self.last_pairs: dict[str, Record] = {}
        self.spent: list[tuple[float, float]] = []
        """The times and the bytes of the last month's downloads, under a budget."""
        self.last_success: dict[str, float] = {}
        self.last_attempt: dict[str, float] = {}
        self._last_measured: dict[str, float] = {}
        """When each relay last had a pair that was more than a lower bound."""
        self.earliest = np.inf
        self.joint_tests: list[JointTest] = []
        self._outcomes: defaultdict[int, Counter[tuple[str, str, str]]] = defaultdict(Counter)
        self._epochs: dict[int, int] = {}
        for part in parts:
            self.add(part)

    @property
    def newest(self) -> float:
        """The time of the newest pair."""
        return max(self.last_success.values(), default=0.0)

    def add(self, measurements: Measurements) -> None:
        """Take measurements that were made after those already here."""
        pairs, names = measurements.pairs, measurements.pairs.fingerprints
        self.latest.update(measurements.latest)
        self.last_pairs.update(measurements.last_pairs)
        spent = [*self.spent, *measurements.spent]
        self.spent = [entry for entry in spent if entry[0] > spent[-1][0] - MONTH]
        tests = [*self.joint_tests, *pairs.joint]
        self.joint_tests = [test for test in tests if test.time >= tests[-1].time - MEMORY_SECONDS]
        self.earliest = min(self.earliest, pairs.time.min(initial=np.inf))
        last = dict(zip(pairs.relay.tolist(), pairs.time.tolist(), strict=True))
        for times in (self.last_success, self.last_attempt):
            times.update({names[relay]: time for relay, time in last.items()})
        sound = ~pairs.marked(Mark.LIMITED | Mark.DISAGREE)
        measured = dict(zip(pairs.relay[sound].tolist(), pairs.time[sound].tolist(), strict=True))
        self._last_measured.update({names[relay]: time for relay, time in measured.items()})
        days = (pairs.time // _DAY).astype(np.int64)
        for day in np.unique(days)[-RECENT_DAYS - 1 :].tolist():
            counts = np.bincount(pairs.relay[days == day]).tolist()
            self._outcomes[day].update({(names[r], SUCCESS, ""): n for r, n in enumerate(counts) if n})
            self._epochs.update(dict.fromkeys(np.unique(pairs.epoch[days == day]).tolist(), day))
        for failure in measurements.failures:
            relay = failure.fingerprint
            self._outcomes[int(failure.time // _DAY)][relay, failure.cause, failure.blame] += 1
            self.last_attempt[relay] = max(self.last_attempt.get(relay, 0), failure.time)
        for day in sorted(self._outcomes)[: -RECENT_DAYS - 1]:
            del self._outcomes[day]
        self._epochs = {epoch: day for epoch, day in self._epochs.items() if day in self._outcomes}

    def outcomes(self) -> Counter[tuple[str, str, str]]:
        """Recent counts by fingerprint, cause (or SUCCESS) and blame."""
        total: Counter[tuple[str, str, str]] = Counter()
        for day, counts in self._outcomes.items():
            if day >= max(self._outcomes) - RECENT_DAYS:
                total.update(counts)
        return total

    def spent_since(self, time: float) -> float:
        return sum(size for at, size in self.spent if at > time)

    def weight_covered(self, since: float) -> tuple[float, float]:
        """The parts of the network's weight that pairs have measured since then, and have only bounded."""
        recent = {relay: record for relay, record in self.latest.items() if record.time > since}
        p = np.array([(record.p_guard, record.p_middle, record.p_exit) for record in recent.values()]).reshape(-1, 3)
        shares = weight_shares(p, np.array([record.weight for record in recent.values()], float))
        measured, paired = (
            float(shares @ [times.get(relay, since) > since for relay in recent]) if recent else 0.0
            for times in (self._last_measured, self.last_success)
        )
        return measured, paired - measured

    def recent_rate(self) -> float | None:
        """What the probes received in the last epoch, in bytes/s, without attempts that were repeated."""
        epoch = max((record.epoch for record in self.latest.values()), default=0)
        records = [record for record in self.latest.values() if record.epoch == epoch and record.seconds]
        span = max((r.time for r in records), default=0) - min((r.time - r.seconds for r in records), default=0)
        return sum(record.received for record in records) / span if span > 0 else None

    def pass_seconds(self, network_size: int) -> int | None:
        half = self.time_to_cover_half(network_size)
        return half and 2 * half

    def recent_epochs(self) -> int:
        return len(self._epochs)

    def network_size(self) -> int:
        """The consensus's size at the newest record; failing that, the relays seen."""
        newest = max(self.latest.values(), key=lambda record: record.time, default=None)
        return (newest.consensus_relays if newest else 0) or len(self.last_attempt)

    def time_to_cover_half(self, network_size: int) -> int | None:
        """How long the latest half of the network took to measure, extrapolated if less is covered."""
        half = max(network_size // 2, 2)
        times = sorted(self.last_success.values(), reverse=True)[:half]
        return round((times[0] - times[-1]) * half / (len(times) - 1)) if len(times) > 1 else None
