"""Stated probabilities against errors."""

from collections.abc import Iterable
from itertools import cycle
from pathlib import Path
from typing import Protocol

import numpy as np
from matplotlib.figure import Figure

from jaxtopo.reports.plots import figures
from jaxtopo.scoring.totals import Bin

_LEAST = 1e-4
"""Chances below this are drawn on a linear scale, so that zero has a place."""


class Calibrated(Protocol):
    """A result of `score` or of `sweep`."""

    @property
    def method(self) -> str: ...

    @property
    def calibration(self) -> tuple[Bin, ...]: ...


def plot_calibration(results: Iterable[Calibrated], *, path: str | Path | None = None) -> Figure:
    """The share of answers that are wrong against the share that their probabilities expect.

    There is a curve for each result, with 95% intervals. Above the diagonal a method is too sure.

    Args:
        results: What `sweep` returned, or the `results` of `score`.
        path: A file to write the figure to.
    """
    results = list(results)
    kinds = ["lines", *{row.kind for result in results for row in result.calibration} - {"lines"}]
    figure = Figure(figsize=(1.8 + 4.4 * len(kinds), 4.4), layout="constrained")
    for kind, ax in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
        ax.fill_between([0, 1], [0, 1], 1, color="0.95", linewidth=0)
        ax.plot([0, 1], [0, 1], color=figures.GREY, linewidth=1)
        ax.text(0.03, 0.97, "too sure", color="0.4", va="top", transform=ax.transAxes)
        handles = []
        for result, colour, marker in zip(results, cycle(figures.COLOURS), cycle(figures.MARKERS)):
            rows = [
                (row.expected / row.count, row.wrong / row.count, *row.interval)
                for row in result.calibration
                if row.kind == kind
            ]
            expected, wrong, low, high = np.reshape(rows, (-1, 4)).T
            ax.vlines(expected, low, high, color=colour, linewidth=1, alpha=0.6)
            handles += ax.plot(expected, wrong, color=colour, marker=marker, clip_on=False, in_layout=False)
        ticks = [0, _LEAST, 1e-3, 0.01, 0.1, 1]
        for set_scale, set_ticks in ((ax.set_xscale, ax.set_xticks), (ax.set_yscale, ax.set_yticks)):
            set_scale("symlog", linthresh=_LEAST, linscale=0.9)
            set_ticks(ticks, [f"{100 * tick:g}%" for tick in ticks])
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Stated chance of being wrong", ylabel="Share that was wrong")
        ax.set_title("Lines that could be open" if kind == "lines" else "Meters")
        ax.spines[["top", "right"]].set_visible(False)
    names = [result.method for result in results]
    figures.add_legend(ax, handles, names, loc="upper left", bbox_to_anchor=(1.02, 1))
    if path is not None:
        figures.save_figure(figure, path)
    return figure
