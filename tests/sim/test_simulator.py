import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diprober
from estimator.dirspec.bandwidth_weights import bandwidth_weights, position_probabilities
from estimator.dirspec.consensus import read_consensus
from estimator.inputs.capacities_table import read_truth
from estimator.pairs import Mark
from sim.flow.network import loading as networks
from sim.flow.network.population import Population
from sim.flow.network.relays import PERCENTS
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation
from sim.flow.sweep import Run, run_sweep
from sim.flow.traffic.clients import Clients, demand_quantiles
from tests.support.samples import FIXTURES, read_scenario

TINY = Scenario(scale=0.02, epochs=3)
GUARD, EXIT = np.array([True, False, False, True]), np.array([False, False, True, True])


def epochs_of(**settings):
    epochs = []
    Simulation(replace(TINY, **settings), "actual").run(epochs.append)
    return epochs


def test_the_papers_network():
    relays = networks.paper_relays(seed=3)
    assert relays.capacity.max() == pytest.approx(169e6)
    for number, count in enumerate(networks.PAPER_COUNTS):
        capacity = relays.capacity[relays.classes == number] / 1e3
        assert (len(capacity), capacity.sum()) == pytest.approx((count, networks.PAPER_TOTALS[number]))
        assert np.percentile(capacity, PERCENTS[2:-1]) == pytest.approx(networks.PERCENTILES[number][2:-1], rel=0.1)


def test_the_papers_wmg():
    weights = bandwidth_weights(np.array([42.6, 6.7, 17.7, 0]), GUARD, EXIT)
    assert weights["Wmg"] == pytest.approx((42.6 - 6.7) / (2 * 42.6))


@given(st.lists(st.floats(1, 1e4), min_size=4, max_size=4))
def test_weights_use_every_class_fully_and_balance_the_positions_where_they_can(totals):
    g, m, e, d = totals
    w = bandwidth_weights(np.array(totals), GUARD, EXIT)
    assert [w["Wgg"] + w["Wmg"], w["Wee"] + w["Wme"], w["Wgd"] + w["Wmd"] + w["Wed"]] == pytest.approx([1, 1, 1])
    assert position_probabilities(np.array(totals), GUARD, EXIT, w).sum(axis=0) == pytest.approx([1, 1, 1])
    if min(g, e) >= (g + m + e + d) / 3:
        assert w["Wgg"] * g + w["Wgd"] * d == pytest.approx(w["Wee"] * e + w["Wed"] * d)


@pytest.mark.parametrize("name", ["ns-2020-02-29-1000", "microdesc-2025-08-08-0900"])
def test_real_consensuses_and_their_published_weights(shared_data, name):
    path = shared_data / f"consensus-{name}.xz"
    consensus = read_consensus(path)
    ours = bandwidth_weights(consensus.weights, consensus.flagged("Guard"), consensus.is_exit)
    assert ours == pytest.approx({key: consensus.bandwidth_weights[key] / 1e4 for key in ours}, abs=2e-4)
    assert len(Population(Scenario(network=str(path)))) > 6000


def test_every_option_together_gives_one_result_on_any_number_of_threads():
    scenario = read_scenario(FIXTURES / "scenario-v1.toml")
    one, three, other = (
        Simulation(replace(scenario, seed=seed), "diprober-wh", threads).run().as_dict()
        for seed, threads in ((7, 1), (7, 3), (8, 1))
    )
    assert one == three != other


def test_the_log_gives_the_simulations_estimates(tmp_path):
    final = diprober.simulate("diprober-o", scale=0.01, epochs=3, churn=0.05, tell_load=False, log=tmp_path)[
        "diprober-o"
    ].final
    again = diprober.estimate(diprober.load(tmp_path), "diprober-o").as_dict()
    assert [again[relay] for relay in final.fingerprints] == final.estimate.tolist()
    truth = read_truth(tmp_path / "truth.csv")
    assert truth.keys() == again.keys() and [truth[relay] for relay in final.fingerprints] == final.truth.tolist()


@pytest.mark.parametrize("shape", ["uniform", "lognormal", "pareto", "exponential", "bimodal"])
def test_demand_is_ascending_with_the_stated_mean(shape):
    demand = demand_quantiles(shape, (np.arange(10**6) + 0.5) / 10**6)
    assert demand.mean() == pytest.approx(1, rel=0.01)
    assert (np.diff(demand) >= 0).all()


