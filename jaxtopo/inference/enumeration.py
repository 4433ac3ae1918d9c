"""The topologies that hold the posterior's mass, gathered best first."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.inference.search import Moves, Space

# Stop once the next topology is this many nats behind the best: it is then below 1 in 1,000.
_HORIZON = 7.0
# Looking further for the first few finds optima that need two moves at once.
_FIRST_EXPANSIONS, _FIRST_HORIZON = 4, 30.0


class Candidates(NamedTuple):
    """Some topologies, and all their neighbours.

    Attributes:
        moves: Those of each expanded topology.
        used: Which rows hold one.
        distinct: The neighbours that are not among the expanded, each in one place only.
    """

    moves: Moves
    used: Bool[Array, " expanded"]
    distinct: Bool[Array, "expanded loops movable"]


class Costs(NamedTuple):
    """The costs of candidates, with infinity where there is none."""

    expanded: Float[Array, " expanded"]
    neighbours: Float[Array, "expanded loops movable"]


class Pool(NamedTuple):
    """Expanded topologies, with the cost and the fingerprint of every neighbour. The grid must have a loop.

    Attributes:
        size: How many rows are in use.
        fresh: The neighbours that have not been expanded themselves.
    """

    size: Int[Array, ""]
    moves: Moves
    costs: Costs
    mark: Int[Array, " expanded"]
    marks: Int[Array, "expanded loops movable"]
    fresh: Bool[Array, "expanded loops movable"]

    @classmethod
    def empty(cls, space: Space, room: int) -> "Pool":
        """A pool for up to `room` topologies."""
        table = (room, len(space.loops), len(space.movable))
        nothing = jnp.zeros(table, dtype=bool)
        return cls(
            jnp.zeros((), dtype=int),
            Moves(jnp.ones((room, space.loops.shape[1])), jnp.zeros(table[:2], dtype=int), nothing),
            Costs(jnp.full(room, jnp.inf, float), jnp.full(table, jnp.inf, float)),
            jnp.full(room, -1, dtype=int),
            jnp.full(table, -1, dtype=int),
            nothing,
        )

    def add(self, space: Space, b: Float[Array, " lines"], costs: Costs) -> "Pool":
        """With one more topology, given its cost and those of its neighbours."""
        moves, mark, tokens = space.moves(b), fingerprint(b), _tokens(len(b))
        closing = jnp.where(b[moves.left_out] == 0, tokens[moves.left_out], 0)[:, None]
        itself = moves.left_out[:, None] == space.movable[None]
        marks = mark - closing + jnp.where(itself & (closing > 0), 0, tokens[space.movable][None])
        marks = jnp.where(moves.allowed, marks, -1)
        fresh = moves.allowed & (marks[..., None] != self.mark[None, None]).all(axis=-1)
        rows = jax.tree.map(
            lambda old, new: old.at[self.size].set(new), self[1:], (moves, costs, mark, marks, fresh)
        )
        pool = Pool(self.size + 1, *rows)
        return pool._replace(fresh=pool.fresh & (pool.marks != mark))

    def frontier(self, space: Space) -> tuple[Float[Array, " lines"], Float[Array, ""]]:
        """The cheapest neighbour that has not been expanded, and its cost."""
        costs = jnp.where(self.fresh, self.costs.neighbours, jnp.inf)
        return neighbour(space, self.moves, costs.argmin()), costs.min()

    def wants(self, cost: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a topology of this cost is worth expanding."""
        return cost < self.costs.expanded.min() + jnp.where(
            self.size < _FIRST_EXPANSIONS, _FIRST_HORIZON, _HORIZON
        )

    def candidates(self) -> tuple[Candidates, Costs]:
        """All that was met. A topology that was met several times has the lowest of its costs."""
        expanded = len(self.mark)
        marks, costs = (jnp.append(own, others) for own, others in ((self.mark, self.marks), self.costs))
        order = jnp.argsort(marks, stable=True)
        first = jnp.diff(marks[order], prepend=-1) != 0
        group = jnp.zeros_like(order).at[order].set(jnp.cumsum(first))
        costs = jax.ops.segment_min(costs, group, len(marks) + 1)[group]
        distinct = jnp.zeros_like(first).at[order].set(first)[expanded:].reshape(self.marks.shape)
        lowest = Costs(costs[:expanded], costs[expanded:].reshape(self.marks.shape))
        return Candidates(self.moves, self.mark >= 0, distinct), lowest


def fingerprint(b: Float[Array, " lines"]) -> Int[Array, ""]:
    """The sum of random integers over the open lines."""
    return jnp.where(b == 0, _tokens(len(b)), 0).sum()


def neighbour(space: Space, moves: Moves, index: Int[Array, ""]) -> Float[Array, " lines"]:
    """The neighbour of some expanded topology, by its flat index."""
    row, move = jnp.divmod(index, moves.allowed[0].size)
    return space.apply(jax.tree.map(lambda rows: rows[row], moves), move)


def _tokens(lines: int) -> Int[Array, " lines"]:
    return jnp.asarray(np.random.default_rng(0).integers(1, 2**62 // lines, lines))
