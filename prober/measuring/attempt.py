"""One try at one relay, ending in a record that says who is to blame if it failed."""

import time
from collections.abc import Callable
from typing import Any

from estimator.log.record import Record
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.dual_probe import DualProbe, Measurement
from prober.measuring.resources import Resources
from prober.measuring.worker import Worker
from prober.paths.route import Route


class Attempt(Worker):
    _probe: DualProbe

    def __init__(
        self, route: Route, destination: Destination, resources: Resources, done: Callable[[Worker], None]
    ) -> None:
        super().__init__([route], done)
        self.route, self._destination, self._resources = route, destination, resources
        self._probe = DualProbe(route, destination, resources, self.cancel, self._absorb)
        self.thread.start()

    def failed(self, failure: ProbeFailure) -> Record:
        return self._record(**_described(failure), **self._cost())

    def _measure(self) -> Record:
        try:
            return self._measured(self._probe.measure())
        except ProbeFailure as failure:
            return self.failed(self._blamed(failure))

    def _measured(self, measurement: Measurement) -> Record:
        self._resources.destinations.succeeded(self._destination)
        return self._record(
            **measurement.verdict.fields(),
            steps=tuple(measurement.steps),
            connections=measurement.connections,
            **self._cost(),
        )

    def _absorb(self, failure: ProbeFailure) -> None:
        failure = self._blamed(failure)
        if failure.blame != "helper":
            raise failure
        self.replaced_helpers.append(self._record(**_described(failure)))

    def _blamed(self, failure: ProbeFailure) -> ProbeFailure:
        """Our own side is ruled out before any relay is blamed."""
        if failure.is_judged:
            return failure
        if failure.blame == "scanner" or not all(client.answers() for client in self._probe.circuit_set.clients):
            return ProbeFailure("tor", failure.detail, blame="scanner", is_judged=True)
        # A failed circuit never reached the destination, but a direct check also shows an outage of our link.
        telling = self._destination.config.check_directly or not failure.cause.startswith("circuit")
        if telling and self._resources.destinations.is_at_fault(self._destination, failure.detail):
            detail = self._destination.fault or failure.detail
            return ProbeFailure(failure.cause, detail, blame="destination", is_judged=True)
        if failure.cause.startswith("circuit") and self.route.is_from_an_expired_consensus:
            return ProbeFailure("old-consensus", failure.detail, blame="scanner", is_judged=True)
        if failure.hop:
            failure.blame = "target" if failure.hop == self.route.target.fingerprint else "helper"
        failure.is_judged = True
        return failure

    def _record(self, **fields: Any) -> Record:
        return self.route.target.record(
            time=round(time.time(), 3),
            helpers=tuple(helper.fingerprint for helper in self.route.helpers),
            covert=self.route.position == "middle",
            destination=self._destination.config.public_url,
            **fields,
        )


def _described(failure: ProbeFailure) -> dict[str, Any]:
    return {"type": "failure", **{name: getattr(failure, name) for name in ("cause", "blame", "hop", "detail")}}
