"""Reproduces the paper's experiments, and sets our figures beside its claims."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from estimator.files.writing import write_atomically
from estimator.pairs import CLASS_NAMES
from sim.flow import plots
from sim.flow.network.loading import paper_relays
from sim.flow.plots import Figures
from sim.flow.scenario import Scenario
from sim.flow.sweep import Run, Sweep, run_sweep

_BASELINES = ("actual", "torflow-p", "sbws", "mleflow-q", "mleflow-cf")
_DUAL = ("diprober-o", "diprober-wh")
# The paper's mean errors in % (guard / middle / exit), and its standard deviations of the clients' kB/s.
_CLAIMED_ERROR = {
    ("full", "torflow-p"): "75 / 75 / 72",
    ("full", "sbws"): "above MLEFlow's",
    ("full", "mleflow"): "25 / 25 / <10",
    ("full", "diprober-o"): "above WH's; exit <10",
    ("full", "diprober-wh"): "18 / 14 / <10",
    ("under", "mleflow"): ">45 / >45 / low",
    ("under", "diprober-o"): "all <25",
    ("under", "diprober-wh"): "all <25",
}
_CLAIMED_SPREAD = {
    "actual": "0.6",
    "torflow-p": "165",
    "mleflow": "1.7",
    "diprober-o": "<=1.4",
    "diprober-wh": "<=1.4",
}


def reproduce(out: Path, scenario: Scenario, seeds: int, jobs: int) -> str:
    """Write the figures and tables to `out`, and return the table of claims."""
    variants = [(method, method, scenario.tolerance) for method in (*_BASELINES, *_DUAL)]
    variants += [(f"{method}, exact", method, 0.0) for method in _DUAL]
    runs = [
        Run(
            f"{load}: {label}",
            replace(scenario, load=load, seed=seed, tolerance=tolerance, exact_observed=True),
            method,
        )
        for load in ("full", "under")
        for label, method, tolerance in variants
        for seed in range(1, seeds + 1)
    ]
    results = run_sweep(runs, out / ".runs", jobs)
    grouped: defaultdict[str, defaultdict[str, list[Figures]]] = defaultdict(lambda: defaultdict(list))
    for run, figures in zip(runs, results, strict=True):
        grouped[run.scenario.load][run.name.partition(": ")[2]].append(figures)
    table = _claims_table(grouped)
    write_atomically(out / "results.csv", Sweep(runs, results).csv())
    write_atomically(out / "claims.md", table)
    full, under = ({name: runs for name, runs in grouped[load].items() if name != "actual"} for load in grouped)
    relays = paper_relays(1, scenario.scale)
    drawn = {
        "capacities": plots.capacities(relays.capacity, relays.classes),
        "o-against-wh": plots.errors({name: runs for name, runs in full.items() if name.startswith("diprober")}),
        "errors-full": plots.errors(full),
        "errors-under": plots.errors(under),
        "path-bandwidth": plots.clients(grouped["full"]),
    }
    plots.saved(drawn, out)
    return table


def _claims_table(grouped: defaultdict[str, defaultdict[str, list[Figures]]]) -> str:
    lines = [
        "| Load | Method | Paper's error % | Share error % | Capacity error % | Paper's std | Clients' kB/s (std) |",
        "|---|---|---|---|---|---|---|",
    ]
    for load, methods in grouped.items():
        for label, runs in methods.items():
            family = "mleflow" if label.startswith("mleflow") else label.partition(",")[0]
            mean, std = (np.mean([run["path_bandwidth"][s] or 0 for run in runs]) / 1e3 for s in ("mean", "std"))
            claims = (
                _CLAIMED_ERROR.get((load, family), ""),
                _CLAIMED_SPREAD.get(family, "") if load == "full" else "",
            )
            errors = _mean_errors(runs, "share_error"), _mean_errors(runs, "error")
            lines.append(
                f"| {load} | {label} | {claims[0]} | {errors[0]} | {errors[1]} | {claims[1]} | {mean:.1f} ({std:.1f}) |"
            )
    return "\n".join(lines) + "\n"


def _mean_errors(runs: list[Figures], metric: str) -> str:
    if runs[0][metric][CLASS_NAMES[0]] is None:
        return "no scale"
    means = (100 * np.mean([run[metric][name] for run in runs]) for name in CLASS_NAMES)
    return " / ".join(f"{mean:.1f}" if mean < 10 else f"{mean:.0f}" for mean in means)
