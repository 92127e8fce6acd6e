"""A time or a duration is read as it was meant, or refused, wherever it is written."""

import pytest

import diprober
from estimator.files.values import format_size
from prober.settings.config_file import read_config
from tests.support.samples import fingerprint


def times_of(tmp_path, cells, heading="time"):
    rows = [f"{cell},{fingerprint(number)},2,1,0,0.1,0" for number, cell in enumerate(cells, 1)]
    (tmp_path / "t.csv").write_text("\n".join([f"{heading},fingerprint,m1,m2,p_guard,p_middle,p_exit", *rows]))
    return sorted(diprober.load(tmp_path / "t.csv", strict=True).pairs.time)


@pytest.mark.parametrize(
    ("heading", "cells", "doubt"),
    [
        ("time", ["2026013114", "2026013115"], "a date and an hour"),
        ("time", ["26/01/30 14:00", "26/01/02 14:00"], "begin or end with its year"),
        ("time", ["13/01/2026", "01/14/2026", "02/01/2026"], "both day/month and month/day"),
        ("time", ["40000", "43600"], "spreadsheet's date or a number of seconds"),
        ("time (hours)", ["1", "2"], "heading of time"),
    ],
)
def test_a_column_that_could_be_misread_is_refused(tmp_path, heading, cells, doubt):
    with pytest.raises(diprober.InputError, match=doubt):
        times_of(tmp_path, cells, heading)


@pytest.mark.parametrize(
    ("heading", "cells", "seconds"),
    [
        ("time (s)", ["40000", "43600"], [40000, 43600]),
        ("time (ms)", ["5000", "7000"], [5, 7]),
        ("time", ["1/2/26 00:00", "1/13/26 00:00"], [1767312000, 1768262400]),
    ],
)
def test_a_heading_or_another_cell_settles_the_doubt(tmp_path, heading, cells, seconds):
    assert times_of(tmp_path, cells, heading) == seconds


@pytest.mark.parametrize(("value", "doubt"), [('"1M"', "minutes or months"), ("7", "seconds or days")])
def test_a_setting_that_could_be_misread_is_refused(tmp_path, value, doubt):
    (tmp_path / "c.toml").write_text(f"[publish]\nkeep = {value}")
    with pytest.raises(diprober.InputError, match=doubt):
        read_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("size", "text"), [(500, "0.5 kB"), (999_999, "1 MB"), (1.234e9, "1.23 GB"), (2.009e15, "2010 TB")]
)
def test_a_size_has_three_significant_digits(size, text):
    assert format_size(size) == text
