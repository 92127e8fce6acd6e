"""A stall of the machine lowers a rate and never raises it, so each rate has a ceiling and their median a target."""

import time
from dataclasses import replace
from statistics import median

import pytest
from stem.descriptor.bandwidth_file import BandwidthFile

from prober.service.main_loop import Service
from prober.settings.config import PathsConfig
from prober.tor.client import TorClient
from prober.tor.directory import Relay
from sim.testnet.links.namespace import is_isolated
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(not is_isolated(), reason="exact rates need a network namespace")


@pytest.fixture
def service(network, tmp_path):
    config = network.scanner_config(PathsConfig(tmp_path))
    with Service(replace(config, scanner=replace(config.scanner, slots=3))) as service:
        yield service


def pairs_of(service):
    return {record.fingerprint: record for record in service.scan_epoch() if record.type == "pair"}


def test_idle_relays_halve_and_the_consensus_carries_our_values(network, service):
    pairs = pairs_of(service)
    # On a busy machine, the CPU limits the fast relays before their links do.
    slow = [(pairs[host.fingerprint], host.node.capacity) for host in network.targets[:3]]
    assert median(found.m1 / found.m2 for found, _ in slow) == pytest.approx(2, rel=0.12)
    assert median(found.m1 / capacity for found, capacity in slow) == pytest.approx(1, rel=0.1)
    for host in network.targets:
        found = pairs[host.fingerprint]
        assert max(found.m1, found.first + found.m2) < 1.15 * host.node.capacity
        assert (found.p_guard > 0, found.p_exit > 0) == (host.node.role == "guard", host.node.role == "exit")
        assert len(set(found.helpers)) == 2
    text = service.bandwidth_file()
    network.publish(text)
    for relay, line in BandwidthFile(text.encode(), validate=True).measurements.items():
        status = network.view().relays[relay].status
        assert (status.weight, status.unmeasured) == (1000 * int(line["bw"]), False)
    assert all("PURPOSE=CONTROLLER" not in client.info("circuit-status") for client in service.tors.clients)


@pytest.mark.parametrize("flows", [1, 3])
def test_a_relay_with_greedy_flows(network, service, monkeypatch, flows):
    target = network.targets[2]
    helpers = [host.fingerprint for host in network.hosts if host.node.role == "helper"]
    monkeypatch.setattr(service.scanner, "targets", lambda: [target.fingerprint])
    network.start_flows([(target.fingerprint, helpers[-1], helpers[flow]) for flow in range(flows)])
    wait_until(lambda: all(flow.received > 250_000 for flow in network.traffic.flows))  # Out of slow start.
    found = pairs_of(service)[target.fingerprint]
    network.traffic.stop()
    assert found.m1 / found.m2 == pytest.approx((flows + 2) / (flows + 1), rel=0.13)
    assert found.m2 == pytest.approx(target.node.capacity / (flows + 2), rel=0.15)


def test_paced_flows_follow_the_consensus_and_carry_data(network, monkeypatch):
    monkeypatch.setattr(network, "load", "under")
    network.redraw_flows()
    flows = network.traffic.flows
    wait_until(lambda: all(flow.received for flow in flows))
    network.traffic.stop()
    roles = {host.fingerprint: host.node.role for host in network.hosts}
    assert median(roles[flow.path[0]] == "guard" for flow in flows) == 1
    assert all(flow.demand < network.targets[-1].node.capacity for flow in flows)


@pytest.mark.parametrize(
    ("setting", "limit"),
    [({"max_bytes_per_relay": 2e5}, "budget"), ({"max_bandwidth": 1e5}, "budget"), ({"link_rate": 1e5}, "link")],
)
def test_a_pair_says_which_of_our_own_limits_it_met(network, tmp_path, monkeypatch, setting, limit):
    config = network.scanner_config(PathsConfig(tmp_path))
    with Service(replace(config, scanner=replace(config.scanner, window=0.5, **setting))) as service:
        monkeypatch.setattr(service.scanner, "targets", lambda: [network.targets[2].fingerprint])
        (record,) = service.scan_epoch()
    assert (record.limit, "limited" in record.marks, len(record.steps)) == (limit, True, 2)


def test_a_token_buckets_burst_is_not_taken_for_capacity(network, service, monkeypatch):
    target = network.targets[-1]  # Its link of 3 MB/s drains the burst in 2.5 s, at a steady rate.
    network.processes[target.fingerprint].control.sendall(b"SETCONF BandwidthRate=1000000 BandwidthBurst=5000000\r\n")
    monkeypatch.setattr(service.scanner, "targets", lambda: [target.fingerprint])
    time.sleep(3)
    # tor's own limit delivers about four fifths of its setting.
    assert 0.65e6 < pairs_of(service)[target.fingerprint].m1 < 1.15e6


def test_a_stated_burst_is_spent_before_the_first_step_counts(network, service, monkeypatch):
    target = network.targets[2]  # Its link is under three times the limit, so the burst would last for a whole step.
    control = network.processes[target.fingerprint].control
    monkeypatch.setattr(service.scanner, "targets", lambda: [target.fingerprint])
    monkeypatch.setattr(Relay, "bucket_rate", 250e3)
    control.sendall(b"SETCONF BandwidthRate=250000 BandwidthBurst=1800000\r\n")
    try:
        found = pairs_of(service)[target.fingerprint]
    finally:
        control.sendall(b"RESETCONF BandwidthRate BandwidthBurst\r\n")
    assert 0 < max(step.total for step in found.steps) < 1.15 * 250e3


def test_a_covert_pair_has_its_target_in_the_middle(network, service, monkeypatch):
    target, paths, circuit = network.targets[0], [], TorClient.circuit
    monkeypatch.setattr(service.scanner, "targets", lambda: [target.fingerprint])
    monkeypatch.setattr(service.scanner, "_draws_covert", lambda relay: True)
    monkeypatch.setattr(TorClient, "circuit", lambda client, path: paths.append(path) or circuit(client, path))
    found = service.scan_epoch()[0]
    assert found.covert and 0 < found.first + found.m2 < 1.3 * target.node.capacity
    assert {path[1:-1] for path in paths[: 2 * found.width]} == {(target.fingerprint,)}
