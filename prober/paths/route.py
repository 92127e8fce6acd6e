"""The relays that each running measurement holds. No relay is part of two at once."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from prober.paths.path_selection import HelperPool, Selection
from prober.policy.expectations import Need
from prober.tor.directory import Relay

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

    def busy_hosts(self) -> set[str]:
        """Those of the targets. Two relays on one link would each seem to have half of it."""
        with self.lock:
            return {route.target.host for route in self.routes}

    def shun(self, helper: str) -> None:
        with self.lock:
            self._shunned_until[helper] = time.monotonic() + _SHUN_SECONDS

    def note_unreachable(self, first_hop: str) -> None:
        """Whoever was at fault, since an outage of our own link has the same effect."""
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
        self.target, self.target_exits = selection.target, selection.target_exits
        self.probes, self.is_covert = selection.probes, selection.is_covert
        self.target_is_first = not self.target_exits and not self.is_covert
        self.need = replace(need, width=max(need.width, *map(len, selection.helpers)))
        self._selection, self._pool, self._bookings = selection, pool, bookings
        self._dismissed: set[str] = set()
        bookings.routes.add(self)

    @property
    def helpers(self) -> list[Relay]:
        """Probe 1's, and then probe 2's, with the first hops of covert circuits."""
        return self._selection.relays

    @property
    def relays(self) -> set[str]:
        return {self.target.fingerprint, *(helper.fingerprint for helper in self.helpers)}

    @property
    def shares_a_helper(self) -> bool:
        """Probe 1 may then give way at that helper."""
        one, two = ({helper.fingerprint for helper in probe} for probe in self._selection.helpers)
        return bool(one & two)

    @property
    def others_will_end(self) -> bool:
        """Whether any measurement is not stranded, and so will free its helpers."""
        return len(self._bookings.routes) > self._bookings.stranded

    @property
    def is_from_an_expired_consensus(self) -> bool:
        """Its relays may have left or moved since."""
        return self._pool.network.has_expired

    @property
    def params(self) -> Mapping[str, int]:
        return self._pool.params

    def path(self, helper: Relay) -> tuple[str, ...]:
        before = self.hop_before_target(helper)
        after = [] if self.target_exits else [helper.fingerprint]
        return (*([before] if before else []), self.target.fingerprint, *after)

    def hop_before_target(self, helper: Relay) -> str | None:
        """None where that is our tor client."""
        if self.is_covert:
            return self._selection.entries[helper.fingerprint].fingerprint
        return helper.fingerprint if self.target_exits else None

    def note_unreachable(self, first_hop: str) -> None:
        self._bookings.note_unreachable(first_hop)

    def helper_for(self, probe: int, carried: Counter[str]) -> Relay | None:
        """For one more circuit: an unused helper, or else the one with most to spare. None if the probe has none."""

        def merit(helper: Relay) -> tuple[bool, float]:
            return not carried[helper.fingerprint], self._pool.spare(helper) / (carried[helper.fingerprint] + 1)

        return max(self._selection.helpers[probe], key=merit, default=None)

    def top_up(self, width: int, rate: float = 0.0) -> None:
        """Take on the free helpers that probes of this width and rate could use."""
        self.need = replace(self.need, width=width, rate=max(self.need.rate, rate))
        with self._bookings.lock:
            unavailable = self._bookings.busy() | self._bookings.shunned() | self._dismissed
            self._selection = self._pool.extended(self._selection, self.need, unavailable, most=width)

    def dismiss(self, helper: Relay, failed: bool, at_fault: str = "") -> bool:
        """Take another in its place, if one is free. One that is only slow stays otherwise. True if it went."""
        with self._bookings.lock:
            before, self._selection = self._selection, self._selection.without(helper)
            self._dismissed.add(helper.fingerprint)
            if failed:
                self._bookings.shun(at_fault or helper.fingerprint)
            self.top_up(self.need.width)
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
