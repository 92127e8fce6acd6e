"""A running scanner and `diprober measure` take turns."""

import threading

import pytest

from estimator.files.writing import locked
from prober.live import pausing
from prober.live.pausing import ProbingLock, visitors_turn
from prober.settings.config import PathsConfig
from tests.support.waiting import wait_until


@pytest.fixture
def paths(tmp_path):
    paths = PathsConfig(tmp_path)
    for number in (1, 2):
        paths.tor_folder(number).mkdir()
    return paths


def test_a_visitor_waits_for_running_measurements_and_holds_back_the_next(paths):
    scanner, entered, done = ProbingLock(paths), threading.Event(), threading.Event()

    def visit():
        with visitors_turn(paths):
            entered.set()
            done.wait()

    assert scanner.take()
    (visitor := threading.Thread(target=visit, daemon=True)).start()
    wait_until(scanner.is_asked_for)
    assert not scanner.take() and not entered.wait(0.3)
    scanner.release()
    wait_until(entered.is_set)
    assert not scanner.take()
    done.set()
    visitor.join()
    assert scanner.take()
    scanner.release()


def test_neither_side_waits_for_ever(paths, monkeypatch, caplog):
    monkeypatch.setattr(pausing, "LONGEST_WAIT", 0)
    monkeypatch.setattr(pausing, "LONGEST_PAUSE", -1)
    scanner = ProbingLock(paths)
    assert scanner.take()
    with visitors_turn(paths):
        assert "did not pause" in caplog.text and scanner.is_asked_for() and scanner.take()
    scanner.release()


def test_a_visitor_warns_only_of_a_scanner_that_it_cannot_ask(tmp_path, caplog):
    with visitors_turn(PathsConfig(tmp_path / "absent")):
        assert not caplog.text and not (tmp_path / "absent").exists()
    with locked(tmp_path), visitors_turn(PathsConfig(tmp_path)):
        assert "as the scanner's user" in caplog.text
