"""Runs each part's experiments, unless they have a result already, and turns the results into the manual's figures."""

import json
import shutil
import sys
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from statistics import mean
from types import ModuleType
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.pages import IMAGES, table
from benchmarks.shadow import gain, idle, loaded
from benchmarks.shadow.tools import Tools

RESULT = "result.json"
# The scanner was developed on other seeds.
_IDLE_SEED, _LOADED_SEED, _GAIN_SEEDS = 3, 4, (1, 2, 3)
# What the users would send if no relay held them back. They aim at loads of 35% and 60%.
_LOADS = 0.37, 0.7
_SMALL, _LARGE = str(50 * 2**10), str(2**20)

_Result = Mapping[str, Any]


def figures(part: str, tools: Tools, out: Path) -> dict[str, str]:
    if part == "idle":
        found = idle_figures(_result(idle, tools, out / "idle", _IDLE_SEED))
    elif part == "loaded":
        found = loaded_figures([_result(loaded, tools, out / f"loaded-{load}", _LOADED_SEED, load) for load in _LOADS])
    else:
        found = gain_figures([_result(gain, tools, out / f"gain-{seed}", seed) for seed in _GAIN_SEEDS])
    files = [out / name / RESULT for name in ("idle", *(f"loaded-{load}" for load in _LOADS))]
    if all(file.exists() for file in files):
        _draw([json.loads(file.read_text()) for file in files])
    return found


def _result(experiment: ModuleType, tools: Tools, folder: Path, seed: int, *arguments: float) -> _Result:
    if not (folder / RESULT).exists():
        print(f"Running {folder.name}", file=sys.stderr)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        experiment.simulate(tools, folder, seed, *arguments)
        (folder / RESULT).write_text(json.dumps(experiment.result(tools, folder, seed)))
    result: _Result = json.loads((folder / RESULT).read_text())
    return result


def _ratio(relay: _Result) -> float:
    return float(relay["estimate"] / relay["truth"])


def idle_figures(result: _Result) -> dict[str, str]:
    relays, rows = result["relays"], []
    for size, group in groupby(relays, lambda relay: relay["size"]):
        alike = list(group)
        near, far = ([relay for relay in alike if relay["is_far"] == is_far] for is_far in (False, True))
        seconds = [relay["seconds_full"] for relay in alike if relay["seconds_full"] is not None]
        rows.append(
            [
                f"{size / 1e6:g}" + ", by a rate limit" * alike[0]["is_rate_limited"],
                *(" ".join(map(_error_cell, side)) for side in (near, far)),
                f"{mean(seconds):.0f}" if seconds else "",
                f"{mean(relay['bytes'] for relay in alike) / 1e6:,.0f}",
            ]
        )
    flooded = [relay for relay in relays if relay["flood"]]
    return {
        "shadow-idle": table(["Capacity, MB/s", "Error if near", "If far", "Seconds held full", "MB a visit"], rows),
        "shadow-idle-error": f"{mean(abs(_ratio(relay) - 1) for relay in relays):.1%}",
        "shadow-idle-lowest": f"{min(map(_ratio, relays)):.2f}",
        "shadow-flood-links": _span([relay for relay in flooded if not relay["is_rate_limited"]]),
        "shadow-flood-limits": _span([relay for relay in flooded if relay["is_rate_limited"]]),
    }


def _error_cell(relay: _Result) -> str:
    return f"{_ratio(relay) - 1:+z.0%}" + (" (a lower bound)" if relay["is_bound"] else "")


def _span(relays: Sequence[_Result]) -> str:
    shares = [relay["flood"] / relay["truth"] for relay in relays]
    return f"{100 * min(shares):.0f} to {max(shares):.0%}"


def loaded_figures(results: Sequence[_Result]) -> dict[str, str]:
    header = ["Load", "Error", "Coverage", "Misplaced", "Clients kept", "Inferred", "Error without traffic figures"]
    styles = {"load": ".0%", "error": ".1%", "coverage": ".0%", "misplaced": ".1%"}
    styles |= {"kept": ".0%", "inferred_kept": ".0%", "error_without_traffic": ".1%"}
    rows = ([format(result[key], style) for key, style in styles.items()] for result in results)
    errors = [f"{result['error']:.1%} at {result['load']:.0%} load" for result in results]
    return {"shadow-loaded": table(header, rows), "shadow-loaded-errors": " and ".join(errors)}


def gain_figures(results: Sequence[_Result]) -> dict[str, str]:
    """Each cell pools the seeds' downloads."""
    rows, by_seed = [], []
    for name in gain.WEIGHTS:
        runs = [result[name] for result in results]
        small, large = (np.concatenate([run["last_byte"].get(size, []) for run in runs]) for size in (_SMALL, _LARGE))
        # tornettools counts it in units of 2**20 bits.
        goodput = np.concatenate([run["goodput"] for run in runs]) * 2**20 / 1e6
        rows.append(
            [
                name,
                f"{mean(run['misplaced'] for run in runs):.1%}",
                *("{:.1f} ({:.1f})".format(*np.percentile(seconds, [50, 90])) for seconds in (small, large)),
                "{:.1f} ({:.1f})".format(*np.percentile(goodput, [50, 10])),
                f"{np.concatenate([run['failed'] for run in runs]).mean():.1%}",
            ]
        )
        large_by_seed = [run["last_byte"][_LARGE] for run in runs]
        tails = [np.percentile(seconds, 90) for seconds in large_by_seed]
        by_seed.append([name, *(f"{tail:.1f}" for tail in tails)])
    header = ["Weights", "Misplaced", "50 KiB, s", "1 MiB, s", "Goodput, Mbit/s", "Failed or timed out"]
    return {
        "shadow-gain": table(header, rows),
        "shadow-gain-seeds": table(["Weights", *(f"Seed {seed}" for seed in _GAIN_SEEDS)], by_seed),
        "shadow-gain-load": f"{mean(result['True']['load'] for result in results):.0%}",
    }


def _draw(results: Sequence[_Result]) -> None:
    """Takes the idle result, and then the loaded ones."""
    figure = Figure(figsize=(7.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axhspan(0.95, 1.05, color="0.92", linewidth=0)
    axes.axhline(1, color="black", linewidth=0.5)
    for result, marker, colour in zip(results, "os^", ("#0072b2", "#009e73", "#d55e00"), strict=True):
        relays = result["relays"]
        label = f"{result['load']:.0%} load" if "load" in result else "Idle"
        axes.plot([relay["truth"] / 1e6 for relay in relays], [*map(_ratio, relays)], marker, color=colour, label=label)
    axes.set(xscale="log", xlabel="True capacity, MB/s", ylabel="Estimate over truth", title="Relays in Shadow")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, position: f"{value:g}"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(IMAGES / "shadow.png", dpi=120)
