"""Decides what starts next. A driver runs the scanner one epoch at a time:

    scanner.see(view)                       whenever the network has changed
    scanner.begin(epoch, now, ...)          ranks the relays that are due
    while decision := scanner.next(now):    a visit or a joint test to start, or a wait
        ...
        scanner.finish(visit, outcome)      when one ends
        scanner.hear(record)                for each record, once it is in the log
        scanner.account(now, downloaded)    before a visit downloads, and as bytes arrive
    scanner.end(now, downloaded)

Something starts if a slot is free, our link has room, the budget covers it, and the driver has helpers for it.
A joint test goes before all visits, or its relays would never be free at once.

What lasts is in the `Memory` and in the budget's notes, which both follow from the log. All else is made anew by
`begin`. A restart therefore changes nothing but that it begins a new epoch.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from estimator.arrays import Array, Floats, looked_up
from estimator.interface import Suspicion
from estimator.log.record import Record
from estimator.tracker import Estimates
from prober.core import turns
from prober.core.budget import Ledger
from prober.core.expectations import Need
from prober.core.joint import JointPlanner, JointVisit, Participant, draw_sides
from prober.core.link import LinkBudget, Queue
from prober.core.memory import Memory
from prober.core.network import NetworkView, Position, Relay
from prober.core.order import Standing
from prober.core.settings import Settings
from prober.core.turns import Turn
from prober.core.visit import Visit

Task = Visit | JointVisit
# A wait for the budget is so much longer than needed, or rounding could leave it a little short again and again.
_SLACK_SECONDS = 0.001


@dataclass(frozen=True)
class Wait:
    """Nothing can start until something ends, or until this time."""

    until: float
    is_for_budget: bool = False


@dataclass
class _Epoch:
    number: int
    closes_at: float
    waiting: Queue[str]
    planner: JointPlanner
    suspected: Mapping[str, Suspicion]
    running: list[Task] = field(default_factory=list)
    plans: dict[str, Visit] = field(default_factory=dict)
    """Of visits that could not start yet. They hold until something has happened."""
    draws: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each relay's two random numbers, for a spot check and a short visit. Being passed over does not redraw them."""
    unlogged: dict[str, list[tuple[Visit, Record]]] = field(default_factory=dict)
    """The outcomes that the driver still holds back from the log, while it finds out who was at fault."""
    next_test: JointVisit | None = None
    retrying: set[str] = field(default_factory=set)
    """The relays whose next attempt waits or runs."""
    has_started: bool = False
    """Anything has started in this epoch."""
    is_saving: bool = False
    """The last answer was to wait for the budget."""
    has_looked_again: bool = False
    """The joint tests have been lined up a second time, after the pairs."""


