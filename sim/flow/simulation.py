"""Algorithm 1: clients follow the weights, probes measure, and the estimates become the next weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from estimator.interface import MAX_RATE, Estimator, Load
from estimator.joint import JointTest
from estimator.log.record import MIN_RATE
from estimator.methods.names import ACTUAL, SINGLE_CIRCUIT_METHODS, UNTOLD_METHODS
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.support.arrays import Floats
from estimator.tracker import Tracker
from sim.flow.network.authorities import Authorities
from sim.flow.network.population import Population
from sim.flow.network.self_reports import SelfReports
from sim.flow.results import Outcome, PassCost, Snapshot, summarise
from sim.flow.scanner.circuits import Crowd
from sim.flow.scanner.joint_probing import JointScanner
from sim.flow.scanner.probing import Readings, probe
from sim.flow.scanner.wide_probing import WideScanner
from sim.flow.scenario import Scenario
from sim.flow.traffic.allocation import carried_traffic, fair_levels, flow_rates
from sim.flow.traffic.clients import Clients

START = 1767225600  # 2026-01-01, at midnight.
EPOCH_SECONDS = 3600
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
        self._place = {fingerprint: i for i, fingerprint in enumerate(self.population.fingerprints)}
        self._authorities = Authorities(self.scenario, self.population)
        self._weight = self._authorities.first_weights()
        self.self_reports = SelfReports(self.scenario, self.population)
        self._first_misplaced = self._snapshot(self._weight).misplaced()
        self._tracker = None if self.method == ACTUAL else Tracker(self._estimator())
        widens = self.scenario.max_width > 1 and self.method not in SINGLE_CIRCUIT_METHODS
        self._scanner = WideScanner(self.scenario, self.population) if widens else None
        self._joint = JointScanner(self.scenario, self.population) if widens and self.scenario.joint_share else None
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
        if self.scenario.reports and not self.epoch:
            self.self_reports.start_history(self._usual_traffic())
        pairs = self._measure(np.random.default_rng([self.scenario.seed, 2, self.epoch]))
        self.snapshot = self._estimate(pairs)
        known = np.isfinite(self.snapshot.estimate)
        weight = np.where(known, self.snapshot.estimate, np.median(self.snapshot.estimate[known]) if known.any() else 1)
        if self._tracker:
            weight = self._authorities.consensus(weight)
        self._weight = np.clip(weight, max(weight.max() * _LEAST_SHARE, MIN_RATE), MAX_RATE)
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

    def _measure(self, rng: np.random.Generator) -> Pairs:
        scenario, relays = self.scenario, self.population
        weight = np.minimum(self._weight * np.exp(scenario.weight_jitter * rng.standard_normal(len(relays))), MAX_RATE)
        p = relays.probabilities(weight)
        measured = rng.permutation(len(relays)) < max(round(scenario.measured_share * len(relays)), 1)
        flows = self._clients.arrive(relays.as_used(p, rng), self.epoch, rng)
        time, joint, joint_bytes = START + EPOCH_SECONDS * self.epoch, tuple[JointTest, ...](), 0.0
        self._was_measured |= measured
        if self._scanner:
            crowd = Crowd(flows, relays.capacity, self.threads, relays.attackers, scenario, relays.client_cost)
            readings = self._scanner.measure(crowd, weight, measured, rng)
            if self._joint:
                needs = self._scanner.needs(weight, np.flatnonzero(self._was_measured).tolist())
                joint, joint_bytes = self._joint.test(crowd, needs, weight, p, time, readings.received.sum(), rng)
        else:
            readings = probe(
                flows,
                relays.capacity,
                measured,
                scenario,
                rng,
                self.threads,
                relays.is_far,
                relays.attackers,
                relays.client_cost,
            )
        self.details = readings.details
        self.last_pass = self._cost(readings, joint_bytes)
        carried = carried_traffic(flows, relays.client_capacity)
        seats = np.flatnonzero(measured)[np.argsort(relays.identity[measured])]
        rates = {
            "m1": readings.m1,
            "m2": readings.m2,
            "first": readings.first,
            "weight": weight,
            "observed": self.self_reports.observed(weight, carried),
            "relayed": self.self_reports.relayed(carried),
            "advertised": relays.advertised(carried),
        }
        return Pairs.of(
            relays.fingerprints,
            relays.identity[seats],
            p[seats],
            epoch=time,
            time=time,
            joint=joint,
            marks=readings.marks[seats],
            width=readings.width[seats],
            **{name: np.clip(rate[seats], MIN_RATE, MAX_RATE) for name, rate in rates.items()},
        )

    def _cost(self, readings: Readings, joint_bytes: float) -> PassCost:
        received, link = float(readings.received.sum()), self.scenario.scanner_link
        filled = float(np.average(readings.filled, weights=self.population.capacity))
        seconds = readings.seconds or (received / link if link else None)
        # Joint tests are taken to move their bytes at the pairs' mean rate.
        hours = seconds and seconds / 3600 * (1 + joint_bytes / max(received, 1))
        return PassCost(received + joint_bytes, hours, filled, joint_bytes)

    def _snapshot(self, estimate: Floats) -> Snapshot:
        relays = self.population
        return Snapshot(relays.fingerprints, relays.identity.copy(), relays.classes, relays.capacity.copy(), estimate)

    def _estimate(self, pairs: Pairs) -> Snapshot:
        relays = self.population
        if self._tracker is None:
            return self._snapshot(relays.capacity.copy())
        self._tracker.feed(pairs)
        found = self._tracker.estimates()
        if self._scanner:
            self._scanner.suspected = found.suspected()
        self.estimates = found
        places = [self._place[fingerprint] for fingerprint in found.fingerprints]

        def by_seat(values: Floats) -> Floats:
            everyone = np.full(len(self._place), np.nan)
            everyone[places] = values
            return everyone[relays.identity]

        low, high = (None if bound is None else by_seat(bound) for bound in (found.low, found.high))
        has_scale = self._tracker.estimator.has_scale
        return replace(
            self._snapshot(by_seat(found.capacity)), low=low, high=high, has_scale=has_scale, load=found.load
        )


def _with_demand(scenario: Scenario, relays: Population) -> Scenario:
    """Turns a utilisation into the mean demand that gives it."""
    if not scenario.utilisation or not scenario.mean_clients:
        return scenario
    traffic = scenario.utilisation * relays.capacity.sum() / (3 if scenario.paths == "three-relay" else 1)
    return replace(scenario, utilisation=None, demand_mean=float(np.clip(traffic / scenario.mean_clients, 1, 1e10)))
