"""Lines that close loops: the current in each, and a multiplier for its equation, as extra columns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.arrays import padded
from jaxtopo.network.elimination import (
    Branches,
    Subtree,
    Totals,
    drop_covariance,
)

# A current of this size, per unit, makes the equations of the loops about as large as those of the meters.
_LOOP_CURRENT = 1e-3


def with_loop_columns(
    buses: Subtree, totals: Totals, chords: Branches, strength: Float[Array, " loops"]
) -> tuple[Subtree, Totals]:
    """Columns for the chords' currents and multipliers, and a last block that has no meters and no loads."""
    buses = jax.tree.map(lambda part: padded(part, part.shape[1] + 1, 1), buses)
    totals = jax.tree.map(lambda part: padded(part, len(part) + 1), totals)
    count, _, entries, _ = buses.mean.shape
    patterns, identity = totals.products.shape[1], jnp.eye(entries)[None]
    ratio = identity if chords.ratio is None else chords.ratio
    child, parent = (jax.nn.one_hot(end, count, dtype=float).T[..., None, None] for end in chords[:2])
    across = (child * identity[None] - parent * ratio.mT[None]).swapaxes(1, 2)
    currents, multipliers = (
        part.reshape(count, 1, entries, -1) for part in (-across, across * strength[None, None, :, None])
    )

    def inserted(part: Array, new: Array, axis: int = -1) -> Array:
        before, after = jnp.split(part, [patterns], axis=axis)
        shape = list(part.shape)
        shape[axis] = 2 * currents.shape[-1]
        return jnp.concatenate([before, jnp.broadcast_to(new, shape), after], axis=axis)

    zero = jnp.zeros(())
    information = inserted(buses.information, jnp.concatenate([0 * currents, multipliers], axis=-1))
    mean = inserted(buses.mean, jnp.concatenate([currents, 0 * currents], axis=-1))
    products = inserted(inserted(totals.products, zero), zero, 1)
    totals = Totals(totals.log_determinant, inserted(totals.squares, zero), products)
    return buses._replace(information=information, mean=mean), totals


def without_loops(totals: Totals, chords: Branches, phases: int) -> Totals:
    """Integrate out the chords' currents, under their equations."""
    loops, entries, _ = chords.impedance.shape
    size = loops * entries

    def diagonal(blocks: Float[Array, "*batch loops n n"]) -> Float[Array, "*batch size size"]:
        return jnp.einsum("...kij,kl->...kilj", blocks, jnp.eye(loops)).reshape(
            *blocks.shape[:-3], size, size
        )

    own, drop = (
        diagonal(chords.impedance),
        diagonal(drop_covariance(chords.drop.swapaxes(0, 1), entries, phases)),
    )
    products = totals.products[:-1]
    products = products.at[:, size:, :size].add(own[None]).at[:, :size, size : 2 * size].add(own.T[None])
    products = products.at[:, size:, size : 2 * size].add(-drop)
    # The empty block gives the impedance around the loops. Dividing the equations by it is the Jacobian from
    # the currents to the injections, and keeps the system well conditioned even for an ideal switch.
    around = own + totals.products[-1, size:, :size]
    change = jax.scipy.linalg.block_diag(
        _LOOP_CURRENT * jnp.eye(size), jnp.linalg.inv(around) / _LOOP_CURRENT
    )
    system, right = jnp.split(change[None] @ products, [2 * size], axis=-1)
    lu, pivots = jax.scipy.linalg.lu_factor(system @ change.T[None])
    solved = jax.scipy.linalg.lu_solve((lu, pivots), right)
    log_determinant = jnp.log(jnp.abs(jnp.diagonal(lu, axis1=1, axis2=2))).sum(axis=1)
    squares = totals.squares[:-1, 2 * size :] - (right * solved).sum(axis=1)
    return Totals(totals.log_determinant[:-1] + log_determinant, squares, right[:, :0])
