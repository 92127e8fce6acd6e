"""An operator's first day: an sbws.ini read as sbws reads it, and the checks before a scan."""

import email.utils
import os
import resource
import time
from dataclasses import replace

import pytest

from estimator.errors import InputError
from estimator.log.writer import LogWriter
from prober.http import destination_server
from prober.http.destination_server import DestinationServer, FileHandler, serving
from prober.live.routes import network_warnings
from prober.service import preflight
from prober.service.config_warnings import config_warnings
from prober.settings.config import Config, DestinationConfig, PathsConfig, ScannerConfig, TorConfig
from prober.settings.config_file import read_config
from prober.settings.tor_lines import lines_for_client
from prober.tor.descriptors import parse_descriptor
from tests.support.samples import network_of, pair
from tests.support.servers import FaultyHandler

PRIVATE = "DirAuthority one 127.0.0.1:7000 " + "A" * 40


DESTINATION = "[destinations]\nmain = on\n[destinations.main]\nurl = https://127.0.0.1/f\n"


def ini(tmp_path, text=""):
    (tmp_path / "sbws.ini").write_text(DESTINATION + text)
    return read_config(tmp_path / "sbws.ini")


def test_sbwss_defaults_hold_where_the_file_is_silent(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/var/lib/sbws")
    config = ini(tmp_path)
    assert (config.scanner.build_timeout, config.scanner.connect_timeout, config.scanner.slots) == (60, 60, 3)
    assert (str(config.paths.bandwidth_folder), config.paths.keep_logs) == ("/var/lib/sbws/v3bw", 100 * 86400)
    assert (config.scanner.country, config.scanner.dirauth_nickname) == ("ZZ", "")
    assert (config.publish.scale_to_consensus, config.publish.significant_digits) == (True, 2)


def test_references_variables_and_the_files_name(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("STATE", "/srv/$x")
    config = ini(
        tmp_path,
        "max_num_failures = 4\n[DEFAULT]\nsite = DE\n[scanner]\ncountry = ${site}\ndirauth_nickname = moria1\n"
        "[general]\nhttp_timeout = ${circuit_timeout}\n[paths]\nsbws_home = ~/s\nv3bw_fname = ${tor:run_dpath}/bw-{}\n",
    )
    assert (str(config.paths.bandwidth_folder), config.publish.file_name) == (os.path.expanduser("~/s/tor"), "bw-{}")
    assert (config.scanner.country, config.scanner.dirauth_nickname) == ("DE", "moria1")
    assert config.destinations[0].max_failures == 12 and not caplog.text
    assert str(ini(tmp_path, "[paths]\nsbws_home = $$STATE\n").paths.home) == "/srv/$x/diprober"
    with pytest.raises(InputError, match="v3bw_fname"):
        ini(tmp_path, "[paths]\nv3bw_fname = /srv/{}/bw\n")


def test_only_one_tor_client_gets_a_fixed_port_and_none_another_data_folder():
    lines = ["ControlPort 9051", "+MetricsPort 127.0.0.1:auto", "socksport 9050", "DataDirectory /x", PRIVATE]
    assert lines_for_client(lines, 1) == [*lines[:2], PRIVATE] and lines_for_client(lines, 2) == [lines[1], PRIVATE]
    assert len(list(config_warnings(Config(tor=TorConfig(tuple(lines)))))) == 3


@pytest.mark.slow
def test_check_says_where_the_file_will_appear_and_creates_nothing(cli, tmp_path):
    (tmp_path / "blocked").write_text("")
    for home, said in (("home", "home/v3bw/latest.v3bw can be written"), ("blocked", "blocked is a file")):
        (tmp_path / "sbws.ini").write_text(
            f"{DESTINATION}[paths]\nsbws_home = {home}\n[tor]\nextra_lines = {PRIVATE}\n"
        )
        assert said in cli("scan", "--config=sbws.ini", "--check").stderr
    assert not (tmp_path / "home").exists()


def test_an_ipv6_destination_goes_by_the_ipv6_policy():
    for policy, admits in (("", False), ("ipv6-policy accept 80,440-450", True), ("ipv6-policy reject 443", False)):
        assert parse_descriptor(f"accept *:*\n{policy}\n").allows("2001:db8::1", 443) == admits
    assert not parse_descriptor("reject *:*\nipv6-policy accept 443\n").allows("192.0.2.1", 443)


def test_an_expired_consensus_uploads_and_a_missing_helper_are_remarked_on():
    said = list(
        network_warnings(network_of([("Fast", 1)], params="bwscanner_cc=2"), ScannerConfig(helpers=("B" * 40,)))
    )
    assert [word in text for word, text in zip(("expired", "uploads", "helper"), said, strict=True)] == [True] * 3


def verdicts(config):
    return {finding.subject.split(":")[0]: (finding.verdict, finding.text) for finding in preflight.preflight(config)}


@pytest.fixture
def config(tmp_path):
    with serving(server := DestinationServer(handler=FaultyHandler)):
        yield (
            server,
            Config(
                destinations=(DestinationConfig(server.url),), paths=PathsConfig(tmp_path), tor=TorConfig((PRIVATE,))
            ),
        )


def test_the_preflight_passes_a_sound_machine(config):
    found = verdicts(config[1])
    assert "FAILED" not in {verdict for verdict, _ in found.values()} and found["clock"][0] == found["tor"][0] == "ok"
    assert "ranges, 2 GiB" in found["http"][1]


def test_it_names_each_fault_with_its_cure(config, monkeypatch):
    server, config = config
    server.mode = "200"
    monkeypatch.setattr(
        FileHandler, "date_time_string", lambda self: email.utils.formatdate(time.time() - 900, usegmt=True)
    )
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100, 100))
    tls = DestinationConfig(server.url.replace("http:", "https:"))
    found = verdicts(
        replace(config, destinations=(*config.destinations, tls), tor=TorConfig((PRIVATE, "NoSuchOption 1")))
    )
    cures = {
        "tor": "NoSuchOption",
        "http": "Range",
        "https": "certificate",
        "clock": "NTP",
        "open files": "LimitNOFILE",
    }
    assert {
        subject: (found[subject][0], cure in found[subject][1]) for subject, cure in cures.items()
    } == dict.fromkeys(cures, ("FAILED", True))


