"""One try at one relay, in its own thread, ending in a record that says who is to blame if it failed."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from estimator.formats.record import Record
from prober.failures import Cancelled, ProbeFailure
from prober.measuring.destinations import Destination
from prober.measuring.dual_probe import DualProbe, Measurement
from prober.measuring.equipment import Equipment
from prober.measuring.route import Route

logger = logging.getLogger(__name__)

# Every wait has a deadline of its own, and the longest between two signs of life is tor's 30 s to answer a command.
_STUCK_SECONDS = 60


class Attempt:
    def __init__(
        self, route: Route, destination: Destination, equipment: Equipment, done: Callable[["Attempt"], None]
    ) -> None:
        self.route = route
        self.outcome: Record | None = None
        self.replaced_helpers: list[Record] = []
        """The failures that the attempt got over."""
        self.cancel = threading.Event()
        self._destination, self._equipment, self._done = destination, equipment, done
        self._probe = DualProbe(route, destination, equipment, self.cancel, self._absorb)
        self._started = time.monotonic()
        self.thread = threading.Thread(target=self._run, name=f"measure-{route.target.fingerprint[:8]}", daemon=True)
        self.thread.start()

    @property
    def is_stuck(self) -> bool:
        return time.monotonic() - self._probe.alive_at > _STUCK_SECONDS

    def failed(self, failure: ProbeFailure) -> Record:
        return self._record(**_described(failure), **self._cost())

    def _run(self) -> None:
        try:
            self.outcome = self._measured(self._probe.measure())
        except Cancelled:
            pass
        except ProbeFailure as failure:
            self.outcome = self.failed(self._blamed(failure))
        except Exception as error:
            logger.exception("Measuring %s hit a bug; the scan goes on", self.route.target.fingerprint)
            self.outcome = self.failed(ProbeFailure("internal", repr(error), blame="scanner"))
        finally:
            self._done(self)

    def _measured(self, measurement: Measurement) -> Record:
        self._equipment.destinations.succeeded(self._destination)
        return self._record(
            type="pair",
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
        if failure.blame == "scanner" or not all(client.answers() for client in self._probe.bundles.clients):
            return ProbeFailure("tor", failure.detail, blame="scanner", is_judged=True)
        # A failed circuit never reached the destination, but a direct check also shows an outage of our link.
        telling = self._destination.config.check_directly or not failure.cause.startswith("circuit")
        if telling and self._equipment.destinations.is_at_fault(self._destination, failure.detail):
            detail = self._destination.fault or failure.detail
            return ProbeFailure(failure.cause, detail, blame="destination", is_judged=True)
        if failure.hop:
            failure.blame = "target" if failure.hop == self.route.target.fingerprint else "helper"
        failure.is_judged = True
        return failure

    def _cost(self) -> dict[str, Any]:
        return {"received": self._probe.bundles.received, "seconds": round(time.monotonic() - self._started, 2)}

    def _record(self, **fields: Any) -> Record:
        return self.route.target.record(
            time=round(time.time(), 3),
            helpers=tuple(helper.fingerprint for helper in self.route.helpers),
            destination=self._destination.config.public_url,
            **fields,
        )


def _described(failure: ProbeFailure) -> dict[str, Any]:
    return {"type": "failure", **{name: getattr(failure, name) for name in ("cause", "blame", "hop", "detail")}}
