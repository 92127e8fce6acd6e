"""Explains one relay's assessment: the chain of numbers from its probes to its weight, and then the reasons in words.

No number is worked out here. Each sentence is chosen by the assessment's numbers, and repeats only those. The report
stores a sentence as its key in SENTENCES and its values, and shows the same chain as `estimate --relay`.
"""

import math
import textwrap
from collections.abc import Iterator

from diprober.assessment import Assessment
from diprober.text.layout import Table, Text
from estimator.files.times import MAX_TIME, format_time
from estimator.files.values import format_rate, printable
from estimator.pairs import CLASS_NAMES, Mark
from estimator.progress import format_span
from estimator.v3bw.eligibility import MIN_PERCENT_ELIGIBLE
from estimator.v3bw.writer import SOFTWARE

LINKS = (
    "Measured by the probes",
    "Inferred, for its clients",
    "Added, by its weight",
    "Cut, for a shared link",
    "Estimate",
    "Scaled",
    "Cap",
    "Bandwidth file",
    "Consensus weight",
    "Next visit",
)
_AT_LEAST = "So the probes' rate is only a lower bound, and the estimate leans on the relay's weight."
SENTENCES = {
    # The main reason, of which a relay has one. Most of these keys are values of `limited_by`.
    "none": "It has no estimate, since {}.",
    "shared-link": "It is limited by a link of {} ({}) that it shares with {}. Their estimates are cut to fit into it.",
    "rate-limit": "It is limited by its own rate limit of {}.",
    "machine": "It runs on the scanner's machine, whose CPU was full. So the figure says what that machine lets it "
    "carry, and changes with whatever else runs there.",
    "target": "It is limited by its own machine or link, which the probes filled.",
    "paths": f"No probe has filled it, since the probes' paths were too slow. {_AT_LEAST}",
    "link": f"No probe has filled it, since the scanner's own link was full. {_AT_LEAST}",
    "destination": f"No probe has filled it, since the destination server was too slow. {_AT_LEAST}",
    "cpu": f"No probe has filled it, since the scanner lacked CPU. {_AT_LEAST}",
    "budget": f"No probe has filled it within the scanner's limits on bytes and time. {_AT_LEAST}",
    "": f"Nothing shows that a probe has filled it. {_AT_LEAST}",
    # Its weight, and what its owner can do.
    "low": "Its consensus weight is {} what the estimate warrants among the {}s, so it could carry more.",
    "high": "Its consensus weight is {} what the estimate warrants among the {}s, so it gets too much.",
    "fair": "Its consensus weight is about what the estimate warrants among the {}s.",
    "unwarranted": "A lower bound does not show what weight it should have.",
    "raise": "If its link allows more, a higher BandwidthRate, RelayBandwidthRate or MaxAdvertisedBandwidth would "
    "raise our vote for it.",
    # Further findings. The first two are the names of a `Suspicion`.
    "FAVOURS_PROBES": "It gives less to probes that look like clients, so the estimate rests on those alone.",
    "UNCHECKED": "Probes that look like clients get far slower circuits, so its clients count only in part.",
    "group": "It shares a link of {} ({}) with {}, which has room for all their estimates.",
    "outran": "Its probes got more than its stated rate limit. RelayBandwidthRate spares a connection that the relay "
    "has used for a circuit of its own in the last 30 s, MaxAdvertisedBandwidth limits nothing, and any limit allows "
    "a burst.",
    # Its measurements.
    "last": "At its last measurement, on {} UTC, {} circuits got {} between them. Measurements so far: {}.",
    "covert": "It was then the middle of three hops, where probes look like clients.",
    "short": "That was a short visit: the probes got about the same total as when they last filled it.",
    "held-back": "Something else held the probes back that time, so it counts only as a lower bound.",
    "failures": "Failed attempts: {}. The last, on {} UTC: {} (at fault: {}). {}",
}
# A weight within this factor of its due is fair.
_FAIR = 1.15
_TINY_RATIO = 0.01
_MOST_NAMED = 8
_BAR_WIDTH = 30

Reason = tuple[str, ...]
"""A key of SENTENCES, and its values."""


def rounded_rate(rate: float) -> str:
    return format_rate(float(f"{rate:.3g}"))


def moment(time: float) -> str:
    return format_time(min(time, MAX_TIME)).replace("T", " ")[:16]


