"""The manual's charts of the simulated month."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from benchmarks.pages import IMAGES
from estimator.support.arrays import Floats
from sim.flow.results import Day, Snapshot

_OURS, _CONSENSUS = "#0072b2", "#d55e00"
_MEGABYTES = 0.05, 300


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
    axes.set(xscale="log", xlabel="Budget, GB a day", ylabel="Misplaced traffic on day 30, %", ylim=(0, 20))
    axes.set_xticks(budgets, list(map(str, budgets)))
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="center right")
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
