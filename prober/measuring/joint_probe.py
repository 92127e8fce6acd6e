"""Carries out one joint test: each side's relays alone, and then both sides together."""

import threading
import time
from collections.abc import Sequence
from functools import partial

from estimator.log.record import JointMember, OwnLimit
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.circuits import CircuitSet, TransferFailure
from prober.measuring.probe import Probe
from prober.measuring.recovery import Recovery
from prober.measuring.resources import Resources
from prober.measuring.scanner_limits import ScannerLimits
from prober.paths.route import Route
from prober.policy.steady_state import TICK
from prober.policy.widening import step_seconds

# Slow start may prolong each of a relay's two steps by so many seconds.
_MOST_DELAY = 2.0


class JointProbe(Probe):
    """Each route has one probe, whose number is its side. The sides thus share no helper and no tor client."""

    def __init__(
        self, routes: Sequence[Route], destination: Destination, resources: Resources, cancel: threading.Event
    ) -> None:
        super().__init__(destination, resources, cancel)
        self._routes = {CircuitSet(route, destination.config, resources, self._pause): route for route in routes}
        self._circuit_sets, self._booker = list(self._routes), routes[0]
        self._sides = [
            [circuit_set for circuit_set, route in self._routes.items() if side in route.probes] for side in (0, 1)
        ]
        self._recoveries = {
            circuit_set: Recovery(route, circuit_set, partial(_unless_a_helpers, route))
            for circuit_set, route in self._routes.items()
        }
        self._alone: dict[CircuitSet, float] = {}
        self._together: dict[CircuitSet, float] = {}
        self._connections: dict[CircuitSet, int] = {}
        self.limit: OwnLimit | None = None
        self._loaded_seconds = 0.0

    @property
    def members(self) -> tuple[JointMember, ...]:
        """As far as the test has come."""
        return tuple(
            JointMember(
                route.target.fingerprint,
                route.probes[0],
                self._alone.get(circuit_set, 0.0),
                self._together.get(circuit_set, 0.0),
                self._connections.get(circuit_set, 0),
                route.target.p,
            )
            for circuit_set, route in self._routes.items()
        )

    def measure(self) -> None:
        """Raises ProbeFailure or Cancelled. Either way no circuit or thread is left."""
        self._resources.link.expect(self._booker, sum(route.need.rate for route in self._routes.values()))
        try:
            while True:
                try:
                    return self._take_steps()
                except TransferFailure as broken:
                    owner = next(
                        circuit_set for circuit_set in self._routes if broken.transfer in circuit_set.transfers
                    )
                    for circuit_set in self._routes:
                        circuit_set.stop()
                    self._recoveries[owner].recover(broken, self._routes[owner].need.width)
                    # All steps would be taken again, which must not hold the relays full for much longer.
                    if self._loaded_seconds > self._resources.allowance.full_seconds / 2:
                        raise broken.failure from None
        finally:
            self._resources.link.forget(self._booker)
            for circuit_set in self._routes:
                circuit_set.close()

    def _take_steps(self) -> None:
        one, other = self._sides
        self.limit = None
        self._get_ready(other)
        self._alone = self._step(other)
        # New circuits start quickly, and ones that have been squeezed do not. Ending them also empties their queues.
        for circuit_set in other:
            circuit_set.drop(list(circuit_set.transfers))
        self._get_ready([*one, *other])
        self._alone |= self._step(one)
        self._together = self._step(one, other)
        self._connections = {circuit_set: circuit_set.connections for circuit_set in self._routes}
        # What broken circuits no longer carry must not look like giving way.
        for circuit_set in self._routes:
            working = sum(not transfer.is_broken for transfer in circuit_set.transfers) / len(circuit_set.transfers)
            self._alone[circuit_set] = round(working * self._alone[circuit_set], 1)

    def _get_ready(self, needed: Sequence[CircuitSet]) -> None:
        self._resources.link.pause(self._booker)
        for circuit_set, route in self._routes.items():
            self._recoveries[circuit_set].mend()
            circuit_set.launch(route.need.width)
        for circuit_set in needed:
            circuit_set.widen(self._routes[circuit_set].need.width)
        while not self._resources.link.admit(self._booker, time.monotonic()):
            self._pause(TICK)
        for circuit_set in needed:
            circuit_set.connect()

    def _step(self, first: Sequence[CircuitSet], second: Sequence[CircuitSet] = ()) -> dict[CircuitSet, float]:
        running, allowance = [*first, *second], self._resources.allowance
        for circuit_set in running:
            circuit_set.connect(circuit_set.transfers)
        transfers = [transfer for circuit_set in running for transfer in circuit_set.start(both=True)]
        own_limits = ScannerLimits(self._resources, self._destination, transfers)
        width = sum(len(circuit_set.transfers) for circuit_set in first)
        started, most_bytes = time.monotonic(), allowance.max_bytes * len(self._routes)
        try:
            reading, seconds = self._read(transfers, width, step_seconds(allowance), most_bytes, 0, _MOST_DELAY)
        finally:
            self._loaded_seconds += time.monotonic() - started
        self.limit = self.limit or (
            "budget" if seconds < allowance.shortest_step else own_limits.reached(self._overslept)
        )
        self.served = own_limits.served
        rates = dict(zip(transfers, reading.rates.tolist(), strict=True))
        return {
            circuit_set: round(sum(rates[transfer] for transfer in circuit_set.transfers), 1) for circuit_set in running
        }


def _unless_a_helpers(route: Route, failure: ProbeFailure) -> None:
    if failure.blame == "scanner" or failure.hop in ("", route.target.fingerprint):
        raise failure
