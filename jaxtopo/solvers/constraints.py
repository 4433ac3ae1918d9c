"""The relaxed feasible sets, with exact projections and linear minimizers."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.errors import InputError
from jaxtopo.support.arrays import checked, namespace, require, to_jax

Bound: TypeAlias = Float[Array, ""] | Float[Array, " lines"]

_SLACK = 1e-9


class Box(eqx.Module):
    """The set {lower ≤ b ≤ upper}. Bounds are scalars or one per line; equal bounds pin a line."""

    lower: Bound
    upper: Bound

    def __init__(self, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        self.lower = checked("lower", lower, (), (None,))
        self.upper = checked("upper", upper, (), self.lower.shape or (None,))
        width = namespace(self.lower, self.upper).subtract(self.upper, self.lower)
        require(width, lambda w: w >= 0, "a lower bound exceeds its upper bound")

    def bounds(self, lines: int) -> tuple[Float[Array, " lines"], Float[Array, " lines"]]:
        """The lower and the upper bound of each line."""
        if wrong := {self.lower.shape, self.upper.shape} - {(), (lines,)}:
            raise InputError(f"the bounds have shape {wrong.pop()}, but b has {lines} entries")
        xp = namespace(self.lower, self.upper)
        return to_jax(xp.broadcast_to(self.lower, lines)), to_jax(xp.broadcast_to(self.upper, lines))

    def is_feasible(self, lines: int) -> Bool[Array, ""]:
        """Whether the set holds any point. An empty set of concrete values raises instead."""
        xp = namespace(self.lower, self.upper)
        return to_jax(xp.less_equal(*self.bounds(lines)).all())

    def project(self, y: Float[Array, " lines"], scale: ArrayLike = 1.0) -> Float[Array, " lines"]:
        """The point of the set that minimizes Σ (b - y)² / scale."""
        return jnp.clip(y - self.shift(y, scale) * scale, *self.bounds(len(y)))

    def shift(self, y: Float[Array, " lines"], scale: ArrayLike = 1.0) -> Float[Array, ""]:
        """The τ for which the projection is clip(y - τ · scale): the multiplier of the sum, if any."""
        return jnp.zeros(())

    def vertex(self, gradient: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """The point of the set that minimizes `gradient @ b`."""
        return jnp.where(gradient > 0, *self.bounds(len(gradient)))

    def balance(
        self, b: Float[Array, " lines"], gradient: Float[Array, " lines"], free: Bool[Array, " lines"]
    ) -> Float[Array, " lines"]:
        """What vanishes on the `free` lines, those off their bounds, at a stationary point."""
        return gradient


class FixedSum(Box):
    """The set {lower ≤ b ≤ upper, Σb = total}: the paper's relaxation with L = `total` closed lines."""

    total: Float[Array, ""]

    def __init__(self, total: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        super().__init__(lower, upper)
        self.total = checked("total", total, ())
        if shape := self.lower.shape or self.upper.shape:
            self.is_feasible(shape[0])

    def is_feasible(self, lines: int) -> Bool[Array, ""]:
        xp = namespace(self)
        least, most = (xp.asarray(bound).sum() for bound in self.bounds(lines))
        reachable = xp.less_equal(least - _SLACK, self.total) & xp.less_equal(self.total, most + _SLACK)
        if xp is np and not reachable:
            raise InputError(
                f"a total of {float(self.total):g} closed lines is impossible: "
                f"the bounds allow from {float(least):g} to {float(most):g}"
            )
        return to_jax(xp.logical_and(reachable, super().is_feasible(lines)))

    def shift(self, y: Float[Array, " lines"], scale: ArrayLike = 1.0) -> Float[Array, ""]:
        # The sum of clip(y - τ · scale) falls with τ and is linear between its breakpoints. Trying all
        # of them at once is quadratic, but needs no sort and no inner loop.
        lower, upper = self.bounds(len(y))
        if namespace(self) is np:
            self.is_feasible(len(y))

        def excess(tau: Float[Array, ""]) -> Float[Array, ""]:
            return jnp.clip(y - tau * scale, lower, upper).sum() - self.total

        breaks = jax.lax.stop_gradient(jnp.concatenate([(y - upper) / scale, (y - lower) / scale]))
        enough = jax.vmap(excess)(breaks) >= 0
        left = jnp.where(enough, breaks, breaks.min()).max()
        right = jnp.where(enough, breaks.max(), breaks).min()
        above, below = excess(left), excess(right)
        return left + (right - left) * above / jnp.where(above > below, above - below, np.inf)

    def vertex(self, gradient: Float[Array, " lines"]) -> Float[Array, " lines"]:
        lower, upper = self.bounds(len(gradient))
        order = jnp.argsort(gradient)
        room = (upper - lower)[order]
        spare = self.total - lower.sum() - (jnp.cumsum(room) - room)
        return lower.at[order].add(jnp.clip(spare, 0, room))

    def balance(
        self, b: Float[Array, " lines"], gradient: Float[Array, " lines"], free: Bool[Array, " lines"]
    ) -> Float[Array, " lines"]:
        multiplier = jnp.where(free, gradient, 0).sum() / jnp.maximum(free.sum(), 1)
        return gradient - multiplier + (b.sum() - self.total)
