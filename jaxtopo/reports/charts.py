"""The charts of a report, but for the map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped
from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from jaxtopo.analyses.common.exhibits import Exhibit
from jaxtopo.reports.page import text

# Okabe and Ito's, which readers with any colour vision tell apart.
ORANGE, BLUE, YELLOW, PURPLE, GREY, INK = "#d55e00", "#0072b2", "#e6b400", "#a0409a", "#a9b1ba", "#1c2127"
_GRID = {"gridcolor": "#e8ebee", "zeroline": False, "automargin": True}


def styled(figure: Figure, height: int) -> Figure:
    """With the look that all charts share."""
    legend = {"orientation": "h", "x": 0, "y": 1, "yref": "container", "yanchor": "top"}
    margin = {"l": 10, "r": 10, "t": 56, "b": 10}
    figure.update_layout(template="none", height=height, legend=legend, margin=margin, font={"color": INK})
    return figure.update_xaxes(**_GRID).update_yaxes(**_GRID)


def evidence_chart(exhibit: Exhibit, states: tuple[str, str], marked: str | float | None = None) -> Figure:
    """For each meter its readings and both predictions; and beside those, what each prediction leaves."""
    titles = []
    for meter, readings, predicted in zip(
        exhibit.meters, exhibit.readings, exhibit.predicted.swapaxes(0, 1), strict=True
    ):
        place = (
            ""
            if meter.name == meter.bus and not meter.phase
            else f" (bus {meter.bus} {meter.phase}".rstrip() + ")"
        )
        first, second = 100 * np.sqrt(np.nanmean((readings[None] - predicted) ** 2, axis=1))
        left = "Reading less prediction, %" + (
            f": typically {first:.2f} and {second:.2f}" if marked is None else ""
        )
        titles += [text(f"Meter {meter.name}{place}, pu"), left]
    rows, x = len(exhibit.meters), _axis(exhibit.times)
    figure = make_subplots(
        rows,
        2,
        shared_xaxes="all",
        subplot_titles=titles,
        vertical_spacing=0.28 / rows,
        horizontal_spacing=0.07,
    )
    for row, readings in enumerate(exhibit.readings):

        def add(values: np.ndarray, name: str, colour: str, column: int, row: int = row) -> None:
            style: dict[str, Any] = {"mode": "lines", "line": {"color": colour, "width": 1.4}}
            if colour == INK:
                style = {"mode": "markers", "marker": {"color": INK, "size": 3.5}}
            shown = {"name": name, "legendgroup": name, "showlegend": (row, column) == (0, 1)}
            figure.add_trace(Scatter(x=x, y=values.round(5), **shown, **style), row + 1, column)

        for predicted, name, colour in zip(exhibit.predicted[:, row], states, (ORANGE, BLUE), strict=True):
            add(predicted, text(name), colour, 1)
            add(100 * (readings - predicted), text(name), colour, 2)
        add(readings, "Readings", INK, 1)
    if marked is not None:
        figure.add_vline(on_axis(marked), line={"color": INK, "width": 1, "dash": "dot"})
    figure.update_annotations(font={"size": 12})
    return styled(figure, 100 + 150 * rows)


def timeline(lines: Sequence[str], spells: pd.DataFrame, events: Sequence[tuple[str | float, str]]) -> Figure:
    """`spells` has `line`, `closed`, `start` and `end`. `events` have a time and words."""
    figure = Figure()
    for closed, name, style in (
        (True, "Closed", {"color": BLUE, "width": 12}),
        (False, "Open", {"color": ORANGE, "width": 2, "dash": "dot"}),
    ):
        own = list(spells[spells["closed"] == closed].itertuples())
        x = [value for one in own for value in (on_axis(one.start), on_axis(one.end), None)]
        y = [value for one in own for value in (lines.index(one.line),) * 2 + (None,)]
        figure.add_scatter(x=x, y=y, mode="lines", name=name, line=style, hoverinfo="skip")
    figure.add_scatter(
        x=[on_axis(time) for time, _ in events],
        y=[-1] * len(events),
        mode="markers",
        name="Switching",
        marker={"symbol": "triangle-down", "color": INK, "size": 10},
        hovertext=[text(words) for _, words in events],
        hoverinfo="text",
    )
    styled(figure, 130 + 30 * len(lines))
    return _by_line(figure, lines, first=-1.6)


def factor_chart(findings: pd.DataFrame) -> Figure:
    """Each line's factor with its interval."""
    factor = findings["factor"].to_numpy()
    errors = {
        "array": findings["high"].to_numpy() - factor,
        "arrayminus": factor - findings["low"].to_numpy(),
    }
    figure = Figure(
        Scatter(
            x=factor,
            y=np.arange(len(factor)),
            mode="markers",
            error_x=errors,
            marker={"color": BLUE},
            hoverinfo="x",
        )
    )
    figure.add_vline(1, line={"color": ORANGE, "width": 1.5})
    styled(figure, 110 + 22 * len(factor)).update_xaxes(title="True over recorded impedance")
    return _by_line(figure.update_layout(margin={"t": 20}), findings["name"].to_list(), first=-0.7)


def on_axis(stamp: str | float) -> str | float:
    """A time without its offset, on the clock of the readings."""
    return stamp[:19] if isinstance(stamp, str) else stamp


def _by_line(figure: Figure, lines: Sequence[str], first: float) -> Figure:
    names = {"tickvals": list(range(len(lines))), "ticktext": [text(line) + " " for line in lines]}
    return figure.update_yaxes(**names, range=[len(lines) - 0.3, first], fixedrange=True)


def _axis(times: Shaped[np.ndarray, " times"]) -> list[str | float]:
    return list((np.datetime_as_string(times, "s") if times.dtype.kind == "M" else times).tolist())
