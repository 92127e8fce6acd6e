"""How long a pass takes under the real scanner's link budget, and which measurements meet on the link."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from estimator.log.record import Step
from prober.policy.expectations import Expectations, next_rate
from prober.policy.link_budget import FULL_LINK, LinkBudget, Queue
from prober.policy.widening import Verdict
from prober.settings.config import ScannerConfig
from sim.flow.scenario import Scenario

# For each width, a measurement builds circuits and opens their streams; the first byte then takes a round trip.
BUILD_SECONDS, START_SECONDS = 2.5, 0.5


@dataclass(eq=False)
class Visit:
    """One relay's measurement, as it would go with the link to itself."""

    fingerprint: str
    weight: float
    steps: Sequence[Step]
    verdict: Verdict
    is_covert: bool = False
    attempts: int = 0
    expected: float = 0.0
    loads: list[float] = field(default_factory=list)
    """All probes' mean rate during each step that its latest attempt has taken."""

    @property
    def received(self) -> float:
        return self.attempts * sum(step.total * step.seconds for step in self.steps)


class Schedule:
    """A measurement that finds the link full is repeated, and after its last attempt becomes a lower bound."""

    def __init__(self, visits: Sequence[Visit], expectations: Expectations, scenario: Scenario) -> None:
        self._expectations, self._slots, self._link = expectations, scenario.slots, scenario.scanner_link or math.inf
        self._budget = LinkBudget(lambda: self._link)
        self._waiting = Queue(sorted(visits, key=lambda visit: -visit.weight), self._expected_rate)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = itertools.count()
        self._ready: list[Visit] = []
        self._now = self._rate = self._received = 0.0
        self._running = 0

    def run(self) -> float:
        """Returns the pass's seconds."""
        while True:
            self._start_what_fits()
            if not self._events:
                return self._now
            then, _, action = heapq.heappop(self._events)
            self._now, self._received = then, self._received + self._rate * (then - self._now)
            action()

    def _expected_rate(self, visit: Visit) -> float:
        return self._expectations.rate(visit.fingerprint, visit.weight)

    def _after(self, seconds: float, action: Callable[[Visit], None], visit: Visit) -> None:
        heapq.heappush(self._events, (self._now + seconds, next(self._numbers), lambda: action(visit)))

    def _start_what_fits(self) -> None:
        while self._running < self._slots and (visit := next(self._waiting.fitting(self._budget.room), None)):
            self._waiting.remove(visit)
            self._running += 1
            visit.attempts, visit.expected, visit.loads = visit.attempts + 1, self._expected_rate(visit), []
            self._budget.expect(visit, visit.expected)
            self._after(BUILD_SECONDS, self._ready.append, visit)
        for visit in [visit for visit in self._ready if self._budget.admit(visit, self._now)]:
            self._ready.remove(visit)
            self._after(START_SECONDS, self._begin_step, visit)

    def _begin_step(self, visit: Visit) -> None:
        step = visit.steps[len(visit.loads)]
        self._rate += step.total
        visit.loads.append(self._received)
        self._after(step.seconds, self._end_step, visit)

    def _end_step(self, visit: Visit) -> None:
        taken = len(visit.loads)
        step = visit.steps[taken - 1]
        self._rate -= step.total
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
        self._running -= 1
        is_crowded = visit.verdict.limit != "link" and max(visit.loads[-2:]) >= FULL_LINK * self._link
        limit = "link" if is_crowded else visit.verdict.limit
        if not visit.is_covert:
            self._expectations.learn(visit.fingerprint, visit.weight, visit.steps, limit)
        if is_crowded and visit.attempts < ScannerConfig.attempts:
            self._waiting.retry(visit, after=self._slots)
        else:
            visit.verdict = replace(visit.verdict, limit=limit)
