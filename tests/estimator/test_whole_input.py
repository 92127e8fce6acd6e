"""All of an input is read or refused by name, what cannot be true is doubted, and no option idles in silence."""

import gzip
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import pytest

import diprober
from diprober.report.sources import compared_scanners
from estimator.files.reading import BadRows
from estimator.files.times import format_time
from estimator.log.writer import LogWriter, recent_log_files
from estimator.methods.paper.baselines import Sbws
from estimator.v3bw.reader import parse_bandwidth_file
from sim.flow.network.loading import load_relays
from tests.estimator.test_bandwidth_file import parsed, values
from tests.support.samples import FIXTURES, consensus_text, fingerprint, pair

HEADER = "time,fingerprint,m1,m2,p_guard,p_middle,p_exit"
ROW = f"2026-01-13 10:00,{fingerprint(1)},1000,500,0.5,0,0"
START, DAY = 1767225600, 86400
QUICK = "--method=diprober-o", "--clients=0"


def table(tmp_path, *lines, **options):
    (tmp_path / "t.csv").write_text("\n".join(lines) + "\n")
    return diprober.load(tmp_path / "t.csv", **options).pairs


def noted(**notes):
    return ",".join(f"{name} {notes.get(name, '')}".strip() for name in HEADER.split(","))


@pytest.mark.parametrize(
    ("note", "factor"),
    [
        *(("(kB/sec)", 1e3), ("[MB/S]", 1e6), ("(Mbit)", 125e3), ("(KiB)", 1024), ("(in kBps)", 1e3)),
        *(("(megabits per second)", 125e3), ("(bytes/s)", 1), ("(probe one)", 1)),
    ],
)
def test_a_unit_in_a_heading_is_applied(tmp_path, note, factor):
    assert table(tmp_path, noted(m1=note, m2=note), ROW).m1.tolist() == [1000 * factor]


def test_so_are_a_row_of_units_a_percent_sign_and_a_zone(tmp_path):
    assert table(tmp_path, HEADER, ",,kB/s,kB/s,%,%,%", ROW, strict=True).p.tolist() == [[0.005, 0, 0]]
    for header, row in ((noted(p_guard="%"), ROW), (noted(p_guard="(percent)"), ROW.replace("0.5", "0.5%"))):
        assert table(tmp_path, header, row).p[0, 0] == 0.005
    for zone, hour in (
        ("(UTC+9)", "01:00"),
        ("(-05:30)", "15:30"),
        ("(Europe/Berlin)", "09:00"),
        ("(ISO 8601, UTC)", "10:00"),
    ):
        assert hour in format_time(table(tmp_path, noted(time=zone).replace("8601,", "8601"), ROW).time[0])
    assert "10:00" in format_time(table(tmp_path, noted(time="(UTC+9)"), ROW.replace("10:00", "10:00Z")).time[0])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ((noted(m1="(kB/min)"), ROW), "not a unit"),
        ((noted(m1="(x1000)"), ROW), "not a unit"),
        ((noted(m1="(Mb/s)"), ROW), "bits or bytes"),
        ((noted(p_exit="(ppm)"), ROW), "not understood"),
        ((noted(time="(local)"), ROW), "not a time zone"),
        ((noted(time=f"({'ss-' * 40}x)"), ROW), "not a time zone"),
        ((HEADER + ",unit", ROW + ",kB/s"), "column 'unit'"),
        ((HEADER, ROW, HEADER.replace("m1,m2", "m2,m1"), ROW), "line 3: another table begins"),
        ((HEADER, ROW.replace(",1000,", ",1e18,")), "over the limit of 1e"),
    ],
    ids=range(9),
)
def test_what_is_not_understood_is_refused_by_name(tmp_path, lines, cause):
    with pytest.raises(diprober.InputError, match=cause):
        table(tmp_path, *lines, strict=True)


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        (("Rates in kB/s", HEADER, ROW), "line 1 names kB/s"),
        ((HEADER + ",first_kBps", ROW + ",3"), "'first_kBps' is not read"),
        ((noted(m1="(kB/s)"), ROW), "no unit for m2"),
        ((HEADER, *(f"0,{fingerprint(n)},2,1,0.9,0,0" for n in range(12))), "p_guard adds up to 10.8"),
        ((HEADER, *(f"0,{fingerprint(n)},1,2,0,0,0" for n in range(12))), "m2 is typically 2 times m1"),
    ],
    ids=range(5),
)
def test_doubts_are_spoken(tmp_path, caplog, lines, doubt):
    table(tmp_path, *lines)
    assert doubt in caplog.text


