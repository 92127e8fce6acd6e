"""The scanner's health, for people and for monitoring."""

import time
from dataclasses import asdict, replace
from pathlib import Path

from diprober.text.explaining import moment
from diprober.text.layout import Table, Text, to_json
from estimator.errors import InputError
from estimator.files.reading import read_document
from estimator.files.values import format_rate, format_size, printable
from estimator.files.writing import is_locked
from estimator.inputs.loading import load_daily, load_measurements
from estimator.log.history import RECENT_DAYS, History
from estimator.log.writer import recent_log_files
from estimator.progress import format_span
from estimator.v3bw.publishing import LATEST, MERGED
from prober.service.deployment import deployment_of
from prober.service.health import Deployment, Health, health_of
from prober.settings.chutney import torrc_lines
from prober.settings.config import Config


def check_health(log: Path, max_age: float | None, config: Config | None, torrc: Path | None = None) -> Health:
    """`torrc` is the authority's."""
    if not log.exists():
        raise InputError(f"There is no log at {log}. Check the path, or start the scanner.")
    history = History()
    files = recent_log_files(log, time.time())
    for measurements in load_daily(files) if files else [load_measurements([log])]:
        history.add(measurements)
    deployment = deployment_of(config, history) if config else Deployment()
    if max_age is not None:
        deployment = replace(deployment, options=replace(deployment.options, max_age=max_age))
    health = health_of(history, time.time(), deployment, log)
    name = MERGED if config and config.scanner.hosts > 1 else LATEST
    if config and torrc and (fault := _reads_another_file(torrc, config.paths.bandwidth_folder / name)):
        return replace(health, problems=[*health.problems, fault], problem_kinds=(*health.problem_kinds, "file"))
    return health


def _reads_another_file(torrc: Path, ours: Path) -> str:
    """Compares contents, since the authority may read a copy of our file."""
    if not (named := [value.strip('"') for name, value in torrc_lines(torrc) if name.lower() == "v3bandwidthsfile"]):
        return f"{torrc} has no V3BandwidthsFile line"
    try:
        is_ours = read_document(named[-1]) == read_document(ours)
    except InputError as error:
        return str(error).rstrip(".")
    return "" if is_ours else f"the authority reads {printable(named[-1])}, which differs from {ours}"


def health_json(health: Health, log: Path) -> str:
    return to_json({"ok": not health.problems, "running": is_locked(log), "coverage": health.coverage} | asdict(health))


def health_text(health: Health, log: Path) -> Text:
    lines = [
        f"PROBLEM: {'; '.join(health.problems)}" if health.problems else "OK",
        f"As of:            {moment(health.time)} UTC",
        f"Scanner:          {'running' if is_locked(log) else 'not running'}",
        f"Coverage:         {health.coverage:.0%}, {health.measured} of {health.relays} relays have a value",
        f"Weight:           {health.weight_measured:.0%} measured, {health.weight_bounded:.0%} only bounded",
        f"Link:             {_link_use(health)}",
        f"Spent:            {_spending(health)}",
        f"Newest pair:      {_age(health.newest_age)}",
        f"Bandwidth file:   {_age(health.bandwidth_file_age)}",
        f"Half the network: {_span(health.time_to_report_half_network, ' to measure')}",
        f"A whole pass:     {_span(health.pass_seconds, '')}",
        f"Pairs:            {health.pairs} on the log's last day and the {RECENT_DAYS} before",
        f"Failures:         {sum(sum(blames.values()) for blames in health.failures.values())}",
    ]
    rows = [[cause, blame, str(count)] for cause, blames in health.failures.items() for blame, count in blames.items()]
    failures: Text = ["\n", Table(["cause", "at fault", "count"], rows, 2)] if rows else []
    return ["\n".join(lines) + "\n", *failures]


def _link_use(health: Health) -> str:
    rate, budget = health.probe_rate, health.link_budget
    if rate is None:
        return "-"
    return f"{format_rate(rate)} in the last epoch" + (
        f", {rate / budget:.0%} of its budget of {format_rate(budget)}" if budget else ""
    )


def _spending(health: Health) -> str:
    if health.spent_in_a_day is None or health.spent_in_a_month is None:
        return "-"
    budget = f", of a budget of {format_size(health.daily_budget)}" if health.daily_budget else ""
    day, month = format_size(health.spent_in_a_day), format_size(health.spent_in_a_month)
    return f"{day} in the last day{budget}; {month} in 31 days"


def _age(seconds: float | None) -> str:
    return _span(-seconds, " ahead of the clock") if seconds and seconds < 0 else _span(seconds, " old")


def _span(seconds: float | None, suffix: str) -> str:
    return "-" if seconds is None else format_span(seconds) + suffix
