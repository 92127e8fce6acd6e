"""Counts each relay's recent successes and failures, for the bandwidth file and for monitoring."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from estimator.arrays import Floats
from estimator.files.values import MONTH
from estimator.log.measurements import Measurements
from estimator.log.record import Record, Spent
from estimator.pairs import Mark
from estimator.scoring import weight_shares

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
        self.spent: list[Spent] = []
        """The last month's notes of what was downloaded, under a budget."""
        self.last_success: dict[str, float] = {}
        self.last_attempt: dict[str, float] = {}
        self.last_failed: dict[str, float] = {}
        """When each relay last failed an attempt that gave it a fair try."""
        self._last_measured: dict[str, float] = {}
        """When each relay last had a pair that was more than a lower bound."""
        self._places: dict[str, list[float]] = {}
        """Each relay's latest time, three position probabilities and weight. A table has those, but no records."""
        self.first_seen: dict[str, float] = {}
        self.failing_since: dict[str, float] = {}
        """The first failure after its last pair, or an earlier one if it has had a pair since."""
        self.earliest = np.inf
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
        if measurements.spent:
            oldest = measurements.spent[-1].time - MONTH
            self.spent += measurements.spent
            del self.spent[: next(place for place, note in enumerate(self.spent) if note.time > oldest)]
        self.earliest = min(self.earliest, pairs.time.min(initial=np.inf))
        self._note_visits(measurements)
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
            if not failure.is_ours_to_mend:
                self.last_failed[relay] = failure.time
            if self.failing_since.get(relay, -1) <= self.last_success.get(relay, -1):
                self.failing_since[relay] = failure.time
        for day in sorted(self._outcomes)[: -RECENT_DAYS - 1]:
            del self._outcomes[day]
        self._epochs = {epoch: day for epoch, day in self._epochs.items() if day in self._outcomes}

    def _note_visits(self, measurements: Measurements) -> None:
        pairs, names = measurements.pairs, measurements.pairs.fingerprints
        rows = list({relay: row for row, relay in enumerate(pairs.relay.tolist())}.values())
        places = np.c_[pairs.time[rows], pairs.p[rows], pairs.weight[rows]].tolist()
        found = dict(zip((names[relay] for relay in pairs.relay[rows].tolist()), places, strict=True))
        self.last_success |= {relay: place[0] for relay, place in found.items()}
        for relay in {*measurements.latest, *found}:
            if (record := self.latest.get(relay)) and record.type == "failure":
                weight = np.nan if record.weight is None else record.weight
                found[relay] = [record.time, record.p_guard, record.p_middle, record.p_exit, weight]
        self._places |= found
        self.last_attempt |= {relay: place[0] for relay, place in found.items()}
        relays, firsts = np.unique(pairs.relay, return_index=True)
        for relay, time in zip(relays.tolist(), pairs.time[firsts].tolist(), strict=True):
            self.first_seen[names[relay]] = min(self.first_seen.get(names[relay], time), time)
        for failure in measurements.failures:
            self.first_seen[failure.fingerprint] = min(self.first_seen.get(failure.fingerprint, np.inf), failure.time)

    def outcomes(self) -> Counter[tuple[str, str, str]]:
        """Recent counts by fingerprint, cause (or SUCCESS) and blame."""
        total: Counter[tuple[str, str, str]] = Counter()
        for day, counts in self._outcomes.items():
            if day >= max(self._outcomes) - RECENT_DAYS:
                total.update(counts)
        return total

    def spent_since(self, time: float) -> float:
        return sum(note.size for note in self.spent if note.time > time)

    def has_failed_since_its_pair(self, relay: str) -> bool:
        return self.last_failed.get(relay, -np.inf) > self.last_success.get(relay, -np.inf)

    def weight_covered(self, since: float, valued: Collection[str]) -> tuple[float, float]:
        """The shares of the network's weight on the `valued` relays that were filled, and on those only bounded.

        Relays that were tried `since` then make up the network, as far as the log shows it.
        """
        valued = set(valued)
        known = [relay for relay, time in self.last_attempt.items() if time >= since or relay in valued]
        if not known:
            return 0.0, 0.0
        places = np.array([self._places[relay] for relay in known])
        shares = weight_shares(places[:, 1:4], places[:, 4], self.listed_relays())
        has_value = np.array([relay in valued for relay in known])
        was_filled = np.array(
            [self._last_measured.get(relay, -np.inf) >= min(since, self.last_success.get(relay, 0)) for relay in known]
        )
        return float(shares @ (has_value & was_filled)), float(shares @ (has_value & ~was_filled))

    def positions_covered(self, relays: Iterable[str]) -> Floats:
        """The chance that a client's guard, middle and exit is one of these."""
        covered: Floats = np.array([self._places[relay][1:4] for relay in relays]).reshape(-1, 3).sum(axis=0)
        return covered

    def recent_rate(self) -> float | None:
        """What the probes received in the last epoch, in bytes/s, without attempts that were repeated."""
        epoch = max((record.epoch for record in self.latest.values()), default=0)
        records = [record for record in self.latest.values() if record.epoch == epoch and record.seconds]
        span = max((r.time for r in records), default=0) - min((r.time - r.seconds for r in records), default=0)
        return sum(record.received for record in records) / span if span > 0 else None

    def pass_seconds(self, network_size: int) -> int | None:
        """From nearly all relays, since the fast ones take far longer, and the very oldest may have left."""
        return _time_to_cover(self.last_attempt.values(), network_size, int(0.98 * network_size))

    def recent_epochs(self) -> list[int]:
        return sorted(epoch for epoch, day in self._epochs.items() if day >= max(self._outcomes) - RECENT_DAYS)

    def listed_relays(self) -> int:
        """The consensus's size at the newest record, or 0 if that does not say."""
        newest = max(self.latest.values(), key=lambda record: record.time, default=None)
        return newest.consensus_relays if newest else 0

    def fewest_listed_since(self, time: float) -> int:
        """The consensus's smallest size since then, which leaves out the relays that have only just come."""
        sizes = (record.consensus_relays for record in self.latest.values() if record.time >= time)
        return min(filter(None, sizes), default=0)

    def network_size(self) -> int:
        return self.listed_relays() or len(self.last_attempt)

    def time_to_cover_half(self, network_size: int) -> int | None:
        """How long the latest half of the network took to measure, extrapolated if less is covered."""
        return _time_to_cover(self.last_success.values(), max(network_size // 2, 2), network_size // 2)


def _time_to_cover(visits: Iterable[float], relays: int, judged_by: int) -> int | None:
    """So many relays, at the pace of the latest visits."""
    times = sorted(visits, reverse=True)[: max(judged_by, 2)]
    return round((times[0] - times[-1]) * relays / (len(times) - 1)) if len(times) > 1 else None
