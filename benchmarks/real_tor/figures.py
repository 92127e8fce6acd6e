"""Turns the experiments' results into the manual's figures."""

from collections.abc import Mapping
from statistics import median
from typing import Any

from benchmarks.pages import table

_Result = Mapping[str, Any]

_ROWS = {
    "idle": "Idle; packet loss, fast links",
    "firewalls": "Idle; firewalls, flaky helpers, public defaults",
    "busy": "60% load; dedicated helpers",
    "internet": "35% load",
    "sbws": "35% load, measured by sbws",
}
_DEFAULT_GIGABYTES = 100


def _trial(result: _Result) -> dict[str, str]:
    """Errors after the last pass, and the cost from the second on, when a scanner knows what to expect."""
    last, later = result["passes"][-1], result["passes"][1:]
    relays, seconds, size = (sum(each[name] for each in later) for name in ("relays", "seconds", "bytes"))
    unreported = f" ({result['error_without_reports']:.1%})" if "error_without_reports" in result else ""
    return {
        "Mean error": f"{last['error']:.1%}{unreported}",
        "Misplaced": f"{last['misplaced']:.1%}",
        "Coverage": "" if last["coverage"] is None else f"{last['coverage']:.0%}",
        "Relays an hour": f"{3600 * relays / seconds:.0f}",
        "MB a relay": f"{size / max(relays, 1) / 1e6:.0f}",
    }


def _span(values: list[float]) -> str:
    return f"{100 * min(values):.0f} to {max(values):.0%}"


def figures(results: Mapping[str, _Result]) -> dict[str, str]:
    trials = {name: _trial(results[name]) for name in _ROWS}
    cost, users, observed = (results[name] for name in ("running-cost", "cost-to-users", "observed-bandwidth"))
    idle_passes = [*results["idle"]["passes"], *results["firewalls"]["passes"]]
    full = [seconds for each in idle_passes for seconds in each["seconds_full"]]
    return {
        "real-tor": table(["Network", *trials["idle"]], ([_ROWS[name], *row.values()] for name, row in trials.items())),
        **{f"error-{name}": f"{results[name]['passes'][-1]['error']:.0%}" for name in ("idle", "internet", "sbws")},
        **{f"speed-{name}": trials[name]["Relays an hour"] for name in ("internet", "sbws")},
        "late-packets": f"{max(results[name]['late_packets'] for name in _ROWS):.0%}",
        "seconds-full": f"{median(full):.0f} s",
        "longest-full": f"{max(full):.0f} s",
        "slowdown": f"{users['probed'][0] / users['quiet'][0] - 1:.0%}",
        "observed-short": _span(observed["short"]),
        "observed-pair": _span(observed["pair"]),
        "flood": _span([*results["flood"]["links"], *results["flood"]["rate_limits"]]),
        "daily-traffic": f"{cost['bytes_a_day'] / 1e9:.0f} GB",
        **{
            f"{who}-cpu": f"{cost[f'{who}_seconds_a_byte'] * _DEFAULT_GIGABYTES * 1e9 / 60:.0f} minutes"
            for who in ("scanner", "tor")
        },
        "tor-memory": f"{cost['tor_memory'] / 1e6:.0f} MB",
    }
