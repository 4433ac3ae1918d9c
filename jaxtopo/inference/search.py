"""Search over real topologies, on any objective: branch exchange, with additions and removals if meshed.

A topology has one row of moves for each loop. A move closes the line that the loop's row leaves out of
the spanning tree, and opens another line on that loop. In a meshed search the left-out line may already be
closed, which makes the move a removal, and the row's own entry toggles it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtopo.arrays import checked
from jaxtopo.costs import Objective, pinned_by
from jaxtopo.grid import Grid
from jaxtopo.network.trees import heaviest_tree

# A gain below this is rounding error, and following it could go round in circles.
MIN_GAIN = 1e-6


class Moves(NamedTuple):
    """The neighbours of `b`: move (j, i) closes line `left_out[j]`, and toggles the i-th movable line."""

    b: Float[Array, " lines"]
    left_out: Int[Array, " loops"]
    allowed: Bool[Array, "loops movable"]


class Space(eqx.Module):
    """The connected topologies of a grid that keep to the bounds: radial ones, or with `meshed` all."""

    grid: Grid = eqx.field(static=True)
    meshed: bool = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    movable: Int[Array, " movable"]
    lower: Float[Array, " lines"]
    upper: Float[Array, " lines"]

    def __init__(self, grid: Grid, pins: Objective | None, *, meshed: bool, batch: int = 4) -> None:
        self.grid, self.meshed, self.batch = grid, meshed, batch
        lower, upper = (checked("a bound", bound, (), (grid.n_lines,)) for bound in pinned_by(pins))
        free = grid.on_loop if isinstance(lower, jax.core.Tracer) else grid.on_loop & (np.asarray(lower) < 1)
        # Arrays cannot be empty, so a grid with nothing to move still lists a line, which no move allows.
        self.movable = jnp.asarray(np.flatnonzero(free) if free.any() else np.zeros(1, dtype=int))
        self.lower, self.upper = (jnp.broadcast_to(bound, grid.n_lines) for bound in (lower, upper))

    def nearest(self, weights: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """The heaviest tree that keeps to the bounds; if meshed, with the lines of weight one or more too."""
        closed, opened = self.lower > 0, self.upper < 1
        tree = heaviest_tree(self.grid, jnp.where(closed, 1e300, jnp.where(opened, -1e300, weights))).closed()
        return jnp.maximum(tree, closed | (~opened & (weights >= 1))) if self.meshed else tree

    def holds(self, b: Float[Array, " lines"]) -> Bool[Array, ""]:
        """Whether `b` keeps to the bounds."""
        return jnp.all((self.lower <= b) & (b <= self.upper))

    def moves(self, b: Float[Array, " lines"]) -> Moves:
        """The neighbours of a topology."""
        tree = heaviest_tree(self.grid, b)
        itself = tree.open[:, None] == self.movable[None]
        allowed = (tree.loops[:, self.movable] != 0) & (self.lower[self.movable] < 1)[None]
        allowed &= (self.upper[tree.open] > 0)[:, None]
        return Moves(b, tree.open, allowed if self.meshed else allowed & ~itself)

    def apply(self, moves: Moves, move: Int[Array, ""]) -> Float[Array, " lines"]:
        """The topology that a move leads to, by its flat index."""
        loop, entry = jnp.divmod(move, len(self.movable))
        lines = jnp.arange(self.grid.n_lines)
        return jnp.where(
            lines == self.movable[entry], 1 - moves.b, jnp.maximum(moves.b, lines == moves.left_out[loop])
        )

    def costs(
        self, objective: Objective, moves: Moves, wanted: Bool[Array, "loops movable"]
    ) -> Float[Array, "loops movable"]:
        """The objective after each wanted move, evaluated in batches; infinity for the others."""
        (queue,) = jnp.nonzero(wanted.ravel(), size=wanted.size + self.batch, fill_value=wanted.size)

        def evaluate(index: Int[Array, ""], costs: Float[Array, " moves"]) -> Float[Array, " moves"]:
            chosen = jax.lax.dynamic_slice_in_dim(queue, index * self.batch, self.batch)
            real = jnp.where(chosen < wanted.size, chosen, chosen[0])
            values = jax.vmap(lambda move: objective(self.apply(moves, move)))(real)
            return costs.at[chosen].set(jnp.where(jnp.isnan(values), jnp.inf, values), mode="drop")

        batches = (wanted.sum() + self.batch - 1) // self.batch
        return jax.lax.fori_loop(0, batches, evaluate, jnp.full(wanted.size, jnp.inf, float)).reshape(
            wanted.shape
        )


def descend(
    space: Space, objective: Objective, b: Float[Array, " lines"], cost: Float[Array, ""]
) -> tuple[Float[Array, " lines"], Float[Array, ""]]:
    """From `b` and its cost, take the best move of each loop in turn until no loop has a better one."""
    loops = space.grid.n_loops

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        b, cost, loop, idle = carry
        moves = space.moves(b)
        costs = space.costs(objective, moves, moves.allowed & (jnp.arange(loops) == loop)[:, None])
        better = costs.min() < cost - MIN_GAIN
        b = jnp.where(better, space.apply(moves, costs.argmin()), b)
        return b, jnp.where(better, costs.min(), cost), (loop + 1) % loops, jnp.where(better, 0, idle + 1)

    if not loops:
        return b, cost
    zero = jnp.zeros((), dtype=int)
    return jax.lax.while_loop(lambda carry: carry[3] < loops, improve, (b, cost, zero, zero))[:2]


def search(
    grid: Grid, objective: Objective, starts: ArrayLike, *, meshed: bool = False
) -> Float[Array, " lines"]:
    """The best topology that branch exchange on `objective` reaches from any of `starts`.

    Args:
        grid: The candidate lines.
        objective: Any function of `b`. It sees only connected topologies. Its `bounds()`, if any, pin lines.
        starts: One vector of weights, or several in rows. Each is rounded to its heaviest tree.
        meshed: Whether moves may also close and open loops.
    """
    starts = jnp.atleast_2d(checked("starts", starts, (grid.n_lines,), (None, grid.n_lines)))
    return _search(Space(grid, objective, meshed=meshed), objective, starts)


@eqx.filter_jit
def _search(
    space: Space, objective: Objective, starts: Float[Array, "starts lines"]
) -> Float[Array, " lines"]:
    def from_start(weights: Float[Array, " lines"]) -> tuple[Array, Array]:
        b = space.nearest(weights)
        return descend(space, objective, b, jnp.nan_to_num(objective(b), nan=jnp.inf))

    found, costs = jax.lax.map(from_start, starts)
    return found[costs.argmin()]
