"""DiProber beside the real sbws, each in closed loop on the same network: python -m benchmarks.against_sbws"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.trials import Trial, result_of
from diprober.tables import aligned
from sim.testnet.load import LoadName
from sim.testnet.network import SLOTS

LOADS: tuple[LoadName, ...] = ("idle", "under", "full")
_PASSES_IN_THE_TIME = 3  # DiProber goes on for this many times sbws's passes, which still takes it less time.


def _cell(values: Sequence[float], style: str, worst: Callable[[Sequence[float]], float]) -> str:
    return f"{mean(values):{style}} ({worst(values):{style}})" if values else "-"


def _cells(results: Sequence[dict[str, Any]], epochs: int) -> list[str]:
    """The mean over the seeds, and the worst seed in brackets."""
    seconds, clients = [each["seconds"] for each in results], [each["clients"] for each in results if each["clients"]]
    return [
        *(_cell([each["passes"][at]["share_error"] for each in results], ".1%", max) for at in (epochs - 1, -1)),
        _cell([3600 / each for each in seconds], ".0f", min),
        _cell([SLOTS * each for each in seconds], ".1f", max),
        _cell([each["bytes"] / 1e6 for each in results], ".1f", max),
        *(_cell([rates[at] / 1e3 for rates in clients], ".0f", min) for at in (0, 1)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/against-sbws"), help="finished runs here are kept")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1, help="the first")
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    seeds, rows = range(options.seed, options.seed + options.seeds), []
    for load in LOADS:
        for tool in ("sbws", "diprober"):
            passes = options.epochs * (_PASSES_IN_THE_TIME if tool == "diprober" and load != "idle" else 1)
            trials = [Trial(tool, "ideal", load, seed, passes, times_clients=True) for seed in seeds]
            results = [result_of(trial, options.out) for trial in trials]
            rows.append([load, tool, str(passes), *_cells(results, options.epochs)])
    header = [
        "load",
        "tool",
        "passes",
        f"share error, {options.epochs} passes",
        "at the end",
        "relays/hour",
        "s of a slot",
        "MB/relay",
        "clients' kB/s",
        "slowest tenth",
    ]
    print(aligned(header, rows, 2), end="")


if __name__ == "__main__":
    main()
