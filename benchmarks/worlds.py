"""diprober-net beside plain, in worlds that break its assumptions: python -m benchmarks.worlds"""

import argparse
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from diprober.text.tables import aligned
from estimator.methods.names import PLAIN, SELF_CALIBRATING
from sim.flow.scenario import build_scenario
from sim.flow.simulation import Simulation

PUBLIC = {"network": "public", "conditions": "internet", "epochs": 3}
WORLDS: dict[str, dict[str, Any]] = {
    "internet": {},
    "lasting scatter 0.5": {"lasting_traffic_error": 0.5},
    "traffic half follows capacity": {"follows_capacity": 0.5},
    "traffic follows capacity": {"follows_capacity": 1},
    "costly client bytes": {"costly_relays": 1 / 3},
    "clients yield nothing": {"clients_yield": False},
    "clients back off": {"back_off": 0.5},
    "heavy-tailed noise": {"noise_degrees": 4},
    "daily swing": {"daily_swing": 0.3},
    "no clients": {"clients": 0},
    "15% load": {"utilisation": 0.15},
    "60% load": {"utilisation": 0.6},
    "liars with a tenth": {"report_liars": 0.1},
}


def figures(keys: dict[str, Any], method: str) -> list[float]:
    """The misplaced traffic, mean error and coverage in %, the median high/low, and the liars' gain."""
    simulation = Simulation(build_scenario(keys), method)
    final, lies = simulation.run().final, simulation.self_reports.lies_of_traffic
    found = [100 * final.misplaced(), 100 * np.nanmean(final.relative_error()), np.nan, np.nan, np.nan]
    if final.low is not None and final.high is not None:
        found[2:4] = 100 * np.nanmean(final.coverage()), np.nanmedian(final.high / final.low)
    if lies.any():
        liars, honest = (np.nansum(final.estimate[seats]) / final.truth[seats].sum() for seats in (lies, ~lies))
        found[4] = liars / honest
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", help="a word of each one's name; by default, all")
    parser.add_argument("--scale", type=float, default=0.2, help="of the public network")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    cases = [
        (name, reports)
        for name in WORLDS
        for reports in ((True,) if "report_liars" in WORLDS[name] else (True, False))
        if not options.worlds or any(word in name for word in options.worlds)
    ]
    if not cases or options.seeds < 1:
        parser.error(f"give at least one seed, and choose worlds from: {', '.join(WORLDS)}")
    results = Parallel(options.jobs)(
        delayed(figures)(PUBLIC | WORLDS[name] | {"reports": reports, "scale": options.scale, "seed": seed}, method)
        for name, reports in cases
        for method in (SELF_CALIBRATING, PLAIN)
        for seed in range(options.first_seed, options.first_seed + options.seeds)
    )
    rows = []
    for (name, reports), (net, plain) in zip(cases, np.reshape(results, (len(cases), 2, -1, 5)), strict=True):
        (misplaced, error, coverage, width, gain), baseline = net.mean(axis=0), plain.mean(axis=0)
        cells = [f"{misplaced:.2f}", f"{baseline[0]:.2f}", f"{error:.1f}", f"{baseline[1]:.1f}"]
        cells += [f"{coverage:.0f} ({net[:, 2].min():.0f})", f"{width:.2f}", "" if np.isnan(gain) else f"{gain:.2f}"]
        rows.append([name, "yes" if reports else "no", *cells])
    header = ["world", "reports", "misplaced %", "plain", "error %", "plain", "coverage %", "high/low", "liars' gain"]
    print(aligned(header, rows, 2), end="")
    print(f"The mean of {options.seeds} seeds after three passes, with the worst seed's coverage in brackets.")


if __name__ == "__main__":
    main()
