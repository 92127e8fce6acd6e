"""Two logs from Shadow, with relays that are up to 200 ms away.

One is a pass over 18 idle relays of 1 to 130 MB/s. The other is 15 minutes on 10 relays under tgen's users.
"""

import numpy as np

import diprober
from tests.support.samples import FIXTURES

SCAN = FIXTURES / "shadow-idle"
LOADED = FIXTURES / "shadow-loaded"


def test_the_estimates_are_close_to_the_truth():
    score = diprober.assess(SCAN / "log", truth=SCAN / "truth.csv").score
    assert (score.relays, score.missing) == (18, 0)
    assert score.error < 0.04 and score.coverage >= 0.85


def test_fast_relays_read_as_well_as_slow_ones():
    found = diprober.assess(SCAN / "log", truth=SCAN / "truth.csv")
    ratios, is_fast = found.capacity / found.truth, found.truth > 12e6
    assert abs(np.median(ratios[is_fast]) - np.median(ratios[~is_fast])) < 0.02


def test_the_estimates_under_real_users_are_right_on_average():
    found = diprober.assess(LOADED / "log", truth=LOADED / "truth.csv")
    assert abs(np.mean(found.capacity / found.truth) - 1) < 0.03
    assert found.score.error < 0.08 and found.score.coverage >= 0.85
