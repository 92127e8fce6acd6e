"""The scanner's health, for people and for monitoring."""

import math
import time
from dataclasses import asdict
from pathlib import Path

from diprober.text.tables import aligned, to_json
from estimator.errors import InputError
from estimator.files.lock import is_locked
from estimator.loading.daily import load_daily
from estimator.loading.inputs import load_measurements
from estimator.log.history import RECENT_DAYS, History
from estimator.log.writer import recent_log_files
from estimator.parsing.values import MONTH, format_rate, format_size
from estimator.support.progress import format_span
from estimator.v3bw.publishing import LATEST, timestamp_of
from prober.policy.link_budget import BOOKABLE_LINK
from prober.service.health import Health, assess
from prober.settings.config import Config

# A month of a budget's log is far less. Without a budget, a few days hold every relay.
_ENOUGH_BYTES = 2**26


def check_health(log: Path, max_age: float, config: Config | None) -> Health:
    if not log.exists():
        raise InputError(f"There is no log at {log}. Check the path, or start the scanner.")
    settings, history = config or Config(), History()
    files = recent_log_files(log, math.ceil(max(settings.publish.vote_for, MONTH) / 86400) + 1, time.time())
    while len(files) > RECENT_DAYS + 1 and sum(path.stat().st_size for path in files[1:]) > _ENOUGH_BYTES:
        del files[0]
    for measurements in load_daily(files) if files else [load_measurements([log])]:
        history.add(measurements)
    file_time = (timestamp_of(config.paths.bandwidth_folder / LATEST) or 0) if config else None
    scanner = settings.scanner
    link_rate = min(filter(None, (scanner.link_rate, scanner.max_bandwidth)), default=None)
    link_budget, vote_for = link_rate and BOOKABLE_LINK * link_rate, settings.publish.vote_for
    return assess(history, time.time(), max_age, file_time, scanner.hosts, link_budget, vote_for, scanner.budget_rate)


def health_json(health: Health, log: Path) -> str:
    return to_json({"ok": not health.problems, "running": is_locked(log), "coverage": health.coverage} | asdict(health))


def health_text(health: Health, log: Path) -> str:
    days = round(health.vote_for / 86400, 1)
    lines = [
        f"PROBLEM: {'; '.join(health.problems)}" if health.problems else "OK",
        f"Scanner:          {'running' if is_locked(log) else 'not running'}",
        f"Coverage:         {health.coverage:.0%}, {health.measured} of {health.relays} relays in {days:g} days",
        f"Weight:           {health.weight_measured:.0%} measured, {health.weight_bounded:.0%} only bounded",
        f"Link:             {_link_use(health)}",
        f"Spent:            {_spending(health)}",
        f"Newest pair:      {_span(health.newest_age, ' old')}",
        f"Bandwidth file:   {_span(health.bandwidth_file_age, ' old')}",
        f"Half the network: {_span(health.time_to_report_half_network, ' to measure')}",
        f"A whole pass:     {_span(health.pass_seconds, '')}",
        f"Pairs:            {health.pairs}",
        f"Failures:         {sum(sum(blames.values()) for blames in health.failures.values())}",
    ]
    rows = [[cause, blame, str(count)] for cause, blames in health.failures.items() for blame, count in blames.items()]
    return "\n".join(lines) + "\n" + ("\n" + aligned(["cause", "at fault", "count"], rows, 2) if rows else "")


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


def _span(seconds: float | None, suffix: str) -> str:
    return "-" if seconds is None else format_span(seconds) + suffix
