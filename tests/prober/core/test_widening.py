"""The decisions of a wide probe, the expectations that they feed, and the link's budget. No clock and no tor."""

import math
from dataclasses import dataclass, replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from estimator.log.record import Step
from prober.core.expectations import Expectations, Need
from prober.core.link import BOOKABLE_LINK, LinkBudget, Queue
from prober.core.settings import Settings
from prober.core.visit import Visit
from prober.core.widening import MAX_STEPS, Allowance, Take, decide, seconds_on_plateau, unless_crowded
from prober.settings.config import ScannerConfig
from tests.support import bench
from tests.support.bench import learn

USUAL = Allowance()
rates = st.floats(1e4, 1e8)
# A path that is slower than this would need seconds for tor's first window.
path_rates = st.floats(1e5, 1e8)
widths = st.integers(1, 64)


@dataclass
class Relay:
    """Its `spare` goes in equal shares to the circuits and to `greedy` clients, as far as the paths allow."""

    spare: float
    circuit_rates: tuple[float, float] = (math.inf, math.inf)
    greedy: int = 0

    def step(self, take):
        most = [count * rate if count else 0 for count, rate in zip(take.circuits, self.circuit_rates, strict=True)]
        fair = [self.spare * count / (sum(take.circuits) + self.greedy) for count in take.circuits]
        left = [max(share - limit, 0) for share, limit in zip(fair, most, strict=True)]
        got = tuple(min(most[probe], fair[probe] + left[1 - probe]) for probe in (0, 1))
        return Step(take.circuits, got, take.seconds)


def measure(step_for, first_width=1, allowance=USUAL, is_known=False):
    steps = []
    while isinstance(decision := decide(steps, first_width, allowance, is_known), Take):
        assert len(steps) <= MAX_STEPS
        assert 1 <= decision.circuits[0] <= allowance.max_width and decision.circuits[1] in (0, decision.circuits[0])
        assert allowance.shortest_step <= decision.seconds <= allowance.longest_step
        steps.append(step_for(decision))
    return decision, steps


def scripted(*readings):
    remaining = iter(readings)
    return lambda take: Step(take.circuits, next(remaining), 3.5)


@given(rates, rates, rates, widths, widths)
def test_a_measurement_is_the_spare_capacity_and_anything_else_is_below_it(spare, one, two, first_width, most):
    verdict, _ = measure(Relay(spare, (one, two)).step, first_width, Allowance(most))
    assert verdict.pair.both.total <= spare * (1 + 1e-9)
    assert verdict.limit == "paths" or verdict.pair.both.total == pytest.approx(spare)


@given(rates, path_rates, widths, widths)
def test_a_relay_that_the_widest_probe_could_fill_is_filled_and_not_for_long(spare, circuit, first_width, most):
    allowance = Allowance(most)
    verdict, steps = measure(Relay(spare, (circuit, circuit)).step, first_width, allowance)
    assert verdict.limit == "target" or spare > 1.75 * most * circuit
    full = sum(step.seconds for step in steps if step.total > 0.999 * spare)
    assert full <= allowance.full_seconds + (allowance.full_seconds / 2 if len(steps) > 2 else 0)


@given(st.data(), widths, widths, st.floats(1e5, 1e10))
def test_any_readings_end_in_a_pair_and_only_the_readings_decide(data, first_width, most, max_bytes):
    def step_for(take):
        got = data.draw(rates), data.draw(rates) if take.circuits[1] else 0.0
        replaced, limit = data.draw(st.booleans()), data.draw(st.sampled_from([None] * 9 + ["link", "cpu"]))
        return Step(take.circuits, got, take.seconds, data.draw(st.floats(0, 1)), replaced=replaced, limit=limit)

    allowance = Allowance(most, max_bytes)
    verdict, steps = measure(step_for, first_width, allowance)
    alone, both = verdict.pair.alone, verdict.pair.both
    assert alone.circuits == (both.circuits[0], 0) and both.circuits[1] == steps[-1].circuits[0]
    assert verdict.limit != "target" or not (alone.limit or both.limit)
    assert ("limited" in verdict.marks) == (verdict.limit != "target")
    assert decide(tuple(steps), first_width, allowance) == verdict


