"""Explains a relay's estimate in sentences. The report stores each as its number in SENTENCES and its values."""

import math
import textwrap
from collections.abc import Iterator
from functools import cached_property

from diprober.text.bottlenecks import MACHINE, OUTRAN, bottleneck, outran_its_limit, rate_limit
from diprober.text.chain import LINKS, Chain, moment, rounded_rate
from diprober.text.relay_facts import RelayFacts
from diprober.text.tables import SUSPICIONS, aligned
from estimator.interface import Group, Suspicion
from estimator.pairs import Mark
from estimator.parsing.values import printable

SENTENCES = {
    "none": "It has no estimate, because no attempt succeeded.",
    "last": "At its last measurement, on {} UTC, {} circuits got {} between them. Measurements so far: {}.",
    "covert": "It was measured as the middle of three hops, where probes look like clients.",
    "target": "The probes gave way to each other or to its clients, so the limit was the relay or its link.",
    "rate-limit": "The probes gave way to each other at what its own rate limit delivers.",
    "short": "That was a short visit: the probes got about the same total as when they last filled it.",
    "machine": MACHINE,
    "outran": OUTRAN,
    "paths": "The first probe did not give way to the second, so their paths were the limit, and it may have more.",
    "link": "The scanner's own link was full, so the relay may have more.",
    "destination": "The destination server was the limit, so the relay may have more.",
    "cpu": "The scanner's CPU was the limit, so the relay may have more.",
    "budget": "The scanner's limit on bytes or time ended it, so the relay may have more.",
    "halved": "A second probe halved the first one's rate, so the probes had the relay's spare capacity to themselves.",
    "unclear": "A second probe slowed the first by under half: either clients competed, or the paths were the limit.",
    "parts": "Of the estimate, {} was measured, and {} is inferred, as what its clients took meanwhile.",
    "whole": "All of the estimate was measured, since its clients take next to nothing.",
    "bound": "No probe is known to have filled it. It has at least {}, and the estimate depends on its weight.",
    "group": "It shares a link of {} ({}) with {}. Their estimates add up to no more than that.",
    "low": "Its consensus weight is {} times what the estimate warrants among the {}s, so it could carry more.",
    "high": "Its consensus weight is {} times what the estimate warrants among the {}s, so it gets too much.",
    "fair": "Its consensus weight is about what the estimate warrants among the {}s.",
    "held": "Its own rate limit of {} caps it and its weight. Raise BandwidthRate, RelayBandwidthRate or "
    "MaxAdvertisedBandwidth for more.",
    "unwarranted": "A lower bound does not show what weight it should have.",
    "failures": "Failed attempts: {}. The last, on {} UTC: {} (at fault: {}). {}",
    **{str(kind.name): text for kind, text in SUSPICIONS.items()},
}
_HALVED, _FAIR, _MOST_NAMED = 1.7, 1.15, 8
# A token bucket delivers about three quarters of its setting.
_AT_ITS_LIMIT = 0.7

Reason = tuple[str, ...]
"""A key of SENTENCES, and its values."""


