"""One attempt at one relay, step by step.

The scanner makes a `Visit` with the positions that would do, best first. A driver then goes through this:

    visit.place(position)                 once it has helpers for a position
    visit.allow_for(round_trip)           once the first circuits have shown how far away the relay is
    while isinstance(decision := visit.next(), Take):
        book visit.rate on our link, and take that step
        visit.steps.append(step)
    visit.measured(decision, ...)         or visit.record(type="failure", ...)
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from estimator.log.record import Record, Step
from prober.core.expectations import Need
from prober.core.network import Position, Relay
from prober.core.settings import Settings
from prober.core.widening import Take, Verdict, decide, unless_crowded, useful_width, width_for_distance


@dataclass(eq=False)
class Visit:
    relay: Relay
    needs: Mapping[Position, Need]
    """For each position that would do, best first."""
    settings: Settings
    labels: Mapping[str, Any] = field(default_factory=dict)
    """The fields that all records of its epoch have."""
    avoided_helpers: frozenset[str] = frozenset()
    """They were part of the relay's failed attempts."""
    is_spot_check: bool = False
    """It was drawn to be covert, and is not in the position where the relay is measured best."""
    steps: list[Step] = field(default_factory=list)
    had_company: bool = False
    """Other measurements ran beside it."""
    has_faster_destination: bool = False
    """The driver sets this if another destination could carry more than the one that it used."""

    def __post_init__(self) -> None:
        self.bucket_rate = self.relay.bucket_rate
        """The relay's rate limit. The driver corrects it if it has first tried whether the relay keeps to that."""
        self.place(next(iter(self.needs)))

    @property
    def cost(self) -> float:
        """The bytes that it is expected to take."""
        return self.need.cost

    def place(self, position: Position, width: int = 1, shares_a_helper: bool = False) -> None:
        """Tells where the relay stands. Each probe starts with at least `width` circuits."""
        self.position = position
        self.need = self.needs[position]
        self._first_width = max(self.need.width, width)
        # Probes that share a helper or a connection may give way there, and not at the relay.
        self._probes_may_meet = shares_a_helper or (position == "first" and not self.settings.two_hops)
        self.rate = self.need.rate
        """What to book on our link for the next step."""
        self._expected_rate = self.need.rate
        """What the relay is expected to give once it is full."""

    def allow_for(self, round_trip: float) -> None:
        """Widens the first step if the relay is far away. Takes the seconds of the quickest circuit's round trip."""
        rate = self.need.likely_rate
        # A long round trip may be a queue and not a distance, and more circuits would lengthen that queue.
        self._first_width = max(self._first_width, min(width_for_distance(rate, round_trip), useful_width(rate)))

    def next(self, helpers: float = math.inf) -> Take | Verdict:
        """The next step, or what the steps show. The circuits go through so many different `helpers`."""
        need = self.need
        plateau = None if self._probes_may_meet else need.plateau
        decision = decide(
            self.steps,
            self._first_width,
            self.settings.allowance,
            need.is_known,
            self.bucket_rate,
            plateau,
            need.usual_circuit_rate,
        )
        if isinstance(decision, Take):
            if self.steps:
                self._expect(self.steps[-1], decision)
            return decision
        # Circuits that all crawl prove an overloaded relay only if they have no helper in common.
        if helpers >= 2 * decision.pair.width:
            decision = unless_crowded(decision, need.usual_circuit_rate)
        if decision.limit == "target" and self._probes_may_meet:
            decision = replace(decision, limit="paths")
        return decision

    def _expect(self, last: Step, take: Take) -> None:
        """A step may get more than the last in proportion to its circuits."""
        most = last.total * max(sum(take.circuits) / sum(last.circuits), 1)
        # Widening has proved the expectation wrong, while a second probe should add nothing.
        if take.circuits[0] > last.circuits[0]:
            self._expected_rate = max(self._expected_rate, most)
            self.rate = most
        else:
            self.rate = min(max(self._expected_rate, last.total), most)

    def measured(self, verdict: Verdict, time: float, **fields: Any) -> Record:
        """Its record, if it reached a verdict."""
        return self.record(time, steps=tuple(self.steps), **verdict.fields(), **fields)

    def record(self, time: float, **fields: Any) -> Record:
        return self.relay.record(time=round(time, 3), covert=self.position == "middle", **self.labels, **fields)
