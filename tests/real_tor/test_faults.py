"""Whatever breaks, the scan goes on, no relay is blamed for our own faults, and no finished record is lost.

Every other relay gets a wide probe, and a fault strikes while both probes of one of those are downloading.
"""

import errno
import os
import signal
import socket
import threading
import time
from dataclasses import replace
from unittest import mock

import msgspec
import pytest

import diprober
from estimator.log.record import Record
from estimator.log.writer import day_of
from prober.core.expectations import Expectations, Need
from prober.http.destination_server import DestinationServer, serving
from prober.live import routes
from prober.live.probes import DualProbe
from prober.service.main_loop import Service
from prober.settings.config import DestinationConfig, PathsConfig
from sim.testnet.network import PrivateNetwork
from tests.support.servers import FaultyHandler
from tests.support.waiting import wait_until

pytestmark = pytest.mark.usefixtures("slow_links")
WIDE = 3


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """One of their own, since these tests kill relays."""
    with PrivateNetwork(tmp_path_factory.mktemp("network"), relays=6) as network:
        yield network


@pytest.fixture(scope="module")
def server():
    with serving(server := DestinationServer(handler=FaultyHandler)):
        yield server


@pytest.fixture
def service(network, server, tmp_path, monkeypatch):
    widths = {host.fingerprint: WIDE if number % 2 else 1 for number, host in enumerate(network.targets)}
    monkeypatch.setattr(Expectations, "need", lambda self, relay, weight, *more: Need(weight, widths.get(relay, 1)))
    config = network.scanner_config(PathsConfig(tmp_path))
    hasty = replace(config.scanner, window=0.3, phase_timeout=2, max_width=WIDE, max_tor_clients=4)
    with Service(replace(config, scanner=hasty, destinations=(DestinationConfig(server.url),))) as service:
        yield service
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("measure")]


def scan_through(service, fault, cure=lambda: None, measured=6, width=WIDE, awaits_the_break=False):
    """Gives `fault` the route of a download in progress, and calls `cure` after a failure. Returns the failures."""
    first, read = threading.Lock(), DualProbe._read

    def strike_first(probe, transfers, probe_width, *arguments):
        if len(transfers) == 2 * probe_width == 2 * width and first.acquire(blocking=False):
            fault(probe._route)
            # Cells that a slow target has queued can outlast a whole step.
            wait_until(lambda: not awaits_the_break or any(transfer.is_broken for transfer in transfers))
        return read(probe, transfers, probe_width, *arguments)

    service._on_record = lambda record: record.type == "failure" and cure()
    with mock.patch.object(DualProbe, "_read", strike_first):
        records = service.scan_epoch()
    logged = diprober.load(service.log.folder, strict=True)
    assert len(logged.pairs) + len(logged.failures) == len(records)
    assert len(set(logged.pairs.relay)) == measured and first.locked()
    assert all("PURPOSE=CONTROLLER" not in client.info("circuit-status") for client in service.tors.clients)
    return logged.failures


def blamed(failures):
    return {failure.blame for failure in failures}


def test_a_tor_client_is_killed(service):
    failures = scan_through(service, lambda _: os.kill(service.tors.clients[0].process.pid, signal.SIGKILL))
    assert "scanner" in blamed(failures) and "target" not in blamed(failures)
    assert service.tors.restarts == 1


def test_the_control_connection_drops(service):
    failures = scan_through(service, lambda _: service.tors.clients[1].process.control.shutdown(socket.SHUT_RDWR))
    assert "scanner" in blamed(failures) and "target" not in blamed(failures)


def test_a_tor_client_hangs(service):
    hung = service.tors.clients[0]

    def hang(route):
        os.kill(hung.process.pid, signal.SIGSTOP)
        hung._deadlines[0] = time.monotonic() + 3  # As if a command had waited for most of its time.

    assert "target" not in blamed(scan_through(service, hang))
    assert service.tors.restarts == 1 and not hung.process.running()


@pytest.mark.parametrize("mode", ["down", "drip", "200", "404", "short"])
def test_the_destination_misbehaves(service, server, mode):
    failures = scan_through(service, lambda _: setattr(server, "mode", mode), lambda: setattr(server, "mode", "ok"))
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
        scan_through(service, lambda _: monkeypatch.setattr(time, "time", lambda: real() - 7200))
    )
    service.run(epochs=1)
    first, second = diprober.load(service.log.folder).pairs.epochs()
    assert second.epoch[0] == first.epoch[0] + 1
    assert first.m1.min() == pytest.approx(min(network.truth.values()), rel=0.4)
    assert int(service.bandwidth_file().split()[0]) <= time.time()


# These come last, since the network does not get its relays back.
@pytest.mark.parametrize("width", [1, WIDE])
def test_a_helper_that_is_killed_in_mid_download_does_not_end_the_attempt(network, service, monkeypatch, width):
    struck, settings = [], service.scanner.core.settings
    # On a busy machine the probes would widen before the strike, or a stall would use up their time.
    monkeypatch.setitem(vars(settings), "allowance", replace(settings.allowance, max_width=width, full_seconds=60))
    monkeypatch.setattr(Expectations, "need", lambda self, relay, weight, *more: Need(weight, width, helpers=2 * width))

    def kill(route):
        struck.extend([route.target.fingerprint, route.helpers[0].fingerprint])
        os.kill(network.processes[struck[1]].pid, signal.SIGKILL)

    failures = scan_through(service, kill, width=width, awaits_the_break=True)
    assert (*struck, "helper") in {(failure.fingerprint, failure.hop, failure.blame) for failure in failures}
    assert "target" not in blamed(failures)
    # A single circuit starts again, and the time that it wasted counts. A wide probe goes on without it.
    lines = (line for file in sorted(service.log.folder.glob("*.jsonl")) for line in file.read_bytes().splitlines())
    records = (msgspec.json.decode(line, type=Record) for line in lines)
    steps = next(record.steps for record in records if record.steps and record.fingerprint == struck[0])
    after = next(step for step in steps if step.circuits == (width, width))
    assert (after.replaced, after.lost > 0) == (width == 1, width == WIDE) and after.extra_seconds > 0
    network.start_relay(next(host for host in network.hosts if host.fingerprint == struck[1]))


def test_a_target_is_killed_in_mid_download(network, service, monkeypatch):
    monkeypatch.setattr(routes, "RECONNECT_SECONDS", 1.0)
    victims = []

    def kill(route):
        victims.append(route.target.fingerprint)
        os.kill(network.processes[victims[0]].pid, signal.SIGKILL)

    failures = scan_through(service, kill, measured=5)
    assert {failure.fingerprint for failure in failures if failure.blame == "target"} == set(victims)
    assert "unmeasured=1" in service.bandwidth_file()
