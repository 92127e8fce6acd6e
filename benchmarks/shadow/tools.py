"""Generates and runs small experiments with the user's own tornettools and Shadow.

`tornettools stage` needs a month of CollecTor's data and a very large graph. So its three files are written here, for
a list of relays and a graph of a few countries. tornettools then generates everything else, users included.
"""

import json
import lzma
import math
import os
import re
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimator.arrays import Floats
from estimator.errors import DiProberError
from estimator.threads import available_cores
from prober.tor.programs import find_program
from sim.shadow.experiment import FRAMING, Experiment
from sim.testnet.plan import BUCKET_YIELD

START = 946684800
"""Shadow's clock starts at this Unix time."""
USERS_START = 300
"""tornettools starts the users after so many seconds, and Shadow then begins to limit the links."""
NEAR, FAR = ("DE", "NL", "FR", "SE"), ("US", "HK")

# Round trips in ms from the middle of Europe. Two countries are as far apart as their sum, within these limits.
_DISTANCES = {"DE": 5, "NL": 10, "FR": 15, "SE": 25, "US": 100, "HK": 195}
_SHORTEST_ROUND_TRIP, _LONGEST_ROUND_TRIP = 10, 200
_USERS = {"us": 0.3, "de": 0.25, "nl": 0.1, "fr": 0.15, "se": 0.1, "hk": 0.1}
# tornettools keeps the middle one of each so many relays, so each is staged so often.
_COPIES = 5
# The users, and the circuits that they open each second, in tornettools' model of the whole public network.
_PUBLIC_USERS, _PUBLIC_CIRCUITS = 752_400, 2482
_TORS_DEFAULT_LIMIT = 2**30


@dataclass(frozen=True)
class Relay:
    capacity: float
    """Payload bytes/s."""
    weight: float
    is_guard: bool
    is_exit: bool
    country: str
    is_rate_limited: bool = False
    """Its BandwidthRate holds it, and its link is twice as fast."""


@dataclass(frozen=True)
class Users:
    circuits: float = 0.0
    """New ones each second."""
    processes: int = 0
    benchmarking: int = 0
    """The clients that time downloads of fixed sizes."""


@dataclass(frozen=True)
class Tools:
    programs: Path
    """The folder with shadow, tgen and oniontrace."""
    tornettools: Path
    """Its folder also has tgentools and oniontracetools."""
    tmodel: Path
    sbws: Path
    """Where Debian's package is unpacked."""

    def generate(self, folder: Path, relays: Sequence[Relay], users: Users, seed: int) -> Experiment:
        """The experiment is in `folder`/tornet. Its first weights are the relays', in kB/s."""
        staged = _stage(folder, relays)
        scale = 1 / _COPIES
        options = {
            "prefix": folder / "tornet",
            "atlas": folder / "graph.gml.xz",
            "tor": find_program("tor"),
            "torgencert": find_program("tor-gencert"),
            "events": "BW",
            "network_scale": scale,
            "exit_user_scale": max(users.processes, 1) / (scale * _PUBLIC_USERS),
            "load_scale": (users.circuits or 1) / _PUBLIC_CIRCUITS * _PUBLIC_USERS / max(users.processes, 1),
            "server_scale": 0.5,
            "torperf_num_exit": users.benchmarking,
        }
        flags = [f"--{name}={value}" for name, value in options.items()]
        self._run([self.tornettools, f"--seed={seed}", "generate", *staged, self.tmodel, *flags], folder, "generate")
        experiment = Experiment(folder / "tornet")
        if not users.circuits:  # tornettools cannot generate a network without users.
            del experiment.hosts["markovclient1exit"]
        for host in experiment.hosts.values():
            for process in host["processes"]:
                name = Path(process["path"]).name
                process["path"] = find_program(name) if name == "tor" else str(self.programs / name)
        experiment.config["general"]["seed"] = seed
        experiment.save()
        write_weights(experiment, {fingerprint: relays[number].weight for fingerprint, number in numbers(experiment)})
        return Experiment(experiment.folder)

    def simulate(self, experiment: Experiment, seconds: int) -> None:
        command = [self.programs / "shadow", f"--parallelism={available_cores()}", f"--stop-time={seconds}"]
        self._run([*command, "shadow.config.yaml"], experiment.folder, "shadow")

    def parse(self, experiment: Experiment, since: int) -> Path:
        """Returns the folder of tornettools' measures."""
        self._run([self.tornettools, "parse", f"--converge-time={since}", "."], experiment.folder, "parse")
        return experiment.folder / "tornet.plot.data"

    def _run(self, command: Sequence[object], folder: Path, name: str) -> None:
        environment = os.environ | {"PATH": f"{self.tornettools.parent}{os.pathsep}{os.environ['PATH']}"}
        with open(log := folder / f"{name}.log", "wb") as output:
            ended = subprocess.run([*map(str, command)], cwd=folder, env=environment, stdout=output, stderr=output)
        if ended.returncode:
            raise DiProberError(f"{command[0]} failed, and {log} says why.")


