"""Whether a scan is sound. The bandwidth file, `status`, the metrics and the report all give this one verdict."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimator.files.values import printable
from estimator.log.history import History
from estimator.v3bw.eligibility import MAX_AGE, MIN_PERCENT_ELIGIBLE, Eligibility, FileOptions

KINDS = ("empty", "stale", "clock", "first-pass", "coverage", "class", "bounds", "failing")
# An outcome counts half as much after so many later ones. A few failures in a row are routine.
_HALF_LIFE, _LEAST_FAILING = 20, 3
_MOST_AHEAD = 3600


@dataclass(frozen=True)
class Verdict:
    problems: dict[str, str]
    """By their kind. Each is a clause, and there is none if all is well."""
    measured: float
    """This and the next are parts of the whole network's weight."""
    bounded: float


def judge(history: History, eligibility: Eligibility, now: float, options: FileOptions, hosts: int = 1) -> Verdict:
    """One of several `hosts` answers for its own share of the relays."""
    measured, bounded = history.weight_covered(eligibility.newest - options.vote_for, eligibility.valued)
    problems = dict(_on_age(history, now, min(options.max_age, MAX_AGE)))
    if history.last_success:
        problems |= _on_coverage(history, eligibility, hosts)
    if bounded > measured:
        problems["bounds"] = (
            f"relays with {bounded:.0%} of the weight have only a lower bound, since no probe filled them"
        )
    return Verdict(problems | dict(_on_failures(history)), measured, bounded)


def _on_age(history: History, now: float, max_age: float) -> Iterator[tuple[str, str]]:
    if not history.last_success:
        yield "empty", "nothing has been measured"
    elif (age := now - history.newest) > max_age:
        yield (
            "stale",
            f"the newest pair is {age / 3600:.1f} h old" + ", so authorities ignore the file" * (age > MAX_AGE),
        )
    elif age < -_MOST_AHEAD:
        yield "clock", "the log is ahead of the clock"


def _on_coverage(history: History, eligibility: Eligibility, hosts: int) -> Iterator[tuple[str, str]]:
    count, network = len(eligibility.eligible), eligibility.network
    if waiting := len(eligibility.waiting) + eligibility.unseen:
        cost = "which would lose their flags in a vote on this file"
        yield "first-pass", f"the first pass has yet to reach {waiting:,} of the relays, {cost}"
    if hosts * count < eligibility.needed:
        share = f"only {count:,} of {network // hosts:,} relays are measured, under {MIN_PERCENT_ELIGIBLE}%"
        yield "coverage", f"{share}, so the file tells authorities not to vote on it"
    elif hosts * count < network:
        guards, _, exits = history.positions_covered(eligibility.eligible).tolist()
        if min(guards, exits) < max(guards, exits) / 2:
            lacking = "guards" if guards < exits else "exits"
            yield "class", f"{lacking} with only {hosts * min(guards, exits):.0%} of their class's weight are measured"


def _on_failures(history: History) -> Iterator[tuple[str, str]]:
    """A relay counts once, from when it began to fail. Otherwise the retries of dead ones would outweigh all pairs."""
    failing = {relay: record for relay, record in history.latest.items() if record.type == "failure"}
    times = history.last_success | {r: max(history.failing_since[r], history.last_success.get(r, 0)) for r in failing}
    latest = sorted(times, key=times.__getitem__, reverse=True)[: 10 * _HALF_LIFE]
    if len(causes := [(failing[r].cause[:60], failing[r].blame) for r in latest if r in failing]) >= _LEAST_FAILING:
        share = np.average([relay in failing for relay in latest], weights=0.5 ** (np.arange(len(latest)) / _HALF_LIFE))
        if share > 1 / 2:
            (cause, blame), _ = Counter(causes[:_HALF_LIFE]).most_common(1)[0]
            yield (
                "failing",
                f"{share:.0%} of the latest visits failed, mostly with {printable(cause)} (at fault: {blame})",
            )
