"""The report of `discover`: each transformer's tree, with its doubts."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from plotly.graph_objects import Figure

from jaxtopo.analyses.discover import Discovery, Transformer
from jaxtopo.constants import DECISIVE
from jaxtopo.errors import some
from jaxtopo.io.description import without_folders
from jaxtopo.reports.charts import BLUE, GREY, INK, ORANGE, PURPLE, YELLOW, styled
from jaxtopo.reports.page import Page, text
from jaxtopo.support.text import chance, counted

_COLOURS = {"a": ORANGE, "b": BLUE, "c": PURPLE}
# Beyond this many meters, their names show only under the pointer.
_LABELLED = 60
_ASSUMED = (
    "Each network is taken to be a tree that did not change within the window.",
    "A bus with no meter and no fork cannot be seen.",
    "Forks that the readings cannot order are shown as one.",
)


def page_of(result: Discovery) -> Page:
    """With several transformers it opens on a table of them."""
    page = Page("What the meters show", result.overview)
    if result.transformers[1:]:
        rows, sections = [], []
        for number, one in enumerate(result.transformers):
            meters, forks = (
                table[table["transformer"] == one.name] for table in (result.meters, result.forks)
            )
            doubts = [int((table["probability"] < DECISIVE).sum()) for table in (meters, forks)]
            cells = one.name, one.meters, doubts[0], len(forks), doubts[1], f"{one.status} {one.message}"
            rows.append((number, cells, " ".join(meters["name"])))
            own = Page(f"Transformer {one.name}", f"{counted(one.meters, 'meter')}.")
            sections.append(_add_tree(own, result, one).section())
        headers = ("Transformer", "Meters", "In doubt", "Branches", "In doubt", "Status")
        page.networks(headers, rows, sections, "Find a transformer or a meter")
    elif result.transformers:
        _add_tree(page, result, result.transformers[0])
    page.basis(result.inputs, (*without_folders(result.warnings, result.paths), *_ASSUMED))
    return page


def _add_tree(page: Page, result: Discovery, transformer: Transformer) -> Page:
    meters, branches, forks = (
        table[table["transformer"] == transformer.name]
        for table in (result.meters, result.branches, result.forks)
    )
    if len(branches):
        assert result.grid
        names = [transformer.name, *branches["to_bus"]]
        given = np.array(
            [result.grid.buses[result.grid.bus_index(bus)].position or (np.nan,) * 2 for bus in names]
        )
        on_map = bool(np.isfinite(given).all() and np.ptp(given, axis=0).any())
        places = (
            (given - given.min(axis=0)) / np.ptp(given, axis=0).max() if on_map else _by_resistance(branches)
        )
        at = dict(zip(names, places, strict=True))
        caption = (
            "Meters are where the table has them, and each fork is drawn amid its own."
            if on_map
            else "To the right is further from the transformer, by resistance."
        )
        named = [("meter", row.name, row.bus) for row in meters.itertuples()] + [
            ("bus", name, name) for name in names
        ]
        page.map(
            _figure(meters, branches, at, on_map),
            ((kind, name, at[bus][0], at[bus][1]) for kind, name, bus in named),
            f"{caption} A number is the probability that a line feeds just the meters beyond it.",
        )
        page.heading("Branches with several meters")
        rows = (
            (row.to_bus, some(row.meters, 4), _size(row), chance(row.probability))
            for row in forks.itertuples()
        )
        page.table(
            (
                "To",
                "Meters beyond",
                "One phase, 90% interval" if transformer.in_ohms else "Length",
                "Probability",
            ),
            rows,
        )
    if len(doubtful := meters[meters["probability"] < DECISIVE]):
        page.heading("Meters whose transformer or phase is in doubt")
        page.table(
            ("Meter", "Phase", "Probability"),
            ((row.name, row.phase, chance(row.probability)) for row in doubtful.itertuples()),
        )
    return page


def _size(row: tuple) -> str:
    r, low, high, share = (getattr(row, key) for key in ("r_ohm", "r_low_ohm", "r_high_ohm", "share"))
    if np.isnan(r):
        return f"{share:.0%} of the longest way"
    return f"{1000 * r:.1f} mΩ ({1000 * low:.1f} to {1000 * high:.1f})"


def _by_resistance(branches: pd.DataFrame) -> Float[np.ndarray, "1+branches 2"]:
    """Each meter has a row, and each fork lies midway between its outer lines."""
    number = {bus: index for index, bus in enumerate(branches["to_bus"], 1)}
    children: list[list[int]] = [[] for _ in range(len(number) + 1)]
    places, sizes = np.zeros((len(children), 2)), [0, *branches["meters"].map(len)]
    for row in branches.itertuples():
        above = number.get(row.from_bus, 0)
        children[above].append(number[row.to_bus])
        places[number[row.to_bus], 0] = places[above, 0] + row.share
    order, waiting, rows = [], [0], 0
    while waiting:
        order.append(node := waiting.pop())
        waiting += sorted(children[node], key=lambda one: -sizes[one])
        rows += not children[node]
        places[node, 1] = -rows
    for node in (one for one in reversed(order) if children[one]):
        places[node, 1] = (places[children[node], 1].min() + places[children[node], 1].max()) / 2
    return np.asarray(places / (1, rows))


def _figure(meters: pd.DataFrame, branches: pd.DataFrame, at: dict[str, np.ndarray], on_map: bool) -> Figure:
    figure, sure, few = Figure(), branches["probability"] >= DECISIVE, len(meters) <= _LABELLED
    main = branches["to_bus"].isin(branches["from_bus"])
    for name, chosen, line in (
        ("To one meter", ~main, {"color": GREY, "width": 1}),
        ("Sure", main & sure, {"color": INK, "width": 3}),
        ("In doubt", main & ~sure, {"color": YELLOW, "width": 3, "dash": "dot"}),
    ):
        if not len(own := branches[chosen]):
            continue
        start, end = (np.array([at[bus] for bus in own[key]]) for key in ("from_bus", "to_bus"))
        corner = start if on_map else np.column_stack([start[:, 0], end[:, 1]])
        x, y = np.stack([start, corner, end, np.nan * end], axis=1).reshape(-1, 2).T
        figure.add_scatter(x=x, y=y, mode="lines", line=line, name=name, legendgroup=name, hoverinfo="skip")
        about = [
            f"{text(row.name)}<br>{_size(row)}<br>probability {chance(row.probability)}"
            for row in own.itertuples()
        ]
        labels = [f"{one:.2f}" if name == "In doubt" else "" for one in own["probability"]]
        x, y = ((corner + end) / 2).T
        shown = {"text": labels, "textposition": "top center", "hovertext": about, "hoverinfo": "text"}
        figure.add_scatter(x=x, y=y, mode="text", legendgroup=name, showlegend=False, **shown)
    # The channels of one meter lie at one bus, so each has a smaller mark than the last.
    sizes = 9 + 5 * meters.groupby("bus").cumcount(ascending=False)
    for size in sorted(set(sizes), reverse=True):
        for phase, own in meters[sizes == size].groupby("phase"):
            x, y = np.transpose([at[bus] for bus in own["bus"]])
            mark = {"color": _COLOURS[str(phase)], "size": size * (1 if few else 0.7), "opacity": 1}
            mark["symbol"] = np.where(own["probability"] >= DECISIVE, "circle", "diamond-open")
            about = [
                f"{text(row.name)}<br>phase {phase}, probability {chance(row.probability)}"
                for row in own.itertuples()
            ]
            shown = {"hovertext": about, "hoverinfo": "text", "legendgroup": phase}
            figure.add_scatter(x=x, y=y, mode="markers", marker=mark, showlegend=False, **shown)
    keys = [(f"Phase {phase}", phase, _COLOURS[phase], "circle") for phase in sorted(set(meters["phase"]))]
    keys += [("Group in doubt", "", INK, "diamond-open")] * bool((meters["probability"] < DECISIVE).any())
    for name, group, colour, symbol in keys:
        mark = {"color": colour, "symbol": symbol, "size": 9}
        figure.add_scatter(x=[None], y=[None], mode="markers", marker=mark, name=name, legendgroup=group)
    ends = meters.drop_duplicates("bus") if few else meters[:0]
    source = branches["from_bus"].iloc[0]
    x, y = np.transpose([at[bus] for bus in (source, *ends["bus"])])
    mark = {"color": INK, "symbol": "square", "size": 14, "opacity": [1, *[0] * len(ends)]}
    words = {
        "text": [*map(text, (source, *ends["name"]))],
        "textposition": ["middle left", *["middle right"] * len(ends)],
    }
    figure.add_scatter(
        x=x,
        y=y,
        mode="markers+text",
        marker=mark,
        hoverinfo="skip",
        showlegend=False,
        textfont={"size": 10},
        **words,
    )
    styled(figure, 600 if on_map else int(np.clip(16 * meters["bus"].nunique(), 300, 1000)))
    figure.update_layout(dragmode="pan", margin={"t": 36}, hovermode="closest").update_xaxes(visible=False)
    return figure.update_yaxes(visible=False, scaleanchor="x" if on_map else None)
