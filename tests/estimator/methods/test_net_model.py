"""diprober-net on pairs from a generator that shares no code with the simulator."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diprober
from estimator.interface import Load
from estimator.pairs import NO_RATE_LIMIT, Mark, Pairs
from tests.support.worlds import NOISE, RELAYS, World, offline


@pytest.mark.parametrize("passes", [1, 12])
def test_the_intervals_are_calibrated_however_many_passes_there_are(passes):
    """Traffic scatters about the weights as much as the estimator allows for."""
    world = World(1, utilisation=0.25, lasting=0.4)
    found = offline(world.epochs(passes), traffic=world.traffic)
    assert 0.92 < world.coverage(found) < 0.995
    assert found.load.source == "given" and found.load.noise == pytest.approx(NOISE, rel=0.15)


@pytest.mark.parametrize("utilisation", [0.2, 0.35, 0.5])
def test_with_no_source_the_prior_decides_and_the_intervals_widen(utilisation):
    world = World(2, utilisation)
    found = offline(world.epochs(4))
    assert (found.load.source, found.load.identified) == ("prior", False)
    assert world.coverage(found) > 0.85 and 1.5 < np.median(found.high / found.low) < 3


@given(st.floats(0.1, 10))
@settings(max_examples=5)
def test_a_few_rate_limits_move_no_other_relay(factor):
    def others(limits):
        return offline(World(1, relays=12).epochs(4, advertised=limits)).capacity[4:].tolist()

    stated = np.where(np.arange(12) < 4, factor * World(1, relays=12).capacity, NO_RATE_LIMIT)
    assert others(stated) == others(NO_RATE_LIMIT)


def test_a_table_from_behind_slow_paths_gives_fast_relays_lower_bounds():
    world = World(4)
    found = offline(world.epochs(3, path=3e6))
    assert world.coverage(found) > 0.85 and not found.load.identified
    first = offline(World(4).epochs(1, path=3e6))
    assert first.is_bound[world.capacity > 3e7].mean() > 0.7 and first.is_bound[world.capacity < 1e6].mean() < 0.05


def test_pairs_that_say_what_limited_them_are_taken_at_their_word():
    world = World(4)
    found = offline(world.epochs(3, path=3e6, marks=Mark.FILLED.value), traffic=world.traffic)
    assert not found.is_bound.any()


@pytest.mark.parametrize(("relays", "seeds"), [(12, range(6)), (RELAYS, [0])])
def test_one_more_pass_makes_no_leap(relays, seeds):
    for seed in seeds:
        epochs = list(World(seed, relays=relays).epochs(4))
        steps = [offline(epochs[:count]) for count in (1, 2, 3, 4)]
        for before, after in pairwise(steps):
            assert np.mean((before.low <= after.capacity) & (after.capacity <= before.high)) > 0.8


@pytest.mark.slow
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
