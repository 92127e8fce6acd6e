"""The benchmarks score fairly, resume, and change nothing in a page but its figures."""

import json

import pytest

from benchmarks.pages import figure_names, table, write_figures
from benchmarks.real_tor.experiments import RESULT, TRIALS, result_of
from benchmarks.real_tor.figures import figures
from benchmarks.real_tor.scanners import Pass
from benchmarks.real_tor.trial import score
from benchmarks.shadow.figures import gain_figures
from benchmarks.shadow.gain import WEIGHTS
from estimator.errors import DiProberError
from sim.testnet.plan import Node

PAGE = "It is <!--error-->9%<!--/-->, not <!--other-->7<!--/-->.\n\n<!--rows-->\nold\n<!--/-->\nEnd\n"


def test_figures_replace_their_old_values_and_nothing_else(tmp_path):
    (page := tmp_path / "README.md").write_text(PAGE)
    for _ in range(2):
        write_figures({"error": r"\1%", "rows": table(["a", "b"], [["1", "2"]])}, tmp_path)
        assert page.read_text() == PAGE.replace("9%", r"\1%").replace("old\n", "| a | b |\n|---|---|\n| 1 | 2 |\n\n")


def test_a_figure_without_a_place_is_an_error_that_loses_no_other(tmp_path):
    (page := tmp_path / "README.md").write_text(PAGE)
    with pytest.raises(DiProberError, match="No page has a place for speed"):
        write_figures({"speed": "1", "error": "2%"}, tmp_path)
    assert "2%" in page.read_text()


def test_a_relay_without_an_estimate_counts_as_wholly_wrong():
    truth = {"a": 100.0, "b": 300.0, "c": 200.0, "d": 400.0}
    found = Pass({}, {"a": 200.0, "b": 200.0, "c": 200.0}, 3, 9.0, 5, {"a": (90, 300), "b": (100, 250)})
    scored = score(found, truth, [Node("a", "guard"), Node("b", "guard"), Node("c", "exit"), Node("d", "exit")])
    assert scored["error"] == pytest.approx((1 + 1 / 3 + 0 + 1) / 4)
    assert scored["misplaced"] == pytest.approx(0.4 * 1 / 4 + 0.6 * 2 / 3)
    assert scored["coverage"] == 0.25


def test_finished_experiments_are_not_repeated_and_their_figures_all_have_a_place(tmp_path):
    last = {"error": 0.1, "misplaced": 0.02, "coverage": None, "relays": 10, "seconds": 36, "bytes": 2e7}
    passes = [last | {"error": 0.5, "seconds": 999, "seconds_full": [4, 5]}, last | {"seconds_full": [9]}]
    cost = {"bytes_a_day": 9e10, "scanner_seconds_a_byte": 6e-9, "tor_seconds_a_byte": 0, "tor_memory": 2e7}
    results = {name: {"passes": passes, "late_packets": 0.03} for name in TRIALS} | {
        "running-cost": cost,
        "observed-bandwidth": {"short": [0.3, 0.5], "pair": [0.9]},
        "cost-to-users": {"quiet": [2, 3], "probed": [3, 9]},
        "flood": {"links": [0.97], "rate_limits": [1.01]},
    }
    for name, result in results.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / RESULT).write_text(json.dumps(result))
    found = {key: text for name in results for key, text in figures(name, result_of(name, tmp_path)).items()}
    assert found["row-internet"] == "10.0% | 2.0% |  | 1000 | 2 | 3%"
    assert (found["scanner-cpu"], found["slowdown"], found["flood"]) == ("10 minutes", "50%", "97 to 101%")
    assert (found["seconds-full"], found["longest-full"]) == ("5 s", "9 s")
    assert found.keys() <= figure_names()


def test_the_clients_gain_pools_the_seeds_and_gives_each_measures_bad_tail():
    def run(seconds):
        last_byte = {"51200": [1], "1048576": seconds}
        return {"misplaced": 0.1, "load": 0.3, "last_byte": last_byte, "goodput": seconds, "failed": [0, 0.5]}

    seeds = [list(range(4)), list(range(4, 8)), list(range(8, 11))]
    found = gain_figures([dict.fromkeys(WEIGHTS, run(seconds)) for seconds in seeds])
    assert "| sbws | 10.0% | 1.0 (1.0) | 5.0 (9.0) | 5.2 (1.0) | 25.0% |" in found["shadow-gain"]
    assert "| sbws | 2.7 | 6.7 | 9.8 |" in found["shadow-gain-seeds"]
    assert found.keys() <= figure_names()
