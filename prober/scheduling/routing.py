"""Books a job's target and helpers under the current consensus, and warns of what that network cannot do."""

import logging
import random
from collections.abc import Callable, Iterator

from estimator.parsing.times import format_time
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.measuring.resources import Resources
from prober.paths.path_selection import HelperPool, NoHelperError, Selection
from prober.paths.route import Bookings, Route
from prober.policy.covert import covert_need
from prober.policy.expectations import Need
from prober.policy.placement import Position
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

    def connections(self, relay: Relay) -> tuple[int, int]:
        """As many as each probe needs and can have, in the relay's usual position and in its second one."""
        pool, needed = self.pool(self._resources.destinations.all[0]), self._need(relay).connections
        usual, second = self._resources.positions(pool.can_exit(relay))
        return min(pool.most_connections(usual), needed), min(pool.most_connections(second), needed)

    def route(self, job: Job, destination: Destination) -> Route | None:
        """None while what it needs is busy.

        The relay must be in the network. Raises ProbeFailure if it cannot be measured.
        """
        job.target = target = self.network.relays[job.target.fingerprint]
        if target.descriptor is None:
            raise ProbeFailure("no-descriptor", "tor has no descriptor for the relay", blame="scanner")
        pool = self.pool(destination)
        usual, second = self._resources.positions(pool.can_exit(target))
        choices: list[Position] = [second, usual] if job.falls_back else [usual, second]
        job.is_covert &= usual != "middle"
        with self.bookings.lock:
            if not self.bookings.is_free(target):
                return None
            for position in ["middle", *choices] if job.is_covert else choices:
                try:
                    return self._book(job, Selection(target, position), pool, position == usual)
                except NoHelperError as error:
                    lack, job.is_covert = str(error), False
        logger.warning("The network is too small to measure %s: %s", target.fingerprint, lack)
        raise ProbeFailure("no-helper", lack, blame="scanner")

    def _book(self, job: Job, empty: Selection, pool: HelperPool, is_usual: bool) -> Route | None:
        if empty.position == "first" and job.target.fingerprint in self.bookings.unreachable():
            return None
        need, most = self._need(job.target), self._resources.allowance.max_width
        need = need if job.may_be_short else need.in_full()
        need = covert_need(need, most) if empty.position == "middle" and not is_usual else need
        shunned = self.bookings.shunned() | job.tried_helpers
        found = pool.select(empty, need, self.bookings.unavailable(), shunned, most)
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
