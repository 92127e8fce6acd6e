"""What the two kinds of measurement share: waits that can be cancelled, and reading downloads until they are steady."""

import math
import threading
import time
from collections.abc import Sequence

from prober.failures import Cancelled
from prober.http.destinations import Destination
from prober.measuring.circuits import CircuitSet, Transfer
from prober.measuring.resources import Resources
from prober.policy.steady_state import TICK, TICKS_A_READING, Reading, Trace, draws_on_a_burst, read_step


class Probe:
    def __init__(self, destination: Destination, resources: Resources, cancel: threading.Event) -> None:
        self._destination, self._resources, self._cancel = destination, resources, cancel
        self.alive_at = time.monotonic()
        self._circuit_sets: list[CircuitSet] = []

    @property
    def received(self) -> int:
        return sum(circuit_set.received for circuit_set in self._circuit_sets)

    def _read(
        self, transfers: Sequence[Transfer], width: int, longest: float, most_bytes: float, long_burst: float = 0.0
    ) -> tuple[Reading, float]:
        """The first `width` transfers are those that ran before the others joined.

        A relay that still has a burst to give is not full, so the step starts afresh until that is spent.
        It does so for one step's time, or until the relay has sent a `long_burst` beyond its limit.
        """
        trace, window, buckets = Trace(), self._resources.config.window, self._buckets(transfers)
        started, limit = time.monotonic(), sum(rate for _, rate in buckets)
        while True:
            trace.add(time.monotonic(), [transfer.received for transfer in transfers])
            waited = trace.times[-1] - started
            is_unspent = long_burst and self.received < long_burst + limit * waited
            is_patient = is_unspent or waited < self._resources.allowance.longest_step
            may_restart = is_patient and self.received < most_bytes / 2
            if may_restart and any(draws_on_a_burst(trace, *bucket) for bucket in buckets):
                trace = Trace()
                continue
            seconds = trace.times[-1] - trace.times[0]
            is_over = seconds >= longest or (seconds > 0 and self.received >= most_bytes)
            is_due = seconds >= self._resources.allowance.shortest_step and len(trace.times) % TICKS_A_READING == 0
            if is_over or is_due:
                reading = read_step(trace, width, window)
                if is_over or reading.settled:
                    return reading, seconds
            self._pause(TICK)
            for circuit_set in self._circuit_sets:
                circuit_set.check()

    def _buckets(self, transfers: Sequence[Transfer]) -> list[tuple[list[int], float]]:
        """For each relay with a rate limit: the places of its transfers, and that limit."""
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
