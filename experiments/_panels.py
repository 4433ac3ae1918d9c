"""Figures of several panels, in one style."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtopo.reports.plots import figures

_COLOURS = [
    figures.BLUE,
    figures.ORANGE,
    figures.GREEN,
    figures.VERMILION,
    figures.PURPLE,
    figures.SKY,
    figures.INK,
]
_MARKERS = list("os^DvPX")


def blank(count: int, columns: int = 2) -> tuple[Figure, list[Axes]]:
    """A figure of `count` empty panels."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(6, 3.2 * columns), 2.5 * rows + 0.8), layout="constrained")
    for place in range(count):
        axes = figure.add_subplot(rows, columns, place + 1)
        axes.set_prop_cycle(color=_COLOURS, marker=_MARKERS, markersize=[3.5] * len(_MARKERS))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, figure.axes


def panels(
    data: pd.DataFrame, keys: list[str], title: str, columns: int = 2
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """A panel for each group of rows that share `keys`, whose values fill the `title`."""
    groups = data.groupby(keys, sort=False)
    figure, every = blank(len(groups), columns)
    for axes, (values, _) in zip(every, groups, strict=True):
        axes.set_title(title.format(*values), fontsize=10)
    return figure, [(axes, rows) for axes, (_, rows) in zip(every, groups, strict=True)]


def add_legend(figure: Figure, columns: int = 4) -> None:
    """The labels of the first panel, above all panels."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def error_curve(axes: Axes, x: Sequence[float], scores: pd.DataFrame, label: str) -> None:
    """Error probabilities with their intervals, on an axis that is linear below 0.001 to hold zero."""
    (line,) = axes.plot(x, scores.line_error_rate, label=label, clip_on=False)
    axes.fill_between(x, scores.low, scores.high, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=1e-3, linscale=0.4)
    axes.set_yticks([0, 1e-3, 1e-2, 1e-1], ["0", "0.001", "0.01", "0.1"])
    axes.set(ylabel="Probability of a line error", ylim=(0, 0.4))
    axes.minorticks_off()
