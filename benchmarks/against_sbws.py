"""DiProber beside the real sbws, each in closed loop on the same network: python -m benchmarks.against_sbws"""

import argparse
from pathlib import Path

from benchmarks.trials import Trial, result_of
from diprober.tables import aligned
from sim.testnet.load import LoadName
from sim.testnet.network import SLOTS

LOADS: tuple[LoadName, ...] = ("idle", "under", "full")
_PASSES_IN_THE_TIME = 3  # DiProber goes on for this many times sbws's passes, which still takes it less time.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/against-sbws"), help="finished runs here are kept")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rows = []
    for load in LOADS:
        for tool in ("sbws", "diprober"):
            passes = options.epochs * (_PASSES_IN_THE_TIME if tool == "diprober" and load != "idle" else 1)
            found = result_of(Trial(tool, "ideal", load, options.seed, passes, times_clients=True), options.out)
            clients = " / ".join(f"{rate / 1e3:.0f}" for rate in found["clients"]) or "-"
            figures = (
                f"{found['passes'][options.epochs - 1]['share_error']:.1%}",
                f"{found['passes'][-1]['share_error']:.1%} ({passes})",
                f"{3600 / found['seconds']:.0f}",
                f"{SLOTS * found['seconds']:.1f}",
            )
            rows.append([load, tool, *figures, f"{found['bytes'] / 1e6:.1f}", clients])
    header = [
        "load",
        "tool",
        f"share error, {options.epochs} passes",
        "at the end (passes)",
        "relays/hour",
        "s of a slot",
        "MB/relay",
        "clients' kB/s: mean / slowest tenth",
    ]
    print(aligned(header, rows, 2), end="")


if __name__ == "__main__":
    main()
