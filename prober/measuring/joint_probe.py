"""Carries out one joint test: each side's relays alone, and then both sides together."""

import threading
import time
from collections.abc import Sequence
from functools import partial

from estimator.formats.record import JointMember, OwnLimit
from prober.failures import ProbeFailure
from prober.measuring.bundles import Bundles, LaneFailure
from prober.measuring.destinations import Destination
from prober.measuring.equipment import Equipment
from prober.measuring.own_limits import OwnLimits
from prober.measuring.probe import Probe
from prober.measuring.recovery import Recovery
from prober.measuring.route import Route
from prober.measuring.steady_state import TICK
from prober.measuring.widening import step_seconds


class JointProbe(Probe):
    """Each route has one probe, whose number is its side. The sides thus share no helper and no tor client."""

    def __init__(
        self, routes: Sequence[Route], destination: Destination, equipment: Equipment, cancel: threading.Event
    ) -> None:
        super().__init__(destination, equipment, cancel)
        self._routes = {Bundles(route, destination.config, equipment, self._pause): route for route in routes}
        self._all_bundles, self._booker = list(self._routes), routes[0]
        self._sides = [[bundles for bundles, route in self._routes.items() if side in route.probes] for side in (0, 1)]
        self._recoveries = {
            bundles: Recovery(route, bundles, partial(_unless_a_helpers, route))
            for bundles, route in self._routes.items()
        }
        self._alone: dict[Bundles, float] = {}
        self._together: dict[Bundles, float] = {}
        self._connections: dict[Bundles, int] = {}
        self.limit: OwnLimit | None = None

    @property
    def members(self) -> tuple[JointMember, ...]:
        """As far as the test has come."""
        return tuple(
            JointMember(
                route.target.fingerprint,
                route.probes[0],
                self._alone.get(bundles, 0.0),
                self._together.get(bundles, 0.0),
                self._connections.get(bundles, 0),
                route.target.p,
            )
            for bundles, route in self._routes.items()
        )

    def measure(self) -> None:
        """Raises ProbeFailure or Cancelled. Either way no circuit or thread is left."""
        self._equipment.link.expect(self._booker, sum(route.need.rate for route in self._routes.values()))
        try:
            while True:
                try:
                    return self._take_steps()
                except LaneFailure as broken:
                    owner = next(bundles for bundles in self._routes if broken.lane in bundles.lanes)
                    self._recoveries[owner].recover(broken, self._routes[owner].need.width)
        finally:
            self._equipment.link.forget(self._booker)
            for bundles in self._routes:
                bundles.close()

    def _take_steps(self) -> None:
        one, other = self._sides
        self.limit = None
        self._get_ready(other)
        self._alone = self._step(other)
        # New circuits start quickly, and ones that have been squeezed do not. Ending them also empties their queues.
        for bundles in other:
            bundles.drop(list(bundles.lanes))
        self._get_ready([*one, *other])
        self._alone |= self._step(one)
        self._together = self._step(one, other)
        self._connections = {bundles: bundles.connections for bundles in self._routes}

    def _get_ready(self, needed: Sequence[Bundles]) -> None:
        self._equipment.link.pause(self._booker)
        for bundles, route in self._routes.items():
            bundles.launch(route.need.width)
        for bundles in needed:
            bundles.widen(self._routes[bundles].need.width)
        while not self._equipment.link.admit(self._booker, time.monotonic()):
            self._pause(TICK)
        for bundles in needed:
            bundles.connect()

    def _step(self, first: Sequence[Bundles], second: Sequence[Bundles] = ()) -> dict[Bundles, float]:
        running, allowance = [*first, *second], self._equipment.allowance
        for bundles in running:
            bundles.connect(bundles.lanes)
        lanes = [lane for bundles in running for lane in bundles.start(both=True)]
        own_limits = OwnLimits(self._equipment, self._destination, {lane.client for lane in lanes})
        width = sum(len(bundles.lanes) for bundles in first)
        reading, seconds = self._read(lanes, width, step_seconds(allowance), allowance.max_bytes * len(self._routes))
        self.limit = self.limit or ("budget" if seconds < allowance.shortest_step else own_limits.reached())
        rates = dict(zip(lanes, reading.rates.tolist(), strict=True))
        return {bundles: round(sum(rates[lane] for lane in bundles.lanes), 1) for bundles in running}


def _unless_a_helpers(route: Route, failure: ProbeFailure) -> None:
    if failure.blame == "scanner" or failure.hop in ("", route.target.fingerprint):
        raise failure
