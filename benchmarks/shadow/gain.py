"""What clients gain from better weights, by tornettools' own measures.

For each seed, DiProber and then sbws scan a network whose weights are as wrong as the public ones. The same network
and users then run four times without a scanner: under the wrong weights, sbws's, DiProber's and the true capacities.
"""

import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.shadow import sbws
from benchmarks.shadow.loaded import draw_relays, users_for
from benchmarks.shadow.scans import add_observer, assessment_of
from benchmarks.shadow.tools import USERS_START, Relay, Tools, numbers, traffic_of, write_weights
from estimator import scoring
from estimator.dirspec.extra_info import PAYLOAD_SHARE
from sim.shadow.experiment import Experiment

WEIGHTS = ("Wrong", "sbws", "DiProber", "True")
# Fifteen runs are needed, so these relays are slow ones.
RELAYS, SLOWEST, FASTEST = 12, 0.4e6, 2e6
# The benchmark clients add to this.
_LOAD = 0.28
_BENCHMARK_CLIENTS = 40
# sbws comes second, or DiProber would count its downloads as the users' traffic.
_SCAN_START, _SBWS_START, _SCAN_END = 600, 1000, 1640
_MEASURED_FROM, _END = USERS_START + 120, USERS_START + 480
_SCAN = "scan"


def simulate(tools: Tools, folder: Path, seed: int) -> None:
    relays = draw_relays(RELAYS, SLOWEST, FASTEST, seed)
    network = tools.generate(folder, relays, users_for(relays, _LOAD, _BENCHMARK_CLIENTS), seed)
    _start_relays_together(network)
    _spread_benchmark_clients(network)
    network.save()

    scan = _copy(network, _SCAN)
    add_observer(scan, _SCAN_START, {"slots": 1}, stop=_SBWS_START)
    sbws.add_sbws(scan, tools.sbws, _SBWS_START)
    tools.simulate(scan, _SCAN_END)
    _time_clients(tools, network, scan, relays)


def _time_clients(tools: Tools, network: Experiment, scan: Experiment, relays: Sequence[Relay]) -> None:
    """Runs a copy of the network under each set of weights."""
    wrong = {fingerprint: relays[number].weight for fingerprint, number in numbers(network)}
    truth = {relay.fingerprint: relay.capacity for relay in network.relays}
    found = wrong, sbws.weights_of(scan), assessment_of(scan).estimates.as_dict(), truth
    for name, weights in zip(WEIGHTS, found, strict=True):
        run = _copy(network, name)
        scaled = _scaled(weights, wrong)
        (run.folder / "weights.json").write_text(json.dumps(scaled))
        write_weights(run, scaled)
        tools.simulate(run, _END)


def _start_relays_together(network: Experiment) -> None:
    """tornettools starts the exits first, so only they get the flag Stable.

    Clients build their conflux circuits from such relays alone, and that traffic would ignore the others' weights.
    """
    processes = [network.hosts[relay.name]["processes"][0] for relay in network.relays]
    earliest = min(process["start_time"] for process in processes)
    for process in processes:
        process["start_time"] = earliest


def _spread_benchmark_clients(network: Experiment) -> None:
    """Each starts a download once a minute. If all did so at once, they would mostly measure each other."""
    clients = [host for name, host in network.hosts.items() if name.startswith("perfclient")]
    for number, host in enumerate(clients):
        tgen = next(process for process in host["processes"] if Path(process["path"]).name == "tgen")
        tgen["start_time"] += 60 * number // len(clients)


def _copy(network: Experiment, name: str) -> Experiment:
    return Experiment(shutil.copytree(network.folder, network.folder.with_name(name), symlinks=True))


def _scaled(weights: Mapping[str, float], before: Mapping[str, float]) -> dict[str, float]:
    """To the total that they had before. A relay without a value keeps its weight, as other scanners would give it."""
    known = [relay for relay in before if relay in weights]
    scale = sum(before[relay] for relay in known) / sum(weights[relay] for relay in known)
    return {relay: scale * weights[relay] if relay in weights else weight for relay, weight in before.items()}


def result(tools: Tools, folder: Path, seed: int) -> dict[str, Any]:
    return {name: _measures(tools, Experiment(folder / name)) for name in WEIGHTS}


def _measures(tools: Tools, run: Experiment) -> dict[str, Any]:
    data = tools.parse(run, _MEASURED_FROM)

    def read(measure: str) -> Any:
        return json.loads((data / f"{measure}.exit.json").read_text())

    weights = json.loads((run.folder / "weights.json").read_text())
    capacity, weight = np.array([(relay.capacity, weights[relay.fingerprint]) for relay in run.relays]).T
    is_exit = np.array(["exit" in relay.name for relay in run.relays], np.int64)
    traffic = PAYLOAD_SHARE * sum(np.nanmean(traffic_of(run, relay.name)[_MEASURED_FROM:]) for relay in run.relays)
    return {
        "misplaced": scoring.total_moved(scoring.traffic_moved(capacity, weight, is_exit)),
        "load": float(traffic / capacity.sum()),
        "last_byte": read("time_to_last_byte_recv"),
        "goodput": read("perfclient_goodput"),
        "failed": [percent / 100 for percent, _ in read("error_rate")["ALL"]],
    }
