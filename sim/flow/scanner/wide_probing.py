"""The real scanner's widening and scheduling, on simulated relays. All relays take their next step together."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimator.interface import MAX_RATE, Suspicion
from estimator.log.measurements import marks_of
from estimator.log.record import MIN_RATE, Step
from estimator.pairs import CLASS_NAMES, Mark
from estimator.support.arrays import Bools, Floats, Ints
from prober.policy.covert import covert_chance, covert_need
from prober.policy.expectations import SHORT_SHARE, Expectations, Need
from prober.policy.link_budget import FULL_LINK
from prober.policy.placement import positions
from prober.policy.widening import SLOW_SHARE, Allowance, Take, Verdict, decide, unless_crowded
from sim.flow.network.population import Population
from sim.flow.scanner.circuits import THIRD_HOP, Circuits, Crowd, draw_circuits
from sim.flow.scanner.probing import COLLUDERS_SHARE, HELPER_SHARE, PHASE_SECONDS, Readings, draw_errors, probe_ceilings
from sim.flow.scanner.schedule import Schedule, Shift, Visit
from sim.flow.scenario import Scenario

_OBSERVED_SECONDS = 10.0


class WideScanner:
    """Remembers from pass to pass what each relay needed."""

    def __init__(
        self, scenario: Scenario, relays: Population, is_frugal: bool = False, makes_short_visits: bool = False
    ) -> None:
        self._scenario, self._relays, self._expectations = scenario, relays, Expectations(scenario.max_width)
        self._allowance = Allowance(scenario.max_width, longest_step=PHASE_SECONDS, is_frugal=is_frugal)
        self._short_share = SHORT_SHARE * makes_short_visits
        self.suspected: Mapping[str, Suspicion] = {}

    def needs(self, weight: Floats, seats: Iterable[int]) -> dict[int, Need]:
        names = self._relays.names
        return {seat: self._expectations.need(names[seat], float(weight[seat])) for seat in seats}

    def rates(self, weight: Floats) -> Floats:
        return np.array(list(map(self._expectations.rate, self._relays.names, weight.tolist())))

    def in_the_middle(self, seats: Ints) -> Bools:
        """Relays are probed only in their usual position. A second try in the other one is rare, and is left out."""
        two_hops, is_wide = self._scenario.two_hops, self._scenario.max_width > 1
        by_class = [positions(name == "exit", two_hops, is_wide)[0] == "middle" for name in CLASS_NAMES]
        found: Bools = np.array(by_class)[self._relays.classes[seats]]
        return found

    def within(self, seats: Ints, weight: Floats, most_bytes: float) -> Ints:
        """The first of them, until their visits should take so much."""
        for count, seat in enumerate(seats.tolist(), 1):
            need = self.needs(weight, [seat])[seat]
            if (most_bytes := most_bytes - (need if self._short_share else need.in_full()).cost) < 0:
                return seats[:count]
        return seats

    def measure(self, crowd: Crowd, weight: Floats, seats: Ints, rng: np.random.Generator, shift: Shift) -> Readings:
        """Visits `seats` in that order, or the heaviest first in a whole pass. Readings and `weight` are by seat."""
        names, needs = [self._relays.names[seat] for seat in seats.tolist()], self._draw_needs(weight, seats, rng)
        steps: list[list[Step]] = [[] for _ in names]

        def decided(row: int) -> Take | Verdict:
            need = needs[row]
            known = need.is_known, math.inf, need.plateau, need.usual_circuit_rate
            return decide(steps[row], need.width, self._allowance, *known)

        rows = np.arange(len(seats))
        decisions = [decided(row) for row in range(len(seats))]
        paths, filled = self._draw_paths(rows, rng), np.zeros(len(names), bool)
        self._fickle = np.zeros(paths.limits.shape, bool)
        """The circuits that are slow only while both probes run, as if they had given way."""
        if self._scenario.colluders and self._scenario.collusion == "fickle-helpers":
            self._fickle = self._meets_a_colluder(rows, rng)
        while takes := {row: take for row, take in enumerate(decisions) if isinstance(take, Take)}:
            replacing = [row for row, take in takes.items() if take.replace_slow_helpers]
            fresh = self._draw_paths(np.array(replacing, int), rng).limits
            replaced = {
                row
                for row, others in zip(replacing, fresh, strict=True)
                if _replace_slow(paths.limits[row], others, steps[row][-1])
            }
            taken, full = self._take(crowd, paths, takes, replaced, rng)
            for row, step in taken.items():
                steps[row].append(step)
                filled[row] = full[row] if step.circuits[1] else filled[row]
                decisions[row] = decided(row)
        visits = [
            Visit(
                names[row],
                float(weight[seats[row]]),
                steps[row],
                unless_crowded(verdict, needs[row].usual_circuit_rate),
                bool(self._is_covert[row]),
                needs[row].cost,
                is_usual=not self._is_drawn[row],
            )
            for row, verdict in enumerate(decisions)
            if isinstance(verdict, Verdict)
        ]
        order = sorted(visits, key=lambda visit: -visit.weight) if math.isinf(shift.end) else visits
        Schedule(order, self._expectations, self._scenario, shift).run()
        return _readings(
            zip(seats.tolist(), visits, filled.tolist(), strict=True), len(weight), shift.now - shift.start
        )

    def _draw_needs(self, weight: Floats, seats: Ints, rng: np.random.Generator) -> list[Need]:
        """Also notes the seats, and which of their visits are covert. From here on, arrays have a row for each."""
        names, needs = self._relays.names, self.needs(weight, seats.tolist())
        self._seats, self._is_drawn, is_usual = seats, np.zeros(len(seats), bool), self.in_the_middle(seats)
        if share := self._scenario.covert_share:
            chances = [covert_chance(share, need, self.suspected.get(names[seat])) for seat, need in needs.items()]
            self._is_drawn = (rng.random(len(seats)) < chances) & ~is_usual
        self._is_covert = self._is_drawn | is_usual
        may_be_short = rng.random(len(seats)) < self._short_share if self._short_share else np.zeros(len(seats), bool)
        chosen = (need if short else need.in_full() for need, short in zip(needs.values(), may_be_short, strict=True))
        width = self._scenario.max_width
        return [covert_need(need, width) if drawn else need for need, drawn in zip(chosen, self._is_drawn, strict=True)]

    def _draw_paths(self, rows: Ints, rng: np.random.Generator) -> Circuits:
        scenario, seats = self._scenario, self._seats[rows]
        paths = draw_circuits(self._relays.is_far[seats], scenario, rng, scenario.max_width)
        paths.limits[self._is_covert[rows]] *= THIRD_HOP
        if scenario.helper_limited:
            slow = rng.random(paths.limits.shape) < scenario.helper_limited
            otherwise = np.minimum(paths.limits, self._relays.capacity[seats, None, None] / 2)
            paths.limits[slow] = (rng.uniform(*HELPER_SHARE, slow.shape) * otherwise)[slow]
        if scenario.colluders and scenario.collusion == "slow-helpers":
            paths = self._held_back(paths, seats, self._meets_a_colluder(rows, rng))
        return paths

    def _meets_a_colluder(self, rows: Ints, rng: np.random.Generator) -> Bools:
        """Marks the slow circuits to the colluders' victims. A covert circuit has two helpers that may collude."""
        chance = 1 - (1 - self._scenario.colluders) ** (1 + self._is_covert[rows])
        chance *= self._relays.attackers.is_victim[self._seats[rows]]
        meets: Bools = rng.random((len(rows), 2, self._scenario.max_width)) < chance[:, None, None]
        return meets

    def _held_back(self, paths: Circuits, seats: Ints, circuits: Bools) -> Circuits:
        trickle = COLLUDERS_SHARE * np.minimum(paths.limits, self._relays.capacity[seats, None, None] / 2)
        return replace(paths, limits=np.where(circuits, trickle, paths.limits))

    def _take(
        self, crowd: Crowd, paths: Circuits, takes: dict[int, Take], replaced: set[int], rng: np.random.Generator
    ) -> tuple[dict[int, Step], Bools]:
        scenario, link = self._scenario, self._scenario.scanner_link or math.inf
        circuits = np.zeros((len(paths.limits), 2), int)
        circuits[list(takes)] = [take.circuits for take in takes.values()]
        if self._fickle.any():
            paths = self._held_back(paths, self._seats, self._fickle & (circuits[:, 1:, None] > 0))
        limits = np.where(np.arange(scenario.max_width) < circuits[:, :, None], paths.limits, 0.0)
        _, ceilings = probe_ceilings(np.full(len(limits), link), limits.sum(axis=2))
        exact, full = crowd.share(
            replace(paths, limits=limits), ceilings, self._is_covert & (not scenario.favours_covert), self._seats
        )
        rates = np.clip(exact * np.exp(draw_errors(len(exact), scenario, rng)[:, :1]), MIN_RATE, MAX_RATE / 2)
        rates, on_link = (rates * (circuits > 0)).tolist(), (exact.sum(axis=1) >= FULL_LINK * link).tolist()
        return {
            row: Step(
                take.circuits,
                (rates[row][0], rates[row][1]),
                take.seconds,
                scenario.noise,
                replaced=row in replaced,
                limit="link" if on_link[row] else None,
            )
            for row, take in takes.items()
        }, full


