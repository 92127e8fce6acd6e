"""How far reported traffic is believed, by plain and by diprober-net."""

from dataclasses import replace

import numpy as np
import pytest

import diprober
from estimator.pairs import Mark, Pairs
from sim.testnet.conditions import Conditions
from sim.testnet.plan import draw_nodes
from tests.support.samples import FIXTURES
from tests.support.worlds import World, offline

BOTH = pytest.mark.parametrize("method", ["plain", "diprober-net"])


@BOTH
@pytest.mark.parametrize("utilisation", [0, 0.15, 0.55])
def test_reports_give_the_load_that_the_prior_would_miss(method, utilisation):
    world = World(1, utilisation, relays=300)
    epochs = list(world.epochs(3, relayed=world.carried))
    found, deaf = offline(epochs, method), offline(epochs, method, reports=False)
    assert world.error(found) < 0.07 and (world.error(deaf) > 1.5 * world.error(found) or not utilisation)
    assert deaf.as_dict() == offline([epoch.without_reports() for epoch in epochs], method).as_dict()
    if method == "diprober-net":
        assert world.coverage(found) > 0.9 and np.median(found.high / found.low) < 1.3 + utilisation
        assert found.load.source == "reports"
        assert found.load.traffic == pytest.approx(world.traffic, rel=0.1)


@BOTH
def test_liars_with_a_tenth_of_the_weight_gain_at_most_15_percent(method):
    world, lies = World(2), np.arange(1500) % 10 == 0
    ratios = offline(world.epochs(3, relayed=world.carried * np.where(lies, 10, 1)), method).capacity / world.capacity
    assert 1.04 < ratios[lies].mean() / ratios[~lies].mean() < 1.15


def test_no_rate_limit_moves_another_relay_that_has_none():
    world, stating = World(3, 0.15), np.arange(1500) % 3 == 0
    silent = list(world.epochs(3))
    limited = [replace(epoch, advertised=np.where(stating, world.capacity, np.nan)) for epoch in silent]
    assert offline(limited).capacity[~stating] == pytest.approx(offline(silent).capacity[~stating], rel=0.002)


def test_the_interval_of_an_honest_relay_above_the_cap_reaches_what_its_report_implies():
    world = World(5, 0.3, lasting=0.5)
    found = offline(world.epochs(3, relayed=world.carried))
    above = (world.lasting > 2) & (world.carried < 0.9 * world.capacity)
    assert above.sum() > 20 and np.median((found.capacity / world.capacity)[above]) < 0.8
    assert np.mean((found.high >= world.capacity)[above]) > 0.85


def test_plain_is_the_clipped_mean_of_probes_plus_clients():
    rates, marks = [4e6, 4e6, 4e7, 1e5], [0, 0, 0, Mark.LIMITED]
    pairs = Pairs.of("a", [0] * 4, [[0, 0.5, 0]] * 4, m1=rates, m2=np.divide(rates, 2), marks=marks)
    assert offline([pairs], "plain", traffic=2e6).capacity[0] == pytest.approx((5e6 + 5e6 + 1.3 * 5e6) / 3)
    assert offline([pairs[3:]], "plain", traffic=2e6).bounded() == {"a"}


def test_a_log_from_real_tor_with_its_nodes_traffic(cli):
    log, nodes = FIXTURES / "log-v1-relayed.jsonl", draw_nodes(12, 4, 2, Conditions.INTERNET)
    measurements, truth = diprober.load(log), {node.nickname: node.capacity for node in nodes}
    found = diprober.estimate(measurements)
    ratios = found.capacity / [truth[measurements.latest[relay].nickname] for relay in found.fingerprints]
    assert ratios.mean() == pytest.approx(1, abs=0.05) and np.abs(ratios - 1).mean() < 0.08
    assert "from the relays' traffic figures" in cli("estimate", log).stderr
    assert "relays' reports" not in cli("estimate", log, "--no-reports").stderr
