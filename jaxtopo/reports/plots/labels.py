"""Labels on a map, each in the clearest spot near what it names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxtopo.reports.plots.figures import INK, PLAIN
from jaxtopo.support.text import printable

_FONT_SIZE = 8.0
_NAME_SIZE = 6.5
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)])
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)
_DIRECTIONS = np.tile(np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1), (5, 1))
_REACH = np.repeat([9.0, 18.0, 32.0, 52.0, 80.0], len(_ANGLES))


class Label(NamedTuple):
    """Text for a place on the map, in a frame of this colour."""

    place: Float[np.ndarray, " 2"]
    text: str
    colour: str


def shortened(name: str, limit: int = 28) -> str:
    """A name that is safe to draw, without its middle if it is long."""
    name = printable(name)
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[1 - limit // 2 :]}"


def draw_labels(ax: Axes, labels: Sequence[Label], drawn: Float[np.ndarray, "points 2"]) -> None:
    """Place labels one by one, clear of each other, of what they name, and if possible of `drawn`."""
    points_per_unit = _points_per_unit(ax)
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()]) * points_per_unit
    drawn = drawn * points_per_unit
    centres = [label.place * points_per_unit for label in labels]
    halves = [np.full(2, 6.0) for _ in labels]
    for label in labels:
        half = np.array([0.31 * _FONT_SIZE * len(label.text) + 4, 0.9 * _FONT_SIZE])
        rim = half * _DIRECTIONS / np.abs(_DIRECTIONS).max(axis=1, keepdims=True)
        spots = label.place * points_per_unit + rim + _REACH[:, None] * _DIRECTIONS
        clashes = (np.abs(spots[:, None] - centres) < half + halves).all(axis=2).sum(axis=1)
        outside = ((spots - half < low) | (spots + half > high)).any(axis=1)
        covered = np.array([(np.abs(drawn - spot) < half + 2).all(axis=1).sum() for spot in spots])
        spot = spots[np.argmin(1000 * clashes + 300 * outside + 30 * np.log1p(covered) + _REACH)]
        centres.append(spot)
        halves.append(half)
        # Drawn apart from its label, so that no leader crosses another's text.
        leader = np.stack([label.place, spot / points_per_unit])
        ax.add_artist(Line2D(*leader.T, color=INK, linewidth=0.6, zorder=2.5, in_layout=False))
        ax.text(
            leader[1, 0],
            leader[1, 1],
            label.text,
            ha="center",
            va="center",
            fontsize=_FONT_SIZE,
            color=INK,
            bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": label.colour},
            zorder=6,
            in_layout=False,
            **PLAIN,
        )


def draw_names(
    ax: Axes, names: Sequence[str], places: Float[np.ndarray, "buses 2"], drawn: Float[np.ndarray, "points 2"]
) -> None:
    """Write each name in small type, on the clearest side of its place."""
    points_per_unit = _points_per_unit(ax)
    taken = drawn * points_per_unit
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": _NAME_SIZE, "color": "0.35"}
    for name, place in zip(names, places, strict=True):
        half = np.array([0.32 * len(name), 0.5]) * _NAME_SIZE
        offsets = _SIDES * (half + 3.5)
        spots = place * points_per_unit + offsets
        best = np.argmin((np.abs(spots[:, None] - taken) < half + 2).all(axis=2).sum(axis=1))
        taken = np.concatenate([taken, spots[best] + half * _SIDES])
        ax.annotate(name, tuple(place), tuple(offsets[best]), textcoords="offset points", **style, **PLAIN)


def _points_per_unit(ax: Axes) -> float:
    return float(np.min(np.divide(ax.bbox.size, ax.viewLim.size))) * 72 / ax.figure.dpi
