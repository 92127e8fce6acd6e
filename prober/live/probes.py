"""Takes the steps of a visit or a joint test through real tor.

The core says which step is next. A probe gets the circuits ready, waits for its turn on our link, starts the downloads,
and reads them until their rates are steady. A step whose circuits break is taken again, as long as the target has not
been held full for too long.
"""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

from estimator.log.record import NOTHING, JointMember, OwnLimit, Step
from prober.core.joint import JointVisit
from prober.core.visit import Visit
from prober.core.widening import (
    WARM_UP,
    Take,
    Verdict,
    seconds_on_plateau,
    slow_helpers,
    step_seconds,
)
from prober.failures import Cancelled, ProbeFailure
from prober.http.destinations import Destination
from prober.http.steady_state import (
    TICK,
    TICKS_A_READING,
    Reading,
    Trace,
    draws_on_a_burst,
    read_step,
    slow_start_delay,
)
from prober.live.circuits import CircuitSet, Recovery, Transfer, TransferFailure
from prober.live.resources import Resources
from prober.live.routes import Route
from prober.live.scanner_limits import ScannerLimits

# Below this a transfer has stalled: the slowest relays on the network give a probe more.
MIN_RATE = 200.0
# On loopback, so many circuits in each probe fill a core.
_SPENDING_WIDTH = 4
# Slow start may prolong each of a relay's two steps in a joint test by so many seconds.
_MOST_DELAY = 2.0


class Probe:
    """What both kinds share: waits that can be cancelled, and reading downloads until they are steady."""

    def __init__(self, destination: Destination, resources: Resources, cancel: threading.Event) -> None:
        self._destination, self._resources, self._cancel = destination, resources, cancel
        self._allowance = resources.settings.allowance
        self.alive_at = time.monotonic()
        self._circuit_sets: list[CircuitSet] = []
        self.served = 0.0
        """The bytes/s that the destination sent during the last step, to this measurement and any others."""
        self._overslept = 0.0
        self._loaded_since = math.inf
        """When the target may have become full in the step under way."""

    @property
    def received(self) -> int:
        return sum(circuit_set.received for circuit_set in self._circuit_sets)

    def _read(
        self,
        transfers: Sequence[Transfer],
        width: int,
        longest: float,
        most_bytes: float,
        long_burst: float = 0.0,
        most_delay: float = 0.0,
    ) -> tuple[Reading, float]:
        """The first `width` transfers are those that ran before the others joined. The seconds leave out any delay.

        A relay that still has a burst to give is not full, so the step starts afresh until that is spent.
        It does so for one step's time, or until the relay has sent a `long_burst` beyond its limit.
        """
        trace, buckets, allowance = Trace(), self._buckets(transfers), self._allowance
        started, limit, delay = time.monotonic(), sum(rate for _, rate in buckets), 0.0
        self._overslept = 0.0
        joined = slice(width if width < len(transfers) else 0, None)
        while True:
            trace.add(time.monotonic(), [transfer.received for transfer in transfers])
            waited = trace.times[-1] - started
            is_unspent = long_burst and self.received < long_burst + limit * waited
            may_restart = (is_unspent or waited < allowance.longest_step) and self.received < most_bytes / 2
            if may_restart and any(draws_on_a_burst(trace, *bucket) for bucket in buckets):
                trace, self._loaded_since = Trace(), time.monotonic()
                continue
            seconds = trace.times[-1] - trace.times[0] - delay
            is_over = seconds >= longest or (seconds > 0 and self.received >= most_bytes)
            is_due = len(trace.times) % TICKS_A_READING == 0
            if is_over or (is_due and seconds >= allowance.shortest_step):
                reading = read_step(trace, width, self._resources.config.window, delay)
                if is_over or reading.settled:
                    return reading, seconds
            elif is_due and seconds < 2 * WARM_UP:
                round_trip = max(circuit_set.round_trip for circuit_set in self._circuit_sets)
                delay = min(slow_start_delay(trace, joined, round_trip), most_delay)
            self._pause(TICK)
            for circuit_set in self._circuit_sets:
                circuit_set.check(transfers)

    def _buckets(self, transfers: Sequence[Transfer]) -> list[tuple[list[int], float]]:
        """For each relay with a rate limit: the indices of its transfers, and that limit."""
        return [
            (
                [place for place, transfer in enumerate(transfers) if transfer in circuit_set.transfers],
                circuit_set.bucket_rate,
            )
            for circuit_set in self._circuit_sets
            if circuit_set.bucket_rate < math.inf
        ]

    def _pause(self, seconds: float) -> None:
        self.alive_at = time.monotonic()
        if self._cancel.wait(seconds):
            raise Cancelled
        self._overslept += time.monotonic() - self.alive_at - seconds


