"""Needs CHUTNEY_PATH to name a checkout of chutney that has the ./chutney script."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys

import pytest

from prober.tor.programs import find_program
from sim.testnet.links.namespace import is_isolated
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(
    "CHUTNEY_PATH" not in os.environ or not is_isolated(), reason="needs CHUTNEY_PATH and a network namespace"
)


def chutney(script, folder, name):
    """Starts a shell in which $1 is the network's file."""
    environment = os.environ | {
        "PYTHON": sys.executable,
        "CHUTNEY_DATA_DIR": str(folder),
        "CHUTNEY_TOR": find_program("tor"),
        "CHUTNEY_TOR_GENCERT": find_program("tor-gencert"),
        "CHUTNEY_TOR_SANDBOX": "0",
        "CHUTNEY_DNS_CONF": os.devnull,
        "CHUTNEY_CONTROLLING_PID": str(os.getpid()),
        "CHUTNEY_DATA_BYTES": "2000000",
    }
    command = ["sh", "-c", script, "sh", f"networks/{name}"]
    return subprocess.Popen(command, cwd=os.environ["CHUTNEY_PATH"], env=environment, start_new_session=True)


@contextlib.contextmanager
def clients_sending(folder, name):
    sender = chutney('while :; do ./chutney verify "$1" >/dev/null 2>&1; sleep 1; done', folder, name)
    try:
        yield
    finally:
        os.killpg(sender.pid, signal.SIGTERM)
        sender.wait()


@pytest.mark.parametrize("name", ["basic", "bwscanner"])
def test_a_scan_needs_only_the_nodes_folder(cli, tmp_path, name):
    nodes = tmp_path / "nodes"

    def scan(*options):
        """The clients' traffic, after a scan that must reach every relay."""
        said = cli("scan", "--chutney", nodes, "--epochs=1", *options)
        print(said.stderr, said.stdout)
        assert len(re.findall("[0-9A-F]{40}", said.stdout)) == relays and "Left out" not in said.stderr
        assert "total is" not in said.stderr
        lines = sorted(nodes.glob("diprober/log/*.jsonl"))[-1].read_text().splitlines()
        return sum([record["relayed"] for record in map(json.loads, lines) if record["type"] == "pair"][-relays:])

    assert chutney('./chutney configure "$1"', tmp_path, name).wait() == 0
    torrcs = {torrc: torrc.read_text() for torrc in nodes.glob("*/torrc")}
    relays = sum("\nOrPort" in text and "\nAuthoritativeDirectory" not in text for text in torrcs.values())
    for torrc, text in torrcs.items():  # The client in bwscanner is set up for sbws, and would attach no stream.
        torrc.write_text(text.replace("__LeaveStreamsUnattached 1", ""))
    try:
        assert chutney('./chutney start "$1"', tmp_path, name).wait() == 0
        idle = scan("--feed-authorities")
        assert cli("status", "--chutney", nodes).stdout.startswith("OK")
        with clients_sending(tmp_path, name):
            assert scan("--feed-authorities") > 2 * idle
        consensus = nodes / "000a" / "cached-consensus"
        wait_until(lambda: len(re.findall(r"\nw Bandwidth=\d+\n", consensus.read_text())) == relays, 400)
    finally:
        chutney('./chutney stop "$1"', tmp_path, name).wait()
