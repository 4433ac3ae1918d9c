"""Readings by meter as those of the single-phase equivalent, which has one for each bus."""

import functools

import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from jaxtopo.grid import Grid
from jaxtopo.measurements.meter import Meter


@functools.lru_cache(maxsize=8)
def bus_weights(grid: Grid, meters: tuple[Meter, ...]) -> Float[np.ndarray, "buses meters"]:
    """Each bus's voltage less one as a sum of the meters': the mean over all connections that have any.

    Where a connection has no meter, its voltage is what it would be without load there and with every
    candidate line closed, which favours no topology.
    """
    size = (grid.n_buses, grid.n_buses)
    admittance = coo_array((1 / np.hypot(*grid.impedance_pu), tuple(grid.ends.T)), shape=size)
    coupling = laplacian(admittance + admittance.T).tocsr()
    bus, phase = (
        np.array([grid.bus_index(one.bus) for one in meters]),
        np.array([one.phase for one in meters]),
    )
    total = np.zeros((grid.n_buses, len(meters)))
    for connection in np.unique(phase):
        own = (np.arange(grid.n_buses)[:, None] == bus) & (phase == connection) & ~grid.source[:, None]
        weights = own / np.maximum(own.sum(axis=1, keepdims=True), 1)
        if (unread := ~own.any(axis=1) & ~grid.source).any():
            weights[unread] = splu(coupling[unread][:, unread].tocsc()).solve(-coupling[unread] @ weights)
        total += weights * np.mean(phase == connection)
    return total
