"""Algorithm 1: clients follow the weights, probes measure, and the estimates become the next weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Floats
from estimator.formats.record import MIN_RATE
from estimator.interface import MAX_RATE, Estimator, Load
from estimator.joint import JointTest
from estimator.methods.names import ACTUAL, SELF_CALIBRATING, SINGLE_CIRCUIT_METHODS
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.tracker import Tracker
from sim.flow.allocation import Flows, fair_levels, flow_rates
from sim.flow.authorities import Authorities
from sim.flow.bundles import Crowd
from sim.flow.clients import Clients
from sim.flow.joint_probing import JointScanner
from sim.flow.population import Population
from sim.flow.probing import Readings, probe
from sim.flow.results import Outcome, PassCost, Snapshot, summarise
from sim.flow.scenario import Scenario
from sim.flow.wide_probing import WideScanner

START = 1767225600  # 2026-01-01, at midnight.
EPOCH_SECONDS = 3600
_LEAST_SHARE = 1e-9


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
        self._weight = np.clip(weight, max(weight.max() * _LEAST_SHARE, MIN_RATE), MAX_RATE)
        self.epoch += 1
        return pairs

    def client_rates(self, weight: Floats) -> Floats:
        """What clients get under `weight` at the day's mean load, with no probe running."""
        rng = np.random.default_rng([self.scenario.seed, 3])
        flows = self._clients.arrive(self.population.as_used(self.population.probabilities(weight), rng), None, rng)
        return flow_rates(flows, fair_levels(flows, self.population.capacity, np.zeros((len(weight), 2))))

    def told_load(self) -> Load:
        """The paper's methods learn the true count, and the mean rate under perfect weights. diprober-net never."""
        if not self.scenario.tell_load or self.method == SELF_CALIBRATING:
            return Load()
        rates = self.client_rates(self.population.capacity)
        return Load(self.scenario.mean_clients, float(rates.mean()) if len(rates) else 1.0)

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
            crowd = Crowd(flows, relays.capacity, self.threads, relays.attackers)
            readings = self._scanner.measure(crowd, weight, measured, rng)
            if self._joint:
                needs = self._scanner.needs(weight, np.flatnonzero(self._was_measured).tolist())
                joint, joint_bytes = self._joint.test(crowd, needs, weight, p, time, readings.received.sum(), rng)
        else:
            readings = probe(
                flows, relays.capacity, measured, scenario, rng, self.threads, relays.is_far, relays.attackers
            )
        self.details = readings.details
        self.last_pass = self._cost(readings, joint_bytes)
        observed = relays.observe(weight)
        seats = np.flatnonzero(measured)[np.argsort(relays.identity[measured])]
        rates = {
            "m1": readings.m1,
            "m2": readings.m2,
            "first": readings.first,
            "weight": weight,
            "observed": observed,
            "advertised": relays.advertised(self._traffic(flows)),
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

    def _traffic(self, flows: Flows) -> Floats:
        """What each relay's clients ask of it, which only colluders need to know."""
        if not self.scenario.colluders or not len(flows.demand):
            return self.population.capacity
        asked = np.bincount(flows.hops.ravel(), np.repeat(flows.demand, 3), len(self.population) + 1)
        return asked[:-1].astype(float)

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
