"""Logs from Shadow, with relays that are up to 200 ms away.

One is a pass over 18 idle relays of 1 to 130 MB/s. The others are of 10 relays under tgen's users, and are named for
their load. The narrow one's probes had about 14 connections between them, and the wide one's about 40.
"""

import numpy as np
import pytest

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


@pytest.mark.parametrize("name", ["load-33-wide", "load-38-narrow", "load-54"])
def test_under_real_users_the_intervals_hold_and_little_traffic_is_misplaced(name):
    score = diprober.assess(LOADED / name / "log", truth=LOADED / name / "truth.csv").score
    assert score.coverage >= 0.85
    assert score.misplaced < 0.04


def test_wide_probes_under_a_moderate_load_are_right_on_average():
    found = diprober.assess(LOADED / "load-33-wide" / "log", truth=LOADED / "load-33-wide" / "truth.csv")
    assert abs(np.mean(found.capacity / found.truth) - 1) < 0.03
    assert found.score.error < 0.08