class Scanner:
    def __init__(
        self,
        settings: Settings,
        memory: Memory,
        view: NetworkView,
        link: LinkBudget,
        now: float,
        rng: np.random.Generator,
    ) -> None:
        self.settings = settings
        self.memory = memory
        self.view = view
        self.link = link
        self.ledger = Ledger(settings.budget_rate, memory.spent, now)
        self.only: Collection[str] | None = None
        """If given, these relays get a turn and no others, whichever host they belong to."""
        self.rng = rng
        self._epoch = self._new_epoch(0, -math.inf, [], {})

    # Whom to visit

    def see(self, view: NetworkView) -> None:
        self.view = view
        self._epoch.plans.clear()

    def targets(self) -> list[str]:
        """The relays that are this host's to measure."""
        if self.only is not None:
            return [relay for relay in self.only if self._may_visit(relay)]
        relays = self.view.relays
        # Most scanners have one host and no exclusions, and this is asked of every relay in every epoch.
        if self.settings.hosts == 1 and not self.view.intervals:
            return list(relays)
        return [relay for relay in relays if self.settings.is_ours(relay) and self._may_visit(relay)]

    def seconds_until_due(self, now: float, period: float) -> float:
        """For the first of the targets. It is infinite if there are none."""
        targets = self.targets()
        waits = self._waits(targets, self.memory.last_visits(targets), now, period)
        return float(waits.min(initial=math.inf))

    def _may_visit(self, relay: str) -> bool:
        # An infinite interval between visits is how a relay is excluded.
        return relay in self.view.relays and self.view.intervals.get(relay) != math.inf

    def _waits(self, relays: list[str], last: Array, now: float, period: float) -> Floats:
        """The seconds until each may be visited. A period counts from the start of the epoch of its last visit."""
        intervals = self.view.intervals
        asked_for = np.array([intervals.get(relay, 0.0) for relay in relays]) if intervals else 0.0
        waits = np.zeros(len(relays))
        for since, span in ((last["epoch"], period), (last["tried_at"], asked_for)):
            # A time far ahead was logged under a wrong clock.
            waits = np.maximum(waits, np.where(np.abs(now - since) < span, since + span - now, 0))
        return waits

    def _ranked(self, now: float, period: float, estimates: Estimates) -> list[str]:
        """The relays that are due. Those whose turn was cut off finish it first, and the order ranks the others."""
        targets = self.targets()
        last = self.memory.last_visits(targets)
        is_due = self._waits(targets, last, now, period) == 0
        due = list(compress(targets, is_due.tolist()))
        ranks = self.settings.order.rank(self._standing(due, last.compress(is_due), now, estimates), self.rng)
        ranked = [due[place] for place in ranks.tolist()]
        still_targets = self.memory.owed.keys() & targets
        owed = [relay for relay in self.memory.owed if relay in still_targets]
        return [*owed, *(relay for relay in ranked if relay not in self.memory.owed)] if owed else ranked

    def _standing(self, relays: list[str], last: Array, now: float, estimates: Estimates) -> Standing:
        latest = last["tried_at"].max(initial=now)  # The clock may have been set back.
        places = dict(zip(estimates.fingerprints, range(len(estimates.fingerprints)), strict=True))
        rows = looked_up(places, relays, -1, np.int64)

        def estimated(column: Floats | None) -> Floats:
            return np.full(len(rows), np.nan) if column is None else np.append(column, np.nan)[rows]

        weights = np.array([self.view.relays[relay].weight for relay in relays])
        return Standing(
            fingerprints=relays,
            waited=latest - last["tried_at"],
            age=latest - last["measured_at"],
            rate=self.memory.expectations.rates(relays, weights),
            capacity=estimated(estimates.capacity),
            doubt=estimated(estimates.doubt),
            then=last["signs"],
            now=self.view.signs(relays),
        )

    # When to start

    def begin(
        self, epoch: int, now: float, estimates: Estimates, closes_at: float = math.inf, period: float = 0.0
    ) -> int:
        """Opens an epoch, in which each relay that is due gets one turn. Returns how many are due.

        An epoch's number is the Unix time at which it begins. Nothing starts after `closes_at`, and a relay is due
        once `period` has passed since the epoch of its last visit.
        """
        due = self._ranked(now, period, estimates)
        self._epoch = self._new_epoch(epoch, closes_at, due, estimates.suspected())
        return len(due)

    def _new_epoch(self, number: int, closes_at: float, due: list[str], suspected: Mapping[str, Suspicion]) -> _Epoch:
        def rate(relay: Relay) -> float:
            return self.memory.expectations.rate(relay.fingerprint, relay.weight)

        planner = JointPlanner(self.memory.joint, self.settings, self.rng, self._ready_for_joint_tests, rate)
        return _Epoch(number, closes_at, Queue(due, self._expected_rate), planner, suspected)

    def next(self, now: float, book: Callable[[Task], bool] = lambda task: True) -> Task | Wait | None:
        """What to start now, or None once the epoch is over.

        The driver's `book` is offered each task that could start, until it returns True for one.
        """
        epoch = self._epoch
        # An epoch lasts until its first visit is affordable, or only cheap relays would ever be visited.
        is_open = now < epoch.closes_at or (epoch.is_saving and not epoch.has_started)
        epoch.is_saving = False
        if is_open and len(epoch.running) < self.settings.slots:
            for task in self._candidates(now):
                if seconds := self.ledger.budget.wait(task.cost + self._promised(), now):
                    epoch.is_saving = True
                    affordable_at = now + seconds + _SLACK_SECONDS
                    return Wait(min(affordable_at, epoch.closes_at) if epoch.has_started else affordable_at, True)
                if book(task):
                    self._start(task)
                    return task
        if now < epoch.closes_at and (epoch.running or self.is_behind):
            return Wait(epoch.closes_at)
        return Wait(math.inf) if epoch.running else None

    def close(self) -> None:
        """Lets nothing more start in this epoch."""
        self._epoch.closes_at = -math.inf
        self._epoch.is_saving = False

    @property
    def is_behind(self) -> bool:
        """Whether something is still waiting to start."""
        return bool(self._epoch.waiting or self._epoch.next_test)

    def account(self, now: float, downloaded: float, besides: float = 0.0) -> Record | None:
        """Takes the bytes so far, and returns any note to log. The driver is about to download `besides` so many."""
        return self._labelled(self.ledger.count(downloaded, self._promised() + besides, now))

    def end(self, now: float, downloaded: float) -> Record | None:
        """Ends the epoch, and returns any note to log. What still runs is given up, and leaves no trace."""
        for task in self._epoch.running:
            self.link.forget(task)
        self._epoch.running = []
        note = self.ledger.count(downloaded, 0, now, is_closing=True)
        self.ledger.budget.wait(0, now)  # It saves up for nothing any more.
        return self._labelled(note)

    def _labelled(self, note: Record | None) -> Record | None:
        if note:
            note.epoch = self._epoch.number
        return note

    def _promised(self) -> float:
        """What runs is counted in full until it ends, though it has spent some of that already."""
        return sum(task.cost for task in self._epoch.running)

    def _expected_rate(self, relay: str) -> float:
        listed = self.view.relays.get(relay)
        return self.memory.expectations.rate(relay, listed.weight if listed else 0.0)

    def _candidates(self, now: float) -> Iterator[Task]:
        epoch = self._epoch
        if not epoch.waiting and not epoch.running and not epoch.has_looked_again:
            # Once the pairs are done, the relays that were new can be tested jointly too.
            epoch.has_looked_again = True
            epoch.planner.look_again()
        if test := self._next_test(now):
            yield test
            return
        offered: set[str] = set()
        while relay := next((each for each in epoch.waiting.fitting(self.link.room) if each not in offered), None):
            if self._may_visit(relay):
                offered.add(relay)
                if relay not in epoch.plans:
                    epoch.plans[relay] = self._plan(relay)
                yield epoch.plans[relay]
            else:  # It has left the consensus, or been excluded.
                epoch.waiting.remove(relay)

    def _start(self, task: Task) -> None:
        epoch = self._epoch
        if isinstance(task, Visit):
            epoch.waiting.remove(task.relay.fingerprint)
            del epoch.plans[task.relay.fingerprint]
        else:
            epoch.next_test = None
        epoch.has_started = True
        epoch.running.append(task)
        self.link.expect(task, task.rate)
        for running in epoch.running:
            if isinstance(running, Visit):
                running.had_company |= len(epoch.running) > 1

    # How to visit

    def _plan(self, fingerprint: str) -> Visit:
        epoch, relay = self._epoch, self.view.relays[fingerprint]
        if fingerprint not in epoch.draws:
            epoch.draws[fingerprint] = self.rng.random(), self.rng.random()
        covert_draw, short_draw = epoch.draws[fingerprint]

        turn = self._turn(fingerprint)
        positions, _ = self._positions(relay, turn)
        needs = {position: self._need(relay, position) for position in positions}
        chance = turns.spot_check_chance(self.settings, needs[positions[0]], epoch.suspected.get(fingerprint))
        is_spot_check = covert_draw < chance and not turn and positions[0] != "middle"
        if is_spot_check:
            needs = {"middle": self._need(relay, "middle"), **needs}
        if short_draw >= self.settings.short_share:
            needs = {position: need.in_full() for position, need in needs.items()}
        return Visit(relay, needs, self.settings, self._labels(), turns.helpers_to_avoid(turn), is_spot_check)

    def _need(self, relay: Relay, position: Position) -> Need:
        return self.memory.expectations.need(relay.fingerprint, relay.weight, relay.bucket_rate, position == "middle")

    def _possible_positions(self, relay: Relay) -> list[Position]:
        return turns.possible_positions(relay.fingerprint in self.view.exits, self.settings)

    def _positions(self, relay: Relay, turn: Turn) -> tuple[list[Position], int]:
        """The positions for the turn's next attempt, and the connections that each probe would get in the best."""
        possible = self._possible_positions(relay)
        needed = self._need(relay, possible[0]).connections
        connections = {position: min(self.view.connections[position], needed) for position in possible}
        ranked = turns.ranked_positions(possible, turn, self.memory.placements.get(relay.fingerprint), connections)
        return ranked, connections[ranked[0]]

    def _labels(self) -> dict[str, Any]:
        excluded = sum(
            math.isinf(seconds) for relay, seconds in self.view.intervals.items() if relay in self.view.relays
        )
        return {
            "epoch": self._epoch.number,
            "consensus_relays": len(self.view.relays) - excluded,
            "public_network": self.settings.public_network,
        }

    def _next_test(self, now: float) -> JointVisit | None:
        epoch = self._epoch
        if epoch.next_test and not all(map(self._may_visit, epoch.next_test.names)):
            epoch.next_test = None
        if epoch.next_test or not self.settings.joint_share:
            return epoch.next_test
        promised = sum(task.cost for task in epoch.running if isinstance(task, JointVisit))
        if relays := epoch.planner.propose(self.view, now, self.link.budget, promised):
            members = []
            for relay, side in zip(relays, draw_sides(len(relays), self.rng), strict=True):
                position = self._possible_positions(relay)[0]
                members.append(Participant(relay, side, position, self._need(relay, position)))
            epoch.next_test = JointVisit(members, self.link.budget, self._labels())
            return self._next_test(now)
        return None

    def _ready_for_joint_tests(self, neighbours: Sequence[Relay]) -> list[Relay]:
        """Of the relays on one host, those whose last attempt worked. A host waits until each has had one."""
        ready = []
        for relay in neighbours:
            if not relay.is_described or relay.fingerprint in self.view.intervals:
                continue
            last = self.memory.last_outcome(relay.fingerprint)
            if last is None and self.settings.is_ours(relay.fingerprint):
                return []
            if last is None or last.is_success:
                ready.append(relay)
        return ready

    # What came of it

    def finish(self, task: Task, outcome: Record | None) -> None:
        """Frees the task's slot. A task that was cancelled, or a joint test that found no helpers, has no outcome."""
        self._epoch.running.remove(task)
        self.link.forget(task)
        if isinstance(task, Visit) and outcome:
            self._epoch.retrying.discard(outcome.fingerprint)
            self._epoch.unlogged.setdefault(outcome.fingerprint, []).append((task, outcome))
            # The next attempt is part of the evidence of who was at fault, so it cannot wait for the log.
            if not outcome.is_success:
                self._follow_up(task)

    def hear(self, record: Record) -> None:
        """Takes a record that has gone into the log. Only now is a pair's limit or a failure's blame final."""
        self.memory.hear(record)
        if record.type != "spent":
            self._epoch.plans.clear()
        unlogged = self._epoch.unlogged.get(record.fingerprint, [])
        for place, (visit, outcome) in enumerate(unlogged):
            if outcome is record:
                del unlogged[place]
                if not any(later.is_success for _, later in unlogged):
                    self._follow_up(visit)
                return

    def _turn(self, relay: str) -> Turn:
        unlogged = (outcome for _, outcome in self._epoch.unlogged.get(relay, ()))
        return sorted([*self.memory.turn(relay, self._epoch.number), *unlogged], key=lambda outcome: outcome.time)

    def _follow_up(self, visit: Visit) -> None:
        """Queues another attempt, if the relay's turn calls for one and none is under way."""
        epoch, relay = self._epoch, visit.relay.fingerprint
        turn = self._turn(relay)
        if turn and turn[-1].is_success:
            _, connections = self._positions(visit.relay, ())
            goes_on = turns.is_worth_repeating(turn, visit, self.memory.placements.get(relay), connections)
        else:
            goes_on = turns.is_owed_an_attempt(turn, self.settings)
        if goes_on and relay not in epoch.retrying:
            epoch.retrying.add(relay)
            # A few others go first, so that whatever spoilt the attempt has time to pass.
            epoch.waiting.retry(relay, after=self.settings.slots)
