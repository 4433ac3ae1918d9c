"""What all figures share: colours, text that stays text, and files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxtopo.io import output
from jaxtopo.support.text import printable

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, INK, GREY = "#CC79A7", "#56B4E9", "#222222", "#999999"
COLOURS, MARKERS = (INK, ORANGE, BLUE, VERMILION, GREEN, PURPLE, SKY), "os^DvPX*"
"""For one curve after another."""

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_for(ax: Axes | None, inches: tuple[float, float]) -> tuple[Figure, Axes]:
    """`ax` with its figure, or new ones that pyplot does not know of."""
    ax = ax or Figure(figsize=inches, layout="constrained").add_subplot()
    figure = ax.figure.figure
    assert isinstance(figure, Figure)
    return figure, ax


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **style: Any) -> None:
    """A legend that shows every label as it is spelled."""
    # Given the labels at once, matplotlib may drop those that start with an underscore.
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, fontsize=9, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=printable(label), **PLAIN)


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a figure, whole or not at all, in the format that the suffix names. It replaces only ours."""
    output.require_figure_name(path)
    mark: dict[str, Any] = {"metadata": {"Creator": output.FIGURE_MARK}}
    if Path(path).suffix.lower() in (".jpg", ".jpeg"):
        mark = {"pil_kwargs": {"comment": output.FIGURE_MARK}}
    with output.own_file(path, output.is_figure) as temporary:
        # With equal aspect, the layout can push the legend over the edge.
        figure.savefig(temporary, dpi=150, bbox_inches="tight", **mark)


def require_writable(path: str | Path) -> None:
    """Raise what `save_figure` would, before time goes into the figure. An old file is left alone."""
    output.require_figure_name(path)
    output.require_replaceable(path, output.is_figure)
