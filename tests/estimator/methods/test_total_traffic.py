"""What stands in for traffic figures in diprober-net: formulas 20 to 24 of docs/method.md."""

import math
from itertools import product

import numpy as np
import pytest

from estimator.methods.net.flows import fit_demand, flow_rates
from estimator.methods.net.total_traffic import infer_total
from estimator.pairs import Pairs


@pytest.mark.parametrize("demand", [3e4, math.inf])
def test_the_flows_rates_are_the_mean_over_all_paths(demand):
    rng = np.random.default_rng(1)
    p, levels = rng.dirichlet(np.ones(6), 3).T, rng.lognormal(10, 0.7, 6)
    found = flow_rates(Pairs.of(range(6), range(6), p, m1=levels, m2=levels), demand)

    demands = np.linspace(0.5, 1, 2001) * demand
    through, network = np.zeros(6), 0.0
    for path in map(list, product(range(6), repeat=3)):
        part = p[path, range(3)].prod() * np.minimum(demands, levels[path].min()).mean()
        np.add.at(through, path, part)
        network += part
    assert found.both == pytest.approx(through / p.sum(axis=1), rel=1e-3)
    assert found.network == pytest.approx(network, rel=1e-3)


def crowded_below(threshold, levels):
    m1 = np.where(levels < threshold, levels, 2 * levels)
    return Pairs.of(range(len(levels)), range(len(levels)), [[0, 1 / len(levels), 0]] * len(levels), m1=m1, m2=levels)


def test_the_demand_divides_crowded_relays_from_the_others():
    levels = np.geomspace(1e3, 1e7, 400)
    assert fit_demand(crowded_below(2e4, levels)) == pytest.approx(2e4, rel=0.03)
    assert fit_demand(crowded_below(0, levels)) == 0
    assert fit_demand(crowded_below(3e6, levels)) == math.inf


@pytest.mark.parametrize("load", [0.15, 0.5])
def test_weights_that_move_reveal_the_total(load):
    rng = np.random.default_rng(2)
    capacity = rng.lognormal(15, 1, 2000)
    total, epochs = load * capacity.sum(), []
    for epoch, error in enumerate((0.5, 0.1, 0.1)):
        weight = capacity * rng.uniform(1 - error, 1 + error, 2000)
        w = weight / weight.sum()
        m1, both = (capacity - total * w) * rng.lognormal(0, 0.08, (2, 2000))
        epochs.append(Pairs.of(range(2000), range(2000), np.outer(w, [0, 1, 0]), m1=m1, m2=both / 2, epoch=epoch))
    pairs = Pairs.joined(epochs, range(2000))
    found = infer_total(pairs, pairs.w)
    assert found.source == "weights" and found.value == pytest.approx(total, rel=0.1)
    assert found.low < total < found.high


def test_steady_rates_mean_an_idle_network_but_the_interval_keeps_a_loaded_one():
    pairs = Pairs.of("ab", [0, 1], [[0, 0.5, 0]] * 2, m1=[1e6, 2e6], m2=[5.01e5, 1.002e6])
    found = infer_total(pairs, pairs.w)
    assert (found.source, found.value) == ("steadiness", 0)
    assert found.high > 3e6


@pytest.mark.parametrize("odds", [0.15, 0.8])
def test_what_the_second_probe_adds_reveals_the_total(odds):
    rng = np.random.default_rng(3)
    spare = rng.lognormal(15, 1, 500)
    alone, both = [spare * (1 - 0.25 * odds), spare] * rng.lognormal(0, 0.1, (2, 500))
    pairs = Pairs.of(range(500), range(500), np.outer(spare / spare.sum(), [0, 1, 0]), m1=alone, m2=both / 2)
    assert infer_total(pairs, pairs.w).value / spare.sum() == pytest.approx(odds, abs=0.15)


def test_slow_paths_that_hold_only_the_faster_relays_are_no_demand():
    levels = np.geomspace(1e5, 1e6, 400)
    m1 = np.where(np.arange(400) < 120, 2 * levels, levels)
    assert fit_demand(Pairs.of(range(400), range(400), [[0, 1 / 400, 0]] * 400, m1=m1, m2=levels)) == 0
