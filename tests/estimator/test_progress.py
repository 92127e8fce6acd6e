"""Progress messages during long waits."""

import pytest

from estimator.support import progress
from tests.support.waiting import wait_until


@pytest.mark.parametrize(("since_advance", "left"), [(0, 20), (5, 15), (10, 10), (30, 20)])
def test_the_time_left_falls_during_a_step_and_rises_only_once_that_is_overdue(since_advance, left):
    line = progress.progress_line("Simulating", 1, 3, 10 + since_advance, since_advance)
    assert line == f"Simulating: 33%, about {left} s left"


def test_an_overdue_last_step_promises_no_time():
    assert progress.progress_line("Measuring", 3, 4, 60, since_advance=30) == "Measuring: 75%, 60 s so far"


def test_a_long_wait_says_how_much_is_left(monkeypatch, caplog):
    assert progress.progress_line("Reading", 1, 4, 100) == "Reading: 25%, about 5 min left"
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0)
    with caplog.at_level("INFO"), progress.Progress("Waiting"):
        wait_until(lambda: caplog.messages)
    assert caplog.messages[0].startswith("Waiting: ") and caplog.messages[0].endswith(" so far")