class Explainer:
    def __init__(self, facts: RelayFacts) -> None:
        self._facts, self.chain = facts, Chain(facts)

    @cached_property
    def _groups(self) -> dict[str, Group]:
        return self._facts.estimates.grouped()

    @cached_property
    def _suspected(self) -> dict[str, Suspicion]:
        return self._facts.estimates.suspected()

    def reasons(self, place: int) -> Iterator[Reason]:
        facts, relay = self._facts, self._facts.names[place]
        if math.isnan(facts.capacity[place]):
            yield ("none",)
        else:
            yield from self._on_weight(place)
            yield from self._on_last_measurement(place)
            yield from self._on_estimate(place)
        if failure := facts.last_failure.get(relay):
            said = failure.cause[:60], failure.blame, failure.detail[:300]
            yield "failures", str(facts.failure_count[relay]), moment(failure.time), *said

    def _on_weight(self, place: int) -> Iterator[Reason]:
        facts, ratio, limit = self._facts, self._facts.weight_ratio[place], self._holding_limit(place)
        if limit:
            yield "held", rounded_rate(limit)
        if ratio >= _FAIR or (ratio <= 1 / _FAIR and not limit):
            yield "low" if ratio < 1 else "high", f"{ratio:.2f}", facts.class_name(place)
        elif not limit and not math.isnan(ratio):
            yield "fair", facts.class_name(place)
        elif not limit and facts.is_bound[place] and not math.isnan(facts.weight[place]):
            yield ("unwarranted",)

    def _holding_limit(self, place: int) -> float | None:
        facts, relay = self._facts, self._facts.names[place]
        record = (facts.deployment.current or {}).get(relay)
        record = record if record and record.advertised else facts.measurements.latest.get(relay)
        if not record or not (limit := rate_limit(record)):
            return None
        last = facts.last_record(place)
        met_it = last and last.advertised == limit and bottleneck(last) == "rate-limit"
        is_near = not facts.is_bound[place] and facts.capacity[place] >= _AT_ITS_LIMIT * limit
        return limit if met_it or is_near or self._facts.values.caps.get(relay) == "rate-limit" else None

    def _on_last_measurement(self, place: int) -> Iterator[Reason]:
        facts, pairs, row = self._facts, self._facts.measurements.pairs, self._facts.last_row[place]
        steps = facts.last_steps(place)
        last = next((step for step in reversed(steps) if step.circuits[1]), steps[-1])
        yield (
            "last",
            moment(pairs.time[row]),
            str(sum(last.circuits)),
            rounded_rate(last.total),
            str(facts.pair_count[place]),
        )
        if pairs.marks[row] & Mark.COVERT:
            yield ("covert",)
        record = facts.last_record(place)
        if pairs.marks[row] & Mark.SHORT:
            yield ("short",)
        elif limit := (record and bottleneck(record)) or facts.last_limit(place):
            yield (limit,)
        elif last.circuits[1]:
            yield ("halved" if pairs.m1[row] > _HALVED * pairs.m2[row] else "unclear",)
        if record and outran_its_limit(record):
            yield ("outran",)

    def _on_estimate(self, place: int) -> Iterator[Reason]:
        facts, relay = self._facts, self._facts.names[place]
        inferred = facts.inferred[place]
        if facts.is_bound[place] and facts.estimates.is_bound is not None:
            yield "bound", rounded_rate(facts.low[place])
        elif inferred >= 0.01:
            yield "parts", f"{1 - inferred:.0%}", f"{inferred:.0%}"
        elif not math.isnan(inferred):
            yield ("whole",)
        if group := self._groups.get(relay):
            others = [facts.label(facts.place[other]) for other in group.fingerprints if other != relay]
            named = ", ".join(others[:_MOST_NAMED]) + f" and {len(others) - _MOST_NAMED} more" * (
                len(others) > _MOST_NAMED
            )
            yield "group", rounded_rate(group.capacity), group.name, named or "other relays"
        yield from ((str(kind.name),) for kind in self._suspected.get(relay, ()))


def relay_text(facts: RelayFacts, place: int) -> str:
    capacity, low, high = (column[place] for column in (facts.capacity, facts.low, facts.high))
    estimate = "" if math.isnan(capacity) else f": {rounded_rate(capacity)}"
    interval = "" if math.isnan(low) else f" (95%: {rounded_rate(low)} to {rounded_rate(high)})"
    lines = [printable(facts.label(place)) + estimate + interval, f"{facts.names[place]} {facts.class_name(place)}", ""]
    explainer, margin = Explainer(facts), max(map(len, LINKS)) + 2
    lines += [link.ljust(margin) + text for link, text in zip(LINKS, explainer.chain.of(place), strict=True) if text]
    lines.append("")
    for key, *values in explainer.reasons(place):
        lines += textwrap.wrap(
            printable(SENTENCES[key].format(*values)), 100, initial_indent="- ", subsequent_indent="  "
        )
    steps = facts.last_steps(place)
    highest = max((step.total for step in steps), default=0) or 1
    rows = [
        [
            str(sum(step.circuits)),
            *(rounded_rate(r) if r else "" for r in (*step.rates, step.total)),
            "#" * round(30 * step.total / highest),
        ]
        for step in steps
    ]
    table = aligned(
        ["circuits", "probe 1", "probe 2", "total", ""], [[*row[:-1], row[-1].ljust(30)] for row in rows], 0
    )
    return "\n".join(lines) + (f"\n\nThe last measurement's steps:\n{table}" if rows else "\n")
