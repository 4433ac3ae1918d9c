"""Which verdicts a misfit costs: those near it, and not those of the whole feeder."""

import numpy as np
from jaxtyping import Bool

from jaxtopo.constants import CONSTANTS
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph


def lines_near(
    grid: Grid,
    closed: Bool[np.ndarray, " lines"],
    metered: Bool[np.ndarray, " buses"],
    misfit: Bool[np.ndarray, " buses"],
) -> Bool[np.ndarray, " lines"]:
    """The lines from each misfit towards its source until others vouch, and every loop through those."""
    if (misfit & metered).sum() > CONSTANTS.widespread * metered.sum():
        return np.ones(grid.n_lines, dtype=bool)
    graph = build_graph(grid.source, grid.ends, closed)
    misfits, witnesses = (graph.count_beyond(buses[graph.bus]) for buses in (misfit, metered & ~misfit))
    suspect = misfit.copy()
    suspect[graph.bus] |= (misfits > 0) & (witnesses < CONSTANTS.witnesses)
    near = suspect[grid.ends].any(axis=1)
    return np.asarray(near | graph.loops[:, graph.loops[near].any(axis=0)].any(axis=1))