def test_a_note_that_names_no_scale_or_zone_that_matters_does_no_harm(tmp_path):
    header = noted(time="(seconds since 1970)", p_guard="(as a guard)")
    assert table(tmp_path, header, ROW.replace("2026-01-13 10:00", "1768298400")).p[0, 0] == 0.5


def test_a_tables_limit_column_marks_its_lower_bounds(tmp_path):
    assert table(tmp_path, HEADER + ",limit", ROW + ",paths").marks.tolist() == [4]


def archive(path, files):
    with tarfile.open(path, "w:xz") as packed:
        for name, data in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            packed.addfile(info, io.BytesIO(data))
    return path


def test_every_consensus_of_an_archive_or_a_joined_file_is_read(tmp_path):
    texts = [
        f"@type x\n{consensus_text([('Fast', 10), ('Fast', 10 + 20 * n)], START + 3600 * n)}".encode() for n in (0, 1)
    ]
    (tmp_path / "joined").write_bytes(b"".join(texts))
    packed = archive(tmp_path / "c.tar.xz", {"01/a": texts[0], "01/._a": b"\0junk", "01/b.gz": gzip.compress(texts[1])})
    rows = [f"{START + 3600 * n + 5},{fingerprint(1)},2,1" for n in (0, 1)]
    for source in (tmp_path / "joined", packed):
        assert table(tmp_path, "time,fingerprint,m1,m2", *rows, consensus=source).w.tolist() == [0.5, 0.25]
        with pytest.raises(diprober.InputError, match="several"):
            load_relays(str(source), 1)


def test_an_archive_of_logs_is_read_whole_and_a_cut_one_is_not_taken_for_whole(tmp_path, caplog):
    logs = {f"log/{name}": (FIXTURES / name).read_bytes() for name in ("log-v1.jsonl", "log-v1-wide.jsonl")}
    packed = archive(tmp_path / "logs.tar.xz", logs | {"log/notes.md": b"hello\n"})
    assert len(diprober.load(packed).pairs) == len(diprober.load(*(FIXTURES / Path(n).name for n in logs)).pairs)
    assert "notes.md" in caplog.text
    with tarfile.open(tmp_path / "cut.tar", "w") as plain:
        plain.add(FIXTURES / "log-v1.jsonl", "a.jsonl")
        between = plain.offset
        plain.add(FIXTURES / "log-v1-wide.jsonl", "b.jsonl")
    for size in (between, 4000):
        (tmp_path / "cut.tar").write_bytes((tmp_path / "cut.tar").read_bytes()[:size])
        with pytest.raises(diprober.InputError, match="cut archive"):
            diprober.load(tmp_path / "cut.tar")


def test_a_folders_links_are_followed_and_what_is_passed_over_is_named(tmp_path, caplog):
    LogWriter(tmp_path / "elsewhere").append([pair(1)])
    (tmp_path / "in").mkdir()
    for name, target in (("link", "elsewhere"), ("loop", "in")):
        (tmp_path / "in" / name).symlink_to(tmp_path / target)
    (tmp_path / "in" / "more.xlsx").write_text("")
    assert len(diprober.load(tmp_path / "in").pairs) == 1 and "more.xlsx" in caplog.text


def test_files_and_estimators_of_one_name_all_count(tmp_path):
    for folder in ("east", "west"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "latest.v3bw").write_text(text := f"1\nversion=1.9.0\nnode_id=${fingerprint(1)} bw=7\n")
    assert len(compared_scanners([tmp_path / "east/latest.v3bw", tmp_path / "west/latest.v3bw"], True).found) == 2
    with pytest.raises(diprober.InputError, match="another bandwidth file begins"):
        parse_bandwidth_file(text + text, "joined", BadRows())
    assert list(diprober.simulate([Sbws(), Sbws()], scale=0.01, epochs=1)) == ["Sbws", "Sbws 2"]


