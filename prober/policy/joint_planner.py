"""Which relays to test for a shared link, and when. No clock, no sockets: the simulator uses it too."""

import math
import random
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import get_args

from estimator.joint import MEMORY_SECONDS, JointTest, by_relays, finding_of
from estimator.log.record import OwnLimit

MOST_MEMBERS = 8
"""As many as tor allows on one address."""
_DAY = 86400.0
# The least time between two tests of a set. A group is retested sooner, so that it recovers if it has moved apart.
_GROUP_EVERY, _OTHERS_EVERY = _DAY, 3 * _DAY
_MOST_IN_A_ROW, _ROW_SECONDS = 3, 1800.0
_UNRELATED_SHARE = 0.1
# Under a budget, tests that had saved up for longer would keep newcomers waiting.
_SAVED_SECONDS = 3600.0
# Each member is loaded for two steps of a test, as for two of a pair.
_LOADED_SECONDS = 8.0
# Relays on one link all seem as fast as the link, so unrelated ones are drawn from this many that are nearest in rate.
_ALIKE = 100


@dataclass(frozen=True)
class Candidate:
    fingerprint: str
    weight: float
    rate: float
    """What the probes get from it alone."""
    host: str
    circles: tuple[str, ...] = ()
    """Its /24, its IPv6 prefix and its family."""


JointSet = tuple[Candidate, ...]


