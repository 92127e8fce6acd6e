"""A relay's attempts: where it stands in each, and whether another follows."""

import math

import numpy as np
import pytest

from estimator.interface import Suspicion
from estimator.tracker import Estimates
from prober.core.widening import Allowance
from tests.support.bench import NO_ESTIMATES, START, Bench, Relay, failed, measured, numbers, view_of


def only_in(position):
    """Elsewhere, the paths are too slow to fill the relay."""
    return lambda visit, now: measured(visit, now, math.inf if visit.position == position else 2e5)


def fast_relay(**fields):
    return [Relay(0, capacity=1e8, **fields)]


@pytest.mark.parametrize(
    ("two_hops", "is_exit", "positions"),
    [
        (True, False, ["first", "middle", "first"]),
        (True, True, ["last", "middle", "first"]),
        (False, False, ["middle", "first", "middle"]),
        (False, True, ["last", "middle", "last"]),
    ],
)
def test_a_relay_that_fails_gets_three_attempts_in_changing_positions(two_hops, is_exit, positions):
    bench = Bench([Relay(0, is_exit=is_exit)], failed, two_hops=two_hops)
    bench.epoch()
    assert bench.positions() == positions


def test_only_a_second_unexplained_failure_changes_the_position():
    bench = Bench(1, lambda visit, now: failed(visit, now, "unknown"), two_hops=False)
    bench.epoch()
    assert bench.positions() == ["middle", "middle", "first"]


def test_single_circuits_never_have_three_hops():
    bench = Bench([Relay(0, is_exit=True)], failed, allowance=Allowance(max_width=1))
    bench.epoch()
    assert bench.positions() == ["last", "first", "last"]


def test_a_helpers_failure_changes_the_helper_and_not_the_position():
    bench = Bench(1, lambda visit, now: failed(visit, now, "helper", hop=f"helper {len(bench.started)}"))
    bench.epoch()
    assert bench.positions() == ["first"] * 3
    assert bench.started[-1][1].avoided_helpers == {"helper 1", "helper 2"}


@pytest.mark.parametrize(
    ("failure", "attempts"),
    [
        ({"blame": "destination"}, 8),
        ({"blame": "scanner", "cause": "tor"}, 8),
        ({"blame": "scanner", "cause": "internal"}, 3),
        ({"blame": "scanner", "cause": "no-helper"}, 1),
        ({"blame": "target", "detail": "CONNECTFAILED"}, 2),
    ],
)
def test_how_many_attempts_each_kind_of_failure_gets(failure, attempts):
    assert len(Bench(1, lambda visit, now: failed(visit, now, **failure)).epoch()) == attempts


def test_attempts_that_prove_to_be_the_destinations_fault_are_given_back():
    scanner, held = Bench(1).scanner, []
    scanner.begin(START, START, NO_ESTIMATES)
    while visit := scanner.next(START + len(held)):
        held.append(failed(visit, START + len(held), cause="exit-refused"))
        scanner.finish(visit, held[-1])
    for record in held:
        record.blame = "destination"
        scanner.hear(record)
    assert len(held) == 3 and scanner.next(START + 9).position == "first"


def test_a_turn_that_was_cut_off_goes_on_first_after_a_restart():
    bench = Bench(20, failed, slots=1)
    (failure,) = bench.epoch(most_events=2)
    bench = bench.restarted()
    later = numbers(bench.epoch(period=3600))
    assert later[0] == numbers([failure])[0] and later.count(later[0]) == 2
    assert bench.positions()[0] == "middle"


def test_the_position_that_filled_a_relay_is_remembered_across_a_restart():
    bench = Bench(fast_relay(), only_in("middle"))
    assert [record.limit for record in bench.epoch()] == ["paths", "target"]
    bench = bench.restarted()
    bench.epoch()
    assert bench.positions() == ["middle"]


def test_a_chance_failure_in_the_second_position_does_not_rule_it_out():
    def world(visit, now):
        return failed(visit, now, "unknown") if len(bench.log) == 1 else only_in("middle")(visit, now)

    bench = Bench(fast_relay(), world)
    assert bench.epoch()[-1].limit == "target"


def test_a_relay_that_no_position_fills_is_not_tried_in_both_again():
    bench = Bench(fast_relay(), only_in("nowhere"))
    assert [len(bench.epoch()) for _ in range(3)] == [2, 1, 1]


def test_that_a_relays_rates_wander_is_remembered_across_a_restart():
    errors = iter([0.1, 0, 0])
    bench = Bench(1, lambda visit, now: measured(visit, now, error=next(errors)))
    bench.epoch()
    bench.epoch()
    assert bench.restarted().epoch()[0].steps[0].circuits[0] == 4


def test_a_first_hop_that_wavers_and_needs_more_connections_is_repeated_in_the_middle():
    def world(visit, now):
        return measured(visit, now, error=0.1, connections=4 if visit.position == "first" else None)

    relays = [Relay(0, capacity=2e7)]
    bench = Bench(relays, world, view=view_of(relays, connections={"first": 4}))
    assert [len(bench.epoch()) for _ in range(2)] == [2, 1]
    assert bench.positions() == ["first", "middle", "middle"]


@pytest.mark.parametrize(("slots", "attempts"), [(1, 1), (2, 2)])
def test_a_pair_that_filled_our_link_is_repeated_only_if_others_shared_it(slots, attempts):
    limits = ["link"]
    bench = Bench(2, lambda visit, now: measured(visit, now, limit=limits.pop() if limits else None), slots=slots)
    visited = numbers(bench.epoch())
    assert visited.count(visited[0]) == attempts


def test_a_first_hop_with_one_connection_gives_only_a_lower_bound():
    def world(visit, now):
        return measured(visit, now) if bench.log else failed(visit, now)

    bench = Bench(1, world, two_hops=False)
    assert [(record.covert, record.limit) for record in bench.epoch()[1:]] == [(False, "paths"), (True, "target")]


@pytest.mark.parametrize(("suspicion", "share"), [(0, 0.25), (Suspicion.FAVOURS_PROBES.value, 0.75)])
def test_spot_checks_begin_with_the_second_visit_and_a_suspect_gets_more(suspicion, share):
    bench = Bench(300, covert_share=0.25)
    names = [relay.fingerprint for relay in bench.relays]
    estimates = Estimates(names, np.full(300, 1e6), suspicions=np.full(300, suspicion))
    first, second = (np.mean([record.covert for record in bench.epoch(estimates=estimates)]) for _ in range(2))
    assert first == 0 and second == pytest.approx(share, abs=0.07)


def test_known_relays_get_their_share_of_short_visits():
    bench = Bench(300, short_share=0.9)
    first, second = (np.mean([record.type == "short" for record in bench.epoch()]) for _ in range(2))
    assert first == 0 and second == pytest.approx(0.9, abs=0.05)
