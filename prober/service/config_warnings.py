"""Settings that are valid, and yet will not give what the operator expects."""

from collections.abc import Iterator
from dataclasses import asdict

from estimator.methods.names import SINGLE_CIRCUIT_METHODS, check_method
from estimator.methods.unused_options import unused_options
from prober.core.widening import WARM_UP
from prober.settings.config import Config, ScannerConfig
from prober.settings.tor_lines import tor_line_warnings


def config_warnings(config: Config) -> Iterator[str]:
    scanner, method = config.scanner, check_method(config.estimator.method)
    yield from tor_line_warnings(config.tor.lines)
    given = [
        name
        for name, value in asdict(config.estimator).items()
        if name not in ("method", "reports") and value is not None
    ]
    yield from (f"estimator.{name} has no effect on {method}" for name in unused_options([method], given))
    if scanner.public_network and not scanner.link_rate:
        yield (
            "scanner.link_rate is not set, so only direct downloads show how fast this host's link is. "
            'If they cannot, a full link is taken for a full relay. Set it, as in link_rate = "1 Gbit/s"'
        )
    if scanner.public_network and not all(destination.contact for destination in config.destinations):
        yield "scanner.contact is not set. Give a URL or a mail address, so that whoever sees the requests can ask"
    if scanner.short_visits and method in SINGLE_CIRCUIT_METHODS:
        yield f"scanner.short_visits has no effect, since {method} needs whole pairs"
    if method in SINGLE_CIRCUIT_METHODS and (scanner.max_width or 1) > 1:
        yield f"{method} is defined for probes of one circuit, and scanner.max_width makes them wider"
    if method in SINGLE_CIRCUIT_METHODS and scanner.covert_share:
        yield f"scanner.covert_share takes covert pairs, but {method} does not compare them with the others"
    if scanner.max_width == 1 and scanner.joint_share not in (0, ScannerConfig.joint_share):
        yield "scanner.joint_share has no effect with max_width = 1, since single circuits cannot fill a link"
    if (
        scanner.max_full_time < (least := 2 * (WARM_UP + scanner.window))
        and scanner.max_full_time != ScannerConfig.max_full_time
    ):
        yield f"scanner.max_full_time cannot be kept: two steps take at least {least:g} s. Lower scanner.window too"
    if scanner.max_bandwidth and scanner.link_rate and scanner.max_bandwidth > scanner.link_rate:
        yield "scanner.max_bandwidth has no effect, since it is above scanner.link_rate"
    if scanner.relay_controls and scanner.public_network:
        yield "scanner.relay_controls is meant for private networks. Public relays publish their traffic"
    if scanner.hosts > 1:
        yield "With scanner.hosts above 1, this host's own file cannot be voted on. diprober-merge.timer joins the logs"
    for destination in config.destinations:
        if destination.verify is False:
            yield f"{destination.public_url} is not verified, so an exit could forge the download"
        elif destination.verify is not True and not destination.is_https:
            yield f"verify has no effect on {destination.public_url}, which does not use HTTPS"
