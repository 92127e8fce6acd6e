"""Chooses the target's position and the helpers of each probe."""

import bisect
import math
import random
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Self

from estimator.interface import MAX_RATE
from prober.policy.expectations import Need
from prober.settings.config import DestinationConfig, ScannerConfig
from prober.tor.directory import Network, Relay

_RANDOM_TRIES = 30
_SMALLEST_CHOICE = 20


@dataclass(frozen=True)
class Selection:
    target: Relay
    target_exits: bool
    helpers: tuple[tuple[Relay, ...], tuple[Relay, ...]] = ((), ())
    """Of probe 1 and of probe 2."""
    probes: tuple[int, ...] = (0, 1)
    """A relay in a joint test has only one."""
    avoided: tuple[Relay, ...] = ()
    """No helper may be near these."""
    is_covert: bool = False
    entries: Mapping[str, Relay] = field(default_factory=dict)
    """If covert, the first hop that goes with each helper."""

    @property
    def relays(self) -> list[Relay]:
        return [*self.of(0), *self.of(1)]

    def of(self, probe: int) -> list[Relay]:
        """Its helpers, and their first hops."""
        entries = (self.entries[helper.fingerprint] for helper in self.helpers[probe] if self.is_covert)
        return [*self.helpers[probe], *{entry.fingerprint: entry for entry in entries}.values()]

    def plus(self, probe: int, helper: Relay) -> Self:
        one, two = self.helpers
        return replace(self, helpers=(one, (*two, helper)) if probe else ((*one, helper), two))

    def without(self, helper: Relay) -> Self:
        one, two = (tuple(other for other in probe if other is not helper) for probe in self.helpers)
        return replace(self, helpers=(one, two))


class NoHelperError(Exception):
    """No relay in the network can serve with this target."""


