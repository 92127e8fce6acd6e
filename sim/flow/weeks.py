"""A simulation of days or weeks: scanners with a budget visit a changing network, and their votes steer its clients."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from estimator.interface import Estimator
from estimator.methods.names import SINGLE_CIRCUIT_METHODS
from estimator.pairs import Pairs
from estimator.support.arrays import Bools, Floats
from estimator.tracker import Tracker
from sim.flow.network.authorities import UNMEASURED_WEIGHT
from sim.flow.results import Day, Outcome, PassCost, Snapshot, summarise
from sim.flow.scanner.service import ScannerService
from sim.flow.scenario import HOURS_A_DRAW, Scenario
from sim.flow.simulation import Simulation


def simulation_of(scenario: Scenario, method: str | Estimator, threads: int = 1) -> Simulation:
    return (Weeks if scenario.days else Simulation)(scenario, method, threads)


class Weeks(Simulation):
    """An epoch is an hour. The first DiProber is the one that is logged and scored."""

    def _set_up_scanners(self) -> None:
        scenario = self.scenario
        if self.method in SINGLE_CIRCUIT_METHODS:
            scenario = replace(scenario, max_width=1, joint_share=0, covert_share=0, two_hops=True, colluders=0)
        estimator = self._tracker.estimator if self._tracker else None
        estimators = [estimator, *(copy.deepcopy(estimator) for _ in range(scenario.diprobers - 1))]
        self.services = [
            ScannerService(scenario, self.population, Tracker(e), n) for n, e in enumerate(estimators) if e
        ]

    def run(self, on_pairs: Callable[[Pairs], None] = lambda pairs: None) -> Outcome:
        errors, days = [], []
        for day in range(self.scenario.days or 0):
            for _ in range(24):
                on_pairs(self.step())
            final, listed = self.snapshot, self.population.is_listed
            weight, is_known, covered = self._consensus()[listed], np.isfinite(final.estimate), final.coverage()
            errors.append(final.errors() | {"misplaced": final.completed_by(weight).misplaced()})
            days.append(
                Day(
                    day + 1,
                    self.services[0].spent_by_day[day] if self.services else 0,
                    errors[-1]["misplaced"],
                    float(np.nanmean(covered)) if np.isfinite(covered).any() else None,
                    replace(final, estimate=weight).misplaced(),
                    float(np.average(is_known, weights=final.truth)),
                )
            )
        outcome = summarise(
            self.snapshot, errors, self.client_rates(self._weight), self._first_misplaced, self._total(days)
        )
        return replace(outcome, by_day=days)

    def step(self) -> Pairs:
        relays, hour = self.population, self.epoch
        changed = self._advance() if hour else np.zeros(len(relays), bool)
        if hour % HOURS_A_DRAW == 0:
            self._weight = np.where(relays.is_listed, self._consensus() if hour else self._weight, 0.0)
            self._scene, flows = self._set_scene(hour, np.random.default_rng([self.scenario.seed, 2, hour]))
            self._crowd = self._crowd_of(flows)
            for service in self.services:
                service.survey(self._scene)
        else:
            self._vacate(changed)
        self.epoch += 1
        logs = [service.scan(self._scene, self._crowd, hour) for service in self.services]
        for service in self.services:
            self.self_reports.note_floods(service.readings.flood + self._scene.carried * (service.readings.flood > 0))
        self.details = self.services[0].readings.details if logs else {}
        self.snapshot = self._scored()
        return logs[0] if logs else Pairs.of(relays.fingerprints, [], [])

    def _advance(self) -> Bools:
        """Moves the relays on by an hour. Returns the seats whose relay has come or gone."""
        was_listed, departed = self.population.is_listed, self.population.advance()
        self._clients.lose_guards(changed := departed | (was_listed != self.population.is_listed))
        self.self_reports.replace(changed)
        self._authorities.follow(departed)
        for service in self.services:
            service.forget(departed)
        return np.asarray(changed)

    def _vacate(self, seats: Bools) -> None:
        """Until the clients are drawn again, a relay that has just come has none, and no weight to speak of."""
        scene = self._scene
        self._crowd.vacate(seats)
        scene.weight[seats], scene.relayed[seats] = UNMEASURED_WEIGHT, np.nan
        scene.p[seats] = scene.carried[seats] = scene.observed[seats] = 0

    def _consensus(self) -> Floats:
        if not self.services:
            return self.population.capacity.copy()
        raised = self.self_reports.raised_by_floods() if self.scenario.floods_raise_votes else 1.0
        return self._bounded(self._authorities.consensus(*(service.vote for service in self.services), raised=raised))

    def _scored(self) -> Snapshot:
        if not self.services:
            return self._snapshot(self.population.capacity.copy())
        ours = self.services[0]
        self.estimates = ours.estimates
        return self._snapshot_of(ours.estimates, ours.by_seat, np.isfinite(ours.vote))

    def _total(self, days: list[Day]) -> PassCost:
        if not self.services:
            return PassCost(0.0, None, np.nan)
        ours, relays = self.services[0], self.population
        filled = float(np.average(ours.filled, weights=relays.capacity * relays.is_listed))
        return PassCost(sum(day.bytes for day in days), 24.0 * len(days), filled, ours.joint_bytes)
