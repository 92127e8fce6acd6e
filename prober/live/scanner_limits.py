"""Tells whether anything on the scanner's side was full during a step, which makes its rates lower bounds."""

import time
from collections.abc import Sequence

import numpy as np

from estimator.arrays import Floats
from estimator.log.record import OwnLimit
from estimator.threads import available_cores
from prober.core.link import FULL_LINK
from prober.http.destinations import Destination
from prober.live.circuits import Transfer
from prober.live.resources import Resources
from prober.tor.cpu_time import thread_seconds

_FULL_CORE = 0.9
# On a busy machine a client never gets a whole core. It has no slack if it does real work and never sleeps.
_REAL_WORK, _NEVER_ASLEEP = 0.2, 0.97
# The scanner counts as short of CPU if it wakes this late for this fraction of the time, or if a download lags for this
# many seconds.
_MOSTLY_LATE, _LONG_BEHIND = 0.5, 1.0


class ScannerLimits:
    """Make one when a step begins."""

    def __init__(self, resources: Resources, destination: Destination, transfers: Sequence[Transfer]) -> None:
        self._resources, self._destination, self._transfers = resources, destination, transfers
        self.served = 0.0
        """What the destination sent to all running measurements during the step, once `reached` was asked."""
        self._clients = {transfer.client for transfer in transfers}
        self._started, self._bytes, self._cpu = time.monotonic(), self._bytes_so_far(), self._cpu_seconds()

    def reached(self, overslept: float = 0.0) -> OwnLimit | None:
        """The step's thread woke so many seconds late in all. If a tor client was the limit, more are asked for."""
        resources, elapsed = self._resources, time.monotonic() - self._started
        self.served, probes, others = ((self._bytes_so_far() - self._bytes) / elapsed).tolist()
        received = probes + max(others, 0)
        if resources.meter.last_throttled > self._started + elapsed / 3:
            return "budget"
        if resources.config.link_rate and received >= FULL_LINK * resources.config.link_rate:
            return "link"
        if resources.destinations.is_bottleneck(self._destination, self.served, received):
            return "destination"
        running, waiting = ((self._cpu_seconds() - self._cpu) / elapsed).T
        behind_since = min(
            (t.download.behind_since for t in self._transfers if t.download and not t.is_broken), default=np.inf
        )
        if (
            running[0] >= _FULL_CORE
            or overslept > _MOSTLY_LATE * elapsed
            or time.monotonic() - behind_since > _LONG_BEHIND
        ):
            return "cpu"
        is_starved = (running >= _REAL_WORK) & (running + waiting >= _NEVER_ASLEEP)
        if not (is_starved | (running >= _FULL_CORE)).any():
            return None
        if (clients := len(resources.tors.clients)) < available_cores():
            resources.tors.want(clients + 2)
        return "cpu"

    def _bytes_so_far(self) -> Floats:
        meter = self._resources.meter
        return np.array(
            [meter.by_url[self._destination.config.url], meter.total, self._resources.others.total()], float
        )

    def _cpu_seconds(self) -> Floats:
        """Python's threads take turns, so all downloads together have one core, as each tor client has."""
        if self._resources.config.simulated_time:  # Computing takes none of that.
            return np.zeros((1, 2))
        return np.array(
            [(self._resources.meter.cpu_seconds, 0), *(thread_seconds(client.process.pid) for client in self._clients)]
        )
