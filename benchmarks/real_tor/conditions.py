"""DiProber and sbws on real tor, under each condition alone and under all: python -m benchmarks.real_tor.conditions"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.real_tor.trials import Trial, mean_and_worst, result_of
from diprober.text.tables import aligned
from estimator.errors import InputError
from sim.testnet.clients.load import LoadName
from sim.testnet.conditions import Conditions, parse_conditions

ROWS = (Conditions.IDEAL, *~Conditions.IDEAL, Conditions.INTERNET & ~Conditions.ORDINARY_HELPERS, Conditions.INTERNET)
TOOLS = ("diprober", "sbws")
# These show on an idle network, where nothing else can be the cause of an error. The others need clients.
_SHOW_WHEN_IDLE = parse_conditions(
    "delay,windows,rate-limits,shared-link,shared-address,loss,full-speed,flaky-helpers,firewalls"
)
# A heading, the figure, its format, and which of the seeds' values is the worst.
_COLUMNS: tuple[tuple[str, str, str, Callable[[list[float]], float]], ...] = (
    ("mean error", "error", ".1%", max),
    ("worst pass", "worst_error", ".1%", max),
    ("share error", "share_error", ".1%", max),
    ("misplaced", "misplaced", ".1%", max),
    ("lowest ratio", "lowest_ratio", ".2f", min),
    ("gain", "gain", ".2f", lambda gains: max(gains, key=lambda gain: abs(gain - 1))),
    ("coverage", "coverage", ".0%", min),
    ("measured", "measured", ".0%", min),
    ("s full", "seconds_full", ".1f", max),
    ("longest", "longest_full", ".1f", max),
    ("2nd connections", "second_connections", ".0f", max),
    ("relays/hour", "relays_an_hour", ".0f", min),
    ("MB/relay", "megabytes", ".1f", max),
    ("CPU", "cpu", ".0%", max),
    ("grouped", "grouped", ".1f", max),
)


def _figures(result: dict[str, Any]) -> dict[str, Any]:
    """Errors after the last pass, and the speed from the second on, when a scanner knows what to expect."""
    passes = result["passes"]
    later = passes[1:] or passes
    figures = passes[-1] | {"cpu": result["cpu"], "megabytes": result["bytes"] / 1e6}
    figures["second_connections"] = result.get("second_connections")
    figures["worst_error"] = max(each["error"] for each in passes)
    figures["longest_full"] = max(filter(None, (each.get("longest_full") for each in passes)), default=None)
    for name in ("measured", "seconds_full"):
        values = [each[name] for each in passes if each.get(name) is not None]
        figures[name] = mean(values) if values else None
    speed = 3600 * sum(each["relays"] for each in later) / sum(each["seconds"] for each in later)
    return {**figures, "relays_an_hour": speed}


def cells(results: Sequence[dict[str, Any]]) -> list[str]:
    """The mean over the seeds, and the worst seed in brackets."""
    figures, row = [_figures(result) for result in results], []
    for _, name, style, worst in _COLUMNS:
        values = [each[name] for each in figures if each.get(name) is not None]
        row.append(mean_and_worst(values, style, worst))
    return row


def _conditions(text: str) -> Conditions:
    try:
        return parse_conditions(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=_conditions, help="as for demo --conditions; by default, all rows")
    parser.add_argument("--tool", choices=TOOLS, help="by default, both")
    parser.add_argument("--load", choices=("idle", "under", "full"), help="by default, under if the row needs clients")
    parser.add_argument("--seeds", type=_count, default=3)
    parser.add_argument("--first-seed", type=_count, default=1)
    parser.add_argument("--passes", type=_count, default=4)
    parser.add_argument("--relays", type=_count, default=12)
    parser.add_argument("--no-reports", action="store_true", help="DiProber does not read the relays' traffic")
    parser.add_argument("--public-defaults", action="store_true", help="its placement, covert pairs and budget")
    parser.add_argument("--out", type=Path, default=Path("out/conditions"), help="finished trials here are kept")
    parser.add_argument("--again", action="store_true", help="repeat finished trials, as after a change to the code")
    options = parser.parse_args()
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    for conditions in options.rows or ROWS:
        load: LoadName = options.load or ("idle" if conditions in _SHOW_WHEN_IDLE else "under")
        for tool in [options.tool] if options.tool else TOOLS:
            settings = {"reports": not options.no_reports, "public_defaults": options.public_defaults}
            trials = [
                Trial(tool, str(conditions), load, seed, options.passes, options.relays, **settings) for seed in seeds
            ]
            rows.append(
                [str(conditions), load, tool, *cells([result_of(t, options.out, options.again) for t in trials])]
            )
    print(aligned(["conditions", "load", "tool", *(column[0] for column in _COLUMNS)], rows, 3))
    print(f"After pass {options.passes}: the mean of {options.seeds} seeds, and the worst in brackets.")


if __name__ == "__main__":
    main()
