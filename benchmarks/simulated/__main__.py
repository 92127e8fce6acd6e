"""Measures the manual's simulated figures and charts, and writes them into it: python -m benchmarks.simulated"""

import argparse
import sys
import time

from benchmarks.pages import write_figures
from benchmarks.simulated import attacks, full_size, paper, weeks, worlds
from estimator.errors import DiProberError

# The defaults were chosen on other seeds.
_SEED = 31
_PARTS = {"full-size": full_size, "weeks": weeks, "worlds": worlds, "attacks": attacks, "paper": paper}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simulated", description=__doc__)
    parser.add_argument("--only", action="append", choices=_PARTS, help="measure only this part")
    for name in parser.parse_args().only or _PARTS:
        print(f"Running {name}", file=sys.stderr)
        started = time.monotonic()
        write_figures(_PARTS[name].figures(_SEED))
        print(f"{name} took {time.monotonic() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except DiProberError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The finished parts are in the manual, and --only runs another.")