@given(st.floats(1e6, 1e8), st.floats(1e6, 1e8))
def test_on_fast_relays_the_unit_of_the_rates_does_not_matter(spare, circuit):
    (_, steps), (_, scaled) = (measure(Relay(k * spare, (k * circuit, k * circuit)).step) for k in (1, 2.0**8))
    assert [step.circuits for step in steps] == [step.circuits for step in scaled]


@given(st.data(), st.floats(1e4, 4e5), st.floats(0, 1.5))
def test_no_readings_and_no_round_trip_make_the_probes_of_a_slow_relay_wide(data, capacity, round_trip):
    expectations, share = Expectations(24), st.floats(0.01, 0.5)
    for _ in range(4):
        need = expectations.need("a", capacity)
        visit = Visit(bench.Relay(1), {"last": need}, Settings(allowance=Allowance(24)))
        visit.allow_for(round_trip)
        while isinstance(decision := visit.next(), Take):
            assert decision.circuits[0] <= 4
            got = tuple(capacity * data.draw(share) if count else 0.0 for count in decision.circuits)
            visit.steps.append(Step(decision.circuits, got, decision.seconds, data.draw(st.floats(0, 0.3))))
        learn(expectations, capacity, visit.steps, decision.limit)


def test_a_slow_relay_at_which_probe_1_gave_way_is_left_in_peace():
    steps = [Step((1, 0), (63e3, 0), 3.5), Step((1, 1), (49e3, 47e3), 3.5)]
    assert decide(steps, 1, USUAL).limit == "target"
    faster = [Step((1, 0), (63e4, 0), 3.5), Step((1, 1), (49e4, 47e4), 3.5)]
    assert decide(faster, 1, USUAL).circuits == (2, 0)


@pytest.mark.parametrize(("wider", "limit"), [((101e4, 9e4), "target"), ((101e4, 90e4), "paths")])
def test_a_wider_pair_does_not_undo_what_a_narrower_one_showed_at_the_same_rate(wider, limit):
    verdict, _ = measure(scripted((63e4, 0), (49e4, 47e4), (98e4, 0), wider), 1, Allowance(2, full_seconds=7))
    assert (verdict.pair.width, verdict.limit) == (2, limit)


def test_a_slow_relay_costs_two_circuits_and_two_steps():
    verdict, steps = measure(Relay(2e5, (3e6, 3e6)).step)
    assert [step.circuits for step in steps] == [(1, 0), (1, 1)]
    assert verdict.fields() == {
        "type": "pair",
        "m1": 2e5,
        "m2": 1e5,
        "first": 1e5,
        "width": 1,
        "limit": "target",
        "marks": (),
    }
    assert seconds_on_plateau(steps) == 10


def test_probes_that_share_unequally_still_measure():
    assert measure(scripted((100, 0), (20, 80)))[0].limit == measure(scripted((100, 0), (75, 25)))[0].limit == "target"


def test_a_relay_full_of_greedy_clients_is_the_limit_too():
    assert measure(Relay(1e6, greedy=5).step, 2)[0].limit == "target"


def test_noise_is_not_taken_for_giving_way():
    steps = [Step((1, 0), (100, 0), 5), Step((1, 1), (85, 85), 5)]
    assert decide(steps, 1, Allowance(1)).limit == "target"
    assert decide([Step(s.circuits, s.rates, 5, error=0.1) for s in steps], 1, Allowance(1)).limit == "paths"


def test_circuits_that_broke_are_not_taken_for_giving_way():
    alone = Step((4, 0), (100, 0), 5)
    assert decide([alone, Step((4, 4), (72, 100), 5)], 4, Allowance(4)).limit == "target"
    assert decide([alone, Step((4, 4), (72, 100), 5, lost=0.25)], 4, Allowance(4)).limit == "paths"


def test_time_that_failures_wasted_counts_as_full():
    alone = Step((1, 0), (150, 0), 3.5)
    assert isinstance(decide([alone, Step((1, 1), (50, 50), 3.5)], 1, USUAL), Take)
    assert not isinstance(decide([alone, Step((1, 1), (50, 50), 3.5, extra_seconds=4)], 1, USUAL), Take)


