"""DiProber beside the real sbws, each in closed loop on the same network: python -m benchmarks.against_sbws"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from diprober.tables import aligned
from sim.testnet.install import unpack

LOADS = ("idle", "under", "full")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("out/against-sbws"), help="finished runs here are kept"
    )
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
                arguments = [tool, load, options.seed, options.epochs, folder, packages]
                subprocess.run(
                    [sys.executable, "-m", "benchmarks.one_tool", *map(str, arguments)], check=True
                )
            found = json.loads((folder / "result.json").read_text())
            clients = " / ".join(f"{rate / 1e3:.0f}" for rate in found["clients"]) or "-"
            figures = (
                f"{found['share_error']:.1%}",
                f"{found['relays_an_hour']:.0f}",
                f"{found['seconds']:.1f}",
            )
            rows.append([load, tool, *figures, f"{found['bytes'] / 1e6:.1f}", clients])
    header = [
        "load",
        "tool",
        "share error",
        "relays/hour",
        "s of a slot",
        "MB/relay",
        "clients' kB/s: mean / slowest tenth",
    ]
    print(aligned(header, rows, 2), end="")


if __name__ == "__main__":
    main()
