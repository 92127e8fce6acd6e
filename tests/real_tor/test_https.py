"""`diprober scan` over HTTPS, where a relay's descriptor is not ASCII and the destination may refuse the exits."""

import psutil
import pytest

from diprober.commands.held_network import config_text
from prober.http.destination_server import serving
from prober.settings.config import PathsConfig
from tests.support.scans import Scan
from tests.support.servers import PickyServer, with_tls
from tests.support.waiting import wait_until

pytestmark = pytest.mark.usefixtures("slow_links")


@pytest.fixture
def scan(network, tmp_path):
    exits = [psutil.Process(network.processes[host.fingerprint].pid) for host in network.hosts if host.node.exits]

    def is_exit(address):
        """On loopback, all connections come from one address."""
        return any(address[1] == each.laddr.port for tor in exits for each in tor.net_connections("tcp"))

    with serving(server := with_tls(PickyServer(), tmp_path / "ca.pem")):
        server.is_exit, scan = is_exit, Scan(tmp_path, server)
        scan.environment = None  # With real tor.
        text = config_text(network.scanner_config(PathsConfig()))
        text = text.replace(f'{network.destination.url}"', f'{server.url}"\nverify = "ca.pem"')
        scan.config.write_text(text.replace("[scanner]", "[scanner]\nwindow = 0.6\nmax_width = 1"))
        yield scan


def test_a_relay_whose_contact_is_not_ascii_is_measured(network, scan):
    target, client = network.targets[0].fingerprint, network._clients[0][1]
    network.processes[target].control.sendall('SETCONF ContactInfo="Zoë Ōkubo 東京"\r\n'.encode())
    wait_until(lambda: "東京" in client.info(f"desc/id/{target}"), 300)
    with scan.running("--epochs=1"):
        scan.process.wait()
    assert target in {pair["fingerprint"] for pair in scan.records("pair")}
    assert "no-descriptor" not in {failure["cause"] for failure in scan.records("failure")}


@pytest.mark.parametrize("refusal", [403, "close"])
def test_a_destination_that_refuses_exits_is_paused_and_no_relay_is_blamed(scan, refusal):
    scan.server.refusal = refusal
    with scan.running():
        scan.until(lambda: "is unusable" in scan.said and scan.records("failure"))
    assert {failure.get("blame") for failure in scan.records("failure")} == {"destination"}
