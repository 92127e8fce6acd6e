"""Widen, repeat or stop: a pure function of a visit's steps so far.

Probe 1 runs alone, and then beside probe 2. The two have nothing in common but the target, so probe 1 gives way
only if the target is their bottleneck. If it does not, both get more circuits and run again.

`decide` is asked before each step. It answers with a `Take`, which is the next step, or with a `Verdict`, which says
what limited the probes. Each further step must fit into the `Allowance` of time and bytes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, TypeVar

from estimator.log.record import Limit, MarkName, Step

DEFAULT_MAX_WIDTH = 16
THREE_HOP_MAX_WIDTH = 24
"""A third hop slows each circuit by a third."""
MAX_STEPS = 16
WARM_UP = 1.0
"""Seconds at the start of a step that never count."""
# A change is significant from this many standard errors. Those errors are rough, so the threshold is also clamped.
_STANDARD_ERRORS, _LEAST_CHANGE, _SURE_CHANGE = 2.5, 0.1, 0.25
# A step counts as having filled the relay if its total is at least this fraction of the last step's.
_ON_THE_PLATEAU = 1 - _SURE_CHANGE
# A probe that gets less than this part of the other's rate has a slow helper.
_SLOW_SHARE = 0.25
# Circuits to another continent get a third of the usual rate. If this many average under this fraction, the target is
# their bottleneck.
MANY_PATHS, _SLOWEST_PATHS = 4, 0.05
# A single circuit under this part of the usual rate is held by the target, or by its clients.
SLOWEST_PATH = 0.1
# Steps on a full, idle link have standard errors of 1 to 2%. A connection that loss holds has 4 to 20%.
_STEADY_ERROR = 0.03
# A relay that its own limit holds has about half of that limit to spare, and less while its clients are busy.
_NEAR_ITS_LIMIT = 0.25
# Filling a link drops packets, and each TCP connection then halves its window and regains one packet of 1460 bytes in
# each round trip. That round trip is about half of the circuit's. So within 1.5 s, the circuits of two probes regain
# this many bytes/s for each unit of width, over the square of the circuit's round trip.
_REGAINED = 2 * 2 * 1460 * 1.5 * 2**2
# tor starts a circuit with a window of 124 cells, which are under way or queued however slow the relay is.
_FIRST_WINDOW = 124 * 498

_Helper = TypeVar("_Helper")


@dataclass(frozen=True)
class Allowance:
    """What one measurement may take."""

    max_width: int = DEFAULT_MAX_WIDTH
    max_bytes: float = math.inf
    full_seconds: float = 10.0
    """For how long the target may be held full. The last step may overrun it by `shortest_step`."""
    shortest_step: float = 3.5
    longest_step: float = 8.0
    is_frugal: bool = False
    """Under a budget, a pair that filled the relay is not repeated with wider probes."""


@dataclass(frozen=True)
class Take:
    """The next step."""

    circuits: tuple[int, int]
    seconds: float
    """At the most."""
    replace_slow_helpers: bool = False


@dataclass(frozen=True)
class Pair:
    alone: Step
    both: Step
    best_alone: float
    """The most that probe 1 got alone, if that step was repeated. Its paths can carry so much."""

    @property
    def width(self) -> int:
        return self.alone.circuits[0]

    @property
    def is_short(self) -> bool:
        """Probe 1 never ran alone, and the step with both stands for that one too."""
        return self.alone is self.both

    @property
    def fills_alone(self) -> bool:
        return self.alone.total >= _ON_THE_PLATEAU * self.both.total

    @property
    def wavers(self) -> bool:
        return _wavers(self.alone) or _wavers(self.both)

    @property
    def is_settled(self) -> bool:
        return self.alone.settled and self.both.settled

    @property
    def least_change(self) -> float:
        """The part by which the two steps' rates must differ, for that not to be noise."""
        noise = math.hypot(self.alone.error, self.both.error)
        return min(max(_STANDARD_ERRORS * noise, _LEAST_CHANGE), _SURE_CHANGE)

    @property
    def gave_way(self) -> bool:
        return self.both.rates[0] < (1 - self.least_change) * (1 - self.both.lost) * self.best_alone


