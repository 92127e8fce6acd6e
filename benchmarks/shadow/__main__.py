"""Measures the manual's figures from Shadow, and writes them into it: python -m benchmarks.shadow"""

import argparse
import sys
from pathlib import Path

from estimator.errors import DiProberError
from sim.testnet.install import unpack
from sim.testnet.links import namespace

_PARTS = ("idle", "loaded", "gain")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shadow", description=__doc__)
    parser.add_argument("--programs", type=Path, required=True, help="the folder with shadow, tgen and oniontrace")
    parser.add_argument("--tornettools", type=Path, required=True, help="that program, with tgentools beside it")
    parser.add_argument("--tmodel", type=Path, required=True, help="a clone of tmodel-ccs2018.github.io")
    parser.add_argument("--out", type=Path, default=Path("out/shadow"), help="logs and finished results stay here")
    parser.add_argument("--only", action="append", choices=_PARTS, help="run only this part")
    options = parser.parse_args()
    for path in (options.programs / "shadow", options.tornettools, options.tmodel):
        if not path.exists():
            raise DiProberError(f"{path} does not exist. Install Shadow's tools, and give their paths.")
    # The namespace has no way out, so sbws is fetched first.
    if not any((sbws := options.out.resolve() / "debian").glob("usr/lib/python3/*/sbws")):
        unpack(["sbws"], sbws)
    namespace.isolate()

    from benchmarks.pages import write_figures
    from benchmarks.shadow.figures import figures
    from benchmarks.shadow.tools import Tools

    tools = Tools(options.programs.absolute(), options.tornettools.absolute(), options.tmodel.absolute(), sbws)
    for part in options.only or _PARTS:
        write_figures(figures(part, tools, options.out.resolve()))


if __name__ == "__main__":
    try:
        main()
    except DiProberError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes.")