@pytest.mark.parametrize("doubt", [{"error": 0.1}, {"settled": False}])
def test_one_connection_that_wavers_is_widened_and_stays_so_unless_it_is_far_slower_than_a_path(doubt):
    steps = [Step((1, 0), (1e6, 0), 3.5, **doubt)]
    assert decide(steps, 1, USUAL, usual_circuit_rate=3e6).circuits == (4, 0)
    assert decide(steps, 1, USUAL, usual_circuit_rate=3e7).circuits == (1, 1)
    expectations = Expectations()
    for taken in (steps, []):
        learn(expectations, 1e6, [*taken, Step((4, 0), (1e6, 0), 3.5), Step((4, 4), (5e5, 5e5), 3.5)], "target")
        assert expectations.need("a", 1e6).width == expectations.need("a", 1e6).connections == 4


@pytest.mark.parametrize("settled", [True, False])
def test_only_a_settled_pair_earns_short_visits(settled):
    expectations = Expectations()
    learn(expectations, 1e6, [Step((4, 0), (1e6, 0), 5), Step((4, 4), (5e5, 5e5), 5, settled=settled)], "target")
    assert expectations.need("a", 1e6).plateau == (1e6 if settled else None)


def test_a_buckets_burst_and_a_slow_start_are_measured_again():
    for misled in (180, 30):
        verdict, steps = measure(scripted((misled, 0), (50, 50), (100, 0)))
        assert (verdict.fields()["m1"], verdict.limit, len(steps)) == (100, "target", 3)


def test_a_step_is_not_repeated_for_a_burst_that_the_descriptor_stated():
    steps = [Step((1, 0), (150, 0), 3.5), Step((1, 1), (50, 50), 3.5)]
    assert decide(steps, 1, Allowance(), bucket_rate=200).limit == "target"
    assert decide(steps, 1, Allowance(), bucket_rate=2000).circuits == (1, 0)


def test_a_slow_helper_is_replaced_before_the_probes_widen():
    steps = [Step((1, 0), (100, 0), 3.5), Step((1, 1), (95, 5), 3.5)]
    assert replace(decide(steps, 1, Allowance()), seconds=0) == Take((1, 1), 0, replace_slow_helpers=True)


def test_steps_are_not_compared_across_a_change_of_helpers():
    steps = [Step((1, 0), (100, 0), 3.5), Step((1, 1), (50, 50), 3.5, replaced=True)]
    assert decide(steps, 1, Allowance()).circuits == (1, 0)


def test_widening_stops_where_the_bytes_would_run_out():
    verdict, steps = measure(Relay(1e9, (1e6, 1e6)).step, 1, Allowance(max_bytes=1e8))
    assert verdict.limit == "budget" and sum(step.total * step.seconds for step in steps) <= 1e8


def after_passes(count, step_for, weight):
    """The last pass's steps, and what the next would start from."""
    expectations = Expectations()
    for _ in range(count):
        need = expectations.need("a", weight)
        verdict, steps = measure(step_for, need.width, is_known=need.is_known)
        learn(expectations, weight, steps, verdict.limit)
    return steps, expectations.need("a", weight)


@given(rates, st.floats(1e5, 1e7), rates, st.integers(3, 30))
def test_a_known_relay_soon_needs_just_one_pair(spare, circuit, weight, passes):
    steps, need = after_passes(passes, Relay(spare, (circuit, circuit)).step, weight)
    assert len(steps) == 2 and need.rate == pytest.approx(min(spare, 32 * circuit))
    assert steps[0].total > 0.89 * min(spare, 16 * circuit) or need.width > steps[0].circuits[0]


def test_greedy_clients_on_other_connections_do_not_drive_the_width_up():
    steps, need = after_passes(10, lambda take: Step(take.circuits, (25, 25) if take.circuits[1] else (33, 0), 4), 50)
    assert len(steps) == 2 and need.width <= 5


@given(st.integers(1, 30), st.floats(1, 10))
def test_nor_do_those_that_share_fairly_even_as_the_relay_gains_room(greedy, gain):
    expectations = Expectations()
    for number in range(12):
        need, relay = expectations.need("a", 1e5), Relay(1e6 * gain ** (number / 12), greedy=greedy)
        verdict, steps = measure(relay.step, need.width, is_known=need.is_known)
        learn(expectations, 1e5, steps, verdict.limit)
    assert verdict.limit == "target" and verdict.pair.width <= (4 if greedy < 8 else 8)


