"""Fits joint tests in between the scanner's pairs: asks the planner for a set, and books its relays and helpers."""

import math
import random
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace

from estimator.joint import JointTest
from estimator.log.measurements import joint_test_of
from estimator.log.record import Record
from prober.measuring.resources import Resources
from prober.paths.path_selection import HelperPool, Selection
from prober.paths.route import Bookings, Route
from prober.policy.expectations import Need
from prober.policy.joint_planner import Candidate, JointSet, Planner
from prober.scheduling.priority import measurable
from prober.tor.directory import Network, Relay


class JointTests:
    def __init__(
        self, resources: Resources, bookings: Bookings, need: Callable[[Relay], Need], earlier: Iterable[JointTest]
    ) -> None:
        self._resources, self._bookings, self._need = resources, bookings, need
        config = resources.config
        self._planner = Planner(config.joint_share, random.SystemRandom(), earlier, config.budget_rate)
        self.expected_bytes = self._planner.expected_bytes
        self._has_pair: dict[str, bool] = {}
        """Whether each relay's last attempt succeeded."""
        self.waiting: JointSet | None = None

    def hear(self, record: Record, is_new: bool = True) -> None:
        """Of each pair, and each failure that ends an attempt."""
        # Under a budget, the first pass does not wait for joint tests.
        earns = record.fingerprint in self._has_pair or math.isinf(self._resources.config.budget_rate)
        self._has_pair[record.fingerprint] = record.is_success
        self._planner.earn(record.received if is_new and earns else 0)

    def survey(self, network: Network, spared: Collection[str] = ()) -> None:
        """An address is tested only after each of its relays has been visited."""
        config = self._resources.config
        relays = [
            relay for relay in measurable(network, config) if relay.descriptor and relay.fingerprint not in spared
        ]
        self._has_pair = {relay: has for relay, has in self._has_pair.items() if relay in network.relays}
        untried = {r.host for r in relays if config.is_ours(r.fingerprint) and r.fingerprint not in self._has_pair}
        candidates = [
            Candidate(relay.fingerprint, relay.status.weight, self._need(relay).rate, relay.host, relay.circles)
            for relay in relays
            if relay.host not in untried and self._has_pair.get(relay.fingerprint, True)
        ]
        self._planner.survey(candidates, time.time(), self._resources.link.budget, config.is_ours)

    def choose(self) -> None:
        if self._resources.allowance.max_width > 1 and not self.waiting:
            self.waiting = self._planner.propose()

    def book(self, network: Network, pool: HelperPool) -> tuple[JointSet, list[Route]] | None:
        """The waiting set with its routes. It waits while what it needs is busy, and is dropped if that is lacking."""
        joint_set = self.waiting or ()
        with self._bookings.lock:
            busy = self._bookings.unavailable()
            is_listed = all(relay.fingerprint in network.relays for relay in joint_set)
            routes = self._routes(joint_set, network, pool, busy) if is_listed else []
            if not routes and is_listed and busy:
                return None
        self.waiting = None
        if not routes:
            self.conclude(joint_set, None)
        return (joint_set, routes) if routes else None

    def conclude(self, joint_set: JointSet, record: Record | None) -> None:
        self._planner.note(joint_set, joint_test_of(record) if record else None, record.received if record else 0)

    def _routes(self, joint_set: JointSet, network: Network, pool: HelperPool, busy: Collection[str]) -> list[Route]:
        targets = [network.relays[relay.fingerprint] for relay in joint_set]
        if not all(map(self._bookings.is_free, targets)):
            return []
        # A link is shared among connections, so any target gets as many as a first hop has tor clients.
        needs = [replace(self._need(target), helpers=self._resources.config.max_tor_clients) for target in targets]
        sides, unavailable = self._planner.sides(joint_set), {*busy, *self._bookings.shunned()}
        found = [
            Selection(target, self._resources.positions(pool.can_exit(target))[0], probes=(side,))
            for target, side in zip(targets, sides, strict=True)
        ]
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


def _apart(selection: Selection, everyone: Collection[Selection]) -> Selection:
    """No helper may be near any of the targets, or near a helper of the other side."""
    opposite = (relay for other in everyone if other.probes != selection.probes for relay in other.relays)
    return replace(selection, avoided=(*(other.target for other in everyone), *opposite))
