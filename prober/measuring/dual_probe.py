"""Carries out one measurement: takes each step that `widening` asks for, and replaces failed or slow helpers."""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from estimator.log.record import NOTHING, Step
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.circuits import CircuitSet, Transfer, TransferFailure
from prober.measuring.probe import Probe
from prober.measuring.recovery import Recovery
from prober.measuring.resources import Resources
from prober.measuring.scanner_limits import ScannerLimits
from prober.paths.route import Route
from prober.policy.expectations import next_rate
from prober.policy.steady_state import TICK
from prober.policy.widening import SLOW_SHARE, Take, Verdict, decide, seconds_on_plateau, unless_crowded

# Below this a transfer has stalled: the slowest relays on the network give a probe more.
MIN_RATE = 200.0
# On loopback, so many circuits in each probe fill a core.
_SPENDING_WIDTH = 4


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
        resources: Resources,
        cancel: threading.Event,
        absorb: Callable[[ProbeFailure], None],
    ) -> None:
        super().__init__(destination, resources, cancel)
        self._route, self.circuit_set = route, CircuitSet(route, destination.config, resources, self._pause)
        self._circuit_sets, self._recovery = [self.circuit_set], Recovery(route, self.circuit_set, absorb)
        self.steps: list[Step] = []
        self._lane_rates: dict[Transfer, float] = {}
        self._rates_alone: dict[Transfer, float] = {}
        self._connections = 0

    def measure(self) -> Measurement:
        """Raises ProbeFailure or Cancelled. Either way no circuit or thread is left."""
        need, allowance = self._route.need, self._resources.allowance
        # Probes that share a helper or a connection may give way there, and the rate that it allows confirms nothing.
        may_meet = self._route.shares_a_helper or (self._route.position == "first" and not self._resources.two_hops)
        try:
            self._spend_long_burst()
            plateau = None if may_meet else need.plateau
            known = need.is_known, self.circuit_set.bucket_rate, plateau, need.usual_circuit_rate
            while isinstance(decision := decide(self.steps, need.width, allowance, *known), Take):
                self.steps.append(self._take(decision))
            if len({transfer.helper.fingerprint for transfer in self.circuit_set.transfers}) >= 2 * decision.pair.width:
                decision = unless_crowded(decision, need.usual_circuit_rate)
            if decision.limit == "target" and may_meet:
                decision = replace(decision, limit="paths")
            self._recovery.mend()
            return Measurement(decision, self.steps, self._connections)
        finally:
            self._resources.link.forget(self._route)
            self.circuit_set.close()

    def _spend_long_burst(self) -> None:
        """tor's default burst of 1 GiB hides a rate limit. A step that is not kept spends it, if the settings allow."""
        descriptor, allowance = self._route.target.descriptor, self._resources.allowance
        if not descriptor or descriptor.rate_limit == self.circuit_set.bucket_rate:
            return
        if (burst := descriptor.burst or math.inf) > self._resources.config.max_burst:
            return
        self._route.widen(width := min(_SPENDING_WIDTH, allowance.max_width))
        self.circuit_set.bucket_rate = descriptor.rate_limit
        if self._take(Take((width, width), allowance.shortest_step), burst).total > descriptor.rate_limit:
            self.circuit_set.bucket_rate = math.inf  # MaxAdvertisedBandwidth states a limit, and enforces none.
        self.circuit_set.drop(list(self.circuit_set.transfers))

    def _take(self, take: Take, long_burst: float = 0.0) -> Step:
        before, allowance = self.circuit_set.of(0), self._resources.allowance
        if not self.steps or take.circuits[0] != self.steps[-1].circuits[0] or take.replace_slow_helpers:
            self._recovery.mend()
        if take.replace_slow_helpers:
            for helper in self._slow_helpers():
                if self._route.dismiss(helper, failed=False):
                    self.circuit_set.drop(self.circuit_set.through(helper))
        if self.steps:
            rate = next_rate(self._route.need.rate, self.steps[-1], take.circuits)
            self._resources.link.expect(self._route, rate)
            if take.circuits[0] > self.steps[-1].circuits[0]:
                self._route.widen(take.circuits[0], rate)
            elif not take.circuits[1]:
                # A stopped download's queued cells would go on loading a slow target, unless its circuit ends too.
                self.circuit_set.drop(self.circuit_set.of(1))
        held, wasted = seconds_on_plateau(self.steps), 0.0
        while True:
            try:
                self._get_ready(take.circuits)
                shorter = replace(take, seconds=max(take.seconds - wasted, allowance.shortest_step))
                step = self._step(shorter, before, long_burst, allowance.full_seconds - held - wasted)
                extra_seconds = round(step.extra_seconds + wasted, 2)
                return structs.replace(step, extra_seconds=extra_seconds or NOTHING)
            except TransferFailure as broken:
                wasted += max(time.monotonic() - self._loaded_since, 0)
                self._loaded_since = math.inf
                self._recovery.recover(broken, take.circuits[0])
                # As for any further steps, the last one may overrun the time.
                needs_two = not take.circuits[1] or not set(before) <= set(self.circuit_set.transfers)
                if wasted and held + wasted + needs_two * allowance.shortest_step > allowance.full_seconds:
                    raise broken.failure from None

    def _get_ready(self, circuits: tuple[int, int]) -> None:
        link = self._resources.link
        if not self.circuit_set.has_built(circuits):
            link.pause(self._route)
            self.circuit_set.widen(circuits[0])
        while not link.admit(self._route, time.monotonic()):
            self.circuit_set.connect()
            self._pause(TICK)

    def _step(self, take: Take, earlier_first_probe: Sequence[Transfer], long_burst: float, left: float) -> Step:
        """The target may be held full for this many seconds, plus one step of the shortest length."""
        allowance, width = self._resources.allowance, take.circuits[0]
        # Until a first probe has left slow start, it does not fill the target.
        is_loaded = any(transfer.received for transfer in self.circuit_set.of(0))
        self._loaded_since = time.monotonic() if is_loaded else math.inf
        patience = max(left, allowance.shortest_step) if is_loaded else math.inf
        transfers = self.circuit_set.start(take.circuits[1] > 0, patience)
        self._loaded_since = min(self._loaded_since, time.monotonic())
        own_limits = ScannerLimits(self._resources, self._destination, transfers)
        # Probe 1 alone leaves half of the bytes for the step with both.
        most_bytes = allowance.max_bytes if take.circuits[1] else (allowance.max_bytes + self.circuit_set.received) / 2
        spare = left + allowance.shortest_step - take.seconds - (time.monotonic() - self._loaded_since)
        most_delay = min(max(spare, 0) if is_loaded else math.inf, allowance.longest_step)
        reading, seconds = self._read(transfers, width, take.seconds, most_bytes, long_burst, most_delay)
        extra_seconds, self._loaded_since = is_loaded * (time.monotonic() - self._loaded_since - seconds), math.inf
        self._lane_rates = dict(zip(transfers, reading.rates.tolist(), strict=True))
        if take.circuits[1]:
            self._connections = self.circuit_set.connections
        else:
            self._rates_alone = self._lane_rates
        first, second = (round(float(part.sum()), 1) for part in np.split(reading.rates, [width]))
        limit = "budget" if seconds < allowance.shortest_step else own_limits.reached(self._overslept)
        self.served = own_limits.served
        if limit == "budget":  # If we stopped or throttled a probe ourselves, a rate of zero is no relay's fault.
            first, second = max(first, 1.0), max(second, 1.0 if take.circuits[1] else 0.0)
        elif (second if take.circuits[1] else first) < MIN_RATE:
            hop = transfers[-1].helper.fingerprint if first >= MIN_RATE else ""
            raise TransferFailure(transfers[-1], ProbeFailure("stalled", f"under {MIN_RATE:g} bytes/s", hop))
        return Step(
            take.circuits,
            (first, second),
            round(seconds, 2),
            round(reading.error, 3),
            reading.settled,
            replaced=not set(earlier_first_probe) <= set(transfers),
            limit=limit,
            lost=self._lost_share() if take.circuits[1] else NOTHING,
            extra_seconds=max(extra_seconds, 0),
        )

    def _lost_share(self) -> float:
        lost = sum(rate for transfer, rate in self._rates_alone.items() if transfer.is_broken)
        return round(lost / max(sum(self._rates_alone.values()), 1.0), 3) or NOTHING

    def _slow_helpers(self) -> list[str]:
        """Those whose circuits got far less in the last step than the faster helpers' did."""
        carried = Counter(transfer.helper.fingerprint for transfer in self._lane_rates)
        rates = dict.fromkeys(carried, 0.0)
        for transfer, rate in self._lane_rates.items():
            rates[transfer.helper.fingerprint] += rate / carried[transfer.helper.fingerprint]
        usual = sorted(rates.values())[len(rates) // 2]
        return [helper for helper, rate in rates.items() if rate < SLOW_SHARE * usual]
