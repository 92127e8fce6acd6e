"""A log from Shadow: one pass over 18 idle relays of 1 to 130 MB/s, up to 200 ms away."""

import numpy as np

import diprober
from tests.support.samples import FIXTURES

SCAN = FIXTURES / "shadow-idle"


def test_the_estimates_are_close_to_the_truth():
    score = diprober.assess(SCAN / "log", truth=SCAN / "truth.csv").score
    assert (score.relays, score.missing) == (18, 0)
    assert score.error < 0.04 and score.coverage >= 0.85


def test_fast_relays_read_as_well_as_slow_ones():
    found = diprober.assess(SCAN / "log", truth=SCAN / "truth.csv")
    ratios, is_fast = found.capacity / found.truth, found.truth > 12e6
    assert abs(np.median(ratios[is_fast]) - np.median(ratios[~is_fast])) < 0.02
