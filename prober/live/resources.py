"""What all running visits share: the tor clients, the destinations, our link, and the relays' DoS limits."""

import math
import threading
from dataclasses import dataclass, field
from typing import Self

from prober.core.budget import charged
from prober.core.link import LinkBudget
from prober.core.settings import Settings
from prober.http.destinations import Destinations
from prober.http.meter import Meter
from prober.http.other_traffic import OtherTraffic, received_bytes
from prober.settings.config import Config, ScannerConfig
from prober.tor.client_pool import ClientPool
from prober.tor.dos_limits import CircuitPacer, ConnectionOwners

# This fraction of the link stays available when other traffic fills it, or the scan would stall silently.
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Resources:
    config: ScannerConfig
    settings: Settings
    tors: ClientPool
    destinations: Destinations
    meter: Meter
    others: OtherTraffic
    link: LinkBudget
    pacer: CircuitPacer = field(default_factory=CircuitPacer)
    owners: ConnectionOwners = field(default_factory=ConnectionOwners)

    @classmethod
    def of(cls, config: Config, settings: Settings, tors: ClientPool) -> Self:
        scanner = config.scanner
        meter = Meter(scanner.max_bandwidth)
        destinations = Destinations(
            config.destinations, budget_rate=scanner.budget_rate, other_traffic=lambda: others.rate()
        )
        others: OtherTraffic = OtherTraffic(
            lambda: meter.total + destinations.downloaded, (lambda: 0) if scanner.simulated_time else received_bytes
        )

        def usable_rate() -> float:
            whole = min(scanner.link_rate or math.inf, destinations.ceiling)
            return min(max(whole - others.rate(), _LEAST_SHARE * whole), scanner.max_bandwidth or math.inf)

        link = LinkBudget(usable_rate, threading.Lock())
        return cls(scanner, settings, tors, destinations, meter, others, link)

    @property
    def downloaded(self) -> float:
        """The bytes that count against the budget, since this process started."""
        through_tor = max(self.tors.bytes_read, self.meter.total)
        return charged(through_tor, self.meter.streams_ended, self.destinations.downloaded)
