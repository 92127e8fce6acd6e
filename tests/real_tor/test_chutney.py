"""Needs CHUTNEY_PATH to name a checkout of chutney that has the ./chutney script."""

import contextlib
import json
import os
import re
import subprocess
import sys

import pytest

from prober.http.destination_server import DestinationServer, serving
from prober.http.download import Download
from prober.http.meter import Meter
from prober.settings.chutney import read_chutney
from prober.settings.config import DestinationConfig
from prober.tor.programs import find_program
from sim.testnet.links.namespace import is_isolated
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(
    "CHUTNEY_PATH" not in os.environ or not is_isolated(), reason="needs CHUTNEY_PATH and a network namespace"
)


def chutney(verb, folder, name):
    environment = os.environ | {
        "PYTHON": sys.executable,
        "CHUTNEY_DATA_DIR": str(folder),
        "CHUTNEY_TOR": find_program("tor"),
        "CHUTNEY_TOR_GENCERT": find_program("tor-gencert"),
        "CHUTNEY_TOR_SANDBOX": "0",
        "CHUTNEY_DNS_CONF": os.devnull,
        "CHUTNEY_CONTROLLING_PID": str(os.getpid()),
    }
    subprocess.run(["./chutney", verb, f"networks/{name}"], cwd=os.environ["CHUTNEY_PATH"], env=environment, check=True)


@contextlib.contextmanager
def clients_sending(nodes):
    """Each of chutney's clients downloads 1 MB/s. Its own `verify` fails in some versions."""
    clients = [node for node in read_chutney(nodes).nodes if not node.is_relay]
    with serving(server := DestinationServer()), contextlib.ExitStack() as stack:
        for node in clients:
            wait_until(lambda node=node: "Bootstrapped 100%" in (node.folder / "notice.log").read_text(), 400)
            proxy = f"socks5h://127.0.0.1:{node.value('SocksPort')}"
            download = Download(DestinationConfig(server.url), proxy, Meter(1e6), 120)
            stack.callback(download.stop)
            wait_until(lambda download=download: download.received > 10**7)
        yield


@pytest.mark.parametrize("name", ["basic", "bwscanner"])
def test_a_scan_needs_only_the_nodes_folder(cli, tmp_path, name):
    nodes = tmp_path / "nodes"

    def scan(*options):
        """The clients' traffic, after a scan that must reach every relay."""
        said = cli("scan", "--chutney", nodes, "--epochs=1", *options, timeout=900)
        print(said.stderr, said.stdout)
        assert len(re.findall("[0-9A-F]{40}", said.stdout)) == relays and "Left out" not in said.stderr
        assert "total is" not in said.stderr
        lines = sorted(nodes.glob("diprober/log/*.jsonl"))[-1].read_text().splitlines()
        return sum([record["relayed"] for record in map(json.loads, lines) if record["type"] == "pair"][-relays:])

    chutney("configure", tmp_path, name)
    torrcs = {torrc: torrc.read_text() for torrc in nodes.glob("*/torrc")}
    relays = sum("\nOrPort" in text and "\nAuthoritativeDirectory" not in text for text in torrcs.values())
    for torrc, text in torrcs.items():  # The client in bwscanner is set up for sbws, and would build no circuit.
        torrc.write_text(re.sub("__(LeaveStreamsUnattached|DisablePredictedCircuits) 1", "", text))
    try:
        chutney("start", tmp_path, name)
        scan("--feed-authorities")
        assert cli("status", "--chutney", nodes).stdout.startswith("OK")
        with clients_sending(nodes):
            assert scan("--feed-authorities") > 500_000
        consensus = nodes / "000a" / "cached-consensus"
        wait_until(lambda: len(re.findall(r"\nw Bandwidth=\d+\n", consensus.read_text())) == relays, 400)
    finally:
        chutney("stop", tmp_path, name)
