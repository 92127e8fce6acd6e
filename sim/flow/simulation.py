"""Algorithm 1: clients follow the weights, probes measure, and the estimates become the next weights."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.errors import InputError
from estimator.interface import MAX_RATE, Estimator, Load
from estimator.log.measurements import from_records
from estimator.log.record import MIN_RATE, Record
from estimator.methods.names import ACTUAL, SINGLE_CIRCUIT_METHODS
from estimator.pairs import Pairs
from estimator.plugins import AnyMethod, estimator_of, loaded
from estimator.tracker import Estimates, Tracker
from prober.core.network import NetworkView
from prober.core.settings import Settings
from prober.settings.resolving import OwnOrder
from sim.flow.driver import Driver
from sim.flow.network.authorities import Authorities
from sim.flow.network.population import Population
from sim.flow.network.self_reports import SelfReports
from sim.flow.probing.crowd import Crowd
from sim.flow.probing.fixed_width import probe
from sim.flow.probing.scene import Scene
from sim.flow.results import ClientsLot, Outcome, PassCost, Snapshot, summarise
from sim.flow.scenario import HOUR, START, Scenario
from sim.flow.traffic.allocation import Flows, carried_traffic, fair_levels, flow_rates
from sim.flow.traffic.clients import Clients
from sim.flow.world import Hook, apply_hook

_LEAST_SHARE = 1e-9
_HISTORY_DRAWS = 12


@dataclass
class Simulation:
    """One method in closed loop. Under one seed, all methods meet the same relays and the same random numbers."""

    scenario: Scenario
    method: AnyMethod
    threads: int = 1
    before_epoch: Hook | str | None = None
    order: Any = None
    """The user's order of visits, its class, or its name."""

    def __post_init__(self) -> None:
        if self.order and not self.scenario.runs_the_scanner:
            raise InputError("An order of visits needs the real scanner. Set days, or max_width above 1.")
        self._hook: Hook | None = copy.deepcopy(loaded(self.before_epoch))
        self.population = Population(self.scenario)
        self.epoch = 0
        self._clients = Clients(_with_demand(self.scenario, self.population), self.threads)
        self._authorities = Authorities(self.scenario, self.population)
        self._weight = self._authorities.first_weights()
        self.self_reports = SelfReports(self.scenario, self.population)
        self._has_cheated = np.zeros(len(self.population), bool)
        self._first_misplaced = self._snapshot(self._weight).misplaced()
        self._tracker = None if self.method == ACTUAL else Tracker(self._estimator())
        self.estimates = Estimates([], np.empty(0))
        self.records: list[Record] = []
        """What the scanner logged in the last epoch. Probes of a fixed width have no scanner, and only give pairs."""
        self._time = START
        self._driver: Driver | None = None

    def run(self, on_pairs: Callable[[Pairs], None] = lambda pairs: None) -> Outcome:
        errors = []
        for _ in range(self.scenario.epochs):
            on_pairs(self.step())
            errors.append(self.snapshot.errors())
        return summarise(self.snapshot, errors, self.clients_under(self._weight), self._first_misplaced, self.last_pass)

    def step(self) -> Pairs:
        """Run one epoch, and leave its estimates in `snapshot`."""
        if self.epoch:
            departed = self.population.advance()
            self._clients.lose_guards(departed)
            self.self_reports.replace(departed)
            self._weight[departed] = np.median(self._weight)
        self._call_the_hook()
        if self._tracker is None:
            self._weight = self.population.capacity.copy()
        pairs = self._measure(np.random.default_rng([self.scenario.seed, 2, self.epoch]))
        snapshot, listed = self._estimate(pairs), self.population.is_listed
        known = np.isfinite(snapshot.estimate)
        weight = np.full(len(listed), np.median(snapshot.estimate[known]) if known.any() else 1.0)
        weight[np.flatnonzero(listed)[known]] = snapshot.estimate[known]
        if self._tracker:
            weight = self._authorities.consensus(weight if weight.any() else np.ones(len(weight)))
        self._weight = self._bounded(weight)
        self.snapshot = replace(snapshot, weight=self._weight[listed])
        self.epoch += 1
        return pairs

    def _call_the_hook(self) -> bool:
        """Returns whether it changed the world."""
        if not self._hook:
            return False
        relays, was_listed = self.population, self.population.is_listed
        estimate, _, _ = relays.by_seat(self.estimates)
        has_changed = apply_hook(self._hook, self.epoch, relays, self._weight, estimate)
        self._clients.lose_guards(was_listed & ~relays.is_listed)
        self.self_reports.replace(~was_listed & relays.is_listed)
        self._has_cheated |= (relays.claims != 1) | relays.attackers.favours
        return has_changed

    def clients_under(self, weight: Floats) -> ClientsLot:
        """How clients fare under these weights at the day's mean load, with no probe running."""
        rng, relays = np.random.default_rng([self.scenario.seed, 3]), self.population
        flows = self._clients.arrive(relays.as_used(relays.probabilities(weight * relays.is_listed), rng), None, rng)
        levels = fair_levels(flows, relays.client_capacity, np.zeros((len(weight), 2)))
        is_full = np.append(np.isfinite(levels), False)
        return ClientsLot(flow_rates(flows, levels), np.asarray(is_full[flows.hops].any(axis=1)))

    def told_load(self) -> Load:
        """The paper's methods learn the true count, and the mean rate under perfect weights. Ours never do."""
        if not self.scenario.tell_load or self.method not in SINGLE_CIRCUIT_METHODS:
            return Load()
        rates = self.clients_under(self.population.capacity).rates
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
        return estimator_of(self.method, self.told_load(), self.scenario.tolerance)

    def _set_scene(self, hour: float, rng: np.random.Generator) -> tuple[Scene, Flows]:
        """Draws the clients under the present weights. It also draws which relays a pass is to measure."""
        scenario, relays, reports = self.scenario, self.population, self.self_reports
        relays.popularity.move_to(hour)
        if scenario.reports and not self.epoch:
            reports.start_history(self._usual_traffic())
        weight = np.minimum(self._weight * np.exp(scenario.weight_jitter * rng.standard_normal(len(relays))), MAX_RATE)
        p = relays.probabilities(weight * relays.is_listed)
        self._measured = rng.permutation(len(relays)) < max(round(scenario.measured_share * len(relays)), 1)
        self._measured &= relays.is_listed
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

    def _settings(self) -> Settings:
        needs_m1 = self._tracker is not None and self._tracker.estimator.needs_m1
        settings = self.scenario.scanner_settings(self.method in SINGLE_CIRCUIT_METHODS, needs_m1)
        return replace(settings, order=OwnOrder(self.order)) if self.order else settings

    def _measure(self, rng: np.random.Generator) -> Pairs:
        scenario, relays = self.scenario, self.population
        scene, flows = self._set_scene((self._time - START) / HOUR, rng)
        if scenario.max_width > 1 and self.method not in SINGLE_CIRCUIT_METHODS:
            return self._scan(scene.view(), self._crowd_of(flows))
        extras = relays.is_far, relays.attackers, relays.client_cost, relays.back_off_offset
        readings = probe(flows, relays.capacity, self._measured, scenario, rng, self.threads, *extras)
        received = float(readings.received.sum())
        hours = received / scenario.scanner_link / HOUR if scenario.scanner_link else None
        self.last_pass = PassCost(received, hours, self._share_of_capacity(readings.filled))
        pairs = scene.pairs(readings, self._time)
        self._time += HOUR
        return pairs

    def _scan(self, view: NetworkView, crowd: Crowd) -> Pairs:
        """One pass of the real scanner. The next begins at a full hour."""
        relays = self.population
        driver = self._driver = self._driver or Driver(self._settings(), self.scenario, relays, view)
        driver.core.see(view)
        driver.core.only = [relays.names[seat] for seat in np.flatnonzero(self._measured).tolist()]
        before = driver.downloaded
        self.records = driver.scan(crowd, self._time, self.estimates)
        hours = (driver.now - self._time) / HOUR
        filled = self._share_of_capacity(driver.filled & self._measured)
        self.last_pass = PassCost(driver.downloaded - before, hours, filled, joint_bytes(self.records))
        self._time += HOUR * max(math.ceil(hours), 1)
        return self._numbered(from_records(self.records).pairs)

    def _numbered(self, pairs: Pairs) -> Pairs:
        """The same pairs, with each relay's index among all that will ever be present."""
        identities = self.population.identities_of(pairs.fingerprints)
        return replace(pairs, fingerprints=self.population.fingerprints, relay=identities[pairs.relay])

    def _share_of_capacity(self, seats: Bools) -> float:
        relays = self.population
        return float(np.average(seats, weights=relays.capacity * relays.is_listed))

    def _snapshot(self, estimate: Floats) -> Snapshot:
        relays, listed = self.population, self.population.is_listed
        identity, classes = relays.identity[listed], relays.classes[listed]
        truth, cheats = relays.capacity[listed], self._cheats()[listed]
        return Snapshot(relays.fingerprints, identity, classes, truth, estimate[listed], cheats=cheats)

    def _cheats(self) -> Bools:
        relays, attackers = self.population, self.population.attackers
        lies = relays.lies | (self.self_reports.lies_of_traffic & self.scenario.reports)
        return lies | attackers.favours | attackers.colludes | attackers.hides_a_link | self._has_cheated

    def _snapshot_of(self, found: Estimates) -> Snapshot:
        assert self._tracker
        capacity, low, high = self.population.by_seat(found)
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
        self.estimates = self._tracker.estimates()
        return self._snapshot_of(self.estimates)


def joint_bytes(records: list[Record]) -> float:
    return float(sum(record.received for record in records if record.type == "joint"))


def _with_demand(scenario: Scenario, relays: Population) -> Scenario:
    """Turns a utilisation into the mean demand that gives it."""
    if not scenario.utilisation or not scenario.mean_clients:
        return scenario
    traffic = scenario.utilisation * relays.capacity.sum() / (3 if scenario.paths == "three-relay" else 1)
    return replace(scenario, utilisation=None, demand_mean=float(np.clip(traffic / scenario.mean_clients, 1, 1e10)))
