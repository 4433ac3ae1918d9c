"""A map of the feeder that sets an estimate against the records or the truth."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.reports.plots import figures
from jaxtopo.reports.plots.labels import Label, draw_labels, draw_names, shortened
from jaxtopo.reports.plots.layout import lay_out
from jaxtopo.support.text import printable

_MOST_LABELS = 24
_MOST_NAMED_BUSES = 50


class _Kind(NamedTuple):
    legend: str
    colour: str
    width: float
    dashes: Any
    marker: str = ""


_CLOSED = _Kind("closed", figures.INK, 1.3, "-")
_OPEN = _Kind("open", figures.GREY, 1.0, (0, (2, 2)))
_CLOSED_ANEW = _Kind("closed, but open in the {}", figures.BLUE, 3.0, "-", "o")
_OPEN_ANEW = _Kind("open, but closed in the {}", figures.VERMILION, 2.4, (0, (2.5, 1.2)), "X")
_UNDETERMINED = _Kind("undetermined", figures.ORANGE, 3.0, (0, (1, 1)), "D")


def plot_topology(
    grid: Grid,
    b: ArrayLike,
    reference: ArrayLike | None = None,
    *,
    reference_name: str = "records",
    probability: ArrayLike | None = None,
    undetermined: ArrayLike | None = None,
    misfit: ArrayLike | None = None,
    title: str = "",
    ax: Axes | None = None,
    path: str | Path | None = None,
) -> Figure:
    """Draw a topology, and label the lines on which it differs from a reference.

    Labels that are left go to the buses that do not fit, and then to the most doubtful lines.

    Args:
        grid: The buses and lines. Unless all buses have a position, they are laid out as a tree.
        b: The estimate: one for each closed line, and zero for each open one.
        reference: The states to compare with, by default the grid's records.
        reference_name: What the legend calls them, such as `"truth"`.
        probability: Each line's probability of being closed, for the labels.
        undetermined: True for each line on which the data cannot tell.
        misfit: True for each bus whose readings do not fit.
        title: Text above the map.
        ax: Where to draw, by default on a new figure.
        path: A file to write the figure to.
    """
    closed = _mask("b", b, grid.n_lines)
    before = _mask("reference", grid.recorded if reference is None else reference, grid.n_lines)
    unsure = _mask("undetermined", undetermined, grid.n_lines)
    odd = _mask("misfit", misfit, grid.n_buses)
    chance = None if probability is None else _vector("probability", probability, grid.n_lines)
    places, curves = lay_out(grid, closed)
    middles = curves[:, curves.shape[1] // 2]
    drawn = curves.reshape(-1, 2)
    low, high = drawn.min(axis=0) - 0.07, drawn.max(axis=0) + 0.07
    side = 9 if grid.n_buses < 500 else 14
    inches = side * (high - low) / (high - low).max()
    figure, ax = figures.axes_for(ax, (max(inches[0], 8), inches[1] + 1))
    # A narrow feeder leaves room at its sides, which the labels can use.
    spare = np.array([max(0, (high - low)[1] * ax.bbox.width / ax.bbox.height - (high - low)[0]) / 2, 0])
    low, high = low - spare, high + spare
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    ax.set_title(printable(title), **figures.PLAIN)

    key: dict[str, Artist] = {}
    colours = np.full(grid.n_lines, "", object)
    thinning = min(1.0, (200 / grid.n_buses) ** 0.3)
    for kind, members in (
        (_CLOSED, closed & before & ~unsure),
        (_OPEN, ~closed & ~before & ~unsure),
        (_CLOSED_ANEW, closed & ~before & ~unsure),
        (_OPEN_ANEW, ~closed & before & ~unsure),
        (_UNDETERMINED, unsure),
    ):
        if members.any():
            name = kind.legend.format(reference_name)
            key[name] = _draw_lines(ax, kind, name, curves[members], middles[members], thinning)
        colours[members] = kind.colour
    key |= _draw_buses(ax, grid, places, odd, thinning)

    def of_line(line: np.integer) -> Label:
        odds = "" if chance is None else _odds(chance[line], unsure[line])
        return Label(middles[line], shortened(grid.line_names[line]) + odds, colours[line])

    def of_bus(bus: np.integer) -> Label:
        return Label(places[bus], f"bus {shortened(grid.bus_names[bus])}", figures.PURPLE)

    doubtful = np.flatnonzero(unsure)
    if chance is not None:
        doubtful = doubtful[np.argsort(np.abs(chance[doubtful] - 0.5), kind="stable")]
    # In order of importance, as only the first are drawn.
    labels = [
        *map(of_line, np.flatnonzero((closed != before) & ~unsure)),
        *map(of_bus, np.flatnonzero(odd)),
        *map(of_line, doubtful),
    ]
    if grid.n_buses <= _MOST_NAMED_BUSES:
        draw_names(ax, [shortened(name, 10) for name in grid.bus_names], places, drawn)
    draw_labels(ax, labels[:_MOST_LABELS], drawn)
    rest = len(labels) - _MOST_LABELS
    figures.add_legend(
        ax,
        list(key.values()),
        list(key),
        title=f"{rest} more are marked but not labelled" if rest > 0 else None,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=3 if len(figure.axes) == 1 else 1,
        handlelength=3.5,
    )
    if path is not None:
        figures.save_figure(figure, path)
    return figure


def _draw_lines(
    ax: Axes,
    kind: _Kind,
    name: str,
    curves: Float[np.ndarray, "lines points 2"],
    middles: Float[np.ndarray, "lines 2"],
    thinning: float,
) -> Artist:
    width, height = (kind.width, 3) if kind.marker else (kind.width * thinning, 1)
    stroke: dict[str, Any] = {"color": kind.colour, "linewidth": width, "linestyle": kind.dashes}
    ax.add_collection(LineCollection(list(curves), label=name, zorder=height, **stroke), autolim=False)
    # A switch may have no length on the map, so the marker alone must show it.
    mark: dict[str, Any] = {"marker": kind.marker, "markersize": 9, "markeredgecolor": "white"}
    if kind.marker:
        ax.plot(*middles.T, linestyle="", color=kind.colour, zorder=5 - (kind is _UNDETERMINED) / 2, **mark)
    return Line2D([], [], **stroke, **mark)


def _draw_buses(
    ax: Axes,
    grid: Grid,
    places: Float[np.ndarray, "buses 2"],
    odd: Bool[np.ndarray, " buses"],
    thinning: float,
) -> dict[str, Artist]:
    ax.plot(*places.T, "o", markersize=3.2 * thinning**2, markeredgewidth=0, color=figures.INK, zorder=4)
    key: dict[str, Artist] = {}
    (key["source"],) = ax.plot(*places[grid.source].T, "s", markersize=9, color=figures.INK, zorder=4)
    if odd.any():
        hollow: dict[str, Any] = {"markersize": 13, "markerfacecolor": "none", "markeredgewidth": 2}
        (key["readings do not fit"],) = ax.plot(*places[odd].T, "^", color=figures.PURPLE, zorder=5, **hollow)
    return key


def _odds(probability: float, undetermined: bool) -> str:
    if 0.01 <= probability <= 0.99:
        return f": {probability:.0%} closed"
    # Such a line is in doubt for a reason that its probability leaves out, such as a misfit nearby.
    if undetermined:
        return ": undetermined"
    return ": >99% closed" if probability > 0.99 else ": <1% closed"


def _vector(name: str, values: ArrayLike, length: int) -> Float[np.ndarray, " length"]:
    array = np.asarray(values, dtype=float)
    if array.shape != (length,):
        raise InputError(f"{name} must have shape ({length},), not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array


def _mask(name: str, values: ArrayLike | None, length: int) -> Bool[np.ndarray, " length"]:
    array = np.zeros(length) if values is None else _vector(name, values, length)
    if not np.isin(array, (0, 1)).all():
        raise InputError(f"{name} must hold only zeros and ones")
    return array == 1
