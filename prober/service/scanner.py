"""Measures the network one epoch at a time, several relays at once."""

import contextlib
import logging
import math
import queue
import random
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from estimator.formats.record import Record
from prober.failures import Cancelled, ProbeFailure
from prober.measuring.attempt import Attempt, Equipment
from prober.measuring.destinations import Destination, Destinations
from prober.measuring.path_selection import HelperPool, NoHelperError, Route
from prober.measuring.throttle import CircuitPacer, Meter
from prober.service.priority import Priority, is_ours, measurable
from prober.settings.config import Config
from prober.tor.client_pair import TorPair
from prober.tor.directory import Network

logger = logging.getLogger(__name__)

_LOOK_AHEAD = 50
_SHUN_SECONDS = 600
_FREE_RETRIES = 5
_NETWORK_REFRESH_SECONDS = 5


@dataclass
class _Job:
    fingerprint: str
    attempts_left: int
    free_retries: int = _FREE_RETRIES
    """Failures on our own side do not use up the relay's attempts."""
    tried_helpers: set[str] = field(default_factory=set)
    as_entry: bool = False


class Scanner:
    """All state belongs to the thread that calls `scan`; attempts report back through a queue."""

    def __init__(self, config: Config, tors: TorPair, cancel: threading.Event) -> None:
        self._config, self._cancel = config.scanner, cancel
        self.equipment = Equipment(
            config.scanner, tors, Destinations(config.destinations), Meter(config.scanner.max_bandwidth)
        )
        self.priority = Priority()
        self._pacer = CircuitPacer()
        self._rng = random.Random()
        self._running: dict[Attempt, _Job] = {}
        self._waiting: deque[_Job] = deque()
        self._finished: queue.SimpleQueue[Attempt] = queue.SimpleQueue()
        self._shunned_until: dict[str, float] = {}
        self._warned_of_sharing = False
        self._adopt(tors.network())

    def targets(self) -> list[str]:
        """The relays that the next epoch would measure."""
        self._adopt(self.equipment.tors.network())
        relays = measurable(self.network, self._config)
        return [relay.fingerprint for relay in relays if is_ours(relay.fingerprint, self._config)]

    def scan(
        self,
        epoch: int,
        emit: Callable[[Record], None],
        seconds: float = math.inf,
        patience: float = math.inf,
    ) -> None:
        """Measure each relay once, starting none after `seconds` or after `patience` seconds of idleness.

        Raises Cancelled if told to stop.
        """
        self._epoch, self._emit = epoch, emit
        self.equipment.destinations.survey()
        ours = self.targets()
        ordered = self.priority.order([self.network.relays[relay] for relay in ours], time.time())
        self._waiting = deque(_Job(relay.fingerprint, self._config.attempts) for relay in ordered)
        closing, busy_at = time.monotonic() + seconds, time.monotonic()
        try:
            while self._running or (self._waiting and time.monotonic() < min(closing, busy_at + patience)):
                busy_at = time.monotonic() if self._running else busy_at
                if self._cancel.is_set():
                    raise Cancelled
                if time.monotonic() - self._adopted_at > _NETWORK_REFRESH_SECONDS or not self.equipment.tors.healthy():
                    self._adopt(self.equipment.tors.network())
                while len(self._running) < self._config.slots and time.monotonic() < closing and self._start_one():
                    pass
                self._collect(wait=0.1)
                self._abandon_stuck()
        finally:
            self._stop_attempts()

    def _adopt(self, network: Network) -> None:
        self._adopted_at = time.monotonic()
        if network is not getattr(self, "network", None):
            self.network = network
            self._network_size = len(measurable(network, self._config))
            self._pools: dict[str, HelperPool] = {}

    def _start_one(self) -> bool:
        if not self._waiting or (self._running and time.monotonic() - self.equipment.meter.last_throttled < 1):
            return False
        destination = self.equipment.destinations.choose()
        if destination is None:
            return False
        busy = {relay for attempt in self._running for relay in attempt.route.relays}
        for job in list(islice(self._waiting, _LOOK_AHEAD)):
            try:
                route = None if job.fingerprint in busy else self._route(job, destination, busy)
            except (LookupError, ProbeFailure) as error:
                self._waiting.remove(job)
                if isinstance(error, ProbeFailure):
                    details = {"cause": error.cause, "detail": error.detail, "blame": error.blame}
                    self._log(self.network.relays[job.fingerprint].record(time=time.time(), type="failure", **details))
                return True
            if route:
                params = self.network.consensus.params
                delay = max(self._pacer.delay(path[0], params, time.monotonic()) for path in route.paths)
                self._waiting.remove(job)
                self._running[Attempt(route, destination, self.equipment, delay, self._finished.put)] = job
                return True
        return False

    def _route(self, job: _Job, destination: Destination, busy: set[str]) -> Route | None:
        """Raises LookupError if the relay has left the consensus, and ProbeFailure if it cannot be measured."""
        target, url = self.network.relays[job.fingerprint], destination.config.url
        if target.descriptor is None:
            raise ProbeFailure("no-descriptor", "tor has no descriptor for the relay")
        if url not in self._pools:
            self._pools[url] = HelperPool(self.network, destination.config, self._config.helpers, self._rng)
        now = time.monotonic()
        self._shunned_until = {relay: until for relay, until in self._shunned_until.items() if until > now}
        try:
            route = self._pools[url].route(target, busy, {*self._shunned_until, *job.tried_helpers}, job.as_entry)
        except NoHelperError as error:
            logger.warning("The network is too small to measure %s: %s", job.fingerprint, error)
            raise ProbeFailure("no-helper", str(error), blame="scanner") from None
        if route and route.helpers[0] is route.helpers[1] and not self._warned_of_sharing:
            self._warned_of_sharing = True
            logger.warning(
                "The network is too small for separate helpers, so some pairs share one and say less. "
                "Add relays, at least three of them exits"
            )
        return route

    def _collect(self, wait: float) -> None:
        with contextlib.suppress(queue.Empty):
            while True:
                attempt = self._finished.get(timeout=wait)
                wait = 0
                if attempt in self._running:
                    self._conclude(attempt, attempt.outcome)

    def _conclude(self, attempt: Attempt, record: Record | None) -> None:
        job = self._running.pop(attempt)
        if record is None:
            return
        self._log(record)
        if record.type == "failure":
            self._learn_from_failure(job, record)
        elif "disagree" in record.marks and len(set(record.helpers)) == 2 and not job.tried_helpers:
            # The pair is only a lower bound, so it is worth one more try without the slower probe's helper.
            job.tried_helpers.add(record.helpers[(record.m2 or 0) < (record.first or 0)])
            job.attempts_left -= 1
        else:
            return
        if job.attempts_left:
            self._waiting.insert(min(self._config.slots, len(self._waiting)), job)

    def _learn_from_failure(self, job: _Job, record: Record) -> None:
        if record.blame in ("scanner", "destination") and job.free_retries:
            job.free_retries -= 1
        else:
            job.attempts_left -= 1
            job.tried_helpers.update([record.hop] if record.blame == "helper" else record.helpers)
        if record.blame == "helper":
            self._shunned_until[record.hop] = time.monotonic() + _SHUN_SECONDS
        # An exit that cannot reach the destination can still be measured as the first hop.
        job.as_entry |= record.blame == "target" and not record.cause.startswith("circuit")

    def _log(self, record: Record) -> None:
        record.epoch, record.consensus_relays = self._epoch, self._network_size
        self.priority.last_attempt[record.fingerprint] = record.time
        self._emit(record)

    def _abandon_stuck(self) -> None:
        for attempt in [attempt for attempt in self._running if time.monotonic() > attempt.deadline]:
            logger.error("The measurement of %s is stuck; going on without it", attempt.route.target.fingerprint)
            attempt.cancel.set()
            self._running[attempt].free_retries = 0
            self._conclude(attempt, attempt.failed(ProbeFailure("stuck", "the worker hung", blame="scanner")))

    def _stop_attempts(self) -> None:
        for attempt in self._running:
            attempt.cancel.set()
        deadline = time.monotonic() + 5
        for attempt in self._running:
            attempt.thread.join(max(deadline - time.monotonic(), 0))
        self._collect(wait=0)
        self._running.clear()
