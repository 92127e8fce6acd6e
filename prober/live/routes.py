"""Books the relays of each visit and joint test. No relay is part of two at once, or their probes would meet there.

The core offers a task with the positions that would do. The `Router` finds helpers for the first that the network
allows, or says that they are busy. A `Route` then holds the target and its helpers until the task ends, and takes on
more as the probes widen or helpers fail. `Bookings` is what all routes share.
"""

import contextlib
import logging
import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace

from estimator.files.times import format_time
from prober.core.expectations import Need
from prober.core.joint import JointVisit
from prober.core.visit import Visit
from prober.failures import ProbeFailure
from prober.http.destinations import Destination
from prober.live.helpers import HelperPool, NoHelperError, Selection
from prober.live.resources import Resources
from prober.settings.config import ScannerConfig
from prober.tor.directory import Network, Relay

logger = logging.getLogger(__name__)

_SHUN_SECONDS = 600
RECONNECT_SECONDS = 61.0
"""After a failed connection, tor refuses for a minute to try that relay again (connection_or.c)."""


class Bookings:
    """Safe for threads, since a measurement takes on helpers as it widens."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.routes: set[Route] = set()
        self.stranded = 0
        """Measurements that cannot go on until a helper is free. They come before new ones."""
        self._shunned_until: dict[str, float] = {}
        self._unreachable_until: dict[str, float] = {}

    def busy(self) -> set[str]:
        with self.lock:
            return {relay for route in self.routes for relay in route.relays}

    def unavailable(self) -> set[str]:
        """The relays that cannot serve as helpers now.

        A target's neighbours are among them, since they may share its link.
        """
        with self.lock:
            return self.busy() | {relay for route in self.routes for relay in route.neighbours}

    def is_free(self, target: Relay) -> bool:
        """Whether nothing that is booked is on its host."""
        with self.lock:
            return all(relay.host != target.host for route in self.routes for relay in (route.target, *route.helpers))

    def shun(self, helper: str) -> None:
        with self.lock:
            self._shunned_until[helper] = time.monotonic() + _SHUN_SECONDS

    def note_unreachable(self, first_hop: str) -> None:
        """Records a failed connection whoever was at fault, since tor refuses a retry in either case."""
        with self.lock:
            self._unreachable_until[first_hop] = time.monotonic() + RECONNECT_SECONDS

    def unreachable(self) -> set[str]:
        with self.lock:
            self._unreachable_until = _unexpired(self._unreachable_until)
            return set(self._unreachable_until)

    def shunned(self) -> set[str]:
        with self.lock:
            self._shunned_until = _unexpired(self._shunned_until)
            return {*self._shunned_until, *self.unreachable()}


def _unexpired(deadlines: dict[str, float]) -> dict[str, float]:
    now = time.monotonic()
    return {relay: until for relay, until in deadlines.items() if until > now}


class Route:
    """A target with its helpers, booked until `release`. Make it while holding the bookings' lock."""

    def __init__(self, selection: Selection, need: Need, pool: HelperPool, bookings: Bookings) -> None:
        self.target, self.position, self.probes = selection.target, selection.position, selection.probes
        self.neighbours = pool.network.hosts[self.target.host]
        self.need = replace(need, width=max(need.width, *map(len, selection.helpers)))
        self._selection, self._pool, self._bookings = selection, pool, bookings
        self._dismissed: set[str] = set()
        bookings.routes.add(self)

    @property
    def helpers(self) -> list[Relay]:
        """Probe 1's, and then probe 2's, with their first hops."""
        return self._selection.relays

    @property
    def relays(self) -> set[str]:
        return {self.target.fingerprint, *(helper.fingerprint for helper in self.helpers)}

    @property
    def shares_a_helper(self) -> bool:
        one, two = ({helper.fingerprint for helper in probe} for probe in self._selection.helpers)
        return bool(one & two)

    @property
    def others_will_end(self) -> bool:
        """Whether some measurement is not waiting for a helper, and so will end and free its own."""
        return len(self._bookings.routes) > self._bookings.stranded

    @property
    def is_from_an_expired_consensus(self) -> bool:
        """Its relays may have left or moved since."""
        return self._pool.network.has_expired

    @property
    def params(self) -> Mapping[str, int]:
        return self._pool.params

    def path(self, helper: Relay) -> tuple[str, ...]:
        if self.position == "last":
            return helper.fingerprint, self.target.fingerprint
        entry = self._selection.entries.get(helper.fingerprint)
        return (*([entry.fingerprint] if entry else []), self.target.fingerprint, helper.fingerprint)

    def is_an_authority(self, relay: str) -> bool:
        listed = self._pool.network.relays.get(relay)
        return listed is not None and "Authority" in listed.status.flags

    def note_unreachable(self, first_hop: str) -> None:
        self._bookings.note_unreachable(first_hop)

    def helper_for(self, probe: int, carried: Counter[str]) -> Relay | None:
        """For one more circuit: an unused helper, or else the one with most to spare. None if the probe has none."""

        def merit(helper: Relay) -> tuple[bool, float]:
            return not carried[helper.fingerprint], self._pool.spare(helper) / (carried[helper.fingerprint] + 1)

        return max(self._selection.helpers[probe], key=merit, default=None)

    def widen(self, width: int, rate: float = 0.0) -> None:
        """What held the probes back may be their helpers' connections, so each circuit gets its own if it can."""
        self.need = replace(self.need, width=width, rate=max(self.need.rate, rate), helpers=2 * width)
        self.top_up()

    def top_up(self, is_desperate: bool = False) -> None:
        """Books the free helpers that the measurement needs.

        With `is_desperate`, it also takes recently failed ones.
        """
        with self._bookings.lock:
            shunned = self._bookings.unreachable() if is_desperate else self._bookings.shunned() | self._dismissed
            unavailable = self._bookings.unavailable() | shunned
            self._selection = self._pool.extended(self._selection, self.need, unavailable, most=self.need.width)

    def dismiss(self, relay: str, failed: bool) -> bool:
        """Replaces a helper if another is free, and returns whether it was removed.

        One that `failed` is always removed.
        """
        with self._bookings.lock:
            before, self._selection = self._selection, self._selection.without(relay)
            self._dismissed.add(relay)
            if failed:
                self._bookings.shun(relay)
            self.top_up()
            if not failed and sum(map(len, self._selection.helpers)) < sum(map(len, before.helpers)):
                self._selection = before
        return self._selection is not before

    @contextlib.contextmanager
    def stranded(self) -> Iterator[None]:
        with self._bookings.lock:
            self._bookings.stranded += 1
        try:
            yield
        finally:
            with self._bookings.lock:
                self._bookings.stranded -= 1

    def release(self) -> None:
        with self._bookings.lock:
            self._bookings.routes.discard(self)


