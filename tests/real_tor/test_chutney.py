"""Needs CHUTNEY_PATH to name a checkout of chutney that has the ./chutney script."""

import os
import subprocess
import sys
import time

import pytest

from prober.programs import find_program
from sim.testnet.namespace import is_isolated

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

    chutney("configure")
    try:
        chutney("start")
        consensus, deadline = tmp_path / "nodes" / "000a" / "cached-consensus", time.monotonic() + 200
        while not consensus.exists() or consensus.read_text().count("\nr ") < relays + 3:
            assert time.monotonic() < deadline
            time.sleep(1)
        scan = cli("scan", "--chutney", tmp_path / "nodes", "--epochs=1")
        print(scan.stderr, scan.stdout)
        assert len(scan.stdout.splitlines()) == 2 + relays
        assert cli("status", "--chutney", tmp_path / "nodes").stdout.startswith("OK")
    finally:
        chutney("stop")
