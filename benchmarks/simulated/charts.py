"""The manual's charts of the simulated month, and of one relay's belief."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.pages import IMAGES
from estimator.arrays import Floats
from estimator.methods.net.belief import LOG_CAPACITIES, Beliefs
from sim.flow.results import Day, Snapshot

_OURS, _CONSENSUS = "#0072b2", "#d55e00"
_MEGABYTES = 0.05, 300
# Each visit's reading in MB/s, whether it is a lower bound, and what it does to the belief.
_VISITS = (
    (10.3, False, "The first reading gives a t distribution."),
    (9.7, False, "A second narrows it."),
    (7.0, True, "A lower bound below the belief says little."),
    (10.0, False, "A third reading narrows it again."),
    (19.0, False, "One wild reading leaves two possibilities."),
    (20.0, False, "The next agrees, so the capacity has changed."),
)


def draw_budgets(last_days: Mapping[int, Day]) -> None:
    figure, budgets = Figure(figsize=(6.4, 3.6), layout="constrained"), list(last_days)
    axes = figure.subplots()
    for name, label, colour in (
        ("consensus_misplaced", "The consensus, with one DiProber among five scanners", _CONSENSUS),
        ("misplaced", "DiProber's vote", _OURS),
    ):
        shares = [100 * getattr(day, name) for day in last_days.values()]
        axes.plot(budgets, shares, "o-", label=label, color=colour)
        for point in zip(budgets, shares, strict=True):
            axes.annotate(f"{point[1]:.1f}", point, xytext=(3, 6), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", xlabel="Budget, GB a day", ylabel="Misplaced traffic on day 30, %", ylim=(0, 24))
    axes.set_xticks(budgets, list(map(str, budgets)))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    figure.savefig(IMAGES / "budgets.png", dpi=120)


def draw_estimates(capacities: Floats, weights: Floats, final: Snapshot) -> None:
    """The weights are scaled to the capacities' total, since only their proportions matter to clients."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    panels = (
        ("Without DiProber", "Consensus weight", capacities, weights * capacities.sum() / weights.sum(), _CONSENSUS),
        ("After 30 days at 100 GB a day", "DiProber's estimate", final.truth, final.estimate, _OURS),
    )
    for axes, (title, label, truth, found, colour) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.loglog(truth / 1e6, found / 1e6, ".", color=colour, markersize=2, alpha=0.3, markeredgewidth=0)
        axes.plot(_MEGABYTES, _MEGABYTES, color="black", linewidth=0.4)
        axes.set(title=title, xlabel="True capacity, MB/s", ylabel=f"{label}, MB/s", xlim=_MEGABYTES, ylim=_MEGABYTES)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, position: f"{value:g}"))
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"{len(capacities):,} simulated relays, a dot for each")
    figure.savefig(IMAGES / "estimates.png", dpi=110)


def draw_belief() -> None:
    """The visits are ten days apart, and their readings have 7% noise."""
    figure, beliefs = Figure(figsize=(7.2, 5.4), layout="constrained"), Beliefs()
    rows = figure.subplots(len(_VISITS), sharex=True)
    for turn, (axes, (rate, is_bound, caption)) in enumerate(zip(rows, _VISITS, strict=True)):
        reading = 0, 10.0 * 86400 * turn, np.log(rate * 1e6), 0.07, is_bound
        beliefs.update(*(np.array([value]) for value in reading))
        axes.fill_between(np.exp(LOG_CAPACITIES) / 1e6, beliefs.rows[0], color=_OURS, alpha=0.6, linewidth=0)
        axes.plot(rate, 0, ">" if is_bound else "o", color=_CONSENSUS, clip_on=False, zorder=3)
        axes.set_title(f"Day {10 * turn}. {caption}", loc="left", fontsize=9)
        axes.set(xscale="log", xlim=(6, 28), ylim=(0, 0.2), yticks=[])
        axes.spines[["top", "right", "left"]].set_visible(False)
    ticks = [6, 8, 10, 14, 20, 28]
    rows[-1].set_xticks(ticks, list(map(str, ticks)))
    rows[-1].minorticks_off()
    rows[-1].set_xlabel("Capacity, MB/s. The belief is blue, and the visit's reading is orange.")
    figure.savefig(IMAGES / "belief.png", dpi=110)
