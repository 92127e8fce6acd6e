"""The bandwidth file is right by default, and neither it nor `status` costs a relay its flags."""

import json
import re
import shlex
import time

import pytest

from estimator.log.writer import LogWriter
from tests.support.samples import ROOT, bandwidth_text, failure, fingerprint, pair

DAY, RELAYS = 86400, 40
PUBLIC = "[scanner]\npublic_network = true\n"


def visit(number, days_ago=0.0, **fields):
    """The last relay is far faster than its weight says."""
    rate = 60e6 if number == RELAYS else 2e6 + 1e5 * number
    p = dict.fromkeys(("p_guard", "p_middle", "p_exit"), 1 / RELAYS)
    known = {"limit": "target", "weight": 2e6 + number, "relayed": 0.0, "consensus_relays": RELAYS, **p}
    return pair(number, rate, time.time() - 600 + number - days_ago * DAY, **known | fields)


@pytest.fixture
def write(tmp_path):
    def write(records, config="", log="diprober-data/log"):
        for record in sorted(records, key=lambda record: record.time):
            LogWriter(tmp_path / log, durable=False).append([record])
        (tmp_path / "c.toml").write_text(config)

    return write


def votes(text):
    lines = (line for line in text.splitlines() if line.startswith("bw=") and "vote=0" not in line)
    return {re.search(r"\$(\w+)", line)[1]: int(line.split()[0][3:]) for line in lines}


def voted(cli, *options):
    return votes(cli("estimate", *options, "--method=plain", "--format=v3bw").stdout)


def kinds(cli, status):
    return json.loads(cli("status", "--log=diprober-data/log", "--format=json", status=status).stdout)["problem_kinds"]


@pytest.mark.parametrize("source", ["--config=c.toml", "diprober-data/log"])
def test_a_public_file_is_scaled_and_capped(cli, write, source):
    known_from_the_log = {} if "config" in source else {"public_network": True}
    write([visit(number, **known_from_the_log) for number in range(1, RELAYS + 1)], PUBLIC)
    values = voted(cli, source).values()
    assert sum(values) == pytest.approx(2000 * RELAYS, rel=0.01) and max(values) <= 0.05 * sum(values) + 1


def test_a_private_file_has_the_true_capacities(cli, write):
    write([visit(number) for number in range(1, RELAYS + 1)])
    assert voted(cli, "--config=c.toml")[fingerprint(RELAYS)] == 60_000


def test_status_is_not_ok_until_the_first_pass_has_reached_every_relay(cli, write):
    write([visit(number) for number in range(2, RELAYS + 1)])
    assert kinds(cli, status=1) == ["first-pass"]


@pytest.mark.parametrize(("blame", "problems"), [("target", []), ("destination", ["first-pass"])])
def test_only_a_fair_try_counts_as_reaching_a_relay(cli, write, blame, problems):
    write([failure(1, blame=blame, consensus_relays=RELAYS), *map(visit, range(2, RELAYS + 1))])
    assert kinds(cli, status=len(problems)) == problems


def test_a_relay_that_has_just_joined_is_not_missed(cli, write):
    write([visit(1, consensus_relays=RELAYS + 1, days_ago=-0.001), *map(visit, range(2, RELAYS + 1))])
    assert kinds(cli, status=0) == []


def test_an_unfinished_first_pass_does_not_replace_sbwss_file(cli, write, tmp_path):
    write([visit(number) for number in range(10, RELAYS + 1)])
    theirs = bandwidth_text(dict.fromkeys(range(1, RELAYS + 1), 2000), at=int(time.time() - 3600))
    (tmp_path / "latest.v3bw").write_text(theirs)
    cli("estimate", "diprober-data/log", "--format=v3bw", "--output=latest.v3bw", status=1)
    assert (tmp_path / "latest.v3bw").read_text() == theirs


def test_a_small_budget_lets_no_vote_lapse(cli, write):
    write([visit(number, days_ago=RELAYS - number) for number in range(1, RELAYS + 1)], PUBLIC + 'budget = "25 GB/day"')
    assert len(voted(cli, "--config=c.toml")) == RELAYS


@pytest.mark.parametrize(("has_failed", "has_vote"), [(False, True), (True, False)])
def test_a_relay_with_a_long_interval_keeps_its_vote_until_a_visit_fails(cli, write, has_failed, has_vote):
    failures = [failure(1, blame="target", consensus_relays=RELAYS)] * has_failed
    config = f'[scanner]\nexclude = ["{fingerprint(1)} every 60d"]'
    write([visit(1, days_ago=59), *failures, *map(visit, range(2, RELAYS + 1))], config)
    assert (fingerprint(1) in voted(cli, "--config=c.toml")) == has_vote


def test_the_shipped_timers_command_merges_the_hosts_and_keeps_the_exclusions(cli, write, tmp_path):
    config = f'{PUBLIC}hosts = 2\nexclude = ["{fingerprint(1)}"]\n[paths]\nhome = "."'
    write(map(visit, range(1, RELAYS + 1, 2)), config, "log")
    write(map(visit, range(2, RELAYS + 1, 2)), config, "hosts/2")
    unit = (ROOT / "examples" / "diprober-merge.service").read_text().replace("\\\n", "")
    command = re.search("^ExecStart=(.*)", unit, re.MULTILINE)[1]
    cli(*shlex.split(command.replace("/var/lib/diprober/", "").replace("/etc/diprober/diprober", "c"))[1:])
    text = (tmp_path / "v3bw" / "merged.v3bw").read_text()
    assert votes(text).keys() == set(map(fingerprint, range(2, RELAYS + 1))) and "health=ok" in text
    assert sum(votes(text).values()) == pytest.approx(2000 * (RELAYS - 1), rel=0.01)
