"""Relays that are visited days apart."""

import numpy as np
import pytest

import diprober
from estimator.log.history import History
from estimator.log.measurements import from_records
from estimator.v3bw.writer import FileOptions, bandwidth_file
from tests.support.samples import fingerprint, pair

DAY, START = 86400, 1767225600


def visits(number, rates, days, **fields):
    return [
        pair(number, rate, START + DAY * day, limit="target", **fields) for rate, day in zip(rates, days, strict=True)
    ]


def estimate(records):
    rng = np.random.default_rng(1)
    others = [each for n in range(10, 30) for each in visits(n, rng.lognormal(14, 0.03, 4), [0, 20, 40, 60])]
    found = diprober.estimate(from_records(records + others), traffic=0)
    return {
        relay: row
        for relay, *row in zip(found.fingerprints, found.capacity, found.low, found.high, found.doubt, strict=True)
    }


def test_an_interval_widens_once_a_change_is_likely_enough():
    found = estimate(
        [each for n, last in enumerate((60, 50, 35, 5), 1) for each in visits(n, [1e6] * 2, [last - 1, last])]
    )
    widths = [found[fingerprint(n)][2] / found[fingerprint(n)][1] for n in (1, 2, 3, 4)]
    assert widths[0] == pytest.approx(widths[1]) and widths[1] < 1.25 and widths[3] > 1.6
    assert [found[fingerprint(n)][0] for n in (1, 2, 3, 4)] == pytest.approx([1e6] * 4, rel=0.01)


def test_a_change_is_likelier_after_weeks_and_an_open_one_asks_for_a_visit():
    rates = [1e6, 1e6, 1e6, 2e6]
    found = estimate(visits(1, rates, [30, 35, 40, 60]) + visits(2, rates, [59.7, 59.8, 59.9, 60]))
    assert [found[fingerprint(n)][0] for n in (1, 2)] == pytest.approx([2e6, 1e6], rel=0.05)
    assert found[fingerprint(2)][3] > 0.05 > 5 * found[fingerprint(10)][3]


def test_short_visits_count():
    short = visits(1, [1.1e6] * 3, [58, 59, 60], type="short", m1=None, first=0.55e6)
    assert estimate(visits(1, [1e6], [57]) + short)[fingerprint(1)][0] == pytest.approx(1.1e6, rel=0.04)


@pytest.mark.parametrize(("options", "votes"), [(FileOptions(), 3), (FileOptions(vote_for=5 * DAY), 2)])
def test_a_relay_keeps_its_vote_for_28_days(options, votes):
    records = [each for n, day in enumerate((30, 30, 3, 1), 1) for each in visits(n, [1e6], [day])]
    text = bandwidth_file(
        {fingerprint(n): 1e6 for n in range(1, 5)}, History(from_records(records)), START + 30 * DAY, options
    )
    assert text.count("bw=1000 ") == votes
