"""Gaussian elimination on a tree of buses, from the leaves up, in time and memory linear in the buses.

Given its own voltage v, a bus holds the injection of its subtree, N(μ + Kv, C), and the weight
exp(-vᵀJv/2 + hᵀv) of its subtree's readings. Only h and μ depend on the data, so they have many columns.
One phase is the case in which v is a single number. docs/posterior.md has the recursion.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Subtree(NamedTuple):
    """J, K, C, h and μ."""

    precision: Float[Array, "*batch v v"]
    slope: Float[Array, "*batch s v"]
    covariance: Float[Array, "*batch s s"]
    information: Float[Array, "*batch v columns"]
    mean: Float[Array, "*batch s columns"]


class Totals(NamedTuple):
    """log|Σ| so far, and yᵀΣ⁻¹y: of each column with itself, and of the first few with every other."""

    log_determinant: Float[Array, "*batch"]
    squares: Float[Array, "*batch columns"]
    products: Float[Array, "*batch latent columns"]


class Branches(NamedTuple):
    """Steps towards the root, leaves first: v_child = ratio · v_parent + impedance · s_child + a drop.

    The drop is random. Its variance is `drop[..., 0]` on each entry of v alone, plus `drop[..., 1]` on all
    the magnitudes together.
    """

    child: Int[Array, " steps"]
    parent: Int[Array, " steps"]
    impedance: Float[Array, "steps v s"]
    ratio: Float[Array, "steps s s"] | None
    drop: Float[Array, "steps blocks 2"]


def product(a: Float[Array, "*batch n k"], b: Float[Array, "*batch k m"]) -> Float[Array, "*batch n m"]:
    """`a @ b` for tiny matrices, in a form that XLA fuses with its neighbours."""
    if a.shape[-1] > 2:
        return (a[..., None] * b[..., None, :, :]).sum(axis=-2)
    first, *rest = (a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))
    return sum(rest, first)


def drop_covariance(drop: Float[Array, "*batch 2"], entries: int, phases: int) -> Float[Array, "*batch v v"]:
    """The covariance that `Branches.drop` stands for, on a voltage of that many entries."""
    magnitude = 1.0 * (np.arange(entries) < phases)
    apart, together = (
        np.reshape(shape, (1,) * (drop.ndim - 1) + shape.shape)
        for shape in (np.eye(entries), np.outer(magnitude, magnitude))
    )
    return drop[..., :1, None] * apart + drop[..., 1:, None] * together


def cross(
    below: Subtree, impedance: Float[Array, "*batch v s"], drop: Float[Array, "*batch v v"], latent: int
) -> tuple[Subtree, Totals]:
    """A subtree as seen from the far side of an impedance, and what that adds to the totals."""
    j, k, c, h, mu = below
    identity = jnp.eye(j.shape[-1], dtype=j.dtype).reshape((1,) * (j.ndim - 2) + j.shape[-2:])
    # First from v to x = v - ZKv, which differs from the voltage above only by Zμ and by chance.
    stretch, log_stretch = _inverse(identity - product(impedance, k))
    j, k, h = product(stretch.mT, product(j, stretch)), product(k, stretch), product(stretch.mT, h)
    g = product(c, impedance.mT)
    w, m = product(impedance, g) + drop, product(impedance, mu)
    share, log_share = _inverse(identity + product(j, w))

    precision = product(share, j)
    coupling = product(k, w) + g
    slope = k - product(coupling, precision)
    pull = product(share, h) - product(precision, m)
    lift = m + product(w, pull)
    above = Subtree(
        precision,
        slope,
        c + product(slope, coupling.mT) + product(g, k.mT),
        pull,
        mu + product(k, lift) + product(g, pull),
    )
    products = product(m[..., :latent].mT, pull) + product(h[..., :latent].mT, lift)
    return above, Totals(2 * log_stretch + log_share, -(m * pull + h * lift).sum(axis=-2), -products)


def transformed(
    below: Subtree, by_v: Float[Array, "*batch v V"], by_s: Float[Array, "*batch s S"]
) -> Subtree:
    """A subtree in the terms of a bus whose voltage V gives v = by_v · V, and which gets S = by_sᵀ · s."""
    j, k, c, h, mu = below
    return Subtree(
        product(by_v.mT, product(j, by_v)),
        product(by_s.mT, product(k, by_v)),
        product(by_s.mT, product(c, by_s)),
        product(by_v.mT, h),
        product(by_s.mT, mu),
    )


def eliminate(buses: Subtree, totals: Totals, branches: Branches) -> tuple[Subtree, Totals]:
    """Add each child to its parent. `buses` has the batch axes (buses, blocks), and `totals` (blocks,)."""
    if not len(branches.child):
        return buses, totals
    shapes = [part.shape[-2:] for part in buses]
    (injections, voltages), latent = shapes[1], totals.products.shape[-2]
    cuts = list(itertools.accumulate(map(math.prod, shapes)))[:-1]

    def packed(subtree: Subtree) -> Array:
        return jnp.concatenate([part.reshape(*part.shape[:-2], -1) for part in subtree], axis=-1)

    def unpacked(flat: Array) -> Subtree:
        parts = zip(jnp.split(flat, cuts, axis=-1), shapes, strict=True)
        return Subtree(*(part.reshape(*flat.shape[:-1], *shape) for part, shape in parts))

    def step(
        carry: tuple[Array, Array, Totals], branch: Branches
    ) -> tuple[tuple[Array, Array, Totals], None]:
        state, row, totals = carry
        drop = drop_covariance(branch.drop, voltages, injections // 2)
        above, more = cross(unpacked(row), branch.impedance[None], drop, latent)
        if branch.ratio is not None:
            above = transformed(above, branch.ratio[None, :voltages, :voltages], branch.ratio[None])
        state = state.at[branch.parent].add(packed(above), mode="promise_in_bounds")
        return (state, state[branch.child], jax.tree.map(jnp.add, totals, more)), None

    # Each step fetches the next one's row after its own write. Reading first would make XLA copy the
    # whole state on every step, and the time would grow with the square of the buses.
    state, following = packed(buses), branches._replace(child=jnp.roll(branches.child, -1))
    (state, _, totals), _ = jax.lax.scan(step, (state, state[branches.child[0]], totals), following)
    return unpacked(state), totals


def _inverse(a: Float[Array, "*batch n n"]) -> tuple[Float[Array, "*batch n n"], Float[Array, "*batch"]]:
    """The inverse, and the logarithm of the determinant's size."""
    if a.shape[-1] == 1:
        return 1 / a, jnp.log(jnp.abs(a[..., 0, 0]))
    return _matrix_inverse(a)


