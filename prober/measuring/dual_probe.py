"""One measurement: probe 1 alone, then probe 2 beside it."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from prober.failures import Cancelled, ProbeFailure
from prober.measuring.download import Download
from prober.measuring.steady_state import Patience, Reading, read_phase
from prober.measuring.throttle import Meter
from prober.settings.config import DestinationConfig, ScannerConfig
from prober.tor.client import Circuit, TorClient

_TICK = 0.1
# Below this a transfer has stalled: the slowest relays on the network give a probe more.
MIN_RATE = 200.0
# Two probes never get less between them than one got alone, unless that one was living off a token bucket.
_BURST_RATIO = 1.25


@dataclass(frozen=True)
class PairReading:
    m1: float
    m2: float
    first: float
    settled: bool
    scanner_rate: float
    """All of the scanner's probes together, in the busier phase."""
    throttled: bool


class DualProbe:
    def __init__(
        self,
        clients: Sequence[TorClient],
        destination: DestinationConfig,
        config: ScannerConfig,
        meter: Meter,
        cancel: threading.Event,
    ) -> None:
        self._clients, self._destination, self._config = clients, destination, config
        self._meter, self._cancel = meter, cancel
        self._patience = Patience(window=config.window, longest=config.phase_timeout)
        self._circuits: list[Circuit] = []
        self._downloads: list[Download] = []
        self._scanner_rate = 0.0
        self._throttled = False

    @property
    def received(self) -> int:
        return sum(download.trace.received for download in self._downloads)

    def measure(self, paths: Sequence[Sequence[str]]) -> PairReading:
        """Raises ProbeFailure or Cancelled. Either way no circuit or thread is left."""
        try:
            with contextlib.ExitStack() as stack:
                for client, path in zip(self._clients, paths, strict=True):
                    self._circuits.append(stack.enter_context(client.circuit(path)))
                self._await_circuits()
                return self._both_phases()
        finally:
            for download in self._downloads:
                download.stop()
            for download in self._downloads:
                download.join(2)

    def _both_phases(self) -> PairReading:
        budget = self._config.max_bytes_per_relay
        alone = self._phase([self._start(0)], budget / 2)
        both = self._phase([self._downloads[0], self._start(1)], budget)
        if alone.rates[0] > _BURST_RATIO * sum(both.rates) and self.received < 0.8 * budget:
            self._downloads[1].stop()
            alone = self._phase(self._downloads[:1], budget)
        first, m2 = both.rates
        settled = alone.settled and both.settled
        return PairReading(alone.rates[0], m2, first, settled, self._scanner_rate, self._throttled)

    def _await_circuits(self) -> None:
        deadline = time.monotonic() + self._config.build_timeout
        for client, circuit in zip(self._clients, self._circuits, strict=True):
            while not client.is_built(circuit, _TICK):
                self._pause(0)
                if time.monotonic() > deadline:
                    detail = f"not built in {self._config.build_timeout:g} s"
                    raise ProbeFailure("circuit-timeout", detail, client.unreached_hop(circuit))

    def _start(self, probe: int) -> Download:
        """Start a probe, and wait for its first byte."""
        silence = self._config.connect_timeout + self._config.phase_timeout
        download = Download(self._destination, self._circuits[probe].proxy, self._meter, silence)
        self._downloads.append(download)
        if not self._wait(lambda: download.trace.received > 0, self._config.connect_timeout, 0.01):
            detail = f"no data in {self._config.connect_timeout:g} s"
            raise ProbeFailure("connect-timeout", detail, self._circuits[probe].path[-1])
        return download

    def _phase(self, downloads: Sequence[Download], budget: float) -> Reading:
        traces = [download.trace for download in downloads]
        start, counted = time.monotonic(), self._meter.total

        def read() -> Reading:
            return read_phase(traces, start, time.monotonic(), self._patience)

        def is_over() -> bool:
            long_enough = time.monotonic() - start >= self._patience.warm_up + self._patience.window
            return self.received >= budget or (long_enough and read().settled)

        self._wait(is_over, self._patience.longest, _TICK)
        reading, elapsed = read(), time.monotonic() - start
        self._scanner_rate = max(self._scanner_rate, (self._meter.total - counted) / elapsed)
        self._throttled |= self._meter.last_throttled > start + elapsed / 3
        if reading.rates[-1] < MIN_RATE:
            raise ProbeFailure("stalled", f"under {MIN_RATE:g} bytes/s")
        return reading

    def _wait(self, is_done: Callable[[], bool], timeout: float, tick: float) -> bool:
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            self._pause(tick)
            if is_done():
                return True
        return False

    def _pause(self, seconds: float) -> None:
        if self._cancel.wait(seconds):
            raise Cancelled
        for client, circuit, download in zip(self._clients, self._circuits, self._downloads, strict=False):
            if failure := download.failure:
                failure.hop = client.hop_that_ended(circuit)
                if failure.cause == "connect" and circuit.stream_end:
                    failure = ProbeFailure("exit-refused", circuit.stream_end, circuit.path[-1])
                raise failure
