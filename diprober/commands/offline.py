"""What `estimate`, `report` and `compare` share: their inputs, and settings from flags or a scanner's configuration."""

import logging
import math
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from diprober.assessment import Assessment, Method
from estimator.errors import InputError
from estimator.files.times import format_time, parse_time
from estimator.files.values import parse_bytes, parse_duration, parse_nickname
from estimator.inputs.loading import load_measurements
from estimator.interface import Load
from estimator.log.history import History
from estimator.log.measurements import Measurements
from estimator.methods.names import DEFAULT_METHOD, check_method
from estimator.v3bw.eligibility import PUBLIC_MAX_SHARE, FileOptions
from prober.service.health import Deployment
from prober.settings.config import Config
from prober.settings.config_file import read_config

logger = logging.getLogger(__name__)

_SHORTEST_VOTE = 3600


@dataclass(frozen=True)
class Settings:
    """A flag takes the place of what the configuration says."""

    config_file: Path | None = None
    config: Config | None = None
    file_flags: Mapping[str, Any] = field(default_factory=dict)
    """Fields of FileOptions."""

    def inputs(self, given: Sequence[str] | None) -> list[str]:
        if not given and not self.config:
            raise InputError("Give a log or a pairs table as INPUT, or --config FILE for that scanner's log.")
        return list(given or [str(self.config and self.config.paths.log_folder)])

    @property
    def files(self) -> list[str | Path | None]:
        """The files that are read besides the inputs."""
        return [self.config_file, *(self.config.scanner.exclude if self.config else ())]

    def method(self, given: str | None) -> str:
        return check_method(given or (self.config.estimator.method if self.config else DEFAULT_METHOD))

    def load(
        self,
        clients: float | None = None,
        client_bandwidth: str | None = None,
        traffic: str | None = None,
        reports: bool | None = None,
    ) -> Load:
        configured = self.config.estimator.load if self.config else Load()
        if (clients, client_bandwidth, traffic) != (None, None, None):
            mean_rate, total = (None if rate is None else parse_bytes(rate) for rate in (client_bandwidth, traffic))
            configured = Load(clients, mean_rate, total, configured.reports)
        return configured if reports is None else replace(configured, reports=reports)

    def assess(
        self,
        measurements: Measurements,
        method: Method,
        until: str | None = None,
        truth: Mapping[str, float] | None = None,
    ) -> Assessment:
        """What was known at `until`, or what is known now."""
        now = time.time() if until is None else min(time.time(), parse_time(until))
        return Assessment(measurements, method, self._deployment(measurements), now, truth)

    def _deployment(self, measurements: Measurements) -> Deployment:
        found = Deployment()
        if self.config:
            # This import brings stem with it, which other offline work should not have to load.
            from prober.service.deployment import deployment_of

            found = deployment_of(self.config, History(measurements))
        elif any(record.public_network for record in measurements.latest.values()):
            found = Deployment(FileOptions(scale_to_consensus=True, max_share=PUBLIC_MAX_SHARE))
        flags = dict(self.file_flags)
        flags["headers"] = {**found.options.headers, **flags.get("headers", {})}
        if "vote_for" in flags:  # Whoever gives it on the command line wants older pairs left out.
            flags |= {"has_budget": False, "intervals": {}}
        current = found.current if measurements.listed is None else measurements.listed
        return replace(found, options=replace(found.options, **flags), current=current)


def settings_of(
    config_file: Path | None,
    scale_to_consensus: bool | None = None,
    max_share: float | None = None,
    vote_for: str | None = None,
    significant_digits: int | None = None,
    dirauth_nickname: str | None = None,
) -> Settings:
    seconds = None if vote_for is None else parse_duration(vote_for)
    if seconds is not None and seconds < _SHORTEST_VOTE:
        raise InputError(f"--vote-for is {seconds:g} seconds, which is under an hour. Give its unit, as in 28d.")
    given: dict[str, Any] = {
        "scale_to_consensus": scale_to_consensus,
        "max_share": max_share,
        "vote_for": seconds,
        "significant_digits": significant_digits,
        "headers": {"dirauth_nickname": parse_nickname(dirauth_nickname)} if dirauth_nickname else None,
    }
    flags = {name: value for name, value in given.items() if value is not None}
    FileOptions(**flags)  # Constructing the options validates the flags.
    return Settings(config_file, read_config(config_file) if config_file else None, flags)


def read_pairs(
    inputs: Sequence[str],
    consensus: Sequence[Path] | None = None,
    since: str | None = None,
    until: str | None = None,
    strict: bool = False,
) -> Measurements:
    """Raises InputError if there are none."""
    start, end = -math.inf if since is None else parse_time(since), math.inf if until is None else parse_time(until)
    measurements = load_measurements(inputs, consensus=consensus or (), since=start, until=end, strict=strict)
    if not len(measurements.pairs):
        failures = f", only {len(measurements.failures)} failures" if measurements.failures else ""
        span = "".join(
            f" {word} {format_time(t)}" for word, t in (("from", start), ("before", end)) if math.isfinite(t)
        )
        cure = "Widen --since and --until" if span else "Give a log, a pairs table, or a folder of them"
        cure += ", and --consensus documents of the same network and time" * bool(consensus)
        raise InputError(f"There are no measured pairs in {', '.join(inputs)}{span}{failures}. {cure}.")
    return measurements


def truth_about(truth: Mapping[str, float], relays: Collection[str], source: object) -> Mapping[str, float]:
    """Returns `truth`, or nothing and a warning if it has none of these relays."""
    if truth and truth.keys().isdisjoint(relays):
        logger.warning("%s has none of the measured relays, so no errors are given. Is it of another network?", source)
        return {}
    return truth
