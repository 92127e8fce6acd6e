"""What each relay will probably give the probes, and how many circuits that will take. No clock, no sockets."""

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from statistics import median

from estimator.log.record import Limit, Step
from prober.policy.widening import (
    DEFAULT_MAX_WIDTH,
    MANY_PATHS,
    SLOWEST_PATH,
    Pair,
    is_near_its_limit,
    latest_pair,
    may_be_wandering,
    pairs_by_width,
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
_FOR_EACH_COMPETITOR, _MOST_AGAINST_COMPETITORS = 1.5, 4
_REMEMBERED, _PRIOR_COUNT = 200, 2
_USUAL_STEP_SECONDS = 5.0
SURPRISINGLY_LOW = 0.8
"""A total under this share of the likely rate may have been held by something other than the relay."""
SHORT_SHARE = 0.9
"""The share of eligible visits that are short. The rest are whole pairs, which check that the probes fill the relay."""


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


class Expectations:
    def __init__(self, max_width: int = DEFAULT_MAX_WIDTH) -> None:
        self._max_width = max_width
        self._known: dict[str, _Known] = {}
        self._circuit_rates = deque([_FIRST_CIRCUIT_RATE] * _PRIOR_COUNT, _REMEMBERED)
        # Weights have a scale of their own, and clients take a part of each relay.
        self._rates_over_weights = deque([1.0] * _PRIOR_COUNT, _REMEMBERED)
        self._circuit_rate, self._rate_over_weight = _FIRST_CIRCUIT_RATE, 1.0
        self._wandering_share = 0.0

    def rate(self, fingerprint: str, weight: float) -> float:
        """The rate of its `need` alone, for a scheduler that asks for every waiting relay at every turn."""
        known = self._known.get(fingerprint)
        return known.need.rate if known else _DOUBT_OF_A_WEIGHT * (weight * self._rate_over_weight)

    def need(self, fingerprint: str, weight: float, bucket_rate: float = math.inf) -> Need:
        """What the relay needed last time, or else what its weight suggests."""
        if known := self._known.get(fingerprint):
            need = replace(known.need, usual_circuit_rate=self._circuit_rate)
        else:
            rate = weight * self._rate_over_weight
            may_wander = self._wandering_share > 1 / 2 and rate >= SLOWEST_PATH * self._circuit_rate
            width = self._against_wandering(rate) if may_wander else self._width(rate, self._circuit_rate)
            need = Need(self.rate(fingerprint, weight), width, is_guess=True, usual_circuit_rate=self._circuit_rate)
        if not is_near_its_limit(need.rate, bucket_rate):
            return need
        # Only a probe that can outrun a token bucket shows that it is drawing on the burst, and soon spends it.
        return replace(need, width=max(need.width, self._width(bucket_rate, self._circuit_rate)))

    def learn(
        self,
        fingerprint: str,
        weight: float,
        steps: Sequence[Step],
        limit: Limit,
        helpers: int = 2,
        connections: int | None = None,
    ) -> None:
        """`helpers` and `connections` are those of both probes together."""
        if (pair := latest_pair(steps)) is None:
            if len(steps) == 1 and limit == "target":
                self._learn_from_short_visit(fingerprint, steps[0])
            return
        rate, width = pair.both.total, min(pair.width, self._max_width)
        known = self._known.setdefault(fingerprint, _Known(Need(rate, width)))
        self._learn_of_paths(known, steps, pair)
        known.wanders |= any(may_be_wandering(step, self._circuit_rate) for step in steps)
        counted = min(len(self._known) + _PRIOR_COUNT, _REMEMBERED)
        self._wandering_share += (pair.wavers - self._wandering_share) / counted
        if limit == "target":
            if known.circuit_rate:
                width = self._width(rate, known.circuit_rate * known.recovery)
            else:
                width = min(width, self._width(rate, self._circuit_rate))
            # Both probes together filled the relay at that width, so one probe of twice the width does. Widening
            # further would never end against greedy clients, which keep probe 1 from filling it at any width.
            width = int(min(width, 2 * known.telling_width))
            known.competitors = (known.competitors + _competitors(pair, (connections or 2 * pair.width) / 2)) / 2
            least = max(
                min(round(_FOR_EACH_COMPETITOR * known.competitors), _MOST_AGAINST_COMPETITORS, self._max_width), 1
            )
            # If probe 1 alone did not fill the relay, it now gets the circuits that it lacked.
            has_margin = pair.fills_alone or (least == 1 and width * pair.best_alone >= pair.width * rate)
            plateau = (
                (rate + max(pair.alone.total, rate * (not pair.fills_alone))) / 2
                if pair.gave_way and has_margin and pair.is_settled
                else None
            )
            # If a width that did before now had to grow, it was probably the helpers that had been too few.
            helpers = helpers if known.need.is_known and pair.width > known.need.width else known.need.helpers
            width = max(width, least, self._against_wandering(rate) if known.wanders else 1)
            known.need = Need(rate, width, helpers, True, width if known.wanders else least, plateau=plateau)
            if weight > 0:
                self._rates_over_weights.append(rate / weight)
                self._rate_over_weight = median(self._rates_over_weights)
        elif limit == "paths":
            width = min(2 * width, self._max_width)
            known.need = Need(rate, width, 2 * helpers, connections=width if known.wanders else 1)
        else:
            known.need = Need(_MARGIN * rate, width, known.need.helpers)

    def keep_only(self, fingerprints: Collection[str]) -> None:
        self._known = {relay: known for relay, known in self._known.items() if relay in fingerprints}

    def _learn_from_short_visit(self, fingerprint: str, step: Step) -> None:
        """After a restart, it may be all that is known of the relay."""
        width = min(step.circuits[0], self._max_width)
        known = self._known.setdefault(fingerprint, _Known(Need(step.total, width, is_known=True)))
        known.need = replace(known.need, rate=(rate := (known.need.rate + step.total) / 2), plateau=rate)

    def _learn_of_paths(self, known: _Known, steps: Sequence[Step], pair: Pair) -> None:
        """Only a step that fell short of the last one shows what a circuit can carry."""
        short = [step for step in steps if 0 < step.total < (1 - pair.least_change) * pair.both.total]
        known.recovery = 1.0 if short else min(known.recovery * _RECOVERY, _MOST_RECOVERY)
        if short:
            known.circuit_rate = max(_rate_of_a_circuit(short[-1]), SLOWEST_PATH * self._circuit_rate)
        held_by_paths = None
        for each in pairs_by_width(steps):
            known.telling_width = min(known.telling_width, each.width) if each.gave_way else math.inf
            held_by_paths = held_by_paths if each.gave_way else each.both
        # A circuit that the relay held still shows that paths carry at least so much.
        rate = _rate_of_a_circuit(held_by_paths or pair.alone)
        if held_by_paths or rate > self._circuit_rate:
            self._circuit_rates.append(rate)
            self._circuit_rate = median(self._circuit_rates)

    def _against_wandering(self, rate: float) -> int:
        """The width for a relay with unsteady rates, which may only have seemed to give way at a narrower one."""
        return max(min(MANY_PATHS, self._max_width), self._width(rate, self._circuit_rate))

    def _width(self, rate: float, circuit_rate: float) -> int:
        return min(max(math.ceil(_MARGIN * rate / circuit_rate), 1), self._max_width)


def next_rate(expected: float, last: Step, circuits: tuple[int, int]) -> float:
    """What to book for a measurement's next step. It may get more than the last in proportion to its circuits."""
    most = last.total * max(sum(circuits) / sum(last.circuits), 1)
    # Widening has proved the expectation wrong, while a second probe should add nothing.
    return most if circuits[0] > last.circuits[0] else min(max(expected, last.total), most)


def _competitors(pair: Pair, connections: float) -> float:
    """Beside n connections that want more, a probe with k gets k/(k + n) of the relay, and two get 2k/(2k + n)."""
    ratio = min(max(2 * pair.best_alone / max(pair.both.total, 1.0), 1.01), 2)
    return min(connections * (2 - ratio) / (ratio - 1), 2 * _MOST_AGAINST_COMPETITORS)


def _rate_of_a_circuit(step: Step) -> float:
    return step.total / sum(step.circuits)
