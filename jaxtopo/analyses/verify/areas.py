"""The small loops of a large grid as a grid of their own, on which rival topologies can have their own fits.

All that lies upstream of a loop is the same for each of its open points, so it can be taken for a source.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph


class Areas(NamedTuple):
    """The smaller grid, and which buses and lines of the larger it has."""

    grid: Grid
    buses: Bool[np.ndarray, " all_buses"]
    lines: Bool[np.ndarray, " all_lines"]


def small_loops(grid: Grid, tree: Bool[np.ndarray, " lines"], most_buses: int) -> Areas | None:
    """Those on which the open point of `tree` could move, with all that they feed; the smallest first."""
    graph, free = build_graph(grid.source, grid.ends, tree), grid.line_values("prior") < 1
    areas = []
    for chord, loop in zip(graph.chords, graph.loops.T != 0, strict=True):
        if (free & loop).sum() > 1:
            areas.append((graph.fed_by(loop & (np.arange(grid.n_lines) != chord)), chord))
    fed, lines = np.zeros(grid.n_buses, dtype=bool), np.zeros(grid.n_lines, dtype=bool)
    for inside, chord in sorted(areas, key=lambda area: area[0].sum()):
        if (fed | inside).sum() <= most_buses:
            fed |= inside
            lines[chord] = True
    if not fed.any():
        return None
    lines[graph.tree_line[fed[graph.bus]]] = True
    buses = np.isin(np.arange(grid.n_buses), grid.ends[lines])
    kept = (replace(grid.buses[bus], source=not fed[bus]) for bus in np.flatnonzero(buses))
    return Areas(Grid(kept, compress(grid.lines, lines)), buses, lines)
