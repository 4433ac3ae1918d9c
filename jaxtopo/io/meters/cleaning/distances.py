"""Impedances between buses with every line closed, since the topology is yet to be found."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from jaxtopo.grid import Grid


def impedance_graph(grid: Grid) -> csr_array:
    """The per-unit impedance of the shortest line between each pair of neighbours."""
    lengths = np.hypot(*grid.impedance_pu)
    order = np.argsort(lengths)
    ends, shortest = np.unique(grid.ends[order].astype(np.int32), axis=0, return_index=True)
    return csr_array((lengths[order][shortest], tuple(ends.T)), shape=(grid.n_buses,) * 2)


def from_sources(grid: Grid) -> Float[np.ndarray, " buses"]:
    """The impedance from each bus to the nearest whose voltage a source or a regulator holds."""
    held = grid.source.copy()
    held[grid.ends[[line.regulator for line in grid.lines], 1]] = True
    return dijkstra(impedance_graph(grid), directed=False, indices=np.flatnonzero(held), min_only=True)
