"""Runs the scanner without pause and watches what it holds: python -m benchmarks.real_tor.soak"""

import sys

from sim.testnet.links.namespace import isolate

if __name__ == "__main__" and not isolate():
    sys.exit("This benchmark needs a network namespace.")

import argparse
import re
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from stem.control import Controller

from diprober.commands.held_network import config_text
from diprober.text.tables import aligned
from estimator.loading.inputs import load_measurements
from prober.settings.config import PathsConfig, TorConfig
from sim.testnet.conditions import parse_conditions
from sim.testnet.network import PrivateNetwork

_PERIODS = 6


def _sample(scanner: psutil.Process) -> list[float]:
    tors, circuits = scanner.children(), 0
    for tor in tors:
        said = Path(tor.cmdline()[2]).with_name("tor.log").read_text()
        with Controller.from_port(
            port=int(re.findall(r"Control listener listening on port (\d+)", said)[0])
        ) as controller:
            controller.authenticate()
            circuits += sum(circuit.purpose == "CONTROLLER" for circuit in controller.get_circuits())
    memory = [process.memory_info().rss / 2**20 for process in (scanner, *tors)]
    return [memory[0], sum(memory[1:]), scanner.num_threads(), scanner.num_fds(), circuits]


def main(minutes: float, seed: int = 1) -> None:
    """Behind windows, so that most probes are wide."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        PrivateNetwork(Path(scratch, "nodes"), seed=seed, conditions=parse_conditions("windows")) as network,
    ):
        config = network.scanner_config(PathsConfig(Path(scratch, "scanner")))
        config = replace(config, tor=TorConfig((*config.tor.lines, "ControlPort auto")))
        Path(scratch, "scanner.toml").write_text(config_text(config).replace("period = 60", "period = 40"))
        command = [sys.executable, "-m", "diprober", "--quiet", "scan", "--config", f"{scratch}/scanner.toml"]
        with subprocess.Popen(command) as process:
            time.sleep(20)
            rows = []
            for period in range(1, _PERIODS + 1):
                end, samples = time.monotonic() + 60 * minutes / _PERIODS, []
                while time.monotonic() < end:
                    samples.append(_sample(psutil.Process(process.pid)))
                    time.sleep(3)
                rows.append([f"{minutes * period / _PERIODS:g}", *(f"{peak:.0f}" for peak in np.max(samples, axis=0))])
            process.terminate()
        print(aligned(["peak up to minute", "MiB", "tors' MiB", "threads", "descriptors", "circuits"], rows))
        logged = load_measurements([config.paths.log_folder])
        print(f"{len(logged.pairs)} pairs, {len(logged.failures)} failures")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", type=float, nargs="?", default=30)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    main(options.minutes, options.seed)
