"""A scanner's health: the verdict on its log, and whether its disk and its bandwidth file are as they should be."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from estimator.files.values import MONTH, printable
from estimator.files.writing import holders_note
from estimator.log.history import SUCCESS, History
from estimator.log.record import Record
from estimator.v3bw import verdict
from estimator.v3bw.eligibility import MAX_AGE, FileOptions, eligibility_of
from estimator.v3bw.publishing import LATEST, MERGED, file_at
from estimator.v3bw.reader import BandwidthFile
from estimator.v3bw.writer import SOFTWARE
from prober.core.link import BOOKABLE_LINK
from prober.core.settings import Settings
from prober.settings.config import Config

KINDS = (*verdict.KINDS, "disk", "file")
_LEAST_FREE_BYTES = 2**16


@dataclass(frozen=True)
class Health:
    relays: int
    measured: int
    """Relays that have a value in the bandwidth file."""
    pairs: int
    failures: dict[str, dict[str, int]]
    """Recent counts by cause, and then by who was at fault."""
    newest_age: float | None
    bandwidth_file_age: float | None
    time_to_report_half_network: int | None
    problems: list[str]
    weight_measured: float
    weight_bounded: float
    pass_seconds: int | None
    probe_rate: float | None
    """Bytes/s, over the last epoch."""
    link_budget: float | None
    vote_for: float
    spent_in_a_day: float | None
    """Bytes, in the last 24 hours. Only a scanner with a budget logs them."""
    spent_in_a_month: float | None
    daily_budget: float | None
    problem_kinds: tuple[str, ...]
    time: float
    """For which all this holds."""

    @property
    def coverage(self) -> float:
        return min(self.measured / self.relays, 1.0) if self.relays else 0.0


@dataclass(frozen=True)
class Deployment:
    """What is known of a scanner beyond its log. Without a configuration, that is only the file's options."""

    options: FileOptions = field(default_factory=FileOptions)
    config: Config | None = None
    file: BandwidthFile | None = None
    """The one that the authority reads, whoever wrote it."""
    current: Mapping[str, Record] | None = None
    """The relays in the consensus."""


def health_of(history: History, now: float, deployment: Deployment, log: Path | None = None) -> Health:
    options, config, file = deployment.options, deployment.config, deployment.file
    scanner = (config or Config()).scanner
    found = eligibility_of(history, now, options, deployment.current)
    if scanner.hosts > 1:
        is_ours = Settings(hosts=scanner.hosts, host_number=scanner.host_number).is_ours
        found = replace(found, waiting=list(filter(is_ours, found.waiting)), unseen=0)
    judged = verdict.judge(history, found, now, options, scanner.hosts)
    problems = judged.problems | dict(_on_the_disk(config, log))
    if config and history.last_success:
        max_age = min(options.max_age, MAX_AGE)
        on_our_file = _on_the_file(history, now, config, file, max_age, found.is_enough)
        for kind, problem in (*on_our_file, *_on_the_merged_file(config, now, max_age)):
            problems.setdefault(kind, problem)
    outcomes: Counter[tuple[str, str]] = Counter()
    for (_, cause, blame), count in history.outcomes().items():
        outcomes[cause, blame] += count
    pairs = outcomes.pop((SUCCESS, ""), 0)
    failures: dict[str, dict[str, int]] = {}
    for (cause, blame), count in outcomes.most_common():
        failures.setdefault(cause, {})[blame] = count
    relays = max(found.network // scanner.hosts, len(found.eligible))
    link_rate = min(filter(None, (scanner.link_rate, scanner.max_bandwidth)), default=None)
    return Health(
        relays,
        len(found.eligible),
        pairs,
        failures,
        now - history.newest if history.last_success else None,
        now - file.timestamp if file else None,
        history.time_to_cover_half(relays),
        list(problems.values()),
        judged.measured,
        judged.bounded,
        history.pass_seconds(relays),
        history.recent_rate(),
        link_rate and BOOKABLE_LINK * link_rate,
        options.vote_for,
        history.spent_since(now - 86400) if history.spent else None,
        history.spent_since(now - MONTH) if history.spent else None,
        scanner.budget_rate * 86400 if math.isfinite(scanner.budget_rate) else None,
        tuple(problems),
        now,
    )


def _on_the_disk(config: Config | None, log: Path | None) -> Iterator[tuple[str, str]]:
    """A log that was only named may be an old copy, on a disk that nothing writes to."""
    for folder in (config.paths.bandwidth_folder, config.paths.log_folder) if config else ():
        with contextlib.suppress(OSError):
            disk = os.statvfs(folder)
            needed = _LEAST_FREE_BYTES + sum(path.stat().st_size for path in folder.glob(LATEST))
            if disk.f_bavail * disk.f_frsize < needed or (disk.f_files and not disk.f_favail):
                yield "disk", f"the disk of {folder} is full"
    if log and (fault := holders_note(log)):
        yield "disk", printable(fault)


def _on_the_file(
    history: History, now: float, config: Config, file: BandwidthFile | None, max_age: float, is_enough: bool
) -> Iterator[tuple[str, str]]:
    path, is_alone = config.paths.bandwidth_folder / LATEST, config.scanner.hosts == 1
    if file is None:
        yield "file", f"{path} cannot be read as a bandwidth file" if path.exists() else "there is no bandwidth file"
    elif file.software != SOFTWARE:
        cure = "stop what writes it, such as sbws's cron job or sbws_generate.timer"
        yield "file", f"{path} was written by {printable(file.software[:40])}, not by DiProber: {cure}"
    elif now - file.timestamp > max_age:
        yield "file", "the bandwidth file is stale"
    elif is_alone and file.timestamp > history.newest + 1:
        yield "file", f"{path} is newer than the log, so it was not made from it"
    elif is_alone and file.is_in_first_pass:
        yield "first-pass", "the bandwidth file was written before the first pass ended, so wait for the next"
    elif is_alone and is_enough and not file.voted:
        yield "file", "the bandwidth file has no relay to vote on"
    elif not path.stat().st_mode & 0o044:
        yield "file", f"only its owner can read {path}"


def _on_the_merged_file(config: Config, now: float, max_age: float) -> Iterator[tuple[str, str]]:
    """Of several hosts, only the one that joins their logs has this file."""
    path = config.paths.bandwidth_folder / MERGED
    if config.scanner.hosts == 1 or not (file := published_file(path)):
        return
    if now - file.timestamp > max_age:
        yield "file", f"{path} is stale: see `systemctl status diprober-merge`"
    elif file.is_in_first_pass:
        yield "first-pass", f"{path} lacks relays that the hosts have not reached yet, which would lose their flags"
    elif not file.voted:
        yield "file", f"{path} has no relay to vote on"


def published_file(path: Path) -> BandwidthFile | None:
    """The file's headers and votes. It is parsed only when it has changed, since monitoring asks every few seconds."""
    try:
        status = path.stat()
    except OSError:
        return None
    return _without_lines(path, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(2)
def _without_lines(path: Path, version: object) -> BandwidthFile | None:
    file = file_at(path)
    return file and replace(file, lines={})
