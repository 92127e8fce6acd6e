"""Chooses the target's position and the other hop of each probe."""

import bisect
import logging
import random
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from prober.settings.config import DestinationConfig
from prober.tor.directory import Network, Relay

logger = logging.getLogger(__name__)

_RANDOM_TRIES = 30
_SMALLEST_CHOICE = 20


@dataclass(frozen=True)
class Route:
    target: Relay
    helpers: tuple[Relay, Relay]
    target_exits: bool

    @property
    def paths(self) -> list[tuple[str, str]]:
        target = self.target.fingerprint
        return [(h.fingerprint, target) if self.target_exits else (target, h.fingerprint) for h in self.helpers]

    @property
    def relays(self) -> set[str]:
        return {self.target.fingerprint, *(helper.fingerprint for helper in self.helpers)}


class NoHelperError(Exception):
    """No relay in the network can serve with this target."""


class HelperPool:
    """The relays that can help with one destination, under one consensus."""

    def __init__(
        self, network: Network, destination: DestinationConfig, dedicated: Collection[str], rng: random.Random
    ) -> None:
        self._rng = rng
        described = [r for r in network.relays.values() if r.descriptor and "Running" in r.status.flags]
        exits = [
            relay
            for relay in described
            if relay.descriptor
            and "BadExit" not in relay.status.flags
            and relay.descriptor.allows(destination.host, destination.port)
        ]
        exits = [relay for relay in exits if _has_wanted_flow_control(relay, network)] or exits
        self._exits = {relay.fingerprint for relay in exits}
        self._dedicated = bool(dedicated)
        candidates = [r for r in described if not dedicated or r.fingerprint in dedicated]
        candidates.sort(key=lambda relay: -relay.status.weight)
        self._last_hops = [relay for relay in candidates if relay.fingerprint in self._exits]
        # Exits are scarce and authorities have other work, so both serve as first hops only in a small network.
        plain = [r for r in candidates if r.fingerprint not in self._exits and "Authority" not in r.status.flags]
        self._first_hops = plain if len(plain) >= _SMALLEST_CHOICE else candidates

    def route(self, target: Relay, busy: Collection[str], shunned: Collection[str], as_entry: bool) -> Route | None:
        """None if the helpers that it needs are busy. Shunned ones serve only where there are no others."""
        target_exits = target.fingerprint in self._exits and not as_entry
        pool = self._first_hops if target_exits else self._last_hops
        helpers = self._pick(pool, target, busy, shunned)
        if len(helpers) == 2:
            return Route(target, (helpers[0], helpers[1]), target_exits)
        if len(self._pick(pool, target, (), shunned)) == 2:
            return None
        possible = self._pick(pool, target, (), ())
        if not possible:
            raise NoHelperError("no other relay is usable" if target_exits else "no other exit admits the destination")
        helpers += self._pick(pool, target, {*busy, *(helper.fingerprint for helper in helpers)}, ())
        if len(helpers) < len(possible):
            return None
        return Route(target, (helpers[0], helpers[1 % len(helpers)]), target_exits)

    def _pick(self, pool: list[Relay], target: Relay, busy: Collection[str], shunned: Collection[str]) -> list[Relay]:
        picked: list[Relay] = []
        for relay in self._fast_first(pool, target):
            fingerprint = relay.fingerprint
            if fingerprint not in busy and fingerprint not in shunned and not relay.related_to(target):
                if not picked or picked[0] is not relay:
                    picked.append(relay)
                if len(picked) == 2:
                    break
        return picked

    def _fast_first(self, pool: list[Relay], target: Relay) -> Iterator[Relay]:
        """At random from the fastest quarter with twice the target's weight; then all, fastest first."""
        if self._dedicated:
            # Those that cannot exit come first, which leaves the exits to targets that need them.
            yield from sorted(pool, key=lambda relay: (relay.fingerprint in self._exits, self._rng.random()))
            return
        twice = bisect.bisect_right(pool, -2 * target.status.weight, key=lambda relay: -relay.status.weight)
        choice = min(max(twice, _SMALLEST_CHOICE), (len(pool) + 3) // 4)
        if choice:
            yield from (pool[self._rng.randrange(choice)] for _ in range(_RANDOM_TRIES))
        yield from pool


def _has_wanted_flow_control(relay: Relay, network: Network) -> bool:
    """sbws's rule: under congestion control, `bwscanner_cc` says whether the last hop must or must not use it."""
    params = network.consensus.params
    if params.get("cc_alg") != 2:
        return True
    versions = next((word[9:] for word in relay.status.protocols.split() if word.startswith("FlowCtrl=")), "")
    spans = [span.split("-") for span in versions.split(",") if span.replace("-", "").isdecimal()]
    listed = any(int(span[0] or 0) <= 2 <= int(span[-1] or 0) for span in spans)
    return listed == (params.get("bwscanner_cc", 0) >= 1)