@pytest.mark.parametrize(("greedy", "connections"), [(0, 1), (2, 3), (3, 4), (20, 4)])
def test_probes_get_more_connections_than_the_clients_that_compete_up_to_a_limit(greedy, connections):
    _, need = after_passes(8, Relay(1e6, greedy=greedy).step, 1e5)
    assert need.connections == connections <= need.width


def test_probes_can_outrun_a_rate_limit_unless_it_is_far_too_high_to_hold_its_relay():
    expectations = Expectations()
    plain, held, loose = (expectations.need("a", 4e6, limit).width for limit in (math.inf, 8e6, 1e8))
    assert held * expectations.need("a", 4e6).usual_circuit_rate >= 1.5 * 8e6 and loose == plain < held


def test_a_slow_relay_with_a_high_weight_comes_back_to_one_circuit():
    steps, need = after_passes(1, Relay(2e5).step, 3e7)
    assert steps[0].circuits[0] > 8 and need.width == 1


@given(st.lists(st.floats(1, 200), min_size=1, max_size=60), st.randoms(use_true_random=False))
def test_bookings_fit_the_link_and_everyone_gets_a_turn(wanted, rng):
    link, queue = LinkBudget(lambda: 100), Queue(range(len(wanted)), wanted.__getitem__)
    ready, ends, done = [], {}, set()
    for now in range(12 * len(wanted)):
        while (job := next(queue.fitting(link.room), None)) is not None:
            queue.remove(job)
            link.expect(job, wanted[job])
            ready.insert(rng.randint(0, len(ready)), job)
        ends |= {job: now + rng.randint(1, 10) for job in ready if link.admit(job, now)}
        ready = [job for job in ready if job not in ends]
        assert len(ends) <= 1 or sum(wanted[job] for job in ends) <= BOOKABLE_LINK * 100 + 1e-9
        for job in [job for job, end in ends.items() if end <= now]:
            link.forget(job)
            done.add(job)
            del ends[job]
    assert len(done) == len(wanted)


def test_a_stream_of_slow_relays_does_not_keep_a_fast_one_off_the_link():
    link = LinkBudget(lambda: 100)
    link.expect("fast", 70)
    for now in range(60):
        link.expect(now, 10)
        link.admit(now, now)
        link.forget(now - 1)
        if link.admit("fast", now):
            break
    assert 0 < now < 30


@pytest.mark.parametrize(("width", "circuit", "limit"), [(16, 3e4, "target"), (16, 1e6, "paths"), (1, 3e4, "paths")])
def test_many_circuits_that_all_crawl_are_held_by_an_overloaded_target(width, circuit, limit):
    rate = width * circuit
    steps = [Step((width, 0), (rate, 0), 5), Step((width, width), (rate, rate), 5)]
    assert unless_crowded(decide(steps, width, Allowance(width)), usual_circuit_rate=5e6).limit == limit


def test_the_default_limit_on_bytes_lets_the_fastest_public_relay_be_filled():
    capacity, circuit_rate, steps = 137e6, 7e6, []
    allowance = Allowance(24, ScannerConfig().max_bytes_per_relay)
    while isinstance(decision := decide(steps, 2, allowance), Take):
        total = min(capacity, circuit_rate * sum(decision.circuits))
        rates = tuple(total * circuits / sum(decision.circuits) for circuits in decision.circuits)
        steps.append(Step(decision.circuits, rates, decision.seconds))
    assert decision.limit == "target"


@pytest.mark.parametrize(("round_trip", "width"), [(0.0, 4), (0.06, 4), (0.22, 12), (0.43, 24)])
def test_a_far_relay_gets_wider_probes_from_the_start(round_trip, width):
    settings = Settings(allowance=Allowance(max_width=24))
    visit = Visit(bench.Relay(1), {"middle": Need(8e6, 4)}, settings)
    visit.allow_for(round_trip)
    assert visit.next().circuits == (width, 0)


def test_the_widest_probes_run_on_once_while_their_total_may_still_be_rising():
    readings = scripted((57e6, 0), (40e6, 40e6), (44e6, 52e6))
    verdict, _ = measure(lambda take: structs.replace(readings(take), error=0.05), 24, Allowance(24, is_frugal=True))
    assert (verdict.limit, verdict.pair.both.total) == ("target", 96e6)