class Explainer:
    def __init__(self, assessment: Assessment) -> None:
        self._assessment = assessment
        self._groups = assessment.estimates.grouped()
        self._suspected = assessment.estimates.suspected()

    # The chain

    def chain(self, row: int) -> list[str]:
        """A text for each of LINKS, which is empty where that does not apply."""
        return [*self._parts(row), *self._scale_and_cap(row), self._vote(row), self._weight(row), self._next_visit(row)]

    def _parts(self, row: int) -> list[str]:
        found = self._assessment
        if math.isnan(found.capacity[row]):
            return ["", "", "", "", "none"]
        estimate = rounded_rate(found.capacity[row])
        if math.isnan(found.probes[row]):  # The method does not tell its parts.
            return [f"{rounded_rate(found.last_steps(row)[-1].total)} at the last visit", "", "", "", estimate]
        return [
            rounded_rate(found.probes[row]) + (", a lower bound" if found.is_bound[row] else ""),
            rounded_rate(found.clients[row]),
            rounded_rate(found.from_weight[row]) if found.is_bound[row] else "",
            rounded_rate(found.link_cut[row]) if found.link_cut[row] else "",
            estimate,
        ]

    def _scale_and_cap(self, row: int) -> list[str]:
        found = self._assessment
        relay, scale = found.fingerprints[row], found.values.scale
        if relay not in found.values.bw:
            return ["", ""]
        scaled = f"{rounded_rate(scale * found.capacity[row])}, times {scale:.3g} to match the consensus"
        caps = {
            "": "none",
            "rate-limit": f"its own rate limit, {rounded_rate(found.eligibility.described[relay].advertised or 0)}",
            "share": f"{100 * (found.deployment.options.max_share or 1):g}% of the total",
        }
        return [scaled if scale != 1 else "no", caps[found.values.caps[relay]]]

    def _vote(self, row: int) -> str:
        found = self._assessment
        vote, file = found.vote[row], found.deployment.file
        if math.isnan(vote):
            due = f"left out, since {self._why_left_out(row)}"
        elif found.eligibility.is_enough:
            due = _as_weight(vote, "bw")
        else:
            why = f"since under {MIN_PERCENT_ELIGIBLE}% of the relays are measured"
            due = f"{_as_weight(vote, 'bw')}, but with vote=0, {why}"
        if not file or file.software != SOFTWARE:
            return due
        published = file.weights.get(found.fingerprints[row], math.nan)
        if published == vote or (math.isnan(published) and math.isnan(vote)):
            return due
        return f"{'left out' if math.isnan(published) else _as_weight(published, 'bw')} now; in the next file, {due}"

    def _why_left_out(self, row: int) -> str:
        found = self._assessment
        relay, options = found.fingerprints[row], found.deployment.options
        if relay in options.excluded:
            return "the scanner's operator has excluded it"
        if relay not in found.history.last_attempt:
            return "it has not been visited yet. New relays come first"
        if relay not in found.history.last_success:
            return "no attempt has succeeded"
        if math.isnan(found.capacity[row]):
            return "this method can use none of its pairs"
        failed = ", and it has failed since" if found.history.has_failed_since_its_pair(relay) else ""
        return f"its last pair is over {format_span(options.vote_for)} old{failed}"

    def _weight(self, row: int) -> str:
        found = self._assessment
        relay, current = found.fingerprints[row], found.deployment.current
        if current is not None and relay not in current:
            return "none, since the consensus does not list it"
        if math.isnan(found.weight[row]):
            return ""
        text = _as_weight(found.weight[row], "Bandwidth") + (" at the last visit" if current is None else "")
        record = (current or found.measurements.latest).get(relay)
        return text + (", unmeasured, since under three authorities vote on it" if record and record.unmeasured else "")

    def _next_visit(self, row: int) -> str:
        due = self._assessment.next_visit(row)
        if not math.isfinite(due):
            return "" if math.isnan(due) else "none"
        return "due now" if due <= self._assessment.time else f"about {moment(due)} UTC"

    # The reasons

    def reasons(self, row: int) -> Iterator[Reason]:
        """The main reason comes first."""
        found = self._assessment
        relay = found.fingerprints[row]
        if math.isnan(found.capacity[row]):
            yield "none", self._why_left_out(row)
        else:
            yield self._main_reason(row)
            yield from self._on_its_weight(row)
            yield from ((str(kind.name),) for kind in self._suspected.get(relay, ()))
            if relay in self._groups and found.limited_by[row] != "shared-link":
                yield "group", *self._link(row)
            if found.outran_its_limit[row]:
                yield ("outran",)
            yield from self._on_its_last_pair(row)
        if failure := found.last_failures.get(relay):
            said = failure.cause[:60], failure.blame, failure.detail[:300]
            yield "failures", str(found.failure_counts[relay]), moment(failure.time), *said

    def _main_reason(self, row: int) -> Reason:
        limit = self._assessment.limited_by[row]
        if limit == "shared-link":
            return limit, *self._link(row)
        if limit == "rate-limit":
            return limit, rounded_rate(self._assessment.rate_limit[row])
        return (limit,)

    def _link(self, row: int) -> tuple[str, str, str]:
        """The rate and the name of its shared link, and the other relays behind that."""
        found = self._assessment
        relay = found.fingerprints[row]
        group = self._groups[relay]
        others = [found.label(found.rows[other]) for other in group.fingerprints if other != relay]
        rest = f" and {len(others) - _MOST_NAMED} more" if len(others) > _MOST_NAMED else ""
        return rounded_rate(group.capacity), group.name, ", ".join(others[:_MOST_NAMED]) + rest or "other relays"

    def _on_its_weight(self, row: int) -> Iterator[Reason]:
        found = self._assessment
        ratio, kind = found.weight_ratio[row], CLASS_NAMES[found.classes[row]]
        if ratio >= _FAIR or ratio <= 1 / _FAIR:
            times = "under a hundredth of" if ratio < _TINY_RATIO else f"{ratio:,.2f} times"
            yield "low" if ratio < 1 else "high", times, kind
        elif not math.isnan(ratio):
            yield "fair", kind
        elif found.is_bound[row] and not math.isnan(found.weight[row]):
            yield ("unwarranted",)
        # A relay that already has more weight than it warrants would get no more by raising its limit.
        is_held = "rate-limit" in (found.limited_by[row], found.values.caps.get(found.fingerprints[row]))
        if is_held and not ratio >= _FAIR:
            yield ("raise",)

    def _on_its_last_pair(self, row: int) -> Iterator[Reason]:
        found = self._assessment
        pairs, last, steps = found.measurements.pairs, found.last_pairs[row], found.last_steps(row)
        both = next((step for step in reversed(steps) if step.circuits[1]), steps[-1])
        count = str(found.pair_counts[row])
        yield "last", moment(pairs.time[last]), str(sum(both.circuits)), rounded_rate(both.total), count
        if pairs.marks[last] & Mark.COVERT:
            yield ("covert",)
        if pairs.marks[last] & Mark.SHORT:
            yield ("short",)
        if pairs.marks[last] & (Mark.LIMITED | Mark.DISAGREE) and not found.is_bound[row]:
            yield ("held-back",)


