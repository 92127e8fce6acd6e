import bz2
import errno
import gzip
import json
import lzma
import re

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diprober
from diprober import InputError
from estimator.dirspec.consensus import read_consensus
from estimator.files.reading import BadRows, read_document
from estimator.files.times import parse_time
from estimator.files.values import parse_bytes, parse_number
from estimator.inputs.loading import load_daily
from estimator.log.writer import LogWriter, log_files
from estimator.pairs import Mark
from estimator.v3bw.reader import read_bandwidth_file
from prober.settings.config_file import read_config
from prober.tor.descriptors import parse_descriptor
from sim.flow.network.loading import load_relays
from tests.support.samples import FIXTURES, consensus_text, fingerprint, pair, read_scenario

TABLE = (FIXTURES / "pairs.csv").read_text()
LOG = (FIXTURES / "log-v1.jsonl").read_bytes()
GERMAN = TABLE.replace(",", ";").replace(".", ",")
RELAYS = [("Fast Guard", 100), ("Fast", 60), ("Fast Exit", 50), ("Fast Exit BadExit", 40), ("Guard", 70)]


def rows(*paths, **options):
    pairs = diprober.load(*paths, **options).pairs
    values = np.c_[pairs.time, pairs.m1, pairs.m2, pairs.p].tolist()
    return [(pairs.fingerprints[relay], *row) for relay, row in zip(pairs.relay, values, strict=True)]


@pytest.fixture
def save(tmp_path):
    def write(content, name="input.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


FORMS = {
    "bom": TABLE.encode("utf-8-sig"),
    "utf16": TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf16-bare": TABLE.encode("utf-16-be"),
    "cp1252-title": ("Messungen für März\n\n" + GERMAN).encode("cp1252"),
    "cr": TABLE.replace("\n", "\r"),
    "sep": "sep=;\n" + GERMAN + ";;;;;;\n",
    "case": TABLE.swapcase().replace("P_GUARD", "P Guard").replace("z,", "Z,"),
    "order": "\n".join(" , ".join(line.split(",")[::-1]) for line in TABLE.splitlines()),
    "dollar": re.sub(r"[0-9A-F]{40}", lambda m: "$" + " ".join(re.findall("....", m[0])), TABLE),
    "dotted-dates": GERMAN.replace("2026-01-13T", "13.01.2026 ").replace("Z", ""),
    "us-dates": TABLE.replace("2026-01-13T", "1/13/2026 ").replace("Z", " AM"),
    "unix": re.sub(r"2026\S+?Z", lambda m: f"{parse_time(m[0]):.0f}", TABLE),
    "thousands": TABLE.replace("1250000.5", '"1,250,000.5"').replace("84000", '"84,000"'),
    "gz": gzip.compress(TABLE.encode()),
    "xz": lzma.compress(TABLE.encode("utf-16")),
    "bz2": bz2.compress(TABLE.encode()),
    "full-width": TABLE.replace("84000", "\uff18\uff14\uff10\uff10\uff10"),
    "twice": TABLE + TABLE,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_people_save_it(save, form):
    assert rows(save(FORMS[form]), strict=True) == rows(FIXTURES / "pairs.csv")


def test_a_table_may_give_the_first_probes_rate_and_the_width(save, caplog):
    extras = [",first (kB/s),Width", ",600,8", ",,", ",0,2.0", ",NA,1", ",70,2.5", ",-1,4"]
    pairs = diprober.load(save("\n".join(map(str.__add__, TABLE.splitlines(), extras)))).pairs
    assert pairs.first == pytest.approx([6e5, np.nan, 0, np.nan], nan_ok=True)
    assert pairs.width.tolist() == pairs.flows.tolist() == [8, 1, 2, 1]
    assert "'2.5' is not a whole number" in caplog.text and "'-1' is not a rate" in caplog.text


def test_logs_without_widths_open_as_single_circuits_beside_wide_ones():
    narrow, wide = (diprober.load(FIXTURES / name, strict=True) for name in ("log-v1.jsonl", "log-v1-wide.jsonl"))
    assert set(narrow.pairs.width) == set(narrow.pairs.flows) == {1} and not narrow.pairs.marked(Mark.FILLED).any()
    fastest = next(record for record in wide.latest.values() if record.nickname == "middle11")
    assert [step.circuits for step in fastest.steps] == [(1, 0), (1, 1), (4, 0), (4, 4), (16, 0), (16, 16)]
    assert (fastest.limit, fastest.m1, fastest.m2) == ("target", fastest.steps[-2].total, fastest.steps[-1].rates[1])
    order = np.argsort(wide.pairs.width)
    assert wide.pairs.width[order].tolist() == [1, 4, 16] and wide.pairs.flows[order].tolist() == [1, 1, 4]
    assert wide.pairs.marked(Mark.LIMITED)[order].tolist() == [False, True, False]
    assert len(diprober.load(FIXTURES / "log-v1.jsonl", FIXTURES / "log-v1-wide.jsonl").pairs) == len(narrow.pairs) + 3


def test_the_values_and_epochs_of_a_clean_table():
    assert rows(FIXTURES / "pairs.csv")[0][1:] == (1768298400, 1250000.5, 625000.25, 0.0125, 0.004, 0)
    assert [len(epoch) for epoch in diprober.load(FIXTURES / "pairs.csv").pairs.epochs()] == [3, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TABLE.replace("2026-01-13T", "01/02/2026 "), "line 2.*day/month or month/day"),
        (f"time;fingerprint;m1;m2;p_guard;p_middle;p_exit\n0;{'A' * 40};1.250;600;0;1;0", "line 2.*ambiguous"),
        (TABLE.replace("m2", "m3"), "no column named m2"),
        (TABLE.replace("p_exit", "x"), "--consensus"),
        (b"PK\x03\x04", "workbook"),
        (LOG.replace(b'"v":1', b'"v":2'), "version '2' is newer"),
        (b"x" * 3_000_000, "1 MiB"),
        (gzip.compress(TABLE.encode())[:20] + b"x" * 200, "damaged"),
    ],
    ids=range(8),
)
def test_refusals_name_their_cause(save, content, cause):
    with pytest.raises(InputError, match=cause):
        diprober.load(save(content))