@dataclass(frozen=True)
class Verdict:
    """The measurement is over."""

    pair: Pair
    limit: Limit

    @property
    def marks(self) -> tuple[MarkName, ...]:
        unsettled: tuple[MarkName, ...] = () if self.pair.is_settled else ("unsettled",)
        return unsettled if self.limit == "target" else (*unsettled, "limited")

    def fields(self) -> dict[str, Any]:
        """As the log has them."""
        first, m2 = self.pair.both.rates
        kind = {"type": "short"} if self.pair.is_short else {"type": "pair", "m1": self.pair.alone.total}
        return kind | {"m2": m2, "first": first, "width": self.pair.width, "limit": self.limit, "marks": self.marks}


@dataclass(frozen=True)
class _Remedy:
    """Further steps that would make a better pair."""

    first: tuple[int, int]
    steps: int
    replace_slow_helpers: bool = False


def decide(
    steps: Sequence[Step],
    first_width: int,
    allowance: Allowance,
    is_known: bool = False,
    bucket_rate: float = math.inf,
    plateau: float | None = None,
    usual_circuit_rate: float = math.inf,
) -> Take | Verdict:
    """`is_known` says that `first_width` comes from measuring this relay before. `bucket_rate` is its stated limit.
    `usual_circuit_rate` is what one of this scanner's circuits carries; without it, packet loss is never suspected.

    Given the `plateau` to expect, both probes start at once, and the visit is over if they confirm it. If they
    do not, that step may have drawn on a burst or been in slow start, so a whole pair follows.
    """
    first_width = min(first_width, allowance.max_width)
    if plateau:
        if not steps:
            return Take((first_width, first_width), step_seconds(allowance))
        if _confirms(steps[0], plateau):
            return Verdict(Pair(steps[0], steps[0], steps[0].total), "target")
        steps = steps[1:]
    if not steps:
        return Take((first_width, 0), step_seconds(allowance))
    # Probes that began wider than is useful stay so, since narrower ones would need a new pair.
    useful = max(useful_width(max(step.total for step in steps)), steps[-1].circuits[0])
    allowance = replace(allowance, max_width=min(allowance.max_width, useful))
    pair, enough = latest_pair(_comparable(steps)), min(MANY_PATHS, allowance.max_width)
    if steps[-1].circuits[0] < enough and may_be_wandering(steps[-1], usual_circuit_rate):
        held = seconds_on_plateau(steps)
        if _has_time(held, 2, allowance) and _has_bytes(steps, 2, allowance) and len(steps) + 2 <= MAX_STEPS:
            return Take((enough, 0), step_seconds(allowance, held, 2))
    if pair is None:
        return _complete_pair(steps, allowance)
    if own_limit := pair.both.limit or pair.alone.limit:
        return Verdict(pair, own_limit)
    was_full = pair.gave_way or _was_full_at_this_rate(steps, pair)
    verdict = Verdict(pair, "target" if was_full else "paths")
    is_repeated = sum(step.circuits[0] == pair.width for step in steps) > 2
    # Once the relay was full, wider probes only let probe 1 fill it alone. That is tried at a first visit, since if it
    # fails then, probe 1 is meeting greedy clients. It is not worth a budget's bytes, or a queue at a slow relay.
    would_queue = 2 * pair.width > _windows_a_second(pair.both.total)
    is_wide_enough = was_full and (is_known or allowance.is_frugal or would_queue)
    remedy = _remedy(pair, is_repeated, pair.width if is_wide_enough else allowance.max_width, bucket_rate)
    # Where probes cannot get wider, only time can show whether their total is still rising, as it does far away.
    may_be_rising = pair.gave_way and not pair.fills_alone and _wavers(pair.both)
    if may_be_rising and pair.width == allowance.max_width >= MANY_PATHS and not is_repeated:
        remedy = _Remedy((pair.width, pair.width), 1)
    if remedy is None or len(steps) + remedy.steps > MAX_STEPS:
        return verdict
    # While the total rises and no circuit gives way, the target has not been full at all.
    held = seconds_on_plateau(steps) if was_full or not _is_rising(steps, pair) else 0.0
    if not _has_time(held, remedy.steps, allowance):
        return verdict
    if not _has_bytes(steps, remedy.steps, allowance):
        return verdict if was_full else Verdict(pair, "budget")
    return Take(remedy.first, step_seconds(allowance, held, remedy.steps), remedy.replace_slow_helpers)


