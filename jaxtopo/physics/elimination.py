"""Gaussian elimination on a tree of buses, from the leaves up, in time and memory linear in the buses.

What a subtree tells its bus is a quadratic ½xᵀAx + aᵀx in x = (v, π): the logarithm of the density of its
readings given the bus's voltage v, times the mean of exp(πᵀs) over its injection s. So subtrees add. Only `a`
depends on the data, and has many columns. A bus's row is [A | a], for each block of columns.

A line is a few steps of one kind: along a direction u, the voltage below is that above, plus zᵀs, plus a
random drop. docs/posterior.md has the recursion.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_ACROSS, _CORNER = np.array([[[0.0], [1.0]], [[1.0], [0.0]]]), np.array([[[0.0], [0.0]], [[0.0], [1.0]]])


class Totals(NamedTuple):
    """log|Σ| so far, and yᵀΣ⁻¹y: of each column with itself, and of the first few of `a` with every other.

    The columns are those of a row, so the first n mean nothing.
    """

    log_determinant: Float[Array, " blocks"]
    squares: Float[Array, "blocks columns"]
    products: Float[Array, "latent blocks columns"]


class Steps(NamedTuple):
    """Steps towards the root, leaves first.

    Attributes:
        child: The bus whose row takes the step.
        parent: Where the row goes after it: to the bus above, or to `child` if the line has more steps.
        directions: u and z, both as vectors like x.
        scale: A factor on z.
        drop: The variance of the random drop.
        turn: Which matrix takes the parent's x to the child's. Number 0 is the identity.
    """

    child: Int[Array, " steps"]
    parent: Int[Array, " steps"]
    directions: Float[Array, "steps 2 n"]
    scale: Float[Array, "steps blocks"]
    drop: Float[Array, "steps blocks"]
    turn: Int[Array, " steps"]


def eliminate(
    rows: Float[Array, "buses n blocks columns"],
    totals: Totals,
    steps: Steps,
    turns: Float[Array, "turns n n"] | None,
) -> tuple[Float[Array, "buses n blocks columns"], Totals]:
    """Take the steps in order, adding each child to its parent."""
    if not len(steps.child):
        return rows, totals
    latent = len(totals.products)

    # Indices are arrays of one, since the derivative of a scalar index is a copy of all rows.
    def fetch(rows: Array, bus: Int[Array, ""]) -> Array:
        return rows.at[bus[None]].get(mode="promise_in_bounds", wrap_negative_indices=False)[0]

    def step(
        carry: tuple[Array, Array, Totals], entry: tuple[Steps, Array, Array]
    ) -> tuple[tuple[Array, Array, Totals], None]:
        (rows, row, totals), (step, leaves, following) = carry, entry
        along = (step.directions[:, :, None, None] * row[None]).sum(axis=1)
        change, more = _pivot(along, step.directions, step.scale, step.drop, latent)
        change += leaves * row
        if turns is not None:
            change = jax.lax.cond(step.turn > 0, _turned, lambda row, _: row, change, turns[step.turn])
        rows = rows.at[step.parent[None]].add(
            change[None], mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        )
        # Each step fetches the next one's row after its own write. Reading first would make XLA copy all
        # rows on every step, and the time would grow with the square of the buses.
        return (rows, fetch(rows, following), jax.tree.map(jnp.add, totals, more)), None

    entries = steps, (steps.parent != steps.child).astype(rows.dtype), jnp.roll(steps.child, -1)
    (rows, _, totals), _ = jax.lax.scan(step, (rows, fetch(rows, steps.child[0]), totals), entries)
    return rows, totals


@partial(jax.checkpoint, static_argnums=4, prevent_cse=False)
def _pivot(
    along: Float[Array, "2 blocks columns"],
    directions: Float[Array, "2 n"],
    scale: Float[Array, " blocks"],
    drop: Float[Array, " blocks"],
    latent: int,
) -> tuple[Float[Array, "n blocks columns"], Totals]:
    """What a step adds to its row and to the totals, given uᵀ[A | a] and zᵀ[A | a].

    The two diagonal entries of the pivot differ in sign, so it is never singular.
    """
    n, sizes = directions.shape[1], jnp.stack([jnp.ones_like(scale), scale])
    sizes = sizes[:, None] * sizes[None]
    pivot = sizes * (along[:, None, :, :n] * directions[None, :, None]).sum(axis=-1)
    pivot += _CORNER * drop[None, None] - _ACROSS
    size = pivot[0, 1] * pivot[1, 0] - pivot[0, 0] * pivot[1, 1]
    minus_inverse = pivot[::-1, ::-1] * (1 - 2 * _ACROSS) * sizes / size[None, None]
    # Sums of products, in the order that XLA turns into the fastest loops.
    leading = (minus_inverse[:, :, None] * along[None, :, :, : n + latent].mT).sum(axis=1)[..., None]
    change, products = ((part * along[:, None]).sum(axis=0) for part in (leading[:, :n], leading[:, n:]))
    squares = (minus_inverse[..., None] * along[None] * along[:, None]).sum(axis=(0, 1))
    return change, Totals(jnp.log(size), -squares, -products)


def _turned(
    row: Float[Array, "n blocks columns"], turn: Float[Array, "n n"]
) -> Float[Array, "n blocks columns"]:
    """[TᵀAT | Tᵀa]."""
    quadratic, linear = jnp.split((turn[:, :, None, None] * row[:, None]).sum(axis=0), [len(turn)], axis=2)
    return jnp.concatenate([(quadratic[..., None] * turn[None, None]).sum(axis=2), linear], axis=2)
