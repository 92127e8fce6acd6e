"""The simulator's public network and its internet conditions."""

import csv
import json
import lzma
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diprober
from estimator.pairs import Mark
from sim.flow.network.authorities import Authorities
from sim.flow.network.population import Population
from sim.flow.network.public_network import public_relays
from sim.flow.network.relays import Relays
from sim.flow.probing.crowd import Circuits, Crowd, draw_circuits
from sim.flow.results import Snapshot
from sim.flow.scenario import Scenario, build_scenario
from sim.flow.simulation import Simulation
from sim.flow.traffic.allocation import fair_levels, index_flows
from tests.support.samples import read_scenario

EUROPE = (
    "al at be bg ch cy cz de dk ee es fi fr gb gr hr hu ie is it lt lu lv md mk nl no pl pt ro rs ru se si sk tr ua"
)


def internet(**keys):
    return build_scenario({"network": "public", "conditions": "internet", "scale": 0.1, "epochs": 1} | keys)


def real_relays(path):
    with lzma.open(path, "rt") as file:
        rows = list(csv.DictReader(file))
    capacity, rate_limit, address = (np.array([int(row[n]) for row in rows]) for n in ("advertised", "rate", "address"))
    guard, exit, bad = (
        np.array([flag in row["flags"].split() for row in rows]) for flag in ("Guard", "Exit", "BadExit")
    )
    is_far = np.array([row["country"] not in EUROPE.split() for row in rows])
    return Relays([], capacity, guard, exit & ~bad, rate_limit, address, is_far)


def shares(relays):
    """For each group, its share of the relays and of the capacity."""
    sharing, headroom = np.bincount(relays.address)[relays.address], relays.rate_limit / relays.capacity
    groups = {f"class {number}": relays.classes == number for number in range(3)} | {
        "held": headroom < 1 / 0.9,
        "loosely limited": (headroom >= 1 / 0.9) & (relays.rate_limit < 1e9),
        "sharing": sharing > 1,
        "sharing with seven": sharing == 8,
        "sharing exits": (sharing > 1) & relays.is_exit,
        "far": relays.is_far,
    }
    return {name: [group.mean(), np.average(group, weights=relays.capacity)] for name, group in groups.items()}


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_public_network_is_like_that_of_2026(shared_data, seed):
    real, ours = real_relays(shared_data / "relays-2026-02-15.csv.xz"), public_relays(seed)
    assert (len(ours.capacity), ours.capacity.sum()) == pytest.approx(
        (len(real.capacity), real.capacity.sum()), rel=0.02
    )
    deciles = [[part.mean() for part in np.array_split(np.sort(r.capacity), 10)] for r in (ours, real)]
    assert deciles[0] == pytest.approx(deciles[1], rel=0.1, abs=1e5)
    for name, expected in shares(real).items():
        assert shares(ours)[name] == pytest.approx(expected, abs=0.04), name


@given(st.integers(0, 999), st.floats(0.001, 0.05))
def test_an_address_has_one_place_and_at_most_eight_relays(seed, scale):
    relays = public_relays(seed, scale)
    assert np.bincount(relays.address).max() <= 8
    assert (relays.is_far == relays.is_far[relays.address]).all() and (relays.rate_limit >= relays.capacity).all()


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_bundles_share_a_relay_fairly_and_fill_it_unless_every_circuit_is_held(seed, width, greedy):
    rng = np.random.default_rng(seed)
    capacity, hops = rng.uniform(10, 300, 5), np.array([rng.permutation(5)[:3] for _ in range(12)], np.int32)
    demand = np.empty(0) if greedy else np.sort(rng.exponential(8, 12))
    flows, ceilings = index_flows(hops, demand, 5), rng.choice([0, 20, np.inf, np.inf], (5, 2))
    circuits = Circuits(rng.exponential(25, (5, 2, width)), rng.lognormal(0, 0.3, (5, 2, width)))
    totals, filled = Crowd(flows, capacity).share(circuits, ceilings)
    levels = fair_levels(flows, capacity, np.zeros((5, 2)))
    for relay in range(5):
        wanted = [
            min(np.inf if greedy else demand[flow], *(levels[hop] for hop in path if hop != relay))
            for flow, path in enumerate(hops)
            if relay in path
        ]
        low, high = 0, 1e6
        for _ in range(70):
            level = (low + high) / 2
            probes = np.minimum(
                np.minimum(circuits.limits[relay], level * circuits.shares[relay]).sum(axis=1), ceilings[relay]
            )
            is_full = probes.sum() + np.minimum(wanted, level).sum() >= capacity[relay] * (1 - 1e-10)
            low, high = (low, level) if is_full else (level, high)
        assert totals[relay] == pytest.approx(probes, rel=1e-6, abs=1e-6)
        assert filled[relay] == (high < 1e6)


