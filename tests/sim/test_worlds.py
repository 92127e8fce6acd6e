"""Each scenario key for another world changes what the probes meet, and relays' own figures are not the truth."""

import numpy as np
import pytest

from benchmarks.simulated.worlds import PUBLIC, WORLDS, error_and_coverage
from sim.flow.scenario import build_scenario, unused_keys
from sim.flow.simulation import Simulation

QUIET = {"network": "public", "scale": 0.05, "load": "under", "utilisation": 0.35, "initial_weights": "actual"}


def first_pass(**keys):
    """The pairs, the truth in their order, and what the clients took of each relay while both probes ran."""
    simulation = Simulation(build_scenario(QUIET | {"circuit_limit": 1e12} | keys), "sbws")
    pairs, relays = simulation.step(), simulation.population
    truth = relays.capacity[np.argsort(relays.identity)]
    return pairs, truth, 1 - 2 * pairs.shared / truth


def test_traffic_that_follows_capacity_ignores_wrong_weights():
    loads = [first_pass(weight_error=0.4, follows_capacity=power)[1:] for power in (0, 0.5, 1)]
    by_weight, halfway, by_capacity = (np.log(load[truth > 5e6]).std() for truth, load in loads)
    assert by_capacity < 0.15 < halfway < 0.3 < by_weight


@pytest.mark.parametrize(
    ("keys", "load"), [({"costly_relays": 1}, 0.525), ({"back_off": 0.5}, 0.175), ({"clients": 0}, 0)]
)
def test_what_the_clients_take_while_probes_run(keys, load):
    assert np.median(first_pass(**keys)[2]) == pytest.approx(load, abs=0.02)


def test_clients_that_yield_nothing_leave_both_steps_the_same_room():
    fair, stubborn = (first_pass(utilisation=0.8, clients_yield=yields)[0] for yields in (True, False))
    assert stubborn.m1 == pytest.approx(2 * stubborn.m2) and (fair.m1 < 1.9 * fair.m2).any()


def test_heavy_tailed_noise_has_outliers_that_normal_noise_lacks():
    gaps = [first_pass(clients=0, noise=0.1, noise_degrees=degrees)[2] for degrees in (None, 3)]
    assert np.abs(np.log1p(-gaps[0])).max() < 0.4 and np.mean(np.abs(np.log1p(-gaps[1])) > 0.4) > 0.01


def test_reports_are_the_traffic_with_scatter_gaps_and_lies():
    pairs, truth, load = first_pass(reports=True, report_gaps=0.2, report_liars=0.1)
    ratios = (pairs.relayed / truth / np.maximum(load, 1e-9))[truth > 5e6]
    assert np.isnan(ratios).mean() == pytest.approx(0.2, abs=0.07) and np.mean(ratios > 5) == pytest.approx(
        0.08, abs=0.05
    )
    assert np.median(ratios[ratios < 5]) == pytest.approx(1, abs=0.02) and 0.04 < ratios[ratios < 5].std() < 0.12
    assert np.isnan(first_pass()[0].relayed).all()


def test_a_report_changes_once_a_day_and_a_newcomer_has_none():
    simulation = Simulation(build_scenario(QUIET | {"scale": 0.01, "reports": True, "churn": 0.002}), "actual")
    first, *_, last_of_the_day, next_day = (simulation.step() for _ in range(25))
    stayed, before = np.isin(last_of_the_day.relay, first.relay), np.isin(first.relay, last_of_the_day.relay)
    assert last_of_the_day.relayed[stayed].tolist() == first.relayed[before].tolist()
    assert not stayed.all() and np.isnan(last_of_the_day.relayed[~stayed]).all()
    assert np.isin(next_day.relayed, first.relayed).mean() < 0.05


def test_observed_bandwidth_understates_capacity_and_never_equals_it():
    pairs, truth, _ = first_pass()
    assert (pairs.observed < truth).all() and truth.sum() / pairs.observed.sum() == pytest.approx(1.5, abs=0.1)
    assert first_pass(exact_observed=True)[0].observed == pytest.approx(truth)


def test_reports_are_on_under_internet_conditions_and_can_be_turned_off_without_a_warning():
    scenarios = [build_scenario(keys) for keys in ({}, PUBLIC, PUBLIC | {"reports": "off"})]
    assert [scenario.reports for scenario in scenarios] == [False, True, False]
    assert not list(unused_keys(scenarios[2]))


@pytest.mark.parametrize("world", ["Traffic follows capacity", "Clients yield nothing", "No clients"])
@pytest.mark.parametrize("reports", [True, False])
@pytest.mark.slow
def test_the_intervals_hold_in_worlds_that_break_the_model(world, reports):
    """All intervals share the error of the total traffic, so coverage is a mean over networks."""
    keys = PUBLIC | WORLDS[world] | {"scale": 0.05, "reports": reports}
    assert np.mean([error_and_coverage(keys | {"seed": seed}, "diprober-net")[1] for seed in (1, 2, 3)]) > 0.85
