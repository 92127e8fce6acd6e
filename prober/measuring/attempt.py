"""One try at one relay, in its own thread, ending in a record that says who is to blame if it failed."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from estimator.formats.record import Record
from estimator.pairs import AGREEMENT
from prober.failures import Cancelled, ProbeFailure
from prober.measuring.destinations import Destination, Destinations
from prober.measuring.dual_probe import DualProbe, PairReading
from prober.measuring.path_selection import Route
from prober.measuring.throttle import Meter
from prober.settings.config import ScannerConfig
from prober.tor.client_pair import TorPair

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Equipment:
    """What all attempts share."""

    config: ScannerConfig
    tors: TorPair
    destinations: Destinations
    meter: Meter


class Attempt:
    def __init__(
        self,
        route: Route,
        destination: Destination,
        equipment: Equipment,
        delay: float,
        done: Callable[["Attempt"], None],
    ) -> None:
        self.route = route
        self.outcome: Record | None = None
        self.cancel = threading.Event()
        self._destination, self._equipment, self._delay, self._done = destination, equipment, delay, done
        config, self._clients = equipment.config, list(equipment.tors.clients)
        self._probe = DualProbe(self._clients, destination.config, config, equipment.meter, self.cancel)
        self._started = time.monotonic()
        allowed = delay + config.build_timeout + 2 * config.connect_timeout + 3 * config.phase_timeout
        self.deadline = self._started + allowed + 15
        """Every step has its own deadline, so a thread that is still running after this is stuck."""
        self.thread = threading.Thread(target=self._run, name=f"measure-{route.target.fingerprint[:8]}", daemon=True)
        self.thread.start()

    def failed(self, failure: ProbeFailure) -> Record:
        return self._record(
            type="failure", cause=failure.cause, blame=failure.blame, hop=failure.hop, detail=failure.detail
        )

    def _run(self) -> None:
        try:
            if not self.cancel.wait(self._delay):
                self.outcome = self._measured(self._probe.measure(self.route.paths))
        except Cancelled:
            pass
        except ProbeFailure as failure:
            self.outcome = self.failed(self._blamed(failure))
        except Exception as error:
            logger.exception("Measuring %s hit a bug; the scan goes on", self.route.target.fingerprint)
            self.outcome = self.failed(ProbeFailure("internal", repr(error), blame="scanner"))
        finally:
            self._done(self)

    def _measured(self, reading: PairReading) -> Record:
        destinations = self._equipment.destinations
        destinations.succeeded(self._destination)
        marks = {
            "disagree": max(reading.first, reading.m2) > AGREEMENT * min(reading.first, reading.m2),
            "unsettled": not reading.settled,
            "limited": reading.throttled
            or destinations.is_bottleneck(self._destination, reading.scanner_rate, reading.m1),
        }
        rates = {name: round(getattr(reading, name), 1) for name in ("m1", "m2", "first")}
        return self._record(type="pair", marks=tuple(name for name, is_set in marks.items() if is_set), **rates)

    def _blamed(self, failure: ProbeFailure) -> ProbeFailure:
        """Our own side is ruled out before any relay is blamed."""
        if failure.blame == "scanner" or not all(client.answers() for client in self._clients):
            return ProbeFailure("tor", failure.detail, blame="scanner")
        # A failed circuit never reached the destination, but a direct check also shows an outage of our link.
        telling = self._destination.config.check_directly or not failure.cause.startswith("circuit")
        if telling and self._equipment.destinations.is_at_fault(self._destination, failure.detail):
            return ProbeFailure(failure.cause, self._destination.fault or failure.detail, blame="destination")
        if failure.hop:
            failure.blame = "target" if failure.hop == self.route.target.fingerprint else "helper"
        return failure

    def _record(self, **fields: Any) -> Record:
        return self.route.target.record(
            time=round(time.time(), 3),
            helpers=tuple(helper.fingerprint for helper in self.route.helpers),
            destination=self._destination.config.public_url,
            received=self._probe.received,
            seconds=round(time.monotonic() - self._started, 2),
            **fields,
        )
