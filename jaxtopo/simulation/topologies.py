"""The distributions from which a run's true topology is drawn."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.grid import Grid
from jaxtopo.grid.graph import energized
from jaxtopo.physics.sampling import movable_lines, random_topology_among
from jaxtopo.simulation.sites import Buses, Customers
from jaxtopo.support.arrays import checked, require, to_jax

Sampler: TypeAlias = Callable[[PRNGKeyArray], ArrayLike]
"""Any JAX function from a key to a topology."""

_MAX_DRAWS = 1000
"""If none of this many trees supplies every phase, the run counts as not converged."""


class OneOf(eqx.Module):
    """Each row with the same probability."""

    closed: Bool[Array, "topologies lines"]

    def __init__(self, grid: Grid, topologies: ArrayLike, extra_lines: int) -> None:
        rows = checked("topologies", topologies, (None, grid.n_lines))
        require(rows, lambda rows: len(rows) > 0, "topologies needs at least one row")
        require(rows, lambda rows: (rows == 0) | (rows == 1), "topologies must hold only zeros and ones")
        require(
            rows,
            lambda rows: np.array([energized(grid.source, grid.ends[row > 0]).all() for row in rows]),
            "each of the topologies must join every bus to a source",
        )
        require(
            rows,
            lambda rows: (rows.sum(axis=1) == grid.n_radial) | (extra_lines > 0),
            "some of the topologies have closed loops; tell the estimators how many with extra_lines",
        )
        self.closed = to_jax(rows) > 0

    def __call__(self, key: PRNGKeyArray) -> Bool[Array, " lines"]:
        return jax.random.choice(key, self.closed)


def uniform_topology(
    key: PRNGKeyArray, sites: Buses, extra_lines: int, switches_only: bool
) -> Float[Array, " lines"]:
    """Uniform over the trees that bring every site its phases, and then with `extra_lines` more closed."""
    grid, movable = sites.grid, movable_lines(sites.grid, switches_only)
    if not isinstance(sites, Customers):
        return random_topology_among(key, grid, movable, extra_lines)
    movable = movable & ~sites.needed

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count = carry[1]
        return random_topology_among(jax.random.fold_in(key, count), grid, movable, extra_lines), count + 1

    start = to_jax(np.zeros(grid.n_lines)), to_jax(np.zeros((), dtype=int))
    return jax.lax.while_loop(lambda old: ~sites.supplied(old[0]) & (old[1] < _MAX_DRAWS), again, start)[0]
