"""diprober-net on pairs drawn from its own model, where its intervals must be calibrated, and on harder ones."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import diprober
from estimator.interface import Load
from estimator.methods.net import variation
from estimator.methods.net.clients import LevelSurvey
from estimator.methods.net.displacement import Displacement
from estimator.methods.net.sample import Sample
from estimator.pairs import NO_RATE_LIMIT, Mark, Pairs
from tests.test_net_method import offline

RELAYS, NOISE = 1500, 0.1


class World:
    """One-relay paths with steady weights. Many small flows take the traffic, so the probes displace none."""

    def __init__(self, seed, utilisation=0.35, relays=RELAYS):
        self.rng = rng = np.random.default_rng(seed)
        self.capacity = rng.lognormal(np.log(8e6), 1, relays)
        weight = self.capacity * rng.lognormal(0, 0.3, relays)
        self.w, self.traffic = weight / weight.sum(), utilisation * self.capacity.sum()
        self.lasting = rng.lognormal(-0.02, 0.2, relays)
        self.names = [f"{number:040X}" for number in range(relays)]

    def epochs(self, count, path=np.inf, **columns):
        for epoch in range(count):
            carried = self.traffic * self.w * self.lasting * self.rng.lognormal(0, 0.1, len(self.w))
            spare = np.maximum(self.capacity - carried, 0.02 * self.capacity)
            limits = path * self.rng.lognormal(0, 0.3, (2, len(spare)))
            m1, m2 = np.minimum([spare, spare / 2], limits) * self.rng.lognormal(0, NOISE, (2, len(spare)))
            p = np.outer(self.w, [0, 1, 0])
            yield Pairs.of(self.names, range(len(p)), p, m1=m1, m2=m2, epoch=epoch, time=3600 * epoch, **columns)

    def coverage(self, found):
        return np.mean((found.low <= self.capacity) & (self.capacity <= found.high))


@pytest.mark.parametrize("passes", [1, 12])
def test_the_intervals_are_calibrated_however_many_passes_there_are(passes):
    world = World(1)
    found = offline(world.epochs(passes), traffic=world.traffic)
    assert 0.92 < world.coverage(found) < 0.98
    assert found.load.source == "given" and found.load.noise == pytest.approx(NOISE, rel=0.15)


def test_they_are_not_if_the_lasting_factor_is_left_out(monkeypatch):
    monkeypatch.setattr(variation, "_follows_closely", lambda *arguments: True)
    world = World(1)
    assert world.coverage(offline(world.epochs(12), traffic=world.traffic)) < 0.8


@pytest.mark.parametrize("utilisation", [0.2, 0.35, 0.5])
def test_with_no_source_the_prior_decides_and_the_intervals_widen(utilisation):
    world = World(2, utilisation)
    found = offline(world.epochs(4))
    assert (found.load.source, found.load.identified) == ("prior", False)
    assert world.coverage(found) > 0.85 and 1.5 < np.median(found.high / found.low) < 3


def test_flows_that_get_all_they_want_cannot_be_said_to_fill_the_network():
    epoch = LevelSurvey().prepare(next(World(2).epochs(1)))
    sample = Sample.of([epoch])
    usual, overfull = logsumexp(Displacement(sample, sample.spare * np.array([5, 1000]), Load()).log_likelihood, axis=0)
    assert overfull < usual - 10


def rate_limits(world):
    """A fifth of the relays are held by their limit, and another fifth have a looser one."""
    kind = world.rng.integers(5, size=len(world.w))
    loose = world.capacity * world.rng.lognormal(1.2, 0.6, len(kind))
    return np.select([kind == 0, kind == 1], [world.capacity / 0.8, loose], NO_RATE_LIMIT)


@pytest.mark.parametrize("utilisation", [0.15, 0.5])
def test_rate_limits_reveal_the_traffic_and_a_liar_gains_nothing(utilisation):
    world = World(3, utilisation)
    epochs = list(world.epochs(3, advertised=rate_limits(world)))
    found = offline(epochs)
    assert found.load.source == "rate limits" and found.load.traffic == pytest.approx(world.traffic, rel=0.15)
    lying = np.arange(RELAYS) % 10 == 0
    boast = offline(replace(e, advertised=np.where(lying, 3 * world.capacity, e.advertised)) for e in epochs)
    assert np.median(boast.capacity[lying] / found.capacity[lying]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("claimed", [0.25, 0.5, 2])
def test_rate_limits_misstated_in_concert_hardly_move_the_others(claimed):
    world = World(3)
    epochs = list(world.epochs(3, advertised=rate_limits(world)))
    lying = np.arange(RELAYS) % 10 == 0
    false = (world.capacity + (claimed - 1) * np.minimum(world.traffic * world.w, world.capacity)) / 0.8
    misled = offline(replace(e, advertised=np.where(lying, false, e.advertised)) for e in epochs)
    assert np.median(misled.capacity[~lying] / offline(epochs).capacity[~lying]) == pytest.approx(1, abs=0.05)


def small_real_network(world, limits):
    return offline(world.epochs(6, advertised=limits, marks=(Mark.LIVE | Mark.FILLED).value))


def test_three_rate_limits_halve_the_error_on_a_small_real_network_with_little_load():
    def error(seed, stated):
        world = World(seed, 0.15, relays=12)
        found = small_real_network(world, np.where(np.arange(12) < stated, world.capacity / 0.77, NO_RATE_LIMIT))
        return np.abs(found.capacity / world.capacity - 1).mean()

    silent, lone, three = (np.mean([error(seed, stated) for seed in range(6)]) for stated in (0, 1, 3))
    assert three < silent / 2 and lone == silent


@settings(max_examples=10)
@given(st.integers(2, 12), st.floats(0.1, 10) | st.just(np.inf))
def test_no_word_of_a_relay_on_a_small_real_network_moves_its_own_estimate(stated, factor):
    def own_estimate(factor):
        world = World(1, relays=12)
        limits = np.where(np.arange(12) < stated, world.capacity / 0.77, NO_RATE_LIMIT)
        limits[0] = min(limits[0] * factor, NO_RATE_LIMIT)
        return small_real_network(world, limits).capacity[0]

    assert own_estimate(factor) == pytest.approx(own_estimate(1), rel=1e-3)


def test_rate_limits_that_agree_but_hold_no_relay_do_not_mislead_a_small_real_network():
    worlds = [World(seed, relays=12) for seed in range(4)]
    ratios = [small_real_network(world, 2 * world.capacity).capacity / world.capacity for world in worlds]
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_a_table_from_behind_slow_paths_is_read_both_ways():
    world = World(4)
    found = offline(world.epochs(3, path=3e6))
    assert world.coverage(found) > 0.9 and not found.load.identified
    assert found.is_bound[world.capacity > 3e7].mean() > 0.95 and found.is_bound[world.capacity < 1e6].mean() < 0.05


def test_pairs_that_say_what_limited_them_are_taken_at_their_word():
    world = World(4)
    found = offline(world.epochs(3, marks=Mark.FILLED.value), traffic=world.traffic)
    assert not found.is_bound.any() and np.median(found.high / found.low) < 1.5


@pytest.mark.parametrize(("relays", "seeds"), [(12, range(6)), (RELAYS, [0])])
def test_one_more_pass_makes_no_leap(relays, seeds):
    for seed in seeds:
        epochs = list(World(seed, relays=relays).epochs(4))
        steps = [offline(epochs[:count]) for count in (1, 2, 3, 4)]
        for before, after in pairwise(steps):
            assert np.mean((before.low <= after.capacity) & (after.capacity <= before.high)) > 0.8


def test_the_simulated_public_network_is_estimated_well():
    outcome = diprober.simulate(network="public", conditions="internet", scale=0.15, epochs=3, seed=7)["diprober-net"]
    assert outcome.misplaced < 0.05 < 0.15 < outcome.first_misplaced
    assert 0.88 < np.nanmean(outcome.final.coverage()) < 0.995


@pytest.mark.parametrize("figures", [(1e3, 1e4, 1e7), (0, None, 1e7), (1e3, None, 0), (None, None, -1)])
def test_figures_of_the_load_that_cannot_hold_are_refused(figures):
    with pytest.raises(diprober.InputError, match="traffic"):
        Load(*figures)


rates, chances = st.floats(1e-6, 1e13), st.sampled_from([0, 1e-9, 1e-4, 0.02, 1])
rows = st.tuples(
    st.integers(0, 3), rates, rates, chances, chances, st.sampled_from([0, 1, 4, 16, 24]), st.integers(1, 99)
)
loads = st.sampled_from(
    [{}, {"clients": 1e9}, {"clients": 3}, {"client_bandwidth": 1}, {"traffic": 1e13}, {"traffic": 0}, {"traffic": 1}]
)


@settings(max_examples=20)
@given(st.lists(st.lists(rows, min_size=1, max_size=4), min_size=1, max_size=4), loads)
def test_any_pairs_give_each_relay_a_rate_inside_its_interval(table, load):
    epochs = []
    for epoch, drawn in enumerate(table):
        relay, m1, m2, guard, exit_, marks, width = zip(*sorted(drawn), strict=True)
        p = np.column_stack([guard, np.zeros(len(drawn)), exit_])
        epochs.append(Pairs.of("abcd", relay, p, m1=m1, m2=m2, marks=marks, width=width, epoch=epoch, time=4e4 * epoch))
    found = offline(epochs, **load)
    assert len(found.fingerprints) == len({row[0] for drawn in table for row in drawn})
    assert ((found.low > 0) & (found.low <= found.capacity) & (found.capacity <= found.high)).all()
    assert np.isfinite(found.high).all()