def test_a_record_from_a_wrong_clock_is_left_out(tmp_path, caplog):
    now, writer = time.time(), LogWriter(tmp_path)
    for record in (pair(1, at=now - 4 * DAY), pair(1, at=now + 365 * DAY), pair(2, at=now + 366 * DAY)):
        writer.append([record])
    assert diprober.load(tmp_path).pairs.time.tolist() == [now - 4 * DAY] and "left out (2 of them)" in caplog.text
    assert len(recent_log_files(tmp_path, now)) == 1


def test_two_networks_are_told_from_one_that_is_scanned_a_part_at_a_time(tmp_path, caplog):
    for folder, first in (("a", 0), ("b", 100)):
        records = [pair(first + n, at=3600.0 * (first + n), p_middle=0.1, consensus_relays=10) for n in range(10)]
        LogWriter(tmp_path / folder).append(
            records if folder == "a" else [pair(first + n, at=9e5, consensus_relays=99) for n in range(9)]
        )
    diprober.load(tmp_path / "a")
    assert not caplog.text
    with pytest.raises(diprober.InputError, match="two networks"):
        diprober.load(tmp_path / "a", tmp_path / "b", strict=True)


def test_a_vote_is_no_consensus(tmp_path):
    (tmp_path / "vote").write_text(consensus_text([("Fast", 9)]).replace("\n", "\nvote-status vote\n", 1))
    with pytest.raises(diprober.InputError, match="is a vote"):
        load_relays(str(tmp_path / "vote"), 1)


def test_an_sbws_result_without_an_observed_bandwidth_falls_back_on_the_weight(tmp_path):
    result = {"version": 4, "type": "success", "time": 1, "fingerprint": fingerprint(1), "dest_url": ""}
    result |= {
        "downloads": [{"amount": 9, "duration": 1}],
        "relay_average_bandwidth": 2**30,
        "consensus_bandwidth": 2e6,
    }
    (tmp_path / "r.txt").write_text(json.dumps(result))
    assert diprober.estimate(diprober.load(tmp_path / "r.txt"), "sbws").capacity.tolist() == [2e6]


def test_a_share_cap_that_cannot_be_met_changes_nothing(caplog):
    assert values(parsed([pair(n, n * 1e6) for n in (1, 2, 3)], max_share=0.05)) == [1000, 2000, 3000]
    assert "is not applied" in caplog.text


def test_options_that_do_nothing_say_so(cli, tmp_path):
    (tmp_path / "t.csv").write_text(f"{HEADER}\n{ROW}\n")
    said = cli("estimate", "t.csv", "--method=torflow-p", "--clients=3", "--tolerance=0.1", "--max-share=0.5").stderr
    assert [line.split()[1] for line in said.splitlines()] == ["--clients", "--tolerance", "--max-share"]
    assert "cannot be scaled" in cli("estimate", "t.csv", *QUICK, "--format=v3bw", "--scale-to-consensus").stderr
    said = cli("simulate", "--method=actual", "--set=scale=0.01", "--epochs=1", "--set=lie_factor=3").stderr
    assert "lie_factor has no effect without liars" in said


def test_coverage_counts_the_consensus_that_was_given(cli, tmp_path):
    (tmp_path / "c").write_text(consensus_text([("Fast", 10)] * 4 + [("Authority", 1)], START))
    (tmp_path / "t.csv").write_text(f"{HEADER}\n{START + 5},{fingerprint(1)},2000,1000,0,0,0\n")
    text = cli("estimate", "t.csv", "--consensus=c", *QUICK, "--format=v3bw", "--dirauth-nickname=moria1").stdout
    assert {"percent_eligible_relays=25", "dirauth_nickname=moria1", "version=1.9.0"} <= set(text.splitlines())
    assert text.count("vote=0") == 4


def test_a_users_own_module_is_named_when_it_hides_ours(tmp_path):
    (tmp_path / "sim.py").write_text("")
    command = [sys.executable, "-c", "import diprober; diprober.simulate"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": ""})
    assert "sim.py hides DiProber's package 'sim'" in result.stderr.splitlines()[-1]
