"""Stage 3 of diprober-net: formulas 11 to 14 of docs/method.md."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t as student

from estimator.methods.net.belief import Beliefs, change_chance

DAY = 86400


def summary(rates, days=None, noise=0.05, is_bound=False):
    count, beliefs = len(rates), Beliefs()
    time = np.zeros(count) if days is None else DAY * np.array(days, float)
    beliefs.update(np.zeros(count, int), time, np.log(rates), np.full(count, noise), np.full(count, is_bound, bool))
    found = beliefs.summary(1)
    return np.exp([found.low[0], found.median[0], found.high[0]])


def by_brute_force(rates, days, noise, is_bound):
    """The same model without its short cuts: bins of 0.5%, and a change that may start from any of them."""
    grid = np.arange(np.log(1e4), np.log(1e8), 0.005)
    change = student.pdf((grid[:, None] - grid) / np.log(2), 4) * 0.005 / np.log(2)
    belief = np.ones(len(grid))
    for rate, waited, bound in zip(rates, np.diff(days, prepend=days[0]), is_bound, strict=True):
        chance = change_chance(np.array(DAY * waited))
        belief = (1 - chance) * belief + chance * change @ belief
        usual, wild = (student(4, np.log(rate), scale) for scale in (noise, np.log(2)))
        belief *= (
            0.995 * usual.cdf(grid) + 0.005 * wild.cdf(grid)
            if bound
            else 0.995 * usual.pdf(grid) + 0.005 * wild.pdf(grid)
        )
    return np.exp(np.interp([0.025, 0.5, 0.975], np.cumsum(belief) / belief.sum(), grid + 0.0025))


@pytest.mark.parametrize(
    ("rates", "is_bound"),
    [
        ([1e6, 1.1e6, 0.95e6, 1.02e6], [0, 0, 0, 0]),
        ([1e6, 1e6, 2e6, 2.1e6], [0, 0, 0, 0]),
        ([1e6, 1.05e6, 4e6, 1e6], [0, 0, 0, 0]),
        ([1e6, 5e5, 1.05e6, 1.1e6], [0, 1, 1, 0]),
    ],
)
def test_the_filter_agrees_with_brute_force(rates, is_bound):
    days = [0, 10, 20, 30]
    assert summary(rates, days, 0.06, is_bound) == pytest.approx(by_brute_force(rates, days, 0.06, is_bound), rel=0.01)


def test_one_reading_gives_students_interval():
    reach = 0.1 * student.ppf(0.975, 4)
    assert summary([1e6], noise=0.1) == pytest.approx(1e6 * np.exp([-reach, 0, reach]), rel=0.01)


def test_one_wild_reading_is_ignored_and_a_second_is_believed():
    assert summary([1e6] * 4 + [3e6])[1] == pytest.approx(1e6, rel=0.03)
    assert summary([1e6] * 4 + [3e6] * 2)[1] == pytest.approx(3e6, rel=0.03)


def test_lower_bounds_alone_give_no_belief():
    assert np.isnan(summary([1e6, 2e6], is_bound=True)).all()


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 99), st.floats(5, 20), st.booleans()), min_size=1, max_size=200), st.data())
def test_a_belief_depends_neither_on_other_relays_nor_on_how_the_readings_arrive(rows, data):
    relay, log_capacity, is_bound = map(np.array, zip(*rows, strict=True))
    columns = relay, 3600.0 * np.arange(len(rows)), log_capacity, np.full(len(rows), 0.1), is_bound
    together, apart = Beliefs(), Beliefs()
    together.update(*columns)
    own = np.flatnonzero(relay == relay[0])
    for part in np.split(own, [data.draw(st.integers(0, len(own)))]):
        apart.update(*(column[part] for column in columns))
    medians = [beliefs.summary(100).median[relay[0]] for beliefs in (together, apart)]
    assert medians[0] == pytest.approx(medians[1], nan_ok=True)
