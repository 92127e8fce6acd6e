"""The service never hangs, and never stays down for what it can get past. tor is a mock."""

import errno
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace

import pytest
import requests

import diprober
from diprober.commands.status import check_health
from estimator.errors import InputError
from estimator.log.writer import LogWriter
from prober.http import destinations
from prober.service.health import KINDS
from prober.service.main_loop import Service
from prober.service.metrics import Metrics
from prober.settings.config import DestinationConfig, TorConfig
from prober.settings.config_file import read_config
from prober.tor import client
from sim.testnet.nodes import free_port
from tests.support.mock_scanning import ENTRIES, EXITS, PUBLIC_IDENTITY, measuring, with_scanner
from tests.support.samples import ROOT, current_consensus, fingerprint, pair
from tests.support.waiting import wait_until

YEAR = 365 * 86400


@pytest.mark.parametrize("place", [0, 1])
def test_a_tor_that_stops_answering_is_replaced_and_no_relay_is_blamed(config, monkeypatch, place):
    def trouble(hops, paths):
        if not service.tors.restarts:
            hung.info("version")

    measuring(monkeypatch, trouble)
    with Service(config) as service:
        monkeypatch.setattr(client, "_COMMAND_DEADLINE", 0.5)
        os.kill((hung := service.tors.clients[place]).process.pid, signal.SIGSTOP)
        scanning = threading.Thread(target=service.scan_epoch, daemon=True)
        scanning.start()
        wait_until(lambda: not scanning.is_alive())
        assert not hung.process.running() and len(service.history.last_success) == 24
    assert {failure.blame for failure in diprober.load(service.log.folder).failures} == {"scanner"}


def test_a_destination_that_is_slow_to_answer_holds_up_no_measurement(config, monkeypatch):
    asked, answer = threading.Event(), threading.Event()

    def check(destination, size, **options):
        if "spare" in destination.url and not size:
            asked.set()
            assert answer.wait(60)
        return "refused" if "spare" in destination.url else 1e9

    monkeypatch.setattr(destinations, "check_directly", check)
    monkeypatch.setattr(destinations, "_FIRST_PAUSE", 0)
    measuring(monkeypatch, lambda hops, paths: None if asked.wait(60) else "link")
    both = tuple(DestinationConfig(f"http://127.0.0.1/{name}") for name in ("main", "spare"))
    with Service(replace(config, destinations=both)) as service:
        assert [record.limit for record in service.scan_epoch()] == ["target"] * 24
        assert service.scanner._checking.is_alive()
    answer.set()


def test_systemds_watchdog_is_fed_while_an_epoch_runs(config, monkeypatch):
    name, heard = f"diprober-test-{os.getpid()}", []
    monkeypatch.setenv("NOTIFY_SOCKET", "@" + name)
    monkeypatch.setenv("WATCHDOG_USEC", "1000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + name)
        systemd.settimeout(60)
        # The start sends fewer, so the rest come while the measurement waits.
        measuring(monkeypatch, lambda hops, paths: heard.extend(systemd.recv(99) for _ in range(8)))
        with Service(config) as service:
            service.scanner.measure_only(ENTRIES[:1])
            service.scan_epoch()
    assert heard == [b"WATCHDOG=1"] * 8


def test_votes_go_on_once_a_clock_that_was_a_year_ahead_is_put_right(config, monkeypatch):
    real, latest = time.time, config.paths.bandwidth_folder / "latest.v3bw"
    measuring(monkeypatch, lambda hops, paths: None)
    with Service(config) as service:
        service.run(epochs=1)
        with monkeypatch.context() as ahead:
            ahead.setattr(time, "time", lambda: real() + YEAR)
            service.run(epochs=1)
        service.run(epochs=1)
    text = latest.read_text()
    assert abs(int(text.split()[0]) - real()) < 3600 and text.count("node_id=") == 24 and "vote=0" not in text


@pytest.mark.slow
def test_sighup_reloads_the_configuration_and_a_bad_one_changes_nothing(config_file, tmp_path):
    file, said = config_file(), tmp_path / "said"
    text = "[scanner]\nbuild_timeout = 0.1\n" + file.read_text()
    file.write_text(text)
    with said.open("w") as stderr:
        scan = subprocess.Popen([sys.executable, "-m", "diprober", "scan", "--config", file], stderr=stderr)
    try:
        for contents, answer in [
            (None, "24 relays to measure"),
            (text, "The configuration is unchanged"),
            (text.replace("build_timeout", "build_timeou"), "The old configuration stays in force"),
            (text.replace("[scanner]", f'[scanner]\nhelpers = ["{ENTRIES[0]}"]'), "23 relays to measure"),
        ]:
            if contents:
                file.write_text(contents)
                scan.send_signal(signal.SIGHUP)
            wait_until(lambda answer=answer: answer in said.read_text() or scan.poll() is not None)
            assert answer in said.read_text()
    finally:
        scan.terminate()
    assert scan.wait() == 0 and "Traceback" not in said.read_text()


def test_only_the_public_network_refuses_tor_0_4_8(config, tmp_path, monkeypatch):
    monkeypatch.setenv("MOCK_VERSION", "0.4.8.17")
    with Service(config):
        pass
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 100)] * 5, authority=PUBLIC_IDENTITY))
    public = replace(with_scanner(config, public_network=True), tor=TorConfig())
    with pytest.raises(InputError, match=r"0\.4\.8\.17\. The public network needs 0\.4\.9"), Service(public):
        pass


