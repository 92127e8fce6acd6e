import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim.flow.traffic.allocation import fair_levels, flow_rates, index_flows
from sim.flow.traffic.paths import draw_paths
from tests.support.reference_allocator import reference_rates

rates = st.floats(0.1, 1000) | st.sampled_from([1.0, 2.0, 6.0])


@st.composite
def networks(draw):
    capacity = draw(st.lists(rates, min_size=3, max_size=8))
    size = len(capacity)
    paths = draw(st.lists(st.lists(st.integers(0, size - 1), min_size=1, max_size=3, unique=True), max_size=25))
    demands = st.lists(rates | st.just(math.inf), min_size=len(paths), max_size=len(paths))
    limit = st.sampled_from([0.0, math.inf]) | rates
    limits = draw(st.lists(st.tuples(limit, limit), min_size=size, max_size=size))
    return capacity, paths, sorted(draw(demands)) if draw(st.booleans()) else [], limits


def allocate(capacity, paths, demands, limits):
    """Paths, demands and rates of all flows, the probes among them."""
    hops = np.array([path + [len(capacity)] * (3 - len(path)) for path in paths], np.int32).reshape(-1, 3)
    flows = index_flows(hops, np.array(demands, float), len(capacity))
    levels = fair_levels(flows, np.array(capacity), np.array(limits))
    probes = [([relay], limit) for relay, both in enumerate(limits) for limit in both if limit]
    return (
        paths + [path for path, _ in probes],
        (demands or [math.inf] * len(paths)) + [limit for _, limit in probes],
        [*flow_rates(flows, levels), *(min(levels[path[0]], limit) for path, limit in probes)],
    )


@given(networks())
def test_equals_the_reference(network):
    paths, demands, found = allocate(*network)
    assert found == pytest.approx(reference_rates(paths, demands, network[0]), rel=1e-9)


@given(networks())
def test_is_feasible_and_every_flow_has_a_bottleneck(network):
    capacity, (paths, demands, found) = network[0], allocate(*network)
    on = [[rate for path, rate in zip(paths, found, strict=True) if r in path] for r in range(len(capacity))]
    assert all(sum(on[r]) <= capacity[r] * (1 + 1e-9) for r in range(len(capacity)))
    for path, demand, rate in zip(paths, demands, found, strict=True):
        full = [r for r in path if sum(on[r]) >= capacity[r] * (1 - 1e-9)]
        assert rate == demand or (rate < demand and any(rate >= max(on[r]) * (1 - 1e-9) for r in full))


def test_paths_follow_the_probabilities():
    p = np.array([[0.7, 0, 0], [0.3, 0, 0], [0, 0.9, 0], [0, 0.1, 0], [0, 0, 0.4], [0, 0, 0.6], [0, 0, 0]])
    hops = draw_paths(p, 200_000, seed=1)
    drawn = np.array([np.bincount(column, minlength=len(p)) for column in hops.T]).T / len(hops)
    assert drawn == pytest.approx(p, abs=0.004)
    assert not drawn[p == 0].any()


def test_hops_are_distinct_even_when_one_relay_has_nearly_all_the_weight():
    p = np.array([[1, 1, 1], [1e-9, 1e-9, 0], [0, 3e-9, 1e-9], [0, 1e-9, 0], [0, 3e-9, 0]])
    hops = draw_paths(p, 20_000, seed=2)
    assert (np.diff(np.sort(hops), axis=1) > 0).all()
    assert np.mean(hops[:, 1] == 4) == pytest.approx(0.6, abs=0.02)
