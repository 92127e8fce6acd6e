"""Pairs that go through a DataFrame, or its CSV, give what their log gives."""

import numpy as np
import pytest

import diprober
from estimator.log.writer import LogWriter
from tests.support.samples import fingerprint, pair

NEEDED = {"time", "fingerprint", "m1", "m2", "p_guard", "p_middle", "p_exit"}


@pytest.fixture
def log(tmp_path):
    known = {"at": 1767225600, "weight": 1e6, "first": 5e5, "relayed": 1e5, "limit": "target", "connections": 3}
    records = [
        pair(1, **known | {"limit": "paths", "marks": ("limited",)}),
        pair(2, **known | {"type": "short", "m1": None}),
        *(pair(number, **known, cpu_load=0.5, advertised=9e6, observed=1e6) for number in range(3, 7)),
    ]
    LogWriter(tmp_path / "log").append(records)
    return tmp_path / "log"


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_the_csv_of_a_frame_has_every_column_of_the_log(log, tmp_path, options):
    original = diprober.load(log)
    original.to_frame().to_csv(tmp_path / "pairs.csv", **options)
    again = diprober.load(tmp_path / "pairs.csv", strict=True)
    for name, column in original.columns().items():
        np.testing.assert_array_equal(again.columns()[name], column, name)


def test_a_lower_bound_stays_one_whichever_column_is_dropped(log):
    frame = diprober.load(log).to_frame().dropna(subset="m1")
    for name in set(frame.columns) - NEEDED:
        assert diprober.estimate(frame.drop(columns=name), "plain", traffic=0).bounded() == {fingerprint(1)}, name