class Planner:
    """Joint tests may take `share` of the bytes that pairs take. The most overdue sets go first."""

    def __init__(
        self, share: float, rng: random.Random, tests: Iterable[JointTest] = (), budget_rate: float = math.inf
    ) -> None:
        self._share, self._rng, self._series = share, rng, by_relays(tests)
        self._most_saved = share * budget_rate * _SAVED_SECONDS if share else 0.0
        self._candidates: list[Candidate] = []
        self._due: deque[JointSet] = deque()
        self._repeats: deque[JointSet] = deque()
        self._under_way: set[frozenset[str]] = set()
        self._credit = self._unrelated_credit = self._link_rate = 0.0
        self._unrelated: JointSet = ()

    def earn(self, received: float) -> None:
        self._credit += self._share * (1 - _UNRELATED_SHARE) * received
        self._unrelated_credit += self._share * _UNRELATED_SHARE * received

    def survey(
        self, candidates: Sequence[Candidate], now: float, link_rate: float, is_ours: Callable[[str], bool]
    ) -> None:
        """Line up what is due. A set belongs to the scanner host that has its first fingerprint."""
        self._candidates, self._link_rate = sorted(candidates, key=lambda relay: relay.rate), link_rate
        self._series = by_relays(t for tests in self._series.values() for t in tests if t.time > now - MEMORY_SECONDS)
        # Credit that found no use is not saved up for a burst.
        self._credit = min(self._credit, 2 * self._share * _cost(candidates), self._most_saved)
        named, hosts = {relay.fingerprint: relay for relay in candidates}, defaultdict(list)
        for relay in candidates:
            hosts[relay.host].append(relay)
        found = [relays for relays, tests in self._series.items() if finding_of(tests) and relays <= named.keys()]
        on_a_host = [_heaviest(relays) for relays in hosts.values() if len(relays) > 1]
        sets = {_names(each): each for each in [*(tuple(map(named.__getitem__, sorted(r))) for r in found), *on_a_host]}
        first = [each for names, each in sets.items() if is_ours(min(names)) and self._is_due(names, now)]
        second = list(self._across_hosts(named, now, is_ours))
        self._due = deque(each for tier in (first, second) for each in sorted(tier, key=lambda s: self._rank(s, now)))

    def propose(self) -> JointSet | None:
        """The next set to test, if the credit allows one. The caller must pass the result to `note`."""
        while self._due and _names(self._due[0]) in self._under_way:
            self._due.popleft()
        self._unrelated = self._unrelated or self._draw_unrelated()
        if self._repeats:
            chosen = self._repeats.popleft()
        elif self._due and self._credit > 0:
            chosen = self._due.popleft()
        elif self._unrelated and self._unrelated_credit >= _cost(self._unrelated):
            chosen, self._unrelated = self._unrelated, ()
            self._unrelated_credit, self._credit = (
                self._unrelated_credit - _cost(chosen),
                self._credit + _cost(chosen),
            )
        else:
            return None
        self._credit -= _cost(chosen)
        self._under_way.add(_names(chosen))
        return chosen

    def note(self, joint_set: JointSet, test: JointTest | None, received: float) -> None:
        """A test that leaves the set in doubt, or was spoilt, is repeated at once, which is with other helpers."""
        self._under_way.discard(_names(joint_set))
        self._credit += _cost(joint_set) - received
        if test is None:
            return
        series = self._series.setdefault(test.relays, [])
        series.append(test)
        row, stands = [each for each in series if each.time > test.time - _ROW_SECONDS], bool(finding_of(series))
        if test.is_conclusive:
            is_open = not test.shows_sharing if stands else any(each.shows_sharing for each in row)
        else:
            is_open = test.spoilt_by not in get_args(OwnLimit)
        if is_open and len(row) < _MOST_IN_A_ROW:
            self._repeats.append(joint_set)

    def expected_bytes(self, joint_set: JointSet) -> float:
        return min(_cost(joint_set), 2 * _LOADED_SECONDS * self._link_rate)

    def sides(self, joint_set: JointSet) -> list[int]:
        """A new split each time, since two relays on one side cannot be told to share."""
        sides = [place % 2 for place in range(len(joint_set))]
        self._rng.shuffle(sides)
        return sides

    def _is_due(self, relays: frozenset[str], now: float) -> bool:
        return self._overdue(relays, now) > self._rng.uniform(0.7, 1.3)

    def _overdue(self, relays: frozenset[str], now: float) -> float:
        """The time since their last test, over the least time between two."""
        if not (tests := self._series.get(relays)):
            return MEMORY_SECONDS / _OTHERS_EVERY
        return (now - tests[-1].time) / (_GROUP_EVERY if finding_of(tests) else _OTHERS_EVERY)

    def _across_hosts(
        self, named: dict[str, Candidate], now: float, is_ours: Callable[[str], bool]
    ) -> Iterator[JointSet]:
        """One relay stands for each host of a prefix or a family."""
        tested: set[str] = set()
        for relays, tests in self._series.items():
            hosts = {named[relay].host for relay in relays if relay in named}
            tested |= hosts if len(hosts) > 1 and now - tests[-1].time < _OTHERS_EVERY else set()
        circles: defaultdict[str, dict[str, Candidate]] = defaultdict(dict)
        for relay in sorted(named.values(), key=lambda relay: relay.rate):
            for circle in relay.circles:
                circles[circle][relay.host] = relay
        for members in (list(by_host.values()) for by_host in circles.values() if len(by_host) > 1):
            self._rng.shuffle(members)
            members.sort(key=lambda relay: relay.host in tested)
            if not is_ours(min(_names(members))):
                continue
            rest = members
            while rest and rest[0].host not in tested:
                chosen = self._fitting(rest if len(rest) > 1 else [*rest, members[0]])
                tested.update(relay.host for relay in chosen)
                rest = rest[len(chosen) :]
                yield chosen

    def _draw_unrelated(self) -> JointSet:
        if not (weights := [relay.weight for relay in self._candidates]) or not sum(weights):
            return ()
        (centre,) = self._rng.choices(range(len(weights)), weights)
        alike = self._candidates[max(centre - _ALIKE // 2, 0) : centre + _ALIKE // 2]
        drawn = [self._candidates[centre], *self._rng.sample(alike, len(alike))]
        on_hosts = {relay.host: relay for relay in reversed(drawn)}
        chosen = self._fitting([relay for relay in dict.fromkeys(drawn) if on_hosts[relay.host] is relay])
        return chosen if len(chosen) > 1 else ()

    def _fitting(self, relays: Sequence[Candidate]) -> JointSet:
        """The first of them, as far as they would leave room on our own link."""
        count = min(len(relays), MOST_MEMBERS)
        while count > 2 and sum(relay.rate for relay in relays[:count]) > self._link_rate:
            count -= 1
        return tuple(relays[:count])

    def _rank(self, joint_set: JointSet, now: float) -> tuple[float, float]:
        """Ranks by how overdue a set is.

        Weight only breaks ties, since a test's cost grows with the weight as its value does.
        """
        weight = sum(relay.weight for relay in joint_set) * self._rng.uniform(0.7, 1.3)
        return -round(self._overdue(_names(joint_set), now)), -weight


def _names(joint_set: Iterable[Candidate]) -> frozenset[str]:
    return frozenset(relay.fingerprint for relay in joint_set)


def _heaviest(relays: Sequence[Candidate]) -> JointSet:
    return tuple(sorted(relays, key=lambda relay: (-relay.weight, relay.fingerprint))[:MOST_MEMBERS])


def _cost(relays: Iterable[Candidate]) -> float:
    return _LOADED_SECONDS * sum(relay.rate for relay in relays)


def fell_short(joint_set: JointSet, test: JointTest) -> bool:
    """Whether one side got too little by itself, for example through slow helpers, for the test to rule out sharing."""
    expected = {relay.fingerprint: relay.rate for relay in joint_set}
    sides = [[member for member in test.members if member.side == side] for side in (0, 1)]
    is_short = any(sum(m.alone for m in side) < max(expected[m.fingerprint] for m in side) / 2 for side in sides)
    return is_short and not test.shows_sharing
