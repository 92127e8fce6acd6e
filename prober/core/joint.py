"""Which relays to test for a shared link, and when. `estimator/joint.py` says what such a test shows.

Joint tests earn a share of the bytes that pairs take. They go in this order, and the last two wait for that credit:

    repeats      a set whose last test left a doubt, which is tested again at once and with other helpers
    unrelated    now and then, relays of about one rate on different hosts
    hosts        the groups that were found before, and the relays on one address
    circles      one relay for each host in a subnet or a family

The `JointHistory` is a function of the log. A `JointPlanner` lines up the sets from it, and lasts for one epoch.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from estimator.joint import MEMORY_SECONDS, JointTest, finding_of
from estimator.log.record import JointMember, OwnLimit, Record, joint_test_of
from prober.core.expectations import Need
from prober.core.network import NetworkView, Position, Relay
from prober.core.settings import Settings

# As many as tor allows on one address.
_MOST_MEMBERS = 8
_DAY = 86400.0
# The least time between two tests of a set. A group is retested sooner, so that it recovers if it has moved apart.
_GROUP_EVERY, _OTHERS_EVERY = _DAY, 3 * _DAY
_MOST_IN_A_ROW = 3
# A test of unrelated relays costs about six pairs, so this gives them a tenth of the joint tests' bytes.
_PAIRS_EARNED_FOR_UNRELATED = 60
# Under a budget, tests that had saved up for longer would keep newcomers waiting.
_SAVED_SECONDS = 3600.0
# Each member is loaded for two steps of a test, as for two of a pair.
_LOADED_SECONDS = 8.0
# Relays on one link all seem as fast as the link, so unrelated ones are drawn from this many that are nearest in rate.
_ALIKE = 100
# A relay cannot foresee its test, since each wait and each rank is scaled by a random factor in this range.
_LUCK = 0.7, 1.3

Names = frozenset[str]


@dataclass(frozen=True)
class Participant:
    relay: Relay
    side: int
    position: Position
    need: Need


@dataclass(eq=False)
class JointVisit:
    """One joint test. A driver probes side 1 alone, then side 0 alone, and then both."""

    members: Sequence[Participant]
    link_rate: float
    labels: Mapping[str, Any]
    """The fields that all records of its epoch have."""

    @property
    def names(self) -> Names:
        return _names(member.relay for member in self.members)

    @property
    def rate(self) -> float:
        """What to book on our link."""
        return sum(member.need.rate for member in self.members)

    @property
    def cost(self) -> float:
        """The bytes that it is expected to take."""
        return _LOADED_SECONDS * min(self.rate, 2 * self.link_rate)

    def record(self, time: float, members: Sequence[JointMember], **fields: Any) -> Record:
        """A test that one side was too slow for rules out nothing, so it gets the limit `paths`."""
        relay = self.members[0].relay
        record = relay.record(time=round(time, 3), type="joint", members=tuple(members), **self.labels, **fields)
        test = joint_test_of(record)
        if test.is_conclusive and not test.shows_sharing and any(self._fell_short(test, side) for side in (0, 1)):
            record.limit = "paths"
        return record

    def _fell_short(self, test: JointTest, side: int) -> bool:
        """Whether the side alone got under half of what its fastest member should, as through slow helpers."""
        got = sum(member.alone for member in test.members if member.side == side)
        return got < max(member.need.rate for member in self.members if member.side == side) / 2


class JointHistory:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.credit = 0.0
        """The bytes that tests may still take."""
        self.series: dict[Names, list[JointTest]] = {}
        """The tests of each set, oldest first."""
        self.groups: dict[Names, None] = {}
        """The sets whose tests show a shared link."""
        self.in_doubt: dict[Names, int] = {}
        """The sets to test again at once, with how many tests each has had in a row."""
        self._earning_pairs = 0
        self._pair_bytes: dict[str, int] = {}
        """Of each relay's last pair."""
        self._pass_bytes = 0

    @property
    def unrelated_earned(self) -> int:
        """How many tests of unrelated relays the pairs have paid for so far."""
        return int(self._settings.joint_share * self._earning_pairs / _PAIRS_EARNED_FOR_UNRELATED)

    def hear_pair(self, record: Record) -> None:
        settings = self._settings
        is_first = record.fingerprint not in self._pair_bytes
        self._pass_bytes += record.received - self._pair_bytes.get(record.fingerprint, 0)
        self._pair_bytes[record.fingerprint] = record.received
        # Under a budget, the first pass does not wait for joint tests.
        if is_first and settings.has_budget:
            return
        self._earning_pairs += 1
        # Credit that finds no use is not saved up for a burst.
        most = settings.joint_share * min(2 * self._pass_bytes, settings.budget_rate * _SAVED_SECONDS)
        self.credit = min(self.credit + settings.joint_share * record.received, most)

    def hear_test(self, record: Record) -> None:
        test = joint_test_of(record)
        self.credit -= record.received
        earlier = [each for each in self.series.get(test.relays, ()) if each.time > test.time - MEMORY_SECONDS]
        series = self.series[test.relays] = [*earlier, test]
        self.groups.pop(test.relays, None)
        if finding_of(series):
            self.groups[test.relays] = None

        in_a_row = self.in_doubt.pop(test.relays, 0) + 1
        if not test.is_conclusive:
            # If our own link or CPU was full, it would be so again.
            leaves_doubt = test.spoilt_by not in get_args(OwnLimit)
        elif test.relays in self.groups:
            leaves_doubt = not test.shows_sharing
        else:
            leaves_doubt = any(each.shows_sharing for each in series[-in_a_row:])
        if leaves_doubt and in_a_row < _MOST_IN_A_ROW:
            self.in_doubt[test.relays] = in_a_row

    def overdue(self, relays: Names, now: float) -> float:
        """The time since their last test, over the least time between two."""
        tests = self.series.get(relays)
        since = min(now - tests[-1].time, MEMORY_SECONDS) if tests else MEMORY_SECONDS
        return since / (_GROUP_EVERY if relays in self.groups else _OTHERS_EVERY)


