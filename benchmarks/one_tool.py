"""One scanner on one private network, for against_sbws. Each needs a process, for a namespace of its own."""

import sys

from sim.testnet.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import contextlib
import json
import os
import shutil
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from estimator.positions import bandwidth_weights, position_probabilities
from prober.config import PathsConfig
from prober.programs import find_program
from prober.service import Service
from sim.testnet.network import SLOTS, PrivateNetwork
from sim.testnet.nodes import network_lines
from sim.testnet.traffic import draw_paths

_CLIENT_DRAWS = 6


class DiProber:
    def __init__(self, network: PrivateNetwork, folder: Path, stack: contextlib.ExitStack) -> None:
        self._service = stack.enter_context(Service(network.scanner_config(PathsConfig(folder / "scanner"))))
        self.measured, self.seconds, self.received = 0, 0.0, 0

    def one_pass(self) -> dict[str, float]:
        started = time.monotonic()
        records = self._service.scan_epoch()
        self.seconds += time.monotonic() - started
        self.measured += sum(record.type == "pair" for record in records)
        self.received += sum(record.received for record in records)
        return _voted(self._service.bandwidth_file())


class Sbws:
    """Its start-up is not timed, and only the downloads that it keeps are counted: both favour it."""

    def __init__(self, network: PrivateNetwork, folder: Path, packages: Path) -> None:
        self._home = folder / "sbws"
        lines = "".join(f"\n    {line}" for line in network_lines(network.hosts))
        self._ini = folder / "sbws.ini"
        self._ini.write_text(
            f"[paths]\nsbws_home = {self._home}\n"
            f"[scanner]\nnickname = benchmark\ncountry = ZZ\nmeasurement_threads = {SLOTS}\n"
            f"[destinations]\nlocal = on\n[destinations.local]\nurl = {network.destination.url}\ncountry = ZZ\n"
            f"[tor]\nextra_lines ={lines}\n[logging]\nto_file = no\nlevel = debug\nto_stdout_level = debug\n"
            "format = %(created)f %(message)s\n"
        )
        library = folder / "library"
        library.mkdir()
        for package in (packages / "usr/lib/python3/dist-packages").glob("sbws*"):
            (library / package.name).symlink_to(package)
        self._environment = os.environ | {
            "PYTHONPATH": str(library),
            "PATH": f"{Path(find_program('tor')).parent}{os.pathsep}{os.environ['PATH']}",
            "SBWS_SKIP": ",".join(host.fingerprint for host in network.hosts if not host.node.link_rate),
        }
        self.measured, self.seconds, self.received = 0, 0.0, 0

    def one_pass(self) -> dict[str, float]:
        said = self._run("scanner")  # On a test network it stops after one pass.
        started = next(float(line.split()[0]) for line in said.splitlines() if "Measuring " in line)
        results = [
            json.loads(line) for file in self._home.glob("datadir/*.txt") for line in file.read_text().splitlines()
        ]
        successes = [result for result in results if result["type"] == "success"]
        self.seconds += max(result["time"] for result in results) - started
        self.measured = len(successes)
        self.received = sum(download["amount"] for result in successes for download in result["downloads"])
        self._run("generate", "--torflow-bw-margin", "1", "--min-num", "1", "--secs-away", "0")
        # Its 60% rule counts the helpers and authorities, which DiProber's leaves out; so it is waived.
        return _voted((self._home / "v3bw" / "latest.v3bw").read_text())

    def _run(self, *arguments: str) -> str:
        command = [
            sys.executable,
            str(Path(__file__).with_name("run_sbws.py")),
            "-c",
            str(self._ini),
            *arguments,
        ]
        result = subprocess.run(command, env=self._environment, capture_output=True, text=True, timeout=1200)
        self._ini.with_name(f"{arguments[0]}.log").write_text(result.stdout + result.stderr)
        result.check_returncode()
        return result.stdout + result.stderr


def _voted(text: str) -> dict[str, float]:
    rows = [dict(word.split("=", 1) for word in line.split()) for line in text.splitlines() if "node_id=" in line]
    return {row["node_id"][1:]: float(row["bw"]) for row in rows}


def _start_flows(network: PrivateNetwork, weights: Mapping[str, float], rng: np.random.Generator) -> None:
    """Over the targets alone, so that the helpers' weights do not matter to the clients."""
    weight = np.array([weights.get(relay, 1.0) for relay in network.truth])
    is_guard, is_exit = (np.array([host.node.role == role for host in network.targets]) for role in ("guard", "exit"))
    p = position_probabilities(weight, is_guard, is_exit, bandwidth_weights(weight, is_guard, is_exit))
    network.start_flows(draw_paths(list(network.truth), p, rng.poisson(network.true_load().clients or 0), rng))


def _publish(network: PrivateNetwork, weights: Mapping[str, float], fast_helpers: bool) -> None:
    """sbws finds its helpers by their weight, so for it they get the high one that they deserve."""
    voted = {relay: weights.get(relay, 1.0) for relay in network.truth}
    if fast_helpers:
        voted |= {host.fingerprint: 10 * max(voted.values()) for host in network.hosts if host.node.role == "helper"}
    network.renew_descriptors()
    network.publish(f"{int(time.time())}\n" + "".join(f"node_id=${relay} bw={bw:.0f}\n" for relay, bw in voted.items()))


def _client_rates(network: PrivateNetwork, weights: Mapping[str, float]) -> list[float]:
    rates: list[float] = []
    for draw in range(_CLIENT_DRAWS if network.load != "idle" else 0):
        _start_flows(network, weights, np.random.default_rng(draw))
        time.sleep(2)
        before = [flow.received for flow in network.traffic.flows]
        time.sleep(4)
        rates += [(flow.received - earlier) / 4 for flow, earlier in zip(network.traffic.flows, before, strict=True)]
    return [float(np.mean(rates)), float(np.percentile(rates, 10))] if rates else []


def compare(tool: str, load: Any, seed: int, epochs: int, folder: Path, packages: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    with PrivateNetwork(folder / "nodes", seed=seed, load=load) as network, contextlib.ExitStack() as stack:
        scanner = Sbws(network, folder, packages) if tool == "sbws" else DiProber(network, folder, stack)
        weights, rng = dict.fromkeys(network.truth, 1000.0), np.random.default_rng(seed)
        errors = []
        for _ in range(epochs):
            _publish(network, weights, tool == "sbws")
            _start_flows(network, weights, rng)
            weights = scanner.one_pass()
            estimated, true = np.array([(weights.get(r, 1.0), rate) for r, rate in network.truth.items()]).T
            errors.append(np.abs(estimated / estimated.sum() / (true / true.sum()) - 1).mean())
        result = {
            "share_errors": errors,
            "relays_an_hour": 3600 * scanner.measured / scanner.seconds,
            "seconds": SLOTS * scanner.seconds / scanner.measured,
            "bytes": scanner.received / scanner.measured,
            "clients": _client_rates(network, weights),
        }
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    compare(
        sys.argv[1],
        sys.argv[2],
        int(sys.argv[3]),
        int(sys.argv[4]),
        Path(sys.argv[5]).resolve(),
        Path(sys.argv[6]),
    )
