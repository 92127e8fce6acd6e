"""diprober-net against docs/method.md: its worked example, and a slow implementation written from that page alone."""

import math

import numpy as np
import pytest

import diprober
from estimator.interface import Load
from estimator.methods.net.capacities import Relays
from estimator.methods.net.kept_traffic import Yield
from estimator.methods.net.readings import Network, read
from estimator.methods.net.total_traffic import Total
from estimator.methods.registry import build_estimator
from estimator.pairs import Mark, Pairs
from estimator.tracker import Tracker
from tests.estimator.methods import reference
from tests.support.samples import FIXTURES

DAY = 86400
RELAYS, EPOCHS = 30, 10


def eventful_log(seed, reports=True, covert=False):
    """Relays with true, false and missing reports, rate limits, lower bounds, short visits and changes of capacity."""
    rng = np.random.default_rng(seed)
    capacity = rng.lognormal(math.log(5e6), 1, RELAYS)
    rate_limit = np.where(np.arange(RELAYS) % 5 == 0, capacity / 0.8, 2.0**30)
    claimed = rng.choice([1, 1, 1, 1, 10, np.nan], RELAYS) if reports else np.full(RELAYS, np.nan)
    weight = capacity * rng.lognormal(0, 0.4, RELAYS)
    epochs = []
    for epoch in range(EPOCHS):
        if epoch == EPOCHS // 2:
            capacity[1:4] *= [0.5, 2, 0.3]
        w = weight / weight.sum()
        traffic = np.minimum(0.35 * capacity.sum() * w * rng.lognormal(0, 0.2, RELAYS), 0.9 * capacity)
        alone, both = (capacity - [[0.8], [0.65]] * traffic) * rng.lognormal(0, 0.06, (2, RELAYS))
        is_covert = covert & (rng.random(RELAYS) < 0.4)
        favours_probes = covert & (np.arange(RELAYS) % 7 == 6) & ~is_covert
        alone, both = np.where(favours_probes, 1.5 * capacity, [alone, both])
        # The last two relays are never filled.
        is_bound = (rng.random(RELAYS) < 0.15) | (np.arange(RELAYS) >= RELAYS - 2)
        alone, both = np.where(is_bound, [0.3 * alone, 0.6 * both], [alone, both])
        is_short = ~is_bound & (rng.random(RELAYS) < 0.3)
        marks = np.where(is_bound, Mark.LIMITED, Mark.FILLED) | is_short * Mark.SHORT | is_covert * Mark.COVERT
        columns = {
            "epoch": epoch,
            "time": 6 * DAY * epoch + np.arange(RELAYS),
            "m1": np.where(is_short, np.nan, alone),
            "first": 0.55 * both,
            "m2": 0.45 * both,
            "weight": weight,
            "advertised": rate_limit,
            "relayed": claimed * traffic,
            "marks": marks,
            "width": 2,
        }
        epochs.append(Pairs.of([f"{n:040X}" for n in range(RELAYS)], range(RELAYS), np.outer(w, [0, 1, 0]), **columns))
        weight = np.sqrt(weight * capacity)
    return Pairs.joined(epochs, epochs[0].fingerprints)


def as_plain_pairs(pairs):
    def known(value):
        return None if math.isnan(value) else float(value)

    for row in range(len(pairs)):
        yield reference.Pair(
            fingerprint=pairs.fingerprints[pairs.relay[row]],
            epoch=int(pairs.epoch[row]),
            p=tuple(pairs.p[row].tolist()),
            marks=frozenset(mark.name.lower() for mark in Mark(int(pairs.marks[row]))),
            **{name: known(getattr(pairs, name)[row]) for name in ("time", "m1", "m2", "first", "width", "flows")},
            **{name: known(getattr(pairs, name)[row]) for name in ("weight", "advertised", "relayed")},
        )


def assert_agreement(pairs, traffic=None):
    tracker = Tracker(build_estimator("diprober-net", Load(traffic=traffic)))
    tracker.feed(pairs)
    found, expected = tracker.estimates(), reference.estimate(list(as_plain_pairs(pairs)), traffic)
    assert found.fingerprints == sorted(expected)
    for name in ("capacity", "low", "high", "doubt"):
        wanted = [getattr(expected[relay], name) for relay in found.fingerprints]
        assert getattr(found, name) == pytest.approx(wanted, rel=0.01), name
    return found


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_agreement_with_reports_lower_bounds_and_changes_of_capacity(seed):
    assert assert_agreement(eventful_log(seed)).is_bound.sum() == 2


@pytest.mark.parametrize("traffic", [None, 8e7])
def test_agreement_without_reports(traffic):
    assert_agreement(eventful_log(4, reports=False), traffic)


def test_agreement_on_relays_that_favour_probes():
    assert assert_agreement(eventful_log(5, covert=True)).suspected()


@pytest.mark.parametrize("load", ["full", "under"])
def test_agreement_on_the_papers_network(tmp_path, load):
    diprober.simulate("actual", log=tmp_path, scale=0.008, epochs=3, noise=0.05, load=load)
    assert_agreement(diprober.load(tmp_path).pairs)


def test_agreement_on_a_log_from_real_tor():
    assert_agreement(diprober.load(FIXTURES / "log-v1-relayed.jsonl").pairs)


def test_the_worked_example():
    network = Network(Total(1e8, 1e8, 1e8, "given"), yielded=Yield(0.18, 0.04), step_noise=0.05)
    relays, results = Relays(network.delivered_share), []
    for day, m1, m2 in ((0, 6.4e6, 3.6e6), (10, math.nan, 3.3e6)):
        pairs = Pairs.of(["a"], [0], [0, 0.03, 0], time=day * DAY, m1=m1, m2=m2, relayed=4.5e6)
        relays.update(read(pairs, network))
        found = relays.capacities(day * DAY)
        results.append([round(float(each[0]) / 1e6, 2) for each in (found.low, found.capacity, found.high)])
    assert results == [[7.83, 10.02, 13.28], [7.78, 9.77, 12.73]]
