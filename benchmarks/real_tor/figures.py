"""Turns one experiment's result into its figures for the manual."""

from collections.abc import Mapping
from statistics import median
from typing import Any

_Result = Mapping[str, Any]

_DEFAULT_GIGABYTES = 100


def _trial(name: str, result: _Result) -> dict[str, str]:
    """Errors after the last pass, and the cost from the second on, when a scanner knows what to expect."""
    last, later = result["passes"][-1], result["passes"][1:]
    relays, seconds, size = (sum(each[key] for each in later) for key in ("relays", "seconds", "bytes"))
    unreported = f" ({result['error_without_reports']:.1%})" if "error_without_reports" in result else ""
    error, misplaced, speed = f"{last['error']:.1%}", f"{last['misplaced']:.1%}", f"{3600 * relays / seconds:.0f}"
    coverage = "" if last["coverage"] is None else f"{last['coverage']:.0%}"
    megabytes, late = f"{size / max(relays, 1) / 1e6:.0f}", f"{result['late_packets']:.0%}"
    found = {f"row-{name}": " | ".join([error + unreported, misplaced, coverage, speed, megabytes, late])}
    if name in ("idle", "internet"):
        found[f"error-{name}"] = error
    if name in ("internet", "sbws"):
        found |= {f"misplaced-{name}": misplaced, f"speed-{name}": speed}
    if name == "idle":
        full = [seconds for each in result["passes"] for seconds in each["seconds_full"]]
        found |= {"seconds-full": f"{median(full):.0f} s", "longest-full": f"{max(full):.0f} s"}
    return found


def _running_cost(result: _Result) -> dict[str, str]:
    minutes = {who: result[f"{who}_seconds_a_byte"] * _DEFAULT_GIGABYTES * 1e9 / 60 for who in ("scanner", "tor")}
    return {f"{who}-cpu": f"{each:.0f} minutes" for who, each in minutes.items()} | {
        "daily-traffic": f"{result['bytes_a_day'] / 1e9:.0f} GB",
        "tor-memory": f"{result['tor_memory'] / 1e6:.0f} MB",
    }


def _span(values: list[float]) -> str:
    return f"{100 * min(values):.0f} to {max(values):.0%}"


def figures(name: str, result: _Result) -> dict[str, str]:
    match name:
        case "running-cost":
            return _running_cost(result)
        case "observed-bandwidth":
            return {"observed-short": _span(result["short"]), "observed-pair": _span(result["pair"])}
        case "cost-to-users":
            return {"slowdown": f"{result['probed'][0] / result['quiet'][0] - 1:.0%}"}
        case "flood":
            return {"flood": _span([*result["links"], *result["rate_limits"]])}
        case _:
            return _trial(name, result)
