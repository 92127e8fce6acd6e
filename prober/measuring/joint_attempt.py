"""One try at a joint test. It blames nobody: one that fails is logged, and shows nothing."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from estimator.log.measurements import joint_test_of
from estimator.log.record import Record
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.joint_probe import JointProbe
from prober.measuring.resources import Resources
from prober.measuring.worker import Worker
from prober.paths.route import Route
from prober.policy.joint_planner import JointSet, fell_short


class JointAttempt(Worker):
    _probe: JointProbe

    def __init__(
        self,
        joint_set: JointSet,
        routes: Sequence[Route],
        destination: Destination,
        resources: Resources,
        done: Callable[[Worker], None],
    ) -> None:
        super().__init__(routes, done)
        self._joint_set, self._destination, self._destinations = joint_set, destination, resources.destinations
        self._probe = JointProbe(routes, destination, resources, self.cancel)
        self.thread.start()

    def failed(self, failure: ProbeFailure) -> Record:
        return self._record(cause=failure.cause, hop=failure.hop, detail=failure.detail)

    def _measure(self) -> Record:
        try:
            self._probe.measure()
        except ProbeFailure as failure:
            return self.failed(failure)
        record = self._record(limit=self._probe.limit)
        if not record.limit and fell_short(self._joint_set, joint_test_of(record)):
            record.limit = "paths"
        # Any relays give way to each other at a destination that has slowed down.
        if joint_test_of(record).shows_sharing and self._destinations.has_slowed(self._destination, self._probe.served):
            record.limit = "destination"
        return record

    def _record(self, **fields: Any) -> Record:
        return self.routes[0].target.record(
            time=round(time.time(), 3),
            type="joint",
            members=self._probe.members,
            helpers=tuple(helper.fingerprint for route in self.routes for helper in route.helpers),
            destination=self._destination.config.public_url,
            **self._cost(),
            **fields,
        )
