"""diprober-net against its targets: python -m benchmarks.accuracy [CONSENSUS...]"""

import argparse
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from diprober.text.tables import mean_error
from estimator.interface import Load
from estimator.loading.inputs import load_measurements
from estimator.methods.registry import build_estimator
from estimator.tables.capacities_table import read_truth
from estimator.tracker import Tracker
from sim.flow.results import Snapshot
from sim.flow.scenario import Scenario
from sim.flow.simulation import Simulation

NET = "diprober-net"
_CHANGED_SHARE = 0.04
_CASES = {
    "50 epochs": "After 50 epochs (1 / 4 / 2)",
    "wh": "The same for DiProber-WH, told the load (no better)",
    "5 epochs": "After 5 epochs (5 / 10 / 6)",
    "offline": "Offline, 24 epochs, other demand (3 / 5 / 3)",
    "sparse": "A tenth measured, helpers, outliers (5 / 10 / 5)",
    "change": "Halved / doubled, median after 5 more (15)",
    "spread": "Spread of clients' bandwidth over `actual`'s (1.2)",
}


def _figures(snapshot: Snapshot) -> dict[str, Any]:
    has_interval = snapshot.low is not None
    return {"values": [100 * (e or 0) for e in snapshot.errors()["error"].values()]} | (
        {"coverage": float(np.nanmean(snapshot.coverage()))} if has_interval else {}
    )


def closed_loop(scenario: Scenario) -> dict[str, Any]:
    simulation, found = Simulation(replace(scenario, epochs=55), NET), {}
    for epoch in range(1, 51):
        simulation.step()
        if epoch in (5, 50):
            found[f"{epoch} epochs"] = _figures(simulation.snapshot)
    spreads = [
        simulation.client_rates(weight).std() for weight in (simulation.snapshot.estimate, simulation.snapshot.truth)
    ]
    found["spread"] = {"values": [spreads[0] / spreads[1]]}
    rng = np.random.default_rng(scenario.seed)
    factor = rng.choice([0.5, 2, 1], len(simulation.population), p=[_CHANGED_SHARE / 2] * 2 + [1 - _CHANGED_SHARE])
    simulation.population.capacity *= factor
    for _ in range(5):
        simulation.step()
    errors, covered = simulation.snapshot.relative_error(), simulation.snapshot.coverage()
    found["change"] = {
        "values": [100 * np.median(errors[factor == f]) for f in (0.5, 2)],
        "coverage": covered[factor != 1].mean(),
    }
    return found | {"wh": _figures(Simulation(replace(scenario, epochs=50), "diprober-wh").run().final)}


def sparse(scenario: Scenario) -> dict[str, Any]:
    hard = replace(scenario, epochs=100, measured_share=0.1, helper_limited=0.2, outliers=0.02)
    return {"sparse": _figures(Simulation(hard, NET).run().final)}


def offline(scenario: Scenario) -> dict[str, Any]:
    """Weights that move by 15% an epoch, a daily cycle, and demand of shapes that the model was not built on."""
    scenario = replace(scenario, epochs=24, weight_jitter=0.15, daily_swing=0.2)
    if scenario.load == "under":
        scenario = replace(scenario, demand="pareto" if scenario.seed % 2 else "exponential")
    tracker = Tracker(build_estimator(NET, Load()))
    truth = Simulation(scenario, "actual").run(tracker.feed).final
    found, seats = tracker.estimates(), truth.identity
    assert found.low is not None and found.high is not None
    return {
        "offline": _figures(
            replace(truth, estimate=found.capacity[seats], low=found.low[seats], high=found.high[seats])
        )
    }


def _kept(experiment: Any, scenario: Scenario, out: Path) -> dict[str, Any]:
    file = out / f"{experiment.__name__}-{Path(scenario.network).stem}-{scenario.load}-{scenario.seed}.json"
    if not file.exists():
        file.write_text(json.dumps(experiment(scenario)))
    found: dict[str, Any] = json.loads(file.read_text())
    return found


def simulated_table(networks: list[str], seeds: range, out: Path, jobs: int) -> str:
    columns = [Scenario(network=network, load=load, noise=0.1) for network in networks for load in ("full", "under")]
    tasks = [(e, column, seed) for e in (closed_loop, offline, sparse) for seed in seeds for column in columns]
    results = Parallel(jobs, batch_size=1)(
        delayed(_kept)(e, replace(column, seed=seed), out) for e, column, seed in tasks
    )
    lines = [
        "| Case (target) | "
        + " | ".join(f"{Path(c.network).stem.removeprefix('consensus-')[:14]}, {c.load}" for c in columns)
        + " |"
    ]
    lines.append("|---" * (len(columns) + 1) + "|")
    for case, title in _CASES.items():
        cells = []
        for column in columns:
            runs = [
                found[case] for task, found in zip(tasks, results, strict=True) if task[1] == column and case in found
            ]
            means = np.mean([run["values"] for run in runs], axis=0)
            cell = " / ".join(f"{mean:.{2 if case in ('spread', '50 epochs') else 1}f}" for mean in means)
            cells.append(
                cell + (f" ({np.mean([run['coverage'] for run in runs]):.0%})" if "coverage" in runs[0] else "")
            )
        lines.append(f"| {title} | {' | '.join(cells)} |")
    return "\n".join(lines)


def real_tor_table(seeds: range, out: Path) -> str:
    lines = [
        "| Real tor, 10 epochs (10, and below WH) | diprober-net | In its intervals | DiProber-WH |",
        "|---|---|---|---|",
    ]
    for load in ("under", "full"):
        for seed in seeds:
            folder = out / f"demo-{load}-{seed}"
            if not (folder / "report.html").exists():
                options = ["--epochs=10", f"--load={load}", f"--seed={seed}", f"--out={folder}"]
                subprocess.run([sys.executable, "-m", "diprober", "demo", *options], check=True, stdout=sys.stderr)
            truth, pairs = read_truth(folder / "truth.csv"), load_measurements([folder / "log"]).pairs
            trackers = [Tracker(build_estimator(method, Load())) for method in (NET, "diprober-wh")]
            for tracker in trackers:
                tracker.feed(pairs)
            net, wh = (tracker.estimates() for tracker in trackers)
            true = np.array([truth[relay] for relay in net.fingerprints])
            inside = f"{np.sum((net.low <= true) & (true <= net.high))} of {len(true)}"
            errors = [f"{100 * mean_error(found.as_dict(), truth):.1f}" for found in (net, wh)]
            lines.append(f"| {load}, seed {seed} | {errors[0]} | {inside} | {errors[1]} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("consensus", nargs="*", help="networks to simulate beside the paper's")
    parser.add_argument("--seeds", type=int, default=5, help="0 leaves the simulations out")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--tor-seeds", type=int, default=3, help="0 leaves real tor out")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/accuracy"), help="finished runs here are kept")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print("Mean error in %, guard / middle / exit, with the intervals' coverage in brackets.\n")
    if seeds := range(options.first_seed, options.first_seed + options.seeds):
        print(
            simulated_table(["paper", *options.consensus], seeds, options.out, options.jobs),
            end="\n\n",
            flush=True,
        )
    if options.tor_seeds:
        print(real_tor_table(range(options.first_seed, options.first_seed + options.tor_seeds), options.out))


if __name__ == "__main__":
    main()
