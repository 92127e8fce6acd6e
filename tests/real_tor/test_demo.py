import csv
import json
import os
import re
import sys
from statistics import median

import msgspec
import psutil
import pytest

from estimator.log.record import Record
from prober.core.widening import latest_pair
from sim.testnet.links.namespace import is_isolated


def tors_below(folder):
    return [
        p
        for p in psutil.process_iter(["name", "cmdline"])
        if p.info["name"] == "tor" and str(folder) in str(p.info["cmdline"])
    ]


@pytest.mark.smoke
def test_the_demo_measures_every_relay_beside_its_clients(cli, tmp_path):
    said = cli("demo").stdout
    assert "These were real tor relays" in said and "diprober-demo/report.html" in said
    rows = list(csv.DictReader((tmp_path / "diprober-demo/estimates.csv").read_text().splitlines()))
    assert len(rows) == 8 and all(row["nickname"] in said for row in rows)
    assert sum(float(row["clients"]) for row in rows) > 0
    # A busy machine spoils some pairs, so the mean is for the benchmarks.
    assert 0.7 < median(float(row["capacity"]) / float(row["truth"]) for row in rows) < 1.15


@pytest.mark.skipif(not is_isolated(), reason="the exact truth needs a network namespace")
def test_the_idle_demo_is_accurate_and_can_be_re_estimated(cli, tmp_path):
    assert "Mean error" in cli("demo", "--load=idle", "--epochs=2", "--relays=6", "--out=a b#c").stdout
    out = tmp_path / "a b#c"
    # A stall of the machine can look like clients. test_net_method.py has the load inferred from a recorded run.
    tables = (out / "truth.csv").read_text(), cli("estimate", out / "log", "--traffic=0", "--format=csv").stdout
    truth, found = (
        {row["fingerprint"]: float(row["capacity"]) for row in csv.DictReader(table.splitlines())} for table in tables
    )
    assert len(truth) == 6 and max(truth.values()) >= 10 * min(truth.values())
    ratios = {relay: found[relay] / truth[relay] for relay in truth}
    # A stall shows in the steps that it spoils, and excuses those relays alone. The mean is for the benchmarks.
    lines = [json.loads(line) for file in (out / "log").glob("*.jsonl") for line in file.read_text().splitlines()]
    pairs = [msgspec.convert(line, Record) for line in lines if line["type"] == "pair"]
    limited = {pair.fingerprint for pair in pairs if pair.limit != "target"}
    stalled = {pair.fingerprint for pair in pairs if latest_pair(pair.steps).wavers}
    assert all(0.5 < ratios[relay] < 1.15 for relay in truth.keys() - limited)
    assert all(abs(ratios[relay] - 1) <= 0.08 for relay in truth.keys() - limited - stalled)
    assert median(abs(ratios[relay] - 1) for relay in sorted(truth, key=truth.get)[:5]) <= 0.05
    again = cli("estimate", out / "log", "--truth", out / "truth.csv", "--format=csv").stdout
    assert again == (out / "estimates.csv").read_text()
    assert (out / "report.html").exists() and (out / "latest.v3bw").exists()
    assert not tors_below(tmp_path)


def test_the_network_alone_and_without_a_namespace(cli, tmp_path):
    cli("testnet", "start", "--relays=6", env=os.environ | {"DIPROBER_NO_NAMESPACE": "1"})
    try:
        assert "approximate" in (tmp_path / "testnet" / "testnet.log").read_text()
        scan = sys.executable, "-m", "diprober", "scan", "--config=testnet/scanner.toml", "--epochs=1"
        table = cli("testnet", "run", "--", *scan).stdout
        truth = [row["fingerprint"] for row in csv.DictReader((tmp_path / "testnet/truth.csv").read_text().split("\n"))]
    finally:
        cli("testnet", "stop")
    # A busy machine can leave a relay with a lower bound, which adds a footnote to the table.
    assert len(truth) == 6 and sorted(re.findall(r"\b[0-9A-F]{40}\b", table)) == sorted(truth)
    assert not tors_below(tmp_path)
