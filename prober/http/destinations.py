"""Chooses a destination, checks their health, and backs off from those that fail."""

import logging
import math
import random
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from estimator.parsing.values import format_rate
from prober.http.download import Download
from prober.http.meter import Meter
from prober.policy.link_budget import BOOKABLE_LINK
from prober.policy.steady_state import Trace
from prober.settings.config import DestinationConfig

logger = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 1800.0
_CHECK_DEADLINE, _CHECK_SECONDS, _CONNECTIONS = 6.0, 1.5, 32
_CHECK_BYTES, _LOCAL_CHECK_BYTES, _QUICK_CHECK_BYTES = 2**29, 2**26, 2**17
_CEILING_MAX_AGE = 600.0
# Under a budget, one round of direct checks takes at most this many seconds' worth of it, and all rounds together this
# fraction.
_SURVEY_BUDGET_SECONDS, _SURVEY_SHARE = 300.0, 0.01
# The kernel's buffers for one connection, which the server may have filled when we hang up.
_BUFFERED_BYTES = 2**23
_SLOWEST_USABLE = 10_000.0
_NEARLY_FULL = 0.8


@dataclass
class Destination:
    config: DestinationConfig
    fault: str | None = None
    ceiling: float | None = None
    """What direct downloads get while no probe runs: the most that our link and the server allow."""
    disproved: float = math.inf
    """The last measured ceiling that the probes clearly exceeded."""
    other_traffic: float = 0.0
    """What else this host received while the ceiling was measured."""
    failures: int = 0
    paused_until: float = 0.0
    checked_at: float = -float("inf")
    ceiling_at: float = -float("inf")
    warned_of_ceiling: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def most(self) -> float:
        """The ceiling, unless it is close to one that the probes exceeded. Such a one is a per-connection limit."""
        is_believed = self.ceiling and not _NEARLY_FULL < self.ceiling / self.disproved < 1 / _NEARLY_FULL
        return self.ceiling if self.ceiling and is_believed else math.inf


