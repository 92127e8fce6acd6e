"""How long a pass takes under the real scanner's budgets, and which measurements meet on the link."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from estimator.log.record import Limit, Step
from prober.policy.budget import Budget
from prober.policy.expectations import Expectations, next_rate
from prober.policy.link_budget import FULL_LINK, LinkBudget, Queue
from prober.policy.widening import Verdict
from prober.settings.config import ScannerConfig
from sim.flow.scenario import Scenario

# For each width, a measurement builds circuits and opens their streams; the first byte then takes a round trip.
BUILD_SECONDS, START_SECONDS = 2.5, 0.5


@dataclass
class Shift:
    """A stretch of a scanner's time, in which it starts what its budget allows. By default, a whole pass."""

    budget: Budget = field(default_factory=lambda: Budget(math.inf, 0.0))
    start: float = 0.0
    end: float = math.inf
    now: float = 0.0
    spent: list[tuple[float, float]] = field(default_factory=list)
    """Times and bytes."""

    def spend(self, size: float) -> None:
        self.budget.spend(size, self.now)
        self.spent.append((self.now, size))


@dataclass(eq=False)
class Visit:
    """One relay's measurement, as it would go with the link to itself."""

    fingerprint: str
    weight: float
    steps: Sequence[Step]
    verdict: Verdict
    is_covert: bool = False
    cost: float = 0.0
    """The bytes that the scanner expects it to take."""
    is_usual: bool = True
    """Only the relay's usual position says what its next visit will need."""
    ended: float = math.nan
    limit: Limit = "target"
    """The verdict's, unless the link was full in its last attempt."""
    attempts: int = 0
    expected: float = 0.0
    loads: list[float] = field(default_factory=list)
    """All probes' mean rate during each step that its latest attempt has taken."""

    @property
    def received(self) -> float:
        return self.attempts * sum(step.total * step.seconds for step in self.steps)


class Schedule:
    """A measurement that finds the link full is repeated, and after its last attempt becomes a lower bound."""

    def __init__(self, visits: Sequence[Visit], expectations: Expectations, scenario: Scenario, shift: Shift) -> None:
        self._shift = shift
        self._expectations, self._slots, self._link = expectations, scenario.slots, scenario.scanner_link or math.inf
        self._budget = LinkBudget(lambda: self._link)
        self._waiting = Queue(visits, self._expected_rate)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = itertools.count()
        self._ready: list[Visit] = []
        self._rate = self._received = 0.0
        self._running: list[Visit] = []
        self._has_started = False

    def run(self) -> None:
        """Sets when each visit `ended`. Those that the shift had no room for keep NaN."""
        shift = self._shift
        while True:
            affordable_at = self._start_what_fits()
            if affordable_at < (self._events[0][0] if self._events else math.inf):
                then, action = affordable_at, None
            elif self._events:
                then, _, action = heapq.heappop(self._events)
            else:
                return
            shift.now, self._received = then, self._received + self._rate * (then - shift.now)
            if action:
                action()

    def _expected_rate(self, visit: Visit) -> float:
        return self._expectations.rate(visit.fingerprint, visit.weight)

    def _after(self, seconds: float, action: Callable[[Visit], None], visit: Visit) -> None:
        heapq.heappush(self._events, (self._shift.now + seconds, next(self._numbers), lambda: action(visit)))

    def _start_what_fits(self) -> float:
        """Returns when the budget will allow the next visit, if that is what it waits for."""
        shift, affordable_at = self._shift, math.inf
        while len(self._running) < self._slots and (visit := next(self._waiting.fitting(self._budget.room), None)):
            wait = shift.budget.wait(visit.cost + sum(each.cost for each in self._running), shift.now)
            if shift.now + wait >= shift.end and self._has_started:
                break
            if wait:
                affordable_at = shift.now + wait + 1e-3
                break
            self._waiting.remove(visit)
            self._running.append(visit)
            self._has_started = True
            visit.attempts, visit.expected, visit.loads = visit.attempts + 1, self._expected_rate(visit), []
            self._budget.expect(visit, visit.expected)
            self._after(BUILD_SECONDS, self._ready.append, visit)
        for visit in [visit for visit in self._ready if self._budget.admit(visit, shift.now)]:
            self._ready.remove(visit)
            self._after(START_SECONDS, self._begin_step, visit)
        return affordable_at

    def _begin_step(self, visit: Visit) -> None:
        step = visit.steps[len(visit.loads)]
        self._rate += step.total
        visit.loads.append(self._received)
        self._after(step.seconds, self._end_step, visit)

    def _end_step(self, visit: Visit) -> None:
        taken = len(visit.loads)
        step = visit.steps[taken - 1]
        self._rate -= step.total
        self._shift.spend(step.total * step.seconds)
        visit.loads[-1] = (self._received - visit.loads[-1]) / step.seconds
        if taken == len(visit.steps):
            self._finish(visit)
            return
        following = visit.steps[taken].circuits
        self._budget.expect(visit, next_rate(visit.expected, step, following))
        if following[0] > step.circuits[0]:
            self._budget.pause(visit)
            self._after(BUILD_SECONDS, self._ready.append, visit)
        else:
            self._begin_step(visit)

    def _finish(self, visit: Visit) -> None:
        self._budget.forget(visit)
        self._running.remove(visit)
        is_crowded = visit.verdict.limit != "link" and max(visit.loads[-2:]) >= FULL_LINK * self._link
        limit = "link" if is_crowded else visit.verdict.limit
        if visit.is_usual:
            self._expectations.learn(visit.fingerprint, visit.weight, visit.steps, limit)
        visit.ended, visit.limit = self._shift.now - self._shift.start, limit
        if is_crowded and visit.attempts < ScannerConfig.attempts:
            self._waiting.retry(visit, after=self._slots)
