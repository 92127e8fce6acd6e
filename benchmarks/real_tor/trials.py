"""One scanner on one private network is a trial. A finished trial is kept, so that a benchmark can resume."""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import mean
from typing import Any

from sim.testnet.clients.load import LoadName
from sim.testnet.install import unpack

RESULT = "result.json"


@dataclass(frozen=True)
class Trial:
    tool: str
    conditions: str
    load: LoadName
    seed: int
    passes: int
    relays: int = 12
    times_clients: bool = False
    """Also measure what clients get under the last weights."""
    utilisation: float | None = None
    reports: bool = True
    public_defaults: bool = False
    """DiProber has the placement, the covert pairs and the budget that it would have on the public network."""

    @property
    def name(self) -> str:
        load = f"{self.load}-{self.utilisation:g}" if self.utilisation else self.load
        tool = self.tool + "-no-reports" * (not self.reports) + "-public" * self.public_defaults
        return f"{self.conditions}.{load}.{self.relays}-relays.{tool}.{self.passes}-passes.seed-{self.seed}"


def result_of(trial: Trial, out: Path, again: bool = False) -> dict[str, Any]:
    folder, packages = out.resolve() / trial.name, out.resolve() / "debian"
    if again or not (folder / RESULT).exists():
        if trial.tool == "sbws" and not any(packages.glob("usr/lib/python3/*/sbws")):
            unpack(["sbws"], packages)
        print(f"Running {trial.name}", file=sys.stderr)
        # A process for each, since a network namespace must be entered before any thread starts.
        command = [
            sys.executable,
            "-m",
            "benchmarks.real_tor.one_tool",
            json.dumps(asdict(trial)),
            str(folder),
            str(packages),
        ]
        if subprocess.run(command).returncode:
            sys.exit(f"That trial failed; its logs are in {folder}. The same command resumes from there.")
    result: dict[str, Any] = json.loads((folder / RESULT).read_text())
    return result


def mean_and_worst(values: list[float], style: str, worst: Callable[[list[float]], float]) -> str:
    """A table's cell for one figure of several seeds."""
    return f"{mean(values):{style}} ({worst(values):{style}})" if values else "-"
