"""The probes' settings whose defaults depend on the network and on the estimator's method."""

from estimator.methods.names import SINGLE_CIRCUIT_METHODS, check_method
from prober.policy.widening import DEFAULT_MAX_WIDTH, THREE_HOP_MAX_WIDTH
from prober.settings.config import PUBLIC_COVERT_SHARE, Config


def two_hops(config: Config) -> bool:
    if config.scanner.two_hops is not None:
        return config.scanner.two_hops
    return _needs_single_circuits(config) or not config.scanner.public_network


def max_width(config: Config) -> int:
    if config.scanner.max_width:
        return config.scanner.max_width
    if _needs_single_circuits(config):
        return 1
    return DEFAULT_MAX_WIDTH if two_hops(config) else THREE_HOP_MAX_WIDTH


def covert_share(config: Config) -> float:
    if config.scanner.covert_share is not None:
        return config.scanner.covert_share
    return PUBLIC_COVERT_SHARE if config.scanner.public_network and max_width(config) > 1 else 0.0


def _needs_single_circuits(config: Config) -> bool:
    return check_method(config.estimator.method) in SINGLE_CIRCUIT_METHODS
