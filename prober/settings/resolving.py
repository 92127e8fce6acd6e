"""Fills in the scanner's defaults that depend on the network and on the estimator's method."""

import math

from estimator.methods.names import SINGLE_CIRCUIT_METHODS, check_method
from estimator.methods.registry import build_estimator
from prober.core.settings import Settings
from prober.core.widening import DEFAULT_MAX_WIDTH, THREE_HOP_MAX_WIDTH, WARM_UP, Allowance
from prober.settings.config import PUBLIC_COVERT_SHARE, Config, ScannerConfig

# The other visits are whole pairs, which check that the probes still fill the relay.
_SHORT_SHARE = 0.9


def settings_of(config: Config) -> Settings:
    """The core's settings for a whole configuration."""
    method = config.estimator.method
    needs_m1 = build_estimator(method, config.estimator.load).needs_m1
    return resolved(config.scanner, check_method(method) in SINGLE_CIRCUIT_METHODS, needs_m1)


def resolved(scanner: ScannerConfig, needs_single_circuits: bool, needs_m1: bool) -> Settings:
    """The core's settings for a method that may be defined for probes of one circuit, and may need whole pairs."""
    two_hops = scanner.two_hops
    if two_hops is None:
        two_hops = needs_single_circuits or not scanner.public_network

    usual_width = DEFAULT_MAX_WIDTH if two_hops else THREE_HOP_MAX_WIDTH
    max_width = scanner.max_width or (1 if needs_single_circuits else usual_width)

    covert_share = scanner.covert_share
    if covert_share is None:
        covert_share = PUBLIC_COVERT_SHARE if scanner.public_network and max_width > 1 else 0.0

    return Settings(
        slots=scanner.slots,
        attempts=scanner.attempts,
        allowance=Allowance(
            max_width=max_width,
            max_bytes=scanner.max_bytes_per_relay,
            full_seconds=scanner.max_full_time,
            shortest_step=WARM_UP + scanner.window,
            longest_step=scanner.phase_timeout,
            is_frugal=math.isfinite(scanner.budget_rate),
        ),
        two_hops=two_hops,
        budget_rate=scanner.budget_rate,
        short_share=_SHORT_SHARE if scanner.makes_short_visits and not needs_m1 else 0.0,
        covert_share=covert_share,
        # Single circuits cannot fill a link.
        joint_share=scanner.joint_share if max_width > 1 else 0.0,
        hosts=scanner.hosts,
        host_number=scanner.host_number,
        public_network=scanner.public_network,
    )
