"""From candidates and their costs to probabilities. Nothing here searches, and all of it differentiates."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.costs import Objective
from jaxtopo.inference.enumeration import Candidates, Costs, neighbour
from jaxtopo.inference.search import Moves, Space


class Ranking(NamedTuple):
    """The best topologies and their probabilities, each line's of being closed, and the lowest cost."""

    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    probability: Float[Array, " lines"]
    cost: Float[Array, ""]


def priced(space: Space, moves: Moves, objective: Objective, used: Bool[Array, ""] | bool = True) -> Costs:
    """The cost of a topology and those of its neighbours, by loops that reverse mode can pass."""

    @partial(jax.checkpoint, prevent_cse=False)
    def evaluate(entry: tuple[Array, Array]) -> Float[Array, ""]:
        wanted, move = entry
        b = jnp.where(move < 0, moves.b, space.apply(moves, move))
        return jax.lax.cond(wanted, lambda: objective(b), lambda: jnp.array(jnp.inf, dtype=float))

    costs = jax.lax.map(evaluate, (jnp.append(used, moves.allowed), jnp.arange(-1, moves.allowed.size)))
    return Costs(costs[0], costs[1:].reshape(moves.allowed.shape))


def costs_of(space: Space, candidates: Candidates, objective: Objective) -> Costs:
    """The candidates under any cost, which need not be the one that found them."""
    return jax.lax.map(
        lambda row: priced(space, row[0], objective, row[1]), (candidates.moves, candidates.used)
    )


def weigh(space: Space, candidates: Candidates, costs: Costs, ranks: int) -> Ranking:
    """Weigh the candidates by exp(-cost)."""
    moves, expanded = candidates.moves, len(costs.expanded)
    once = jnp.concatenate(
        [costs.expanded, jnp.where(candidates.distinct, costs.neighbours, jnp.inf).ravel()]
    )
    weights = jax.nn.softmax(-once)

    def topology(index: Int[Array, ""]) -> Float[Array, " lines"]:
        return jnp.where(index < expanded, moves.b[index], neighbour(space, moves, index - expanded))

    top, index = jax.lax.top_k(weights, min(ranks, len(weights)))
    topologies = jax.vmap(topology)(jnp.where(top > 0, index, index[0]))

    def tally(stay: Array, leave: Array) -> Array:
        """The expected change of `b` when neighbours have weights `leave`, added to Σ stay · b."""
        return stay @ moves.b + jax.vmap(space.expected)(moves, leave).sum(axis=0)

    if space.meshed:
        leave = weights[expanded:].reshape(costs.neighbours.shape)
        probability = tally(weights[:expanded] + leave.sum(axis=(1, 2)), leave)
    else:
        # Given the rest of a tree, where one loop is open has an exact distribution. Averaging those is
        # right for independent loops however many are in doubt, where counting found trees would not be.
        own = jnp.broadcast_to(
            jnp.where(candidates.used, costs.expanded, 0)[:, None, None], (*costs.neighbours.shape[:2], 1)
        )
        given_rest = jax.nn.softmax(-jnp.concatenate([own, costs.neighbours], axis=2))[..., 1:]
        stay = jax.nn.softmax(-costs.expanded)
        probability = tally(stay, stay[:, None, None] * given_rest)
    return Ranking(topologies, top, _within_unit(probability), once.min())


def _within_unit(probability: Float[Array, " lines"]) -> Float[Array, " lines"]:
    """Without rounding errors beyond 0 and 1. `clip` would halve the derivative at those."""
    return jnp.where(probability < 0, 0, jnp.where(probability > 1, 1, probability))