def test_a_circuit_gets_its_limit_nearby_and_a_third_far_away():
    is_far = np.arange(20_000) % 2 == 1
    limits = draw_circuits(is_far, Scenario(circuit_limit=6e6), np.random.default_rng(1)).limits
    assert (limits[~is_far].mean(), limits[is_far].mean()) == pytest.approx((6e6, 2e6), rel=0.02)


def test_wider_probes_fill_more_and_cost_more():
    narrow, wide, slow = (
        Simulation(internet(**keys), "actual").run().last_pass
        for keys in ({"probe_width": 1}, {"probe_width": 16}, {"probe_width": 16, "circuit_limit": "1.1MB/s"})
    )
    assert narrow.filled < 0.4 < slow.filled < 0.9 < wide.filled
    assert narrow.bytes < slow.bytes < wide.bytes
    assert wide.hours == pytest.approx(8 * wide.bytes / 1e9 / 3600)


def test_the_scanner_widens_until_it_fills_and_remembers_how_far(tmp_path):
    keys = {"network": "public", "conditions": "internet", "scale": 0.05, "epochs": 2, "failed_attempts": 0}
    outcome = diprober.simulate("actual", log=tmp_path, slots=32, **keys)["actual"]
    assert outcome.last_pass.filled > 0.93
    assert outcome.last_pass.bytes / 125e6 < 3600 * outcome.last_pass.hours < 2 * outcome.last_pass.bytes / 125e6
    logged = diprober.load(tmp_path, strict=True)
    truth = dict(zip(outcome.final.fingerprints, outcome.final.truth, strict=True))
    records = logged.latest.values()
    assert np.median([record.width for record in records if truth[record.fingerprint] < 3e5]) == 1
    assert np.median([record.width for record in records if truth[record.fingerprint] > 3e7]) >= 8
    assert np.mean([len(record.steps) == 2 for record in records]) > 0.85
    assert logged.pairs.marked(Mark.FILLED).mean() > 0.93
    assert (logged.pairs.marked(Mark.FILLED) != logged.pairs.marked(Mark.LIMITED)).all()


def test_a_relay_faster_than_our_link_is_a_lower_bound():
    simulation = Simulation(internet(scale=0.02, epochs=1, scanner_link="10MB/s", noise=0), "actual")
    pairs = simulation.step()
    on_link = [record for record in simulation.records if record.limit == "link" and record.is_success]
    assert on_link and all("limited" in record.marks for record in on_link)
    assert (2 * pairs.shared[pairs.marked(Mark.FILLED)] < 1e7).all()


def test_relays_are_a_third_full_and_their_traffic_is_off_by_a_lasting_factor():
    def spare(**keys):
        epochs, free = [], {"circuit_limit": None, "unequal_sharing": 0, "noise": 0, "scanner_link": None}
        free |= {"probe_width": 1, "real_back_off": False}
        scenario = internet(epochs=2, demand="uniform", guard_lifetime=1, **free, **keys)
        truth = Simulation(scenario, "actual").run(epochs.append).final
        capacity = truth.truth[np.argsort(truth.identity)]
        return np.array([epoch.m1 / capacity for epoch in epochs])[:, capacity > 2e7]

    used, exact = 1 - spare(), 1 - spare(lasting_traffic_error=0, passing_traffic_error=0)
    assert used.mean() == pytest.approx(0.35, abs=0.02)
    (variance, lasting), _ = np.cov(np.log(used / exact.mean(axis=0)))
    # Student's t with four degrees of freedom has twice its scale's square as its variance.
    assert lasting**0.5 == pytest.approx(0.29 * 2**0.5, abs=0.04) and variance - lasting > 0.1**2


