"""Random topologies."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.support.arrays import require_float64


def random_topology(
    key: PRNGKeyArray, grid: Grid, *, extra_lines: int = 0, switches_only: bool = False
) -> Float[Array, " lines"]:
    """A uniformly random radial topology, with `extra_lines` of its open lines then closed at random.

    With `switches_only`, only lines that have a switch or are recorded as open may be open.
    """
    return random_topology_among(key, grid, movable_lines(grid, switches_only), extra_lines)


def movable_lines(grid: Grid, switches_only: bool) -> Bool[np.ndarray, " lines"]:
    """The lines that may be open."""
    return grid.switch | ~grid.recorded if switches_only else np.ones(grid.n_lines, dtype=bool)


def random_topology_among(
    key: PRNGKeyArray, grid: Grid, movable: Bool[np.ndarray, " lines"], extra_lines: int
) -> Float[Array, " lines"]:
    """`random_topology`, in which only the `movable` lines may be open."""
    require_float64()
    opened = grid.n_lines - grid.closed_count(extra_lines)
    if not opened:
        return jnp.ones(grid.n_lines)
    loops = grid.graph.loops * movable[:, None]
    if np.linalg.matrix_rank(loops) < grid.n_loops:
        raise InputError(
            "a loop of this grid has no switch, or no line that may open, so it cannot be made radial"
        )

    return jnp.ones(grid.n_lines).at[lines_to_open(key, jnp.asarray(np.linalg.qr(loops)[0]), opened)].set(0.0)


def lines_to_open(key: PRNGKeyArray, basis: Float[Array, "lines loops"], count: int) -> Int[Array, " count"]:
    """The lines off a random tree, given an orthonormal basis of the loops. Weights may have scaled its rows.

    They are a determinantal process whose kernel projects onto that basis: draw a line by the length of its
    row, project that row out, and repeat. They come in random order, so stopping early closes some at random.
    """

    def draw(basis: Float[Array, "lines loops"], key: PRNGKeyArray) -> tuple[Array, Int[Array, ""]]:
        length = jnp.sum(basis**2, axis=1)
        line = jax.random.categorical(key, jnp.where(length > 1e-12, jnp.log(length), -jnp.inf))
        return basis - jnp.outer(basis @ basis[line], basis[line]) / length[line], line

    return jax.lax.scan(draw, basis, jax.random.split(key, count))[1]