def test_what_the_paper_leaves_out():
    plain = epochs_of()
    assert np.log(epochs_of(noise=0.2)[0].m1 / plain[0].m1).std() == pytest.approx(0.2, rel=0.2)
    assert len(epochs_of(measured_share=0.25)[0]) == round(len(plain[0]) / 4)
    assert 0.2 < epochs_of(helper_limited=0.5)[0].marked(Mark.DISAGREE).mean() < 0.5
    capped = epochs_of(scanner_link=1e5)[0]
    assert capped.m1.max() == 1e5 and capped.marked(Mark.LIMITED)[capped.m1 == 1e5].all()
    assert 5 < len(np.setdiff1d(*(epoch.relay for epoch in epochs_of(churn=0.1)[:2]))) < 25
    assert set(np.round(epochs_of(capacity_changes=0.3)[1].weight / plain[1].weight, 6)) == {0.5, 1, 2}
    assert set(np.round(epochs_of(liars=0.3)[0].observed / plain[0].observed)) == {1, 10}
    day = epochs_of(daily_swing=0.5, epochs=19)
    assert np.median((day[6].m1 / day[18].m1)[day[6].p[:, 2] > 0]) > 1.5


def test_clients_keep_their_guards():
    scenario = replace(TINY, guard_lifetime=10)
    relays, clients, rng = Population(scenario), Clients(scenario, 1), np.random.default_rng(1)
    clients.arrive(relays.probabilities(relays.capacity), 0, rng)
    boosted = relays.capacity.copy()
    boosted[0] = 1e15
    assert np.mean(clients.arrive(relays.probabilities(boosted), 1, rng).hops[:, 0] == 0) == pytest.approx(
        0.1, abs=0.03
    )


def test_json_has_the_promised_shape(cli):
    found = json.loads(cli("simulate", "--set=scale=0.01", "--epochs=2", "--method=all", "--format=json").stdout)[
        "methods"
    ]
    assert len(found) == 9
    assert found["actual"]["error"] == {"guard": 0, "middle": 0, "exit": 0}
    assert found["torflow-p"]["error"]["exit"] is None and found["torflow-p"]["share_error"]["exit"] > 0
    assert list(found["sbws"]["path_bandwidth"]) == ["mean", "std", "min", "max"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"clients": -1}, "clients is -1"),
        ({"clients": 1e12}, "20,000,000"),
        ({"noise": float("nan")}, "must be a number"),
        ({"nosie": 0.1}, "Did you mean noise"),
        ({"methods": "magic"}, "not a method"),
        ({"load": "under", "demand_mean": "-3kB/s"}, "not a rate"),
        ({"churn": 1, "epochs": 100}, "limit"),
        ({"network": "missing.csv"}, "Cannot read"),
    ],
)
def test_nonsense_is_refused(settings, cause):
    with pytest.raises(diprober.InputError, match=cause):
        diprober.simulate(**settings)


def test_an_empty_class_is_refused(tmp_path):
    (tmp_path / "net.csv").write_text("capacity,class\n1000,guard\n2000,middle\n")
    with pytest.raises(diprober.InputError, match="no exit relays"):
        diprober.simulate(network=tmp_path / "net.csv")


def test_a_sweep_resumes(cli, tmp_path):
    (tmp_path / "tiny.toml").write_text(f'network = "{FIXTURES / "capacities.csv"}"\nclients = 300\nepochs = 2\n')
    command = "sweep", "tiny.toml", "--method=diprober-o", "--method=actual", "--seeds=2", "--jobs=2"
    cli(*command)
    whole = (tmp_path / "sweep.csv").read_text()
    next((tmp_path / "sweep.csv.runs").iterdir()).write_text('{"torn')
    assert "3 of 4 runs are already done" in cli(*command).stderr
    assert (tmp_path / "sweep.csv").read_text() == whole
    assert len({(row["method"], row["seed"]) for row in csv.DictReader(whole.splitlines())}) == 4


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results(tmp_path):
    from distributed import LocalCluster

    runs = [Run("tiny", replace(TINY, seed=seed), "diprober-o") for seed in (1, 2)]
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=2, **options) as cluster:
        assert run_sweep(runs, tmp_path / "a", 1, cluster.scheduler_address) == run_sweep(runs, tmp_path / "b", 1)


@pytest.mark.slow
def test_the_reproduction_writes_its_figures(cli, tmp_path):
    table = cli("reproduce", "--scale=0.01", "--seeds=1", "--epochs=2", "--jobs=1").stdout
    assert "| full | diprober-wh, exact | 18 / 14 / <10 |" in table
    assert len(list((tmp_path / "reproduction").glob("*.png"))) == 5
