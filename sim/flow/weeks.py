"""A simulation of days or weeks: scanners with a budget visit a changing network, and their votes steer its clients.

Each DiProber is the real scanner's core, and an epoch is an hour. Its authority follows the manual: it keeps its old
scanner until the first pass has given every relay a fair try, and from then on votes only what the bandwidth file has.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.log.history import History
from estimator.log.measurements import from_records
from estimator.log.record import Record
from estimator.pairs import Pairs
from estimator.plugins import AnyMethod
from estimator.tracker import Tracker
from estimator.v3bw.eligibility import NEWCOMER_SECONDS, FileOptions, eligibility_of
from prober.core.network import NetworkView
from sim.flow.driver import Driver
from sim.flow.network.authorities import UNMEASURED_WEIGHT
from sim.flow.network.population import Population
from sim.flow.probing.crowd import Crowd
from sim.flow.results import Day, Outcome, PassCost, summarise
from sim.flow.scenario import HOUR, HOURS_A_DRAW, START, Scenario
from sim.flow.simulation import Simulation, joint_bytes
from sim.flow.world import Hook

# Only the names of the listed relays matter for which of them have a value.
_ANY_RELAY = Record.about("", 0, advertised=0.0)


def simulation_of(
    scenario: Scenario, method: AnyMethod, threads: int = 1, before_epoch: Hook | str | None = None, order: Any = None
) -> Simulation:
    return (Weeks if scenario.days else Simulation)(scenario, method, threads, before_epoch, order)


class Authority:
    """One authority's DiProber, and its vote."""

    def __init__(self, driver: Driver, tracker: Tracker) -> None:
        self.driver = driver
        self.estimates = tracker.estimates()
        self._tracker = tracker
        self._history = History()
        self._unseen: list[Record] = []
        """The records that the history has yet to take. It is needed only for a vote."""
        self._has_switched = False

    def scan(self, view: NetworkView, crowd: Crowd, epoch: int) -> tuple[list[Record], Pairs]:
        """One hour."""
        self.driver.core.see(view)
        records = self.driver.scan(crowd, epoch, self.estimates, closes_at=epoch + HOUR, period=HOUR)
        self._unseen += records
        pairs = from_records(records).pairs
        self._tracker.feed(pairs)
        self.estimates = self._tracker.estimates()
        return records, pairs

    def vote(self, relays: Population, newcomers: Collection[str]) -> Floats | None:
        """By seat, with NaN for a relay that has no value. None until the authority has switched to DiProber."""
        self._history.add(from_records(self._unseen))
        self._unseen = []
        listed = dict.fromkeys((relays.names[seat] for seat in np.flatnonzero(relays.is_listed).tolist()), _ANY_RELAY)
        options = FileOptions(has_budget=self.driver.core.settings.has_budget, newcomers=newcomers)
        found = eligibility_of(self._history, self.driver.now, options, listed)
        self._has_switched |= found.is_enough and not found.waiting
        if not self._has_switched:
            return None
        capacity, _, _ = relays.by_seat(self.estimates)
        return np.where(np.isin(relays.identity, relays.identities_of(found.eligible)), capacity, np.nan)


