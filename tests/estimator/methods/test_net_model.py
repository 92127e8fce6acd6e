"""diprober-net on pairs drawn from its own model, where its intervals must be calibrated, and on harder ones."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diprober
from estimator.interface import Load
from estimator.methods.net import variation
from estimator.pairs import NO_RATE_LIMIT, Mark, Pairs
from tests.support.worlds import NOISE, RELAYS, World, offline


@pytest.mark.parametrize("passes", [1, 12])
def test_the_intervals_are_calibrated_however_many_passes_there_are(passes):
    world = World(1)
    found = offline(world.epochs(passes), traffic=world.traffic)
    assert 0.92 < world.coverage(found) < 0.99
    assert found.load.source == "given" and found.load.noise == pytest.approx(NOISE, rel=0.15)


def test_they_are_not_if_the_lasting_factor_is_left_out(monkeypatch):
    world = World(1, lasting=0.5)
    epochs = list(world.epochs(12))
    covered = world.coverage(offline(epochs, traffic=world.traffic))
    monkeypatch.setattr(variation, "LASTING_SCATTER", 1e-6)
    assert world.coverage(offline(epochs, traffic=world.traffic)) < covered - 0.1


@pytest.mark.parametrize("utilisation", [0.2, 0.35, 0.5])
def test_with_no_source_the_prior_decides_and_the_intervals_widen(utilisation):
    world = World(2, utilisation)
    found = offline(world.epochs(4))
    assert (found.load.source, found.load.identified) == ("prior", False)
    assert world.coverage(found) > 0.85 and 1.5 < np.median(found.high / found.low) < 3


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


@given(st.floats(0.1, 10))
@settings(max_examples=5)
def test_a_few_rate_limits_move_no_other_relay(factor):
    def others(limits):
        return offline(World(1, relays=12).epochs(4, advertised=limits)).capacity[4:].tolist()

    stated = np.where(np.arange(12) < 4, factor * World(1, relays=12).capacity, NO_RATE_LIMIT)
    assert others(stated) == others(NO_RATE_LIMIT)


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
