"""Chooses a destination, checks their health, and backs off from those that fail.

A direct download, without tor, shows whether a destination answers and how fast it is. A survey measures that ceiling
now and then, and a short check follows any failure or surprisingly low rate. A destination may treat exits worse than
us, which only the measurements can show: `live/destination_watch` then calls `pause` or `lower_ceiling`.
"""

import logging
import math
import random
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from estimator.files.values import format_rate
from prober.core.budget import SURVEY_SHARE
from prober.core.link import BOOKABLE_LINK
from prober.http.download import Download
from prober.http.meter import Meter
from prober.http.steady_state import Trace
from prober.settings.config import DestinationConfig

logger = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 1800.0
_CHECK_DEADLINE, _CHECK_SECONDS, _CONNECTIONS = 6.0, 1.5, 32
_CHECK_BYTES, _LOCAL_CHECK_BYTES, _QUICK_CHECK_BYTES = 2**29, 2**26, 2**17
_CEILING_MAX_AGE = 600.0
# Under a budget, one round of direct checks takes at most this many seconds' worth of it.
_SURVEY_BUDGET_SECONDS = 300.0
# The kernel's buffers for one connection, which the server may have filled when we hang up.
_BUFFERED_BYTES = 2**23
_SLOWEST_USABLE = 10_000.0
NEARLY_FULL = 0.8
"""A destination that serves this share of its ceiling may be the bottleneck."""
# A check of a suspect rate downloads this many seconds' worth of it, which leaves room for TCP's slow start.
_RECHECK_SECONDS = 2.0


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
    pauses: int = 0
    """Since the last measurement that worked."""
    paused_until: float = 0.0
    checked_at: float = -float("inf")
    ceiling_at: float = -float("inf")
    warned_of_ceiling: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def most(self) -> float:
        """The ceiling, unless it is close to one that the probes exceeded. Such a one is a per-connection limit."""
        is_believed = self.ceiling and not NEARLY_FULL < self.ceiling / self.disproved < 1 / NEARLY_FULL
        return self.ceiling if self.ceiling and is_believed else math.inf


def check_directly(
    config: DestinationConfig, size: float = 0, count: Callable[[int], None] = lambda size: None
) -> float | str:
    """The rate of a download of up to `size` bytes without tor, or what is wrong. `count` hears of its bytes.

    A large one has a wide pair's connections, since loss limits each but not their sum.
    """
    size = max(int(size), _QUICK_CHECK_BYTES)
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


def survey_bytes(config: DestinationConfig) -> int:
    return _LOCAL_CHECK_BYTES if config.is_local else _CHECK_BYTES


class Destinations:
    def __init__(
        self,
        configs: Sequence[DestinationConfig],
        check: Callable[[DestinationConfig, float], float | str] | None = None,
        clock: Callable[[], float] = time.monotonic,
        budget_rate: float = math.inf,
        other_traffic: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self._other_traffic = other_traffic
        self.all = [Destination(config) for config in configs]
        self.downloaded = 0
        """By the direct checks."""
        self._scale = min(budget_rate * _SURVEY_BUDGET_SECONDS / _CHECK_BYTES, 1.0)
        self._check, self._clock = check or partial(check_directly, count=self._count), clock
        self._max_age = max(_CEILING_MAX_AGE, self._scale * _CHECK_BYTES * len(configs) / SURVEY_SHARE / budget_rate)

    @property
    def survey_cost(self) -> float:
        """The most that `survey` would download now."""
        return self._scale * sum(survey_bytes(destination.config) for destination in self._due())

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

    def is_at_fault(self, destination: Destination) -> bool:
        """After a failed measurement: whether the destination, or our way to it, is what failed."""
        noticed_at = self._clock()
        with destination.lock:
            # Only a check that began after the failure can clear the destination.
            if not destination.fault and destination.config.check_directly and destination.checked_at < noticed_at:
                self._examine(destination)
            return destination.fault is not None

    def has_slowed(self, destination: Destination, served: float) -> bool:
        """After a surprisingly low rate: whether a direct download gets little more than was `served` to the probes."""
        if not destination.config.check_directly or (destination.ceiling and math.isinf(destination.most)):
            return False  # Direct downloads say nothing of what the exits get.
        with destination.lock:
            outcome = self._check(destination.config, min(_RECHECK_SECONDS * served, _CHECK_BYTES))
        if isinstance(outcome, str):
            self.pause(destination, outcome)
        elif served >= NEARLY_FULL * outcome:
            self.lower_ceiling(destination, max(outcome, served))
        else:
            return False
        return True

    def lower_ceiling(self, destination: Destination, rate: float) -> None:
        """It holds until the probes exceed it or a survey replaces it, which is brought forward."""
        destination.ceiling, destination.disproved = rate, math.inf
        destination.ceiling_at = min(destination.ceiling_at, self._clock() + _CEILING_MAX_AGE - self._max_age)
        self._warn_of_ceiling(destination)

    def pause(self, destination: Destination, fault: str) -> None:
        """Each pause is twice as long as the last, until a measurement works."""
        seconds = min(_FIRST_PAUSE * 2 ** min(destination.pauses, 20), _LONGEST_PAUSE)
        destination.paused_until, destination.fault = self._clock() + seconds, fault
        destination.pauses += 1
        logger.warning("%s is unusable (%s); next try in %g s", destination.config.public_url, fault, seconds)

    def succeeded(self, destination: Destination) -> None:
        if destination.pauses and not destination.fault:
            logger.info("%s works again", destination.config.public_url)
            destination.pauses = 0

    def is_bottleneck(self, destination: Destination, served: float, received: float = 0.0) -> bool:
        """Whether the server or our link was full, given the rates that it `served` and this host `received`."""
        if served > destination.most / NEARLY_FULL:
            destination.disproved = destination.most
        full = served >= NEARLY_FULL * destination.most or NEARLY_FULL <= received / self.ceiling < 1 / NEARLY_FULL
        if full:
            self._warn_of_ceiling(destination)
        return full

    def _warn_of_ceiling(self, destination: Destination) -> None:
        if not destination.warned_of_ceiling:
            destination.warned_of_ceiling = True
            logger.warning(
                "%s or our own link is the bottleneck, at %s: pairs count as lower bounds. "
                "Use a faster destination or link",
                destination.config.public_url,
                format_rate(destination.ceiling or 0),
            )

    def _due(self) -> list[Destination]:
        now, checked = self._clock(), (destination for destination in self.all if destination.config.check_directly)
        return [each for each in checked if now - each.ceiling_at > self._max_age and now >= each.paused_until]

    def _count(self, size: int) -> None:
        self.downloaded += size

    def _examine(self, destination: Destination, idle: bool = False) -> None:
        destination.checked_at, other_traffic = self._clock(), self._other_traffic()
        outcome = self._check(destination.config, self._scale * survey_bytes(destination.config) if idle else 0)
        if isinstance(outcome, str):
            self.pause(destination, outcome)
            return
        destination.fault = None
        if idle:
            destination.ceiling, destination.ceiling_at, destination.warned_of_ceiling = outcome, self._clock(), False
            destination.other_traffic = other_traffic
            if math.isfinite(destination.most):
                destination.disproved = math.inf
