"""What a researcher does in a notebook: tables, DataFrames, sweeps and estimators of their own."""

import csv
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import diprober
from estimator.log.measurements import from_records
from tests.support.samples import FIXTURES, pair

TINY = {"scale": 0.005, "epochs": 2}
PLUGIN = """
import numpy as np, diprober

FACTOR = {factor}

class Mine(diprober.Estimator):
    def __init__(self):
        self.latest = {{}}

    def update(self, pairs):
        self.latest.update(zip(pairs.relay, FACTOR * pairs.m1))

    def capacities(self):
        return diprober.Capacities(np.array([self.latest[relay] for relay in range(len(self.latest))]))
"""


@pytest.fixture(scope="module")
def measurements():
    return diprober.load(FIXTURES / "log-v1-budget.jsonl", FIXTURES / "log-v1-relayed.jsonl")


def test_a_frame_or_a_selection_in_any_order_gives_the_same_estimates(measurements):
    whole, frame = diprober.estimate(measurements).as_dict(), measurements.to_frame()
    dated = frame.assign(time=pd.to_datetime(frame.time, unit="s", utc=True)).set_index("fingerprint")
    for data in (
        frame.sample(frac=1, random_state=1),
        dated,
        pd.DataFrame(measurements.pairs),
        measurements.pairs[::-1],
    ):
        assert diprober.estimate(data).as_dict() == pytest.approx(whole)
    wide = frame.width > 4
    assert diprober.estimate(measurements.pairs[wide]).as_dict() == diprober.estimate(frame[wide]).as_dict() != whole
    assert set(diprober.load(frame).to_frame().nickname) == set(frame.nickname)


def test_any_other_frame_is_read_as_a_table_and_a_bad_one_says_why(measurements):
    table = pd.read_csv(FIXTURES / "pairs.csv", parse_dates=["time"])
    assert diprober.load(table).to_frame().equals(diprober.load(FIXTURES / "pairs.csv").to_frame())
    for bad, said in (
        (table.drop(columns="m2"), "no column named m2"),
        (measurements.to_frame().assign(m2=-1), "row 0: m2"),
    ):
        with pytest.raises(diprober.InputError, match=said):
            diprober.estimate(bad)
    with pytest.raises(diprober.InputError, match="A list holds no"):
        diprober.estimate([1])


def test_every_result_has_a_short_repr_a_table_and_a_frame(measurements):
    outcomes = diprober.simulate(["plain", "diprober-net"], **TINY)
    results = (
        measurements,
        measurements.pairs,
        diprober.estimate(measurements),
        outcomes["plain"],
        outcomes["plain"].final,
    )
    for result in (*results, outcomes):
        assert len(repr(result)) < 300 and 2 < result._repr_html_().count("<tr>") <= 12 and len(result.to_frame())
    last = outcomes.to_frame().iloc[-1]
    assert (last.misplaced, last.coverage_exit) == (
        outcomes[last.method].misplaced,
        outcomes[last.method].coverage["exit"],
    )
    assert "<b>" not in from_records([pair(1, nickname="<b>")])._repr_html_()


def test_nothing_imports_pandas_until_a_frame_is_asked_for():
    code = "import sys, diprober; diprober.load('pairs.csv')._repr_html_(); sys.exit('pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=FIXTURES, check=True)


def test_under_churn_every_logged_relay_has_a_truth_and_the_network_is_those_present(tmp_path):
    final = diprober.simulate("actual", scale=0.01, epochs=4, churn=0.1, log=tmp_path)["actual"].final
    truth = pd.read_csv(tmp_path / "truth.csv")
    assert set(truth.fingerprint) == set(diprober.load(tmp_path).pairs.fingerprints) > set(final.fingerprints)
    again = diprober.simulate("actual", network=str(tmp_path / "truth.csv"), epochs=1, clients=99)["actual"].final
    assert sorted(again.fingerprints) == sorted(final.fingerprints)


def test_the_command_sweeps_a_plugin_over_a_grid_and_resumes_until_its_code_changes(cli, tmp_path):
    def sweep(factor):
        (tmp_path / "mine.py").write_text(PLUGIN.format(factor=factor))
        settings = "--set=scale=0.005", "--set=epochs=2", "--set=noise=0,0.2"
        said = cli("sweep", *settings, "--method=mine:Mine,diprober-o", "--seeds=1", "--jobs=2").stderr
        rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
        return said, {
            (r["method"], r["noise"]): r["value"] for r in rows if (r["metric"], r["class"]) == ("error", "exit")
        }

    (_, first), (resumed, same), (changed, other) = sweep(1), sweep(1), sweep(200)
    assert len(set(first.values())) == 4 and "4 of 4" in resumed and same == first
    assert "2 of 4" in changed and other["Mine", "0"] != first["Mine", "0"]
    assert "No module named" in cli("sweep", "--set=noise=0", "--method=nowhere:Mine", status=2).stderr


@pytest.mark.slow
def test_python_sweeps_an_estimator_that_no_module_holds_on_dask_too():
    exec(PLUGIN.format(factor=1), cell := {"__name__": "__main__"})
    arguments = {
        "methods": {"mine": cell["Mine"], "truth": "actual"},
        "grid": {"noise": np.array([0, 0.2])},
        "seeds": 2,
    }
    local = diprober.sweep(**arguments, **TINY, jobs=1).to_frame()
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=2, **options) as cluster:
        assert diprober.sweep(**arguments, **TINY, dask=cluster.scheduler_address).to_frame().equals(local)
    misplaced = local[local.metric == "misplaced"].groupby(["method", "noise"]).value
    assert misplaced.size().tolist() == [2] * 4 and misplaced.max()["truth"].max() == 0 < misplaced.min()["mine"].min()
