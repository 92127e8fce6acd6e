"""No command replaces an input, measurements, or a better bandwidth file."""

import gzip
import os
import shutil
import time

import pytest

from diprober.commands.overwrite_guard import check_output
from estimator.errors import InputError
from estimator.v3bw.publishing import StaleDataError, check_replacement, publish
from tests.estimator.test_bandwidth_file import text_of
from tests.support.samples import FIXTURES, consensus_text, pair

QUICK = "--method=diprober-o", "--clients=0"
PRECIOUS = {
    "a log": (FIXTURES / "log-v1.jsonl").read_bytes(),
    "a log, ": gzip.compress((FIXTURES / "log-v1.jsonl").read_bytes()),
    "a pairs table": (FIXTURES / "pairs.csv").read_text().encode("utf-16"),
    "sbws's results": b'{"version": 4, "dest_url": "x"}\n',
    "a consensus": consensus_text([("Fast", 1)]).encode(),
    "a bandwidth file": b"1700000000\nnode_id=$" + b"A" * 40 + b" bw=1\n",
}


@pytest.mark.parametrize("kind", PRECIOUS)
def test_what_cannot_be_made_again_is_known_by_its_content(tmp_path, kind):
    (tmp_path / "any").write_bytes(PRECIOUS[kind])
    with pytest.raises(InputError, match=kind):
        check_output(tmp_path / "any", "csv")


def test_an_input_is_known_under_another_name_and_earlier_results_may_go(tmp_path):
    (tmp_path / "truth.csv").write_text("fingerprint,capacity\n")
    (tmp_path / "link.csv").symlink_to("truth.csv")
    check_output(tmp_path / "link.csv", "csv")
    with pytest.raises(InputError, match="one of the inputs"):
        check_output(tmp_path / "link.csv", "csv", [tmp_path / "truth.csv"])
    with pytest.raises(InputError, match="a day's log"):
        check_output(tmp_path / "2026-01-01.jsonl", "csv")
    (tmp_path / "report.html").write_text("x" * 2**21)
    check_output(tmp_path / "report.html", "html")


@pytest.mark.parametrize(
    ("name", "format", "warns"),
    [("a.csv", "table", True), ("a.v3bw", "json", True), ("a.csv.gz", "csv", True), ("a.txt", "csv", False)],
)
def test_a_suffix_that_names_another_format_draws_a_warning(tmp_path, caplog, name, format, warns):
    check_output(tmp_path / name, format)
    assert bool(caplog.text) == warns


def test_every_command_checks_before_it_works(cli, tmp_path):
    (tmp_path / "log").mkdir()
    for name, target in (
        ("log-v1.jsonl", "log/day.jsonl"),
        ("scenario-v1.toml", "s.toml"),
        ("capacities.csv", "truth.csv"),
    ):
        shutil.copy(FIXTURES / name, tmp_path / target)
    (tmp_path / "tiny.toml").write_text("scale = 0.01\n")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for command in (
        ("estimate", "log", "-o", "log/day.jsonl"),
        ("report", "log", "-o", "truth.csv"),
        ("simulate", "--scenario=tiny.toml", "--report=tiny.toml"),
        ("simulate", "--network=truth.csv", "--log=."),
        ("simulate", "--output=both", "--report=./both"),
        ("sweep", "tiny.toml", "-o", "tiny.toml"),
    ):
        cli(*command, status=2)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_file_of_few_relays_replaces_one_of_many_only_from_a_scanner(tmp_path):
    (tmp_path / "latest.v3bw").write_text("@type bandwidth-file 1.0\n" + text_of([pair(n) for n in range(1, 13)]))
    check_replacement(text_of([pair(n) for n in range(1, 9)]), tmp_path / "latest.v3bw", time.time())
    with pytest.raises(StaleDataError, match="votes for 12 relays, and the new file for only 1"):
        check_replacement(text_of([pair(1)]), tmp_path / "latest.v3bw", time.time())
    publish(text := text_of([pair(1)]), tmp_path, time.time())
    assert (tmp_path / "latest.v3bw").read_text() == text


@pytest.mark.parametrize(("name", "files"), [("{}.v3bw", 4), ("bw-{}", 4), ("fixed.v3bw", 2), ("latest.v3bw", 1)])
def test_an_authority_can_read_the_file_whatever_its_name_and_our_umask(tmp_path, name, files):
    umask, text, folder = os.umask(0o077), text_of([pair(1)]), tmp_path / "v3bw"
    try:
        for later in (0, 100, 130):
            publish(text, folder, time.time() + later, name)
    finally:
        os.umask(umask)
    assert (folder / "latest.v3bw").read_text() == text and len(list(folder.iterdir())) == files
    assert (folder.stat().st_mode & 0o777, (folder / "latest.v3bw").stat().st_mode & 0o777) == (0o755, 0o644)
