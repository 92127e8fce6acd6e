"""Stage 1 of diprober-net: formulas 1 and 2 of docs/method.md."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator.methods.net.usual_traffic import reported_total, usual_traffic
from estimator.pairs import Mark, Pairs


def reporting(w, relayed, marks=0, relay=None):
    relay = range(len(w)) if relay is None else relay
    return Pairs.of(range(len(w)), relay, np.outer(w, [0, 1, 0]), m1=1, m2=1, relayed=relayed, marks=marks)


def test_each_source_gives_its_traffic_and_its_error():
    pairs = reporting([0.1] * 4, [np.nan, 5e5, 9e6, 9e6], marks=[0, 0, 0, Mark.COUNTED])
    usual = usual_traffic(pairs, total=1e7)
    assert usual.rate == pytest.approx([1e6, 5e5, 1.4e6, 9e6])
    assert usual.error.tolist() == [0.4, 0.1, 0.4, 0.1]
    assert usual.is_from_weight.tolist() == [True, False, False, False]
    assert usual.is_capped.tolist() == [False, False, True, False]


@settings(max_examples=50)
@given(st.lists(st.tuples(st.floats(1e-4, 1), st.floats(0, 1e9)), min_size=1, max_size=8))
def test_the_total_is_the_one_that_a_search_finds_nearest_to_all_reports(relays):
    w, relayed = np.array(relays).T

    def distance(total):
        return np.abs(relayed - total * w).sum()

    nearest = min(map(distance, relayed / w))
    assert distance(reported_total(reporting(w, relayed))) == pytest.approx(nearest, rel=1e-6, abs=1e-3)


@settings(max_examples=30)
@given(st.lists(st.floats(0, 1e13) | st.just(np.nan), min_size=4, max_size=4))
def test_a_minority_can_neither_move_the_total_nor_get_over_the_cap(claims):
    pairs = reporting([0.1] * 10, [1e6] * 6 + claims)
    total = reported_total(pairs)
    assert total == pytest.approx(1e7)
    assert usual_traffic(pairs, total).rate[6:] == pytest.approx(np.minimum(np.nan_to_num(claims, nan=1e6), 1.4e6))


def test_a_few_reports_give_no_total():
    assert math.isnan(reported_total(reporting([0.1] * 10, [1e9] * 2 + [np.nan] * 8)))


def test_counters_give_the_total_even_if_most_relays_are_idle():
    assert reported_total(reporting([0.25] * 4, [4e5, 0, 0, 0], Mark.COUNTED)) == pytest.approx(4e5)


def test_only_a_relays_latest_figure_counts():
    assert reported_total(reporting([0.5] * 3, [9e6, 9e6, 1e6], relay=[0, 0, 0])) == pytest.approx(2e6)
