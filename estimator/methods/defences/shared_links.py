"""Credits a shared link once. Its capacity is what a joint test got, plus what all its relays' clients took."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimator.interface import Capacities, Group
from estimator.joint import JointTest, Link, Member, links_of
from estimator.methods.net.calibration import Calibration
from estimator.methods.net.readings import clients_on
from estimator.methods.net.sample import Sample
from estimator.pairs import Pairs
from estimator.support.arrays import Floats


def within_links(found: Capacities, tests: Iterable[JointTest], epoch: Sample, calibration: Calibration) -> Capacities:
    """Scales each group's estimates down to its link, in proportion. A relay behind several takes the tightest."""
    if not (links := links_of(tests)) or found.low is None or found.high is None or found.inferred is None:
        return found
    names = epoch.pairs.fingerprints[: len(found.capacity)]
    numbers = {name: number for number, name in enumerate(names) if np.isfinite(found.capacity[number])}
    factor, tightest = np.ones(len(names)), np.full(len(names), -1)
    spare, clients = np.array([link.finding.spare for link in links]), _client_traffic(links, epoch, calibration)
    capacity = spare + clients
    rows = [_rows(link, numbers) for link in links]
    # A group is reported even if its link limits no member. Of two equally tight links, the larger group wins.
    for index in sorted(range(len(links)), key=lambda index: len(rows[index])):
        allowed = min(capacity[index] / max(found.capacity[rows[index]].sum(), 1e-9), 1.0)
        held = [row for row in rows[index] if allowed <= factor[row]]
        factor[held], tightest[held] = allowed, index
    is_held, link = factor < 1, np.maximum(tightest, 0)
    noise = calibration.model.step_noise / np.sqrt([len(each.finding.tests) for each in links])
    ends = []
    for own, of_link in zip(
        (found.low, found.high),
        calibration.interval(clients / capacity, noise**2, calibration.model.lasting),
        strict=True,
    ):
        distance = np.log(own / found.capacity)
        wider = np.copysign(np.hypot(distance, np.log(of_link[link])), distance)
        ends.append(np.where(is_held, found.capacity * factor * np.exp(wider), own))
    groups = tuple(
        Group(tuple(sorted(names[row] for row in np.flatnonzero(tightest == index).tolist())), float(capacity[index]))
        for index in np.unique(tightest[tightest >= 0]).tolist()
    )
    inferred = np.where(is_held, (clients / capacity)[link], found.inferred)
    return replace(found, capacity=found.capacity * factor, low=ends[0], high=ends[1], inferred=inferred, groups=groups)


def _rows(link: Link, numbers: Mapping[str, int]) -> list[int]:
    return sorted(numbers[relay] for relay in link.members if relay in numbers)


def _client_traffic(links: Sequence[Link], epoch: Sample, calibration: Calibration) -> Floats:
    """For each link, as a mean over its tests: λ w g(L), summed over its relays."""
    rows: list[tuple[int, float, float, Member]] = []
    for index, link in enumerate(links):
        for test in link.finding.tests:
            tested = {member.fingerprint: member for member in test.members if member.fingerprint in link.members}
            level = math.fsum(m.together for m in tested.values()) / max(sum(m.connections for m in tested.values()), 1)
            rows += [(index, test.time, max(level, 1.0), member) for member in (link.members | tested).values()]
    of_link, time, levels, members = zip(*rows, strict=True)
    pairs = Pairs.of((), of_link, [member.p for member in members], m1=levels, m2=levels, time=time)
    unreported, first = np.full(len(pairs), np.nan), np.zeros(len(pairs), np.int64)
    count, flow = clients_on(Sample(pairs, unreported, first, epoch.surveys), calibration.model)
    tests = np.array([len(link.finding.tests) for link in links], float)
    traffic: Floats = np.bincount(pairs.relay, count * flow.mean[1]) / tests
    return traffic
