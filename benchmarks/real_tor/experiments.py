"""The experiments on real tor. A finished one keeps its result, so that the command can resume."""

import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.pages import ROOT
from benchmarks.real_tor import cost_to_users, flood, observed_bandwidth, running_cost
from benchmarks.real_tor.trial import Trial
from estimator.errors import DiProberError

RESULT = "result.json"
TRIALS = {
    "idle": Trial("loss,full-speed"),
    "firewalls": Trial("firewalls,flaky-helpers", public_defaults=True),
    "internet": Trial("internet", load=0.35),
    "sbws": Trial("internet", load=0.35, is_sbws=True),
    "busy": Trial("internet,dedicated-helpers", load=0.6),
}
EXPERIMENTS: dict[str, Callable[[Path], dict[str, Any]]] = {
    "running-cost": running_cost.run,
    "observed-bandwidth": observed_bandwidth.run,
    "cost-to-users": cost_to_users.run,
    "flood": flood.run,
    **{name: trial.run for name, trial in TRIALS.items()},
}


def result_of(name: str, out: Path, again: bool = False) -> dict[str, Any]:
    folder = out.resolve() / name
    if again or not (folder / RESULT).exists():
        print(f"Running {name}", file=sys.stderr)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        if subprocess.run([sys.executable, "-m", "benchmarks.real_tor.isolated", name, folder], cwd=ROOT).returncode:
            raise DiProberError(f"The experiment failed, and its logs are in {folder}. The same command resumes.")
    result: dict[str, Any] = json.loads((folder / RESULT).read_text())
    return result
