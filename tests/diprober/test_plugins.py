"""A user's own estimator runs wherever ours does, and cannot score well or vote with impossible results."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import diprober
from estimator.log.writer import LogWriter
from prober.settings.config_file import read_config
from prober.settings.resolving import settings_of
from tests.support.samples import ROOT, fingerprint, pair

MINE = """
import numpy as np, diprober

class Mine(diprober.Estimator):
    def __init__(self, factor=1.0, answers=None):
        self.factor, self.answers, self.last = factor, answers, {}

    def update(self, pairs):
        self.last.update(zip(pairs.relay, 2 * pairs.shared))

    def capacities(self):
        found = self.factor * np.array([self.last[relay] for relay in range(len(self.last))])
        found[self.answers or len(found):] = np.nan
        return diprober.Capacities(found)
"""
TINY = "--set=scale=0.005", "--set=epochs=2"


@pytest.fixture
def folder(tmp_path):
    """Relays of 1 to 4 MB/s with equal weights, their truth, and mine.py."""
    LogWriter(tmp_path / "log").append([pair(n, n * 1e6, weight=1e6, p_middle=0.25) for n in range(1, 5)])
    (tmp_path / "truth.csv").write_text(
        "fingerprint,capacity\n" + "".join(f"{fingerprint(n)},{n}e6\n" for n in range(1, 5))
    )
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path


def returning(result):
    class Odd(diprober.Estimator):
        def update(self, pairs):
            pass

        def capacities(self):
            return result

    return Odd


@pytest.mark.parametrize("name", ["mine:Mine", "mine.py:Mine", "./mine.py:Mine()"])
def test_it_estimates_a_log_under_any_form_of_its_name(cli, folder, name):
    rows = csv.DictReader(cli("estimate", "log", f"--method={name}", "--format=csv").stdout.splitlines())
    assert sorted(float(row["capacity"]) for row in rows) == [1e6, 2e6, 3e6, 4e6]


def test_it_takes_parameters_and_is_scored_alike_by_the_command_the_api_and_the_page(cli, folder):
    method = f"{folder}/mine.py:Mine(factor=1.25, answers=None)"
    said = json.loads(cli("estimate", "log", "--method", method, "--truth=truth.csv", "--format=json").stdout)["score"]
    scored = diprober.score(diprober.estimate(folder / "log", method), folder / "truth.csv")
    assert (said["error"], said["misplaced"]) == pytest.approx((0.25, 0)) == (scored.error, scored.misplaced)
    cli("report", "log", "--method", method)
    assert '"score":{"error":0.25' in (folder / "report.html").read_text()


def test_a_configuration_names_it_and_an_order_from_its_own_folder(cli, folder):
    shutil.copy(ROOT / "examples" / "order.py", folder)
    plugins = '[estimator]\nmethod = "mine:Mine(factor=2)"\n[scanner]\norder = "order.py:LongestWaitFirst"\n'
    (folder / "c.toml").write_text(f'{plugins}[paths]\nlog = "log"\n')
    assert diprober.assess(folder / "log", config=folder / "c.toml").capacity.max() == 8e6
    waited, nothing = np.array([5.0, np.inf, 9.0]), np.zeros(3)
    standing = diprober.Standing(["a", "b", "c"], waited, waited, nothing, nothing, nothing, nothing, nothing)
    assert settings_of(read_config(folder / "c.toml")).order.rank(standing, None).tolist() == [1, 2, 0]
    (folder / "theirs.v3bw").write_text(f"1\nnode_id=${fingerprint(4)} bw=777\n")
    assert ",8000000" in cli("compare", "--config=c.toml", "theirs.v3bw", "--format=csv").stdout


@pytest.mark.slow
def test_its_file_may_have_the_name_of_one_of_our_packages(folder):
    (folder / "mine.py").rename(folder / "estimator.py")
    command = ["sweep", *TINY, "--method=estimator:Mine", "--seeds=2", "--jobs=2"]
    said = subprocess.run([sys.executable, "-m", "diprober", *command], cwd=folder, capture_output=True, text=True)
    assert "Mine" in said.stdout, said.stderr


def test_a_simulation_explains_it_in_a_report(cli, folder):
    cli("simulate", *TINY, "--method=mine:Mine(factor=2,answers=9),plain", "--report=r.html")
    assert "plain (simulated)" in (folder / "r.html").read_text()


def test_on_a_log_a_relay_without_an_estimate_counts_at_its_weight(folder):
    estimates = diprober.estimate(folder / "log", f"{folder}/mine.py:Mine(answers=1)")
    (answered,) = estimates.capacity / 1e6
    scored = diprober.score(estimates, folder / "truth.csv")
    # All four then get what that one has, since their weights are equal.
    assert (scored.relays, scored.missing, scored.misplaced) == (1, 3, pytest.approx(0.2))
    assert scored.error == pytest.approx(np.mean([abs(answered / n - 1) for n in range(1, 5)]))


def test_in_a_simulation_withholding_estimates_scores_worse_and_is_counted(folder):
    methods = {"all": f"{folder}/mine.py:Mine", "five": f"{folder}/mine.py:Mine(answers=5)"}
    outcomes = diprober.simulate(methods, network="public", conditions="internet", scale=0.01, epochs=2)
    assert outcomes["five"].unmeasured == 92 and outcomes["five"].misplaced > outcomes["all"].misplaced


@pytest.mark.parametrize(
    ("result", "reason"),
    [
        (np.ones(4), "a ndarray. Return diprober.Capacities"),
        (diprober.Capacities(np.ones(5)), r"shape \(5,\) for 4 relays"),
        (diprober.Capacities(np.ones((4, 1))), r"shape \(4, 1\)"),
        (diprober.Capacities(np.array([1, -1, 1, 1])), "-1 bytes/s for relay 1"),
        (diprober.Capacities(np.array([1, 1, np.inf, 1])), "inf bytes/s for relay 2"),
        (diprober.Capacities(np.ones(4), np.ones(4)), "only one of low and high"),
        (diprober.Capacities(np.ones(4), np.ones(3), np.ones(3)), r"low of shape \(3,\)"),
        (diprober.Capacities(np.ones(4), np.full(4, 2), np.full(4, 3)), "outside its interval"),
        (diprober.Capacities(["a", "b", "c", "d"]), "could not convert"),
    ],
)
def test_an_impossible_result_is_refused_with_its_reason(folder, result, reason):
    with pytest.raises(diprober.InputError, match=reason):
        diprober.estimate(folder / "log", returning(result))


@pytest.mark.parametrize(
    ("source", "name", "said"),
    [
        (MINE.replace("pairs.shared", "pairs.shard"), "mine:Mine", "mine.py, line 9: AttributeError"),
        (MINE + "oops(", "mine:Mine", "SyntaxError"),
        (MINE, "mine:Main", "mine defines no Main"),
        (MINE, "main.py:Mine", "There is no file main.py"),
        (MINE, "mine:Mine(2)", "Write them like"),
        (MINE, "mine:Mine(fcator=2)", "fcator"),
        (MINE, "mine:np", "is no method"),
    ],
)
def test_a_mistake_in_a_plugin_is_named(cli, folder, source, name, said):
    (folder / "mine.py").write_text(source)
    assert said in cli("estimate", "log", f"--method={name}", status=2).stderr


def test_it_cannot_change_the_pairs_that_others_see(folder):
    class Careless(returning(diprober.Capacities(np.ones(4)))):
        def update(self, pairs):
            pairs.m1[:] = 0

    measurements = diprober.load(folder / "log")
    diprober.estimate(measurements, Careless)
    assert measurements.pairs.m1.all()


@pytest.mark.parametrize("importing", ["import knobs\n{}", "{}"], ids=["at the top", "as it runs"])
@pytest.mark.slow
def test_a_sweep_resumes_in_a_new_process_until_an_imported_module_changes(folder, importing):
    factor = "knobs.FACTOR" if "knobs" in importing else "knobs_now().FACTOR"
    lazy = "\ndef knobs_now():\n    import knobs\n    return knobs\n"
    (folder / "mine.py").write_text(importing.format(MINE.replace("self.factor *", f"{factor} *")) + lazy)

    def resumes(factor):
        (folder / "knobs.py").write_text(f"FACTOR = {factor}\n")
        command = [sys.executable, "-m", "diprober", "sweep", *TINY, "--method=mine:Mine", "--seeds=1", "--jobs=1"]
        return "already done" in subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr

    assert [resumes(1), resumes(1), resumes(100)] == [False, True, False]
