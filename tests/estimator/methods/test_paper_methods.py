import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.interface import Load
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs
from estimator.tracker import Tracker
from sim.flow.probing.fixed_width import probe
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation
from sim.flow.traffic.allocation import index_flows


def estimate(method, load, *epochs, tolerance=0.2):
    """Each epoch lists (relay, m1, m2, w)."""
    tracker = Tracker(build_estimator(method, load, tolerance))
    for number, rows in enumerate(epochs):
        names, m1, m2, w = zip(*rows, strict=True)
        p = np.outer(w, [0, 1, 0])
        tracker.feed(Pairs.of(names, range(len(rows)), p, m1=m1, m2=m2, epoch=number, weight=1e6, observed=2e6))
    return tracker.estimates().as_dict()


@pytest.mark.parametrize(
    ("demand", "m1", "m2"),
    [(100, 800, 400), (1000, 1200 / 5, 1200 / 6), (270, 1200 / 5, 1200 / 6), (220, 320, 1200 / 6)],
    ids=["1", "2a", "2b", "2c"],
)
def test_the_papers_cases_for_four_clients_on_a_relay(demand, m1, m2):
    flows = index_flows(np.array([[1, 0, 1]] * 4, np.int32), np.full(4, float(demand)), 1)
    found = probe(flows, np.array([1200.0]), np.array([True]), Scenario(), np.random.default_rng(0), 1)
    assert (found.m1[0], found.first[0], found.m2[0]) == pytest.approx((m1, m2, m2))


def test_theorem_2():
    found = estimate("diprober-o", Load(1000, 5e3), [("a", 2e5, 1e5, 0.01), ("b", 1.1e5, 1e5, 0.01)])
    assert found == pytest.approx({"a": 2e5 + 10 * 5e3, "b": 1e5 * 12})


@given(st.floats(1e3, 1e6), st.sampled_from([1.02, 2]), st.floats(100, 3000))
def test_the_closed_form_matches_the_binned_search(m2, ratio, clients):
    epoch, load = [("a", ratio * m2, m2, 1.0)], Load(clients, 1e3)
    assert estimate("diprober-wh", load, epoch) == pytest.approx(estimate("diprober-o", load, epoch), rel=0.012)


def test_mleflows_closed_form_matches_its_binned_search():
    epochs = [[("a", m, m, w)] for m, w in ((2e4, 0.3), (2.5e4, 0.25), (1.7e4, 0.33))]
    closed, binned = (estimate(method, Load(1000), *epochs) for method in ("mleflow-cf", "mleflow-q"))
    assert closed == pytest.approx(binned, rel=0.005)


@pytest.mark.parametrize("method", ["diprober-wh", "diprober-o", "mleflow-q", "mleflow-cf", "diprober-net"])
def test_no_load_and_relays_that_come_and_go(method):
    epochs = [("b", 4e6, 2e6, 0.5)], [("a", 1e5, 5e4, 0.0), ("c", 3e5, 1.5e5, 0.1)], [("b", 4e6, 2e6, 0.2)]
    assert estimate(method, Load(0), *epochs) == pytest.approx({"a": 1e5, "b": 4e6, "c": 3e5}, rel=0.005)


@pytest.mark.parametrize("method", ["diprober-wh", "diprober-o", "mleflow-q", "diprober-net"])
def test_each_circuit_of_a_wide_probe_counts_as_a_flow(method):
    """Forty greedy clients and probes of four circuits, which share what they get unequally."""
    rates = {"m1": 1e6 * 4 / 44, "first": 1e6 * 5 / 48, "m2": 1e6 * 3 / 48}
    tracker = Tracker(build_estimator(method, Load(40, 25e3)))
    tracker.feed(Pairs.of(["a"], [0], [0, 1, 0], width=4, **rates))
    assert tracker.estimates().capacity == pytest.approx([1e6], rel=0.1)


def test_one_impossible_epoch_does_not_rule_out_the_truth():
    good = [[("a", 1e6 / 6, 1e6 / 7, 0.005)]] * 60
    assert estimate("diprober-wh", Load(1000, 1e4), [("a", 7e5, 6e5, 0.005)], *good)["a"] < 1.1e6


def test_the_tolerance_decides_the_case():
    epoch, load = [("a", 2.1e5, 1e5, 0.01)], Load(1000, 5e3)
    assert estimate("diprober-o", load, epoch)["a"] == pytest.approx(2.5e5)
    assert estimate("diprober-o", load, epoch, tolerance=0)["a"] == pytest.approx(1.2e6)


def test_the_ratio_methods():
    epoch = [("a", 1e5, 1, 0.1), ("b", 3e5, 1, 0.1)]
    assert estimate("sbws", Load(), epoch) == pytest.approx({"a": 1e6, "b": 3e6})
    assert estimate("torflow-p", Load(), epoch) == pytest.approx({"a": 0.5e6, "b": 1.5e6})


@pytest.mark.parametrize("load", ["full", "under"])
def test_theorem_3_the_mean_converges_and_the_variance_of_wh_falls(load):
    scenario = Scenario(scale=0.03, paths="one-relay", load=load, clients=1e5, epochs=30)
    for method in ("diprober-o", "diprober-wh"):
        simulation, variances = Simulation(scenario, method), []
        for _ in range(scenario.epochs):
            simulation.step()
            truth = simulation.snapshot.truth
            busy = 1e5 * truth / truth.sum() > 50
            ratios = (simulation.snapshot.estimate / truth)[busy]
            variances.append(ratios.var())
        assert ratios.mean() == pytest.approx(1, abs=0.025)
    assert variances[29] < variances[9] < variances[2]
    assert variances[29] < variances[2] / 4
