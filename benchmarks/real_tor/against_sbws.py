"""DiProber beside the real sbws, each in closed loop on the same network: python -m benchmarks.real_tor.against_sbws"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.real_tor.trials import Trial, mean_and_worst, result_of
from diprober.text.tables import aligned
from sim.testnet.clients.load import LoadName
from sim.testnet.network import SLOTS

LOADS: tuple[LoadName, ...] = ("idle", "under", "full")
_PASSES_IN_THE_TIME = 3  # DiProber goes on for this many times sbws's passes, which takes it about as long.


def _cells(results: Sequence[dict[str, Any]], epochs: int) -> list[str]:
    seconds, clients = [each["seconds"] for each in results], [each["clients"] for each in results if each["clients"]]
    return [
        *(
            mean_and_worst([each["passes"][at]["share_error"] for each in results], ".1%", max)
            for at in (epochs - 1, -1)
        ),
        mean_and_worst([3600 / each for each in seconds], ".0f", min),
        mean_and_worst([SLOTS * each for each in seconds], ".1f", max),
        mean_and_worst([each["bytes"] / 1e6 for each in results], ".1f", max),
        *(mean_and_worst([rates[at] / 1e3 for rates in clients], ".0f", min) for at in (0, 1)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/against-sbws"), help="finished runs here are kept")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1, help="the first")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--load", choices=LOADS, action="append", help="only this one; may be repeated")
    options = parser.parse_args()
    seeds, rows = range(options.seed, options.seed + options.seeds), []
    for load in options.load or LOADS:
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
