"""Moves from one topology to others. `sample` takes any that keep to `Move`."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid, GridArrays
from jaxtopo.grid.graph import build_graph, energized
from jaxtopo.physics.trees import open_lightest_lines
from jaxtopo.support.arrays import checked

__all__ = ["Candidates", "Move", "neighbours", "open_point"]


class Candidates(NamedTuple):
    """Topologies among which a chain draws its next, by their posterior. It may also stay where it is.

    They must differ from each other. The chain itself drops those that cut a bus off, close a loop too many
    or move a pinned line.

    Attributes:
        changes: For each, the lines whose state it turns over. -1 is none, and fills a short row.
        log_ratio: The logarithm of the chance that the move offers this same set from the candidate, over
            that from the chain's own topology. Zero for a move that is its own reverse.
    """

    changes: Int[Array, "candidates changes"]
    log_ratio: Float[Array, " candidates"] | float = 0.0


class Move(Protocol):
    """Any JAX function of this form, or a module."""

    def __call__(self, key: PRNGKeyArray, grid: GridArrays, b: Float[Array, " lines"]) -> Candidates:
        """What to choose among from the connected topology `b`."""


def open_point(key: PRNGKeyArray, grid: GridArrays, b: Float[Array, " lines"]) -> Candidates:
    """Pick one of the grid's loops, and draw exactly where it is open, or whether it is, given the rest.

    It offers to close that loop's open line, and then to open any line on a closed loop, or none.
    """
    if not len(grid.loops):
        return Candidates(jnp.full((1, 2), -1))
    tree, real = open_lightest_lines(grid.loops, b), (grid.loops != 0).any(axis=1)
    loop = jnp.floor(jax.random.uniform(key) * real.sum()).astype(int)
    closed = real & (b[tree.open] > 0)
    around = closed | (jnp.arange(len(real)) == loop)
    on_loop = ((tree.loops != 0) & around[:, None]).any(axis=0)
    closing = jnp.where(closed[loop] | ~real[loop], -1, tree.open[loop])
    opening = jnp.append(jnp.where(on_loop, jnp.arange(len(b)), closing), -1)
    # The topology that opens none is offered this set by each of its closed loops, and the others by one.
    ways = jnp.log(jnp.where(opening < 0, around.sum(), 1)) - jnp.log(
        jnp.where(closed[loop], around.sum(), 1)
    )
    return Candidates(jnp.column_stack([jnp.full_like(opening, closing), opening]), ways)


def neighbours(grid: Grid, b: ArrayLike, *, meshed: bool = False) -> Float[np.ndarray, "topologies lines"]:
    """The connected topology `b`, and then all that one exchange reaches. It runs on the host, not in `jit`.

    With `meshed`, also those that close one loop more or one fewer.
    """
    b = np.asarray(checked("b", b, (grid.n_lines,)))
    if not np.isin(b, (0, 1)).all() or not energized(grid.source, grid.ends[b > 0]).all():
        raise InputError("b must be zeros and ones that join every bus to a source")
    graph, each = build_graph(grid.source, grid.ends, b > 0), np.eye(grid.n_lines)
    spare = graph.loops[:, b[graph.chords] > 0].any(axis=1)
    found = [b, *(b - each[spare])] if meshed else [b]
    for line, loop in zip(graph.chords, graph.loops.T, strict=True):
        if not b[line]:
            found += [*(b + each[line] - each[((loop != 0) | spare) & (b > 0)]), *[b + each[line]] * meshed]
    return np.array(found)
