"""diprober-net's accuracy on a twelfth of the paper's network, which tells less of the load than the whole does."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import diprober
from estimator.interface import Load
from estimator.log.writer import LogWriter
from estimator.methods.net import method
from estimator.methods.registry import build_estimator
from estimator.pairs import Mark, Pairs
from estimator.tracker import Tracker
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation
from sim.testnet.conditions import Conditions
from sim.testnet.plan import draw_nodes
from tests.support.samples import FIXTURES, fingerprint, pair
from tests.support.worlds import offline

SMALL = Scenario(scale=0.08, noise=0.1, epochs=12)


def errors(snapshot):
    return np.array(list(snapshot.errors()["error"].values()))


def logged(scenario):
    epochs = []
    return epochs, Simulation(scenario, "actual").run(epochs.append).final


@pytest.fixture(scope="module")
def moving():
    return logged(replace(SMALL, epochs=20, load="under", demand="pareto", weight_jitter=0.15, daily_swing=0.25))


@pytest.mark.parametrize("load", ["full", "under"])
@pytest.mark.slow
def test_closed_loop_settles_fast_beats_wh_and_follows_a_change(load):
    scenario = replace(SMALL, load=load, epochs=17)
    simulation, epochs = Simulation(scenario, "diprober-net"), []
    for epoch in range(12):
        epochs.append(simulation.step())
        if epoch == 4:
            assert (errors(simulation.snapshot) < [0.05, 0.10, 0.06]).all()
    final = simulation.snapshot
    assert (errors(final) < errors(Simulation(replace(scenario, epochs=12), "diprober-wh").run().final)).all()
    assert final.coverage().mean() > 0.9
    assert (
        simulation.clients_under(final.estimate).rates.std() < 1.5 * simulation.clients_under(final.truth).rates.std()
    )
    assert offline(epochs).capacity.tolist() == final.estimate[np.argsort(final.identity)].tolist()
    simulation.population.capacity[::20] *= 2
    simulation.population.capacity[10::20] /= 2
    for _ in range(5):
        simulation.step()
    assert all(np.median(simulation.snapshot.relative_error()[start::20]) < 0.15 for start in (0, 10))


def test_slow_relays_reveal_the_scale_of_a_network_that_is_full_in_every_position(tmp_path):
    rng = np.random.default_rng(2)
    classes = ("guard", 700, 1.1e7, 1.1), ("middle", 400, 5e5, 2.5), ("exit", 450, 1.2e7, 1.1)
    rows = [
        f"{kind},{capacity:.0f}"
        for kind, count, median, spread in classes
        for capacity in rng.lognormal(np.log(median), spread, count).clip(1e3, 1e8)
    ]
    (table := tmp_path / "relays.csv").write_text("\n".join(["class,capacity", *rows]))
    final = Simulation(Scenario(network=str(table), clients=1.7e5, noise=0.1, epochs=4), "diprober-net").run().final
    assert np.median(final.estimate / final.truth) == pytest.approx(1, abs=0.2)


def test_offline_finds_the_cycle_and_the_noise(moving):
    load = offline(moving[0], traffic=8e4 * 13e3).load
    assert (load.noise, load.daily_swing) == pytest.approx((0.1, 0.25), rel=0.25)
    assert load.peak_hour == pytest.approx(18, abs=0.7)


def test_given_values_are_used(moving):
    given = offline(moving[0][:3], clients=12345, client_bandwidth=5000).load
    assert (given.clients, given.client_bandwidth) == (12345, 5000)


def test_the_papers_methods_take_the_inferred_load():
    epochs = []
    Simulation(replace(SMALL, epochs=3), "diprober-net").run(epochs.append)
    inferred = offline(epochs, "diprober-wh")
    load = inferred.load
    told = offline(epochs, "diprober-wh", clients=load.clients, client_bandwidth=load.client_bandwidth)
    assert inferred.as_dict() == pytest.approx(told.as_dict())


def test_steady_weights_are_said_not_to_identify_the_load_and_the_intervals_hold():
    epochs, truth = logged(replace(SMALL, epochs=8, load="under"))
    found = offline(epochs)
    assert not found.load.identified
    true = truth.truth[np.argsort(truth.identity)]
    assert np.mean((found.low < true) & (true < found.high)) > 0.9


@pytest.mark.slow
def test_sparse_scans_with_slow_helpers_and_wild_pairs():
    scenario = replace(SMALL, scale=0.2, epochs=40, measured_share=0.25, helper_limited=0.2, outliers=0.02)
    final = Simulation(scenario, "diprober-net").run().final
    assert (errors(final) < [0.05, 0.10, 0.07]).all()
    assert np.nanmean(final.coverage()) > 0.9


def single(rates, marks=0, **load):
    epochs = [
        Pairs.of(["a"], [0], [0, 1, 0], m1=rate, m2=rate / 2, marks=mark, epoch=i, time=3600 * i)
        for i, (rate, mark) in enumerate(zip(rates, np.broadcast_to(marks, len(rates)), strict=True))
    ]
    return offline(epochs, clients=0, **load)


def test_one_wild_pair_does_little_harm_even_as_the_first():
    for rates in ([1e6] * 5 + [9e6], [9e6] + [1e6] * 5):
        assert single(rates).capacity[0] == pytest.approx(1e6, rel=0.02)


def test_a_limited_pair_is_a_lower_bound():
    limited = Mark.LIMITED.value
    assert single([1e6] * 2 + [2e5] * 8, [0] * 2 + [limited] * 8).capacity[0] == pytest.approx(1e6, rel=0.02)
    assert single([1e6] * 2 + [4e6] * 5, [0] * 2 + [limited] * 5).capacity[0] > 3.5e6
    only_bounds = single([2e5] * 4, limited)
    assert only_bounds.capacity[0] == pytest.approx(2e5, rel=0.05)
    assert only_bounds.high[0] > 7e5


def test_a_relay_with_only_bounds_says_so_in_every_format_and_keeps_its_weight(cli, tmp_path):
    records = [pair(n, 1e6, weight=2e6, limit="target", first=5e5) for n in range(1, 9)]
    records.append(pair(9, 1e5, weight=6e6, limit="paths", m2=1e5, first=1e5))
    LogWriter(tmp_path / "log").append(records)
    table, rows, relays, lines = (
        cli("estimate", "log", "--traffic=0", f"--format={name}").stdout for name in ("table", "csv", "json", "v3bw")
    )
    assert table.count("*") == 2 and "Only a lower bound" in table
    assert [row["fingerprint"] for row in csv.DictReader(rows.splitlines()) if row["lower_bound"] == "1"] == [
        fingerprint(9)
    ]
    (bounded,) = (relay for relay in json.loads(relays)["relays"] if relay["lower_bound"])
    assert bounded["low"] < 2e5 and bounded["capacity"] == pytest.approx(3e6, rel=0.01) and bounded["high"] > 6e6
    assert [line.split()[0] for line in lines.splitlines() if "lower_bound=1" in line] in (["bw=3000"], ["bw=3001"])


def test_a_stall_of_the_machine_is_not_taken_for_clients():
    """Two passes over idle relays on real tor. In the second, those whose weights had risen were starved of CPU."""
    measurements = diprober.load(FIXTURES / "log-v1-stalled.jsonl")
    truth = {"exit0": 222e3, "middle1": 457e3, "guard2": 504e3, "middle3": 1235e3, "guard4": 1479e3, "exit5": 2670e3}
    found = offline([measurements.pairs])
    true = np.array([truth[measurements.latest[relay].nickname] for relay in found.fingerprints])
    assert np.abs(found.capacity / true - 1).mean() < 0.05 and ((found.low < true) & (true < found.high)).all()


@pytest.mark.parametrize(("log", "seed", "most_error"), [("bursty", 5, 0.1), ("bursty-wide", 31, 0.1)])
def test_real_users_bursts_are_not_taken_for_greedy_flows(log, seed, most_error):
    """Real tor under internet conditions. In the second log, the ratios suggest far too much traffic."""
    measurements = diprober.load(FIXTURES / f"log-v1-{log}.jsonl")
    truth = {node.nickname: node.capacity for node in draw_nodes(12, 4, seed, Conditions.INTERNET)}
    found = offline(measurements.pairs.epochs())
    true = np.array([truth[measurements.latest[relay].nickname] for relay in found.fingerprints])
    assert np.abs(found.capacity / true - 1).mean() < most_error
    assert ((found.low < true) & (true < found.high)).mean() > 0.85


def test_self_reported_bandwidth_changes_nothing():
    measurements = diprober.load(FIXTURES / "log-v1.jsonl")
    boasting = replace(measurements.pairs, observed=100 * measurements.pairs.observed)
    assert offline([boasting]).as_dict() == offline([measurements.pairs]).as_dict()


def test_a_tiny_weight_does_not_anchor_the_estimate():
    simulation = Simulation(SMALL, "diprober-net")
    simulation.population.capacity[0], simulation._weight[0] = 4e6, 1e3
    for _ in range(5):
        simulation.step()
    assert simulation.snapshot.estimate[0] == pytest.approx(4e6, rel=0.25)


def test_one_more_epoch_does_not_go_over_the_history(moving, monkeypatch):
    tracker = Tracker(build_estimator("diprober-net", Load()))
    for epoch in moving[0][:5]:
        tracker.feed(epoch)
    tracker.estimates()
    taken = []
    monkeypatch.setattr(method, "calibrate", None)
    monkeypatch.setattr(method.NetworkAware, "_take", lambda self, pairs: taken.append(pairs))
    tracker.feed(moving[0][5])
    tracker.estimates()
    assert [len(pairs) for pairs in taken] == [len(moving[0][5])]


@pytest.mark.parametrize("demand", ["uniform", "lognormal", "pareto", "bimodal"])
def test_the_load_is_found_however_the_flows_demands_are_spread(demand):
    final = Simulation(replace(SMALL, load="under", demand=demand, epochs=8, seed=7), "diprober-net").run().final
    assert np.nanmean(final.relative_error()) < 0.1 and np.nanmean(final.coverage()) > 0.9
