"""The real scanner's widening and scheduling, on simulated relays. All relays take their next step together."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from estimator.interface import MAX_RATE, Suspicion
from estimator.log.measurements import marks_of
from estimator.log.record import MIN_RATE, Step
from estimator.support.arrays import Bools, Floats, Ints
from prober.policy.covert import covert_chance, covert_need
from prober.policy.expectations import Expectations, Need
from prober.policy.link_budget import FULL_LINK
from prober.policy.widening import SLOW_SHARE, Allowance, Take, Verdict, decide, unless_crowded
from sim.flow.network.population import Population
from sim.flow.scanner.circuits import Circuits, Crowd, draw_circuits
from sim.flow.scanner.probing import COLLUDERS_SHARE, HELPER_SHARE, PHASE_SECONDS, Readings, draw_errors, probe_ceilings
from sim.flow.scanner.schedule import Schedule, Visit
from sim.flow.scenario import Scenario

_THIRD_HOP = 2 / 3
"""What is left of a circuit's rate."""


class WideScanner:
    """Remembers from pass to pass what each relay needed."""

    def __init__(self, scenario: Scenario, relays: Population) -> None:
        self._scenario, self._relays, self._expectations = scenario, relays, Expectations(scenario.max_width)
        self._allowance = Allowance(scenario.max_width, longest_step=PHASE_SECONDS)
        self.suspected: Mapping[str, Suspicion] = {}

    def needs(self, weight: Floats, seats: Iterable[int]) -> dict[int, Need]:
        names, weights = self._relays.names, weight.tolist()
        return {seat: self._expectations.need(names[seat], weights[seat]) for seat in seats}

    def measure(self, crowd: Crowd, weight: Floats, measured: Bools, rng: np.random.Generator) -> Readings:
        """The arguments are by seat."""
        names, weights, seats = self._relays.names, weight.tolist(), np.flatnonzero(measured).tolist()
        needs, self._is_covert = self.needs(weight, seats), np.zeros(len(names), bool)
        if share := self._scenario.covert_share:
            chances = [covert_chance(share, needs[seat], self.suspected.get(names[seat])) for seat in seats]
            self._is_covert[seats] = rng.random(len(seats)) < chances
            for seat in np.flatnonzero(self._is_covert).tolist():
                needs[seat] = covert_need(needs[seat], self._scenario.max_width)
        steps: list[list[Step]] = [[] for _ in names]

        def decided(seat: int) -> Take | Verdict:
            return decide(steps[seat], needs[seat].width, self._allowance, needs[seat].is_known)

        decisions = {seat: decided(seat) for seat in seats}
        paths, filled = self._draw_paths(np.arange(len(names)), rng), np.zeros(len(names), bool)
        self._fickle = np.zeros(paths.limits.shape, bool)
        """The circuits that are slow only while both probes run, as if they had given way."""
        if self._scenario.colluders and self._scenario.collusion == "fickle-helpers":
            self._fickle = self._meets_a_colluder(np.arange(len(names)), rng)
        while takes := {seat: take for seat, take in decisions.items() if isinstance(take, Take)}:
            replacing = [seat for seat, take in takes.items() if take.replace_slow_helpers]
            fresh = self._draw_paths(np.array(replacing, int), rng).limits
            replaced = {
                seat
                for seat, others in zip(replacing, fresh, strict=True)
                if _replace_slow(paths.limits[seat], others, steps[seat][-1])
            }
            taken, full = self._take(crowd, paths, takes, replaced, rng)
            for seat, step in taken.items():
                steps[seat].append(step)
                filled[seat] = full[seat] if step.circuits[1] else filled[seat]
                decisions[seat] = decided(seat)
        visits = {
            seat: Visit(
                names[seat],
                weights[seat],
                steps[seat],
                unless_crowded(verdict, needs[seat].usual_circuit_rate),
                bool(self._is_covert[seat]),
            )
            for seat, verdict in decisions.items()
            if isinstance(verdict, Verdict)
        }
        seconds = Schedule(list(visits.values()), self._expectations, self._scenario).run()
        return _readings(visits, filled, seconds)

    def _draw_paths(self, seats: Ints, rng: np.random.Generator) -> Circuits:
        scenario = self._scenario
        paths = draw_circuits(self._relays.is_far[seats], scenario, rng, scenario.max_width)
        paths.limits[self._is_covert[seats]] *= _THIRD_HOP
        if scenario.helper_limited:
            slow = rng.random(paths.limits.shape) < scenario.helper_limited
            otherwise = np.minimum(paths.limits, self._relays.capacity[seats, None, None] / 2)
            paths.limits[slow] = (rng.uniform(*HELPER_SHARE, slow.shape) * otherwise)[slow]
        if scenario.colluders and scenario.collusion == "slow-helpers":
            paths = self._held_back(paths, seats, self._meets_a_colluder(seats, rng))
        return paths

    def _meets_a_colluder(self, seats: Ints, rng: np.random.Generator) -> Bools:
        """For each circuit through a rival. A covert one has two helpers."""
        chance = 1 - (1 - self._scenario.colluders) ** (1 + self._is_covert[seats])
        chance *= self._relays.attackers.is_rival[seats]
        meets: Bools = rng.random((len(seats), 2, self._scenario.max_width)) < chance[:, None, None]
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
            paths = self._held_back(paths, np.arange(len(circuits)), self._fickle & (circuits[:, 1:, None] > 0))
        limits = np.where(np.arange(scenario.max_width) < circuits[:, :, None], paths.limits, 0.0)
        _, ceilings = probe_ceilings(np.full(len(limits), link), limits.sum(axis=2))
        exact, full = crowd.share(
            replace(paths, limits=limits), ceilings, self._is_covert & (not scenario.favours_covert)
        )
        rates = np.clip(exact * np.exp(draw_errors(len(exact), scenario, rng)[:, :1]), MIN_RATE, MAX_RATE / 2)
        rates, on_link = (rates * (circuits > 0)).tolist(), (exact.sum(axis=1) >= FULL_LINK * link).tolist()
        return {
            seat: Step(
                take.circuits,
                (rates[seat][0], rates[seat][1]),
                take.seconds,
                scenario.noise,
                replaced=seat in replaced,
                limit="link" if on_link[seat] else None,
            )
            for seat, take in takes.items()
        }, full


def _replace_slow(limits: Floats, others: Floats, last: Step) -> bool:
    """Of one relay's paths. True if probe 1 changed."""
    slow = limits < SLOW_SHARE * max(last.rates) / last.circuits[0]
    slow[:, last.circuits[0] :] = False
    limits[slow] = others[slow]
    return bool(slow[0].any())


def _readings(visits: dict[int, Visit], filled: Bools, seconds: float) -> Readings:
    columns, details = np.zeros((len(filled), 6)), {}
    for seat, visit in visits.items():
        verdict = visit.verdict
        marks = marks_of(verdict.limit, verdict.marks, is_covert=visit.is_covert)
        columns[seat] = verdict.pair.alone.total, *verdict.pair.both.rates, marks, visit.received, verdict.pair.width
        filled[seat] &= verdict.limit == "target"
        details[visit.fingerprint] = {"limit": verdict.limit, "steps": tuple(visit.steps), "covert": visit.is_covert}
    m1, first, m2, bits, received, width = columns.T
    return Readings(m1, m2, first, bits.astype(np.int64), filled, received, width.astype(np.int64), seconds, details)
