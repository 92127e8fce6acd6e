"""The figures of a comparison, fit for a paper. `simulate`, `sweep` and `reproduce` all draw them here.

Each takes *series*: for each label, the figures of one run for each seed. Distributions are pooled over the seeds,
and a mean over them has a 95% confidence interval. Colours are Okabe and Ito's, which colour-blind readers tell apart.
"""

import io
import math
import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.arrays import Floats
from estimator.files.writing import write_atomically
from estimator.pairs import CLASS_NAMES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Figures = dict[str, Any]
"""What `Outcome.figures` gives."""
Series = Mapping[str, Sequence[Figures]]
Plots = dict[str, "Figure"]
Folder = str | os.PathLike[str] | None

_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000"
# They keep the lines apart in black and white.
_MARKERS = "os^Dv"
_WIDTH = 7.0
"""Inches, which is the text width of a paper with two columns."""
_LEAST_ERROR = 1e-4
"""Smaller errors are drawn at this one, since the axis is logarithmic."""


def mean_and_margin(values: Sequence[float | None] | Floats) -> tuple[float, float]:
    """The mean over seeds, and half the width of its 95% interval by Student's t. One seed has a margin of NaN."""
    from scipy.special import stdtrit

    numbers = np.array(values, float)
    if len(numbers) < 2:
        return float(numbers.mean()), math.nan
    return float(numbers.mean()), float(stdtrit(len(numbers) - 1, 0.975) * numbers.std(ddof=1) / len(numbers) ** 0.5)


def compared(series: Series, folder: Folder) -> Plots:
    return saved({"errors": errors(series), "convergence": convergence(series), "clients": clients(series)}, folder)


def saved(plots: Plots, folder: Folder) -> Plots:
    """Writes each as PDF and as PNG, if there is a folder."""
    import matplotlib

    for name, figure in plots.items() if folder is not None else ():
        for suffix in ("pdf", "png"):
            # Publishers refuse the Type 3 fonts that are the default.
            with matplotlib.rc_context({"pdf.fonttype": 42}):
                figure.savefig(content := io.BytesIO(), format=suffix, dpi=200)
            write_atomically(Path(folder or ".", f"{name}.{suffix}"), content.getvalue())
    return plots


def errors(series: Series) -> "Figure":
    """The distribution of the relays' errors in each class."""
    figure, panels = _figure(3, 1.1 + 0.27 * len(series), sharex=True, sharey=True)
    for axes, kind in zip(panels, CLASS_NAMES, strict=True):
        values = [100 * np.maximum(_pooled(runs, kind), _LEAST_ERROR) for runs in series.values()]
        _boxes(axes, series, values, np.maximum(100 * _means(series, "share_error", kind), 100 * _LEAST_ERROR))
        axes.set_title(f"{kind.capitalize()}s", fontsize=9)
    figure.supxlabel("Error of a relay's share, % (quartiles, 5th and 95th percentiles, and mean)", fontsize=9)
    return figure


