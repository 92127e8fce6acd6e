"""Reported traffic, from extra-info descriptors and from a table's column."""

import io
import tarfile
import time
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import diprober
from estimator.dirspec.extra_info import PAYLOAD_SHARE, traffic_reports
from estimator.log.writer import LogWriter
from prober.tor.descriptors import Descriptor
from prober.tor.traffic_reports import PublishedTraffic
from tests.support.samples import FIXTURES, extra_info, fingerprint, network_of, pair

NOW, DAY = 1767225600, 86400


def rates(text):
    return [report.payload(is_exit=False) / PAYLOAD_SHARE for report in traffic_reports([text.encode()])]


def relayed(*paths):
    pairs = diprober.load(*paths).pairs
    return {pairs.fingerprints[relay]: rate for relay, rate in zip(pairs.relay, pairs.relayed, strict=True)}


@pytest.fixture
def log(tmp_path):
    LogWriter(tmp_path / "log").append([pair(1, at=NOW), pair(2, at=NOW), pair(3, at=NOW, relayed=5.0)])
    return tmp_path / "log"


def test_the_figure_is_the_mean_of_five_days_in_the_lesser_direction():
    assert rates(extra_info(1, NOW, [9e9, 1e6, 2e6, 3e6, 4e6, 5e6])) == pytest.approx([3e6])
    assert rates(extra_info(1, NOW, [2e6], read=[1e6])) == pytest.approx([1e6])


@pytest.mark.parametrize(
    ("days", "rate"), [([4e6, 0, 0, 0, 4e6], [4e6]), ([4e6, 1e6, 0, 2e6, 4e6], [4e6]), ([0, 0, 0], [])]
)
def test_days_on_which_a_relay_was_down_or_partly_down_do_not_count(log, tmp_path, days, rate):
    (tmp_path / "cached-extrainfo").write_text(extra_info(1, NOW, days))
    found = relayed(log, tmp_path / "cached-extrainfo")[fingerprint(1)] / PAYLOAD_SHARE
    assert [found] == pytest.approx(rate or [np.nan], nan_ok=True)


def test_an_exits_overhead_is_deducted_once(tmp_path):
    written = 1e6 / PAYLOAD_SHARE
    LogWriter(tmp_path / "log").append([pair(1, at=NOW, p_exit=0.1)])
    (tmp_path / "cached-extrainfo").write_text(extra_info(1, NOW, [written], read=[0.97 * written]))
    assert relayed(tmp_path / "log", tmp_path / "cached-extrainfo")[fingerprint(1)] == pytest.approx(1e6, rel=0.005)


@pytest.mark.parametrize(("age", "is_used"), [(DAY, True), (6 * DAY, False)])
def test_the_scanner_too_ignores_an_old_report(age, is_used):
    client = mock.Mock(**{"info.return_value": extra_info(1, time.time() - age, [1e6])})
    (relay,) = network_of([("", 1)], {1: Descriptor(extra_info_digest="A" * 40)}).relays.values()
    assert (PublishedTraffic().of(relay, client) is not None) == is_used


@pytest.mark.parametrize(
    ("old", "new"),
    [("(86400 s)", "(0 s)"), ("2026-01-01", "2026-13-45"), ("\nread-history", "\nx"), ("s) 8", "s) -8")],
)
def test_a_damaged_history_gives_nothing_and_spares_the_next_descriptor(old, new):
    assert rates(extra_info(1, NOW, [1e6]).replace(old, new) + extra_info(2, NOW, [2e6])) == pytest.approx([2e6])


@given(st.data())
def test_whatever_a_relay_writes_its_figure_is_a_rate(data):
    text, place = extra_info(1, NOW, [1e6, 2e6]).encode(), data.draw(st.integers(0, 250))
    noise = data.draw(st.binary(max_size=8) | st.text("0123456789,", max_size=40).map(str.encode))
    assert all(
        0 <= report.payload(is_exit=True) <= 1e13 for report in traffic_reports([text[:place] + noise + text[place:]])
    )


def test_a_pair_takes_the_nearest_descriptor_within_five_days_unless_it_has_a_figure(log, tmp_path):
    descriptors = [(1, -3, 1e6), (1, -0.5, 2e6), (1, 2, 3e6), (2, -9, 4e6), (3, 0, 5e6)]
    text = "".join(extra_info(number, NOW + days * DAY, [rate]) for number, days, rate in descriptors)
    (tmp_path / "cached-extrainfo").write_text(text)
    found = relayed(log, tmp_path / "cached-extrainfo")
    assert found[fingerprint(1)] == pytest.approx(2e6 * PAYLOAD_SHARE)
    assert np.isnan(found[fingerprint(2)]) and found[fingerprint(3)] == 5


def test_a_collector_archive_and_its_unpacked_folder_are_read(log, tmp_path, caplog):
    with tarfile.open(tmp_path / "month.tar.xz", "w:xz") as archive:
        for number in (1, 2):
            content = extra_info(number, NOW, [number * 1e6]).encode()
            member = tarfile.TarInfo(f"extra-infos-2026-01/a/b/{fingerprint(number + 7).lower()}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
            (tmp_path / member.name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / member.name).write_bytes(content)
    found = relayed(log, tmp_path / "month.tar.xz")
    assert found == relayed(tmp_path / "extra-infos-2026-01", log) and not caplog.text
    assert found[fingerprint(2)] == pytest.approx(2e6 * PAYLOAD_SHARE)


def test_descriptors_of_another_time_draw_a_warning_and_are_never_overwritten(cli, tmp_path):
    (tmp_path / "old").write_text(extra_info(1, 1e9, [1e6]))
    assert "within five days" in cli("estimate", FIXTURES / "pairs.csv", "old").stderr
    assert "extra-info" in cli("estimate", FIXTURES / "pairs.csv", "--output=old", status=2).stderr


def test_a_tables_column_may_have_a_unit_and_gaps(tmp_path, caplog):
    rows = [f"{NOW},{fingerprint(n)},2,1,0,0.1,0,{cell}" for n, cell in enumerate(["1.5", "", "0", "NA", "-1"], 1)]
    header = "time,fingerprint,m1 (MB/s),m2 (MB/s),p_guard,p_middle,p_exit,Relayed (MB/s)"
    (tmp_path / "pairs.csv").write_text("\n".join([header, *rows]))
    found = relayed(tmp_path / "pairs.csv")
    assert np.array_equal([found[fingerprint(n)] for n in (1, 2, 3, 4)], [1.5e6, np.nan, 0, np.nan], equal_nan=True)
    assert "line 6: relayed" in caplog.text
