"""Search over real topologies, on any objective: branch exchange, with additions and removals if meshed.

A topology has one row of moves for each loop. A move closes the line that the loop's row leaves out of
the spanning tree, and opens another line on that loop. In a meshed search the left-out line may already be
closed, which makes the move a removal, and the row's own entry toggles it.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtopo.costs import Objective, pinned_by, scalar_of
from jaxtopo.grid import Grid
from jaxtopo.physics.trees import open_lightest_lines
from jaxtopo.support.arrays import checked, namespace, padded_size, to_jax

# A gain below this is rounding error, and following it could go round in circles.
MIN_GAIN = 1e-6


class Moves(NamedTuple):
    """The neighbours of `b`: move (j, i) closes line `left_out[j]`, and toggles the i-th movable line."""

    b: Float[Array, " lines"]
    left_out: Int[Array, " loops"]
    allowed: Bool[Array, "loops movable"]


class Space(eqx.Module):
    """The connected topologies of a grid that keep to the bounds, and close at most `max_loops` loops.

    Attributes:
        loops: The grid's fundamental loops.
        movable: The lines that may open, and then the number of lines as padding.
        max_loops: Zero for trees alone.
        real: Zero for the lines that only pad, which are never closed. Their loops are rows of zeros.
    """

    loops: Float[Array, "loops lines"]
    movable: Int[Array, " movable"]
    lower: Float[Array, " lines"]
    upper: Float[Array, " lines"]
    max_loops: Int[Array, ""]
    real: Float[Array, " lines"]

    @classmethod
    def of(
        cls,
        loops: Float[ArrayLike, "loops lines"],
        pins: Objective | None,
        max_loops: int,
        real: ArrayLike = 1.0,
    ) -> "Space":
        """With these fundamental loops, and the `bounds()` of `pins` if it has them."""
        lines = np.shape(loops)[1]
        lower, upper = (checked("a bound", bound, (), (lines,)) for bound in pinned_by(pins))
        movable = np.arange(lines)
        if namespace(loops, lower, upper) is np:
            movable = movable[np.asarray(loops).any(axis=0) & (np.asarray(lower) < 1)]
        # The rest is padding, so that pinning a line or two more compiles nothing, and no array is empty.
        movable = np.append(movable, np.full(padded_size(max(len(movable), 1)) - len(movable), lines))
        xp = namespace(lower, upper, real)
        lower, upper, real = (xp.where(real, one, np.zeros(lines)) for one in (lower, upper, 1.0))
        return cls(*map(to_jax, (loops, movable, lower, upper, np.array(max_loops), real)))

    def free(self) -> Bool[Array, " lines"]:
        """The lines that no bound pins."""
        return (self.lower <= 0) & (self.upper >= 1)

    def tree_size(self) -> Int[Array, ""]:
        """The number of closed lines in a tree."""
        return jnp.count_nonzero(self.real) - jnp.any(self.loops, axis=1).sum()

    def connects(self, b: Float[Array, " lines"]) -> Bool[Array, ""]:
        """Whether `b` joins every bus to a source."""
        return jnp.all(b >= self.real * open_lightest_lines(self.loops, b).closed())

    def nearest(self, weights: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """The heaviest tree that keeps to the bounds; if meshed, with the lines of weight one or more too."""
        closed, opened = self.lower > 0, self.upper < 1
        tree = open_lightest_lines(
            self.loops, jnp.where(closed, 1e300, jnp.where(opened, -1e300, weights))
        ).closed()
        wanted = (tree == 0) & (closed | (~opened & (weights >= 1)))
        return tree * self.real + (wanted & (jnp.cumsum(wanted) <= self.max_loops))

    def holds(self, b: Float[Array, " lines"]) -> Bool[Array, ""]:
        """Whether `b` keeps to the bounds."""
        return jnp.all((self.lower <= b) & (b <= self.upper))

    def moves(self, b: Float[Array, " lines"]) -> Moves:
        """The neighbours of a topology."""
        tree = open_lightest_lines(self.loops, b)
        itself = tree.open[:, None] == self.movable[None]
        free = jnp.where((self.lower < 1)[None] & (self.upper[tree.open] > 0)[:, None], tree.loops, 0)
        allowed = jnp.pad(free, ((0, 0), (0, 1)))[:, self.movable] != 0
        closed = b.at[tree.open].get(mode="fill", fill_value=0) > 0
        # A line on two closed loops opens only in the row of the first.
        allowed &= ~closed[:, None] | (jnp.cumsum(allowed & closed[:, None], axis=0) == 1)
        return Moves(b, tree.open, allowed & (~itself | (closed | (closed.sum() < self.max_loops))[:, None]))

    def apply(self, moves: Moves, move: Int[Array, ""]) -> Float[Array, " lines"]:
        """The topology that a move leads to, by its flat index; -1 is none."""
        if not len(self.loops):
            return moves.b
        loop, entry = jnp.divmod(move, len(self.movable))
        lines = jnp.where(move < 0, -1, jnp.arange(len(moves.b)))
        closed = jnp.maximum(moves.b, lines == moves.left_out[loop])
        return jnp.where(lines == self.movable[entry], 1 - moves.b, closed)

    def expected(self, moves: Moves, weights: Float[Array, "loops movable"]) -> Float[Array, " lines"]:
        """The changes of `b` that the moves make, summed with these weights."""
        toggled = jnp.zeros_like(moves.b).at[self.movable].add(weights.sum(axis=0), mode="drop")
        others = (weights * (moves.left_out[:, None] != self.movable[None])).sum(axis=1)
        return ((1 - 2 * moves.b) * toggled).at[moves.left_out].add(others * (1 - moves.b[moves.left_out]))

    def costs(
        self,
        objective: Objective,
        moves: Moves,
        wanted: Bool[Array, "loops movable"],
        itself: Bool[Array, ""],
    ) -> tuple[Float[Array, ""], Float[Array, "loops movable"]]:
        """The objective without a move if `itself` is wanted, and after each wanted one; else infinity."""
        asked = jnp.append(itself, wanted)
        (queue,) = jnp.nonzero(asked, size=len(asked))

        def evaluate(index: Int[Array, ""], costs: Float[Array, " 1+moves"]) -> Float[Array, " 1+moves"]:
            return costs.at[queue[index]].set(objective(self.apply(moves, queue[index] - 1)))

        costs = jax.lax.fori_loop(0, asked.sum(), evaluate, jnp.full(len(asked), jnp.inf, float))
        return costs[0], costs[1:].reshape(wanted.shape)


class Descent(NamedTuple):
    """A topology that no move improves, its cost, and the costs after its moves."""

    b: Float[Array, " lines"]
    cost: Float[Array, ""]
    neighbours: Float[Array, "loops movable"]


def descend(
    space: Space,
    objective: Objective,
    b: Float[Array, " lines"],
    *,
    move: bool | Array = True,
    wanted: bool | Array = True,
    known: Descent | None = None,
) -> Descent:
    """From `b`, take the best move of each loop in turn until no loop has a better one.

    Without `move`, stay at `b` and only price its neighbours. Unless `wanted`, do nothing. At the end of a
    `known` descent it stops at once, with that one's cost but not its neighbours.
    """
    loops = max(len(space.loops), 1)

    def improve(carry: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        (b, cost, neighbours), trip, idle = carry
        moves, row = space.moves(b), (jnp.arange(len(neighbours)) == trip % loops)[:, None]
        priced = space.costs(objective, moves, moves.allowed & row & (idle < loops), (trip == 0) & wanted)
        own, costs = (jnp.where(jnp.isnan(part), jnp.inf, part) for part in priced)
        options = jnp.append(jnp.minimum(own, cost), jnp.where(move, costs + MIN_GAIN, jnp.inf))
        best = options.argmin()
        cost = jnp.append(options[0], costs)[best]
        found = Descent(space.apply(moves, best - 1), cost, jnp.where(row, costs, neighbours))
        again = known is not None and (found.b == known.b).all() & (known.cost < jnp.inf)
        return found, trip + 1, jnp.where(again, loops, jnp.where(best > 0, 0, idle + 1))

    never, zero = jnp.full((), jnp.inf, float), jnp.zeros((), dtype=int)
    start = Descent(b, never, jnp.full((len(space.loops), len(space.movable)), never))
    return jax.lax.while_loop(
        lambda carry: carry[2] < loops, improve, (start, zero, jnp.where(wanted, zero, loops))
    )[0]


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
    return _search(Space.of(grid.graph.loops.T, objective, meshed * grid.n_loops), objective, starts)


@eqx.filter_jit
def _search(
    space: Space, objective: Objective, starts: Float[Array, "starts lines"]
) -> Float[Array, " lines"]:
    def from_start(weights: Float[Array, " lines"]) -> tuple[Array, Array]:
        return descend(space, partial(scalar_of, objective, role="objective"), space.nearest(weights))[:2]

    found, costs = jax.lax.map(from_start, starts)
    return found[costs.argmin()]
