"""Errors against the number of samples."""

from collections.abc import Iterable
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtopo.errors import InputError
from jaxtopo.reports.plots import figures
from jaxtopo.support.text import printable
from jaxtopo.sweeps import SweepResult

_DASHES = (":", "--", "-.", "-")
_LINEAR_BELOW = 0.1


def plot_errors(
    results: Iterable[SweepResult], *, title: str = "", ax: Axes | None = None, path: str | Path | None = None
) -> Figure:
    """Line errors per run against the number of samples, with 95% intervals, a curve for each method.

    The error axis is logarithmic above 0.1 and linear below, so that zero has a place.

    Args:
        results: What `sweep` returned.
        title: Text above the plot.
        ax: Where to draw, by default on a new figure.
        path: A file to write the figure to.
    """
    curves: dict[str, list[SweepResult]] = {}
    for result in results:
        curves.setdefault(result.method, []).append(result)
    if not curves:
        raise InputError("there are no results to plot")
    figure, ax = figures.axes_for(ax, (6.5, 5))
    handles = []
    styles = zip(
        curves.values(), cycle(figures.COLOURS), cycle(_DASHES), cycle(figures.MARKERS), strict=False
    )
    for place, (curve, colour, dashes, marker) in enumerate(styles):
        rows = sorted((r.samples, r.mean_line_errors, *r.mean_line_errors_interval) for r in curve)
        samples, mean, low, high = np.array(rows).T
        # A slight shift keeps the intervals of different methods apart.
        shifted = samples * 1.015 ** (place - (len(curves) - 1) / 2)
        ax.vlines(shifted, low, high, color=colour, linewidth=1)
        handles += ax.plot(shifted, mean, color=colour, linestyle=dashes, marker=marker, clip_on=False)

    every = [result for curve in curves.values() for result in curve]
    counts = sorted({result.samples for result in every})
    top = 1.3 * max(1, *(result.mean_line_errors_interval[1] for result in every))
    levels = [0, *(level for power in range(-1, 5) for step in (1, 3) if (level := step * 10**power) <= top)]
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.4)
    ax.set_xticks(counts, [str(count) for count in counts])
    ax.set_yticks(levels, [f"{level:g}" for level in levels])
    ax.minorticks_off()
    ax.set(
        xlabel="Samples",
        ylabel="Line errors per run",
        xlim=(counts[0] / 1.2, counts[-1] * 1.2),
        ylim=(0, top),
    )
    ax.set_title(printable(title), **figures.PLAIN)
    ax.grid(axis="y", color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    figures.add_legend(
        ax,
        handles,
        list(curves),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.5,
        ncols=2,
        handlelength=3,
    )
    if path is not None:
        figures.save_figure(figure, path)
    return figure
