"""Which relays this host measures, and in what order."""

import math
import random
from collections.abc import Mapping
from itertools import zip_longest

from prober.settings.config import ScannerConfig
from prober.tor.directory import Network, Relay

_MAX_URGENCY = 4.0
_BOOST_EVERY = _OVERDUE = 86400.0


def measurable(network: Network, config: ScannerConfig) -> list[Relay]:
    """Authorities are left out because votes ignore their measurements, and dedicated helpers by choice."""
    helpers = set(config.helpers)
    return [r for r in network.relays.values() if "Authority" not in r.status.flags and r.fingerprint not in helpers]


def is_ours(fingerprint: str, config: ScannerConfig) -> bool:
    return int(fingerprint[:8], 16) % config.hosts == config.host_number - 1


class Priority:
    """New relays first, then by waiting time times urgency.

    Urgency grows with weight times uncertainty, which is the traffic at stake. It is bounded, so no relay starves.
    Each rank has a random factor, or a relay could foresee its turn and borrow capacity for it.
    """

    def __init__(self, rng: random.Random | None = None) -> None:
        self._rng = rng or random.SystemRandom()
        self.last_attempt: dict[str, float] = {}
        self.uncertainty: Mapping[str, float] = {}
        """The width of each relay's interval, over its estimate."""
        self._advertised: dict[str, float | None] = {}
        self._boosted_at: dict[str, float] = {}

    def order(self, relays: list[Relay], now: float) -> list[Relay]:
        boosted = {relay.fingerprint for relay in relays if self._earns_boost(relay, now)}
        self._advertised = {r.fingerprint: r.descriptor.advertised for r in relays if r.descriptor}
        self._boosted_at = {relay: at for relay, at in self._boosted_at.items() if now - at < _BOOST_EVERY}
        latest = max([now, *self.last_attempt.values()])  # The clock may have been set back.
        stakes = {r.fingerprint: r.status.weight * self.uncertainty.get(r.fingerprint, 0.0) for r in relays}
        mean_stake = sum(stakes.values()) / max(len(stakes), 1) or 1.0

        luck = {relay.fingerprint: self._rng.expovariate(1) + 1e-9 for relay in relays}

        def rank(relay: Relay) -> tuple[float, float]:
            fingerprint = relay.fingerprint
            waited = latest + 1 - self.last_attempt.get(fingerprint, -math.inf)
            urgency = min(1 + stakes[fingerprint] / mean_stake, _MAX_URGENCY)
            claim = math.inf if fingerprint in boosted else waited * urgency
            return -claim * luck[fingerprint], -relay.status.weight * luck[fingerprint]

        ordered = sorted(relays, key=rank)
        # A flood of newcomers leaves every other turn to relays that have waited for a day.
        new = [relay for relay in ordered if rank(relay)[0] == -math.inf]
        overdue = [r for r in ordered[len(new) :] if latest - self.last_attempt[r.fingerprint] > _OVERDUE][: len(new)]
        first = [relay for pair in zip_longest(new, overdue) for relay in pair if relay]
        return list({relay.fingerprint: relay for relay in [*first, *ordered]}.values())

    def _earns_boost(self, relay: Relay, now: float) -> bool:
        """A changed rate limit moves a relay to the front, once a day at most, so that it cannot be gamed."""
        fingerprint = relay.fingerprint
        if relay.descriptor is None or self._advertised.get(fingerprint) in (
            None,
            relay.descriptor.advertised,
        ):
            return False
        if now - self._boosted_at.get(fingerprint, -math.inf) < _BOOST_EVERY:
            return False
        self._boosted_at[fingerprint] = now
        return True