def convergence(series: Series) -> "Figure":
    """The misplaced traffic and the quartiles of the relays' errors after each epoch, averaged over the seeds."""
    from matplotlib.ticker import MaxNLocator

    figure, (left, right) = _figure(2, 2.6 + 0.18 * math.ceil(len(series) / 3), sharex=True)
    for (label, runs), colour, marker in zip(series.items(), cycle(_COLOURS), cycle(_MARKERS)):
        by_epoch = list(zip(*(run["by_epoch"] for run in runs), strict=True))
        epochs = np.arange(1, len(by_epoch) + 1)
        style = {"color": colour, "marker": marker, "markersize": 3, "markevery": math.ceil(len(epochs) / 12)}
        mean, margin = 100 * np.array([mean_and_margin([run["misplaced"] for run in each]) for each in by_epoch]).T
        left.plot(epochs, mean, label=_literal(label), **style)  # type: ignore[arg-type]
        left.fill_between(epochs, mean - margin, mean + margin, color=colour, alpha=0.15, linewidth=0)
        low, median, high = 100 * np.mean([[run["share_error_quartiles"] for run in each] for each in by_epoch], 1).T
        right.plot(epochs, median, **style)  # type: ignore[arg-type]
        right.fill_between(epochs, low, high, color=colour, alpha=0.15, linewidth=0)

    first = next(iter(series.values()))
    left.set_title(f"Mean of {len(first)} seeds, with its 95% interval" if len(first) > 1 else "One seed", fontsize=9)
    right.set_title("The median relay, and the quartiles", fontsize=9)
    for axes, what in ((left, "Misplaced traffic, %"), (right, "Error of a relay's share, %")):
        axes.set(xlabel="Day" if "by_day" in first[0] else "Epoch", ylabel=what, ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    _legend(figure, series)
    return figure


def clients(series: Series) -> "Figure":
    """The clients' bandwidth under the final weights, and how many of them meet a full relay."""
    figure, (left, right) = _figure(2, 1.0 + 0.27 * len(series), sharey=True)
    values = [_pooled(runs, "clients") / 1000 for runs in series.values()]
    _boxes(left, series, values, _means(series, "path_bandwidth", "mean") / 1000)
    left.set_xlabel("Client bandwidth, kB/s\n(quartiles, 5th and 95th percentiles, and mean)")
    mean, margin = 100 * np.array([mean_and_margin([run["overloaded"] for run in runs]) for runs in series.values()]).T
    colours = [colour for _, colour in zip(series, cycle(_COLOURS))]
    right.barh(range(len(series)), mean, 0.6, xerr=np.nan_to_num(margin), color=colours, alpha=0.7)
    right.set(xlabel="Flows on an overloaded relay, %", xlim=(0, None))
    return figure


def over_settings(series: Mapping[str, Mapping[str, Sequence[Figures]]], varied: str) -> "Figure":
    """Each method's misplaced traffic under each setting of a sweep. `series` is by method, and then by setting."""
    figure, (axes,) = _figure(1, 2.6 + 0.18 * math.ceil(len(series) / 3))
    for (label, settings), colour, marker in zip(series.items(), cycle(_COLOURS), cycle(_MARKERS)):
        found = [mean_and_margin([run["misplaced"] for run in runs]) for runs in settings.values()]
        mean, margin = 100 * np.array(found).T
        names = [*map(_literal, settings)]
        axes.errorbar(names, mean, np.nan_to_num(margin), label=_literal(label), color=colour, marker=marker, capsize=3)
    axes.set(xlabel=_literal(varied), ylabel="Misplaced traffic, %\n(mean and 95% interval)", ylim=(0, None))
    _legend(figure, series)
    return figure


def capacities(capacity: Floats, classes: Any) -> "Figure":
    """The distribution of a network's capacities in each class."""
    figure, (axes,) = _figure(1, 2.8)
    for number, name in enumerate(CLASS_NAMES):
        rates = capacity[classes == number] / 1000
        axes.ecdf(rates, label=f"{len(rates):,} {name}s", color=_COLOURS[number])
    _make_logarithmic(axes)
    axes.set(xlabel="Capacity, kB/s", ylabel="Share of the class at or below")
    axes.legend(frameon=False, fontsize=8)
    return figure


def _figure(columns: int, height: float, **sharing: Any) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    figure = Figure((_WIDTH, height), layout="constrained")
    panels = list(figure.subplots(1, columns, squeeze=False, **sharing)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=8)
        axes.xaxis.label.set_size(9)
        axes.yaxis.label.set_size(9)
    return figure, panels


def _pooled(runs: Sequence[Figures], name: str) -> Floats:
    """A run's percentiles stand for all its values."""
    return np.concatenate([run["percentiles"][name] for run in runs], dtype=float)


def _means(series: Series, metric: str, name: str) -> Floats:
    return np.array([mean_and_margin([run[metric][name] for run in runs])[0] for runs in series.values()])


def _boxes(axes: "Axes", series: Series, values: Sequence[Floats], means: Floats) -> None:
    drawn = axes.boxplot(
        values,
        positions=range(len(series)),
        orientation="horizontal",
        widths=0.6,
        whis=(5, 95),
        showfliers=False,
        patch_artist=True,
        medianprops={"color": "black"},
        manage_ticks=False,
    )
    for box, colour in zip(drawn["boxes"], cycle(_COLOURS)):
        box.set(facecolor=colour, alpha=0.7)
    axes.plot(means, range(len(series)), "D", color="white", markeredgecolor="black", markersize=3, zorder=3)
    if any(map(np.any, values)):
        _make_logarithmic(axes)
    axes.set_yticks(range(len(series)), [*map(_literal, series)])
    axes.set_ylim(len(series) - 0.5, -0.5)


def _make_logarithmic(axes: "Axes") -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high < 5 * low:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    elif high < 100 * low:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _legend(figure: "Figure", series: Mapping[str, object]) -> None:
    if list(series) != [""]:  # A single outcome has no label.
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=8)


def _literal(label: str) -> str:
    """Matplotlib would read what stands between dollar signs as a formula."""
    return label.replace("$", r"\$")
