"""Runs one experiment in a network namespace, which a process must enter before NumPy starts its threads."""

import json
import sys
from pathlib import Path

from sim.testnet.links.namespace import isolate


def main(name: str, folder: Path) -> None:
    if not isolate():
        sys.exit("These experiments need a network namespace. Run them as root, or allow unprivileged user namespaces.")

    from benchmarks.real_tor.experiments import EXPERIMENTS, RESULT
    from estimator.errors import DiProberError
    from estimator.files.writing import write_atomically

    try:
        write_atomically(folder / RESULT, json.dumps(EXPERIMENTS[name](folder), indent=2))
    except DiProberError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
