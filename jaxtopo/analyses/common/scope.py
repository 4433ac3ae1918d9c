"""The part of a grid that voltages can speak about."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import energized


@dataclass(frozen=True, eq=False)
class Scope:
    """A grid without the lines that are certainly open, or that join two sources.

    Attributes:
        grid: What is left. Every line of it has its `prior` filled in.
        buses: Which buses of the whole grid it has.
        lines: Which lines of the whole grid it has.
        metered: Which of its buses have readings.
        dark: Which of its buses are unsupplied in the records, with no meter to say otherwise.
    """

    grid: Grid
    buses: Bool[np.ndarray, " all_buses"]
    lines: Bool[np.ndarray, " all_lines"]
    metered: Bool[np.ndarray, " buses"]
    dark: Bool[np.ndarray, " buses"]

    def unseen(self, closed: Bool[np.ndarray, " lines"]) -> Bool[np.ndarray, " lines"]:
        """The lines that a search closes only to supply every bus, and not on the evidence of a meter."""
        grid, graph = self.grid, self.grid.graph
        blind = np.zeros(grid.n_lines, dtype=bool)
        blind[graph.tree_line] = graph.count_beyond(self.metered[graph.bus]) == 0
        blind &= ~grid.on_loop
        for line in np.flatnonzero(closed & ~grid.recorded & self.dark[grid.ends].any(axis=1)):
            others = closed & (np.arange(grid.n_lines) != line)
            cut_off = ~energized(grid.source, grid.ends[others])
            blind[line] |= cut_off.any() and self.dark[cut_off].all()
        return blind


def find_scope(grid: Grid, prior: Float[np.ndarray, " lines"], metered: Bool[np.ndarray, " buses"]) -> Scope:
    """The scope of `grid` under these prior probabilities."""
    buses = energized(grid.source, grid.ends[prior > 0])
    if stranded := list(compress(grid.bus_names, metered & ~buses)):
        raise InputError(
            f"bus {some(stranded)} has readings, but every way to it has a prior of 0; raise one"
        )
    if not (metered & ~grid.source).any():
        raise InputError("only sources have readings, which says nothing about the lines")
    lines = (prior > 0) & buses[grid.ends].all(axis=1) & ~grid.source[grid.ends].all(axis=1)
    kept = Grid(
        compress(grid.buses, buses),
        [replace(line, prior=float(p)) for line, p in compress(zip(grid.lines, prior, strict=True), lines)],
    )
    dark = ~energized(kept.source | metered[buses], kept.ends[kept.recorded])
    return Scope(kept, buses, lines, metered[buses], dark)
