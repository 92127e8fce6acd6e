import json
import re
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stem.descriptor.bandwidth_file import BandwidthFile

from estimator.log.history import History
from estimator.log.measurements import from_records
from estimator.log.writer import LogWriter
from estimator.v3bw.eligibility import FileOptions
from estimator.v3bw.publishing import StaleDataError, publish, remove_expired
from estimator.v3bw.writer import bandwidth_file
from tests.support.samples import failure, fingerprint, pair

NOW = time.time()


def text_of(records, current=None, **options):
    capacities = {record.fingerprint: record.m1 for record in records if record.m1}
    return bandwidth_file(capacities, History(from_records(records)), time.time(), FileOptions(**options), current)


def parsed(records, **options):
    return BandwidthFile(text_of(records, **options).encode(), validate=True)


def values(file):
    return sorted(int(line["bw"]) for line in file.measurements.values())


def test_headers_and_units():
    file = parsed([pair(1, 2_345_678, NOW - 500, ed25519="abc+/=", nickname="one"), pair(2, 3, NOW - 100)])
    assert values(file) == [1, 2346]
    assert (file.version, file.timestamp) == ("1.9.0", file.latest_bandwidth)
    assert file.measurements[fingerprint(1)]["master_key_ed25519"] == "abc+/"


def test_the_headers_fit_in_a_vote():
    headers = {
        "generator_started": "2026-01-01T00:00:00",
        "scanner_country": "DE",
        "dirauth_nickname": "a" * 19,
        "destinations_countries": "DE,FR,US",
        "tor_version": "0.4.9.11",
    }
    head = text_of([pair(n, at=NOW - n) for n in range(1, 1200)], headers=headers).partition("=====")[0]
    assert len(f"timestamp={head}".strip()) <= 1024 and "dirauth_nickname" in head and "tor_version" in head


def test_the_advertised_cap_applies_after_scaling_and_rounding_and_from_the_latest_descriptor():
    records = [pair(1, 10e6, advertised=1_048_576, weight=50e6), pair(2, 1e6, weight=5e6)]
    assert values(parsed(records, scale_to_consensus=True)) == [1048, 5000]
    assert values(parsed(records, current={fingerprint(1): pair(1, advertised=524_288)})) == [524, 1000]
    assert values(parsed(records, current={fingerprint(1): pair(1)})) == [1000, 1048]


def test_failures_are_counted_and_an_unmeasured_relay_gets_no_vote():
    file = parsed([pair(1), pair(3), failure(1, at=NOW - 1), failure(1, "connect", blame="helper"), failure(2)])
    one, two = (file.measurements[fingerprint(number)] for number in (1, 2))
    assert (one["success"], one["error_circ"], one["error_second_relay"], one.get("vote")) == ("1", "1", "1", None)
    assert (two["bw"], two["unmeasured"], two["vote"]) == ("1", "1", "0")


@pytest.mark.parametrize(("measured", "vote"), [(5, "0"), (6, None)])
def test_the_60_percent_rule_keeps_the_real_values(measured, vote):
    file = parsed([pair(number, consensus_relays=10) for number in range(measured)])
    assert {(line["bw"], line.get("vote")) for line in file.measurements.values()} == {("1000", vote)}


def test_a_total_far_from_the_consensus_warns_and_can_be_rescaled(caplog):
    records = [pair(1, 3e6, weight=1.5e6), pair(2, 9e6, weight=2.5e6)]
    assert values(parsed(records, scale_to_consensus=True)) == [1000, 3000]
    assert not caplog.text
    assert values(parsed(records)) == [3000, 9000]
    assert "300% of the consensus" in caplog.text


@pytest.mark.parametrize("digits", [None, 2])
@pytest.mark.parametrize("relays", [24, 300])
@pytest.mark.slow
def test_a_file_that_becomes_the_next_consensus_keeps_its_total_for_200_rounds(relays, digits):
    rng = np.random.default_rng(relays)
    capacity, totals = rng.lognormal(14, 1.5, relays), []
    weight = 3 * capacity * rng.lognormal(0, 0.4, relays)
    for _ in range(200):
        # Estimates are noisy, and a tenth of the relays keep changing a rate limit.
        limits = np.where(np.arange(relays) % 10, 2**30, capacity * rng.uniform(1, 4, relays)).tolist()
        rates, weights = (capacity * rng.lognormal(0, 0.1, relays)).tolist(), weight.tolist()
        records = [pair(n, rates[n], NOW, weight=weights[n], advertised=limits[n]) for n in range(relays)]
        text = text_of(records, scale_to_consensus=True, max_share=0.05, significant_digits=digits)
        bw = {relay: int(value) for value, relay in re.findall(r"bw=(\d+) node_id=.(\w+)", text)}
        weight = 1000.0 * np.array([bw[fingerprint(n)] for n in range(relays)])
        totals.append(weight.sum())
    assert np.abs(np.array(totals) / totals[0] - 1).max() <= 0.05


