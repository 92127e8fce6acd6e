"""What the two kinds of measurement share: waits that can be cancelled, and reading downloads until they are steady."""

import math
import threading
import time
from collections.abc import Sequence

from prober.failures import Cancelled
from prober.http.destinations import Destination
from prober.measuring.circuits import CircuitSet, Transfer
from prober.measuring.resources import Resources
from prober.policy.steady_state import (
    TICK,
    TICKS_A_READING,
    WARM_UP,
    Reading,
    Trace,
    draws_on_a_burst,
    read_step,
    slow_start_delay,
)


class Probe:
    def __init__(self, destination: Destination, resources: Resources, cancel: threading.Event) -> None:
        self._destination, self._resources, self._cancel = destination, resources, cancel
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
        trace, buckets, allowance = Trace(), self._buckets(transfers), self._resources.allowance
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
