"""Whether the scanner is doing its job, judged from its log and its bandwidth file."""

import math
from collections import Counter
from dataclasses import dataclass

from estimator.log.history import SUCCESS, VOTE_SECONDS, History
from estimator.parsing.values import MONTH
from estimator.v3bw.writer import MIN_PERCENT_ELIGIBLE


@dataclass(frozen=True)
class Health:
    relays: int
    measured: int
    """Relays with a recent pair."""
    pairs: int
    failures: dict[str, dict[str, int]]
    """Recent counts by cause, and then by who was at fault."""
    newest_age: float | None
    bandwidth_file_age: float | None
    time_to_report_half_network: int | None
    problems: list[str]
    weight_measured: float = 0.0
    weight_bounded: float = 0.0
    pass_seconds: int | None = None
    probe_rate: float | None = None
    """Bytes/s, over the last epoch."""
    link_budget: float | None = None
    vote_for: float = VOTE_SECONDS
    spent_in_a_day: float | None = None
    """Bytes, in the last 24 hours. Only a scanner with a budget logs them."""
    spent_in_a_month: float | None = None
    daily_budget: float | None = None

    @property
    def coverage(self) -> float:
        return min(self.measured / self.relays, 1.0) if self.relays else 0.0


def assess(
    history: History,
    now: float,
    max_age: float,
    file_time: float | None = None,
    hosts: int = 1,
    link_budget: float | None = None,
    vote_for: float = VOTE_SECONDS,
    budget_rate: float = math.inf,
) -> Health:
    """`file_time` is the bandwidth file's timestamp: 0 if it is missing, None if none is expected."""
    outcomes: Counter[tuple[str, str]] = Counter()
    for (_, cause, blame), count in history.outcomes().items():
        outcomes[cause, blame] += count
    pairs = outcomes.pop((SUCCESS, ""), 0)
    failures: dict[str, dict[str, int]] = {}
    for (cause, blame), count in outcomes.most_common():
        failures.setdefault(cause, {})[blame] = count
    relays = history.network_size() // hosts
    measured = sum(time > now - vote_for for time in history.last_success.values())
    age = now - history.newest if history.last_success else None
    file_age = now - file_time if file_time else None
    problems = []
    if age is None or age > max_age:
        problems.append("nothing has been measured" if age is None else f"the newest pair is {age / 3600:.1f} h old")
    elif age < -3600:
        problems.append("the log is ahead of the clock")
    if 100 * measured < MIN_PERCENT_ELIGIBLE * relays:
        problems.append(f"under {MIN_PERCENT_ELIGIBLE}% of the relays are measured")
    if file_time is not None and (file_age is None or file_age > max_age):
        problems.append("there is no bandwidth file" if file_age is None else "the bandwidth file is stale")
    return Health(
        relays,
        measured,
        pairs,
        failures,
        age,
        file_age,
        history.time_to_cover_half(relays),
        problems,
        *history.weight_covered(now - vote_for),
        history.pass_seconds(relays),
        history.recent_rate(),
        link_budget,
        vote_for,
        history.spent_since(now - 86400) if history.spent else None,
        history.spent_since(now - MONTH) if history.spent else None,
        budget_rate * 86400 if math.isfinite(budget_rate) else None,
    )
