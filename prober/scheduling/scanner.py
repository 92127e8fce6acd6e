"""Measures the network one epoch at a time, as many relays at once as slots, link, helpers and budget allow."""

import contextlib
import logging
import math
import queue
import random
import threading
import time
from collections.abc import Callable, Collection, Mapping

from estimator.interface import Suspicion
from estimator.log.record import Record
from estimator.methods.registry import build_estimator
from estimator.support.progress import format_span
from estimator.v3bw.eligibility import NEWCOMER_SECONDS
from prober.failures import Cancelled, ProbeFailure
from prober.measuring.attempt import Attempt
from prober.measuring.defaults import covert_share
from prober.measuring.joint_attempt import JointAttempt
from prober.measuring.resources import Resources
from prober.measuring.worker import Worker
from prober.paths.route import Bookings
from prober.policy.covert import covert_chance
from prober.policy.expectations import SHORT_SHARE, Expectations, Need
from prober.policy.joint_planner import JointSet
from prober.policy.link_budget import Queue
from prober.policy.placement import Fallbacks
from prober.policy.widening import MANY_PATHS
from prober.scheduling.destination_watch import DestinationWatch, Result
from prober.scheduling.exclusions import Exclusions
from prober.scheduling.job import Job
from prober.scheduling.joint_tests import JointTests
from prober.scheduling.priority import Priority, measurable
from prober.scheduling.routing import Router
from prober.scheduling.spending import Spending
from prober.scheduling.turns import ScannersTurn
from prober.settings.config import Config
from prober.tor.client_pool import ClientPool
from prober.tor.directory import Network, Relay

logger = logging.getLogger(__name__)

_NETWORK_REFRESH_SECONDS, _WORTH_SAYING_SECONDS = 5, 10