def test_one_scanner_among_five_hardly_moves_the_weights():
    scenario = internet()
    relays = Population(scenario)
    steady = Authorities(replace(scenario, steady_weights=True), relays)
    assert steady.consensus(relays.capacity).tolist() == steady.first_weights().tolist()
    among_five, alone = (Authorities(replace(scenario, other_scanners=n), relays) for n in (4, 0))
    wild = relays.capacity * np.random.default_rng(1).lognormal(0, 2, len(relays))
    assert np.median(np.abs(np.log(among_five.consensus(wild) / among_five.first_weights()))) < 0.1
    assert (alone.consensus(wild) == wild).all()


def test_misplaced_is_half_the_error_of_the_shares_weighted_by_class():
    truth, estimate = np.array([100.0, 300, 50, 50]), np.array([7.0, 7, 1, 1])
    snapshot = Snapshot("abcd", np.arange(4), np.array([0, 0, 2, 2]), truth, estimate, has_scale=False)
    assert snapshot.misplaced() == pytest.approx(0.25 * 400 / 500)


@pytest.mark.slow
def test_the_papers_estimator_fails_in_public(cli, tmp_path):
    options = "--network=public", "--conditions=internet", "--set=scale=0.1", "--epochs=3", "--format=json"
    found = json.loads(cli("simulate", *options, "--method=diprober-wh,actual").stdout)
    assert found["consensus"]["misplaced"] == pytest.approx(0.17, abs=0.02)
    assert found["methods"]["diprober-wh"]["misplaced"] > 0.1 and found["methods"]["actual"]["misplaced"] == 0
    assert list(found["methods"]["actual"]["pass"]) == ["bytes", "hours", "filled", "joint_bytes"]


def test_the_log_has_the_width_and_the_rate_limits(tmp_path):
    final = diprober.simulate("actual", network="public", scale=0.02, epochs=1, probe_width=3, log=tmp_path)[
        "actual"
    ].final
    latest = diprober.load(tmp_path, strict=True).latest
    headroom = np.array([latest[relay].advertised for relay in final.fingerprints]) / final.truth
    assert {record.width for record in latest.values()} == {3}
    assert headroom.min() > 0.999 and 0.1 < np.mean(headroom < 1.001) < 0.3


@pytest.mark.parametrize(("method", "keys"), [("sbws", {"probe_width": 3}), ("actual", {})])
def test_the_result_does_not_depend_on_the_threads(method, keys):
    scenario = internet(scale=0.02, epochs=2, helper_limited=0.2, churn=0.05, measured_share=0.8, **keys)
    assert Simulation(scenario, method, 1).run().as_dict() == Simulation(scenario, method, 3).run().as_dict()


def test_any_key_overrides_the_conditions(cli, tmp_path):
    (tmp_path / "s.toml").write_text('Network = "Public"\nnoise = 0\nscale = 0.01\nepochs = 1\ndemand-mean = 9000\n')
    said = cli("simulate", "--scenario=s.toml", "--conditions=Internet", "--method=actual", "--format=json", status=2)
    assert "At full load" in said.stderr
    (tmp_path / "s.toml").write_text('conditions = "internet"\n' + (tmp_path / "s.toml").read_text())
    scenario = read_scenario(tmp_path / "s.toml")
    assert (scenario.network, scenario.noise, scenario.utilisation, scenario.circuit_limit) == ("public", 0, None, 7e6)
    assert internet(load="full").demand == Scenario.demand


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"conditions": "delay"}, "Choose ideal or internet"),
        ({"utilisation": 0.3}, "At full load"),
        ({"load": "under", "utilisation": 0.3, "demand_mean": 5}, "Remove one"),
        ({"probe_width": 0}, "from 1 to 256"),
        ({"probe_width": 2, "max_width": 4}, "Remove one"),
    ],
)
def test_nonsense_is_refused(keys, cause):
    with pytest.raises(diprober.InputError, match=cause):
        diprober.simulate(**keys)


def test_noise_alone_makes_the_scanner_repeat_few_pairs(tmp_path):
    outcome = diprober.simulate(network="public", conditions="internet", scale=0.01, epochs=2, log=tmp_path)
    relays = len(outcome["diprober-net"].final.truth)
    assert len(diprober.load(tmp_path).pairs) < 1.2 * 2 * relays
