"""The chain from a relay's measurements to its consensus weight, in numbers."""

import math
from functools import cached_property

import numpy as np

from diprober.text.relay_facts import RelayFacts
from estimator.parsing.times import MAX_TIME, format_time
from estimator.parsing.values import format_rate
from estimator.support.progress import format_span
from estimator.v3bw.eligibility import MIN_PERCENT_ELIGIBLE
from estimator.v3bw.writer import SOFTWARE

LINKS = (
    "Measured by the probes",
    "Inferred, for its clients",
    "Added, by its weight",
    "Estimate",
    "Scaled",
    "Cap",
    "Bandwidth file",
    "Consensus weight",
    "Next visit",
)


class Chain:
    def __init__(self, facts: RelayFacts) -> None:
        self._facts, self._options = facts, facts.deployment.options
        self._eligibility, self._values = facts.eligibility, facts.values

    def of(self, place: int) -> list[str]:
        """A text for each of LINKS, which is empty where that does not apply."""
        relay = self._facts.names[place]
        return [
            *self._parts(place),
            *self._scale_and_cap(place),
            self._published(relay),
            self._weight(place),
            self._next_visit(relay),
        ]

    def _parts(self, place: int) -> list[str]:
        facts = self._facts
        capacity, inferred = facts.capacity[place], facts.inferred[place]
        if math.isnan(inferred):  # The method does not tell its parts.
            steps = facts.last_steps(place)
            parts = [f"{rounded_rate(steps[-1].total)} at the last visit" if steps else "", "", ""]
        elif facts.is_bound[place]:
            got = max(step.total for step in facts.last_steps(place))
            parts = [f"{rounded_rate(got)}, a lower bound", "", rounded_rate(max(capacity - got, 0))]
        else:
            parts = [rounded_rate(capacity * (1 - inferred)), rounded_rate(max(capacity * inferred, 0)), ""]
        return [*parts, "none" if math.isnan(capacity) else rounded_rate(capacity)]

    def _scale_and_cap(self, place: int) -> list[str]:
        relay, scale = self._facts.names[place], self._values.scale
        if relay not in self._values.bw:
            return ["", ""]
        scaled = f"{rounded_rate(scale * self._facts.capacity[place])}, times {scale:.3g} to match the consensus"
        caps = {
            "": "none",
            "rate-limit": f"its own rate limit, {rounded_rate(self._eligibility.described[relay].advertised or 0)}",
            "share": f"{100 * (self._options.max_share or 1):g}% of the total",
        }
        return [scaled if scale != 1 else "no", caps[self._values.caps[relay]]]

    def _published(self, relay: str) -> str:
        file, bw = self._facts.deployment.file, self._values.bw.get(relay)
        due = f"left out, since {self._why_left_out(relay)}" if bw is None else f"bw={bw}"
        if bw is not None and not self._eligibility.is_enough:
            due += f", but with vote=0, since under {MIN_PERCENT_ELIGIBLE}% of the relays are measured"
        if not file or file.software != SOFTWARE:
            return due
        now = round(file.weights[relay] / 1000) if relay in file.weights else None
        return due if now == bw else f"{'left out' if now is None else f'bw={now}'} now; in the next file, {due}"

    def _why_left_out(self, relay: str) -> str:
        if relay in self._options.excluded:
            return "the scanner's operator has excluded it"
        if (last := self._facts.history.last_success.get(relay)) is None:
            return "no attempt has succeeded"
        if last < self._eligibility.newest - self._options.vote_for:
            failed = ", and it has failed since" * self._facts.history.has_failed_since_its_pair(relay)
            return f"its last pair is over {format_span(self._options.vote_for)} old{failed}"
        return "this method has no estimate for it"

    def _weight(self, place: int) -> str:
        relay, weight, current = self._facts.names[place], self._facts.weight[place], self._facts.deployment.current
        if current is not None and relay not in current:
            return "none, since the consensus does not list it"
        if math.isnan(weight):
            return ""
        record = (current or self._facts.measurements.latest).get(relay)
        unmeasured = ", unmeasured, since under three authorities vote on it" * bool(record and record.unmeasured)
        return f"{weight / 1000:.0f}{' at the last visit' * (current is None)}{unmeasured}"

    def _next_visit(self, relay: str) -> str:
        facts, current = self._facts, self._facts.deployment.current
        wait = max(self._usual_wait, self._options.intervals.get(relay, 0.0))
        if math.isinf(wait) or (current is not None and relay not in current):
            return "none"
        if not wait or relay not in facts.history.last_attempt:
            return ""
        due = facts.history.last_attempt[relay] + wait
        return "due now" if due <= facts.now else f"about {moment(due)} UTC"

    @cached_property
    def _usual_wait(self) -> float:
        """The median time between two visits. Before there are any, that of a pass."""
        pairs, history, config = self._facts.measurements.pairs, self._facts.history, self._facts.deployment.config
        order = np.argsort(pairs.relay, kind="stable")
        is_return = (np.diff(pairs.relay[order]) == 0) & (np.diff(pairs.epoch[order]) > 0)
        gaps = np.diff(pairs.time[order])[is_return]
        # In the first pass, the few relays that are visited again are those that came out of turn.
        has_come_round = 2 * len(gaps) > len(history.last_success)
        usual = float(np.median(gaps)) if has_come_round else history.pass_seconds(self._eligibility.network) or 0.0
        return max(usual, (config and config.scanner.period) or 0.0)


def rounded_rate(rate: float) -> str:
    return format_rate(float(f"{rate:.3g}"))


def moment(time: float) -> str:
    return format_time(min(time, MAX_TIME)).replace("T", " ")[:16]
