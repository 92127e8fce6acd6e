"""What starts when: slots, periods, exclusions, the budget and the order."""

import math

import numpy as np
import pytest

from prober.core.scanner import Wait
from prober.core.settings import Settings
from tests.support.bench import NO_ESTIMATES, START, Bench, Relay, numbers, view_of
from tests.support.samples import fingerprint

DAY = 86400


def test_each_relay_gets_one_visit_and_no_more_run_at_once_than_there_are_slots():
    bench = Bench(20, slots=3)
    assert sorted(numbers(bench.epoch())) == list(range(20))
    assert bench.most_at_once == 3


def test_no_relay_is_visited_twice_in_a_period():
    bench = Bench(5)
    bench.epoch(period=DAY)
    assert bench.epoch(period=DAY) == []
    assert bench.scanner.seconds_until_due(bench.now, DAY) == START + DAY - bench.now
    bench.now = START + DAY
    assert len(bench.epoch(period=DAY)) == 5


def test_a_visit_that_was_logged_far_ahead_of_the_clock_delays_no_other():
    bench = Bench(5)
    bench.epoch(period=DAY)
    bench.now -= 10 * DAY
    assert len(bench.epoch(period=DAY)) == 5


def test_an_owners_interval_is_kept_and_an_excluded_relay_is_never_visited():
    relays = [Relay(number) for number in range(3)]
    bench = Bench(relays, view=view_of(relays, {0: math.inf, 1: 7 * DAY}))
    visited = []
    for _ in range(10):
        visited += numbers(bench.epoch())
        bench.now += DAY
    assert np.bincount(visited).tolist() == [0, 2, 10]


@pytest.mark.parametrize("is_excluded", [False, True])
def test_a_relay_that_leaves_or_is_excluded_during_an_epoch_is_not_visited(is_excluded):
    bench = Bench(2000)
    bench.scanner.begin(START, START, NO_ESTIMATES)
    excluded = view_of(bench.relays, dict.fromkeys(range(1, 2000), math.inf))
    bench.scanner.see(excluded if is_excluded else view_of(bench.relays[:1]))
    assert bench.scanner.next(START).relay.number == 0
    assert isinstance(bench.scanner.next(START), Wait)


def test_a_relay_whose_helpers_are_busy_is_passed_over_and_keeps_its_place():
    bench = Bench(3)
    bench.scanner.begin(START, START, NO_ESTIMATES)
    offered = []
    started = bench.scanner.next(START, lambda visit: offered.append(visit.relay) or len(offered) == 2)
    assert started.relay == offered[1]
    assert bench.scanner.next(START).relay == offered[0]


def test_nothing_starts_after_an_epoch_has_closed():
    bench = Bench(20, slots=1)
    assert len(bench.epoch(seconds=35)) == 4
    assert bench.scanner.is_behind


def test_no_visit_starts_before_the_budget_has_earned_it():
    rate = 1e5
    bench = Bench(20, budget_rate=rate)
    received = np.cumsum([record.received for record in bench.epoch()])
    earned = [rate * (time - START) for time, _ in bench.started]
    assert (received <= np.add(earned, 1)).all()
    assert earned[-1] < 1.1 * received[-1]


def test_a_visit_that_overruns_delays_the_next():
    bench = Bench([Relay(number, capacity=1e7, weight=1e6) for number in range(2)], budget_rate=1e5, slots=1)
    first, _ = bench.epoch()
    assert bench.started[1][0] - START > first.received / 1e5


def test_an_epoch_lasts_until_its_first_visit_is_affordable():
    bench = Bench([Relay(0, 1e8, 1e8), Relay(1, 1e8, 1e8)], budget_rate=1e4)
    assert len(bench.epoch(seconds=3600)) == 1
    assert bench.now - START > DAY


def test_a_scanner_that_is_killed_has_paid_for_what_it_started():
    bench = Bench(1, budget_rate=1e5)
    bench.epoch(most_events=2)
    del bench.log[-1]  # The note of an orderly end.
    assert bench.started
    assert bench.restarted().scanner.ledger.budget.credit == pytest.approx(0, abs=1000)


def test_another_order_can_take_the_defaults_place():
    class HighestNumberFirst:
        def rank(self, relays, rng):
            return np.argsort(relays.fingerprints)[::-1]

    bench = Bench(6, slots=1, order=HighestNumberFirst())
    assert numbers(bench.epoch()) == [5, 4, 3, 2, 1, 0]


def test_the_order_hears_of_a_descriptor_that_has_changed_since_the_last_pair():
    relays = [Relay(number, advertised=1e6) for number in range(100)]
    bench = Bench(relays, slots=1)
    bench.epoch()
    bench.now += 2 * DAY
    bench.scanner.see(view_of([Relay(0, advertised=3e6), *relays[1:]]))
    assert 0 in numbers(bench.epoch())[:8]


def test_hosts_share_the_relays_between_them():
    hosts = [Settings(hosts=3, host_number=number) for number in (1, 2, 3)]
    owners = [[host.is_ours(fingerprint(relay)) for host in hosts] for relay in range(900)]
    assert (np.sum(owners, axis=1) == 1).all() and np.sum(owners, axis=0).min() > 250