class Weeks(Simulation):
    """The first DiProber is the one that is logged and scored."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._diprobers: list[Authority] = []
        self._listed_at = np.full(len(self.population), -np.inf)
        """By seat, the hour at which its relay joined the consensus."""
        self._spent_by_day: Counter[int] = Counter()
        self._joint_bytes = 0.0

    def _set_up_diprobers(self, view: NetworkView, tracker: Tracker) -> None:
        for number in range(self.scenario.diprobers):
            driver = Driver(self._settings(), self.scenario, self.population, view, number)
            self._diprobers.append(Authority(driver, Tracker(copy.deepcopy(tracker.estimator)) if number else tracker))

    def run(self, on_pairs: Callable[[Pairs], None] = lambda pairs: None) -> Outcome:
        errors, days = [], []
        for day in range(self.scenario.days or 0):
            for _ in range(24):
                on_pairs(self.step())
            weight = self._consensus()[self.population.is_listed]
            final = self.snapshot = replace(self.snapshot, weight=weight)
            is_known, covered = np.isfinite(final.estimate), final.coverage()
            errors.append(final.errors())
            days.append(
                Day(
                    day + 1,
                    self._spent_by_day[day],
                    errors[-1]["misplaced"],
                    float(np.nanmean(covered)) if np.isfinite(covered).any() else None,
                    replace(final, estimate=weight).misplaced(),
                    float(np.average(is_known, weights=final.truth)),
                )
            )
        outcome = summarise(
            self.snapshot, errors, self.clients_under(self._weight), self._first_misplaced, self._total(days)
        )
        return replace(outcome, by_day=days)

    def step(self) -> Pairs:
        relays, hour = self.population, self.epoch
        changed = self._advance() if hour else np.zeros(len(relays), bool)
        if self._call_the_hook() or hour % HOURS_A_DRAW == 0:
            self._weight = np.where(relays.is_listed, self._consensus() if hour else self._weight, 0.0)
            self._scene, flows = self._set_scene(hour, np.random.default_rng([self.scenario.seed, 2, hour]))
            self._crowd = self._crowd_of(flows)
        else:
            self._vacate(changed)
        self.epoch += 1
        if self._tracker is None:
            self.snapshot = self._snapshot(relays.capacity.copy())
            return Pairs.of(relays.fingerprints, [], [])
        return self._scan_an_hour(START + hour * HOUR, self._tracker)

    def _scan_an_hour(self, epoch: int, tracker: Tracker) -> Pairs:
        view = self._scene.view()
        if not self._diprobers:
            self._set_up_diprobers(view, tracker)
        ours = self._diprobers[0]
        before = ours.driver.downloaded
        (self.records, pairs), *_ = [each.scan(view, self._crowd, epoch) for each in self._diprobers]
        for floods in (each.driver.floods for each in self._diprobers):
            self.self_reports.note_floods(floods + self._scene.carried * (floods > 0))
        day = (epoch - START) // (24 * HOUR)
        self._spent_by_day[day] += round(ours.driver.downloaded - before)
        self._joint_bytes += joint_bytes(self.records)
        self.estimates = ours.estimates
        self.snapshot = self._snapshot_of(self.estimates)
        return self._numbered(pairs)

    def _advance(self) -> Bools:
        """Moves the relays on by an hour. Returns the seats whose relay has come or gone."""
        was_listed, departed = self.population.is_listed, self.population.advance()
        self._clients.lose_guards(changed := departed | (was_listed != self.population.is_listed))
        self.self_reports.replace(changed)
        self._authorities.follow(departed)
        self._listed_at[changed] = self.epoch
        for each in self._diprobers:
            each.driver.filled[departed] = False
        return np.asarray(changed)

    def _vacate(self, seats: Bools) -> None:
        """Until the clients are drawn again, a relay that has just come has none, and no weight to speak of."""
        scene = self._scene
        self._crowd.vacate(seats)
        scene.weight[seats], scene.relayed[seats] = UNMEASURED_WEIGHT, np.nan
        scene.p[seats] = scene.carried[seats] = scene.observed[seats] = 0

    def _consensus(self) -> Floats:
        relays = self.population
        if self._tracker is None:
            return relays.capacity.copy()
        is_new = HOUR * (self.epoch - self._listed_at) < NEWCOMER_SECONDS
        newcomers = {relays.names[seat] for seat in np.flatnonzero(is_new).tolist()}
        votes = [each.vote(relays, newcomers) for each in self._diprobers]
        raised = self.self_reports.raised_by_floods() if self.scenario.floods_raise_votes else 1.0
        return self._bounded(self._authorities.consensus(*votes, raised=raised))

    def _total(self, days: list[Day]) -> PassCost:
        if not self._diprobers:
            return PassCost(0.0, None, np.nan)
        filled = self._share_of_capacity(self._diprobers[0].driver.filled)
        return PassCost(sum(day.bytes for day in days), 24.0 * len(days), filled, self._joint_bytes)
