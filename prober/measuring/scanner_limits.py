"""Tells whether anything on the scanner's side was full during a step, which makes its rates lower bounds."""

import time
from collections.abc import Collection

import numpy as np

from estimator.log.record import OwnLimit
from estimator.support.arrays import Floats
from prober.http.destinations import Destination
from prober.measuring.resources import Resources
from prober.policy.link_budget import FULL_LINK
from prober.tor.client import TorClient
from prober.tor.cpu_time import thread_seconds

_FULL_CORE = 0.9
# On a busy machine a client never gets a whole core. It has no slack if it does real work and never sleeps.
_REAL_WORK, _NEVER_ASLEEP = 0.2, 0.97


class ScannerLimits:
    """Make one when a step begins."""

    def __init__(self, resources: Resources, destination: Destination, clients: Collection[TorClient]) -> None:
        self._resources, self._destination, self._clients = resources, destination, clients
        self._started, self._received, self._cpu = time.monotonic(), resources.meter.total, self._cpu_seconds()

    def reached(self) -> OwnLimit | None:
        meter, link_rate = self._resources.meter, self._resources.config.link_rate
        elapsed = time.monotonic() - self._started
        all_probes = (meter.total - self._received) / elapsed
        if meter.last_throttled > self._started + elapsed / 3:
            return "budget"
        if link_rate and all_probes >= FULL_LINK * link_rate:
            return "link"
        if self._resources.destinations.is_bottleneck(self._destination, all_probes):
            return "destination"
        running, waiting = ((self._cpu_seconds() - self._cpu) / elapsed).T
        is_starved = (running >= _REAL_WORK) & (running + waiting >= _NEVER_ASLEEP)
        return "cpu" if (is_starved | (running >= _FULL_CORE)).any() else None

    def _cpu_seconds(self) -> Floats:
        """Python's threads take turns, so all downloads together have one core, as each tor client has."""
        return np.array(
            [(self._resources.meter.cpu_seconds, 0), *(thread_seconds(client.process.pid) for client in self._clients)]
        )
