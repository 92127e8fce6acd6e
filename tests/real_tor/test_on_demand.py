"""`measure` against real tor, alone and beside a service, and the private network in a chutney network's place."""

import csv
import json
import logging
import subprocess
import sys
from dataclasses import replace

import pytest

import diprober
from diprober.commands.held_network import config_text
from prober.local.chutney_feeding import feed_authorities
from prober.service.main_loop import Service
from prober.settings.chutney import read_chutney
from prober.settings.config import PathsConfig
from sim.testnet.links.namespace import is_isolated
from sim.testnet.nodes import free_port
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(not is_isolated(), reason="exact rates need a network namespace")


def records_in(folder):
    lines = (line for file in sorted(folder.glob("*.jsonl")) for line in file.read_text().split("\n")[:-1])
    return [json.loads(line) for line in lines]


@pytest.fixture
def nodes(network, tmp_path):
    """The network's own folders, under chutney's names."""
    (folder := tmp_path / "nodes").mkdir()
    for number, host in enumerate(network.hosts):
        (folder / f"{number:03}{host.node.role}").symlink_to(host.folder)
    return folder


def test_a_service_pauses_for_a_measurement_and_its_files_stay_its_own(network, tmp_path, cli):
    config, log = network.scanner_config(PathsConfig(tmp_path / "home")), tmp_path / "home" / "log"
    lines = (*config.tor.lines, f"ControlPort {free_port()}", f"Log notice file {tmp_path}/service-tor.log")
    config = replace(config, tor=replace(config.tor, lines=lines))
    # With one slot and no pause, it would be probing at every moment.
    text = config_text(replace(config, scanner=replace(config.scanner, slots=1)))
    (tmp_path / "c.toml").write_text(text.replace("period = 60", "period = 1\nwindow = 0.5\njoint_share = 0"))
    target = network.targets[1]
    service = subprocess.Popen([sys.executable, "-m", "diprober", "scan", f"--config={tmp_path}/c.toml"])
    try:
        wait_until(lambda: records_in(log))
        said = cli("measure", target.node.nickname, "--config=c.toml", "--repeat=2", "--format=csv", "--log=kept")
        ours = records_in(tmp_path / "kept")
        wait_until(lambda: records_in(log)[-1]["time"] > ours[-1]["time"])
    finally:
        service.terminate()
        service.wait()
    (row,) = csv.DictReader(said.stdout.splitlines())
    assert (row["fingerprint"], row["pairs"], row["clients_source"]) == (target.fingerprint, "2", "control-port")
    assert 0.8 < float(row["capacity"]) / target.node.capacity < 1.1
    assert int(row["received"]) == sum(record["received"] for record in ours)
    start, end = ours[0]["time"] - ours[0]["seconds"], ours[-1]["time"]
    assert all(record["time"] < start or record["time"] - record["seconds"] > end for record in records_in(log))
    # The service adds clients as its probes widen. None may start twice, and those of `measure` may not log here.
    clients = sum(config.paths.tor_folder(number).exists() for number in range(1, config.scanner.max_tor_clients + 1))
    assert 2 <= (tmp_path / "service-tor.log").read_text().count("Bootstrapped 0%") <= clients
    assert not list(tmp_path.glob("kept/**/*.v3bw"))


def test_chutneys_folders_are_enough_to_measure_a_relay(network, nodes):
    target = network.targets[0]
    (found,) = diprober.measure(target.node.nickname.upper(), target.fingerprint, chutney=nodes)
    assert 0.8 < found.capacity / target.node.capacity < 1.1 and found.low < found.capacity < found.high
    assert found.clients < 0.02 * found.capacity and found.received > 5 * found.probes
    assert not (nodes / "diprober").exists()


def test_feeding_twice_reloads_once_and_the_consensus_takes_the_file(network, nodes, tmp_path, caplog):
    network.bandwidth_file = network.folder / 'fed "é".v3bw'
    with caplog.at_level(logging.INFO):
        feed_authorities(read_chutney(nodes), network.bandwidth_file)
    lines = "".join(f"node_id=${relay} bw={int(capacity / 999)}\n" for relay, capacity in network.truth.items())
    network.vote(f"{int(network.view().consensus.valid_after)}\n{lines}")
    authorities = [host.folder for host in network.hosts if host.node.role == "authority"]
    before = [(folder / "torrc").stat().st_mtime_ns for folder in authorities]
    feed_authorities(read_chutney(nodes), network.bandwidth_file)
    assert [(folder / "torrc").stat().st_mtime_ns for folder in authorities] == before
    assert all((folder / "tor.log").read_text().count("Received reload signal") == 1 for folder in authorities)
    assert "3 authorities now vote" in caplog.text and "WARNING" not in caplog.text


@pytest.mark.parametrize("is_enforced", [True, False])
def test_a_long_burst_is_spent_first_if_the_settings_allow(network, tmp_path, monkeypatch, is_enforced):
    target, limit, burst = network.targets[-1], 300_000, 12_000_000
    config = network.scanner_config(PathsConfig(tmp_path))
    settings = replace(config.scanner, max_burst=burst, window=1, phase_timeout=2, relay_controls=())
    control = network.processes[target.fingerprint].control
    with Service(replace(config, scanner=settings)) as service:
        relay = service.scanner.network.relays[target.fingerprint]
        service.scanner.measure_only([target.fingerprint])
        stating = replace(relay, descriptor=replace(relay.descriptor, advertised=limit, burst=burst))
        view = service.scanner.network
        monkeypatch.setitem(view.relays, target.fingerprint, stating)
        monkeypatch.setattr(service.tors, "network", lambda: view)
        if is_enforced:
            control.sendall(f"SETCONF BandwidthRate={limit} BandwidthBurst={burst}\r\n".encode())
        try:
            records = service.scan_epoch()
        finally:
            control.sendall(b"RESETCONF BandwidthRate BandwidthBurst\r\n")
    found = next(record for record in records if record.type == "pair")
    assert (max(step.total for step in found.steps) < 1.15 * limit) == is_enforced
    # An exit also spends its burst on what it reads ahead from the destination, and that never reaches us.
    assert sum(record.received for record in records) > burst * (0.3 if is_enforced else 0.9)
