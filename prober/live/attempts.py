"""Runs a visit or a joint test in a thread of its own, which always ends in a record unless it is cancelled.

A failed visit's record says who was to blame. Our own tor clients and the destination are ruled out before any relay.
A joint test blames nobody: one that fails is logged, and shows nothing.
"""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from estimator.log.record import Record, joint_test_of
from prober.core.expectations import SURPRISINGLY_LOW
from prober.core.joint import JointVisit
from prober.core.scanner import Task
from prober.core.visit import Visit
from prober.failures import Cancelled, ProbeFailure
from prober.http.destinations import Destination
from prober.live.probes import DualProbe, JointProbe, Probe
from prober.live.resources import Resources
from prober.live.routes import Route
from prober.settings.secrets import with_public_urls

logger = logging.getLogger(__name__)

# Every wait has a deadline of its own, and the longest between two signs of life is tor's 30 s to answer a command.
_STUCK_SECONDS = 60
# A visit ran alone if the destination sent under this many times its rate.
_ALONE = 1.25


class Worker(ABC):
    """`done` is called from its thread, once that has ended."""

    task: Task
    _probe: Probe

    def __init__(
        self, routes: Sequence[Route], destination: Destination, resources: Resources, done: Callable[["Worker"], None]
    ) -> None:
        self.routes = routes
        self.destination = destination
        self.name = ", ".join(route.target.fingerprint for route in routes)
        self.outcome: Record | None = None
        self.cancel = threading.Event()
        self.thread = threading.Thread(target=self._run, name=f"measure-{self.name[:8]}", daemon=True)
        self._resources = resources
        self._done = done
        self._started = time.monotonic()

    @property
    def is_stuck(self) -> bool:
        return time.monotonic() - self._probe.alive_at > _STUCK_SECONDS

    @abstractmethod
    def failed(self, failure: ProbeFailure) -> Record: ...

    @abstractmethod
    def _measure(self) -> Record: ...

    def _run(self) -> None:
        try:
            self.outcome = self._measure()
        except Cancelled:
            pass
        except Exception as error:
            logger.exception("Measuring %s hit a bug; the scan goes on", self.name)
            self.outcome = self.failed(ProbeFailure("internal", with_public_urls(repr(error)), blame="scanner"))
        finally:
            self._done(self)

    def _paths(self) -> dict[str, Any]:
        helpers = tuple(helper.fingerprint for route in self.routes for helper in route.helpers)
        return {"helpers": helpers, "destination": self.destination.config.public_url}

    def _cost(self) -> dict[str, Any]:
        # A duration above 0 is what marks a failure as the attempt's outcome.
        seconds = max(round(time.monotonic() - self._started, 2), 0.01)
        return {"received": self._probe.received, "seconds": seconds}


class Attempt(Worker):
    task: Visit
    _probe: DualProbe

    def __init__(
        self, visit: Visit, route: Route, destination: Destination, resources: Resources, done: Callable[[Worker], None]
    ) -> None:
        super().__init__([route], destination, resources, done)
        self.task = visit
        self.route = route
        self.replaced_helpers: list[Record] = []
        """The failures from which it recovered."""
        self._probe = DualProbe(visit, route, destination, resources, self.cancel, self._absorb)

    @property
    def served(self) -> float:
        return self._probe.served

    def failed(self, failure: ProbeFailure) -> Record:
        return self.task.record(time.time(), **failure.fields(), **self._paths(), **self._cost())

    def _measure(self) -> Record:
        try:
            verdict = self._probe.measure()
        except ProbeFailure as failure:
            return self.failed(self._blamed(failure))
        self._resources.destinations.succeeded(self.destination)
        if verdict.limit == "target" and self._was_held_by_the_destination(verdict.pair.both.total):
            verdict = replace(verdict, limit="destination")
        connections = self._probe.connections
        return self.task.measured(verdict, time.time(), connections=connections, **self._paths(), **self._cost())

    def _was_held_by_the_destination(self, total: float) -> bool:
        """Probes give way to each other at a slow destination just as they do at a full relay.

        A direct check would disturb other measurements, so beside them the verdict is left to the destination watch.
        """
        is_alone = self.served < _ALONE * total
        if not is_alone or total >= SURPRISINGLY_LOW * self.task.need.likely_rate:
            return False
        return self._resources.destinations.has_slowed(self.destination, total)

    def _absorb(self, failure: ProbeFailure) -> None:
        failure = self._blamed(failure)
        if failure.blame != "helper":
            raise failure
        self.replaced_helpers.append(self.task.record(time.time(), **failure.fields(), **self._paths()))

    def _blamed(self, failure: ProbeFailure) -> ProbeFailure:
        """Our own side is ruled out before any relay is blamed."""
        if failure.is_judged:
            return failure
        if failure.blame == "scanner" or not all(client.answers() for client in self._probe.circuit_set.clients):
            return ProbeFailure("tor", failure.detail, blame="scanner", is_judged=True)
        # A failed circuit never reached the destination, but a direct check also shows an outage of our link.
        telling = self.destination.config.check_directly or not failure.cause.startswith("circuit")
        if telling and self._resources.destinations.is_at_fault(self.destination):
            detail = self.destination.fault or failure.detail
            return ProbeFailure(failure.cause, detail, blame="destination", is_judged=True)
        if failure.cause.startswith("circuit") and self.route.is_from_an_expired_consensus:
            return ProbeFailure("old-consensus", failure.detail, blame="scanner", is_judged=True)
        if failure.hop:
            failure.blame = "target" if failure.hop == self.route.target.fingerprint else "helper"
        failure.is_judged = True
        return failure


class JointAttempt(Worker):
    task: JointVisit
    _probe: JointProbe

    def __init__(
        self,
        test: JointVisit,
        routes: Sequence[Route],
        destination: Destination,
        resources: Resources,
        done: Callable[[Worker], None],
    ) -> None:
        super().__init__(routes, destination, resources, done)
        self.task = test
        self._probe = JointProbe(test, routes, destination, resources, self.cancel)

    def failed(self, failure: ProbeFailure) -> Record:
        return self._record(cause=failure.cause, hop=failure.hop, detail=failure.detail)

    def _measure(self) -> Record:
        try:
            self._probe.measure()
        except ProbeFailure as failure:
            return self.failed(failure)
        record = self._record(limit=self._probe.limit)
        # Any relays give way to each other at a destination that has slowed down.
        destinations = self._resources.destinations
        if joint_test_of(record).shows_sharing and destinations.has_slowed(self.destination, self._probe.served):
            record.limit = "destination"
        return record

    def _record(self, **fields: Any) -> Record:
        return self.task.record(time.time(), self._probe.members, **self._paths(), **self._cost(), **fields)
