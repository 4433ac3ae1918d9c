"""Spanning trees, held by what they leave out: one open line for each loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtopo.grid import Grid


class Cotree(NamedTuple):
    """The open lines of a radial topology, each with the loop that closing it would make."""

    open: Int[Array, " loops"]
    loops: Float[Array, "loops lines"]

    def closed(self) -> Float[Array, " lines"]:
        """The topology as a line vector."""
        lines = jnp.arange(self.loops.shape[1])
        return (self.open[:, None] != lines[None]).all(axis=0).astype(float)

    def exchange(self, loop: Int[Array, ""], line: Int[Array, ""]) -> "Cotree":
        """Close the open line of `loop`, and open `line`, which lies on it."""
        pivot = self.loops[loop] * self.loops[loop, line]
        here = jnp.arange(len(self.open)) == loop
        loops = jnp.where(here[:, None], pivot, self.loops - self.loops[:, line, None] * pivot)
        return Cotree(jnp.where(here, line, self.open), loops)


def heaviest_tree(grid: Grid, weights: Float[Array, " lines"]) -> Cotree:
    """The maximum spanning tree, with all sources as one node."""
    return open_lightest_lines(grid.graph.loops.T, weights)


@jax.jit
def open_lightest_lines(loops: Float[ArrayLike, "loops lines"], weights: Float[Array, " lines"]) -> Cotree:
    """`heaviest_tree` of the grid that has these fundamental loops. A row of zeros opens no line."""

    def open_lightest(loop: Int[Array, ""], tree: Cotree) -> Cotree:
        return tree.exchange(loop, jnp.argmin(jnp.where(tree.loops[loop] != 0, weights, jnp.inf)))

    weights = jnp.nan_to_num(jax.lax.stop_gradient(weights))
    tree = Cotree(jnp.zeros(jnp.shape(loops)[0], dtype=int), jnp.asarray(loops))
    tree = jax.lax.fori_loop(0, len(tree.open), open_lightest, tree) if len(tree.open) else tree
    return tree._replace(open=jnp.where(jnp.any(loops, axis=1), tree.open, len(weights)))


def is_connected(grid: Grid, b: Float[Array, " lines"]) -> Bool[Array, ""]:
    """Whether the lines with `b > 0` join every bus to a source."""
    return jnp.all((b > 0) | (heaviest_tree(grid, b).closed() == 0))
