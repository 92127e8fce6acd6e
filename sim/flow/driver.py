"""Runs the real scanner's core against the simulated world, in simulated time.

It is the counterpart of `prober/live/driver.py`, and decides nothing. Each visit that the core starts is a generator,
which yields the seconds that it waits, and a heap wakes them in order. The world supplies what tor would: how long
circuits take to build, what they get, whether an attempt fails, and whether our own link is full.

A relay's *seat* is its row in the simulator's arrays, which a newcomer takes over when it leaves.
"""

import heapq
import itertools
import math
from collections.abc import Generator, Iterable
from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats
from estimator.log.record import JointMember, Record, Step
from estimator.tracker import Estimates
from prober.core.budget import SURVEY_SHARE, charged
from prober.core.joint import JointVisit
from prober.core.link import FULL_LINK, LinkBudget
from prober.core.memory import Memory
from prober.core.network import NetworkView, Relay
from prober.core.scanner import Scanner, Task, Wait
from prober.core.settings import Settings
from prober.core.visit import Visit
from prober.core.widening import Take, slow_helpers, step_seconds
from sim.flow.network.population import Population
from sim.flow.probing.crowd import Crowd
from sim.flow.probing.paths import Paths, as_measured
from sim.flow.probing.scene import SimulatedRelay
from sim.flow.scenario import START, Scenario

# For each width, a visit builds circuits and opens their streams. The first byte then takes a round trip.
_BUILD_SECONDS, _START_SECONDS = 2.5, 0.5
# Of the quickest circuit, from a scanner in Europe to a relay there, and to one in America.
_NEAR_ROUND_TRIP, _FAR_ROUND_TRIP = 0.06, 0.22
# A cell of 514 bytes carries 498, and TLS adds a little.
_READ_FOR_EACH_BYTE = 1.04
# In bytes/s for each relay: a descriptor and an extra-info descriptor every 18 hours, and its line in each consensus.
_DIRECTORY_RATE = 0.1
# A relay's observed bandwidth is its best rate over so many seconds.
_OBSERVED_SECONDS = 10.0

_Process = Generator[float | None, None, Record]
"""Yields the seconds that it waits, or None to wait for room on our link. Returns its outcome."""


@dataclass
class _Downloads:
    """What one visit or joint test has received."""

    began: float
    received: float = 0.0
    circuits: int = 0


