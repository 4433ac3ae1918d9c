"""The map of a report. Each kind of line is one path, so that thousands of them stay quick to zoom."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from plotly.graph_objects import Figure

from jaxtopo.grid import Grid
from jaxtopo.measurements.meter import Meter
from jaxtopo.reports.charts import GREY, INK, PURPLE, styled
from jaxtopo.reports.page import Page, text
from jaxtopo.reports.plots.layout import lay_out

# Beyond this many lines, a dot for each bus would be a blur, and slow.
_FEW = 400
# Beyond this many buses, only the sources have room for their names.
_LABELLED = 70


class Layer(NamedTuple):
    """Lines that stand out."""

    name: str
    lines: Bool[np.ndarray, " lines"]
    colour: str
    dashed: bool = False


def add_map(
    page: Page,
    grid: Grid,
    closed: Bool[np.ndarray, " lines"],
    layers: Sequence[Layer],
    about: Sequence[str],
    meters: Iterable[Meter] = (),
    misfits: Sequence[str] = (),
    *,
    labelled: bool = False,
) -> None:
    """`about` is what to tell of each line under the pointer. A `labelled` map also shows names."""
    places, curves = lay_out(grid, closed)
    middles, few = curves[:, curves.shape[1] // 2], grid.n_lines <= _FEW
    plain = ~np.any([layer.lines for layer in layers], axis=0)
    hover = np.array(
        [f"{text(name)}<br>{text(words)}" for name, words in zip(grid.line_names, about, strict=True)]
    )
    figure = Figure()
    for layer in (Layer("Closed", plain & closed, GREY), Layer("Open", plain & ~closed, GREY, True), *layers):
        if not layer.lines.any():
            continue
        usual = layer.colour == GREY
        line = {
            "color": layer.colour,
            "simplify": False,
            "width": 1.5 if usual else 4,
            "dash": "dot" if layer.dashed else "solid",
        }
        x, y = _path(curves[layer.lines], grid.ends[layer.lines], walked=not layer.dashed)
        group = {"name": layer.name, "legendgroup": layer.name}
        figure.add_scatter(x=x, y=y, mode="lines", line=line, hoverinfo="skip", **group)
        # A switch is too short to see, so each line that stands out has a mark. Text alone draws nothing.
        mark = {"color": layer.colour, "size": 13, "symbol": "circle-open" if layer.dashed else "circle"}
        figure.add_scatter(
            **_points(middles[layer.lines]),
            mode="none" if usual else "markers",
            marker=mark | {"line": {"width": 3 * layer.dashed}},
            hovertext=hover[layer.lines],
            hoverinfo="text",
            showlegend=False,
            **group,
        )
    names = np.array([f"Bus {text(name)}" for name in grid.bus_names])
    for name, buses, mark in (
        ("Bus", ~grid.source & few, {"color": GREY, "size": 5}),
        ("Source", grid.source, {"color": INK, "size": 10, "symbol": "square"}),
        ("Poor fit", np.isin(grid.bus_names, misfits), {"color": PURPLE, "size": 12, "symbol": "x"}),
    ):
        if buses.any():
            shown = {
                "name": name,
                "hovertext": names[buses],
                "hoverinfo": "text",
                "showlegend": name != "Bus",
            }
            figure.add_scatter(**_points(places[buses]), mode="markers", marker=mark, **shown)
    if labelled:
        marked = np.flatnonzero(np.any([layer.lines for layer in layers[1:]], axis=0))
        buses = np.flatnonzero(grid.source | (grid.n_buses <= _LABELLED))
        for points, words, size, side in (
            (places[buses], [grid.bus_names[bus] for bus in buses], 10, "top center"),
            (middles[marked], [grid.line_names[line] for line in marked], 13, "bottom center"),
        ):
            style = {
                "textposition": side,
                "textfont": {"size": size},
                "hoverinfo": "skip",
                "showlegend": False,
            }
            # A mark that does not show keeps the name off the line.
            style["marker"] = {"size": size, "opacity": 0}
            figure.add_scatter(
                **_points(points), mode="markers+text", text=[*map(text, words)], cliponaxis=False, **style
            )
    styled(figure, 600).update_layout(dragmode="pan", margin={"t": 36}, hovermode="closest")
    figure.update_xaxes(visible=False).update_yaxes(visible=False, scaleanchor="x")

    named = [
        *(("line", name, place) for name, place in zip(grid.line_names, middles, strict=True)),
        *(("bus", name, place) for name, place in zip(grid.bus_names, places, strict=True)),
        *(("meter", one.name, places[grid.bus_index(one.bus)]) for one in meters if one.name != one.bus),
    ]
    page.map(
        figure,
        ((kind, name, float(x), float(y)) for kind, name, (x, y) in named),
        "Scroll to zoom, and drag to move. A grid without coordinates is drawn as a tree.",
    )


def _points(places: Float[np.ndarray, "points 2"]) -> dict[str, Float[np.ndarray, " points"]]:
    return {"x": places[:, 0].astype(np.float32), "y": places[:, 1].astype(np.float32)}


def _path(
    curves: Float[np.ndarray, "lines points 2"], ends: Int[np.ndarray, "lines 2"], *, walked: bool
) -> Float[np.ndarray, "2 all"]:
    """Plotly draws an element for each piece between gaps, so straight lines are `walked` there and back."""
    bent = np.abs(curves[:, curves.shape[1] // 2] - curves[:, [0, -1]].mean(axis=1)).max(axis=1) > 1e-9
    bent |= not walked
    gap, onward = np.full(2, np.nan), defaultdict(list)
    points = [point for curve in curves[bent] for point in (*curve, gap)]
    places = dict(
        zip(np.sort(ends[~bent]).ravel().tolist(), curves[~bent][:, [0, -1]].reshape(-1, 2), strict=True)
    )
    for one, other in ends[~bent].tolist():
        onward[one].append(other)
        onward[other].append(one)
    for first in places:
        trail = [first] if onward[first] else []
        points += [gap] * len(trail)
        while trail:
            points.append(places[bus := trail[-1]])
            if onward[bus]:
                trail.append(onward[bus].pop())
                onward[trail[-1]].remove(bus)
            else:
                trail.pop()
    return np.array(points, np.float32).T
