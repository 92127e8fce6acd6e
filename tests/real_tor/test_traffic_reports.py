"""The traffic that real relays report, in their extra-info descriptors and on their control ports."""

import time
from dataclasses import replace

import pytest

from estimator.dirspec.extra_info import PAYLOAD_SHARE
from estimator.files.times import format_time
from prober.service.main_loop import Service
from prober.settings.config import EstimatorConfig, PathsConfig
from prober.tor.traffic_reports import PublishedTraffic
from sim.testnet import network as private
from sim.testnet.clients.steady_flows import Flow
from sim.testnet.links.namespace import is_isolated
from tests.support.waiting import wait_until

DAYS = [100_000, 200_000, 300_000]


def with_history(host, make_keys=private.make_keys):
    """A relay whose state file holds whole days publishes them at once. The last value is the unfinished day."""
    make_keys(host)
    values = ",".join(str(86400 * rate) for rate in [*DAYS, 0])
    fields = {"Ends": format_time(time.time() + 3600).replace("T", " "), "Interval": 86400, "Values": values}
    lines = (f"BWHistory{way}{name} {value}\n" for way in ("Read", "Write") for name, value in fields.items())
    (host.folder / "state").write_text("".join(lines))


def pair_of(service, host, monkeypatch):
    service.scanner.measure_only([host.fingerprint])
    return next(record for record in service.scan_epoch() if record.type == "pair")


def test_a_published_history_is_fetched_and_logged_unless_reports_are_off(tmp_path, monkeypatch):
    monkeypatch.setattr(private, "make_keys", with_history)
    with private.PrivateNetwork(tmp_path / "network", relays=6) as network:
        config, target = network.scanner_config(PathsConfig(tmp_path / "on")), network.targets[0]
        with Service(replace(config, scanner=replace(config.scanner, relay_controls=()))) as service:
            tors = service.tors
            wait_until(lambda: PublishedTraffic().of(tors.network().relays[target.fingerprint], tors.clients[0]))
            # tor rounds each day down to whole kibibytes.
            assert pair_of(service, target, monkeypatch).relayed == pytest.approx(PAYLOAD_SHARE * 200_000, rel=1e-3)
        with Service(
            replace(config, paths=PathsConfig(tmp_path / "off"), estimator=EstimatorConfig(reports=False))
        ) as service:
            assert pair_of(service, target, monkeypatch).relayed is None
    assert not list((tmp_path / "off").glob("tor*/cached-extrainfo*"))


@pytest.mark.skipif(not is_isolated(), reason="exact rates need a network namespace")
def test_a_control_port_gives_the_clients_traffic_without_the_probes(network, tmp_path, monkeypatch):
    target, helpers = network.targets[2], [host.fingerprint for host in network.hosts if host.node.role == "helper"]
    demand = target.node.capacity / 10
    network.traffic.replace([Flow((target.fingerprint, helpers[-1], helpers[0]), demand)])
    try:
        with Service(network.scanner_config(PathsConfig(tmp_path))) as service:
            figures = [pair_of(service, target, monkeypatch).relayed for _ in range(2)]
    finally:
        network.traffic.stop()
    # A stall can only lower the paced flow, while counting the first probe would raise the second figure fourfold.
    assert all(0.4 * demand < figure < 1.5 * demand for figure in figures)
