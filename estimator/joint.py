"""Joint tests of several relays, and which relays they show to share a link. The scanner and the estimator share this.

The relays are split into two sides, which are probed alone and together. Only relays behind one link lose by that.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.arrays import Floats

MEMORY_SECONDS = 60 * 86400
"""An older test no longer counts. On the default budget, testing each shared address once takes about half of that."""
# Losses are log ratios. With 10% noise on a step, two unrelated relays exceed the first threshold once in 70 tests.
_TELLING_LOSS, _PLAIN_LOSS = 0.22, 0.35
# Each member must lose this much itself, and this fraction of the group's loss. Otherwise a relay could slow down on
# purpose to be grouped with another.
_OWN_LOSS, _OWN_PART = 0.12, 0.25
# A group needs two of the last three tests, so a single test can neither create nor dissolve it.
_RECENT, _NEEDED = 3, 2
# Two findings whose totals are within this factor may be of one link.
_SAME_RATE = 1.25


@dataclass(frozen=True)
class Member:
    """One relay in a joint test. Rates are bytes/s."""

    fingerprint: str
    side: int
    alone: float
    """What it gave while only its own side was probed."""
    together: float
    connections: int
    p: tuple[float, float, float]


@dataclass(frozen=True)
class JointTest:
    time: float
    epoch: int
    members: tuple[Member, ...]
    """Sorted by fingerprint."""
    spoilt_by: str = ""
    """What limited it other than its relays, as for a pair, or why it failed."""

    @property
    def is_conclusive(self) -> bool:
        return not self.spoilt_by

    @cached_property
    def relays(self) -> frozenset[str]:
        return frozenset(member.fingerprint for member in self.members)

    @cached_property
    def rates(self) -> Floats:
        """Shape (members, 2): alone and together."""
        return np.maximum([(member.alone, member.together) for member in self.members], 1.0)

    @cached_property
    def shows_sharing(self) -> bool:
        """A burst of clients can hide one side's loss, so a plain loss of the whole counts too."""
        alone, together = self.rates.sum(axis=0)
        return self.is_conclusive and (math.log(alone / together) > _PLAIN_LOSS or bool(_sharing([self])))


@dataclass(frozen=True)
class Finding:
    """Relays that slow each other down, with the tests that show it."""

    relays: frozenset[str]
    tests: tuple[JointTest, ...]

    @cached_property
    def spare(self) -> float:
        """What the probes got through the link."""
        return sum(m.together for test in self.tests for m in test.members if m.fingerprint in self.relays) / len(
            self.tests
        )


@dataclass(frozen=True)
class Link:
    """A finding, and all relays that are known to be behind its link, whether or not they were in its tests."""

    finding: Finding
    members: dict[str, Member]


def by_relays(tests: Iterable[JointTest]) -> dict[frozenset[str], list[JointTest]]:
    """The tests of each set of relays, oldest first."""
    series = defaultdict(list)
    for test in sorted(tests, key=lambda test: (test.time, test.members[0].fingerprint)):
        series[test.relays].append(test)
    return series


def finding_of(series: Sequence[JointTest]) -> Finding | None:
    """`series` holds the tests of one set of relays, oldest first."""
    showing = [test for test in [test for test in series if test.is_conclusive][-_RECENT:] if test.shows_sharing]
    relays = _sharing(showing) if len(showing) >= _NEEDED else frozenset()
    return Finding(relays, tuple(showing)) if relays else None


def links_of(tests: Iterable[JointTest]) -> list[Link]:
    """Shared links nest, so a finding absorbs overlapping ones that have no more spare capacity than it has."""
    findings = [finding for series in by_relays(tests).values() if (finding := finding_of(series))]
    around = defaultdict(list)
    for finding in findings:
        for relay in finding.relays:
            around[relay].append(finding)
    links = []
    for finding in findings:
        members: dict[str, Member] = {}
        waiting = [finding]
        while waiting:
            taken = waiting.pop()
            for member in taken.tests[-1].members:
                if member.fingerprint in taken.relays and member.fingerprint not in members:
                    members[member.fingerprint] = member
                    waiting += [
                        other for other in around[member.fingerprint] if other.spare <= _SAME_RATE * finding.spare
                    ]
        links.append(Link(finding, members))
    return links


def _sharing(tests: Sequence[JointTest]) -> frozenset[str]:
    """The members that lose on average, if in every test they are on both sides and lose enough between them."""
    rates = np.array([test.rates for test in tests])
    own = np.log(rates[:, :, 0] / rates[:, :, 1]).mean(axis=0)
    loses = own > max(_OWN_LOSS, _OWN_PART * math.log(rates[:, :, 0].sum() / rates[:, :, 1].sum()))
    for test, (alone, together) in zip(tests, rates[:, loses].sum(axis=1), strict=True):
        sides = {member.side for member, lost in zip(test.members, loses, strict=True) if lost}
        if len(sides) < 2 or math.log(alone / together) < _TELLING_LOSS:
            return frozenset()
    return frozenset(member.fingerprint for member, lost in zip(tests[0].members, loses, strict=True) if lost)