def useful_width(rate: float) -> int:
    """The most circuits for each probe, on a relay that gives the probes so many bytes/s together.

    It is as many as the relay can send a first window for in one second. More would only stand in its queues, where
    they hold up its users, probe 2 and the next circuits. It is never under four, since fewer cannot tell a crowded
    relay from slow paths. It is rounded down to a power of two, since a slightly wider pair would show nothing new.
    """
    return 1 << int(math.log2(max(_windows_a_second(rate), MANY_PATHS)))


def _windows_a_second(rate: float) -> float:
    return rate / _FIRST_WINDOW


def width_for_distance(rate: float, round_trip: float) -> int:
    """With fewer circuits, a far relay's connections recover from loss so slowly that it seems full below its rate."""
    return math.ceil(rate * round_trip**2 / _REGAINED)


def _wavers(step: Step) -> bool:
    return not step.settled or step.error > _STEADY_ERROR


def may_be_wandering(step: Step, usual_circuit_rate: float) -> bool:
    """Under packet loss, one connection's rate varies enough to look like giving way. The sum of many varies less."""
    return _wavers(step) and not step.limit and step.total >= SLOWEST_PATH * usual_circuit_rate


def _was_full_at_this_rate(steps: Sequence[Step], pair: Pair) -> bool:
    """Whether probe 1 gave way in a steady, narrower pair, and this pair got about the same total.

    A full relay can starve probe 2 of a wider pair, so that probe 1 has nothing to give way to.
    """
    narrower = (earlier for earlier in pairs_by_width(steps) if earlier.width < pair.width)
    return any(each.gave_way and not each.wavers and _confirms(pair.both, each.both.total) for each in narrower)


def _has_time(held: float, further_steps: int, allowance: Allowance) -> bool:
    return held + (further_steps - 1) * allowance.shortest_step <= allowance.full_seconds


def _has_bytes(steps: Sequence[Step], further_steps: int, allowance: Allowance) -> bool:
    received = sum(step.total * step.seconds for step in steps)
    return received + further_steps * allowance.shortest_step * steps[-1].total <= allowance.max_bytes


def _confirms(step: Step, plateau: float) -> bool:
    """Whether the step got about that total again. Its circuits could carry more, so the relay limits them."""
    return not step.limit and _ON_THE_PLATEAU < step.total / plateau < 1 / _ON_THE_PLATEAU


def unless_crowded(verdict: Verdict, usual_circuit_rate: float) -> Verdict:
    """Beside thousands of clients that want more, probe 1 hardly gives way. But no set of paths is that slow.

    It holds only if each circuit has a helper of its own.
    """
    both = verdict.pair.both
    is_crowded = (
        verdict.pair.width >= MANY_PATHS and both.total / sum(both.circuits) < _SLOWEST_PATHS * usual_circuit_rate
    )
    return Verdict(verdict.pair, "target") if verdict.limit == "paths" and is_crowded else verdict