class HelperPool:
    """The relays that can help with one destination, under one consensus.

    Each circuit gets a helper of its own where there are enough for every slot. In a small network a measurement
    takes its share of them, and more only if those cannot carry its rate. `spare` gives a relay's expected room.
    """

    def __init__(
        self,
        network: Network,
        destination: DestinationConfig,
        config: ScannerConfig,
        rng: random.Random,
        spare: Callable[[Relay], float],
    ) -> None:
        self.network, self.params = network, network.consensus.params
        self._rng, self._slots, self._dedicated = rng, config.slots, bool(config.helpers)
        self.spare = (lambda relay: MAX_RATE) if self._dedicated else spare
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
        candidates = [r for r in described if not self._dedicated or r.fingerprint in config.helpers]
        candidates.sort(key=lambda relay: -relay.status.weight)
        self._last_hops = [relay for relay in candidates if relay.fingerprint in self._exits]
        # Exits are scarce and authorities have other work, so both serve as first hops only in a small network.
        plain = [r for r in candidates if r.fingerprint not in self._exits and "Authority" not in r.status.flags]
        self._first_hops = plain if len(plain) >= _SMALLEST_CHOICE else candidates
        if not network.has_measured_weights and not self._dedicated:
            self._first_hops, self._last_hops = _unlimited(self._first_hops), _unlimited(self._last_hops)

    def select(
        self, target: Relay, need: Need, busy: Collection[str], shunned: Collection[str], as_entry: bool, most: int
    ) -> Selection | None:
        """None if helpers that it needs are busy. Shunned ones serve only where there are no others.

        A probe gets at most `most` helpers.
        """
        empty = Selection(target, target.fingerprint in self._exits and not as_entry)
        unrelated = (relay for relay in self._pool(empty) if not relay.related_to(target))
        if len(list(islice((relay for relay in unrelated if relay.fingerprint not in shunned), 2))) < 2:
            shunned = ()
        found = self.extended(empty, need, {*busy, *shunned}, most)
        if not self._lacking(found, need, most):
            return found
        usable = [r for r in self._pool(empty) if r.fingerprint not in shunned and not r.related_to(target)]
        if not usable:
            what = "no other relay is usable" if empty.target_exits else "no other exit admits the destination"
            raise NoHelperError(what)
        if any(relay.fingerprint in busy for relay in usable):
            return None
        return found if found.helpers[1] else found.plus(1, found.helpers[0][0])

    def select_covert(self, target: Relay, need: Need, unavailable: Collection[str], most: int) -> Selection | None:
        """None unless each probe can have a first and a last hop of its own now."""
        found = self.extended(Selection(target, target_exits=False, is_covert=True), need, unavailable, most)
        return found if all(found.helpers) else None

    def one_side(self, target: Relay, side: int) -> Selection:
        """For a joint test, and as yet without helpers."""
        return Selection(target, target.fingerprint in self._exits, probes=(side,))

    def lacks(self, selection: Selection, need: Need) -> bool:
        return bool(self._lacking(selection, need, need.width))

    def extended(self, selection: Selection, need: Need, unavailable: Collection[str], most: int) -> Selection:
        """With more helpers, as far as it lacks them and they are there."""
        lacking, taken = self._lacking(selection, need, most), {h.fingerprint for h in selection.relays}
        entries = self._fast_first(self._first_hops, selection, need)
        for relay in self._fast_first(self._pool(selection), selection, need):
            if not lacking:
                break
            is_free = relay.fingerprint not in unavailable and relay.fingerprint not in taken
            if not is_free or (probe := next((p for p in lacking if _suits(relay, selection, p)), None)) is None:
                continue
            if selection.is_covert:
                free = (r for r in entries if r.fingerprint not in unavailable and r.fingerprint not in taken)
                used = (selection.entries[helper.fingerprint] for helper in selection.helpers[probe])
                fitting = (r for r in chain(free, used) if _suits(r, selection, probe) and not r.related_to(relay))
                if (entry := next(fitting, None)) is None:
                    continue
                selection = replace(selection, entries={**selection.entries, relay.fingerprint: entry})
                taken.add(entry.fingerprint)
            selection = selection.plus(probe, relay)
            taken.add(relay.fingerprint)
            lacking = self._lacking(selection, need, most)
        return selection

    def _lacking(self, selection: Selection, need: Need, most: int) -> list[int]:
        """The probes that could use another helper, the weaker one first."""
        share = len(self._pool(selection)) // (2 * self._slots)
        for_connections = need.connections if selection.target_exits else 1
        wanted = min(max(share, math.ceil(need.helpers / 2), for_connections), need.width)
        sides = [(sum(map(self.spare, selection.helpers[p])), len(selection.helpers[p]), p) for p in selection.probes]
        return [probe for room, count, probe in sorted(sides) if count < most and (count < wanted or room < need.rate)]

    def _pool(self, selection: Selection) -> Sequence[Relay]:
        return self._first_hops if selection.target_exits else self._last_hops

    def _fast_first(self, pool: Sequence[Relay], selection: Selection, need: Need) -> Iterator[Relay]:
        """At random from the fastest quarter with twice a circuit's part of the target's weight; then all in order."""
        if self._dedicated:
            # Those that cannot exit come first, which leaves the exits to targets that need them.
            yield from sorted(pool, key=lambda relay: (relay.fingerprint in self._exits, self._rng.random()))
            return
        wanted = 2 * selection.target.status.weight / need.width
        heavy_enough = bisect.bisect_right(pool, -wanted, key=lambda relay: -relay.status.weight)
        choice = min(max(heavy_enough, _SMALLEST_CHOICE), (len(pool) + 3) // 4)
        if choice:
            yield from (pool[self._rng.randrange(choice)] for _ in range(_RANDOM_TRIES * need.width))
        yield from pool


def _unlimited(pool: list[Relay]) -> list[Relay]:
    """Where weights say nothing of speed, a stated rate limit does. A target and two helpers take three relays."""
    found = [relay for relay in pool if relay.descriptor and relay.descriptor.rate_limit == math.inf]
    return found if len(found) >= 3 else pool


def _suits(relay: Relay, selection: Selection, probe: int) -> bool:
    """If the probes met on two helpers' common link, probe 1 would give way there."""
    others = *selection.of(1 - probe), *selection.avoided
    return not relay.related_to(selection.target) and not any(map(relay.is_near, others))


def _has_wanted_flow_control(relay: Relay, network: Network) -> bool:
    """sbws's rule: under congestion control, `bwscanner_cc` says whether the last hop must or must not use it."""
    params = network.consensus.params
    if params.get("cc_alg") != 2:
        return True
    versions = next((word[9:] for word in relay.status.protocols.split() if word.startswith("FlowCtrl=")), "")
    spans = [span.split("-") for span in versions.split(",") if span.replace("-", "").isdecimal()]
    listed = any(int(span[0] or 0) <= 2 <= int(span[-1] or 0) for span in spans)
    return listed == (params.get("bwscanner_cc", 0) >= 1)