def numbers(experiment: Experiment) -> list[tuple[str, int]]:
    """Each relay's fingerprint, and its place in the list that the experiment was generated from."""
    staged = ((experiment.host_folder(relay.name) / "fingerprint-public-tor") for relay in experiment.relays)
    places = (int(file.read_text(), 16) // _COPIES for file in staged)
    return [(relay.fingerprint, place) for relay, place in zip(experiment.relays, places, strict=True)]


def traffic_of(experiment: Experiment, host: str) -> Floats:
    """The bytes that a relay wrote in each second of the run, or NaN before oniontrace listened."""
    log = min(experiment.results_folder(host).glob("oniontrace.*.stdout")).read_text()
    events = np.array(re.findall(r" (\d{9})\.\d+ .* 650 BW \d+ (\d+)", log), np.int64)
    # An event comes when its second is over. The first has all earlier bytes too.
    written = np.bincount(events[:, 0] - START - 1, events[:, 1]).astype(float)
    written[: events[0, 0] - START] = np.nan
    return written


def seconds_before(time: float, span: float) -> range:
    """The run's whole seconds within the `span` that ends at this Unix time."""
    return range(math.ceil(time - span) - START, math.floor(time) - START)


def write_weights(experiment: Experiment, weights: Mapping[str, float]) -> None:
    """Takes bytes/s. The authorities keep the token weight that tornettools gives them."""
    kilobytes = {authority.fingerprint: 20 for authority in experiment.authorities}
    kilobytes |= {relay: max(round(weight / 1000), 1) for relay, weight in weights.items()}
    lines = "".join(f"node_id=${relay}\tbw={weight}\n" for relay, weight in kilobytes.items())
    (experiment.host_folder("bwauthority") / "v3bw").write_text(f"{START + 1}\n{lines}")


def _stage(folder: Path, relays: Sequence[Relay]) -> list[Path]:
    staged = {
        f"{number * _COPIES + copy:040X}": _staged(relay, number)
        for number, relay in enumerate(relays)
        for copy in range(_COPIES)
    }
    # A guard of tornettools' needs 2000 times the least weight, so one copy of a middle gets next to none.
    middles = [entry for entry in staged.values() if not entry["guard_frequency"] and not entry["exit_frequency"]]
    min(middles, key=lambda entry: float(str(entry["weight"])))["weight"] = 1
    files = {
        "relays.json": json.dumps({"network_stats": {"med_count_total": len(staged)}, "relays": staged}),
        "users.json": json.dumps(_USERS),
        "nodes.gml": _graph(with_edges=False),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    (folder / "graph.gml.xz").write_bytes(lzma.compress(_graph(with_edges=True).encode()))
    return [folder / name for name in files]


def _staged(relay: Relay, number: int) -> dict[str, object]:
    rate = round(relay.capacity / (BUCKET_YIELD if relay.is_rate_limited else FRAMING))
    return {
        # Each relay has a /16 of its own.
        "address": f"20.{number}.0.1",
        "country_code": relay.country,
        "running_frequency": 1,
        "guard_frequency": int(relay.is_guard),
        "exit_frequency": int(relay.is_exit),
        # Equal weights would mix up the copies of two relays.
        "weight": relay.weight + number / 1000,
        "bandwidth_capacity": 2 * rate if relay.is_rate_limited else rate,
        "bandwidth_rate": rate if relay.is_rate_limited else _TORS_DEFAULT_LIMIT,
        "bandwidth_burst": 2 * rate if relay.is_rate_limited else _TORS_DEFAULT_LIMIT,
    }


def _graph(with_edges: bool) -> str:
    lines = ["graph [", "  directed 0"]
    for number, country in enumerate(_DISTANCES):
        lines += ["  node [", f"    id {number}", f'    country_code "{country}"', "  ]"]
    distances = list(_DISTANCES.values())
    for one, other in zip(*np.triu_indices(len(distances) * with_edges), strict=True):
        apart = 0 if one == other else distances[one] + distances[other]
        round_trip = min(max(apart, _SHORTEST_ROUND_TRIP), _LONGEST_ROUND_TRIP)
        lines += ["  edge [", f"    source {one}", f"    target {other}", f'    latency "{500 * round_trip} us"', "  ]"]
    return "\n".join([*lines, "]", ""])
