"""Runs the core's epochs against real tor.

Ten times a second, the driver asks the core what may start, books helpers for it, and gives it a thread. Finished
threads report back through a queue. A visit's outcome then passes the destination watch, goes into the log, and is
told to the core. Nothing here chooses a relay, a position or a retry.

All state but the bookings belongs to the thread that calls `scan`, which never waits for tor or a destination.
"""

import contextlib
import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Collection, Sequence
from typing import get_args

import numpy as np

from estimator.arrays import Array
from estimator.log.record import Record
from estimator.progress import format_span
from estimator.tracker import Estimates
from estimator.v3bw.eligibility import NEWCOMER_SECONDS
from prober.core.memory import Memory
from prober.core.network import NetworkView, Position
from prober.core.order import SIGNS, signs_of
from prober.core.scanner import Scanner, Task, Wait
from prober.core.visit import Visit
from prober.failures import Cancelled, ProbeFailure
from prober.http.destinations import Destination
from prober.live.attempts import Attempt, JointAttempt, Worker
from prober.live.destination_watch import DestinationWatch, Result
from prober.live.exclusions import Exclusions
from prober.live.pausing import ProbingLock
from prober.live.resources import Resources
from prober.live.routes import Bookings, Router
from prober.settings.config import PathsConfig
from prober.tor.directory import Network, Relay

logger = logging.getLogger(__name__)

_TICK = 0.1
_NETWORK_REFRESH_SECONDS = 5
_WORTH_SAYING_SECONDS = 10


