"""A stall of the machine lowers a rate and never raises it, so each rate has a ceiling and their median a target."""

import ssl
import time
from dataclasses import replace
from statistics import median

import pytest
import trustme
from stem.descriptor.bandwidth_file import BandwidthFile

from prober.core import turns
from prober.http.destination_server import DestinationServer, serving
from prober.service.main_loop import Service
from prober.settings.config import DestinationConfig, PathsConfig
from prober.tor.client import TorClient
from prober.tor.directory import Relay
from sim.testnet.links.namespace import is_isolated
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(not is_isolated(), reason="exact rates need a network namespace")


@pytest.fixture
def service(network, tmp_path, request):
    config, settings = network.scanner_config(PathsConfig(tmp_path)), getattr(request, "param", {})
    with Service(replace(config, scanner=replace(config.scanner, slots=3, **settings))) as service:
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
        assert 2 <= len(set(found.helpers)) == len(found.helpers)
        assert 2 <= found.connections <= 2 * found.width
    text = service.bandwidth_file()
    network.publish(text)
    for relay, line in BandwidthFile(text.encode(), validate=True).measurements.items():
        status = network.view().relays[relay].status
        assert (status.weight, status.unmeasured) == (1000 * int(line["bw"]), False)
    assert all("PURPOSE=CONTROLLER" not in client.info("circuit-status") for client in service.tors.clients)


@pytest.mark.parametrize("service", [{"max_width": 1}], indirect=True)
@pytest.mark.parametrize("flows", [1, 3])
def test_a_relay_with_greedy_flows(network, service, monkeypatch, flows):
    target = network.targets[2]
    helpers = [host.fingerprint for host in network.hosts if host.node.role == "helper"]
    service.scanner.measure_only([target.fingerprint])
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
        service.scanner.measure_only([network.targets[2].fingerprint])
        (record,) = service.scan_epoch()
    assert (record.limit, "limited" in record.marks, len(record.steps)) == (limit, True, 2)


@pytest.fixture
def limit_rate(network):
    """Sets a relay's token bucket for one test, since the others share the network."""
    controls = []

    def limit(host, rate, burst):
        controls.append(network.processes[host.fingerprint].control)
        controls[-1].sendall(f"SETCONF BandwidthRate={rate} BandwidthBurst={burst}\r\n".encode())

    yield limit
    for control in controls:
        control.sendall(b"RESETCONF BandwidthRate BandwidthBurst\r\n")


def test_a_token_buckets_burst_is_not_taken_for_capacity(network, service, monkeypatch, limit_rate):
    target = network.targets[-1]  # Its link of 3 MB/s drains the burst in 2.5 s, at a steady rate.
    limit_rate(target, 1_000_000, 5_000_000)
    service.scanner.measure_only([target.fingerprint])
    time.sleep(3)
    # tor's own limit delivers about four fifths of its setting.
    assert 0.65e6 < pairs_of(service)[target.fingerprint].m1 < 1.15e6


def test_a_stated_burst_is_spent_before_the_first_step_counts(network, service, monkeypatch, limit_rate):
    target = network.targets[2]  # Its link is under three times the limit, so the burst would last for a whole step.
    service.scanner.measure_only([target.fingerprint])
    monkeypatch.setattr(Relay, "bucket_rate", 250e3)
    limit_rate(target, 250_000, 1_800_000)
    found = pairs_of(service)[target.fingerprint]
    assert 0 < max(step.total for step in found.steps) < 1.15 * 250e3


def test_a_covert_pair_has_its_target_in_the_middle(network, service, monkeypatch):
    target, paths, circuit = network.targets[0], [], TorClient.circuit
    service.scanner.measure_only([target.fingerprint])
    monkeypatch.setattr(turns, "spot_check_chance", lambda *_: 1.0)
    monkeypatch.setattr(TorClient, "circuit", lambda client, path: paths.append(path) or circuit(client, path))
    found = service.scan_epoch()[0]
    assert found.covert and 0 < found.first + found.m2 < 1.3 * target.node.capacity
    assert {path[1:-1] for path in paths[: 2 * found.width]} == {(target.fingerprint,)}


def test_a_relay_is_measured_over_https_by_clients_of_which_one_has_the_directory(network, tmp_path):
    authority, context, server = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), DestinationServer()
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    server.socket = context.wrap_socket(server.socket, server_side=True)
    secure, target = (
        DestinationConfig(server.url.replace("http", "https"), str(tmp_path / "ca.pem")),
        network.targets[0],
    )
    config = replace(network.scanner_config(PathsConfig(tmp_path)), destinations=(secure,))
    with serving(server), Service(config) as service:
        service.scanner.measure_only([target.fingerprint])
        found = pairs_of(service)[target.fingerprint]
        known = [client.info("desc/all-recent").count("\nfingerprint ") for client in service.tors.clients[:2]]
    assert 0.5 < (found.first + found.m2) / target.node.capacity < 1.15 and found.destination.startswith("https")
    assert 2 <= known[1] < known[0] == len(network.hosts)
    assert not list(tmp_path.glob("tor*/cached-microdesc*"))
