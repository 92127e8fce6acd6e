"""What each relay will probably give the probes, and how many circuits that will take.

A relay without a pair is judged by its weight, and by what this scanner's circuits usually carry. After that, each
pair sets the next visit's `Need`: the rate to book, the width to start from, and whether a short visit will do.

What circuits of two hops carry says little of three, so a relay's need is kept for each. A relay that has been measured
in only one way starts in the other from what it needed there.

A probe's *width* is its number of circuits. Probe 1 *gives way* if it slows down when probe 2 joins, which shows that
the relay is full. A step *wavers* if its rate is unsteady, and a relay *wanders* if packet loss may be the cause.
"""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from estimator.arrays import Floats, looked_up
from estimator.log.record import Record, Step
from prober.core.widening import (
    DEFAULT_MAX_WIDTH,
    MANY_PATHS,
    SLOWEST_PATH,
    Pair,
    is_near_its_limit,
    latest_pair,
    may_be_wandering,
    pairs_by_width,
    useful_width,
)

# One circuit carries 1 to 7 MB/s on the public network. This stands in until the scanner has seen its own.
_FIRST_CIRCUIT_RATE = 3e6
# Probe 1 gets this many times the circuits that would just fill the relay, since paths differ.
_MARGIN = 1.5
# A slow path is forgotten at this rate for each pass, or one bad day would keep a relay's probes wide for good.
_RECOVERY, _MOST_RECOVERY = 1.03, 1000.0
# Weights are often this far off, and booking too little of the link costs more than booking too much.
_DOUBT_OF_A_WEIGHT = 1.25
# Beside clients that want more, a probe gets this many connections for each of theirs, so that most of the capacity
# is measured and little inferred. On a relay with hundreds of them no width would do that, hence the limit.
# Far more connections would push a small network's users out for one probe as for two. The pair then shows no yield,
# and in Shadow such relays read up to a third too high.
_FOR_EACH_COMPETITOR, _MOST_AGAINST_COMPETITORS = 1.5, 4
_REMEMBERED, _PRIOR_COUNT = 200, 2
_USUAL_STEP_SECONDS = 5.0
SURPRISINGLY_LOW = 0.8
"""A total under this share of the likely rate may have been held by something other than the relay."""


@dataclass(frozen=True)
class Need:
    rate: float
    """The probes' total, in bytes/s."""
    width: int
    helpers: int = 2
    """At the least, for both probes together."""
    is_known: bool = False
    """The relay was filled last time."""
    connections: int = 1
    """At the least, for each probe. An exit has only one to each helper."""
    is_guess: bool = field(default=False, compare=False)
    """The relay has no pair yet."""
    usual_circuit_rate: float = field(default=0.0, compare=False)
    """What a path allows, on this network and from this scanner."""
    plateau: float | None = field(default=None, compare=False)
    """The rate for a short visit to confirm. There is one only if probe 1 filled the relay by itself."""

    @property
    def cost(self) -> float:
        """A visit's bytes, roughly."""
        return self.rate * _USUAL_STEP_SECONDS * (1 if self.plateau else 2)

    @property
    def likely_rate(self) -> float:
        """The rate without the margin that a guess has."""
        return self.rate / _DOUBT_OF_A_WEIGHT if self.is_guess else self.rate

    def in_full(self) -> "Need":
        return replace(self, plateau=None)

    def within(self, width: int) -> "Need":
        """For probes of at most so many circuits."""
        return replace(
            self,
            width=min(self.width, width),
            helpers=min(self.helpers, 2 * width),
            connections=min(self.connections, width),
        )


@dataclass
class _Known:
    need: Need
    circuit_rate: float | None = None
    recovery: float = 1.0
    telling_width: float = math.inf
    """The narrowest at which probe 1 gave way, since it last failed to."""
    competitors: float = 0.0
    """A running mean of the connections that competed with the probes."""
    wanders: bool = False
    """Loss may cap its connections, so each circuit needs its own. Wide probes hide that, so it is never cleared."""


class _RunningMedian:
    """The median of the latest values, which starts from a guess."""

    def __init__(self, guess: float) -> None:
        self.value = guess
        self._latest = deque([guess] * _PRIOR_COUNT)
        self._sorted = list(self._latest)

    def add(self, value: float) -> None:
        self._latest.append(value)
        bisect.insort(self._sorted, value)
        if len(self._latest) > _REMEMBERED:
            del self._sorted[bisect.bisect_left(self._sorted, self._latest.popleft())]
        middle = len(self._sorted) // 2
        self.value = (self._sorted[middle] + self._sorted[~middle]) / 2