class DualProbe(Probe):
    def __init__(
        self,
        visit: Visit,
        route: Route,
        destination: Destination,
        resources: Resources,
        cancel: threading.Event,
        absorb: Callable[[ProbeFailure], None],
    ) -> None:
        super().__init__(destination, resources, cancel)
        self._visit = visit
        self._route = route
        self.circuit_set = CircuitSet(route, destination.config, resources, self._pause)
        self._circuit_sets = [self.circuit_set]
        self._recovery = Recovery(route, self.circuit_set, absorb)
        self._lane_rates: dict[Transfer, float] = {}
        self._rates_alone: dict[Transfer, float] = {}
        self.connections = 0
        """Those on which the downloads left the target, in the last step with both probes."""

    def measure(self) -> Verdict:
        """Raises ProbeFailure or Cancelled. Either way no circuit or thread is left."""
        visit = self._visit
        try:
            self._spend_long_burst()
            visit.bucket_rate = self.circuit_set.bucket_rate
            while isinstance(decision := visit.next(self.circuit_set.helper_count), Take):
                visit.steps.append(self._take(decision))
            self._recovery.mend()
            return decision
        finally:
            self._resources.link.forget(visit)
            self.circuit_set.close()

    def _spend_long_burst(self) -> None:
        """tor's default burst of 1 GiB hides a rate limit. A step that is not kept spends it, if the settings allow."""
        descriptor, allowance = self._route.target.descriptor, self._allowance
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
        before, allowance, steps = self.circuit_set.of(0), self._allowance, self._visit.steps
        if not steps or take.circuits[0] != steps[-1].circuits[0] or take.replace_slow_helpers:
            self._recovery.mend()
        if take.replace_slow_helpers:
            for helper in slow_helpers(self._circuit_rates()):
                if self._route.dismiss(helper, failed=False):
                    self.circuit_set.drop(self.circuit_set.through(helper))
        self._resources.link.expect(self._visit, self._visit.rate)
        if steps:
            if take.circuits[0] > steps[-1].circuits[0]:
                self._route.widen(take.circuits[0], self._visit.rate)
            elif not take.circuits[1]:
                self.circuit_set.drop(self.circuit_set.of(1))
        held, wasted = seconds_on_plateau(steps), 0.0
        while True:
            try:
                self._get_ready(take.circuits)
                if not steps and not long_burst:
                    take = self._allowing_for_distance(take)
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

    def _allowing_for_distance(self, take: Take) -> Take:
        """The first step again, with more circuits ready if the relay has proved to be far away."""
        self._visit.allow_for(self.circuit_set.least_round_trip())
        wider = self._visit.next()
        if not isinstance(wider, Take) or wider == take:
            return take
        self._route.widen(wider.circuits[0])
        self._get_ready(wider.circuits)
        return wider

    def _get_ready(self, circuits: tuple[int, int]) -> None:
        link = self._resources.link
        if not self.circuit_set.has_built(circuits):
            link.pause(self._visit)
            self.circuit_set.widen(circuits[0])
        while not link.admit(self._visit, time.monotonic()):
            self.circuit_set.connect()
            self._pause(TICK)

    def _step(self, take: Take, earlier_first_probe: Sequence[Transfer], long_burst: float, left: float) -> Step:
        """The target may be held full for this many seconds, plus one step of the shortest length."""
        allowance, width = self._allowance, take.circuits[0]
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
            self.connections = self.circuit_set.connections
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

    def _circuit_rates(self) -> dict[str, float]:
        """The mean rate of each helper's circuits in the last step."""
        carried = Counter(transfer.helper.fingerprint for transfer in self._lane_rates)
        rates = dict.fromkeys(carried, 0.0)
        for transfer, rate in self._lane_rates.items():
            rates[transfer.helper.fingerprint] += rate / carried[transfer.helper.fingerprint]
        return rates


class JointProbe(Probe):
    """Each route has one probe, whose number is its side. The sides thus share no helper and no tor client."""

    def __init__(
        self,
        test: JointVisit,
        routes: Sequence[Route],
        destination: Destination,
        resources: Resources,
        cancel: threading.Event,
    ) -> None:
        super().__init__(destination, resources, cancel)
        self._routes = {CircuitSet(route, destination.config, resources, self._pause): route for route in routes}
        self._circuit_sets = list(self._routes)
        self._test = test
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
                    if self._loaded_seconds > self._allowance.full_seconds / 2:
                        raise broken.failure from None
        finally:
            self._resources.link.forget(self._test)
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
        self._resources.link.pause(self._test)
        for circuit_set, route in self._routes.items():
            self._recoveries[circuit_set].mend()
            circuit_set.launch(route.need.width)
        for circuit_set in needed:
            circuit_set.widen(self._routes[circuit_set].need.width)
        while not self._resources.link.admit(self._test, time.monotonic()):
            self._pause(TICK)
        for circuit_set in needed:
            circuit_set.connect()

    def _step(self, first: Sequence[CircuitSet], second: Sequence[CircuitSet] = ()) -> dict[CircuitSet, float]:
        running, allowance = [*first, *second], self._allowance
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
