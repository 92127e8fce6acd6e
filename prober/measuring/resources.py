"""What all measurements share."""

import math
import threading
from dataclasses import dataclass, field
from typing import Self

from estimator.methods.names import SINGLE_CIRCUIT_METHODS, check_method
from prober.http.destinations import Destinations
from prober.http.meter import Meter
from prober.http.other_traffic import OtherTraffic
from prober.policy.link_budget import LinkBudget
from prober.policy.placement import Position, positions
from prober.policy.steady_state import WARM_UP
from prober.policy.widening import DEFAULT_MAX_WIDTH, THREE_HOP_MAX_WIDTH, Allowance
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
        scanner, is_single = config.scanner, check_method(config.estimator.method) in SINGLE_CIRCUIT_METHODS
        two_hops = is_single or not scanner.public_network if scanner.two_hops is None else scanner.two_hops
        allowance = Allowance(
            scanner.max_width or (1 if is_single else DEFAULT_MAX_WIDTH if two_hops else THREE_HOP_MAX_WIDTH),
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
        return cls(scanner, allowance, tors, destinations, meter, others, link, two_hops)

    def positions(self, can_exit: bool) -> tuple[Position, Position]:
        return positions(can_exit, self.two_hops, self.allowance.max_width > 1)
