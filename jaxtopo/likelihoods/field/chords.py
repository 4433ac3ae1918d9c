"""Lines that close loops: the current in each, and a multiplier for its equation, as extra columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtopo.physics.elimination import Totals
from jaxtopo.support.arrays import padded

# A current of this size, per unit, makes the equations of the loops about as large as those of the meters.
_LOOP_CURRENT = 1e-3


class Chords(NamedTuple):
    """Lines with the equation strength · (v_child - ratio · v_parent) = impedance · current + a drop.

    The drop is random, with one variance on each entry alone, and one on all the magnitudes together.
    """

    ends: Int[Array, "2 loops"]
    impedance: Float[Array, "loops s s"]
    ratio: Float[Array, "loops s s"]
    drop: Float[Array, "loops 2 blocks"]
    strength: Float[Array, " loops"]


def with_loop_columns(
    rows: Float[Array, "buses n blocks columns"], totals: Totals, chords: Chords
) -> tuple[Float[Array, "buses n blocks+1 more"], Totals]:
    """Columns for the chords' currents and multipliers, and a last block that has no meters and no loads."""
    buses, n, blocks, _ = rows.shape
    child, parent = (jax.nn.one_hot(end, buses, dtype=float).T[..., None, None] for end in chords.ends)
    across = (child * jnp.eye(n // 2)[None, None] - parent * chords.ratio.mT[None]).swapaxes(1, 2)
    currents, multipliers = (
        part.reshape(buses, n // 2, 1, -1)
        for part in (-across, across * chords.strength[None, None, :, None])
    )
    new = jnp.concatenate(
        [jnp.concatenate([0 * currents, multipliers], -1), jnp.concatenate([currents, 0 * currents], -1)], 1
    )

    def widened(part: Array, new: Array) -> Array:
        before, after = jnp.split(
            padded(part, blocks + 1, part.ndim - 2), [n + len(totals.products)], axis=-1
        )
        return jnp.concatenate(
            [before, jnp.broadcast_to(new, (*before.shape[:-1], new.shape[-1])), after], -1
        )

    zeros = jnp.zeros(new.shape[-1])
    products = padded(widened(totals.products, zeros), len(totals.products) + len(zeros))
    return widened(rows, new), Totals(
        padded(totals.log_determinant, blocks + 1), widened(totals.squares, zeros), products
    )


def without_loops(totals: Totals, chords: Chords) -> Totals:
    """Integrate out the chords' currents, under their equations. Theirs must be the first columns."""
    loops, entries, _ = chords.impedance.shape
    size, magnitude = loops * entries, 1.0 * (np.arange(entries) < entries // 2)

    def diagonal(blocks: Float[Array, "*batch loops n n"]) -> Float[Array, "*batch size size"]:
        spread = jnp.einsum("...kij,kl->...kilj", blocks, jnp.eye(loops))
        return spread.reshape(*blocks.shape[:-3], size, size)

    shapes = np.stack([np.eye(entries), np.outer(magnitude, magnitude)])
    own, drop = diagonal(chords.impedance), diagonal(jnp.einsum("kcb,cij->bkij", chords.drop, shapes))
    products = totals.products[:, :-1].swapaxes(0, 1)
    products = products.at[:, size:, :size].add(own[None]).at[:, :size, size : 2 * size].add(own.T[None])
    products = products.at[:, size:, size : 2 * size].add(-drop)
    # The empty block gives the impedance around the loops. Dividing the equations by it is the Jacobian from
    # the currents to the injections, and keeps the system well conditioned even for an ideal switch.
    around = own + totals.products[size:, -1, :size]
    change = jax.scipy.linalg.block_diag(
        _LOOP_CURRENT * jnp.eye(size), jnp.linalg.inv(around) / _LOOP_CURRENT
    )
    system, right = jnp.split(change[None] @ products, [2 * size], axis=-1)
    lu, pivots = jax.scipy.linalg.lu_factor(system @ change.T[None])
    solved = jax.scipy.linalg.lu_solve((lu, pivots), right)
    log_determinant = jnp.log(jnp.abs(jnp.diagonal(lu, axis1=1, axis2=2))).sum(axis=1)
    squares = totals.squares[:-1, 2 * size :] - (right * solved).sum(axis=1)
    return Totals(totals.log_determinant[:-1] + log_determinant, squares, totals.products[:0])
