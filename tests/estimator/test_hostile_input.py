"""Times are read as meant or refused, text stays in its cell, and reading is linear in time and modest in memory."""

import contextlib
import csv
import io
import re
import subprocess
import sys
import tarfile
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

import diprober
from diprober.commands.overwrite_guard import check_output
from estimator.errors import InputError
from estimator.files.tables import csv_text
from estimator.files.times import parse_time
from tests.support.samples import consensus_text, fingerprint

EIGHT = 1768291200  # 2026-01-13T08:00:00Z
HEADER = "time,fingerprint,m1,m2,p_guard,p_middle,p_exit"


def row(time="2026-01-13 08:00", number=1):
    return f"{time},{fingerprint(number)},1000,500,0.1,0,0"


def loaded(tmp_path, text, **options):
    (tmp_path / "p.csv").write_text(text)
    return diprober.load(tmp_path / "p.csv", **options).pairs


@pytest.mark.parametrize("zone", ["MST", "MDT", "HST", "SST", "EST", "US", "MSD", "local", "MT", "UTC/MST"])
def test_a_zones_abbreviation_in_a_heading_is_refused(tmp_path, zone):
    with pytest.raises(InputError, match="not a time zone"):
        loaded(tmp_path, f"{HEADER.replace('time', f'time ({zone})')}\n{row()}\n")


@pytest.mark.parametrize("note", ["UTC", "yyyy-mm-ddThh:mm:ssZ", "YYYY-MM-DD HH:MM", "ISO 8601, UTC", "Europe/London"])
def test_a_format_in_a_heading_is_no_zone(tmp_path, note):
    assert loaded(tmp_path, f'"time ({note})"{HEADER[4:]}\n{row()}\n').time[0] == EIGHT


def test_the_hour_that_a_zone_has_twice_is_refused(tmp_path):
    with pytest.raises(InputError, match="clocks change"):
        loaded(tmp_path, f"{HEADER.replace('time', 'time (Europe/Berlin)')}\n{row('2025-10-26 02:30')}\n", strict=True)


@pytest.mark.parametrize(
    "text",
    [
        *("2026-01-13T10:00+02:00", "2026-01-13 10:00 utc+2", "2026-01-13 10:00 GMT +2", "2026-01-13 01:00 -07:00"),
        *("2026-01-13-08-00-00", "20260113_080000", "202601130800", "2026-01-13T08", "2026-01-13 08.00"),
        *("13 Jan 2026 8am", "Tue Jan 13 08:00:00 UTC 2026", "Tue, 13 Jan 2026 09:00:00 +0100", "13.01.2026 08:00"),
        *("1/13/2026 8:00 AM", "Tue 13/01/2026 08:00", "1768291200", "1768291200000", "2026/01/13 08:00:00Z"),
    ],
)
def test_a_time_is_read_as_meant(text):
    assert parse_time(text) == EIGHT


@pytest.mark.parametrize(
    "text",
    [
        *("", "7d", "yesterday", "2026-01", "08:00", "2026-01-13+02:00", "2026-01-13-07:00", "2026-01-13 08:00 MST"),
        *("2026011308", "26-01-13", "26/01/13", "2026-13-01", "01/02/2026", "Tue 01/02/2026", "2026-01-13 08:00 CET+1"),
        *("2026-01-13T08:00:00 02:00", "2026-01-13 UTC+2", "2026-01-13 08:00 IST"),
    ],
)
def test_a_time_that_could_be_misread_is_refused(text):
    with pytest.raises(InputError):
        parse_time(text)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--since=2026"], "Unix time in 1970"),
        (["--since=13.01"], "Unix time in 1970"),
        (["--until=202602"], "before 1970-01-03"),
        (["--since="], "not a time"),
        (["--vote-for=28", "--format=v3bw"], "as in 28d"),
        (["--vote-for=1M", "--format=v3bw"], "minutes or months"),
    ],
)
def test_a_flags_bare_number_is_not_taken_for_what_it_cannot_mean(cli, tmp_path, flags, said):
    (tmp_path / "p.csv").write_text(f"{HEADER}\n{row()}\n")
    assert said in cli("estimate", "p.csv", *flags, status=2).stderr