def _replace_slow(limits: Floats, others: Floats, last: Step) -> bool:
    """Of one relay's paths. True if probe 1 changed."""
    slow = limits < SLOW_SHARE * max(last.rates) / last.circuits[0]
    slow[:, last.circuits[0] :] = False
    limits[slow] = others[slow]
    return bool(slow[0].any())


def _readings(visits: Iterable[tuple[int, Visit, bool]], seats: int, seconds: float) -> Readings:
    """Each visit comes with its seat, and with whether it filled the relay."""
    columns, details = np.zeros((seats, 9)), {}
    columns[:, 0] = np.nan
    for seat, visit, is_full in visits:
        if math.isnan(visit.ended):
            continue
        verdict, pair = replace(visit.verdict, limit=visit.limit), visit.verdict.pair
        marks = marks_of(verdict.limit, verdict.marks) | Mark.COVERT * visit.is_covert | Mark.SHORT * pair.is_short
        rates = math.nan if pair.is_short else pair.alone.total, *pair.both.rates
        is_filled = is_full and verdict.limit == "target"
        columns[seat] = visit.ended, *rates, marks, visit.received, pair.width, is_filled, _flood(visit.steps)
        details[visit.fingerprint] = {"limit": verdict.limit, "steps": tuple(visit.steps), "covert": visit.is_covert}
    ended, m1, first, m2, bits, received, width, filled, flood = columns.T
    return Readings(
        m1,
        m2,
        first,
        bits.astype(np.int64),
        filled > 0,
        received,
        width.astype(np.int64),
        ended,
        seconds,
        flood,
        details,
    )


def _flood(steps: Sequence[Step]) -> float:
    """The last steps are the fastest."""
    left, received = _OBSERVED_SECONDS, 0.0
    for step in reversed(steps):
        received, left = received + step.total * min(step.seconds, left), max(left - step.seconds, 0)
    return received / _OBSERVED_SECONDS
