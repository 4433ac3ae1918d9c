"""From a relaxed `b` to zeros and ones, all inside `jit`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtopo.costs import Objective
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.physics.trees import heaviest_tree, is_connected
from jaxtopo.support.arrays import checked, require


def round_to_largest(b: ArrayLike, count: ArrayLike) -> Float[Array, " lines"]:
    """Close the `count` lines with the largest entries. They need not connect the grid."""
    b = checked("b", b, (None,))
    require(count, lambda n: (n >= 0) & (n <= len(b)), f"cannot close {count} of {len(b)} lines")
    rank = jnp.argsort(jnp.argsort(-b))
    return jnp.where(rank < count, 1.0, 0.0)


def round_to_tree(grid: Grid, b: ArrayLike, *, extra_lines: int = 0) -> Float[Array, " lines"]:
    """Close the maximum spanning tree, with all sources as one node, and the next `extra_lines` lines."""
    b = checked("b", b, (grid.n_lines,))
    tree = heaviest_tree(grid, b)
    if grid.closed_count(extra_lines) == grid.n_radial:
        return tree.closed()
    return tree.closed().at[tree.open].set(round_to_largest(b[tree.open], extra_lines))


def round_by_threshold(b: ArrayLike, threshold: ArrayLike = 0.5) -> Float[Array, " lines"]:
    """Close every line whose entry exceeds `threshold`."""
    return jnp.where(checked("b", b, (None,)) > checked("threshold", threshold, ()), 1.0, 0.0)


def round_by_sampling(
    key: PRNGKeyArray,
    grid: Grid,
    b: ArrayLike,
    objective: Objective,
    *,
    extra_lines: int = 0,
    draws: int = 2000,
) -> Float[Array, " lines"]:
    """Of `draws` topologies drawn from Bernoulli(b), the feasible one with the lowest `objective`.

    A feasible topology is connected and has `extra_lines` more lines than a tree. If no draw is, the
    answer is that of `round_to_tree`.
    """
    b = checked("b", b, (grid.n_lines,))
    if draws < 1:
        raise InputError(f"draws must be at least 1, not {draws}")
    fallback = round_to_tree(grid, b, extra_lines=extra_lines)
    drawn = jnp.where(jax.random.uniform(key, (draws * len(b),)).reshape(draws, -1) < b[None], 1.0, 0.0)
    connected = jax.vmap(lambda draw: is_connected(grid, draw))(drawn)
    feasible = connected & (drawn.sum(axis=1) == grid.closed_count(extra_lines))

    # Most draws repeat when b is nearly binary, so each trip evaluates one and strikes off its copies.
    def evaluate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pending, best, lowest = carry
        draw = drawn[jnp.argmax(pending)]
        cost = objective(draw)
        return (
            pending & (drawn != draw[None]).any(axis=1),
            jnp.where(cost < lowest, draw, best),
            jnp.fmin(cost, lowest),
        )

    return jax.lax.while_loop(
        lambda carry: carry[0].any(), evaluate, (feasible, fallback, jnp.array(jnp.inf))
    )[1]