def slow_helpers(circuit_rates: Mapping[_Helper, float]) -> list[_Helper]:
    """The helpers to replace, given the mean rate of each one's circuits in the last step."""
    usual = sorted(circuit_rates.values())[len(circuit_rates) // 2]
    return [helper for helper, rate in circuit_rates.items() if rate < _SLOW_SHARE * usual]


def is_near_its_limit(rate: float, bucket_rate: float) -> bool:
    """Whether its token bucket may be what holds a relay that gives the probes so much."""
    return rate >= _NEAR_ITS_LIMIT * bucket_rate


def seconds_on_plateau(steps: Sequence[Step]) -> float:
    """How long the probes got about their last total or more: if the target limited them, how long it was full."""
    return sum(step.seconds + step.extra_seconds for step in steps if step.total >= _ON_THE_PLATEAU * steps[-1].total)


def _complete_pair(steps: Sequence[Step], allowance: Allowance) -> Take | Verdict:
    width, held = steps[-1].circuits[0], seconds_on_plateau(steps)
    # Helpers that keep failing must not prolong the measurement, so steps that cannot be compared then have to do.
    spoilt = latest_pair([step for step in steps if step.circuits[0] == width])
    if spoilt and (held > allowance.full_seconds or len(steps) >= MAX_STEPS):
        return Verdict(spoilt, "budget")
    return Take((width, 0 if steps[-1].circuits[1] else width), step_seconds(allowance, held))


def _remedy(pair: Pair, is_repeated: bool, max_width: int, bucket_rate: float) -> _Remedy | None:
    width, (first, second) = pair.width, pair.both.rates
    if pair.gave_way:
        # Two probes together get less than one did alone only if that one used a token bucket's burst. A stated burst
        # was already waited out, and a repeat would read low there, since probe 2's last cells still use the limit.
        may_be_a_burst = not is_repeated and not is_near_its_limit(pair.alone.total, bucket_rate)
        if pair.both.total < _ON_THE_PLATEAU * pair.alone.total and may_be_a_burst:
            return _Remedy((width, 0), 1)
        if not pair.fills_alone and width < max_width:
            return _Remedy((min(2 * width, max_width), 0), 2)
        return None
    # Probe 1 cannot gain by probe 2. It was still starting when it ran alone, or it met a burst of the clients'.
    if pair.alone.total < (1 - pair.least_change) * first and not is_repeated:
        return _Remedy((width, 0), 1)
    if min(first, second) < _SLOW_SHARE * max(first, second) and not is_repeated:
        return _Remedy((width, 0), 2, True) if first < second else _Remedy((width, width), 1, True)
    # Probe 1 alone then has twice the circuits that both had, so the total can double at every step.
    return _Remedy((min(4 * width, max_width), 0), 2, True) if width < max_width else None


def _is_rising(steps: Sequence[Step], pair: Pair) -> bool:
    earlier = max(step.total for step in steps if step is not pair.both)
    return earlier < (1 - pair.least_change) * pair.both.total


def step_seconds(allowance: Allowance, held: float = 0.0, steps_left: int = 1) -> float:
    """The longest that a step may take, once the target has been `held` full for so long."""
    share = min(allowance.full_seconds / 2, (allowance.full_seconds - held) / steps_left, allowance.longest_step)
    return max(share, allowance.shortest_step)


def _comparable(steps: Sequence[Step]) -> Sequence[Step]:
    """The last steps in which probe 1 had the same circuits."""
    start = len(steps) - 1
    while start and not steps[start].replaced and steps[start - 1].circuits[0] == steps[start].circuits[0]:
        start -= 1
    return steps[start:]


def pairs_by_width(steps: Sequence[Step]) -> list[Pair]:
    """The latest pair at each width that a measurement went through."""
    pairs = (latest_pair(list(alike)) for _, alike in groupby(steps, lambda step: step.circuits[0]))
    return [pair for pair in pairs if pair]


def latest_pair(steps: Sequence[Step]) -> Pair | None:
    alone, both = ([step for step in steps if bool(step.circuits[1]) == wanted] for wanted in (False, True))
    return Pair(alone[-1], both[-1], max(step.total for step in alone)) if alone and both else None
