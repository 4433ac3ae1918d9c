"""The topologies that hold the posterior's mass, found best first, and each line's share of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.costs import Objective
from jaxtopo.inference.search import Moves, Space

# Stop once the next topology is this many nats behind the best: it is then below 1 in 1,000.
_HORIZON = 7.0
# Looking further for the first few finds optima that need two moves at once.
_FIRST_EXPANSIONS, _FIRST_HORIZON = 4, 30.0


class Ranking(NamedTuple):
    """The best topologies and their probabilities, each line's of being closed, and the lowest cost."""

    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    probability: Float[Array, " lines"]
    cost: Float[Array, ""]


class _Pool(NamedTuple):
    """Expanded topologies, with the cost and the fingerprint of every neighbour."""

    moves: Moves
    cost: Float[Array, " expanded"]
    mark: Int[Array, " expanded"]
    costs: Float[Array, "expanded loops movable"]
    marks: Int[Array, "expanded loops movable"]
    fresh: Bool[Array, "expanded loops movable"]


def rank_topologies(
    space: Space,
    objective: Objective,
    seeds: Float[Array, "seeds lines"],
    seed_costs: Float[Array, " seeds"],
    *,
    expansions: int | Int[Array, ""],
    room: int,
    ranks: int,
) -> Ranking:
    """Expand the cheapest topology not yet expanded, from `seeds` on, and weigh all by exp(-objective).

    `room` is at least `expansions`. It fixes the shapes, so a smaller budget compiles nothing new.
    """
    grid = space.grid
    if not grid.n_loops:
        return Ranking(
            jnp.ones((ranks, grid.n_lines)),
            jnp.zeros(ranks).at[0].set(1),
            jnp.ones(grid.n_lines),
            seed_costs.min(),
        )
    # A topology's fingerprint is the sum of random integers over its open lines.
    tokens = jnp.asarray(np.random.default_rng(0).integers(1, 2**62 // grid.n_loops, grid.n_lines))

    def mark_of(b: Float[Array, " lines"]) -> Int[Array, ""]:
        return jnp.where(b == 0, tokens, 0).sum()

    def frontier(pool: _Pool, waiting: Array) -> tuple[Array, Array]:
        costs = jnp.where(pool.fresh, pool.costs, jnp.inf)
        seed = waiting.min() <= costs.min()
        b = jnp.where(seed, seeds[waiting.argmin()], _neighbour(space, pool, costs.argmin()))
        return b, jnp.minimum(waiting.min(), costs.min())

    def expand(carry: tuple[_Pool, Array, Array, Array, Array]) -> tuple[_Pool, Array, Array, Array, Array]:
        pool, waiting, count, b, cost = carry
        moves, mark = space.moves(b), mark_of(b)
        closing = jnp.where(b[moves.left_out] == 0, tokens[moves.left_out], 0)[:, None]
        itself = moves.left_out[:, None] == space.movable[None]
        marks = mark - closing + jnp.where(itself & (closing > 0), 0, tokens[space.movable][None])
        fresh = moves.allowed & (marks[..., None] != pool.mark[None, None]).all(axis=-1)
        row = _Pool(moves, cost, mark, space.costs(objective, moves, moves.allowed), marks, fresh)
        pool = jax.tree.map(lambda rows, new: rows.at[count].set(new), pool, row)
        pool = pool._replace(fresh=pool.fresh & (pool.marks != mark))
        waiting = jnp.where(jax.vmap(mark_of)(seeds) == mark, jnp.inf, waiting)
        return pool, waiting, count + 1, *frontier(pool, waiting)

    def unfinished(carry: tuple[_Pool, Array, Array, Array, Array]) -> Bool[Array, ""]:
        pool, _, count, _, cost = carry
        near = cost < pool.cost.min() + jnp.where(count < _FIRST_EXPANSIONS, _FIRST_HORIZON, _HORIZON)
        return (count < expansions) & jnp.isfinite(cost) & near

    table = (room, grid.n_loops, len(space.movable))
    best = seed_costs.argmin()
    pool = _Pool(
        Moves(
            jnp.tile(seeds[best], (room, 1)),
            jnp.zeros(table[:2], dtype=int),
            jnp.zeros(table, dtype=bool),
        ),
        jnp.full(room, jnp.inf, float),
        jnp.full(room, -1, dtype=int),
        jnp.full(table, jnp.inf, float),
        jnp.full(table, -1, dtype=int),
        jnp.zeros(table, dtype=bool),
    )
    start = (pool, seed_costs, jnp.zeros((), dtype=int), seeds[best], seed_costs[best])
    return _summarize(space, jax.lax.while_loop(unfinished, expand, start)[0], ranks)


def _neighbour(space: Space, pool: _Pool, index: Int[Array, ""]) -> Float[Array, " lines"]:
    row, move = jnp.divmod(index, pool.costs[0].size)
    return space.apply(jax.tree.map(lambda rows: rows[row], pool.moves), move)


def _summarize(space: Space, pool: _Pool, ranks: int) -> Ranking:
    expanded = len(pool.cost)
    # Every topology once: the expanded ones, then the first copy of each other neighbour.
    costs = jnp.where(pool.fresh, pool.costs, jnp.inf).ravel()
    order = jnp.argsort(pool.marks.ravel())
    repeated = jnp.diff(pool.marks.ravel()[order], prepend=-2) == 0
    costs = costs.at[order].add(jnp.where(repeated, jnp.inf, 0))
    weights = jax.nn.softmax(-jnp.concatenate([pool.cost, costs]))

    def topology(index: Int[Array, ""]) -> Float[Array, " lines"]:
        return jnp.where(index < expanded, pool.moves.b[index], _neighbour(space, pool, index - expanded))

    top, index = jax.lax.top_k(weights, min(ranks, len(weights)))
    topologies = jax.vmap(topology)(jnp.where(top > 0, index, index[0]))

    def tally(stay: Array, leave: Array) -> Array:
        """The expected change of `b` when neighbours have weights `leave`, added to Σ stay · b."""
        closing = 1 - jnp.take_along_axis(pool.moves.b, pool.moves.left_out, axis=1)
        itself = pool.moves.left_out[..., None] == space.movable[None, None]
        opening = jnp.where(itself & (closing[..., None] > 0), 0, leave).sum(axis=(0, 1))
        b = (stay @ pool.moves.b).at[pool.moves.left_out].add(closing * leave.sum(axis=2))
        return b.at[space.movable].add(-opening)

    if space.meshed:
        leave = weights[expanded:].reshape(pool.costs.shape)
        probability = tally(weights[:expanded] + leave.sum(axis=(1, 2)), leave)
    else:
        # Given the rest of a tree, where one loop is open has an exact distribution. Averaging those is
        # right for independent loops however many are in doubt, where counting found trees would not be.
        own = jnp.broadcast_to(jnp.nan_to_num(pool.cost)[:, None, None], (*pool.costs.shape[:2], 1))
        given_rest = jax.nn.softmax(-jnp.concatenate([own, pool.costs], axis=2))[..., 1:]
        stay = jax.nn.softmax(-pool.cost)
        probability = tally(stay, stay[:, None, None] * given_rest)
    return Ranking(topologies, top, jnp.clip(probability, 0, 1), jnp.minimum(pool.cost.min(), costs.min()))