class Scanner:
    """All state but the bookings belongs to the thread that calls `scan`; attempts report back through a queue."""

    def __init__(
        self,
        config: Config,
        tors: ClientPool,
        cancel: threading.Event,
        priority: Priority,
        bookings: Bookings,
        note_spending: Callable[[Record], None],
        goes_on: Callable[[], bool] = lambda: True,
    ) -> None:
        """`goes_on` is asked several times a second. Once it says no, what runs is finished and the epoch ends."""
        self._goes_on, self._checking = goes_on, threading.Thread()
        self._config, self._cancel = config.scanner, cancel
        self.resources, self.exclusions = Resources.of(config, tors), Exclusions(config.scanner.exclude)
        self.priority, self._turn, history = priority, ScannersTurn(config.paths), priority.history
        self.spending = Spending(self.resources, history.spent, note_spending)
        is_understood = not build_estimator(config.estimator.method, config.estimator.load).needs_m1
        self._short_share = SHORT_SHARE * (config.scanner.makes_short_visits and is_understood)
        self.only: Collection[str] | None = None
        """If given, these relays are measured and no others, whoever they are."""
        self._expectations = Expectations(self.resources.allowance.max_width)
        self._bookings = bookings
        self._router, self._network_size = Router(tors.network(), self._bookings, self.resources, self._need), 0
        self._listed_since = dict.fromkeys(self.network.relays, -math.inf)
        self.suspected: Mapping[str, Suspicion] = {}
        self._joint = JointTests(self.resources, self._bookings, self._need, history.joint_tests)
        self._rng = random.SystemRandom()
        self._fallbacks, self._covert_share = Fallbacks(), covert_share(config)
        self._watch = DestinationWatch(self.resources.destinations, judges_rates=not config.scanner.relay_controls)
        self._running: dict[Worker, Job | JointSet] = {}
        self._finished: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self._waiting = Queue[Job]((), lambda job: 0.0)
        self._adopt()
        for record in [*history.last_pairs.values(), *(r for r in history.latest.values() if not r.is_success)]:
            self._learn(record, is_new=False)

    @property
    def network(self) -> Network:
        return self._router.network

    @property
    def is_behind(self) -> bool:
        """Whether the last epoch ended with relays still waiting."""
        return bool(self._waiting)

    def targets(self) -> list[str]:
        """The relays that are this host's to measure."""
        self._adopt()
        if self.only is not None:
            return [relay for relay in self.only if relay in self.network.relays]
        relays = measurable(self.network, self._config)
        return [relay.fingerprint for relay in relays if self._config.is_ours(relay.fingerprint)]

    def newcomers(self) -> set[str]:
        """The relays that have lately joined the consensus. Any thread may ask."""
        listed_since, now = self._listed_since, time.monotonic()
        return {r for r in self.resources.tors.network().relays if now - listed_since.get(r, now) < NEWCOMER_SECONDS}

    def due_in(self, relay: str, period: float) -> float:
        return self.priority.due_in(relay, time.time(), period, self.exclusions.intervals)

    def _learn(self, record: Record, is_new: bool = True, is_usual: bool = True) -> None:
        """Note the width and the rate that the relay's next measurement should start from."""
        self._joint.hear(record, is_new)
        if record.limit and is_usual:
            helpers, weight = len(set(record.helpers)), record.weight or 0
            self._expectations.learn(
                record.fingerprint, weight, record.steps, record.limit, helpers, record.connections
            )

    def scan(
        self,
        epoch: int,
        emit: Callable[[Record], None],
        seconds: float = math.inf,
        patience: float = math.inf,
        period: float = 0.0,
    ) -> None:
        """Measure each relay that is due once, starting none after `seconds` or after `patience` seconds of idleness.

        Raises Cancelled if told to stop.
        """
        self._epoch, self._emit = epoch, emit
        due = [self.network.relays[relay] for relay in self.targets() if not self.due_in(relay, period)]
        self._expectations.keep_only({*self.network.relays, *self.priority.history.last_attempt})
        ordered = self.priority.order(due, time.time(), lambda relay: self._need(relay).rate)
        self._waiting = Queue(map(self._job, ordered), lambda job: self._need(job.target).rate)
        if due:
            self._survey_destinations()
        closing, busy_at = time.monotonic() + seconds, time.monotonic()
        self._joint.survey(self.network, self.exclusions.intervals)
        self._is_surveyed_again = self._is_saving = self._has_started = False
        try:
            while True:
                # An epoch lasts until its first visit is affordable, or only cheap relays would ever be visited.
                is_open = self._goes_on() and (
                    time.monotonic() < closing or (self._is_saving and not self._has_started)
                )
                if not self._running and not (is_open and time.monotonic() < busy_at + patience and self._has_work()):
                    return
                if self._cancel.is_set():
                    raise Cancelled
                if time.monotonic() - self._adopted_at > _NETWORK_REFRESH_SECONDS:
                    self._adopt()
                if self.resources.destinations.awaits_a_check:
                    self._check_aside(self.resources.destinations.check_again)
                has_turn, self._is_saving = self._turn.take(), False
                while has_turn and is_open and len(self._running) < self._config.slots and self._start_one():
                    pass
                busy_at = time.monotonic() if self._running or self._is_saving or not has_turn else busy_at
                if not self._running:
                    self._turn.release()
                self._collect(wait=0.1)
                self._abandon_stuck()
                self.spending.promise(self._promised())
        finally:
            self._stop_attempts()
            for result in self._watch.give_up():
                self._settle(result)
            self._turn.release()
            self.spending.promise(0)
            self.spending.note()

    def _survey_destinations(self) -> None:
        destinations = self.resources.destinations
        if (cost := destinations.survey_cost) and (wait := self.spending.wait(cost)) > _WORTH_SAYING_SECONDS:
            logger.info("The budget allows the next downloads in %s", format_span(wait))
        self._await(lambda: not self._checking.is_alive() and not (cost and self.spending.wait(cost)))
        if self._goes_on() and not self._turn.is_asked_for():
            self.spending.promise(cost)
            self._check_aside(destinations.survey)
            self._await(lambda: not self._checking.is_alive())
            self.spending.promise(0)
            self.spending.note()

    def _check_aside(self, check: Callable[[], None]) -> None:
        """A destination may take seconds to answer."""
        if not self._checking.is_alive():
            self._checking = threading.Thread(target=check, name="destinations", daemon=True)
            self._checking.start()

    def _await(self, is_done: Callable[[], bool]) -> None:
        while self._goes_on() and not is_done():
            if self._cancel.wait(0.02):
                raise Cancelled

    def _adopt(self) -> None:
        network, self._adopted_at = self.exclusions.applied(self.resources.tors.network()), time.monotonic()
        if network is not self.network or not self._network_size:
            self._network_size = len(measurable(network, self._config))
            self._listed_since = {relay: self._listed_since.get(relay, self._adopted_at) for relay in network.relays}
        self._router.adopt(network)

    def _job(self, relay: Relay) -> Job:
        may_be_short = self._rng.random() < self._short_share
        return Job(
            relay,
            self._config.attempts,
            falls_back=self._starts_in_second(relay),
            may_try_both=self.resources.allowance.max_width > 1 and self._fallbacks.is_worth_both(relay.fingerprint),
            is_covert=self._draws_covert(relay),
            may_be_short=may_be_short,
        )

    def _starts_in_second(self, relay: Relay) -> bool:
        return self._fallbacks.starts_in_second(relay.fingerprint, self._router.connections(relay))

    def _promised(self) -> float:
        """What runs is counted in full until it ends, though it has spent some of that already."""
        return sum(route.need.cost for worker in self._running for route in worker.routes)

    def _can_afford(self, cost: float) -> bool:
        self._is_saving = self.spending.wait(cost + self._promised()) > 0
        return not self._is_saving

    def _need(self, relay: Relay) -> Need:
        return self._expectations.need(relay.fingerprint, relay.status.weight, relay.bucket_rate)

    def _draws_covert(self, relay: Relay) -> bool:
        chance = covert_chance(self._covert_share, self._need(relay), self.suspected.get(relay.fingerprint))
        return self._rng.random() < chance

    def _has_work(self) -> bool:
        """Once the pairs are done, relays that were new can be tested jointly too."""
        if not self._waiting:
            if not self._is_surveyed_again:
                self._joint.survey(self.network, self.exclusions.intervals)
            self._is_surveyed_again = True
            self._joint.choose()
        return bool(self._waiting or self._joint.waiting)

    def _start_one(self) -> bool:
        is_throttled = self._running and time.monotonic() - self.resources.meter.last_throttled < 1
        if not (self._waiting or self._joint.waiting) or is_throttled or self._bookings.stranded:
            return False
        destinations = self.resources.destinations
        if not self.resources.tors.healthy() or (fastest := destinations.choose(math.inf)) is None:
            return False
        if self._joint.waiting:  # No other job may overtake it, or its relays would never all be free at once.
            if not self._can_afford(self._joint.expected_bytes(self._joint.waiting)):
                return False
            if booked := self._joint.book(self.network, self._router.pool(fastest)):
                self._add(JointAttempt(*booked, fastest, self.resources, self._finished.put), booked[0])
            return not self._joint.waiting
        for job in self._waiting.fitting(self.resources.link.room):
            if job.target.fingerprint not in self.network.relays:  # It has left the consensus, or been excluded.
                self._waiting.remove(job)
                return True
            need = self._need(job.target)
            if not self._can_afford((need if job.may_be_short else need.in_full()).cost):
                return False
            destination = destinations.choose(need.rate) or fastest
            try:
                route = self._router.route(job, destination)
            except Exception as error:
                self._waiting.remove(job)
                self._log_unroutable(job, error)
                return True
            if route:
                self._waiting.remove(job)
                self.resources.link.expect(route, route.need.rate)
                self._add(Attempt(route, destination, self.resources, self._finished.put), job)
                return True
        return False

    def _log_unroutable(self, job: Job, error: Exception) -> None:
        if not isinstance(error, ProbeFailure):
            logger.exception("Choosing helpers for %s hit a bug; the scan goes on", job.target.fingerprint)
            error = ProbeFailure("internal", repr(error), blame="scanner")
        details = {"cause": error.cause, "detail": error.detail, "blame": error.blame}
        self._log(failure := job.target.record(time=time.time(), type="failure", **details))
        self._learn(failure)

    def _add(self, worker: Worker, task: Job | JointSet) -> None:
        self._running[worker], self._has_started = task, True
        self.spending.promise(self._promised())
        for running in self._running.values():
            if isinstance(running, Job):
                running.had_company = len(self._running) > 1

    def _collect(self, wait: float) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                attempt = self._finished.get(timeout=wait)
                wait = 0
                if attempt in self._running:
                    self._conclude(attempt, attempt.outcome)

    def _conclude(self, attempt: Worker, record: Record | None) -> None:
        task = self._running.pop(attempt)
        self._release(attempt)
        records = [*attempt.replaced_helpers, *([record] if record else [])]
        if not isinstance(task, Job):
            for each in records:
                self._log(each)
            self._joint.conclude(task, record)
        elif records and isinstance(attempt, Attempt):
            if record and not record.is_success:  # The next attempt is part of the evidence, so it cannot wait.
                self._follow_up(task, record)
            served = attempt.served or records[-1].total
            for result in self._watch.hear(Result(task, attempt.destination, records, attempt.expected, served)):
                self._settle(result)
        self._joint.choose()
        self.spending.promise(self._promised())

    def _settle(self, result: Result) -> None:
        """Logs an attempt, now that the destination watch has decided whose fault its trouble was."""
        job = result.job
        for record in result.records:
            self._log(record)
        if result.outcome.is_success:
            destinations = self.resources.destinations.working
            job.has_faster_destination = any(other.most > result.destination.most for other in destinations)
            self._follow_up(job, result.outcome)
        elif result.is_destinations_fault and job.gets_its_attempt_back():
            self._waiting.retry(job, after=self._config.slots)

    def _follow_up(self, job: Job, record: Record) -> None:
        if record.limit in ("target", "paths") and not job.is_covert:
            self._fallbacks.note(record.fingerprint, job.falls_back, record.limit == "target", job.has_tried_both)
        # What circuits carry in one position says little of another.
        self._learn(record, is_usual=job.falls_back == self._starts_in_second(job.target) and not job.is_covert)
        if record.blame == "helper":
            self._bookings.shun(record.hop)
        if self._lacked_connections(job, record):
            job.attempts_left, job.falls_back = job.attempts_left - 1, self._starts_in_second(job.target)
        elif not job.goes_on_after(record, job.target.fingerprint in self._bookings.unreachable()):
            return
        self._waiting.retry(job, after=self._config.slots)

    def _lacked_connections(self, job: Job, record: Record) -> bool:
        """True if the pair had under half of the connections it needs, so that loss may have set its rate.

        Under a budget, such a pair is not repeated.
        """
        may_repeat = record.type == "pair" and job.attempts_left > 1 and not self.resources.allowance.is_frugal
        # A narrow pair is worth repeating only if it found no helpers for its circuits.
        least = MANY_PATHS if record.connections < 2 * record.width else 2 * MANY_PATHS
        usual, second = self._router.connections(job.target)
        offered = second if self._starts_in_second(job.target) else usual
        return may_repeat and offered >= max(record.connections, least)

    def _release(self, attempt: Worker) -> None:
        for route in attempt.routes:
            route.release()
            self.resources.link.forget(route)

    def _log(self, record: Record) -> None:
        record.epoch, record.consensus_relays = self._epoch, self._network_size
        record.public_network = self._config.public_network
        self._emit(record)

    def _abandon_stuck(self) -> None:
        for attempt in [attempt for attempt in self._running if attempt.is_stuck]:
            logger.error("The measurement of %s is stuck; going on without it", attempt.name)
            attempt.cancel.set()
            if isinstance(job := self._running[attempt], Job):
                job.free_retries = 0
            self._conclude(attempt, attempt.failed(ProbeFailure("stuck", "the worker hung", blame="scanner")))

    def _stop_attempts(self) -> None:
        for attempt in self._running:
            attempt.cancel.set()
        deadline = time.monotonic() + 5
        for attempt in self._running:
            attempt.thread.join(max(deadline - time.monotonic(), 0))
        self._collect(wait=0)
        for attempt, task in self._running.items():
            self._release(attempt)
            if not isinstance(task, Job):
                self._joint.conclude(task, None)
        self._running.clear()
