"""`status`, the report, the metrics and the bandwidth file give one verdict."""

import os
import re
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import diprober
from diprober.commands.status import check_health, health_text
from diprober.report.data import Beside, page_data
from diprober.text.layout import plain
from estimator.files.reading import BadRows
from estimator.log.history import History
from estimator.log.writer import LogWriter
from estimator.v3bw.eligibility import MAX_AGE, FileOptions
from estimator.v3bw.publishing import publish
from estimator.v3bw.reader import parse_bandwidth_file
from estimator.v3bw.writer import bandwidth_file
from prober.settings.config import Config, PathsConfig, ScannerConfig
from tests.support.samples import failure, fingerprint, pair

HOUR, DAY, RELAYS = 3600, 86400, 30
# Ten relays of each class, with all of their position between them.
POSITIONS = [{"p_guard": 0.1, "p_middle": 0.0}, {"p_middle": 0.1}, {"p_exit": 0.1, "p_middle": 0.0}]


def scan(folder, stale=0, classes=(0, 1, 2), bounded=0, failing=0, outage=0.0, silence=0.0):
    """A pass 40 days ago, one that leaves out the `stale` relays, and an outage in which the `failing` ones fail."""
    end, records = time.time() - silence, []
    relays = [number for number in range(RELAYS) if number % 3 in classes]
    for start, visited in ((end - 40 * DAY, relays), (end - outage - HOUR, relays[stale:])):
        for turn, number in enumerate(visited):
            limit = "paths" if turn < bounded else "target"
            records.append(pair(number, at=start + 60 * turn, limit=limit, weight=1e6, **POSITIONS[number % 3]))
    for turn, number in enumerate(relays[::-1][:failing]):
        records.append(failure(number, at=end - turn, blame="destination", weight=1e6, **POSITIONS[number % 3]))
    log = LogWriter(folder, durable=False)
    for record in sorted(records, key=lambda record: record.time):
        record.consensus_relays = RELAYS
        log.append([record])
    return folder


def file_of(log):
    measurements = diprober.load(log)
    capacities = diprober.estimate(measurements, "plain", traffic=0).as_dict()
    return bandwidth_file(capacities, History(measurements), time.time(), FileOptions())


def opening(log):
    return page_data(diprober.assess(log, "plain"), Beside(["plain"]))["summary"]


@settings(max_examples=60)
@given(
    stale=st.integers(0, 9),
    classes=st.sets(st.integers(0, 2), min_size=1),
    bounded=st.integers(0, RELAYS),
    failing=st.integers(0, RELAYS),
    outage=st.sampled_from([0, 2 * HOUR, 19 * HOUR, 4 * DAY]),
    silence=st.sampled_from([0, 0, 7 * HOUR, 5 * DAY]),
)
@example(stale=0, classes={0, 1, 2}, bounded=0, failing=0, outage=0, silence=0)
@example(stale=20, classes={0, 1, 2}, bounded=0, failing=0, outage=0, silence=0)
def test_status_the_report_and_the_file_agree(**how):
    with tempfile.TemporaryDirectory() as folder:
        log = scan(Path(folder), **how)
        health, summary = check_health(log, None, None), opening(log)
        file = parse_bandwidth_file(file_of(log), "file", BadRows(strict=True))

    def without_ages(problems):
        return [re.sub(r"[\d.]+ h old", "", problem) for problem in problems]

    assert without_ages(health.problems) == without_ages(summary["problems"])
    assert (health.weight_measured, health.weight_bounded) == pytest.approx((summary["measured"], summary["bounded"]))
    assert file.headers["health"] == (",".join(health.problem_kinds) or "ok")
    assert (health.measured, health.relays) == (int(file.headers["number_eligible_relays"]), RELAYS)
    assert ("coverage" in health.problem_kinds) == (not file.voted)
    assert "stale" in health.problem_kinds or time.time() - file.timestamp < MAX_AGE


@pytest.mark.parametrize(
    ("how", "kinds", "measured"),
    [
        ({}, (), 1),
        ({"stale": 15}, ("first-pass", "coverage"), 1 / 2),
        ({"classes": (0, 1)}, ("first-pass", "class"), 2 / 3),
        ({"bounded": RELAYS}, ("bounds",), 0),
        ({"failing": 4}, (), 1),
        ({"failing": 20, "outage": 2 * HOUR}, ("failing",), 1),
        ({"failing": 20, "outage": 19 * HOUR}, ("stale", "failing"), 1),
    ],
)
def test_each_problem_is_named(tmp_path, how, kinds, measured):
    health = check_health(scan(tmp_path, **how), None, None)
    assert (health.problem_kinds, health.weight_measured) == (kinds, pytest.approx(measured))
    assert plain(health_text(health, tmp_path)).startswith("PROBLEM" if kinds else "OK")


def test_the_retries_of_dead_relays_are_no_outage(tmp_path):
    dead = [
        failure(n, at=time.time() - 600 * turn, consensus_relays=RELAYS) for turn in range(50) for n in (91, 92, 93)
    ]
    LogWriter(scan(tmp_path)).append(dead)
    assert not check_health(tmp_path, None, None).problems


@pytest.fixture
def deployed(tmp_path):
    config = Config(paths=PathsConfig(tmp_path))
    publish(file_of(scan(config.paths.log_folder)), config.paths.bandwidth_folder, time.time())
    assert not check_health(config.paths.log_folder, None, config).problems
    return config


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda text: text.replace("software=diprober", "software=sbws"), "sbws_generate.timer"),
        (lambda text: text.replace("node_id=", "vote=0 node_id="), "no relay to vote on"),
        (lambda text: f"{int(time.time())}\n" + text.partition("\n")[2], "not made from it"),
        (lambda text: "", "cannot be read"),
    ],
)
def test_status_checks_the_file_that_the_authority_reads(deployed, change, said):
    latest = deployed.paths.bandwidth_folder / "latest.v3bw"
    latest.write_text(change(latest.read_text()))
    assert said in check_health(deployed.paths.log_folder, None, deployed).problems[0]


def test_status_checks_the_authoritys_torrc(deployed, tmp_path):
    (tmp_path / "old.v3bw").write_text("1\n")
    for name, is_ours in (("v3bw/latest.v3bw", True), ("old.v3bw", False), ("missing", False)):
        (tmp_path / "torrc").write_text(f"V3BandwidthsFile {tmp_path / name}\n")
        assert (not check_health(deployed.paths.log_folder, None, deployed, tmp_path / "torrc").problems) == is_ours


def test_status_sees_a_full_disk(deployed, monkeypatch):
    monkeypatch.setattr(os, "statvfs", lambda path: os.statvfs_result((4096, 4096, 999, 0, 0, 99, 9, 9, 0, 255)))
    assert "is full" in check_health(deployed.paths.log_folder, None, deployed).problems[0]


def test_a_long_period_is_no_staleness_and_excluded_relays_are_not_missed(tmp_path):
    log, config = scan(tmp_path / "log", stale=15, silence=20 * HOUR), Config(paths=PathsConfig(tmp_path))
    assert {"stale", "coverage"} <= set(check_health(log, None, config).problem_kinds)
    config = replace(config, scanner=ScannerConfig(period=DAY, exclude=tuple(map(fingerprint, range(15)))))
    assert check_health(log, None, config).problem_kinds == ("file",)
