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
