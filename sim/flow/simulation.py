"""Algorithm 1: clients follow the weights, probes measure, and the estimates become the next weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from estimator.interface import MAX_RATE, Estimator, Load
from estimator.joint import JointTest
from estimator.log.record import MIN_RATE
from estimator.methods.names import ACTUAL, SINGLE_CIRCUIT_METHODS, UNTOLD_METHODS
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.support.arrays import Bools, Floats
from estimator.tracker import Estimates, Tracker
from sim.flow.network.authorities import Authorities
from sim.flow.network.population import Population
from sim.flow.network.self_reports import SelfReports
from sim.flow.results import Outcome, PassCost, Snapshot, summarise
from sim.flow.scanner.circuits import Crowd
from sim.flow.scanner.joint_probing import JointScanner
from sim.flow.scanner.probing import Readings, probe
from sim.flow.scanner.scene import Scene
from sim.flow.scanner.schedule import Shift
from sim.flow.scanner.wide_probing import WideScanner
from sim.flow.scenario import HOUR, START, Scenario
from sim.flow.traffic.allocation import Flows, carried_traffic, fair_levels, flow_rates
from sim.flow.traffic.clients import Clients

_LEAST_SHARE = 1e-9
_HISTORY_DRAWS = 12


@dataclass
class Simulation:
    """One method in closed loop. Under one seed, all methods meet the same relays and the same random numbers."""

    scenario: Scenario
    method: str | Estimator
    threads: int = 1

    def __post_init__(self) -> None:
        self.population = Population(self.scenario)
        self.epoch = 0
        self._clients = Clients(_with_demand(self.scenario, self.population), self.threads)
        self._authorities = Authorities(self.scenario, self.population)
        self._weight = self._authorities.first_weights()
        self.self_reports = SelfReports(self.scenario, self.population)
        self._first_misplaced = self._snapshot(self._weight).misplaced()
        self._tracker = None if self.method == ACTUAL else Tracker(self._estimator())
        self._set_up_scanners()

    def _set_up_scanners(self) -> None:
        self._time = START
        widens = self.scenario.max_width > 1 and self.method not in SINGLE_CIRCUIT_METHODS
        self._scanner = WideScanner(self.scenario, self.population) if widens else None
        self._joint = (
            JointScanner(self.scenario, self.population, self._scanner)
            if self._scanner and self.scenario.joint_share
            else None
        )
        self._was_measured = np.zeros(len(self.population), bool)

    def run(self, on_pairs: Callable[[Pairs], None] = lambda pairs: None) -> Outcome:
        errors = []
        for _ in range(self.scenario.epochs):
            on_pairs(self.step())
            errors.append(self.snapshot.errors())
        return summarise(self.snapshot, errors, self.client_rates(self._weight), self._first_misplaced, self.last_pass)

    def step(self) -> Pairs:
        """Run one epoch, and leave its estimates in `snapshot`."""
        if self.epoch:
            departed = self.population.advance()
            self._clients.lose_guards(departed)
            self.self_reports.replace(departed)
            self._was_measured &= ~departed
            self._weight[departed] = np.median(self._weight)
        if self._tracker is None:
            self._weight = self.population.capacity.copy()
        pairs = self._measure(np.random.default_rng([self.scenario.seed, 2, self.epoch]))
        self.snapshot = self._estimate(pairs)
        known = np.isfinite(self.snapshot.estimate)
        weight = np.where(known, self.snapshot.estimate, np.median(self.snapshot.estimate[known]) if known.any() else 1)
        if self._tracker:
            weight = self._authorities.consensus(weight)
        self._weight = self._bounded(weight)
        self.epoch += 1
        return pairs

    def client_rates(self, weight: Floats) -> Floats:
        """What clients get under `weight` at the day's mean load, with no probe running."""
        rng = np.random.default_rng([self.scenario.seed, 3])
        flows = self._clients.arrive(self.population.as_used(self.population.probabilities(weight), rng), None, rng)
        return flow_rates(flows, fair_levels(flows, self.population.client_capacity, np.zeros((len(weight), 2))))

    def told_load(self) -> Load:
        """The paper's methods learn the true count, and the mean rate under perfect weights. Ours never do."""
        if not self.scenario.tell_load or self.method in UNTOLD_METHODS:
            return Load()
        rates = self.client_rates(self.population.capacity)
        return Load(self.scenario.mean_clients, float(rates.mean()) if len(rates) else 1.0)

    @staticmethod
    def _bounded(weight: Floats) -> Floats:
        bounded: Floats = np.clip(weight, max(weight.max() * _LEAST_SHARE, MIN_RATE), MAX_RATE)
        return bounded

    def _usual_traffic(self) -> Floats:
        """Each relay's mean under the present weights. A few draws stand for the hours of five days."""
        rng, relays = np.random.default_rng([self.scenario.seed, 8]), self.population
        p = relays.probabilities(self._weight)
        draws = (self._clients.arrive(relays.as_used(p, rng), None, rng) for _ in range(_HISTORY_DRAWS))
        mean: Floats = np.mean([carried_traffic(flows, relays.client_capacity) for flows in draws], axis=0)
        return mean

    def _estimator(self) -> Estimator:
        if isinstance(self.method, str):
            return build_estimator(self.method, self.told_load(), self.scenario.tolerance)
        return self.method

    def _set_scene(self, hour: float, rng: np.random.Generator) -> tuple[Scene, Flows]:
        """Draws the clients under the present weights. It also draws which relays a pass is to measure."""
        scenario, relays, reports = self.scenario, self.population, self.self_reports
        relays.popularity.move_to(hour)
        if scenario.reports and not self.epoch:
            reports.start_history(self._usual_traffic())
        weight = np.minimum(self._weight * np.exp(scenario.weight_jitter * rng.standard_normal(len(relays))), MAX_RATE)
        p = relays.probabilities(weight)
        self._measured = rng.permutation(len(relays)) < max(round(scenario.measured_share * len(relays)), 1)
        flows = self._clients.arrive(relays.as_used(p, rng), hour, rng)
        carried = carried_traffic(flows, relays.client_capacity)
        return Scene(relays, weight, p, carried, reports.observed(weight, carried), reports.relayed(carried)), flows

    def _crowd_of(self, flows: Flows) -> Crowd:
        relays = self.population
        return Crowd(
            flows,
            relays.capacity,
            self.threads,
            relays.attackers,
            self.scenario,
            relays.client_cost,
            relays.back_off_offset,
        )

    def _measure(self, rng: np.random.Generator) -> Pairs:
        scenario, relays, time, shift = self.scenario, self.population, self._time, Shift()
        scene, flows = self._set_scene((time - START) / HOUR, rng)
        joint, joint_bytes = tuple[JointTest, ...](), 0.0
        self._was_measured |= self._measured
        if self._scanner:
            crowd = self._crowd_of(flows)
            readings = self._scanner.measure(crowd, scene.weight, np.flatnonzero(self._measured), rng, shift)
            if self._joint:
                self._joint.earn(float(readings.received.sum()))
                self._joint.survey(np.flatnonzero(self._was_measured).tolist(), scene.weight, time)
                joint, joint_bytes = self._joint.test(crowd, scene.p, time, shift, rng)
        else:
            extras = relays.is_far, relays.attackers, relays.client_cost, relays.back_off_offset
            readings = probe(flows, relays.capacity, self._measured, scenario, rng, self.threads, *extras)
        self.details, self.last_pass = readings.details, self._cost(readings, joint_bytes)
        self._time += HOUR * max(math.ceil(shift.now / HOUR), 1)
        return scene.pairs(readings, time, joint)

    def _cost(self, readings: Readings, joint_bytes: float) -> PassCost:
        received, link = float(readings.received.sum()), self.scenario.scanner_link
        filled = float(np.average(readings.filled, weights=self.population.capacity))
        seconds = readings.seconds or (received / link if link else None)
        # Joint tests are taken to move their bytes at the pairs' mean rate.
        hours = seconds and seconds / HOUR * (1 + joint_bytes / max(received, 1))
        return PassCost(received + joint_bytes, hours, filled, joint_bytes)

    def _snapshot(self, estimate: Floats) -> Snapshot:
        relays, listed = self.population, self.population.is_listed
        identity, classes = relays.identity[listed], relays.classes[listed]
        return Snapshot(relays.fingerprints, identity, classes, relays.capacity[listed], estimate[listed])

    def _snapshot_of(self, found: Estimates, by_seat: dict[str, Floats], counts: Bools | bool = True) -> Snapshot:
        """The estimates that count, as those that have lapsed do not."""
        assert self._tracker
        capacity, low, high = (np.where(counts, by_seat[name], np.nan) for name in ("capacity", "low", "high"))
        listed, has_intervals = self.population.is_listed, found.low is not None
        return replace(
            self._snapshot(capacity),
            low=low[listed] if has_intervals else None,
            high=high[listed] if has_intervals else None,
            has_scale=self._tracker.estimator.has_scale,
            load=found.load,
        )

    def _estimate(self, pairs: Pairs) -> Snapshot:
        if self._tracker is None:
            return self._snapshot(self.population.capacity.copy())
        self._tracker.feed(pairs)
        self.estimates = found = self._tracker.estimates()
        if self._scanner:
            self._scanner.suspected = found.suspected()
        return self._snapshot_of(found, self.population.by_seat(found))


def _with_demand(scenario: Scenario, relays: Population) -> Scenario:
    """Turns a utilisation into the mean demand that gives it."""
    if not scenario.utilisation or not scenario.mean_clients:
        return scenario
    traffic = scenario.utilisation * relays.capacity.sum() / (3 if scenario.paths == "three-relay" else 1)
    return replace(scenario, utilisation=None, demand_mean=float(np.clip(traffic / scenario.mean_clients, 1, 1e10)))
