"""Books a job's target and helpers under the current consensus, and warns of what that network cannot do."""

import logging
import random
from collections.abc import Callable, Iterator

from estimator.parsing.times import format_time
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.resources import Resources
from prober.paths.path_selection import HelperPool, NoHelperError
from prober.paths.route import Bookings, Route
from prober.policy.covert import covert_need
from prober.policy.expectations import Need
from prober.scheduling.job import Job
from prober.settings.config import ScannerConfig
from prober.tor.directory import Network, Relay

logger = logging.getLogger(__name__)


class Router:
    def __init__(
        self, network: Network, bookings: Bookings, resources: Resources, need: Callable[[Relay], Need]
    ) -> None:
        self.network, self.bookings = network, bookings
        self._resources, self._need, self._rng = resources, need, random.SystemRandom()
        self._pools: dict[str, HelperPool] = {}
        self._warned_of: set[str] = set()

    def adopt(self, network: Network) -> None:
        if network is not self.network:
            self.network, self._pools = network, {}
        for warning in network_warnings(network, self._resources.config):
            self._warn_once(warning)

    def pool(self, destination: Destination) -> HelperPool:
        if (url := destination.config.url) not in self._pools:
            self._pools[url] = HelperPool(
                self.network, destination.config, self._resources.config, self._rng, lambda r: self._need(r).rate
            )
        return self._pools[url]

    def route(self, job: Job, destination: Destination) -> Route | None:
        """None while what it needs is busy.

        Raises LookupError if the relay has left the consensus, and ProbeFailure if it cannot be measured.
        """
        job.target = target = self.network.relays[job.target.fingerprint]
        if target.descriptor is None:
            raise ProbeFailure("no-descriptor", "tor has no descriptor for the relay", blame="scanner")
        with (bookings := self.bookings).lock:
            busy = bookings.busy()
            if target.fingerprint in busy | bookings.unreachable() or target.host in bookings.busy_hosts():
                return None
            return self._book(job, self.pool(destination), busy)

    def _book(self, job: Job, pool: HelperPool, busy: set[str]) -> Route | None:
        need, most = self._need(job.target), self._resources.allowance.max_width
        need = need if job.may_be_short else need.in_full()
        shunned = self.bookings.shunned() | job.tried_helpers
        if job.is_covert:
            if found := pool.select_covert(job.target, covert_need(need, most), busy | shunned, most):
                return Route(found, covert_need(need, most), pool, self.bookings)
            if busy:
                return None
        try:
            found = pool.select(job.target, need, busy, shunned, job.as_entry, most)
        except NoHelperError as error:
            logger.warning("The network is too small to measure %s: %s", job.target.fingerprint, error)
            raise ProbeFailure("no-helper", str(error), blame="scanner") from None
        route = Route(found, need, pool, self.bookings) if found else None
        if route and route.shares_a_helper:
            self._warn_once(
                "The network is too small for separate helpers, so some pairs share one and are lower bounds. "
                "Add relays, at least three of them exits"
            )
        return route

    def _warn_once(self, text: str) -> None:
        if text not in self._warned_of:
            self._warned_of.add(text)
            logger.warning("%s", text)


def network_warnings(network: Network, config: ScannerConfig) -> Iterator[str]:
    consensus = network.consensus
    if network.has_expired:
        yield (
            f"tor's consensus expired at {format_time(consensus.valid_until)}, so no relay is blamed for a failed "
            "circuit until it has a new one. Check this host's clock, and that it reaches the authorities"
        )
    if consensus.params.get("bwscanner_cc", 0) >= 2:
        yield (
            "The consensus asks scanners to measure uploads (bwscanner_cc=2), and DiProber measures downloads. "
            "Its results may differ from other scanners' where a relay's two directions do"
        )
    for helper in config.helpers:
        if helper not in network.relays:
            yield f"The helper {helper} is not in the consensus, so it cannot be used. Check scanner.helpers"