def test_status_and_the_metrics_hear_that_nothing_can_be_written(config, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))

    def verdicts():
        text = requests.get(f"http://127.0.0.1:{port}/metrics", proxies={"http": ""}).text
        kinds = re.findall(r'diprober_problem\{kind="(\w+)"\} 1', text)
        assert ("\ndiprober_healthy 1" in text) == (not kinds)
        return kinds, check_health(config.paths.log_folder, None, None).problems, text

    measuring(monkeypatch, lambda hops, paths: None)
    with Service(config) as service, Metrics().serving(service, port := free_port()):
        service.run(epochs=1)
        assert verdicts()[:2] == ([], [])
        with monkeypatch.context() as full:
            full.setattr(os, "fsync", refuse)
            service.run(epochs=1)
            kinds, (problem,), _ = verdicts()
        assert kinds == ["disk"] and problem.count("quota") == 2
        service.run(epochs=1)
        *sound, text = verdicts()
    rules = (ROOT / "examples" / "alerts.yml").read_text()
    assert sound == [[], []] and all(f"\n{name}" in text for name in re.findall(r"diprober_\w+", rules))
    assert set("|".join(re.findall(r'kind=~?"(.*?)"', rules)).split("|")) == set(KINDS)


def test_the_owner_of_a_relay_gets_the_published_value_or_why_there_is_none(config_file, monkeypatch, cli):
    file = config_file()
    file.write_text(f'[scanner]\nexclude = ["{ENTRIES[1]}"]\n[publish]\nscale_to_consensus = true\n{file.read_text()}')
    measuring(monkeypatch, lambda hops, paths: None)
    with Service(read_config(file)) as service:
        service.scanner.measure_only([*EXITS, ENTRIES[0], *ENTRIES[3:]])
        service.run(epochs=1)
    measured, excluded, new = (cli("estimate", "--config", file, "--relay", relay).stdout for relay in ENTRIES[:3])
    assert "times 0.1 to match" in measured
    assert re.search(r"\(bw=100\)\nConsensus weight +100 kB/s \(Bandwidth=100\)\n", measured)
    assert "excluded" in excluded and "not been visited" in new
    assert "has yet to reach 1 of the relays" in cli("status", "--config", file, status=1).stdout


@pytest.fixture
def scrape(config, monkeypatch):
    """Gives the metrics of a scanner that has measured a third of the relays."""
    measuring(monkeypatch, lambda hops, paths: None)
    with Service(config) as service, Metrics().serving(service, port := free_port()):
        service.scanner.measure_only(ENTRIES[:8])
        service.run(epochs=1)
        yield lambda: requests.get(f"http://127.0.0.1:{port}/metrics", proxies={"http": ""}).text


def test_a_scrape_does_not_read_an_unchanged_bandwidth_file_again(scrape, monkeypatch):
    scrape()
    monkeypatch.delattr("estimator.v3bw.reader.parse_bandwidth_file")
    assert "diprober_healthy" in scrape()


@pytest.mark.parametrize("name", ["spent_bytes", "tor_restarts"])
def test_what_only_grows_is_a_counter(scrape, name):
    assert f"# TYPE diprober_{name}_total counter" in scrape()


def test_no_critical_alert_fires_during_the_first_pass(scrape):
    kinds = set(re.findall(r'diprober_problem\{kind="([\w-]+)"\} 1', scrape()))
    for rule in (ROOT / "examples" / "alerts.yml").read_text().split("- alert:"):
        fires, _, unless = rule.partition(" unless ")
        named = [set("|".join(re.findall(r'kind=~?"(.*?)"', part)).split("|")) for part in (fires, unless)]
        assert "critical" not in rule or not kinds & named[0] or kinds & named[1]
    assert "coverage" in kinds


def test_the_log_is_kept_while_a_vote_rests_on_it(config, monkeypatch):
    measuring(monkeypatch, lambda hops, paths: None)
    seldom, log = fingerprint(1), LogWriter(config.paths.log_folder, durable=False)
    log.append([pair(1, at=time.time() - 9 * 86400)])
    for days in (3, 2, 1):
        log.append([pair(2, at=time.time() - days * 86400)])
    config = with_scanner(config, exclude=(f"{seldom} every 20d",))
    with Service(replace(config, paths=replace(config.paths, keep_logs=86400))) as service:
        service.run(epochs=1)
        assert seldom in service.estimates.fingerprints


def test_a_relay_that_joins_after_the_first_pass_does_not_start_another(config_file, tmp_path, monkeypatch, cli):
    measuring(monkeypatch, lambda hops, paths: None)
    with Service(read_config(file := config_file())) as service:
        service.run(epochs=1)
        (tmp_path / "consensus").write_text(current_consensus([("Fast", 100)] * 25))
        service.tors.clients[0].process.kill()  # Its successor serves the new consensus.
        wait_until(lambda: len(service.tors.network().relays) == 25)
        service.scanner.measure_only(ENTRIES[:1])
        service.run(epochs=1)
    assert "24 of 25" in cli("status", "--config", file).stdout
