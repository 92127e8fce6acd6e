"""One authority's scanner in real time: the real budget and order of visits, an hour at a time."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from estimator.pairs import Pairs
from estimator.parsing.values import parse_budget
from estimator.support.arrays import Array, Bools, Floats
from estimator.tracker import Tracker
from prober.policy.budget import Budget
from prober.policy.link_budget import BOOKABLE_LINK
from prober.policy.visiting_order import SIGNS, STANDING, visiting_order
from sim.flow.network.population import Population
from sim.flow.scanner.circuits import Crowd
from sim.flow.scanner.joint_probing import JointScanner
from sim.flow.scanner.scene import Scene
from sim.flow.scanner.schedule import Shift
from sim.flow.scanner.wide_probing import WideScanner
from sim.flow.scenario import HOUR, START, Scenario

# Visits are simulated before they are scheduled, so more than should fit into the hour.
_SPARE_VISITS = 2.0


class ScannerService:
    """Arrays are indexed by seat. Times count from the start of the simulation."""

    def __init__(self, scenario: Scenario, relays: Population, tracker: Tracker, number: int) -> None:
        self._relays, self._tracker, self._rng = relays, tracker, np.random.default_rng([scenario.seed, 10, number])
        self._budget = Budget(parse_budget(scenario.daily_budget), 0.0)
        self._fastest = min(self._budget.rate, BOOKABLE_LINK * (scenario.scanner_link or math.inf))
        is_frugal = math.isfinite(self._budget.rate)
        is_short = is_frugal if scenario.short_visits is None else scenario.short_visits
        self._scanner = WideScanner(scenario, relays, is_frugal, is_short and not tracker.estimator.needs_m1)
        joint_scenario = replace(scenario, seed=scenario.seed + number)
        self._joint = (
            JointScanner(joint_scenario, relays, self._scanner, self._budget.rate) if scenario.joint_share else None
        )
        self._now, self._visited_at = 0.0, np.full(len(relays), -np.inf)
        self._signs = np.full(len(relays), np.nan, SIGNS)
        self.estimates = tracker.estimates()
        self.by_seat = relays.by_seat(self.estimates)
        self.spent_by_day: Counter[int] = Counter()
        self.joint_bytes = 0.0
        self.filled = np.zeros(len(relays), bool)
        """By each relay's last visit."""

    @property
    def vote(self) -> Floats:
        """NaN for a relay without a pair. No simulated visit fails, so no vote lapses."""
        return np.where(np.isfinite(self._visited_at), self.by_seat["capacity"], np.nan)

    def forget(self, departed: Bools) -> None:
        self._visited_at[departed], self.filled[departed] = -np.inf, False

    def survey(self, scene: Scene) -> None:
        """Renews the expected costs, and lines up joint tests. An address waits until all its relays had a turn."""
        self._rates = self._scanner.rates(scene.weight)
        if self._joint:
            address, present = self._relays.address, self._relays.is_listed
            is_ready = present & ~np.isin(address, address[present & np.isinf(self._visited_at)])
            self._joint.survey(np.flatnonzero(is_ready).tolist(), scene.weight, START + self._now)

    def scan(self, scene: Scene, crowd: Crowd, hour: int) -> Pairs:
        """The hour's joint tests and then its visits. Their details stay in `readings`."""
        shift = Shift(self._budget, hour * HOUR, (hour + 1) * HOUR, max(self._now, hour * HOUR))
        epoch, signs = START + hour * HOUR, self._current_signs(scene)
        joint, joint_bytes = self._joint.test(crowd, scene.p, epoch, shift, self._rng) if self._joint else ((), 0.0)
        seats = self._next_seats(scene, signs) if shift.now < shift.end else np.empty(0, np.int64)
        self.readings = readings = self._scanner.measure(crowd, scene.weight, seats, self._rng, shift)
        visited, self._now = np.isfinite(readings.ended), max(shift.now, shift.end)
        # Under a budget, the first pass does not wait for joint tests.
        earning = readings.received[np.isfinite(self._visited_at) | math.isinf(self._budget.rate)]
        self._visited_at[visited] = shift.start + readings.ended[visited]
        self._signs[visited], self.filled[visited] = signs[visited], readings.filled[visited]
        for time, size in shift.spent:
            self.spent_by_day[int(time // (24 * HOUR))] += round(size)
        self.joint_bytes += joint_bytes
        if self._joint:
            self._joint.earn(float(earning.sum()))
        self._tracker.feed(pairs := scene.pairs(readings, epoch, joint))
        self.estimates = self._tracker.estimates()
        self.by_seat, self._scanner.suspected = self._relays.by_seat(self.estimates), self.estimates.suspected()
        return pairs

    def _current_signs(self, scene: Scene) -> Array:
        relays = self._relays
        columns = [relays.address, relays.advertised(scene.carried), scene.observed, scene.relayed]
        return np.rec.fromarrays(columns, SIGNS)

    def _next_seats(self, scene: Scene, signs: Array) -> Array:
        standing, listed = np.zeros(len(self._relays), STANDING), np.flatnonzero(self._relays.is_listed)
        standing["waited"] = standing["age"] = self._now - self._visited_at
        standing["capacity"], standing["doubt"] = self.by_seat["capacity"], self.by_seat["doubt"]
        standing["rate"] = self._rates
        standing["then"], standing["now"] = self._signs, signs
        order = listed[visiting_order(standing[listed], self._rng)]
        return self._scanner.within(order, scene.weight, _SPARE_VISITS * HOUR * self._fastest)
