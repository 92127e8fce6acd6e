"""One try at one relay, ending in a record that says who is to blame if it failed."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from estimator.log.record import Record
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.dual_probe import DualProbe, Measurement
from prober.measuring.resources import Resources
from prober.measuring.worker import Worker
from prober.paths.route import Route
from prober.policy.expectations import SURPRISINGLY_LOW

# A measurement ran alone if the destination sent under this many times its rate.
_ALONE = 1.25


class Attempt(Worker):
    _probe: DualProbe

    def __init__(
        self, route: Route, destination: Destination, resources: Resources, done: Callable[[Worker], None]
    ) -> None:
        super().__init__([route], done)
        self.route, self.destination, self._resources = route, destination, resources
        self.expected = route.need
        """What the relay was expected to give, before any widening."""
        self._probe = DualProbe(route, destination, resources, self.cancel, self._absorb)
        self.thread.start()

    @property
    def served(self) -> float:
        return self._probe.served

    def failed(self, failure: ProbeFailure) -> Record:
        return self._record(**_described(failure), **self._cost())

    def _measure(self) -> Record:
        try:
            return self._measured(self._probe.measure())
        except ProbeFailure as failure:
            return self.failed(self._blamed(failure))

    def _measured(self, measurement: Measurement) -> Record:
        self._resources.destinations.succeeded(self.destination)
        verdict = measurement.verdict
        if verdict.limit == "target" and self._was_held_by_the_destination(verdict.pair.both.total):
            verdict = replace(verdict, limit="destination")
        return self._record(
            **verdict.fields(),
            steps=tuple(measurement.steps),
            connections=measurement.connections,
            **self._cost(),
        )

    def _was_held_by_the_destination(self, total: float) -> bool:
        """Probes give way to each other at a slow destination just as they do at a full relay.

        A direct check would disturb other measurements, so beside them the verdict is left to the destination watch.
        """
        is_alone = self.served < _ALONE * total
        if not is_alone or total >= SURPRISINGLY_LOW * self.expected.likely_rate:
            return False
        return self._resources.destinations.has_slowed(self.destination, total)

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

    def _record(self, **fields: Any) -> Record:
        return self.route.target.record(
            time=round(time.time(), 3),
            helpers=tuple(helper.fingerprint for helper in self.route.helpers),
            covert=self.route.position == "middle",
            destination=self.destination.config.public_url,
            **fields,
        )


def _described(failure: ProbeFailure) -> dict[str, Any]:
    hop = "" if failure.blame == "scanner" else failure.hop
    return {"type": "failure", "cause": failure.cause, "blame": failure.blame, "hop": hop, "detail": failure.detail}
