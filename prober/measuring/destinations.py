"""Chooses a destination, checks their health, and backs off from those that fail."""

import logging
import math
import random
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from estimator.formats.values import format_rate
from prober.measuring.download import Download
from prober.measuring.throttle import Meter
from prober.settings.config import DestinationConfig

logger = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 1800.0
_CHECK_DEADLINE, _CHECK_SECONDS, _CHECK_BYTES = 6.0, 1.5, 2**26
_QUICK_CHECK_BYTES = 2**17
_CEILING_MAX_AGE = 600.0
_SLOWEST_USABLE = 10_000.0
_NEARLY_FULL = 0.8


@dataclass
class Destination:
    config: DestinationConfig
    fault: str | None = None
    ceiling: float | None = None
    """What one direct download gets while no probe runs: the most that our link and the server allow."""
    limits_the_sum: bool = True
    failures: int = 0
    paused_until: float = 0.0
    checked_at: float = -float("inf")
    ceiling_at: float = -float("inf")
    warned_of_ceiling: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


def check_directly(config: DestinationConfig, most_bytes: int = _CHECK_BYTES) -> float | str:
    """The rate of a short download without tor, or what is wrong."""
    download = Download(config, None, Meter(), _CHECK_DEADLINE)
    trace, deadline = download.trace, time.monotonic() + _CHECK_DEADLINE
    while time.monotonic() < deadline and not download.failure and trace.received < most_bytes:
        if trace.points and time.monotonic() - trace.points[0][0] > _CHECK_SECONDS:
            break
        time.sleep(0.01)
    now = time.monotonic()
    download.stop()
    if download.failure:
        return download.failure.detail
    if not trace.points:
        return f"no data in {_CHECK_DEADLINE:g} s"
    rate = trace.rate((2 * trace.points[0][0] + now) / 3, now) if trace.received < most_bytes else 0.0
    rate = rate or trace.received / (now - deadline + _CHECK_DEADLINE)
    return rate if rate >= _SLOWEST_USABLE else f"it sends only {format_rate(rate)}"


class Destinations:
    def __init__(
        self,
        configs: Sequence[DestinationConfig],
        check: Callable[[DestinationConfig, int], float | str] = check_directly,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.all = [Destination(config) for config in configs]
        self._check, self._clock = check, clock

    def survey(self) -> None:
        """Renew the ceilings. Call it while no probe runs."""
        for destination in self.all:
            due = self._clock() - destination.ceiling_at > _CEILING_MAX_AGE
            if destination.config.check_directly and due and self._clock() >= destination.paused_until:
                self._examine(destination, idle=True)

    def choose(self) -> Destination | None:
        for destination in self.all:
            if destination.fault and self._clock() >= destination.paused_until:
                if destination.config.check_directly:
                    self._examine(destination)
                else:
                    destination.fault = None
        working = [destination for destination in self.all if not destination.fault]
        return random.choice(working) if working else None

    def is_at_fault(self, destination: Destination, detail: str) -> bool:
        """After a failed measurement: whether the destination, or our way to it, is what failed."""
        noticed_at = self._clock()
        with destination.lock:
            if destination.fault:
                return True
            if not destination.config.check_directly:
                destination.failures += 1
                if destination.failures >= destination.config.max_failures:
                    self._pause(destination, detail, destination.failures - destination.config.max_failures)
            elif destination.checked_at < noticed_at:  # Only a check that began after the failure can clear it.
                self._examine(destination)
            return destination.fault is not None

    def succeeded(self, destination: Destination) -> None:
        destination.failures = 0

    def is_bottleneck(self, destination: Destination, total: float, single: float) -> bool:
        """Whether our link or the server was full, with probes at `total` between them and one at `single`."""
        ceiling = destination.ceiling or math.inf
        # A distant server limits each connection, not their sum, and a sum above the ceiling proves it.
        destination.limits_the_sum &= total < ceiling / _NEARLY_FULL
        rate = total if destination.limits_the_sum else single
        full = _NEARLY_FULL * ceiling <= rate < ceiling / _NEARLY_FULL
        if full and not destination.warned_of_ceiling:
            destination.warned_of_ceiling = True
            logger.warning(
                "%s or our own link is the bottleneck, at %s: pairs count as lower bounds. "
                "Lower scanner.slots, or use a faster destination",
                destination.config.public_url,
                format_rate(destination.ceiling or 0),
            )
        return full

    def _examine(self, destination: Destination, idle: bool = False) -> None:
        destination.checked_at = self._clock()
        outcome = self._check(destination.config, _CHECK_BYTES if idle else _QUICK_CHECK_BYTES)
        if isinstance(outcome, str):
            self._pause(destination, outcome, destination.failures)
            destination.failures += 1
            return
        if destination.fault:
            logger.info("%s works again", destination.config.public_url)
        destination.fault, destination.failures = None, 0
        if idle:
            destination.ceiling, destination.ceiling_at, destination.warned_of_ceiling = (
                outcome,
                self._clock(),
                False,
            )

    def _pause(self, destination: Destination, fault: str, earlier_pauses: int) -> None:
        pause = min(_FIRST_PAUSE * 2 ** min(earlier_pauses, 20), _LONGEST_PAUSE)
        destination.fault, destination.paused_until = fault, self._clock() + pause
        logger.warning("%s is unusable (%s); next try in %g s", destination.config.public_url, fault, pause)
