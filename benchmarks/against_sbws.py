"""DiProber beside the real sbws, each in closed loop on the same network: python -m benchmarks.against_sbws"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from diprober.tables import aligned
from sim.testnet.install import unpack

LOADS = ("idle", "under", "full")
_PASSES_IN_THE_TIME = 3  # DiProber goes on for this many times sbws's passes, which still takes it less time.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/against-sbws"), help="finished runs here are kept")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    packages = options.out.resolve() / "debian"
    if not packages.exists():
        unpack(["sbws"], packages)
    rows = []
    for load in LOADS:
        for tool in ("sbws", "diprober"):
            folder = options.out / f"{tool}-{load}-{options.seed}"
            if not (folder / "result.json").exists():
                passes = options.epochs * (_PASSES_IN_THE_TIME if tool == "diprober" and load != "idle" else 1)
                arguments = [tool, load, options.seed, passes, folder, packages]
                subprocess.run([sys.executable, "-m", "benchmarks.one_tool", *map(str, arguments)], check=True)
            found = json.loads((folder / "result.json").read_text())
            clients = " / ".join(f"{rate / 1e3:.0f}" for rate in found["clients"]) or "-"
            figures = (
                f"{found['share_errors'][options.epochs - 1]:.1%}",
                f"{found['share_errors'][-1]:.1%} ({len(found['share_errors'])})",
                f"{found['relays_an_hour']:.0f}",
                f"{found['seconds']:.1f}",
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
