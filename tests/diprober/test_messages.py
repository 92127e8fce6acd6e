"""A message names the true cause, once, and a command that could not give its result says so."""

import json
import os
import subprocess
import sys

import pytest

from tests.support.samples import FIXTURES, consensus_text, fingerprint, vote_text

PAIRS = FIXTURES / "pairs.csv"


def shell(command, tmp_path):
    return subprocess.run(
        f"{sys.executable} -m diprober {command}", shell=True, cwd=tmp_path, text=True, capture_output=True
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"estimate {PAIRS} --method plain >&-", "Standard output is closed"),
        (f"estimate {PAIRS} --method plain >/dev/full", "No space left"),
        ("--version >&-", "Standard output is closed"),
        ("estimate - <&-", "Standard input is closed"),
    ],
)
def test_a_standard_stream_that_cannot_be_used_is_an_error_of_one_line(tmp_path, command, cause):
    result = shell(f"--quiet {command}", tmp_path)
    assert result.returncode in (1, 2) and cause in result.stderr and result.stderr.count("\n") == 1


def test_a_consensus_without_weights_is_said_to_lack_them(cli, tmp_path):
    (tmp_path / "consensus").write_text(consensus_text([("Fast Guard", 0), ("Fast", 0), ("Fast Exit", 0)]))
    assert "weight" in cli("simulate", "--network=consensus", status=2).stderr


def test_the_authority_without_a_scanner_is_named_once(cli, tmp_path):
    votes = [vote_text("alder", {1: 5, 2: 6}, 2), vote_text("birch", {1: 6, 2: 5}, 2), vote_text("dogwood", {}, 2)]
    (tmp_path / "votes").write_text("".join([*votes, votes[-1]]))
    (note,) = [line for line in cli("compare", "votes").stderr.splitlines() if "no scanner" in line]
    assert "dogwood" in note


@pytest.mark.parametrize(
    "text",
    [
        '{"version":"8.0",\n"relays":[\n' + ",\n".join([json.dumps({"fingerprint": fingerprint(1)})] * 9) + "\n]}",
        json.dumps([{"v": 1, "epoch": 5}] * 9, indent=2),
        "[\n" + ",\n".join([json.dumps({"v": 1, "epoch": 5})] * 9) + "\n]",
    ],
)
def test_other_json_is_not_taken_for_a_crashed_log(cli, tmp_path, text):
    (tmp_path / "other.json").write_text(text)
    (line,) = cli("estimate", PAIRS, "other.json", status=2).stderr.splitlines()
    assert "other.json is JSON, but not a log" in line


def test_a_spent_record_needs_no_relay(cli, tmp_path):
    (tmp_path / "spent.jsonl").write_text('{"v":1,"type":"spent","time":1767225600,"downloaded":1000}\n')
    assert not cli("--quiet", "estimate", PAIRS, "spent.jsonl", "--method=plain", "--strict").stderr


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
@pytest.mark.slow
def test_compiled_code_whose_cache_is_damaged_is_compiled_again(cli, tmp_path, damaged):
    command = ("simulate", "--set=scale=0.005", "--epochs=1", "--method=actual", "--format=json")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first = cli(*command, env=environment).stdout
    for file in (files := list(tmp_path.rglob(damaged))):
        file.write_bytes(b"")
    assert files and cli(*command, env=environment).stdout == first