def test_a_compression_bomb_is_refused(save):
    with pytest.raises(InputError, match="unpacks to over the limit"):
        diprober.load(save(LOG[:0] + gzip.compress(LOG) + gzip.compress((b" " * 9999 + b"\n") * 1000) * 50))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("84000", "-5"),
        ("84000", "NaN"),
        ("1B2C3D4E5F60718293A4B5C6D7E8F9012345678A,84", ",84"),
        ("0.0005", "7"),
        ("84000", "84,000"),
    ],
)
def test_a_bad_row_is_reported_by_line(save, caplog, old, new):
    path = save(TABLE.replace(old, new))
    assert len(rows(path)) == 5
    assert f"{path}, line 3" in caplog.text
    with pytest.raises(InputError, match="line 3"):
        diprober.load(path, strict=True)


def test_a_log_whose_whole_numbers_have_a_point_is_read(save):
    floats = re.sub(rb'(":\d+)([,}])', rb"\1.0\2", LOG)
    assert rows(save(floats, "a.jsonl"), strict=True) == rows(FIXTURES / "log-v1.jsonl")


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress])
def test_a_cut_file_gives_its_whole_lines_and_never_half_a_number(save, caplog, compress):
    lines = (f"2026-01-13,{fingerprint(number)},0,0.0001,0,2000,1000\n" for number in range(5000))
    packed = compress(("time,fingerprint,p_guard,p_middle,p_exit,m1,m2\n" + "".join(lines)).encode())
    pairs = diprober.load(save(packed[: len(packed) // 2])).pairs
    assert 2300 < len(pairs) < 2600 and set(pairs.m2) == {1000} and "cut short" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("lines", [1, 2, 40_000])
def test_text_keeps_its_letters_in_any_encoding(save, encoding, lines):
    text = 'home = "/home/jos\u00e9/\u20ac"\n' * lines
    assert read_document(save(text.encode(encoding))) == text


def test_the_version_1_log_opens_whole():
    found = diprober.load(FIXTURES / "log-v1.jsonl", strict=True)
    assert (len(found.pairs), len(found.failures), len(found.latest)) == (24, 2, 12)
    assert (found.failures[0].cause, found.failures[0].blame) == ("exit-refused", "helper")
    exit1 = next(relay for relay, record in found.latest.items() if record.nickname == "exit1")
    assert diprober.estimate(found, clients=0).as_dict()[exit1] == pytest.approx(308_830, rel=0.03)


@given(st.permutations(LOG.splitlines(keepends=True)), st.integers(0, 26))
@settings(max_examples=15)
def test_order_splitting_and_duplicates_do_not_matter(tmp_path_factory, lines, cut):
    folder = tmp_path_factory.mktemp("logs")
    (folder / "a.jsonl").write_bytes(b"".join(lines[: cut + 3]))
    (folder / "b.jsonl.gz").write_bytes(gzip.compress(b"".join(lines[cut:])))
    (folder / "truth.csv").write_text("fingerprint,capacity\n")
    assert rows(folder) == rows(FIXTURES / "log-v1.jsonl")
    assert len(diprober.load(folder).failures) == 2


@pytest.mark.parametrize("tear", [b'{"v":1,"type":"pa', b"{", b"\0" * 300, b"[" * 5000])
def test_a_torn_line_costs_that_line_alone(tmp_path, caplog, tear):
    writer = LogWriter(tmp_path)
    writer.append([pair(1, at=100)])
    with open(log_files(tmp_path)[0], "ab") as file:
        file.write(tear)
    writer.append([pair(2, at=200)])
    assert len(rows(tmp_path)) == 2
    assert "line 2" in caplog.text


def test_logs_are_compressed_and_expire(tmp_path):
    writer = LogWriter(tmp_path)
    for day in range(10):
        writer.append([pair(1, at=86400 * day)])
    writer.tidy(now=86400 * 9, keep_seconds=86400 * 5)
    assert [path.suffix for path in log_files(tmp_path)] == [".gz"] * 4 + [".jsonl"] * 2
    writer.tidy(now=86400 * 900, keep_seconds=86400 * 5)
    assert len(rows(tmp_path)) == 6


def test_a_kill_during_compression_counts_no_day_twice_and_leaves_nothing_behind(tmp_path):
    (writer := LogWriter(tmp_path)).append([pair(1, at=100), pair(2, at=200, epoch=200)])
    plain = log_files(tmp_path)[0]
    plain.with_name(f"{plain.name}.gz").write_bytes(gzip.compress(plain.read_bytes()))
    for name in (f".{plain.name}.gz.123.tmp", ".notes.123.tmp"):
        (tmp_path / name).write_text("cut short")
    for _ in range(2):
        assert sum(len(day.pairs) for day in load_daily(log_files(tmp_path))) == 2
        writer.tidy(now=86400 * 3, keep_seconds=86400 * 5)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".notes.123.tmp", f"{plain.name}.gz"]


def test_on_a_full_disk_a_record_costs_the_same_however_many_wait(tmp_path, monkeypatch):
    writer, tried = LogWriter(tmp_path), []

    def refuse(path, data):
        tried.append(data.count(b"\n"))
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(writer, "_write", refuse)
        for number in range(50):
            writer.append([pair(1, at=4000 * number)])
    writer.close()
    assert tried == [1] * 50 and len(rows(tmp_path)) == 50 and len(log_files(tmp_path)) == 3


def test_since_until_and_standard_input(cli):
    assert len(rows(FIXTURES / "pairs.csv", since="13 Jan 2026 10:00:20", until="2026-01-13T12:00:20+01:00")) == 3
    options = "--method=diprober-o", "--clients=1000", "--client-bandwidth=13kB/s", "--format=csv"
    printed = cli("estimate", "-", *options, input=GERMAN).stdout
    assert printed.splitlines()[1].startswith("0A1B2C3D4E5F60718293A4B5C6D7E8F901234567,1426900.0")


def test_probabilities_come_from_the_consensus_in_force(save, caplog):
    documents = [save(consensus_text(RELAYS[: 5 - i], start=3600 * (i + 1)), f"c{i}") for i in range(3)]
    table = save("time,fingerprint,m1,m2\n" + "".join(f"{t},{fingerprint(1)},10,5\n" for t in (0, 3700, 11000)))
    # A guard counts for 0.4 in the middle, a BadExit as a middle, and a relay that is not Fast not at all.
    assert np.allclose([row[4:] for row in rows(table, consensus=documents)], [(1, 40 / 140, 0), (1, 0.4, 0)])
    assert "line 2: no --consensus document was in force" in caplog.text


def test_as_in_sbws_an_observed_bandwidth_of_0_gives_way_to_the_mean_and_a_missing_one_to_the_last(tmp_path):
    usual = {"version": 4, "type": "success", "dest_url": "", "downloads": [{"amount": 6e6, "duration": 6}]}
    results = [
        usual | {"time": 7200 * turn, "fingerprint": str(number) * 40, "relay_observed_bandwidth": observed}
        for number, last in enumerate([4e6, 0, None])
        for turn, observed in enumerate([3e6, 6e6, last])
    ]
    (tmp_path / "results.txt").write_text("\n".join(map(json.dumps, results)))
    assert diprober.estimate(diprober.load(tmp_path / "results.txt"), "sbws").capacity.tolist() == [4e6, 3e6, 6e6]


def test_sbws_results(shared_data):
    found = diprober.load(shared_data / "sbws-results-testnet-2019-03-25.jsonl", strict=True)
    assert len(diprober.estimate(found, "sbws").fingerprints) == len(set(found.pairs.relay)) > 0
    assert found.failures
    with pytest.raises(InputError, match="--method sbws"):
        diprober.estimate(found)


def test_other_scanners_bandwidth_files(shared_data):
    files = [read_bandwidth_file(path, BadRows(strict=True)) for path in sorted(shared_data.glob("*.v3bw"))]
    assert [file.software for file in files] == ["torflow", "sbws", "sbws"]
    assert files[0].weights["221C91D4C51E4C73CB6A8F0BEE01B0A6BB4A8476"] == 38e6
    assert all(len(file.weights) > 40 for file in files)


@given(st.floats(0, 1e12), st.sampled_from([",.", ".,", " ,", "'."]), st.integers(0, 5))
def test_numbers_in_any_locale(value, marks, digits):
    text = f"{value:,.{digits}f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1]) == float(f"{value:.{digits}f}")


def test_units():
    assert [parse_bytes(text) for text in ("13kB/s", "2 MiB", "8 Mbit/s", "1e3")] == [13e3, 2**21, 1e6, 1e3]
    with pytest.raises(InputError, match="bits or bytes"):
        parse_bytes("13kb/s")


SBWS_RESULT = {
    "version": 4,
    "type": "success",
    "time": 1,
    "fingerprint": "A" * 40,
    "dest_url": "x",
    "downloads": [{"amount": 9, "duration": 1}],
}
READERS = {
    "a.csv": (TABLE.encode(), diprober.load),
    "a.jsonl": (LOG[:2500], diprober.load),
    "a.txt": (msgspec.json.encode(SBWS_RESULT), diprober.load),
    "consensus": (consensus_text(RELAYS).encode(), lambda path: read_consensus(path).probabilities),
    "net.csv": ((FIXTURES / "capacities.csv").read_bytes(), lambda path: load_relays(str(path), 1)),
    "a.v3bw": (
        f"1\nversion=1.6.0\n=====\nbw=5 node_id=${'A' * 40}\n".encode(),
        lambda p: read_bandwidth_file(p, BadRows()),
    ),
    "c.toml": ((FIXTURES / "config-v1.toml").read_bytes(), read_config),
    "s.toml": ((FIXTURES / "scenario-v1.toml").read_bytes(), read_scenario),
    "sbws.ini": ((FIXTURES / "sbws.ini").read_bytes(), read_config),
    "descriptor": (
        b"bandwidth 1 2 3\nfamily $A\nfamily-cert\n-----BEGIN X\nQUJD\n-----END\nreject 10.0.0.0/8:1-9\naccept *:*\n",
        lambda path: parse_descriptor(path.read_text(errors="replace")).allows("10.0.0.1", 5),
    ),
}
JUNK = st.binary(max_size=4) | st.sampled_from(
    [
        b"9" * 400,
        b"-",
        b"1e999",
        b"nan",
        b'"',
        b"\n",
        b"\0",
        b"[",
        b"${",
        b"%",
        b"=",
        b",",
        b";",
        b" ",
        b"\xc2\xb2",
        b"null",
        b"~x",
    ]
)


@pytest.mark.parametrize("name", READERS)
@given(data=st.data())
def test_fuzzed_files_are_read_or_refused_but_never_crash(tmp_path_factory, name, data):
    content, read = READERS[name]
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + data.draw(JUNK) + content[at + data.draw(st.integers(0, 12)) :]
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content)
    try:
        assert read(path) is not None
    except InputError as error:
        assert str(path) in str(error)
