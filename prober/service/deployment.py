"""What a configuration says of the bandwidth file, and what can be known of its scanner from outside."""

import math
from collections.abc import Mapping

from estimator.log.history import History
from estimator.v3bw.eligibility import USUAL_MAX_AGE, FileOptions
from estimator.v3bw.publishing import LATEST, file_at
from estimator.v3bw.writer import SOFTWARE
from prober.scheduling.exclusions import Exclusions
from prober.service.health import Deployment
from prober.settings.config import Config


def file_options(config: Config, intervals: Mapping[str, float]) -> FileOptions:
    """A relay with an infinite interval between its visits is excluded."""
    publish = config.publish
    return FileOptions(
        publish.scale_to_consensus,
        publish.max_share,
        {"dirauth_nickname": config.scanner.dirauth_nickname},
        publish.vote_for,
        {relay for relay, interval in intervals.items() if math.isinf(interval)},
        publish.significant_digits,
        # Pairs may come only once a period, and their file may then wait for its interval.
        max(USUAL_MAX_AGE, 1.5 * ((config.scanner.period or 0) + publish.interval)),
    )


def deployment_of(config: Config, history: History) -> Deployment:
    """The scanner's last file tells which relays the consensus lists, unless the log shows that it has grown since."""
    file, current = file_at(config.paths.bandwidth_folder / LATEST), None
    names = [(relay, record.address, "") for relay, record in history.latest.items()]
    intervals = Exclusions(config.scanner.exclude).intervals_of(names)
    if file and file.software == SOFTWARE and "generator_started" in file.headers:
        intervals |= dict.fromkeys(file.excluded(), math.inf)
        tried_since = {relay: record for relay, record in history.latest.items() if record.time > file.timestamp + 1}
        current = file.listed() | tried_since
        if tried_since and len(current) < history.listed_relays():
            current = None
    return Deployment(file_options(config, intervals), config, file, current, intervals)
