"""Scripted worlds, a user's order of visits, and a comparison that ends in a summary and figures."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy import stats

import diprober
from estimator.files.settings import keys_of
from sim.flow.scenario import Scenario

NETWORK = [(capacity, kind) for kind in ("guard", "middle", "exit") for capacity in (1e6, 2e6, 4e6, 8e6)]
SMALL = {"network": NETWORK, "load": "under", "utilisation": 0.3, "reports": True}
WAYS = {"at once": {"epochs": 4}, "scanned": {"epochs": 4, "max_width": 16}, "days": {"days": 1, "max_width": 16}}


class Scaled(diprober.Estimator):
    def __init__(self, exits=1.0):
        self.exits, self.rates = exits, {}

    def update(self, pairs):
        self.rates.update(zip(pairs.relay, 2 * pairs.shared * np.where(pairs.relay == 11, self.exits, 1), strict=True))

    def capacities(self):
        return diprober.Capacities(np.array([self.rates[relay] for relay in range(len(self.rates))]))


@pytest.mark.parametrize(
    "network",
    [
        NETWORK,
        [{"capacity": f"{capacity / 1e6} MB/s", "class": kind} for capacity, kind in NETWORK],
        pd.DataFrame(NETWORK, columns=["capacity", "class"]),
    ],
    ids=["pairs", "dicts", "frame"],
)
def test_a_network_is_given_as_a_list_or_a_frame_and_keeps_its_order(network):
    final = diprober.simulate("actual", network=network, epochs=1)["actual"].final.to_frame()
    assert list(zip(final.truth, final["class"], strict=True)) == NETWORK


@pytest.mark.parametrize(
    ("network", "said"),
    [
        ([], "no relays"),
        ([1e6], "a list like"),
        (NETWORK[:8], "The network has no exit"),
        ([(-1, "exit")], "not a rate"),
    ],
)
def test_a_bad_list_is_refused(network, said):
    with pytest.raises(diprober.InputError, match=said):
        diprober.simulate("actual", network=network, epochs=1)


@pytest.mark.parametrize("way", WAYS)
def test_a_hook_halves_one_relay_and_takes_another_away(way, tmp_path):
    def script(world):
        if world.epoch == 1:
            world.capacity[3] /= 2
            world.is_listed[5] = False

    final = diprober.simulate(Scaled, before_epoch=script, log=tmp_path, **SMALL | WAYS[way] | {"utilisation": 0.01})
    final, pairs = final["Scaled"].final, diprober.load(tmp_path).pairs
    assert (
        len(final.truth) == 11
        and final.estimate[3] == pytest.approx(final.truth[3], rel=0.05)
        and final.truth[3] == 4e6
    )
    assert pairs.epoch[pairs.relay == 5].max() == pairs.epoch.min() and not final.cheats.any()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("field", "value", "method"), [("claims", 3, "sbws"), ("favours_probes", True, Scaled)])
def test_a_hooks_cheats_are_marked_and_their_gain_is_given(way, field, value, method):
    def cheat(world):
        getattr(world, field)[[2, 6]] = value

    (outcome,) = diprober.simulate(method, before_epoch=cheat, **SMALL | WAYS[way]).values()
    assert np.flatnonzero(outcome.final.cheats).tolist() == [2, 6] and outcome.gain > 1.1


def test_built_in_cheats_are_marked_too_and_an_honest_network_has_no_gain():
    lying, honest = (diprober.simulate("sbws", scale=0.01, epochs=1, liars=share)["sbws"] for share in (0.2, 0))
    assert 0 < lying.final.cheats.mean() < 0.4 and lying.gain > 5 and honest.gain is None


@pytest.mark.parametrize(
    ("hook", "said"),
    [
        (lambda world: world.capacity.fill(0), r"world.capacity\[0\] to 0. To take a relay away"),
        (lambda world: world.claims.fill(np.nan), r"world.claims\[0\] to nan"),
        (lambda world: world.is_listed.fill(False), "took away every exit"),
        (lambda world: setattr(world, "capacity", 5), "one value for each relay"),
        (lambda world: setattr(world, "capacities", 5), "no attribute 'capacities'"),
    ],
)
def test_an_impossible_world_is_refused(hook, said):
    with pytest.raises(diprober.InputError, match=said):
        diprober.simulate("plain", before_epoch=hook, epochs=1, **SMALL)


class Backwards:
    def rank(self, relays, rng):
        return np.argsort(relays.fingerprints)[::-1]


def test_the_scanner_visits_in_the_users_order(tmp_path):
    diprober.simulate("plain", order=Backwards, log=tmp_path, epochs=1, max_width=16, slots=1, **SMALL)
    pairs = diprober.load(tmp_path).pairs
    assert list(dict.fromkeys(pairs.relay[np.argsort(pairs.time)].tolist())) == list(range(12))[::-1]


def test_an_order_needs_a_scanner_and_must_rank_every_relay():
    class Forgetful:
        def rank(self, relays, rng):
            return [0]

    with pytest.raises(diprober.InputError, match="needs the real scanner"):
        diprober.simulate("plain", order=Backwards, epochs=1, **SMALL)
    with pytest.raises(diprober.InputError, match="each row from 0 to 11 once"):
        diprober.simulate("plain", order=Forgetful, epochs=1, max_width=16, **SMALL)


def test_wrong_weights_put_clients_on_overloaded_relays():
    outcomes = diprober.simulate(
        {"truth": "actual", "wrong": Scaled(exits=0.01)}, epochs=2, **SMALL | {"utilisation": 0.6}
    )
    truth, wrong = outcomes.values()
    assert truth.overloaded == 0 and wrong.overloaded > 0.3
    assert wrong.client_percentiles[95] < 0.9 * truth.client_percentiles[95]


@pytest.fixture(scope="module")
def swept():
    grid = {"method.exits": [1, 3]}
    return diprober.sweep(["plain", Scaled], grid, seeds=3, jobs=1, each_epoch=True, epochs=3, noise=0.1, **SMALL)


def test_a_sweep_varies_a_parameter_and_pairs_the_seeds(swept):
    rows = swept.to_frame().query("metric == 'misplaced' and epoch == 3")
    values = rows.pivot(index="seed", columns=["method", "method.exits"], values="value")
    expected = stats.ttest_rel(values["Scaled", 3], values["plain", 3]).confidence_interval()
    found = swept.summary().to_frame().iloc[-1]
    assert (found.difference - found.difference_margin, found.difference + found.difference_margin) == pytest.approx(
        expected
    )
    assert values["plain", 1].equals(values["plain", 3]) and (values["Scaled", 3] > values["Scaled", 1]).all()


@pytest.mark.slow
def test_a_sweep_draws_each_series_once(swept, tmp_path):
    figures = swept.plot(tmp_path)
    labels = [label.get_text() for label in figures["errors"].axes[0].get_yticklabels()]
    assert labels == ["plain", "Scaled, exits=1", "Scaled, exits=3"]
    assert {path.name for path in tmp_path.iterdir()} == {
        f"{name}.{kind}" for name in figures for kind in ("pdf", "png")
    }
    drawn = figures["convergence"].axes[0].lines[0].get_ydata()[-1]
    assert drawn == pytest.approx(100 * swept.summary().rows[0]["misplaced"])


def test_a_parameter_that_no_method_takes_is_refused():
    with pytest.raises(diprober.InputError, match="No method takes the parameter exist"):
        diprober.sweep(["plain", Scaled], {"method.exist": [1]}, **SMALL)


@pytest.mark.slow
def test_the_commands_print_a_summary_and_draw_even_without_clients(cli, tmp_path):
    tiny = "--set=scale=0.005", "--set=epochs=2", "--method=plain,diprober-o"
    assert "\u00b1" in cli("sweep", *tiny, "--seeds=2", "--jobs=1", "--each-epoch").stdout
    assert {row["epoch"] for row in csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())} == {"1", "2"}
    cli("simulate", *tiny, "--clients=0", "--plot=figures")
    assert (tmp_path / "figures" / "clients.pdf").read_bytes().startswith(b"%PDF")


def test_every_key_is_listed_with_its_default_unit_and_meaning(cli):
    listed = cli("simulate", "--list-keys").stdout
    assert all(f"{name} = " in listed for name in vars(Scenario()))
    assert "demand_mean = 13000  (bytes/s)\n    A flow's mean demand.\n" in listed


EXTREMES = {key.name: [1] for key in keys_of(Scenario) if key.unit in ("share", "scatter") and key.name != "churn"} | {
    "noise_degrees": [1],
    "traffic_error_degrees": [1],
    "lie_factor": [1000],
    "client_cost": [10],
    "claimed_traffic": [0, 100],
    "scanner_link": [1, 1e13],
    "circuit_limit": [1, 1e13],
    "clients": [0, 1],
    "churn": [1],
    "max_width": [16],
    "probe_width": [64],
    "clients_yield": [False],
    "other_scanners": [4],
    "utilisation": [0.001, 1],
}


@settings(max_examples=150)
@given(st.lists(st.sampled_from([(key, value) for key in EXTREMES for value in EXTREMES[key]]), max_size=6))
@pytest.mark.slow
def test_no_scenario_gives_impossible_rates(extremes):
    with tempfile.TemporaryDirectory() as log:
        try:
            outcome = diprober.simulate("plain", log=log, epochs=2, **SMALL | {"noise": 0.5} | dict(extremes))["plain"]
        except diprober.InputError:
            reject()
        pairs = diprober.load(log).pairs
        assert len(pairs) == sum(file.read_text().count('"type":"pair"') for file in Path(log).glob("*.jsonl"))
    # A capacity may double, and noise has at most a factor of ten.
    rates = np.array([pairs.m1, pairs.m2])
    assert ((rates > 0) & (rates <= 20.01 * 8e6)).all()
    assert 0 <= outcome.misplaced <= 1