def _as_weight(rate: float, key: str) -> str:
    """As a rate, and as the number that tor's documents have for it."""
    return f"{rounded_rate(rate)} ({key}={rate / 1000:.0f})"


def relay_text(assessment: Assessment, row: int) -> Text:
    capacity, low, high = assessment.capacity[row], assessment.low[row], assessment.high[row]
    estimate = "" if math.isnan(capacity) else f": {rounded_rate(capacity)}"
    interval = "" if math.isnan(low) else f" (95%: {rounded_rate(low)} to {rounded_rate(high)})"
    lines = [
        printable(assessment.label(row)) + estimate + interval,
        f"{assessment.fingerprints[row]} {CLASS_NAMES[assessment.classes[row]]}, as of {moment(assessment.time)} UTC",
        "",
    ]
    explainer, margin = Explainer(assessment), max(map(len, LINKS)) + 2
    lines += [link.ljust(margin) + text for link, text in zip(LINKS, explainer.chain(row), strict=True) if text]
    lines.append("")
    for key, *values in explainer.reasons(row):
        sentence = printable(SENTENCES[key].format(*values))
        lines += textwrap.wrap(sentence, 100, initial_indent="- ", subsequent_indent="  ")
    return ["\n".join(lines) + "\n", *_steps(assessment, row)]


def _steps(assessment: Assessment, row: int) -> Text:
    if not (steps := assessment.last_steps(row)):
        return []
    highest = max(step.total for step in steps) or 1
    rows = [
        [
            str(sum(step.circuits)),
            *(f"{rate / 1000:,.0f}" if rate else "" for rate in (*step.rates, step.total)),
            ("#" * round(_BAR_WIDTH * step.total / highest)).ljust(_BAR_WIDTH),
        ]
        for step in steps
    ]
    headings = ["circuits", "probe 1 kB/s", "probe 2 kB/s", "total kB/s", ""]
    return ["\nThe last measurement's steps:\n", Table(headings, rows, 0)]
