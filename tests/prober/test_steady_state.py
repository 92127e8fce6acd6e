"""When a step's downloads count as steady, and at what rates."""

import math

import numpy as np
import pytest

from prober.http.steady_state import Trace, draws_on_a_burst, read_step, slow_start_delay
from prober.tor.descriptors import parse_descriptor


def steady_rate(total_at):
    trace = Trace()
    for now in np.arange(0, 8, 0.02):
        trace.add(now, [int(total_at(now))])
        if (reading := read_step(trace, 1, 2.5)).settled:
            return reading.rates[0]
    return None


@pytest.mark.parametrize("seconds", [0.2, 1, 2])
def test_the_opening_burst_and_slow_ramps_are_left_out(seconds):
    assert steady_rate(lambda t: 1e6 * t + 5e6 * min(t / seconds, 1)) == pytest.approx(1e6, rel=0.1)
    assert steady_rate(lambda t: 1e6 * (t**2 / (2 * seconds) if t < seconds else t - seconds / 2)) == pytest.approx(
        1e6, rel=0.05
    )


@pytest.mark.parametrize(("round_trip", "least", "most"), [(0.02, 0, 0), (0.3, 2, 5)])
def test_a_step_waits_out_the_slow_start_of_a_long_round_trip(round_trip, least, most):
    trace, received, delay = Trace(), 0.0, 0.0
    for now in np.arange(0, 12, 0.05):
        # The window gains 270 cells in each round trip, until the relay is full.
        received += 0.05 * min(270 * 498 * now / round_trip**2, 5e6)
        trace.add(now, [int(received)])
        if 0 < now < delay + 2:
            delay = slow_start_delay(trace, slice(None), round_trip)
        if now >= delay + 3.5:
            break
    assert read_step(trace, 1, 2.5, delay).rates[0] == pytest.approx(5e6, rel=0.02) and least <= delay <= most


def test_only_the_downloads_that_outrun_their_relays_limit_draw_on_its_burst():
    trace, on_burst = Trace(), []
    for now in np.arange(0, 8, 0.05):
        trace.add(now, [int(4e5 * now + 6e5 * min(now, 4))] * 2 + [int(9e5 * now)])
        on_burst += [now] * draws_on_a_burst(trace, [0, 1], 1e6)
        assert not draws_on_a_burst(trace, [2], 1e6)
    assert on_burst[0] == pytest.approx(1) and 4 < on_burst[-1] < 5


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("1000 2000 5", 1000),
        ("1000 1000 5", 1000),
        ("1000 1073741824 5", math.inf),
        ("1073741824 1073741824 5", math.inf),
        ("0 0 0", math.inf),
        ("", math.inf),
    ],
)
def test_only_a_burst_that_can_be_spent_is_waited_for(line, rate):
    assert parse_descriptor(f"bandwidth {line}\n").bucket_rate == rate


def test_a_rate_that_keeps_rising_never_settles():
    assert steady_rate(lambda t: 1e6 * t**2) is None


def test_circuits_that_starve_each_other_settle_by_their_total():
    trace = Trace()
    for now in np.arange(0, 3.6, 0.05):
        trace.add(now, [int(1e6 * now - 1e5 * now**2), int(1e5 * now**2), int(5e5 * now)])
    reading = read_step(trace, 2, 2.5)
    assert reading.settled and reading.rates.sum() == pytest.approx(1.5e6) and reading.error < 1e-4
    assert not read_step(trace, 1, 2.5).settled
