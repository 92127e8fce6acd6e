"""The default order of visits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prober.core.order import SIGNS, MostGainForEachByte, Standing

DAY = 86400


COLUMNS = [(name, float) for name in ("waited", "age", "rate", "capacity", "doubt")] + [("then", SIGNS), ("now", SIGNS)]


def visiting_order(relays, rng):
    standing = Standing(list(map(str, range(len(relays)))), **{name: relays[name] for name, _ in COLUMNS})
    return MostGainForEachByte().rank(standing, rng)


def known_relays(count, waited=5 * DAY):
    relays = np.ones(count, COLUMNS)
    relays["waited"], relays["age"], relays["doubt"], relays["rate"] = waited, waited, 0.01, 10
    return relays


def turns(relays, days, visits_a_day):
    """The places that are visited, when each visit leaves the relay's figures as they were."""
    rng, visited = np.random.default_rng(1), []
    for _ in range(days * visits_a_day):
        visited.append(visiting_order(relays, rng)[0])
        for column in ("waited", "age"):
            relays[column][visited[-1]] = 0
            relays[column] += DAY / visits_a_day
    return np.array(visited)


@given(
    st.lists(st.tuples(*[st.sampled_from([0, 1, 1e5, 1e7, np.inf])] * 2, st.sampled_from([np.nan, 0, 1])), max_size=30)
)
def test_every_relay_has_one_place(rows):
    relays = known_relays(len(rows))
    for relay, (waited, older, figure) in zip(relays, rows, strict=True):
        relay["waited"], relay["age"], relay["doubt"], relay["now"] = waited, waited + older, figure, (figure,) * 4
    assert sorted(visiting_order(relays, np.random.default_rng(1))) == list(range(len(rows)))


@pytest.mark.parametrize(("column", "value"), [("doubt", 0.045), ("rate", 3)])
def test_doubtful_and_cheap_relays_get_more_turns_and_none_starves(column, value):
    relays = known_relays(30)
    relays[column][:10] = value
    counts = np.bincount(turns(relays, 100, 6), minlength=30)
    assert counts[:10].mean() > 1.5 * counts[10:].mean() and counts.min() >= 10


def test_newcomers_come_first():
    relays = known_relays(20, [40 * DAY] * 10 + [np.inf] * 10)
    assert (visiting_order(relays, np.random.default_rng(1))[:10] >= 10).all()


def test_a_relay_whose_first_visit_failed_does_not_wait_for_the_end_of_the_first_pass():
    relays = known_relays(100, [DAY] + [np.inf] * 99)
    relays["age"] = np.inf
    assert 0 in visiting_order(relays, np.random.default_rng(1))[:10]


def test_a_relay_cannot_foresee_its_turn():
    gaps = np.diff(np.flatnonzero(turns(known_relays(20), 300, 4) == 0))
    assert gaps.std() > 0.12 * gaps.mean()


@pytest.mark.parametrize(
    ("sign", "factor", "is_heeded"),
    [
        ("address", 7, True),
        ("advertised", 0.5, True),
        ("advertised", 1.05, False),
        ("observed", 1.5, True),
        ("observed", 1.1, False),
        ("observed", 0.5, True),
        ("relayed", 0.5, True),
        ("relayed", 2, False),  # Our own visit may have done that.
        ("relayed", np.nan, False),
    ],
)
def test_a_changed_figure_earns_an_early_visit(sign, factor, is_heeded):
    relays = known_relays(100, [2 * DAY] + [9 * DAY] * 99)
    relays["now"][sign][0] = factor
    assert (0 in visiting_order(relays, np.random.default_rng(1))[:10]) == is_heeded


def test_relays_that_keep_changing_cannot_drain_the_budget():
    relays = known_relays(100)
    relays["now"]["advertised"][:20], relays["now"]["relayed"][:20], relays["doubt"][:20] = 2, 0.1, 0.5
    counts = np.bincount(turns(relays, 60, 12), minlength=100)
    assert counts[:20].sum() < 0.45 * counts.sum() and counts.min() >= 3