@dataclass
class JointPlanner:
    history: JointHistory
    settings: Settings
    rng: np.random.Generator
    ready: Callable[[Sequence[Relay]], list[Relay]]
    """Which of the relays on one host may be tested."""
    rate: Callable[[Relay], float]
    """What the probes get from a relay alone."""

    def __post_init__(self) -> None:
        self._due: Iterator[list[Relay]] | None = None
        self._unrelated_drawn = self.history.unrelated_earned
        self._proposed: dict[Names, JointTest | None] = {}
        """For each set that was proposed in this epoch, its last test at that time."""

    def look_again(self) -> None:
        """Lines up the sets anew when the next one is needed, since more relays may be ready now."""
        self._due = None

    def propose(self, view: NetworkView, now: float, link_rate: float, promised: float) -> list[Relay] | None:
        """The next set to test, if any. Running tests are expected to take the `promised` bytes."""
        for relays in self._candidates(view, now, link_rate, promised):
            names = _names(relays)
            last_test = self.history.series.get(names, [None])[-1]
            # A set that is under way, or that found no helpers, has had no test since it was proposed.
            is_repeated = names in self._proposed and self._proposed[names] is last_test
            if len(relays) > 1 and not is_repeated:
                self._proposed[names] = last_test
                return relays
        return None

    def _candidates(self, view: NetworkView, now: float, link_rate: float, promised: float) -> Iterator[list[Relay]]:
        yield from self._still_testable(self.history.in_doubt, view)
        if self._unrelated_drawn < self.history.unrelated_earned:
            self._unrelated_drawn = self.history.unrelated_earned
            yield self._draw_unrelated(view, link_rate)
        if self.history.credit > promised:
            if self._due is None:
                self._due = self._line_up(view, now, link_rate)
            while relays := next(self._due, None):
                yield relays

    def _still_testable(self, sets: Iterable[Names], view: NetworkView) -> Iterator[list[Relay]]:
        for names in list(sets):
            relays = [view.relays[name] for name in sorted(names) if name in view.relays]
            if len(relays) == len(names) and all(relay in self.ready(view.hosts[relay.host]) for relay in relays):
                yield relays

    def _line_up(self, view: NetworkView, now: float, link_rate: float) -> Iterator[list[Relay]]:
        """The circles are worked out only once the hosts are done."""
        groups = self._still_testable(self.history.groups, view)
        hosts = (self._heaviest_ready(relays) for relays in view.hosts.values() if len(relays) > 1)
        sets = {_names(relays): relays for relays in (*groups, *hosts) if len(relays) > 1}
        # A set belongs to the scanner host that has its first fingerprint.
        ours = [relays for names, relays in sets.items() if self.settings.is_ours(min(names))]
        yield from self._most_overdue_first(ours, now)
        yield from self._most_overdue_first(list(self._across_hosts(view, now, link_rate)), now)

    def _all_ready(self, view: NetworkView) -> Iterator[Relay]:
        return (relay for neighbours in view.hosts.values() for relay in self.ready(neighbours))

    def _heaviest_ready(self, relays: Sequence[Relay]) -> list[Relay]:
        ready = sorted(self.ready(relays), key=lambda relay: (-relay.weight, relay.fingerprint))
        return ready[:_MOST_MEMBERS]

    def _most_overdue_first(self, sets: list[list[Relay]], now: float) -> list[list[Relay]]:
        """Leaves out those that are not due. Weight ranks only those about as overdue, since cost grows with it too."""
        overdue = np.array([self.history.overdue(_names(relays), now) for relays in sets])
        is_due = overdue > self.rng.uniform(*_LUCK, len(sets))
        weight = np.array([sum(relay.weight for relay in relays) for relays in sets])
        order = np.lexsort((-weight * self.rng.uniform(*_LUCK, len(sets)), -overdue.round()))
        return [sets[place] for place in order[is_due[order]].tolist()]

    def _across_hosts(self, view: NetworkView, now: float, link_rate: float) -> Iterator[list[Relay]]:
        """The fastest relay stands for each host of a circle."""
        circles: defaultdict[str, dict[str, Relay]] = defaultdict(dict)
        in_circles = (relay for relay in self._all_ready(view) if relay.circles)
        for relay in sorted(in_circles, key=self.rate):
            for circle in relay.circles:
                circles[circle][relay.host] = relay
        tested = self._hosts_lately_tested(view, now) if circles else set()
        for by_host in circles.values():
            members = self._shuffled(list(by_host.values()))
            if len(members) < 2 or not self.settings.is_ours(min(_names(members))):
                continue
            members.sort(key=lambda relay: relay.host in tested)
            # A large circle takes several tests. A single host that is left over is tested with the first.
            rest = members
            while rest and rest[0].host not in tested:
                chosen = self._fitting(rest if len(rest) > 1 else [*rest, members[0]], link_rate)
                tested.update(relay.host for relay in chosen)
                rest = rest[len(chosen) :]
                yield chosen

    def _hosts_lately_tested(self, view: NetworkView, now: float) -> set[str]:
        """Those that were in a test with another host."""
        tested: set[str] = set()
        for names, tests in self.history.series.items():
            hosts = {view.relays[name].host for name in names if name in view.relays}
            if len(hosts) > 1 and now - tests[-1].time < _OTHERS_EVERY:
                tested |= hosts
        return tested

    def _draw_unrelated(self, view: NetworkView, link_rate: float) -> list[Relay]:
        """One relay is drawn by weight, and the others from those of about its rate, each on another host."""
        relays = sorted(self._all_ready(view), key=self.rate)
        weights = np.array([relay.weight for relay in relays])
        if not weights.any():
            return []
        centre = int(self.rng.choice(len(relays), p=weights / weights.sum()))
        alike = relays[max(centre - _ALIKE // 2, 0) : centre + _ALIKE // 2]
        on_hosts: dict[str, Relay] = {}
        for relay in [relays[centre], *self._shuffled(alike)]:
            on_hosts.setdefault(relay.host, relay)
        return self._fitting(list(on_hosts.values()), link_rate)

    def _fitting(self, relays: list[Relay], link_rate: float) -> list[Relay]:
        """The first of them, as far as they would leave room on our own link."""
        chosen = relays[:_MOST_MEMBERS]
        while len(chosen) > 2 and sum(map(self.rate, chosen)) > link_rate:
            chosen.pop()
        return chosen

    def _shuffled(self, relays: list[Relay]) -> list[Relay]:
        return [relays[place] for place in self.rng.permutation(len(relays)).tolist()]


def draw_sides(count: int, rng: np.random.Generator) -> list[int]:
    """A new split each time, since two relays on one side cannot be told to share."""
    sides: list[int] = rng.permutation(np.arange(count) % 2).tolist()
    return sides


def _names(relays: Iterable[Relay]) -> Names:
    return frozenset(relay.fingerprint for relay in relays)