class Driver:
    def __init__(
        self, settings: Settings, scenario: Scenario, relays: Population, view: NetworkView, number: int = 0
    ) -> None:
        """`number` tells apart the scanners of one simulation."""
        self._scenario = scenario
        self._relays = relays
        self._link_rate = scenario.scanner_link or math.inf
        self._rng = np.random.default_rng([scenario.seed, 10, number])
        self.now = float(START)
        link = LinkBudget(lambda: self._link_rate)
        self.core = Scanner(settings, Memory(settings), view, link, self.now, random_for_core(scenario.seed, number))
        self.filled = np.zeros(len(relays), bool)
        """By seat, whether its last pair filled it. No scanner could know this."""
        self.floods = np.zeros(len(relays))
        """By seat, what the probes took in their best ten seconds of the last epoch."""
        self._link_load = 0.0
        """What all probes are receiving now, in bytes/s."""
        self._received = 0.0
        self._downloads_ended = 0
        self._events: list[tuple[float, int, Task, _Process]] = []
        self._numbers = itertools.count()
        self._waiting_for_the_link: list[tuple[Task, _Process]] = []
        self._records: list[Record] = []

    def scan(
        self, crowd: Crowd, epoch: int, estimates: Estimates, closes_at: float = math.inf, period: float = 0.0
    ) -> list[Record]:
        """Runs one epoch, which begins at its number or once the last has ended. Returns what it logged."""
        self._crowd = crowd
        self._records = []
        self.floods = np.zeros(len(self._relays))
        self._advance(max(self.now, epoch))
        self.core.begin(epoch, self.now, estimates, closes_at, period)
        while decision := self._next():
            if not isinstance(decision, Wait):
                process = self._visit(decision) if isinstance(decision, Visit) else self._joint_test(decision)
                self._resume(decision, process)
            elif self._events and self._events[0][0] <= decision.until:
                time, _, task, process = heapq.heappop(self._events)
                self._advance(time)
                self._resume(task, process)
                self._retry_the_link()
            else:
                self._advance(decision.until)
        self._log(self.core.end(self.now, self.downloaded))
        return self._records

    @property
    def downloaded(self) -> float:
        """The bytes that the real scanner would count against its budget."""
        seconds, budget_rate = self.now - START, self.core.settings.budget_rate
        through_tor = _READ_FOR_EACH_BYTE * self._received + _DIRECTORY_RATE * len(self._relays) * seconds
        surveys = SURVEY_SHARE * budget_rate * seconds if math.isfinite(budget_rate) else 0.0
        return charged(through_tor, self._downloads_ended, surveys)

    # Time

    def _next(self) -> Task | Wait | None:
        self._log(self.core.account(self.now, self.downloaded))
        return self.core.next(self.now)

    def _advance(self, time: float) -> None:
        self._received += self._link_load * (time - self.now)
        self.now = time

    def _resume(self, task: Task, process: _Process) -> None:
        try:
            seconds = next(process)
        except StopIteration as ended:
            self.core.finish(task, ended.value)
            self._log(ended.value)
            return
        if seconds is None:
            self._waiting_for_the_link.append((task, process))
        else:
            heapq.heappush(self._events, (self.now + seconds, next(self._numbers), task, process))

    def _retry_the_link(self) -> None:
        waiting, self._waiting_for_the_link = self._waiting_for_the_link, []
        for task, process in waiting:
            self._resume(task, process)

    def _log(self, record: Record | None) -> None:
        if record:
            self._records.append(record)
            self.core.hear(record)

    # What tor would do

    def _build(self, task: Task) -> Generator[float | None, None, None]:
        """New circuits are built off the link, and then wait for room on it."""
        self.core.link.pause(task)
        yield _BUILD_SECONDS
        while not self.core.link.admit(task, self.now):
            yield None
        yield _START_SECONDS

    def _download(self, rate: float, seconds: float, downloads: _Downloads) -> Generator[float, None, float]:
        """Returns the mean rate that all running probes asked of our link meanwhile."""
        before = self._received
        self._link_load += rate
        yield seconds
        self._link_load = max(self._link_load - rate, 0.0)
        downloads.received += rate * seconds
        return (self._received - before) / seconds

    def _cost(self, downloads: _Downloads) -> dict[str, float]:
        """Ends the downloads."""
        self._downloads_ended += downloads.circuits
        return {"received": round(downloads.received), "seconds": round(self.now - downloads.began, 2)}

    def _visit(self, visit: Visit) -> _Process:
        seat, scenario, downloads = _seat_of(visit.relay), self._scenario, _Downloads(self.now)
        has_three_hops = visit.position == "middle"
        paths = Paths(seat, has_three_hops, visit.settings.allowance.max_width, self._relays, scenario, self._rng)
        if scenario.circuit_limit:
            visit.allow_for(_FAR_ROUND_TRIP if self._relays.is_far[seat] else _NEAR_ROUND_TRIP)
        failure = self._draw_failure(seat)
        running, is_full = (0, 0), False
        while isinstance(take := visit.next(), Take):
            self.core.link.expect(visit, visit.rate)
            replaced = []
            if take.replace_slow_helpers:
                replaced = slow_helpers(paths.circuit_rates(running, visit.steps[-1].rates))
                paths.replace(replaced)
            if take.circuits[0] > running[0] or replaced:
                yield from self._build(visit)
                running = 0, 0  # Building stops all downloads.
            if failure and failure["cause"] == "circuit":
                return visit.record(self.now, **failure, **self._cost(downloads))

            downloads.circuits += sum(max(now - before, 0) for now, before in zip(take.circuits, running, strict=True))
            running = take.circuits
            rates, has_filled = paths.rates(running, self._crowd)
            is_full = has_filled if running[1] else is_full
            rates *= min(self._link_rate / rates.sum(), 1)
            load = yield from self._download(float(rates.sum()), take.seconds, downloads)
            if failure:
                return visit.record(self.now, **failure, **self._cost(downloads))
            first, second = as_measured(rates * min(self._link_rate / load, 1), scenario, self._rng)
            visit.steps.append(
                Step(
                    running,
                    (first, second),
                    take.seconds,
                    error=scenario.noise,
                    replaced=any(probe == 0 for probe, _ in replaced),
                    limit="link" if load >= FULL_LINK * self._link_rate else None,
                )
            )
        self.filled[seat] = is_full and take.limit == "target"
        self.floods[seat] = max(self.floods[seat], _best_rate(visit.steps))
        # Each circuit has a helper of its own, and so a connection.
        return visit.measured(take, self.now, connections=2 * take.pair.width, **self._cost(downloads))

    def _draw_failure(self, seat: int) -> dict[str, str] | None:
        """Half of the failures are circuits that a helper refuses, and half are downloads that break off."""
        if self._relays.is_unreachable[seat]:
            return {"type": "failure", "cause": "circuit", "blame": "target"}
        draw = self._rng.random()
        if draw < self._scenario.failed_attempts / 2:
            return {"type": "failure", "cause": "circuit", "blame": "helper"}
        if draw < self._scenario.failed_attempts:
            return {"type": "failure", "cause": "transfer", "blame": "unknown"}
        return None

    def _joint_test(self, test: JointVisit) -> _Process:
        downloads = _Downloads(self.now)
        seats = np.array([_seat_of(member.relay) for member in test.members])
        sides = np.array([member.side for member in test.members])
        limits, shares = self._joint_circuits(test)
        fails = any(self._relays.is_unreachable[seats]) or self._rng.random() < self._scenario.failed_attempts
        seconds = step_seconds(self.core.settings.allowance)
        # Rows: side 1 alone, side 0 alone, and both.
        measured, is_on_link = np.zeros((3, len(seats))), False
        for step, runs in enumerate((sides == 1, sides == 0, sides >= 0)):
            if step < 2:
                yield from self._build(test)
            starts = runs if step < 2 else sides == 1
            downloads.circuits += int(np.count_nonzero(limits[starts]))
            rates = self._crowd.share_jointly(seats, np.where(runs[:, None], limits, 0), shares)
            rates *= min(self._link_rate / rates.sum(), 1)
            load = yield from self._download(float(rates.sum()), seconds, downloads)
            is_on_link |= load >= FULL_LINK * self._link_rate
            measured[step] = as_measured(
                rates * min(self._link_rate / load, 1), self._scenario, self._rng, is_one_error=False
            )
            if fails:
                break
        alone, together = (measured[0] + measured[1]).round(1).tolist(), measured[2].round(1).tolist()
        members = [
            JointMember(
                member.relay.fingerprint, member.side, own, joint, member.need.width, _probabilities(member.relay)
            )
            for member, own, joint in zip(test.members, alone, together, strict=True)
        ]
        outcome = {"cause": "transfer"} if fails else {"limit": "link" if is_on_link else None}
        return test.record(self.now, members, **outcome, **self._cost(downloads))

    def _joint_circuits(self, test: JointVisit) -> tuple[Floats, Floats]:
        """What each circuit's path allows, and its share of a full relay. Both have a row for each member."""
        width = max(member.need.width for member in test.members)
        limits, shares = np.zeros((2, len(test.members), width))
        for row, member in enumerate(test.members):
            has_three_hops = member.position == "middle"
            paths = Paths(_seat_of(member.relay), has_three_hops, width, self._relays, self._scenario, self._rng)
            limits[row, : member.need.width] = paths.limits[0, : member.need.width]
            shares[row] = paths.shares[0]
        return limits, shares


def random_for_core(seed: int, number: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, 11, number])


def _seat_of(relay: Relay) -> int:
    assert isinstance(relay, SimulatedRelay)
    return relay.seat


def _probabilities(relay: Relay) -> tuple[float, float, float]:
    record = relay.record(time=0)
    return record.p_guard, record.p_middle, record.p_exit


def _best_rate(steps: Iterable[Step]) -> float:
    """The probes' mean rate over their last ten seconds, which are their fastest."""
    left, received = _OBSERVED_SECONDS, 0.0
    for step in reversed(list(steps)):
        received += step.total * min(step.seconds, left)
        left = max(left - step.seconds, 0)
    return received / _OBSERVED_SECONDS
