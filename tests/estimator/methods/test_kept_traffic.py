"""Stage 2 of diprober-net: formulas 3 to 10 of docs/method.md."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from estimator.interface import Load
from estimator.methods.net.calibration import calibrate
from estimator.methods.net.kept_traffic import Step, Yield, fit_delivered_share, fit_yield, log_capacity
from estimator.methods.net.readings import Network, read
from estimator.methods.net.total_traffic import Total
from estimator.pairs import Mark, Pairs


def step(probes, traffic, limit=np.nan, is_alone=False):
    return Step(*np.broadcast_arrays(*map(np.atleast_1d, (probes, traffic, limit))), is_alone)


def capacity(*arguments, y, **keys):
    return np.exp(log_capacity(step(*arguments, **keys), y))


def probes_on(true, traffic, y):
    """What probes get from a relay whose clients have this yield, found by a search."""
    return brentq(lambda probes: y / probes**2 + (1 - y) / (probes + traffic) ** 2 - 1 / true**2, 1e-6, 1.001 * true)


def test_the_ends_of_the_yield_are_the_papers_case_1_and_clients_that_give_up_everything():
    assert capacity(7e6, 3e6, y=0) == pytest.approx(1e7)
    assert capacity(7e6, 3e6, y=1) == pytest.approx(7e6)


@pytest.mark.parametrize(("load", "kept"), [(0.25, 0.69), (0.48, 0.59), (0.74, 0.50)])
def test_one_yield_gives_what_real_users_kept_at_each_load(load, kept):
    assert capacity(1 - kept * load, load, y=0.23) == pytest.approx(1, abs=0.01)
    assert capacity(1 - (kept + 0.15) * load, load, y=0.23, is_alone=True) == pytest.approx(1, abs=0.03)


@settings(max_examples=50)
@given(st.floats(1, 1e10), st.floats(0, 1e10), st.floats(0, 1), st.floats(1, 1e10) | st.just(np.nan))
def test_a_capacity_lies_between_what_the_relay_carried_and_the_sum(probes, traffic, y, limit):
    assert max(probes, traffic) * 0.999 <= capacity(probes, traffic, limit, y=y) <= (probes + traffic) * 1.001


def test_under_a_token_bucket_clients_keep_what_it_has_room_for():
    assert capacity(4e5, 3e5, 1e6, y=0.2) == pytest.approx(7e5)
    assert capacity(5e5, 4e5, 1e6, y=0.2) == pytest.approx(7.7e5)
    assert capacity(4e5, 3e5, 1e7, y=0.2) < 6e5


@pytest.mark.parametrize("y", [0, 0.15, 0.3])
def test_the_pairs_give_back_the_yield_that_made_them(y):
    rng = np.random.default_rng(1)
    traffic = rng.uniform(0.4, 0.8, 400)
    alone, both = ([probes_on(1, each, share * y) for each in traffic] for share in (0.45, 1))
    noise = rng.lognormal(0, 0.05, (2, 400))
    found = fit_yield(step(alone * noise[0], traffic, is_alone=True), step(both * noise[1], traffic))
    assert found.value == pytest.approx(y, abs=0.03 + y / 4)


def test_idle_relays_leave_the_yield_at_its_prior():
    found = fit_yield(step([1e6] * 50, 0, is_alone=True), step([1.2e6] * 50, 0))
    assert found.value == pytest.approx(0.85 * 0.18 + 0.05 * 0.3, abs=1e-3)


def test_idle_relays_show_what_a_bucket_delivers():
    assert fit_delivered_share(step([8.2e5] * 3, 0, 1e6), 0.2) == pytest.approx(0.82)
    assert fit_delivered_share(step([6e5] * 3, 0, 1e6), 0.2) == pytest.approx(0.77)


def reading(**columns):
    network = Network(Total(0, 0, 0, "given"), yielded=Yield(0.2, 0.05), step_noise=0.05)
    return read(Pairs.of("a", [0], [0, 0.1, 0], **columns), network)[0]


def test_the_first_step_counts_only_if_it_agrees():
    agreeing, short, held_back = (reading(m1=m1, m2=5e5, marks=Mark.FILLED) for m1 in (1.1e6, np.nan, 6e5))
    assert np.exp(agreeing["log_capacity"]) == pytest.approx(np.sqrt(1.1e12))
    assert agreeing["noise"] == pytest.approx(0.05 / np.sqrt(2))
    for each in (short, held_back):
        assert (np.exp(each["log_capacity"]), each["noise"]) == pytest.approx((1e6, 0.05))
        assert not each["is_bound"]


def test_a_probe_that_keeps_its_rate_on_a_relay_without_clients_gives_a_lower_bound():
    assert reading(m1=5e5, m2=5e5)["is_bound"]


def test_the_noise_of_a_step_and_that_between_visits_are_told_apart():
    rng = np.random.default_rng(2)
    relay, visit = np.tile(np.arange(500), 4), rng.lognormal(0, 0.08, 2000)
    m1, total = 1e6 * visit * rng.lognormal(0, 0.04, (2, 2000))
    pairs = Pairs.of(range(500), relay, np.zeros((2000, 3)), m1=m1, m2=total / 2, epoch=np.arange(2000) // 500)
    network = calibrate(pairs, Load(traffic=0))
    assert network.step_noise == pytest.approx(0.04, rel=0.1)
    assert np.median(read(pairs, network)["noise"]) == pytest.approx(np.hypot(0.08, 0.04 / np.sqrt(2)), rel=0.1)
