"""Why a relay has its estimate and its weight."""

import math
import re
import time

import pytest

import diprober
from diprober.assessment import Assessment, Method
from diprober.commands.estimate import estimates_text
from diprober.text.layout import plain
from diprober.text.tables import estimates_table
from diprober.text.verdict import verdict_text
from estimator.interface import Load
from estimator.log.measurements import from_records
from estimator.log.writer import LogWriter
from estimator.v3bw.eligibility import FileOptions
from prober.service.health import Deployment
from tests.support.samples import failure, fingerprint, pair

DAY, NOW = 86400, time.time()


def explanation(assessment, number):
    return " ".join(plain(estimates_text(assessment, fingerprint(number))).split())


def filled(number, rate, **fields):
    defaults = {"first": rate / 2, "limit": "target", "nickname": f"relay{number}", "relayed": 0, "advertised": 2**30}
    return pair(number, rate, **{"at": NOW - 100 + number} | defaults | fields)


@pytest.fixture(scope="module")
def network():
    """Twenty plain relays of 1 MB/s with twice that weight, each visited every two days, and some odd ones."""
    odd = {
        21: {"rate": 7.7e5, "advertised": 1e6, "weight": 1e6},
        22: {"limit": "paths"},
        23: {"rate": 2e7},
        26: {"rate": 7.7e5, "advertised": 1e6, "weight": 4e6},
    }
    records = [
        filled(number, **{"rate": 1e6, "weight": 2e6, "at": NOW - days * DAY} | odd.get(number, {}))
        for number in [*range(1, 24), 26]
        for days in (1, 3)
    ]
    records += [filled(24, 1e6, at=NOW - 40 * DAY, weight=2e6), failure(25, at=NOW - DAY)]
    return Assessment(from_records(records), Method(load=Load(traffic=0)), Deployment(FileOptions(True, 0.1)))


def test_the_chain_goes_from_the_probes_to_the_next_visit(network):
    text = explanation(network, 1)
    chain = r"probes 1 MB/s .*clients 0 B/s Estimate 1 MB/s Scaled (\S+) MB/s, times \1 .* Cap none .*bw=(\d+)\)"
    scale, bw = re.search(chain, text).groups()
    assert int(bw) == pytest.approx(1000 * float(scale), rel=0.01)
    assert "Consensus weight 2 MB/s (Bandwidth=2000)" in text
    assert f"Next visit about {time.strftime('%Y-%m-%d %H:%M', time.gmtime(NOW + DAY))}" in text


@pytest.mark.parametrize(
    ("number", "said", "not_said"),
    [
        (21, ["Cap its own rate limit, 1 MB/s", "bw=1000", "a higher BandwidthRate"], "too much"),
        (22, ["1 MB/s, a lower bound", "does not show what weight"], "warrants"),
        (23, ["Cap 10% of the total", "could carry more"], "rate limit"),
        (24, ["left out, since its last pair is over 28 days old"], "bw="),
        (25, ["left out, since no attempt has succeeded"], "bw="),
        (26, ["limited by its own rate limit", "gets too much"], "a higher BandwidthRate"),
    ],
)
def test_a_relay_is_told_what_holds_its_weight(network, number, said, not_said):
    text = explanation(network, number)
    assert all(words in text for words in said) and not_said not in text


@pytest.mark.parametrize(
    ("rate", "fields", "limit", "outran"),
    [
        (0.8e6, {"advertised": 1e6, "cpu_load": 1}, "rate-limit", False),
        (0.3e6, {"advertised": 1e6, "relayed": 0.5e6, "counted": True}, "rate-limit", False),
        (0.3e6, {"advertised": 1e6}, "target", False),
        (50e6, {"advertised": 1e6, "cpu_load": 0.97}, "machine", True),
        (50e6, {"cpu_load": 0.97, "limit": "cpu"}, "machine", False),
        (50e6, {"cpu_load": 0.97, "limit": "budget"}, "budget", False),
        (50e6, {"cpu_load": 0.4}, "target", False),
    ],
)
def test_what_limits_a_relay(rate, fields, limit, outran):
    found = diprober.assess(from_records([filled(1, rate, **fields)]))
    assert (found.limited_by[0], found.outran_its_limit[0]) == (limit, outran)