class Router:
    def __init__(
        self, network: Network, bookings: Bookings, resources: Resources, spare: Callable[[Relay], float]
    ) -> None:
        """`spare` gives the rate that a relay is expected to have room for."""
        self.network = network
        self._bookings = bookings
        self._resources = resources
        self._spare = spare
        self._pools: dict[str, HelperPool] = {}
        self._warned_of: set[str] = set()

    def adopt(self, network: Network) -> None:
        if network is not self.network:
            self.network = network
            self._pools = {}
        for warning in network_warnings(network, self._resources.config):
            self._warn_once(warning)

    def pool(self, destination: Destination) -> HelperPool:
        url = destination.config.url
        if url not in self._pools:
            config, rng = self._resources.config, random.SystemRandom()
            self._pools[url] = HelperPool(self.network, destination.config, config, rng, self._spare)
        return self._pools[url]

    def route(self, visit: Visit, destination: Destination) -> Route | None:
        """Books the visit's relays, and places it. Returns None while they are busy.

        Raises ProbeFailure if the relay cannot be measured.
        """
        target = self.network.relays[visit.relay.fingerprint]
        if target.descriptor is None:
            raise ProbeFailure("no-descriptor", "tor has no descriptor for the relay", blame="scanner")
        pool, lack = self.pool(destination), "it cannot exit to the destination"
        # With several destinations, a relay may exit to only some.
        positions = [each for each in visit.needs if each != "last" or target.fingerprint in pool.exits]
        with self._bookings.lock:
            if not self._bookings.is_free(target):
                return None
            for position in positions:
                try:
                    return self._book(visit, Selection(target, position), pool)
                except NoHelperError as error:
                    lack = str(error)
        logger.warning("The network is too small to measure %s: %s", target.fingerprint, lack)
        raise ProbeFailure("no-helper", lack, blame="scanner")

    def _book(self, visit: Visit, empty: Selection, pool: HelperPool) -> Route | None:
        bookings, need = self._bookings, visit.needs[empty.position]
        if empty.position == "first" and empty.target.fingerprint in bookings.unreachable():
            return None
        shunned = bookings.shunned() | visit.avoided_helpers
        found = pool.select(empty, need, bookings.unavailable(), shunned, visit.settings.allowance.max_width)
        if found is None:
            return None
        route = Route(found, need, pool, bookings)
        visit.place(route.position, route.need.width, route.shares_a_helper)
        if route.shares_a_helper:
            self._warn_once(
                "The network is too small for separate helpers, so some pairs share one and are lower bounds. "
                "Add relays, at least three of them exits"
            )
        return route

    def joint_routes(self, test: JointVisit, destination: Destination) -> list[Route] | None:
        """Books a route for each member. Returns None while their relays are busy, and none if helpers are lacking."""
        with self._bookings.lock:
            busy = self._bookings.unavailable()
            routes = self._book_jointly(test, self.pool(destination), busy)
        return None if busy and not routes else routes

    def _book_jointly(self, test: JointVisit, pool: HelperPool, busy: Collection[str]) -> list[Route]:
        found = [
            Selection(self.network.relays[member.relay.fingerprint], member.position, probes=(member.side,))
            for member in test.members
        ]
        if not all(self._bookings.is_free(each.target) for each in found):
            return []
        # A link is shared among connections, so any target gets as many as a first hop has tor clients.
        needs = [replace(member.need, helpers=self._resources.config.max_tor_clients) for member in test.members]
        unavailable = {*busy, *self._bookings.shunned()}
        # In turns, or in a small network the first would leave no helper for the last.
        for most in range(1, max(need.width for need in needs) + 1):
            for place, need in enumerate(needs):
                found[place] = pool.extended(_apart(found[place], found), need, unavailable, min(most, need.width))
                unavailable |= {helper.fingerprint for helper in found[place].relays}
        # While other measurements run, helpers that are lacking may yet come free.
        if any(
            not any(each.helpers) or (busy and pool.lacks(each, need)) for each, need in zip(found, needs, strict=True)
        ):
            return []
        return [Route(_apart(each, found), need, pool, self._bookings) for each, need in zip(found, needs, strict=True)]

    def _warn_once(self, text: str) -> None:
        if text not in self._warned_of:
            self._warned_of.add(text)
            logger.warning("%s", text)


def _apart(selection: Selection, everyone: Collection[Selection]) -> Selection:
    """No helper may be near any of the targets, or near a helper of the other side."""
    opposite = (relay for other in everyone if other.probes != selection.probes for relay in other.relays)
    return replace(selection, avoided=(*(other.target for other in everyone), *opposite))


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
