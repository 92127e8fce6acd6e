"""What all measurements share."""

import math
import threading
from dataclasses import dataclass, field
from typing import Self

from estimator.methods.names import SINGLE_CIRCUIT_METHODS, check_method
from prober.http.destinations import Destinations
from prober.http.meter import Meter
from prober.policy.link_budget import LinkBudget
from prober.policy.steady_state import WARM_UP
from prober.policy.widening import DEFAULT_MAX_WIDTH, Allowance
from prober.settings.config import Config, ScannerConfig
from prober.tor.client_pool import ClientPool
from prober.tor.dos_limits import CircuitPacer


@dataclass(frozen=True)
class Resources:
    config: ScannerConfig
    allowance: Allowance
    tors: ClientPool
    destinations: Destinations
    meter: Meter
    link: LinkBudget
    pacer: CircuitPacer = field(default_factory=CircuitPacer)

    @classmethod
    def of(cls, config: Config, tors: ClientPool) -> Self:
        scanner, is_single = config.scanner, check_method(config.estimator.method) in SINGLE_CIRCUIT_METHODS
        allowance = Allowance(
            scanner.max_width or (1 if is_single else DEFAULT_MAX_WIDTH),
            scanner.max_bytes_per_relay,
            scanner.max_full_time,
            WARM_UP + scanner.window,
            scanner.phase_timeout,
            math.isfinite(scanner.budget_rate),
        )
        destinations = Destinations(config.destinations, budget_rate=scanner.budget_rate)
        most = min(scanner.link_rate or math.inf, scanner.max_bandwidth or math.inf)
        link = LinkBudget(lambda: min(most, destinations.ceiling), threading.Lock())
        return cls(scanner, allowance, tors, destinations, Meter(scanner.max_bandwidth), link)