def test_a_claim_that_the_estimate_does_not_believe_is_no_reason():
    usual = {"p_middle": 1 / 40, "weight": 15e6}
    claimant = filled(1, 1e7, relayed=95e6, advertised=116e6, **usual)
    found = diprober.assess(from_records([claimant, *(filled(n, 1e7, relayed=5e6, **usual) for n in range(2, 41))]))
    text = explanation(found, 1)
    assert "limited by its own machine or link" in text and "BandwidthRate" not in text


def test_the_table_and_the_explanation_name_limits_and_the_machine():
    records = [filled(1, 240e3, advertised=300e3), filled(2, 9e6, advertised=1e6), filled(3, 50e6, cpu_load=0.99)]
    found = diprober.assess(from_records(records))
    table, machine, outran = plain(estimates_table(found, with_limits=True)).split("\n\n")
    assert table.splitlines()[-1].split()[-5:] == ["300.0", "0.80", "its", "rate", "limit"]
    assert machine.startswith("relay3: ") and "CPU was full" in machine
    assert outran.startswith("relay2: ") and "RelayBandwidthRate" in outran
    assert "got more than" in explanation(found, 2) and "got more than" not in explanation(found, 1)


@pytest.mark.parametrize("unmeasured", [False, True])
def test_weights_that_nobody_measured_neither_lift_a_lower_bound_nor_cause_a_warning(unmeasured, caplog):
    slow = filled(1, 1e6, weight=1000, unmeasured=unmeasured)
    bounded = filled(2, 40e6, weight=3e5, unmeasured=unmeasured, limit="cpu")
    found = diprober.assess(from_records([slow, bounded]))
    assert found.capacity[found.rows[fingerprint(2)]] == pytest.approx(40e6 if unmeasured else 3e8, rel=0.05)
    found.bandwidth_file()
    assert ("of the consensus's" in caplog.text) != unmeasured


def test_in_a_first_pass_shares_are_of_the_whole_network_and_a_waiting_relay_is_found():
    listed = {fingerprint(n): filled(n, 1e6, weight=1e6, p_middle=0.1) for n in range(1, 11)}
    measured = [filled(n, rate, weight=1e6, p_middle=0.1) for n, rate in ((1, 1e6), (2, 3e6))]
    found = Assessment(from_records(measured), Method(load=Load(traffic=0)), Deployment(current=listed))
    # It gets half of the two relays' traffic where a quarter is due, and the two have a fifth of the network's.
    assert found.excess_traffic[found.rows[fingerprint(1)]] == pytest.approx(0.25 / 5, rel=0.02)
    assert "of the measured relays' traffic" in verdict_text(found)
    assert "it has not been visited yet" in explanation(found, 7)


def test_under_until_the_command_and_the_page_speak_of_that_time(cli, tmp_path):
    start = 1767225600
    LogWriter(tmp_path / "log").append([filled(1, 1e6, at=start + day * DAY) for day in range(0, 9, 2)])
    said = cli("estimate", "log", "--until=2026-01-06", "--relay=relay1").stdout
    cli("report", "log", "--until=2026-01-06")
    assert "as of 2026-01-06 00:00 UTC" in said
    assert all("about 2026-01-07 00:00 UTC" in text for text in (said, (tmp_path / "report.html").read_text()))


def test_a_relay_that_the_log_does_not_name_may_be_waiting_for_its_visit():
    found = diprober.assess(from_records([filled(1, 1e6, consensus_relays=10)]))
    with pytest.raises(diprober.InputError, match="one of the 9 relays in the consensus that have not been visited"):
        estimates_text(found, "MyRelay")


def test_a_pass_in_which_few_relays_recur_shows_no_daily_swing():
    records = [filled(n, 1e6, at=NOW - 1800 * n, weight=1e6, relayed=3e5) for n in range(1, 97)]
    records += [filled(n, 1.2e6, at=NOW - 1800 * n + 600, weight=1e6, relayed=3e5) for n in (5, 17)]
    assert math.isnan(diprober.estimate(from_records(records)).load.daily_swing)
