"""What a configuration says of the bandwidth file, and what can be known of its scanner from outside."""

import math
from collections.abc import Collection, Mapping

from estimator.log.history import History
from estimator.v3bw.eligibility import PUBLIC_MAX_SHARE, USUAL_MAX_AGE, FileOptions
from estimator.v3bw.publishing import LATEST, file_at
from estimator.v3bw.writer import SOFTWARE
from prober.live.exclusions import Exclusions
from prober.service.health import Deployment
from prober.settings.config import Config


def file_options(config: Config, intervals: Mapping[str, float], newcomers: Collection[str] = ()) -> FileOptions:
    """A relay with an infinite interval between its visits is excluded."""
    publish, scanner = config.publish, config.scanner
    is_public = scanner.public_network
    return FileOptions(
        scale_to_consensus=is_public if publish.scale_to_consensus is None else publish.scale_to_consensus,
        max_share=publish.max_share or (PUBLIC_MAX_SHARE if is_public else None),
        headers={
            "dirauth_nickname": scanner.dirauth_nickname,
            "scanner_country": scanner.country,
            "destinations_countries": ",".join(sorted({each.country for each in config.destinations})),
        },
        vote_for=publish.vote_for,
        excluded={relay for relay, interval in intervals.items() if math.isinf(interval)},
        significant_digits=publish.significant_digits,
        # Pairs may come only once a period, and their file may then wait for its interval.
        max_age=max(USUAL_MAX_AGE, 1.5 * ((scanner.period or 0) + publish.interval)),
        has_budget=math.isfinite(scanner.budget_rate),
        intervals=intervals,
        newcomers=newcomers,
    )


def deployment_of(config: Config, history: History) -> Deployment:
    """The scanner's last file tells which relays the consensus lists, unless the log shows that it has grown since."""
    file, current = file_at(config.paths.bandwidth_folder / LATEST), None
    names = [(relay, record.address, "") for relay, record in history.latest.items()]
    intervals = Exclusions(config.scanner.exclude).intervals_of(names)
    if file and file.software == SOFTWARE and "generator_started" in file.headers:
        intervals |= dict.fromkeys(file.flagged("excluded"), math.inf)
        tried_since = {relay: record for relay, record in history.latest.items() if record.time > file.timestamp + 1}
        current = file.listed() | tried_since
        if tried_since and len(current) < history.listed_relays():
            current = None
    newcomers = file.flagged("newcomer") if file else ()
    return Deployment(file_options(config, intervals, newcomers), config, file, current)
