"""How far reported traffic is believed, by plain and by diprober-net."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diprober
from estimator.interface import Load
from estimator.methods.self_reports import Reports
from estimator.pairs import Mark, Pairs
from sim.testnet.conditions import Conditions
from sim.testnet.plan import draw_nodes
from tests.support.samples import FIXTURES
from tests.support.worlds import World, offline

BOTH = pytest.mark.parametrize("method", ["plain", "diprober-net"])


def reporting(w, relayed, time=0):
    return Pairs.of(range(len(w)), range(len(w)), np.outer(w, [0, 1, 0]), m1=1, m2=1, relayed=relayed, time=time)


@settings(max_examples=30)
@given(st.lists(st.floats(0, 1e13) | st.just(np.nan), min_size=4, max_size=4))
def test_a_minority_can_neither_move_the_total_nor_get_over_a_quarter_more(claims):
    reported = Reports(Load()).take(reporting([0.1] * 10, [1e6] * 6 + claims))
    assert reported.total == pytest.approx(1e7) and reported.believed[:6] == pytest.approx(1e6)
    assert reported.believed[6:] == pytest.approx(np.minimum(np.nan_to_num(claims, nan=1e6), 1.25e6))


def test_a_few_reports_are_not_believed_at_all():
    assert np.isnan(Reports(Load()).take(reporting([0.1] * 10, [1e9] * 2 + [np.nan] * 8)).believed).all()


def test_an_old_figure_is_scaled_to_the_new_weight_and_a_current_one_is_not():
    for second_figure, believed in ((1e6, 2e6), (1.1e6, 1.1e6)):
        reports = Reports(Load())
        reports.take(reporting([0.1] * 5, [1e6] * 5))
        later = reports.take(reporting([0.2] + [0.1] * 4, [second_figure] + [1e6] * 4, time=3600))
        assert later.believed[0] == pytest.approx(believed)


@BOTH
@pytest.mark.parametrize("utilisation", [0, 0.15, 0.55])
def test_reports_give_the_load_that_the_prior_would_miss(method, utilisation):
    world = World(1, utilisation, relays=300)
    epochs = list(world.epochs(3, relayed=world.carried))
    found, deaf = offline(epochs, method), offline(epochs, method, reports=False)
    assert world.error(found) < 0.07 and world.error(deaf) > 2 * world.error(found)
    assert deaf.as_dict() == offline([epoch.without_reports() for epoch in epochs], method).as_dict()
    if method == "diprober-net":
        assert world.coverage(found) > 0.9 and np.median(found.high / found.low) < 1.3 + utilisation
        assert found.load.source == "reports"
        assert found.load.traffic == pytest.approx(world.traffic, rel=0.1)


@BOTH
def test_liars_with_a_tenth_of_the_weight_gain_a_tenth(method):
    world, lies = World(2), np.arange(1500) % 10 == 0
    ratios = offline(world.epochs(3, relayed=world.carried * np.where(lies, 10, 1)), method).capacity / world.capacity
    assert 1.04 < ratios[lies].mean() / ratios[~lies].mean() < 1.13


def test_with_reports_off_no_rate_limit_moves_another_relay():
    world, stating = World(3, 0.15), np.arange(1500) % 3 == 0
    silent = list(world.epochs(3))
    limited = [replace(epoch, advertised=np.where(stating, world.capacity, np.nan)) for epoch in silent]
    for reports in (False, True):
        others = [offline(epochs, reports=reports).capacity[~stating].tolist() for epochs in (silent, limited)]
        assert (others[0] != others[1]) == reports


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
    assert "from the relays' reports" in cli("estimate", log).stderr
    assert "relays' reports" not in cli("estimate", log, "--no-reports").stderr
