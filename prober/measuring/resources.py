"""What all measurements share."""

import math
import threading
from dataclasses import dataclass, field
from typing import Self

from prober.http.destinations import Destinations
from prober.http.meter import Meter
from prober.http.other_traffic import OtherTraffic
from prober.measuring import defaults
from prober.policy.link_budget import LinkBudget
from prober.policy.placement import Position, positions
from prober.policy.steady_state import WARM_UP
from prober.policy.widening import Allowance
from prober.settings.config import Config, ScannerConfig
from prober.tor.client_pool import ClientPool
from prober.tor.dos_limits import CircuitPacer, ConnectionOwners

# This fraction of the link stays available when other traffic fills it, or the scan would stall silently.
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class Resources:
    config: ScannerConfig
    allowance: Allowance
    tors: ClientPool
    destinations: Destinations
    meter: Meter
    others: OtherTraffic
    link: LinkBudget
    two_hops: bool = True
    pacer: CircuitPacer = field(default_factory=CircuitPacer)
    owners: ConnectionOwners = field(default_factory=ConnectionOwners)

    @classmethod
    def of(cls, config: Config, tors: ClientPool) -> Self:
        scanner = config.scanner
        allowance = Allowance(
            defaults.max_width(config),
            scanner.max_bytes_per_relay,
            scanner.max_full_time,
            WARM_UP + scanner.window,
            scanner.phase_timeout,
            math.isfinite(scanner.budget_rate),
        )
        meter = Meter(scanner.max_bandwidth)
        destinations = Destinations(
            config.destinations, budget_rate=scanner.budget_rate, other_traffic=lambda: others.rate()
        )
        others: OtherTraffic = OtherTraffic(lambda: meter.total + destinations.downloaded)

        def usable_rate() -> float:
            whole = min(scanner.link_rate or math.inf, destinations.ceiling)
            return min(max(whole - others.rate(), _LEAST_SHARE * whole), scanner.max_bandwidth or math.inf)

        link = LinkBudget(usable_rate, threading.Lock())
        return cls(scanner, allowance, tors, destinations, meter, others, link, defaults.two_hops(config))

    def positions(self, can_exit: bool) -> tuple[Position, Position]:
        return positions(can_exit, self.two_hops, self.allowance.max_width > 1)
