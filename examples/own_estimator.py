"""Simulate, write an estimator, sweep it against the built-in ones over budgets, and plot.

Run it with `python own_estimator.py`. It takes a minute or two, and writes into the working folder.
"""

import tempfile
from collections import defaultdict
from statistics import mean

import numpy as np
from matplotlib.figure import Figure

import diprober

# A fiftieth of the public network, so 2 GB a day here stands for 100 GB.
WORLD = {"network": "public", "conditions": "internet", "scale": 0.02, "days": 14}
BUDGETS = {"1 GB/day": 50, "2 GB/day": 100, "4 GB/day": 200}


class SpareCapacity(diprober.Estimator):
    """The mean of what both probes got together. It leaves out what the clients took meanwhile."""

    needs_m1 = False  # So it also gets short visits, which have no m1.

    def __init__(self) -> None:
        self.totals: defaultdict[int, list[float]] = defaultdict(list)

    def update(self, pairs: diprober.Pairs) -> None:
        for relay, total in zip(pairs.relay, 2 * pairs.shared, strict=True):
            self.totals[relay].append(total)

    def capacities(self) -> diprober.Capacities:
        return diprober.Capacities(np.array([mean(self.totals[relay]) for relay in range(len(self.totals))]))


def main() -> None:
    with tempfile.TemporaryDirectory() as log:
        print(diprober.simulate("plain", log=log, budget="2 GB/day", **WORLD))
        print(measurements := diprober.load(log))
    print(diprober.estimate(measurements, SpareCapacity))

    methods = [SpareCapacity, "plain", "diprober-net"]
    results = diprober.sweep(methods, {"budget": list(BUDGETS)}, seeds=1, output="budgets.csv", **WORLD)
    misplaced = defaultdict(list)
    for row in results:
        if row["metric"] == "misplaced":
            misplaced[row["method"], row["budget"]].append(100 * row["value"])

    axes = (figure := Figure(layout="constrained")).subplots()
    for method in dict.fromkeys(method for method, _ in misplaced):
        axes.plot(list(BUDGETS.values()), [mean(misplaced[method, budget]) for budget in BUDGETS], "o-", label=method)
    axes.set(xlabel="GB a day, for the whole network", ylabel="Misplaced traffic after two weeks, %", ylim=(0, None))
    axes.legend()
    figure.savefig("budgets.png")
    print("Wrote budgets.csv and budgets.png")


if __name__ == "__main__":
    main()
