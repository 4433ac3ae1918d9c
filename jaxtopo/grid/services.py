"""The few buses behind one service transformer, which count as one place for a meter."""

import numpy as np
from jaxtyping import Bool, Int

from jaxtopo.grid.model import Grid

# A transformer with more customers than this feeds a network, whose buses can be told apart.
_SERVICE_CUSTOMERS = 24


def service_areas(
    grid: Grid, customers: Bool[np.ndarray, " buses"]
) -> tuple[Int[np.ndarray, " buses"], Int[np.ndarray, " buses"]]:
    """For each bus, the secondary bus and the line of its service transformer; or else itself and -1."""
    graph, kv = grid.graph, grid.bus_values("kv")
    site, transformer = np.arange(grid.n_buses), np.full(grid.n_buses, -1)
    served = graph.count_beyond(customers[graph.bus])
    looped = graph.count_beyond(grid.on_loop[graph.tree_line])
    most = min(_SERVICE_CUSTOMERS, customers[graph.bus].sum() / 2)
    for node in np.flatnonzero((kv[graph.bus] < 1) & (kv[graph.head[graph.tree_line]] >= 1)):
        behind = graph.bus[node : graph.subtree_end[node]]
        if 0 < served[node] <= most and not looped[node]:
            site[behind], transformer[behind] = graph.bus[node], graph.tree_line[node]
    return site, transformer
