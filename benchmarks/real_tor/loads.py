"""diprober-net on real tor at several loads, with and without reports: python -m benchmarks.real_tor.loads"""

import argparse
from pathlib import Path

import numpy as np

import diprober
from benchmarks.real_tor.trials import Trial, result_of
from diprober.text.tables import aligned
from estimator.tables.capacities_table import read_truth

_ESTIMATES = (("diprober-net", True), ("diprober-net", False), ("plain", True))


def _cells(folder: Path, method: str, reports: bool) -> list[str]:
    found = diprober.estimate(diprober.load(folder / "log"), method, reports=reports)
    truth = read_truth(folder / "truth.csv")
    ratios = np.array([found.as_dict().get(relay, 0.0) / capacity for relay, capacity in truth.items()])
    cells = [f"{ratios.mean():.3f}", f"{np.abs(ratios - 1).mean():.1%}"]
    if found.low is None or found.high is None:
        return [*cells, "", ""]
    true = np.array([truth[relay] for relay in found.fingerprints])
    covered = np.sum((found.low <= true) & (true <= found.high))
    return [*cells, f"{covered / len(truth):.0%}", f"{np.median(found.high / found.low):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", nargs="*", type=int, default=[0, 15, 35, 60], help="in percent of the capacity")
    parser.add_argument("--seed", type=int, default=1, help="of the first load; each further one takes the next")
    parser.add_argument("--passes", type=int, default=6)
    parser.add_argument("--out", type=Path, default=Path("out/loads"), help="finished trials here are kept")
    options, rows = parser.parse_args(), []
    for seed, percent in enumerate(options.loads, options.seed):
        trial = Trial(
            "diprober", "internet", "under" if percent else "idle", seed, options.passes, utilisation=percent / 100
        )
        result = result_of(trial, options.out)
        run = [f"{percent}%", f"{result['utilisation'] or 0:.0%}", f"{result['late_packets']:.0%}"]
        for method, reports in _ESTIMATES:
            rows.append([method, "yes" if reports else "no", *run, *_cells(options.out / trial.name, method, reports)])
    header = ["method", "reports", "asked", "carried", "late packets", "mean ratio", "error", "coverage", "high/low"]
    print(aligned(header, rows, 2), end="")


if __name__ == "__main__":
    main()