@given(st.text(alphabet="a=+-@,;|\t\r\n\"' \x85\u2028\uff1d"), st.sampled_from(",;\t|"))
def test_no_text_opens_a_row_or_a_formula_whichever_delimiter_is_expected(text, delimiter):
    written = csv_text(["name", text], [[text, text]])
    cells = [cell for line in csv.reader(io.StringIO(written), delimiter=delimiter) for cell in line]
    assert len(written.splitlines()) == 2 and not any(re.match(r"\s*[-=+@\uff1d]", cell) for cell in cells)


def test_no_output_replaces_what_lies_among_the_inputs_except_its_own_kind(cli, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for name, text in (("README", "notes"), ("p.csv", f"{HEADER}\n{row()}\n"), (".hidden", "notes")):
        (folder / name).write_text(text)
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(folder, "in")
    (folder / "link").symlink_to(tmp_path / "far")
    (tmp_path / "far").write_text("notes")
    for output in (folder / "README", folder / ".hidden", tmp_path / "far", tmp_path / "a.tar.gz"):
        with pytest.raises(InputError, match="would be lost"):
            check_output(output, "csv", [folder])
    for format in ("csv", "json", "table", "v3bw") * 2:
        cli("estimate", "in", "--method=plain", f"--format={format}", f"--output=in/out.{format}")


READER = """
import contextlib, pathlib, sys, diprober
from prober.settings.config_file import read_config
for path in sorted(pathlib.Path().iterdir()):
    print(path, flush=True)
    with contextlib.suppress(diprober.InputError):
        diprober.load(path) if path.suffix == ".csv" else read_config(path)
"""


@pytest.mark.slow
def test_long_runs_of_one_character_are_read_or_refused_at_once(tmp_path):
    for number, piece in enumerate([" ", "\n", "1", "a.", "(", "[destinations.", "\u0301\u0316", "=", "- "]):
        run = piece * (900_000 // len(piece.encode()))
        files = {
            "cell.csv": f"{HEADER},nickname\n{row()},a{run}b\n",
            "time.csv": f"{HEADER}\n{row(f'1{run}b')}\n",
            "heading.csv": f"{HEADER},a{run}b\n{row()},\n",
            "key.toml": f"[scanner]\na{run}b = 1\n",
            "value.toml": f'[scanner]\nlink_rate = "1{run}b"\n',
            "key.ini": f"[general]\na{run}b = 1\n",
        }
        for name, text in files.items():
            (tmp_path / f"{number}{name}").write_text(text)
    # Any one of them would take an hour in quadratic time, so this is no test of the machine's speed.
    subprocess.run([sys.executable, "-c", READER], cwd=tmp_path, check=True, timeout=300)


@pytest.mark.slow
def test_a_table_takes_a_few_times_its_size_and_a_cell_may_be_as_long_as_a_line(tmp_path):
    text = "\n".join([HEADER, *(row(EIGHT + number, number % 500) for number in range(100_000))])
    (tmp_path / "big.csv").write_text(text)
    assert len(loaded(tmp_path, f"{HEADER},remark\n{row()},{'a' * 10**6}\n")) == 1
    tracemalloc.start()
    with contextlib.ExitStack() as stack:
        stack.callback(tracemalloc.stop)
        assert len(diprober.load(tmp_path / "big.csv").pairs) == 100_000
        assert tracemalloc.get_traced_memory()[1] < 6 * len(text)


@pytest.mark.parametrize(
    ("consensus", "said"),
    [
        (consensus_text([]), "lists no relays"),
        (consensus_text([("Fast", 0)]), "gives no relay a weight"),
        (re.sub("valid-after.*\n", "", consensus_text([("Fast", 9)])), "lacks its valid-after"),
        (consensus_text([("Fast", 9)]), "the one given is of 2026-01-01"),
    ],
    ids=range(4),
)
def test_a_consensus_that_cannot_be_used_says_why(tmp_path, consensus, said):
    (tmp_path / "consensus").write_text(consensus)
    table = f"time,fingerprint,m1,m2\n{EIGHT},{fingerprint(1)},2,1\n"
    with pytest.raises(InputError, match=said):
        loaded(tmp_path, table, consensus=tmp_path / "consensus", strict=True)
