"""A configuration as the scanner will apply it, with every default filled in and no secret, for `scan --check`."""

from dataclasses import asdict
from typing import Any

from prober.service.deployment import file_options
from prober.settings.config import PUBLIC_BUDGET, Config
from prober.settings.resolving import settings_of
from prober.settings.secrets import public_tor_line


def settings_in_force(config: Config) -> dict[str, Any]:
    """By section and key. None means that a setting is off, and a word says how the scanner will find a value."""
    scanner, file = config.scanner, file_options(config, {})
    is_link_measured = any(destination.check_directly for destination in config.destinations)
    resolved = settings_of(config)
    settings = asdict(config)
    settings["scanner"] |= {
        "budget": scanner.budget or (PUBLIC_BUDGET if scanner.public_network else "none"),
        "short_visits": scanner.makes_short_visits,
        "two_hops": resolved.two_hops,
        "max_width": resolved.allowance.max_width,
        "covert_share": resolved.covert_share,
        "link_rate": scanner.link_rate or ("measured" if is_link_measured else None),
        "period": scanner.period or "the consensus's",
    }
    for shown, destination in zip(settings["destinations"], config.destinations, strict=True):
        shown["url"] = destination.public_url
    settings["estimator"] = {
        key: "inferred" if value is None else value for key, value in settings["estimator"].items()
    }
    settings["publish"] |= {"scale_to_consensus": file.scale_to_consensus, "max_share": file.max_share}
    settings["paths"] |= {"log": config.paths.log_folder, "bandwidth_files": config.paths.bandwidth_folder}
    settings["tor"]["lines"] = list(map(public_tor_line, config.tor.lines))
    return settings
