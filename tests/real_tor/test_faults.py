"""Whatever breaks, the scan goes on, no relay is blamed for our own faults, and no finished record is lost."""

import contextlib
import errno
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace

import psutil
import pytest
import requests
from stem.descriptor.bandwidth_file import BandwidthFile

import diprober
from diprober.held_network import config_text
from estimator.formats.log_writer import day_of
from prober.config import DestinationConfig, PathsConfig
from prober.server import DestinationServer, serving
from prober.service import Service
from tests.servers import FaultyHandler


@pytest.fixture(scope="module")
def server():
    with serving(server := DestinationServer(handler=FaultyHandler)):
        yield server


@pytest.fixture
def service(network, server, tmp_path):
    config = network.scanner_config(PathsConfig(tmp_path))
    hasty = replace(config.scanner, window=0.3, phase_timeout=2, build_timeout=4, connect_timeout=4)
    with Service(replace(config, scanner=hasty, destinations=(DestinationConfig(server.url),))) as service:
        yield service
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("measure")]


def scan_through(service, fault, cure=lambda: None, measured=6):
    """Calls `fault` in mid-download and `cure` after the first failure. Returns the failures."""

    def strike():
        while service.scanner.equipment.meter.total < 500_000:
            time.sleep(0.02)
        fault()

    service._on_record = lambda record: record.type == "failure" and cure()
    threading.Thread(target=strike, daemon=True).start()
    records = service.scan_epoch()
    logged = diprober.load(service.log.folder, strict=True)
    assert len(logged.pairs) + len(logged.failures) == len(records)
    assert len(set(logged.pairs.relay)) == measured
    return logged.failures


def blamed(failures):
    return {failure.blame for failure in failures}


def test_a_tor_client_is_killed(service):
    failures = scan_through(service, lambda: os.kill(service.tors.clients[0].process.pid, signal.SIGKILL))
    assert "scanner" in blamed(failures) and "target" not in blamed(failures)
    assert service.tors.restarts == 1


def test_the_control_connection_drops(service):
    failures = scan_through(service, lambda: service.tors.clients[1].process.control.shutdown(socket.SHUT_RDWR))
    assert "scanner" in blamed(failures) and "target" not in blamed(failures)


@pytest.mark.parametrize("mode", ["down", "drip", "200", "404", "short"])
def test_the_destination_misbehaves(service, server, mode):
    failures = scan_through(service, lambda: setattr(server, "mode", mode), lambda: setattr(server, "mode", "ok"))
    assert "destination" in blamed(failures) and "target" not in blamed(failures)


def test_the_disk_is_full(service, monkeypatch, caplog):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    today = service.log.folder / f"{day_of(time.time())}.jsonl"
    today.symlink_to("/dev/full")
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", refuse)
        service.run(epochs=1)
    assert caplog.text.count("No space left") == 2
    assert not list(service.config.paths.bandwidth_folder.iterdir())
    today.unlink()
    service.log.close()
    assert len(set(diprober.load(service.log.folder, strict=True).pairs.relay)) == 6


def test_the_clock_is_stepped(network, service, monkeypatch):
    real = time.time
    assert "target" not in blamed(
        scan_through(service, lambda: monkeypatch.setattr(time, "time", lambda: real() - 7200))
    )
    service.run(epochs=1)
    first, second = diprober.load(service.log.folder).pairs.epochs()
    assert second.epoch[0] == first.epoch[0] + 1
    assert first.m1.min() == pytest.approx(min(network.truth.values()), rel=0.4)
    assert int(service.bandwidth_file().split()[0]) <= time.time()


@contextlib.contextmanager
def scanner_process(network, folder, *options):
    text = config_text(network.scanner_config(PathsConfig(folder / "home")))
    (folder / "c.toml").write_text(text.replace("period = 60", "period = 1\nwindow = 0.2\nphase_timeout = 1.3"))
    with psutil.Popen(
        [sys.executable, "-m", "diprober", "scan", "--config", folder / "c.toml", *options], stderr=subprocess.PIPE
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


def assert_gone(processes):
    deadline = time.monotonic() + 10
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline
                time.sleep(0.05)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_it_serves_metrics_and_stops_cleanly(network, tmp_path, number):
    with scanner_process(network, tmp_path, "--metrics-port=9742") as process:
        assert any(b"Epoch 1" in line for line in process.stderr)
        metrics, tors = requests.get("http://127.0.0.1:9742/metrics", proxies={"http": ""}).text, process.children()
        process.send_signal(number)
        assert b"Traceback" not in process.stderr.read()
        assert process.wait() == 0
    assert "diprober_pairs_total" in metrics and "diprober_pairs_total 0" not in metrics
    assert len(tors) == 2 and not any(tor.is_running() for tor in tors)


def test_twenty_kills_leave_whole_files_and_no_tor(network, tmp_path):
    rng, logged, latest = random.Random(1), 0, tmp_path / "home" / "v3bw" / "latest.v3bw"
    for kill in range(20):
        with scanner_process(network, tmp_path) as process:
            awaited = b"Epoch 1" if kill == 0 else b"relays to measure" if kill % 4 else b"Starting"
            assert any(awaited in line for line in process.stderr)
            time.sleep(rng.uniform(1 if kill == 0 else 0, 4 if kill % 4 else 2))
            tors = process.children()
            process.kill()
        assert_gone(tors)
        assert logged <= (logged := len(diprober.load(tmp_path / "home" / "log", strict=True).pairs))
        if latest.exists():
            assert len(BandwidthFile(latest.read_bytes(), validate=True).measurements) == 6
    assert logged > 6 and latest.exists()


# These two come last, since the network does not get its relays back.
def test_a_helper_is_killed_in_mid_download(network, service):
    victims = []

    def kill():
        victims.append(next(iter(service.scanner._running)).route.helpers[0].fingerprint)
        os.kill(network.processes[victims[0]].pid, signal.SIGKILL)

    failures = scan_through(service, kill)
    assert (victims[0], "helper") in {(failure.hop, failure.blame) for failure in failures}
    assert "target" not in blamed(failures)
    network.start_relay(next(host for host in network.hosts if host.fingerprint == victims[0]))


def test_a_target_is_killed_in_mid_download(network, service):
    victims = []

    def kill():
        victims.append(next(iter(service.scanner._running)).route.target.fingerprint)
        os.kill(network.processes[victims[0]].pid, signal.SIGKILL)

    failures = scan_through(service, kill, measured=5)
    assert {failure.fingerprint for failure in failures if failure.blame == "target"} == set(victims)
    assert "unmeasured=1" in service.bandwidth_file()
