"""Which relays a host measures, and in what order."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.log.history import History
from estimator.log.measurements import from_records
from prober.policy.visiting_order import STANDING, visiting_order
from prober.scheduling.priority import Priority
from prober.settings.config import ScannerConfig
from prober.tor.descriptors import Descriptor
from tests.support.samples import fingerprint, network_of

DAY = 86400


def known_relays(count, waited=5 * DAY):
    relays = np.ones(count, STANDING)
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


def test_the_log_alone_tells_the_schedule_what_changed_and_what_is_due():
    relays = list(network_of([("", 1)] * 40, {n: Descriptor(advertised=1e6) for n in range(1, 41)}).relays.values())
    times = [8 * DAY] + [DAY] * 38
    logged = [r.record(time=at + 50, epoch=at, m1=2.0, m2=1.0) for r, at in zip(relays, times, strict=False)]
    priority = Priority(History(from_records(logged)), rng=np.random.default_rng(1))
    ordered = priority.order(relays, 10 * DAY, lambda relay: 1)
    assert (ordered[0], ordered[-1]) == (relays[-1], relays[0])
    relays[0] = replace(relays[0], descriptor=Descriptor(advertised=3e6))
    assert relays[0] in priority.order(relays, 10 * DAY, lambda relay: 1)[:8]
    first = relays[0].fingerprint
    assert priority.due_in(first, 8.5 * DAY, DAY, {}) == DAY / 2 and priority.due_in(first, 9 * DAY, DAY, {}) == 0
    assert priority.due_in(first, 9 * DAY, DAY, {first: 30 * DAY}) == 29 * DAY + 50
    assert priority.due_in(first, 0, DAY, {}) == priority.due_in(relays[-1].fingerprint, 0, DAY, {}) == 0


def test_hosts_share_the_relays_between_them():
    owners = [[ScannerConfig(hosts=3, host_number=h).is_ours(fingerprint(n)) for h in (1, 2, 3)] for n in range(900)]
    assert (np.sum(owners, axis=1) == 1).all() and np.sum(owners, axis=0).min() > 250
