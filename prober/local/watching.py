"""Watches local relays: what they carry while no probe uses them, and how busy the CPU is while one does.

A relay's bytes come from its control port. In Shadow no other host can reach that, so they come from the log in which
oniontrace notes them each second.
"""

import glob
import logging
import math
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

from estimator.dirspec.extra_info import PAYLOAD_SHARE
from prober.local.control import ControlError, NodeControl
from prober.tor.cpu_time import busy_and_idle_ticks, thread_seconds

logger = logging.getLogger(__name__)

_POLL_SECONDS, _RECONNECT_SECONDS = 0.5, 10.0
# A probe's last cells are still queued for a moment after its circuits close.
_DRAIN_SECONDS = 2.0
# A private network's weights change with every pass, so its figures must be about that recent.
_MEMORY_SECONDS = 90.0
LEAST_QUIET_SECONDS = 5.0
# These span about as long as the stretch from which a step takes its rates.
_CPU_SAMPLES = 6
# The bytes that tor read and wrote in the last second.
_BW_EVENT = re.compile(rb" 650 BW \d+ (\d+)")


class QuietMean:
    """The mean rate of a byte counter over the time when no probe was using its relay. Older time counts less."""

    def __init__(self) -> None:
        self._bytes = self._seconds = 0.0
        self._last: tuple[float, int] | None = None
        self._quiet_from = -math.inf
        self.rate: float | None = None

    def is_quiet(self, now: float) -> bool:
        return now >= self._quiet_from

    def interrupt(self, now: float) -> None:
        self._last, self._quiet_from = None, now + _DRAIN_SECONDS

    def add(self, now: float, count: int) -> None:
        if self._last and count >= self._last[1] and (seconds := now - self._last[0]) > 0:
            self.include(seconds, count - self._last[1])
        self._last = now, count

    def include(self, seconds: float, sent: int) -> None:
        """Takes a stretch of quiet time, in which so many bytes were sent."""
        kept = math.exp(-seconds / _MEMORY_SECONDS)
        self._bytes = kept * self._bytes + sent
        self._seconds = kept * self._seconds + seconds
        self.rate = self._bytes / self._seconds


class CpuLoad:
    """The busy share of the machine's cores or of the relay's own thread, whichever is greater, in the last seconds."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, ...]] = deque(maxlen=_CPU_SAMPLES)
        self.share: float | None = None

    def add(self, now: float, thread_busy: float, busy_ticks: float, idle_ticks: float) -> None:
        self._samples.append((now, thread_busy, busy_ticks, idle_ticks))
        seconds, thread, busy, idle = (b - a for a, b in zip(self._samples[0], self._samples[-1], strict=True))
        if seconds > 0 and busy + idle > 0:
            self.share = round(min(max(thread / seconds, busy / (busy + idle), 0), 1), 2)


class _ControlledRelay:
    def __init__(self, address: str) -> None:
        self.control, self.fingerprint, self._pid = NodeControl(address), "", 0
        self.traffic, self.cpu = QuietMean(), CpuLoad()
        self._failed_at = -math.inf

    def poll(self, is_probed: Callable[[str], bool], ticks: tuple[float, float]) -> None:
        if time.monotonic() - self._failed_at < _RECONNECT_SECONDS:
            return
        try:
            if not self._pid:
                self.fingerprint, self._pid = self.control.info("fingerprint"), int(self.control.info("process/pid"))
            self.cpu.add(time.monotonic(), sum(thread_seconds(self._pid)), *ticks)
            if is_probed(self.fingerprint):
                self.traffic.interrupt(time.monotonic())
            elif self.traffic.is_quiet(time.monotonic()):
                written = int(self.control.info("traffic/written"))
                self.traffic.add(time.monotonic(), written)
        except (ControlError, ValueError) as error:
            if math.isinf(self._failed_at):
                logger.warning(
                    "The control port %s gives no traffic figure (%s). Check that its relay runs",
                    self.control.address,
                    error,
                )
            self._failed_at, self._pid = time.monotonic(), 0
            self.traffic.interrupt(self._failed_at)

    def close(self) -> None:
        self.control.close()


class _TracedRelay:
    def __init__(self, log: Path) -> None:
        self.fingerprint = "".join(log.with_name("fingerprint").read_text().split()[1:])
        self.traffic, self.cpu = QuietMean(), CpuLoad()
        self._log = log
        self._position = 0
        self._has_begun = False

    def poll(self, is_probed: Callable[[str], bool], ticks: tuple[float, float]) -> None:
        with open(self._log, "rb") as file:
            file.seek(self._position)
            whole_lines, end, _ = file.read().rpartition(b"\n")
        self._position += len(whole_lines + end)
        seconds = _BW_EVENT.findall(whole_lines)
        if seconds and not self._has_begun:
            # tor's first event has all that it sent before anyone listened.
            self._has_begun = True
            del seconds[0]
        if is_probed(self.fingerprint):
            self.traffic.interrupt(time.monotonic())
        elif self.traffic.is_quiet(time.monotonic()):
            for written in seconds:
                self.traffic.include(1.0, int(written))

    def close(self) -> None:
        """The log is open only while it is read."""


def _traced_relays(pattern: str) -> list[_TracedRelay]:
    """Clients have such logs too, but no fingerprint. A host's first oniontrace is the one that logs events."""
    logs = {log.parent: log for log in map(Path, sorted(glob.glob(pattern), reverse=True))}
    relays = [_TracedRelay(log) for folder, log in logs.items() if (folder / "fingerprint").exists()]
    if pattern and not relays:
        logger.warning(
            "No relay has a log like %s, so their traffic is unknown. Check scanner.oniontrace_logs", pattern
        )
    return relays


class LocalRelays:
    """Polls the relays that have these control ports or sockets, or such `logs`. Use it in a with block."""

    def __init__(self, addresses: Sequence[str], is_probed: Callable[[str], bool], logs: str = "") -> None:
        self._nodes: list[_ControlledRelay | _TracedRelay] = [*map(_ControlledRelay, addresses), *_traced_relays(logs)]
        self._has_controls = bool(addresses)
        self._is_probed = is_probed
        self._stopping, self._has_figures = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="local-relays", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()

    def await_figures(self) -> None:
        """The first relays to be probed would otherwise have no quiet time behind them."""
        self._has_figures.wait()

    def traffic(self, fingerprint: str) -> float | None:
        """Payload bytes/s."""
        rate = next((node.traffic.rate for node in self._nodes if node.fingerprint == fingerprint), None)
        return None if rate is None else round(PAYLOAD_SHARE * rate, 1)

    def cpu_load(self, fingerprint: str) -> float | None:
        return next((node.cpu.share for node in self._nodes if node.fingerprint == fingerprint), None)

    def _run(self) -> None:
        started = time.monotonic()
        try:
            while self._nodes and not self._stopping.is_set():
                ticks = busy_and_idle_ticks() if self._has_controls else (0.0, 0.0)
                for node in self._nodes:
                    node.poll(self._is_probed, ticks)
                if time.monotonic() - started > LEAST_QUIET_SECONDS:
                    self._has_figures.set()
                self._stopping.wait(_POLL_SECONDS)
        finally:
            self._has_figures.set()
            for node in self._nodes:
                node.close()
