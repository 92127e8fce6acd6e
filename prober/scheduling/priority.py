"""Which relays this host measures, when each is due, and what the schedule knows of it."""

import math
import zlib
from collections.abc import Callable, Mapping

import numpy as np

from estimator.log.history import History
from estimator.log.record import Record
from estimator.tracker import Estimates
from prober.policy.visiting_order import SIGNS, STANDING, visiting_order
from prober.settings.config import ScannerConfig
from prober.tor.directory import Network, Relay


def measurable(network: Network, config: ScannerConfig) -> list[Relay]:
    """Authorities are left out because votes ignore their measurements, and dedicated helpers by choice."""
    helpers = set(config.helpers)
    return [r for r in network.relays.values() if "Authority" not in r.status.flags and r.fingerprint not in helpers]


class Priority:
    """It keeps no state of its own. All comes from the log's history, and so survives a restart."""

    def __init__(
        self,
        history: History,
        reported_traffic: Callable[[Relay], float | None] = lambda relay: None,
        rng: np.random.Generator | None = None,
    ) -> None:
        self.history, self._reported_traffic = history, reported_traffic
        self._rng = rng or np.random.default_rng()
        self.estimates = Estimates([], np.empty(0))

    def due_in(self, relay: str, now: float, period: float, intervals: Mapping[str, float]) -> float:
        """The seconds until it may be visited. A period counts from the start of the epoch of its last visit."""
        if (last := self.history.latest.get(relay)) is None:
            return 0.0
        spans = (last.epoch, period), (last.time, intervals.get(relay, 0.0))
        # A time far ahead was logged under a wrong clock.
        return max(since + span - now if abs(now - since) < span else 0.0 for since, span in spans)

    def order(self, relays: list[Relay], now: float, rate: Callable[[Relay], float]) -> list[Relay]:
        history, found = self.history, self.estimates
        names, standing = [relay.fingerprint for relay in relays], np.zeros(len(relays), STANDING)
        latest = max([now, *history.last_attempt.values()])  # The clock may have been set back.
        for column, times in (("waited", history.last_attempt), ("age", history.last_success)):
            standing[column] = [latest - times.get(name, -math.inf) for name in names]
        places = {name: place for place, name in enumerate(found.fingerprints)}
        rows = np.array([places.get(name, -1) for name in names], np.int64)
        for column, values in (("capacity", found.capacity), ("doubt", found.doubt)):
            standing[column] = np.nan if values is None else np.append(values, np.nan)[rows]
        standing["rate"] = list(map(rate, relays))
        then = [history.last_pairs.get(name) for name in names]
        current = [
            relay.record(time=now, relayed=self._reported_traffic(relay) if last and last.relayed else None)
            for relay, last in zip(relays, then, strict=True)
        ]
        standing["then"], standing["now"] = (np.array(list(map(_signs, each)), SIGNS) for each in (then, current))
        return [relays[place] for place in visiting_order(standing, self._rng).tolist()]


def _signs(record: Record | None) -> tuple[float | None, ...]:
    if record is None:
        return None, None, None, None
    address = zlib.crc32(record.address.encode()) if record.address else None
    return address, record.advertised, record.observed, record.relayed