class Expectations:
    def __init__(self, max_width: int = DEFAULT_MAX_WIDTH) -> None:
        self._max_width = max_width
        self._known: dict[bool, dict[str, _Known]] = {False: {}, True: {}}
        """By whether the circuits had three hops, and then by fingerprint."""
        self._rates: dict[str, float] = {}
        """The rate of each relay's latest need, in whichever position."""
        self._circuit_rate = _RunningMedian(_FIRST_CIRCUIT_RATE)
        # Weights have a scale of their own, and clients take a part of each relay.
        self._rate_over_weight = _RunningMedian(1.0)
        self._wandering_share = 0.0

    def rate(self, fingerprint: str, weight: float) -> float:
        """What the probes will probably get together."""
        return self._rates.get(fingerprint) or _DOUBT_OF_A_WEIGHT * weight * self._rate_over_weight.value

    def rates(self, fingerprints: Sequence[str], weights: Floats) -> Floats:
        """`rate` for many relays at once."""
        known = looked_up(self._rates, fingerprints, 0.0)
        return np.where(known > 0, known, _DOUBT_OF_A_WEIGHT * weights * self._rate_over_weight.value)

    def need(self, fingerprint: str, weight: float, bucket_rate: float = math.inf, three_hops: bool = False) -> Need:
        """What the relay needed last time, or else what its weight suggests."""
        circuit_rate = self._circuit_rate.value
        if known := self._recall(fingerprint, three_hops):
            need = replace(known.need, usual_circuit_rate=circuit_rate)
        else:
            rate = weight * self._rate_over_weight.value
            may_wander = self._wandering_share > 1 / 2 and rate >= SLOWEST_PATH * circuit_rate
            width = self._against_wandering(rate) if may_wander else self._width(rate, circuit_rate)
            need = Need(self.rate(fingerprint, weight), width, is_guess=True, usual_circuit_rate=circuit_rate)
        if is_near_its_limit(need.rate, bucket_rate):
            # Only a probe that can outrun a token bucket shows that it is drawing on the burst, and soon spends it.
            need = replace(need, width=max(need.width, self._width(bucket_rate, circuit_rate)))
        return need.within(useful_width(need.likely_rate))

    def learn(self, record: Record) -> None:
        """Takes a pair or a short visit. One that the log has without sound steps teaches nothing."""
        steps = record.steps
        if not record.limit or not steps or not all(step.circuits[0] and step.total for step in steps):
            return
        pair = latest_pair(steps)
        last = pair.both if pair else steps[-1]
        # A short visit shows that the relay had been filled before, even if that pair has left the log.
        first_need = Need(last.total, min(last.circuits[0], self._max_width), is_known=pair is None)
        known = self._recall(record.fingerprint, record.covert) or _Known(first_need)
        if pair:
            self._learn_from_pair(known, record, pair)
        else:
            rate = (known.need.rate + last.total) / 2
            known.need = replace(known.need, rate=rate, plateau=rate)
        self._known[record.covert][record.fingerprint] = known
        self._rates[record.fingerprint] = known.need.rate

    def _recall(self, fingerprint: str, three_hops: bool) -> _Known | None:
        if known := self._known[three_hops].get(fingerprint):
            return known
        if other := self._known[not three_hops].get(fingerprint):
            return replace(other, need=self._with_a_third_hop(other.need) if three_hops else other.need)
        return None

    def _with_a_third_hop(self, need: Need) -> Need:
        """It slows each circuit by about a third. A probe on one connection would also be slow to start."""
        width = min(math.ceil(1.5 * need.width), self._max_width)
        connections = need.connections * width // need.width
        return replace(need, width=width, helpers=max(need.helpers, 4), connections=connections)

    def _learn_from_pair(self, known: _Known, record: Record, pair: Pair) -> None:
        self._learn_of_paths(known, record.steps, pair)
        known.wanders |= any(may_be_wandering(step, self._circuit_rate.value) for step in record.steps)
        counted = min(len(self._rates) + 1 + _PRIOR_COUNT, _REMEMBERED)
        self._wandering_share += (pair.wavers - self._wandering_share) / counted

        rate = pair.both.total
        width = min(pair.width, self._max_width)
        if record.limit == "target":
            known.need = self._after_filling(known, record, pair)
            if record.weight:
                self._rate_over_weight.add(rate / record.weight)
        elif record.limit == "paths":
            width = min(2 * width, self._max_width)
            known.need = Need(rate, width, 2 * _helpers_of(record), connections=width if known.wanders else 1)
        else:
            # Something on our side was full, so the next visit books more of the link.
            known.need = Need(_MARGIN * rate, width, known.need.helpers)

    def _after_filling(self, known: _Known, record: Record, pair: Pair) -> Need:
        rate = pair.both.total
        if known.circuit_rate:
            width = self._width(rate, known.circuit_rate * known.recovery)
        else:
            width = min(pair.width, self._width(rate, self._circuit_rate.value))
        # Both probes together filled the relay at that width, so one probe of twice the width does. Widening
        # further would never end against greedy clients, which keep probe 1 from filling it at any width.
        width = int(min(width, 2 * known.telling_width))

        connections = record.connections / 2 or pair.width
        known.competitors = (known.competitors + _competitors(pair, connections)) / 2
        wanted = round(_FOR_EACH_COMPETITOR * known.competitors)
        least = max(min(wanted, _MOST_AGAINST_COMPETITORS, self._max_width), 1)

        # If probe 1 alone did not fill the relay, it now gets the circuits that it lacked.
        has_margin = pair.fills_alone or (least == 1 and width * pair.best_alone >= pair.width * rate)
        # A short visit can confirm a rate only if both probes together could have carried much more.
        plateau = None
        if pair.gave_way and has_margin and pair.is_settled:
            plateau = (rate + pair.alone.total) / 2 if pair.fills_alone else rate

        # If a width that did before now had to grow, it was probably the helpers that had been too few.
        had_to_grow = known.need.is_known and pair.width > known.need.width
        helpers = _helpers_of(record) if had_to_grow else known.need.helpers
        width = max(width, least, self._against_wandering(rate) if known.wanders else 1)
        return Need(rate, width, helpers, is_known=True, connections=width if known.wanders else least, plateau=plateau)

    def _learn_of_paths(self, known: _Known, steps: Sequence[Step], pair: Pair) -> None:
        """Only a step that fell short of the last one shows what a circuit can carry."""
        short = [step for step in steps if 0 < step.total < (1 - pair.least_change) * pair.both.total]
        known.recovery = 1.0 if short else min(known.recovery * _RECOVERY, _MOST_RECOVERY)
        if short:
            known.circuit_rate = max(_rate_of_a_circuit(short[-1]), SLOWEST_PATH * self._circuit_rate.value)
        # If probe 1 did not give way at the last width, that step shows what the paths carry.
        held_by_paths = None
        for each in pairs_by_width(steps):
            known.telling_width = min(known.telling_width, each.width) if each.gave_way else math.inf
            held_by_paths = held_by_paths if each.gave_way else each.both
        # A circuit that the relay held still shows that paths carry at least so much.
        rate = _rate_of_a_circuit(held_by_paths or pair.alone)
        if held_by_paths or rate > self._circuit_rate.value:
            self._circuit_rate.add(rate)

    def _against_wandering(self, rate: float) -> int:
        """The width for a relay with unsteady rates, which may only have seemed to give way at a narrower one."""
        return max(min(MANY_PATHS, self._max_width), self._width(rate, self._circuit_rate.value))

    def _width(self, rate: float, circuit_rate: float) -> int:
        return min(max(math.ceil(_MARGIN * rate / circuit_rate), 1), self._max_width)


def _helpers_of(record: Record) -> int:
    return len(set(record.helpers))


def _competitors(pair: Pair, connections: float) -> float:
    """Beside n connections that want more, a probe with k gets k/(k + n) of the relay, and two get 2k/(2k + n)."""
    ratio = min(max(2 * pair.best_alone / max(pair.both.total, 1.0), 1.01), 2)
    return min(connections * (2 - ratio) / (ratio - 1), 2 * _MOST_AGAINST_COMPETITORS)


def _rate_of_a_circuit(step: Step) -> float:
    return step.total / sum(step.circuits)
