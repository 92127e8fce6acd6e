"""A month under a budget, simulated: python -m benchmarks.weeks"""

import argparse
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from diprober.text.tables import aligned
from estimator.methods.names import DEFAULT_METHOD
from estimator.pairs import Mark, Pairs
from sim.flow.results import Day
from sim.flow.scenario import build_scenario
from sim.flow.weeks import Weeks

_MONTH = {
    "network": "public",
    "conditions": "internet",
    "days": 30,
    "daily_churn": 0.004,
    "daily_capacity_changes": 0.003,
}
_TWO_WEEKS = 14 * 24
_BUDGETS, _SMALL = (15, 50, 100, 200, 400, 1500, 6600), 0.2


class Watcher:
    """Follows each newcomer until it is measured, and each changed relay for two weeks."""

    def __init__(self, weeks: Weeks) -> None:
        self._weeks, relays = weeks, weeks.population
        self._identity, self._capacity = relays.identity.copy(), relays.capacity.copy()
        self._arrived: dict[int, int] = {}
        self._changed: dict[int, int] = {}
        self._seen: set[int] = set()
        self._first_pass_is_over = False
        self.waits: list[float] = []
        self.errors: list[float] = []
        self.visits, self.received = Counter[str](), Counter[str]()

    def __call__(self, pairs: Pairs) -> None:
        relays, ours, hour = self._weeks.population, self._weeks.services[0], self._weeks.epoch - 1
        is_new = relays.identity != self._identity
        for seat in np.flatnonzero(is_new | (relays.capacity != self._capacity)).tolist():
            self._changed.pop(seat, None)
            if self._first_pass_is_over:
                (self._arrived if is_new[seat] else self._changed)[seat] = hour
        self._identity, self._capacity = relays.identity.copy(), relays.capacity.copy()
        self._first_pass_is_over |= bool(np.isfinite(ours.vote[relays.is_listed]).mean() > 0.995)
        for seat in np.flatnonzero(np.isfinite(ours.readings.ended)).tolist():
            if seat in self._arrived:
                # From the consensus that first listed it.
                self.waits.append(hour - self._arrived.pop(seat) + ours.readings.ended[seat] / 3600)
            is_short, relay = ours.readings.marks[seat] & Mark.SHORT, int(relays.identity[seat])
            kind = "short" if is_short else "full" if relay in self._seen else "first"
            self.visits[kind], self.received[kind] = (
                self.visits[kind] + 1,
                self.received[kind] + ours.readings.received[seat],
            )
            self._seen.add(relay)
        due = [seat for seat, changed in self._changed.items() if hour - changed == _TWO_WEEKS]
        self.errors += np.nan_to_num(np.abs(ours.vote[due] / relays.capacity[due] - 1), nan=1).tolist()


def _run(name: str, gigabytes: float, scale: float, keys: dict[str, Any]) -> tuple[list[Day], list[str]]:
    """The budget shrinks with the network."""
    scaled = {"budget": f"{gigabytes * scale}GB/day", "scale": scale}
    weeks, started = Weeks(build_scenario(_MONTH | scaled | keys), DEFAULT_METHOD), time.process_time()
    days = (outcome := weeks.run(watcher := Watcher(weeks))).by_day
    costs = (watcher.received[kind] / max(watcher.visits[kind], 1) / 1e6 for kind in ("first", "full", "short"))
    return days, [
        name,
        f"{gigabytes:g}",
        f"{days[-1].misplaced:.2%}",
        f"{days[-1].coverage or 0:.0%}",
        f"{outcome.last_pass.filled:.1%}",
        f"{days[-1].consensus_misplaced:.1%}",
        f"{max(day.bytes for day in days) / (1e9 * gigabytes * scale):.3f}",
        next((str(day.day) for day in days if day.measured > 0.99), "-"),
        f"{np.median(watcher.waits):.1f}" if watcher.waits else "-",
        f"{np.median(watcher.errors):.0%} of {len(watcher.errors)}" if watcher.errors else "-",
        " / ".join(f"{cost:.0f}" for cost in costs),
        f"{time.process_time() - started:.0f}",
    ]


def _draw(runs: list[list[Day]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, label in (
        ("consensus_misplaced", "The consensus, with one DiProber of five"),
        ("misplaced", "DiProber's vote"),
    ):
        shares = [100 * getattr(days[-1], name) for days in runs]
        axes.plot(_BUDGETS, shares, "o-", label=label)
        for point in zip(_BUDGETS, shares, strict=True):
            axes.annotate(f"{point[1]:.1f}", point, xytext=(3, 6), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", xlabel="GB a day", ylabel="Misplaced traffic on day 30, %", ylim=(0, 20))
    axes.set_xticks(_BUDGETS, list(map(str, _BUDGETS)))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="center right")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["month", "consensus", "budgets"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replay", help="month: a table of days, for one more row")
    parser.add_argument("--chart", type=Path, default=Path("docs/img/budgets.png"))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    parts: dict[str, list[tuple[str, float, float, dict[str, Any]]]] = {
        "month": [("default", 100, 1, {}), ("no reports", 100, 1, {"reports": False}), ("half", 50, 1, {})],
        "consensus": [
            *((f"{count} of 5", 100, _SMALL, {"diprobers": count}) for count in (1, 3, 5)),
            ("floods ignored", 100, _SMALL, {"floods_raise_votes": False}),
            ("no short visits", 100, _SMALL, {"short_visits": False}),
        ],
        "budgets": [("", gigabytes, _SMALL, {}) for gigabytes in _BUDGETS],
    }
    if options.replay:
        parts["month"].append(("replayed", 100, 1, {"network": options.replay, "daily_churn": 0}))
    tasks = (delayed(_run)(*task, keys | {"seed": options.seed}) for *task, keys in parts[options.part])
    runs, rows = zip(*Parallel(options.jobs)(tasks), strict=True)
    header = [
        "",
        "GB a day",
        "misplaced",
        "coverage",
        "filled",
        "consensus",
        "worst day",
        "first pass, days",
    ]
    print(
        aligned([*header, "newcomer, h", "changed, two weeks on", "MB: first / full / short", "CPU s"], list(rows)),
        end="",
    )
    if options.part == "budgets":
        _draw(list(runs), options.chart)


if __name__ == "__main__":
    main()
