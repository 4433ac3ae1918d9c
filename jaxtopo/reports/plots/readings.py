"""Readings and loads as they were read."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from jaxtopo.reports.plots.figures import BLUE, GREY, INK, PLAIN, SKY, VERMILION, add_legend, save_figure
from jaxtopo.support.text import counted, printable

# More than the figure has pixels for.
_MOST_TIMES, _MOST_METERS = 1500, 600
_LONGEST_NAME = 24


def plot_readings(
    times: Shaped[np.ndarray, " times"],
    voltage_pu: Float[np.ndarray, "times meters"],
    names: Sequence[str],
    loads: pd.DataFrame,
    path: str | Path | None = None,
) -> Figure:
    """The range of the voltages over time, each meter's with its gaps, and `Inspection.loads` if any."""
    heights = [1, 2, 1][: 3 if len(loads) else 2]
    figure = Figure(figsize=(10, 2.2 * sum(heights)), layout="constrained")
    band, image, *rest = figure.subplots(len(heights), height_ratios=heights)
    band.set_title(f"{counted(len(names), 'meter')} at {counted(len(times), 'time')}", loc="left")
    stride, every = -(-len(times) // _MOST_TIMES), -(-len(names) // _MOST_METERS)
    shown = pd.DataFrame(voltage_pu[::stride])
    _draw_range(band, shown)
    picture = image.imshow(
        shown.to_numpy()[:, ::every].T,
        aspect="auto",
        interpolation="nearest",
        cmap=colormaps["viridis"].with_extremes(bad=VERMILION),
    )
    figure.colorbar(picture, ax=image, label="voltage (pu); gaps are red", pad=0.01)
    _name_ticks(image.yaxis, names[::every], 25)
    stamps = times[::stride]
    if stamps.dtype.kind == "M":
        stamps = np.char.replace(np.datetime_as_string(stamps, "m"), "T", " ")
    for ax in (band, image):
        ax.set_xlim(-0.5, len(stamps) - 0.5)
        _name_ticks(ax.xaxis, stamps.tolist(), 6)
    band.tick_params(labelbottom=False)
    if rest:
        _draw_loads(rest[0], loads)
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw_range(ax: Axes, voltages: pd.DataFrame) -> None:
    band = ax.fill_between(voltages.index, voltages.min(axis=1), voltages.max(axis=1), color=SKY, lw=0)
    (line,) = ax.plot(voltages.median(axis=1), color=INK, lw=0.8)
    ax.set_ylabel("voltage (pu)")
    add_legend(ax, [line, band], ["median", "all meters"], loc="lower right", bbox_to_anchor=(1, 1), ncols=2)


def _draw_loads(ax: Axes, loads: pd.DataFrame) -> None:
    at, used = np.arange(len(loads)), loads["used"].to_numpy()
    size = 6 if len(loads) < 100 else 2
    marks = {"nominal": ax.plot(at, loads["nominal_kw"], "_", color=GREY, ms=2 * size)[0]}
    for label, rows, style, colour in (("mean", used, "o", BLUE), ("set aside", ~used, "X", VERMILION)):
        if rows.any():
            (marks[label],) = ax.plot(at[rows], loads["mean_kw"][rows], style, color=colour, ms=size)
    if used.all():
        ax.axhline(0, color=GREY, lw=0.5)
    else:
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="bus", ylabel="load (kW)")
    _name_ticks(ax.xaxis, loads["bus"].tolist(), 40, rotation=90 if len(loads) > 8 else 0)
    add_legend(ax, list(marks.values()), list(marks), loc="lower right", bbox_to_anchor=(1, 1), ncols=3)


def _name_ticks(axis: Axis, names: Sequence[object], most: int, rotation: int = 0) -> None:
    at = range(0, len(names), -(-len(names) // most))
    labels = [printable(str(names[i]))[-_LONGEST_NAME:] for i in at]
    axis.set_ticks(at, labels, fontsize=8, rotation=rotation, **PLAIN)
