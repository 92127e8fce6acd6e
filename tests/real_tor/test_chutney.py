"""Needs CHUTNEY_PATH to name a checkout of chutney that has the ./chutney script."""

import os
import re
import signal
import subprocess
import sys
import time

import pytest

from prober.tor.programs import find_program
from sim.testnet.links.namespace import is_isolated

pytestmark = pytest.mark.skipif(
    "CHUTNEY_PATH" not in os.environ or not is_isolated(), reason="needs CHUTNEY_PATH and a network namespace"
)


@pytest.mark.parametrize(("name", "relays"), [("basic", 5), ("bwscanner", 12)])
def test_a_scan_needs_only_the_nodes_folder(cli, tmp_path, name, relays):
    environment = os.environ | {
        "PYTHON": sys.executable,
        "CHUTNEY_DATA_DIR": str(tmp_path),
        "CHUTNEY_TOR": find_program("tor"),
        "CHUTNEY_TOR_GENCERT": find_program("tor-gencert"),
        "CHUTNEY_TOR_SANDBOX": "0",
        "CHUTNEY_DNS_CONF": os.devnull,
        "CHUTNEY_CONTROLLING_PID": str(os.getpid()),
    }

    def chutney(verb):
        subprocess.run(
            ["./chutney", verb, f"networks/{name}"], cwd=os.environ["CHUTNEY_PATH"], env=environment, check=True
        )

    def wait_for(condition):
        consensus, deadline = tmp_path / "nodes" / "000a" / "cached-consensus", time.monotonic() + 120
        while not consensus.exists() or not condition(consensus.read_text()):
            assert time.monotonic() < deadline
            time.sleep(1)

    chutney("configure")
    for torrc in (tmp_path / "nodes").glob("*/torrc"):  # The relays' self-test may never pass on a recent tor.
        torrc.write_text(torrc.read_text() + "\nAssumeReachable 1\n")
    try:
        chutney("start")
        wait_for(lambda text: text.count("\nr ") == relays + 3)
        scan = cli("scan", "--chutney", tmp_path / "nodes", "--epochs=1")
        assert len(scan.stdout.splitlines()) == 2 + relays
        assert cli("status", "--chutney", tmp_path / "nodes").stdout.startswith("OK")
        for node in (tmp_path / "nodes").glob("*a"):
            with open(node / "torrc", "a") as torrc:
                print("V3BandwidthsFile", tmp_path / "nodes/diprober/v3bw/latest.v3bw", file=torrc)
            os.kill(int((node / "pid").read_text()), signal.SIGHUP)
        wait_for(lambda text: len(re.findall(r"\nw Bandwidth=\d+\n", text)) == relays)
    finally:
        chutney("stop")