@jax.custom_jvp
def _matrix_inverse(a: Float[Array, "*batch n n"]) -> tuple[Array, Array]:
    if a.shape[-1] <= 3:
        # A call to LAPACK costs more than the cofactors of so small a matrix.
        cofactors = _cofactors(a)
        determinant = (a[..., 0, :] * cofactors[..., 0, :]).sum(axis=-1)
        return cofactors.mT / determinant[..., None, None], jnp.log(jnp.abs(determinant))
    lu, _, rows = jax.lax.linalg.lu(a)
    inverse = jax.nn.one_hot(rows, a.shape[-1], dtype=a.dtype)
    inverse = jax.lax.linalg.triangular_solve(lu, inverse, left_side=True, lower=True, unit_diagonal=True)
    inverse = jax.lax.linalg.triangular_solve(lu, inverse, left_side=True)
    return inverse, jnp.log(jnp.abs(jnp.diagonal(lu, axis1=-2, axis2=-1).prod(axis=-1)))


def _cofactors(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Of a matrix with two or three rows."""

    def shifted(rows: int, columns: int) -> Array:
        return jnp.roll(a, (-rows, -columns), axis=(-2, -1))

    if a.shape[-1] == 2:
        return shifted(1, 1) * np.reshape([1.0, -1.0, -1.0, 1.0], (1,) * (a.ndim - 2) + (2, 2))
    return shifted(1, 1) * shifted(2, 2) - shifted(1, 2) * shifted(2, 1)


@_matrix_inverse.defjvp
def _matrix_inverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # Two products in place of the derivative of the factorization, which is many times larger to compile.
    (inverse, log_determinant), (change,) = _matrix_inverse(*primals), tangents
    slopes = -product(product(inverse, change), inverse), (inverse.mT * change).sum(axis=(-2, -1))
    return (inverse, log_determinant), slopes
