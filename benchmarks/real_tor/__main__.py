"""Measures the manual's real-tor figures, and writes them into it: python -m benchmarks.real_tor"""

import argparse
import sys
from pathlib import Path

from benchmarks.pages import write_figures
from benchmarks.real_tor.experiments import EXPERIMENTS, result_of
from benchmarks.real_tor.figures import figures
from benchmarks.real_tor.trial import SBWS_PACKAGES
from estimator.errors import DiProberError
from sim.testnet.install import unpack


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_tor", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/real-tor"), help="logs and finished results stay here")
    parser.add_argument("--only", action="append", choices=EXPERIMENTS, help="run only this experiment")
    parser.add_argument("--again", action="store_true", help="repeat experiments that have finished")
    options = parser.parse_args()
    # An experiment's namespace has no way out, so sbws is fetched first.
    if not any((packages := options.out.resolve() / SBWS_PACKAGES).glob("usr/lib/python3/*/sbws")):
        unpack(["sbws"], packages)
    for name in options.only or EXPERIMENTS:
        write_figures(figures(name, result_of(name, options.out, options.again)))


if __name__ == "__main__":
    try:
        main()
    except DiProberError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