def test_the_scale_rests_only_on_weights_that_were_measured(caplog):
    records = [pair(1, 3e6, weight=6e6), pair(2, 9e6, weight=2e4, unmeasured=True), pair(3, 1e6, weight=9e9)]
    listed = {record.fingerprint: record for record in records[:2]}
    assert values(parsed(records, current=listed, scale_to_consensus=True)) == [2000, 6000, 18000]
    assert values(parsed(records[1:2], scale_to_consensus=True)) == [9000] and "cannot be scaled" in caplog.text


def test_two_digits_never_exceed_a_rate_limit():
    records = [pair(1, 1_234_567), pair(2, 7_400), pair(3, 9e6, advertised=1_098_576), pair(4, 99_600)]
    assert values(parsed(records, significant_digits=2)) == [7, 100, 1000, 1200]


def test_the_keys_that_sbwss_monitoring_reads_are_there():
    records = [pair(1, at=NOW - 3600 * hour) for hour in range(3)] + [pair(2, at=NOW), failure(3, at=NOW)]
    file = parsed([*records, pair(4, at=NOW - 30 * 86400), failure(4, at=NOW)])
    excluded = [file.header[f"recent_measurements_excluded_{why}_count"] for why in ("error", "old", "few", "near")]
    assert excluded == ["1", "1", "0", "0"] and file.header["recent_consensus_count"] == "3"
    for key in ("relay_in_recent_consensus_count", "relay_recent_priority_list_count"):
        assert [file.measurements[fingerprint(number)][key] for number in (1, 2)] == ["3", "1"]


@given(st.lists(st.floats(1e6, 1e13), min_size=11, max_size=30), st.floats(0.1, 1))
def test_no_relay_gets_more_than_its_share_or_wraps_around(rates, share):
    found = values(parsed([pair(number, rate) for number, rate in enumerate(rates)], max_share=share))
    assert found[-1] <= min(share * sum(found) * 1.002, 2**31 - 1)


@given(st.text())
def test_a_nickname_cannot_forge_a_key_or_a_line(nickname):
    file = parsed([pair(1, nickname=nickname + " bw=9\nnode_id=$" + "B" * 40), pair(2, nickname=nickname)])
    assert values(file) == [1000, 1000]


def test_time_to_report_half_the_network():
    file = parsed([pair(number, at=NOW - 60 * number, consensus_relays=100) for number in range(100)])
    assert file.time_to_report_half_network == pytest.approx(3000, rel=0.03)


def test_publishing_links_expires_and_keeps_a_better_file(tmp_path):
    good = text_of([pair(1)])
    publish(good, tmp_path, time.time())
    for worse in ([pair(1, at=NOW - 4 * 86400)], [pair(1, at=NOW - 999)], [pair(1, consensus_relays=9)]):
        with pytest.raises(StaleDataError):
            publish(text_of(worse), tmp_path, time.time())
    publish(good, tmp_path, time.time() + 100)
    remove_expired(tmp_path, time.time() + 200, 60)
    assert (tmp_path / "latest.v3bw").is_symlink() and (tmp_path / "latest.v3bw").read_text() == good
    assert len(list(tmp_path.iterdir())) == 2


def test_four_day_old_results_fail_the_health_check_and_leave_the_file_alone(cli, tmp_path):
    writer = LogWriter(tmp_path / "log")
    writer.append([pair(1, at=NOW - 4 * 86400), failure(1, "stalled", NOW - 4 * 86400, blame="target")])
    (tmp_path / "latest.v3bw").write_text(good := text_of([pair(1)]))
    cli("estimate", "log", "--method=diprober-o", "--clients=0", "--format=v3bw", "--output=latest.v3bw", status=1)
    assert (tmp_path / "latest.v3bw").read_text() == good
    hours = re.search(r"newest pair is ([\d.]+) h old", cli("status", "--log=log", status=1).stdout)[1]
    assert 96 <= float(hours) <= 96.05 + (time.time() - NOW) / 3600
    writer.append([pair(1)])
    health = json.loads(cli("status", "--log=log", "--format=json").stdout)
    assert (health["coverage"], health["failures"]) == (1, {"stalled": {"target": 1}})
