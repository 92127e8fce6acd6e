"""The paper's figures, from our runs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from estimator.pairs import CLASS_NAMES
from sim.flow.network.relays import Relays
from sim.flow.sweep import Figures

_COLOURS = ("#0072b2", "#e69f00", "#009e73")
_PLAIN = FuncFormatter(lambda value, position: f"{value:,.10g}")


def capacities(relays: Relays, path: Path) -> None:
    figure = Figure((6.5, 3.4), layout="constrained")
    axes = _tidied(figure.subplots())
    for number, name in enumerate(CLASS_NAMES):
        rates = relays.capacity[relays.classes == number] / 1e3
        axes.ecdf(rates, label=f"{name} ({len(rates)})", color=_COLOURS[number])
    axes.set(xlabel="Capacity, kB/s", ylabel="Share of the class at or below", title="The paper's network")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def error_boxes(methods: Mapping[str, list[Figures]], title: str, path: Path) -> None:
    figure = Figure((10, 1.3 + 0.36 * len(methods)), layout="constrained")
    for number, axes in enumerate(figure.subplots(1, 3, sharex=True, sharey=True)):
        errors = [
            100
            * np.concatenate(
                [np.array(r["relays"]["share_error"])[np.array(r["relays"]["class"]) == number] for r in runs]
            )
            for runs in methods.values()
        ]
        axes.boxplot(
            [np.maximum(values, 0.01) for values in errors],
            positions=range(len(methods), 0, -1),
            orientation="horizontal",
            whis=(5, 95),
            showfliers=False,
            showmeans=True,
            patch_artist=True,
            boxprops={"facecolor": _COLOURS[number], "alpha": 0.6},
            medianprops={"color": "black"},
            meanprops={
                "marker": "D",
                "markerfacecolor": "white",
                "markeredgecolor": "black",
                "markersize": 4,
            },
        )
        _tidied(axes).set(title=CLASS_NAMES[number], xlabel="Error of the share, %")
        axes.set_yticks(range(len(methods), 0, -1), list(methods))
    figure.suptitle(f"{title} (boxes: quartiles; whiskers: 5-95%; diamonds: means)")
    figure.savefig(path, dpi=100)


def path_bandwidth(methods: Mapping[str, list[Figures]], path: Path) -> None:
    figure = Figure((7.5, 1.3 + 0.33 * len(methods)), layout="constrained")
    axes = _tidied(figure.subplots())
    for row, runs in enumerate(methods.values()):
        mean, std, least, most = (
            np.mean([r["path_bandwidth"][s] or 1 for r in runs]) / 1e3 for s in ("mean", "std", "min", "max")
        )
        axes.plot([least, most], [row, row], color="grey", marker="|")
        axes.plot(
            [max(mean - std, least), mean + std],
            [row, row],
            color=_COLOURS[0],
            linewidth=7,
            solid_capstyle="butt",
        )
        axes.plot(mean, row, "D", color="white", markeredgecolor="black", markersize=4)
    axes.set_yticks(range(len(methods)), list(methods))
    axes.invert_yaxis()
    axes.set(xlabel="Clients' bandwidth, kB/s", title="Full load: mean, standard deviation and range")
    figure.savefig(path, dpi=110)


def _tidied(axes: Axes) -> Axes:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="x", alpha=0.25)
    return axes