@pytest.mark.parametrize("size", [0, 3, 60_000])
def test_a_file_for_sbwss_uploads_is_said_to_be_too_small(config, monkeypatch, size):
    monkeypatch.setattr(destination_server, "FILE_BYTES", size)
    verdict, text = verdicts(config[1])["http"]
    assert verdict == "FAILED" and f"only {size} bytes" in text


def test_status_shows_the_weight_covered_the_link_and_the_pass(cli, tmp_path):
    quarter = dict.fromkeys(("p_guard", "p_middle", "p_exit"), 0.25)
    now, cost = time.time(), quarter | {"received": 10**7, "seconds": 10, "epoch": 1, "consensus_relays": 4}
    limits = {1: "target", 2: "target", 3: "paths"}
    LogWriter(tmp_path / "log").append([pair(n, at=now - 10 * n, limit=limit, **cost) for n, limit in limits.items()])
    (tmp_path / "c.toml").write_text('[scanner]\nlink_rate = "4 MB/s"\n[paths]\nlog = "log"\n')
    said = cli("status", "--config=c.toml", status=1).stdout
    assert "50% measured, 25% only bounded" in said and "1 MB/s in the last epoch, 33% of its budget" in said
    assert "A whole pass:     40 s" in said


def test_status_gives_no_negative_age(cli, tmp_path):
    LogWriter(tmp_path / "log").append([pair(1, at=time.time() + 3 * 3600)])
    assert "Newest pair:      3 h ahead of the clock" in cli("status", "--log=log", status=1).stdout


@pytest.mark.parametrize(("rate", "verdict"), [(12.5e6, "FAILED"), (70e6, "warning"), (115e6, "ok")])
def test_a_public_destination_must_be_faster_than_most_of_the_weight(config, monkeypatch, rate, verdict):
    monkeypatch.setattr(preflight, "check_directly", lambda *given: rate)
    public = replace(config[1], scanner=replace(config[1].scanner, public_network=True))
    assert verdicts(public)["http"][0] == verdict
