"""diprober-net says nothing impossible, and says so where the data leave a figure open."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diprober.text.verdict import describe_load, load_warning
from estimator.pairs import Mark, Pairs
from tests.support.samples import FIXTURES
from tests.support.worlds import World, offline


@pytest.mark.parametrize("noise", [0.03, 0.1])
@pytest.mark.parametrize("utilisation", [0, 0.35])
def test_clients_that_yield_nothing_look_like_none_and_the_intervals_cover_both(utilisation, noise):
    world = World(1, utilisation, relays=400)
    epochs = list(world.epochs(4, noise=noise))
    passes = [offline(epochs[:count]) for count in (1, 2, 3, 4)]
    assert all(world.coverage(found) > 0.9 and not found.load.identified for found in passes)
    assert all(0.85 < np.median(after.capacity / before.capacity) < 1.18 for before, after in pairwise(passes))
    assert math.isnan(passes[0].load.clients) and "flows" not in describe_load(passes[0].load)
    assert "cannot tell an idle network" in load_warning(passes[0].load)


def test_idle_relays_on_lossy_links_are_not_taken_for_loaded_ones():
    """Loss holds probe 1 under the plateau in a third of the pairs, while the totals repeat within 2%."""
    rng, capacity, epochs = np.random.default_rng(1), np.geomspace(2e6, 12e6, 6), []
    for epoch in range(4):
        w = capacity / capacity.sum() * rng.lognormal(0, 0.2, 6)
        m1, total = capacity * rng.lognormal(0, 0.007, (2, 6))
        m1 *= np.where(rng.random(6) < 1 / 3, rng.uniform(0.55, 0.9, 6), 1)
        rates = {"m1": m1, "m2": total / 2, "width": 4, "marks": Mark.FILLED}
        epochs.append(Pairs.of("abcdef", range(6), np.outer(w, [1, 1, 1]), epoch=epoch, time=80 * epoch, **rates))
        found = offline(epochs)
        assert np.abs(found.capacity / capacity - 1).mean() < 0.02 and (found.high > 1.15 * capacity).all()


@pytest.mark.parametrize("method", ["plain", "diprober-net"])
@pytest.mark.parametrize("load", [{}, {"traffic": 0}])
def test_a_limited_relay_with_a_large_weight_gets_no_more_than_its_limit_or_its_probes(method, load):
    """As on chutney, whose weights are nearly equal. Relay 1's limit let one probe through unchecked."""
    total, limit = np.array([2.5e5, 1e7, 5e7, 4e7, 6e7]), [3e5, 1e6, 2**30, 2**30, 2**30]
    marks, weight = [Mark.FILLED, Mark.LIMITED, *[Mark.FILLED] * 3], np.array([3, 3, 1, 1, 0])
    columns = {"m1": total, "m2": total / 2, "advertised": limit, "marks": marks, "weight": weight}
    found = offline([Pairs.of("abcde", range(5), np.outer(weight / 125, [0, 1, 0]), **columns)], method, **load)
    assert (found.capacity[:2] <= [3e5, 1.001e7]).all() and (found.capacity[:2] >= 0.99 * total[:2]).all()


@settings(max_examples=15)
@given(
    st.floats(0, 1e8), st.lists(st.tuples(st.floats(1e3, 1e9), st.floats(0, 1), st.booleans()), min_size=1, max_size=5)
)
def test_no_relay_is_credited_with_more_traffic_than_the_network_has(traffic, relays):
    total, p, is_bound = np.array(relays).T
    pairs = Pairs.of("abcde", range(len(p)), np.outer(p, [1, 1, 1]), m1=total, m2=total / 2, marks=4 * is_bound)
    found = offline([pairs], traffic=traffic)
    assert (found.inferred * found.capacity <= 1.05 * traffic + 1e-6 * total + 1).all()


def test_the_traffic_is_unknown_if_no_path_holds_a_measured_relay():
    found = offline([Pairs.of("ab", [0, 1], np.zeros((2, 3)), m1=[1e6, 2e6], m2=[5e5, 1e6])])
    assert found.capacity == pytest.approx([1e6, 2e6], rel=0.01)
    assert math.isnan(found.load.traffic) and "traffic is unknown" in describe_load(found.load)


def test_a_traffic_that_the_reports_contradict_is_named_beside_their_own():
    world = World(3)
    epochs = list(world.epochs(3, relayed=world.carried))
    right, summed = (offline(epochs, traffic=factor * world.traffic) for factor in (1, 3))
    assert not load_warning(right.load) and "three times too much" in load_warning(summed.load)
    assert summed.load.contradicting_traffic == pytest.approx(world.traffic, rel=0.25)
    assert world.coverage(summed) > 0.85


def test_the_command_gives_both_figures_and_json_has_null_for_what_is_unknown(cli):
    result = cli("estimate", FIXTURES / "log-v1-relayed.jsonl", "--traffic=0", "--format=json")
    assert "was given as 0 B/s, but the measurements suggest 2." in result.stderr
    assert json.loads(result.stdout)["load"]["clients"] is None