class Driver:
    _log: Callable[[Record], None]

    def __init__(
        self,
        resources: Resources,
        memory: Memory,
        paths: PathsConfig,
        bookings: Bookings,
        cancel: threading.Event,
        reported_traffic: Callable[[str], float | None],
        goes_on: Callable[[], bool],
    ) -> None:
        """`goes_on` is asked several times a second. Once it says no, what runs is finished and the epoch ends."""
        self.resources = resources
        self.exclusions = Exclusions(resources.config.exclude)
        self._bookings = bookings
        self._cancel = cancel
        self._reported_traffic = reported_traffic
        self._goes_on = goes_on
        self._probing_lock = ProbingLock(paths)
        self._router = Router(resources.tors.network(), bookings, resources, self._spare_rate)
        self._watch = DestinationWatch(resources.destinations, judges_rates=not resources.config.relay_controls)
        self._checking = threading.Thread()
        self._workers: list[Worker] = []
        self._impossible: dict[Task, Record | None] = {}
        """A task that was accepted and cannot be carried out, with its outcome."""
        self._finished: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._listed_since = dict.fromkeys(self.network.relays, -math.inf)
        self._clock_offset = time.time() - time.monotonic()
        self._router.adopt(self.exclusions.applied(self.network))
        view = self._view(resources.tors.network(), None)
        self.core = Scanner(resources.settings, memory, view, resources.link, self._now(), np.random.default_rng())

    # The network

    @property
    def network(self) -> Network:
        """Without the excluded relays."""
        return self._router.network

    def measure_only(self, relays: Collection[str]) -> None:
        """From now on these relays are measured and no others, whoever they are."""
        self.core.only = relays
        self.core.see(self._view(self.resources.tors.network(), relays))

    def targets(self) -> list[str]:
        """The relays that are this host's to measure."""
        self._follow_the_network()
        return self.core.targets()

    def seconds_until_due(self, period: float) -> float:
        self._follow_the_network()
        return self.core.seconds_until_due(time.time(), period)

    def newcomers(self) -> set[str]:
        """The relays that have lately joined the consensus. Any thread may ask."""
        listed_since, now = self._listed_since, time.monotonic()
        return {r for r in self.resources.tors.network().relays if now - listed_since.get(r, now) < NEWCOMER_SECONDS}

    def _follow_the_network(self) -> None:
        whole, before = self.resources.tors.network(), self.network
        self._router.adopt(self.exclusions.applied(whole))
        if self.network is not before or self.exclusions.intervals is not self.core.view.intervals:
            self._listed_since = {relay: self._listed_since.get(relay, time.monotonic()) for relay in whole.relays}
            self.core.see(self._view(whole, self.core.only))

    def _view(self, whole: Network, only: Collection[str] | None) -> NetworkView:
        relays = whole.measurable(self.resources.config.helpers)
        relays |= {relay: whole.relays[relay] for relay in only or () if relay in whole.relays}
        pools = [self._router.pool(destination) for destination in self.resources.destinations.all]

        def signs(fingerprints: Sequence[str]) -> Array:
            return np.array([signs_of(self._current_record(relays[each])) for each in fingerprints], SIGNS)

        return NetworkView(
            relays,
            exits={relay for pool in pools for relay in pool.exits},
            # Destinations differ little in how many helpers they have.
            connections={position: pools[0].most_connections(position) for position in get_args(Position)},
            signs=signs,
            intervals=self.exclusions.intervals,
        )

    def _current_record(self, relay: Relay) -> Record:
        # Fetching a report takes a request to tor, and is worth it only if there is an earlier one to compare with.
        last = self.core.memory.last_outcome(relay.fingerprint)
        relayed = self._reported_traffic(relay.fingerprint) if last and last.relayed else None
        return relay.record(time=0, relayed=relayed)

    def _spare_rate(self, relay: Relay) -> float:
        return self.core.memory.expectations.rate(relay.fingerprint, relay.weight)

    # One epoch

    def scan(
        self,
        epoch: int,
        estimates: Estimates,
        log: Callable[[Record], None],
        seconds: float = math.inf,
        patience: float = math.inf,
        period: float = 0.0,
    ) -> None:
        """Gives each relay that is due a turn, starting none after `seconds` or after `patience` seconds of idleness.

        Raises Cancelled if told to stop.
        """
        self._log = log
        self._clock_offset = time.time() - time.monotonic()
        self._follow_the_network()
        due = self.core.begin(epoch, self._now(), estimates, self._now() + seconds, period)
        try:
            if due:
                self._survey_destinations()
            self._run(patience)
        finally:
            self._stop_workers()
            for result in self._watch.give_up():
                self._settle(result)
            self._probing_lock.release()
            self._note(self.core.end(self._now(), self.resources.downloaded))

    def _now(self) -> float:
        """The time of day, as it would be if the clock had not been set since the epoch began."""
        return time.monotonic() + self._clock_offset

    def _run(self, patience: float) -> None:
        busy_at = followed_at = time.monotonic()
        while True:
            if not self._goes_on() or time.monotonic() > busy_at + patience:
                self.core.close()
            if time.monotonic() > followed_at + _NETWORK_REFRESH_SECONDS:
                self._follow_the_network()
                followed_at = time.monotonic()
            if self.resources.destinations.awaits_a_check:
                self._check_aside(self.resources.destinations.check_again)
            has_lock = self._probing_lock.take()
            if (wait := self._start_what_may(has_lock)) is None:
                return
            if self._cancel.is_set():
                raise Cancelled
            if self._workers or wait.is_for_budget or not has_lock:
                busy_at = time.monotonic()
            if not self._workers:
                self._probing_lock.release()
            self._collect(_TICK)
            self._abandon_stuck()
            self._account()

    def _account(self, besides: float = 0.0) -> None:
        self._note(self.core.account(self._now(), self.resources.downloaded, besides))

    def _note(self, record: Record | None) -> None:
        if record:
            self._log(record)
            self.core.hear(record)

    def _survey_destinations(self) -> None:
        destinations = self.resources.destinations
        cost = destinations.survey_cost

        def wait() -> float:
            self._account()
            return self.core.ledger.budget.wait(cost, self._now()) if cost else 0.0

        if wait() > _WORTH_SAYING_SECONDS:
            logger.info("The budget allows the next downloads in %s", format_span(wait()))
        self._await(lambda: not self._checking.is_alive() and not wait())
        if self._goes_on() and not self._probing_lock.is_asked_for():
            self._account(besides=cost)
            self._check_aside(destinations.survey)
            self._await(lambda: not self._checking.is_alive())
            self._account()

    def _check_aside(self, check: Callable[[], None]) -> None:
        """A destination may take seconds to answer."""
        if not self._checking.is_alive():
            self._checking = threading.Thread(target=check, name="destinations", daemon=True)
            self._checking.start()

    def _await(self, is_done: Callable[[], bool]) -> None:
        while self._goes_on() and not is_done():
            if self._cancel.wait(0.02):
                raise Cancelled

    # Starting

    def _start_what_may(self, has_lock: bool) -> Wait | None:
        """Returns what the core waits for, or None if the epoch is over."""
        while True:
            is_ready = has_lock and self._is_ready()
            decision = self.core.next(self._now(), self._book if is_ready else lambda task: False)
            if decision is None or isinstance(decision, Wait):
                return decision
            if decision in self._impossible:
                outcome = self._impossible.pop(decision)
                self.core.finish(decision, outcome)
                self._note(outcome)
            else:
                self._account()
                self._workers[-1].thread.start()

    def _is_ready(self) -> bool:
        resources = self.resources
        is_throttled = bool(self._workers) and time.monotonic() - resources.meter.last_throttled < 1
        # A running visit that has lost its helpers gets the next free ones.
        is_held_up = is_throttled or self._bookings.stranded or self._cancel.is_set()
        return not is_held_up and resources.tors.healthy()

    def _book(self, task: Task) -> bool:
        """Returns False while the task's relays are busy. Otherwise it now has a worker, or has proved impossible."""
        rate = task.rate if isinstance(task, Visit) else math.inf
        if (destination := self.resources.destinations.choose(rate)) is None:
            return False
        if isinstance(task, Visit):
            return self._book_visit(task, destination)
        routes = self._router.joint_routes(task, destination)
        if routes:
            self._workers.append(JointAttempt(task, routes, destination, self.resources, self._finished.put))
        elif routes is not None:
            self._impossible[task] = None
        return routes is not None

    def _book_visit(self, visit: Visit, destination: Destination) -> bool:
        try:
            route = self._router.route(visit, destination)
        except ProbeFailure as failure:
            self._impossible[visit] = visit.record(time.time(), **failure.fields())
            return True
        except Exception as error:
            logger.exception("Choosing helpers for %s hit a bug; the scan goes on", visit.relay.fingerprint)
            bug = ProbeFailure("internal", repr(error), blame="scanner")
            self._impossible[visit] = visit.record(time.time(), **bug.fields())
            return True
        if route:
            self._workers.append(Attempt(visit, route, destination, self.resources, self._finished.put))
        return route is not None

    # Ending

    def _collect(self, wait: float) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                worker = self._finished.get(timeout=wait)
                wait = 0
                if worker in self._workers:
                    self._conclude(worker, worker.outcome)

    def _conclude(self, worker: Worker, outcome: Record | None) -> None:
        self._workers.remove(worker)
        for route in worker.routes:
            route.release()
        self.core.finish(worker.task, outcome)
        if not isinstance(worker, Attempt):
            self._note(outcome)
        elif records := [*worker.replaced_helpers, *filter(None, [outcome])]:
            if outcome and outcome.blame == "helper":
                self._bookings.shun(outcome.hop)
            self._judge(worker, records)

    def _judge(self, attempt: Attempt, records: list[Record]) -> None:
        served = attempt.served or records[-1].total
        result = Result(attempt.task, attempt.destination, records, served)
        for settled in self._watch.hear(result):
            self._settle(settled)

    def _settle(self, result: Result) -> None:
        """Logs an attempt, now that the destination watch has decided whose fault its trouble was."""
        others = self.resources.destinations.working
        result.visit.has_faster_destination = any(other.most > result.destination.most for other in others)
        for record in result.records:
            self._note(record)

    def _abandon_stuck(self) -> None:
        for worker in [worker for worker in self._workers if worker.is_stuck]:
            logger.error("The measurement of %s is stuck; going on without it", worker.name)
            worker.cancel.set()
            self._conclude(worker, worker.failed(ProbeFailure("stuck", "the worker hung", blame="scanner")))

    def _stop_workers(self) -> None:
        for worker in self._workers:
            worker.cancel.set()
        deadline = time.monotonic() + 5
        for worker in filter(lambda each: each.thread.is_alive(), self._workers):
            worker.thread.join(max(deadline - time.monotonic(), 0))
        self._collect(wait=0)
        for worker in list(self._workers):
            self._conclude(worker, None)