def check_directly(
    config: DestinationConfig,
    in_full: bool = True,
    scale: float = 1.0,
    count: Callable[[int], None] = lambda size: None,
) -> float | str:
    """The rate of a short download without tor, or what is wrong. `count` hears of its bytes.

    Only one `in_full` shows a ceiling. It has a wide pair's connections, since loss limits each but not their sum.
    """
    size = max(int(scale * _survey_bytes(config) * in_full), _QUICK_CHECK_BYTES)
    connections = min(size // _QUICK_CHECK_BYTES, _CONNECTIONS)
    length = size // connections
    meter, trace, started = Meter(), Trace(), time.monotonic()
    downloads = [Download(config, None, meter, _CHECK_DEADLINE, length=length) for _ in range(connections)]
    counted, is_tailing_off = 0, False
    while time.monotonic() - started < _CHECK_DEADLINE:
        is_over, done = all(each.is_over for each in downloads), sum(each.received >= length for each in downloads)
        if meter.total and not is_tailing_off:
            trace.add(time.monotonic(), [counted := meter.total])
            # The connections that lag behind the others show their own loss, and not the ceiling.
            is_tailing_off = is_over or 4 * done > connections
        if is_over or (trace.times and time.monotonic() - trace.times[0] > _CHECK_SECONDS):
            break
        time.sleep(0.01)
    for download in downloads:
        download.stop()
    count(sum(min(download.received + _BUFFERED_BYTES, length) for download in downloads if download.received))
    # A server may limit how many connections one address has, which does not hinder the exits.
    if all(failures := [download.failure for download in downloads]) and failures[0]:
        return failures[0].detail
    if not trace.times:
        return f"no data in {_CHECK_DEADLINE:g} s"
    first, last = trace.times[0], trace.times[-1]
    rate = float(trace.rates((2 * first + last) / 3, last).sum())
    if is_tailing_off:
        rate = max(rate, counted / (last - started))
    return rate if rate >= _SLOWEST_USABLE else f"it sends only {format_rate(rate)}"


def _survey_bytes(config: DestinationConfig) -> int:
    return _LOCAL_CHECK_BYTES if config.is_local else _CHECK_BYTES


class Destinations:
    def __init__(
        self,
        configs: Sequence[DestinationConfig],
        check: Callable[[DestinationConfig, bool], float | str] | None = None,
        clock: Callable[[], float] = time.monotonic,
        budget_rate: float = math.inf,
        other_traffic: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self._other_traffic = other_traffic
        self.all = [Destination(config) for config in configs]
        self.downloaded = 0
        """By the direct checks."""
        self._scale = min(budget_rate * _SURVEY_BUDGET_SECONDS / _CHECK_BYTES, 1.0)
        self._check, self._clock = check or partial(check_directly, scale=self._scale, count=self._count), clock
        self._max_age = max(_CEILING_MAX_AGE, self._scale * _CHECK_BYTES * len(configs) / _SURVEY_SHARE / budget_rate)

    @property
    def survey_cost(self) -> float:
        """The most that `survey` would download now."""
        return self._scale * sum(_survey_bytes(destination.config) for destination in self._due())

    @property
    def working(self) -> list[Destination]:
        return [destination for destination in self.all if not destination.fault]

    @property
    def ceiling(self) -> float:
        """What our link carries, as far as direct downloads show it. A slow server says nothing of that."""
        return max((each.most + each.other_traffic for each in self.working if each.ceiling), default=math.inf)

    @property
    def awaits_a_check(self) -> bool:
        return any(each.fault and self._clock() >= each.paused_until for each in self.all)

    def survey(self) -> None:
        """Renew the ceilings. Call it while no probe runs."""
        for destination in self._due():
            self._examine(destination, idle=True)

    def check_again(self) -> None:
        """Those whose pause is over. Each may take seconds."""
        for destination in self.all:
            with destination.lock:
                if destination.fault and self._clock() >= destination.paused_until:
                    if destination.config.check_directly:
                        self._examine(destination)
                    else:
                        destination.fault = None

    def choose(self, rate: float = 0.0) -> Destination | None:
        """Of those that can carry so much, each in proportion to its ceiling. Otherwise the fastest."""
        if not (working := self.working):
            return None
        able = [each for each in working if BOOKABLE_LINK * each.most > rate] or [max(working, key=lambda d: d.most)]
        fastest = max(each.ceiling or 1.0 for each in able)
        return random.choices(able, [min(each.most, fastest) for each in able])[0]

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

    def is_bottleneck(self, destination: Destination, served: float, received: float = 0.0) -> bool:
        """Whether the server or our link was full, given the rates that it `served` and this host `received`."""
        if served > destination.most / _NEARLY_FULL:
            destination.disproved = destination.most
        full = served >= _NEARLY_FULL * destination.most or _NEARLY_FULL <= received / self.ceiling < 1 / _NEARLY_FULL
        if full and not destination.warned_of_ceiling:
            destination.warned_of_ceiling = True
            logger.warning(
                "%s or our own link is the bottleneck, at %s: pairs count as lower bounds. "
                "Use a faster destination or link",
                destination.config.public_url,
                format_rate(destination.ceiling or 0),
            )
        return full

    def _due(self) -> list[Destination]:
        now, checked = self._clock(), (destination for destination in self.all if destination.config.check_directly)
        return [each for each in checked if now - each.ceiling_at > self._max_age and now >= each.paused_until]

    def _count(self, size: int) -> None:
        self.downloaded += size

    def _examine(self, destination: Destination, idle: bool = False) -> None:
        destination.checked_at, other_traffic = self._clock(), self._other_traffic()
        outcome = self._check(destination.config, idle)
        if isinstance(outcome, str):
            self._pause(destination, outcome, destination.failures)
            destination.failures += 1
            return
        if destination.fault:
            logger.info("%s works again", destination.config.public_url)
        destination.fault, destination.failures = None, 0
        if idle:
            destination.ceiling, destination.ceiling_at, destination.warned_of_ceiling = outcome, self._clock(), False
            destination.other_traffic = other_traffic
            if math.isfinite(destination.most):
                destination.disproved = math.inf

    def _pause(self, destination: Destination, fault: str, earlier_pauses: int) -> None:
        pause = min(_FIRST_PAUSE * 2 ** min(earlier_pauses, 20), _LONGEST_PAUSE)
        destination.fault, destination.paused_until = fault, self._clock() + pause
        logger.warning("%s is unusable (%s); next try in %g s", destination.config.public_url, fault, pause)
