"""Chooses the helpers of each probe: the other relays on its circuits.

Probe 1 must give way at the target and nowhere else. So helpers are drawn from the fastest relays, none is related to
the target, and the two probes' helpers are not near each other. `routes` books what is chosen here.
"""

import bisect
import math
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Self

from estimator.interface import MAX_RATE
from prober.core.expectations import Need
from prober.core.network import Position
from prober.settings.config import DestinationConfig, ScannerConfig
from prober.tor.directory import Network, Relay
from prober.tor.dos_limits import allowed_connections

_RANDOM_TRIES = 30
_SMALLEST_CHOICE = 20


@dataclass(frozen=True)
class Selection:
    target: Relay
    position: Position
    helpers: tuple[tuple[Relay, ...], tuple[Relay, ...]] = ((), ())
    """Of probe 1 and of probe 2."""
    probes: tuple[int, ...] = (0, 1)
    """A relay in a joint test has only one."""
    avoided: tuple[Relay, ...] = ()
    """No helper may be near these."""
    entries: Mapping[str, Relay] = field(default_factory=dict)
    """With the target in the middle, the helpers are exits, and this is the first hop that goes with each."""

    @property
    def relays(self) -> list[Relay]:
        return [*self.of(0), *self.of(1)]

    def of(self, probe: int) -> list[Relay]:
        """Its helpers, and their first hops."""
        entries = filter(None, (self.entries.get(helper.fingerprint) for helper in self.helpers[probe]))
        return list({relay.fingerprint: relay for relay in (*self.helpers[probe], *entries)}.values())

    def plus(self, probe: int, helper: Relay) -> Self:
        one, two = self.helpers
        return replace(self, helpers=(one, (*two, helper)) if probe else ((*one, helper), two))

    def without(self, relay: str) -> Self:
        """A helper whose first hop this was stays, and lacks one."""
        one, two = (tuple(helper for helper in probe if helper.fingerprint != relay) for probe in self.helpers)
        entries = {helper: entry for helper, entry in self.entries.items() if relay not in (helper, entry.fingerprint)}
        return replace(self, helpers=(one, two), entries=entries)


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
        self._most_clients = config.max_tor_clients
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
        self.exits = {relay.fingerprint for relay in exits}
        # The authorities distrust these relays, and a helper that cheats can lower another relay's estimate.
        trusted = [relay for relay in described if relay.status.flags.isdisjoint(("BadExit", "MiddleOnly"))]
        candidates = [r for r in trusted if not self._dedicated or r.fingerprint in config.helpers]
        candidates.sort(key=lambda relay: -relay.status.weight)
        self._last_hops = [relay for relay in candidates if relay.fingerprint in self.exits]
        # Exits are scarce and authorities have other work, so both serve as first hops only in a small network.
        plain = [r for r in candidates if r.fingerprint not in self.exits and "Authority" not in r.status.flags]
        self._first_hops = plain if len(plain) >= _SMALLEST_CHOICE else candidates
        if not network.has_measured_weights and not self._dedicated:
            self._first_hops, self._last_hops = _unlimited(self._first_hops), _unlimited(self._last_hops)

    def most_connections(self, position: Position) -> int:
        """For each probe. A first hop has one to each of our tor clients, and any other target one to each helper."""
        if position == "first":
            return min(self._most_clients, allowed_connections(self.params)) // 2
        return len(self._first_hops if position == "last" else self._last_hops) // 2

    def select(
        self, empty: Selection, need: Need, busy: Collection[str], shunned: Collection[str], most: int
    ) -> Selection | None:
        """Returns None if the helpers that it needs are busy.

        Recently failed helpers are used only if there are no others. A probe gets at most `most` helpers.
        """
        target, least = empty.target, 4 if empty.position == "middle" else 2
        unrelated = (relay for relay in self._pool(empty) if not relay.related_to(target))
        if len(list(islice((relay for relay in unrelated if relay.fingerprint not in shunned), least))) < least:
            shunned = ()
        found = self.extended(empty, need, {*busy, *shunned}, most)
        if not self._lacking(found, need, most):
            return found
        pool = [*self._pool(empty), *(self._first_hops if empty.position == "middle" else ())]
        usable = [r for r in pool if r.fingerprint not in shunned and not r.related_to(target)]
        if any(relay.fingerprint in busy for relay in usable):
            return None
        if not any(found.helpers):
            is_last = empty.position == "last"
            raise NoHelperError("no other relay is usable" if is_last else "no other exit admits the destination")
        if empty.position == "middle" and not all(found.helpers):
            raise NoHelperError("too few relays are usable for three hops")
        return found if found.helpers[1] else found.plus(1, found.helpers[0][0])

    def lacks(self, selection: Selection, need: Need) -> bool:
        return bool(self._lacking(selection, need, need.width))

    def extended(self, selection: Selection, need: Need, unavailable: Collection[str], most: int) -> Selection:
        """The same selection with more helpers, if it needs more and they are free."""
        lacking, taken = self._lacking(selection, need, most), {h.fingerprint for h in selection.relays}
        for relay in self._fast_first(self._pool(selection), selection, need):
            if not lacking:
                break
            is_free = relay.fingerprint not in unavailable and relay.fingerprint not in taken
            if not is_free or (probe := next((p for p in lacking if _suits(relay, selection, p)), None)) is None:
                continue
            selection = selection.plus(probe, relay)
            taken.add(relay.fingerprint)
            lacking = self._lacking(selection, need, most)
        return self._with_entries(selection, need, unavailable) if selection.position == "middle" else selection

    def _with_entries(self, selection: Selection, need: Need, unavailable: Collection[str]) -> Selection:
        """Gives each exit a free first hop, or else one of its probe's own relays.

        An exit that gets none is dropped.
        """
        candidates = self._fast_first(self._first_hops, selection, need)
        in_turns = ((turn, p, helper) for p in selection.probes for turn, helper in enumerate(selection.helpers[p]))
        for _, probe, helper in sorted(in_turns, key=lambda each: each[:2]):
            if helper.fingerprint in selection.entries:
                continue
            taken = {relay.fingerprint for relay in selection.relays}
            free = (r for r in candidates if r.fingerprint not in unavailable and r.fingerprint not in taken)
            uses = Counter(entry.fingerprint for entry in selection.entries.values())
            own = sorted(selection.of(probe), key=lambda relay: uses[relay.fingerprint])
            fitting = (r for r in chain(free, own) if _suits(r, selection, probe) and not r.related_to(helper))
            if entry := next(fitting, None):
                selection = replace(selection, entries={**selection.entries, helper.fingerprint: entry})
            else:
                selection = selection.without(helper.fingerprint)
        return selection

    def _lacking(self, selection: Selection, need: Need, most: int) -> list[int]:
        """The probes that could use another helper, the weaker one first."""
        share = len(self._pool(selection)) // (2 * self._slots)
        for_connections = 1 if selection.position == "first" else need.connections
        wanted = min(max(share, math.ceil(need.helpers / 2), for_connections), need.width)
        sides = [(sum(map(self.spare, selection.helpers[p])), len(selection.helpers[p]), p) for p in selection.probes]
        return [probe for room, count, probe in sorted(sides) if count < most and (count < wanted or room < need.rate)]

    def _pool(self, selection: Selection) -> Sequence[Relay]:
        return self._first_hops if selection.position == "last" else self._last_hops

    def _fast_first(self, pool: Sequence[Relay], selection: Selection, need: Need) -> Iterator[Relay]:
        """At random from the fastest quarter with twice a circuit's part of the target's weight; then all in order."""
        if self._dedicated:
            # Those that cannot exit come first, which leaves the exits to targets that need them.
            yield from sorted(pool, key=lambda relay: (relay.fingerprint in self.exits, self._rng.random()))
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
    """If two helpers shared a link, probe 1 would give way there and not at the target."""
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
