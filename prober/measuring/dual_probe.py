"""Carries out one measurement: takes each step that `widening` asks for, and replaces helpers that let it down."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimator.formats.record import Step
from prober.failures import ProbeFailure
from prober.measuring.bundles import Bundles, Lane, LaneFailure
from prober.measuring.destinations import Destination
from prober.measuring.equipment import Equipment
from prober.measuring.expectations import next_rate
from prober.measuring.own_limits import OwnLimits
from prober.measuring.probe import Probe
from prober.measuring.recovery import Recovery
from prober.measuring.route import Route
from prober.measuring.steady_state import TICK
from prober.measuring.widening import SLOW_SHARE, Take, Verdict, decide, unless_crowded
from prober.tor.directory import Relay

# Below this a transfer has stalled: the slowest relays on the network give a probe more.
MIN_RATE = 200.0


@dataclass(frozen=True)
class Measurement:
    verdict: Verdict
    steps: Sequence[Step]
    connections: int


class DualProbe(Probe):
    def __init__(
        self,
        route: Route,
        destination: Destination,
        equipment: Equipment,
        cancel: threading.Event,
        absorb: Callable[[ProbeFailure], None],
    ) -> None:
        super().__init__(destination, equipment, cancel)
        self._route, self.bundles = route, Bundles(route, destination.config, equipment, self._pause)
        self._all_bundles, self._recovery = [self.bundles], Recovery(route, self.bundles, absorb)
        self.steps: list[Step] = []
        self._lane_rates: dict[Lane, float] = {}
        self._connections = 0

    def measure(self) -> Measurement:
        """Raises ProbeFailure or Cancelled. Either way no circuit or thread is left."""
        need, allowance, limit = self._route.need, self._equipment.allowance, self.bundles.bucket_rate
        try:
            while isinstance(decision := decide(self.steps, need.width, allowance, need.is_known, limit), Take):
                self.steps.append(self._take(decision))
            if len({lane.helper.fingerprint for lane in self.bundles.lanes}) >= 2 * decision.pair.width:
                decision = unless_crowded(decision, need.usual_circuit_rate)
            if decision.limit == "target" and self._route.shares_a_helper:
                decision = replace(decision, limit="paths")
            return Measurement(decision, self.steps, self._connections)
        finally:
            self._equipment.link.forget(self._route)
            self.bundles.close()

    def _take(self, take: Take) -> Step:
        before = self.bundles.of(0)
        if take.replace_slow_helpers:
            for helper in self._slow_helpers():
                if self._route.dismiss(helper, failed=False):
                    self.bundles.drop(self.bundles.through(helper))
        if self.steps:
            rate = next_rate(self._route.need.rate, self.steps[-1], take.circuits)
            self._equipment.link.expect(self._route, rate)
            if take.circuits[0] > self.steps[-1].circuits[0]:
                self._route.top_up(take.circuits[0], rate)
            elif not take.circuits[1]:
                # A stopped download's queued cells would go on loading a slow target, unless its circuit ends too.
                self.bundles.drop(self.bundles.of(1))
        while True:
            try:
                self._get_ready(take.circuits)
                return self._step(take, self.bundles.start(both=take.circuits[1] > 0), before)
            except LaneFailure as broken:
                self._recovery.recover(broken, take.circuits[0])

    def _get_ready(self, circuits: tuple[int, int]) -> None:
        link = self._equipment.link
        if not self.bundles.has_built(circuits):
            link.pause(self._route)
            self.bundles.widen(circuits[0])
        while not link.admit(self._route, time.monotonic()):
            self.bundles.connect()
            self._pause(TICK)

    def _step(self, take: Take, lanes: Sequence[Lane], earlier_first_probe: Sequence[Lane]) -> Step:
        allowance, width = self._equipment.allowance, take.circuits[0]
        own_limits = OwnLimits(self._equipment, self._destination, {lane.client for lane in lanes})
        # Probe 1 alone leaves half of the bytes for the step with both.
        most_bytes = allowance.max_bytes if take.circuits[1] else (allowance.max_bytes + self.bundles.received) / 2
        reading, seconds = self._read(lanes, width, take.seconds, most_bytes)
        self._lane_rates = dict(zip(lanes, reading.rates.tolist(), strict=True))
        if take.circuits[1]:
            self._connections = self.bundles.connections
        first, second = (round(float(part.sum()), 1) for part in np.split(reading.rates, [width]))
        limit = "budget" if seconds < allowance.shortest_step else own_limits.reached()
        if limit == "budget":  # A probe that we cut short or held back may have got nothing, through nobody's fault.
            first, second = max(first, 1.0), max(second, 1.0 if take.circuits[1] else 0.0)
        elif (second if take.circuits[1] else first) < MIN_RATE:
            hop = lanes[-1].helper.fingerprint if first >= MIN_RATE else ""
            raise LaneFailure(lanes[-1], ProbeFailure("stalled", f"under {MIN_RATE:g} bytes/s", hop))
        return Step(
            take.circuits,
            (first, second),
            round(seconds, 2),
            round(reading.error, 3),
            reading.settled,
            replaced=not set(earlier_first_probe) <= set(lanes),
            limit=limit,
        )

    def _slow_helpers(self) -> list[Relay]:
        """Those whose circuits got far less in the last step than the faster helpers' did."""
        helpers = {lane.helper.fingerprint: lane.helper for lane in self._lane_rates}
        carried = Counter(lane.helper.fingerprint for lane in self._lane_rates)
        rates = dict.fromkeys(helpers, 0.0)
        for lane, rate in self._lane_rates.items():
            rates[lane.helper.fingerprint] += rate / carried[lane.helper.fingerprint]
        usual = sorted(rates.values())[len(rates) // 2]
        return [helpers[helper] for helper, rate in rates.items() if rate < SLOW_SHARE * usual]
