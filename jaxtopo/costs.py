"""Costs: functions of `b` on one scale, negative log-probability, so that they can be added."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.errors import InputError
from jaxtopo.support.arrays import checked, namespace, require

Objective: TypeAlias = Callable[[Float[Array, " lines"]], Float[Array, ""]]
"""Any JAX function from `b` to a scalar: a plain function, a closure or an equinox module."""


class Checks(NamedTuple):
    """How wrong a likelihood's model is.

    Attributes:
        dispersion: How much more the readings scatter about it than they would if it were right.
        misfit: How badly each meter is explained; above one is a failure.
    """

    dispersion: Float[Array, ""]
    misfit: Float[Array, " meters"]


class Function(eqx.Module):
    """A callable module that `jax.jit` accepts as it is, which takes a hash even when it holds arrays."""

    def __hash__(self) -> int:
        return id(self)


class Cost(Function):
    """An objective that supports `+` with any other, `sum`, and `*` and `/` by a weight.

    Nothing requires this base class. A sum is a pytree, so that `jit` sees new readings or parameters
    as new data and does not compile again, as it would for a new closure.
    """

    # So that a NumPy number on the left hands the product over, and does not make an array of costs.
    __array_ufunc__ = None

    @abc.abstractmethod
    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        """The negative log-probability at `b`."""

    def __add__(self, other: Objective) -> "Cost":
        return _Sum(self, other) if callable(other) else NotImplemented

    def __radd__(self, other: Objective) -> "Cost":
        if isinstance(other, int) and other == 0:
            return self
        return _Sum(other, self) if callable(other) else NotImplemented

    def __mul__(self, weight: ArrayLike) -> "Cost":
        return NotImplemented if callable(weight) else _Weighted(self, checked("a cost's weight", weight, ()))

    __rmul__ = __mul__

    def __truediv__(self, weight: ArrayLike) -> "Cost":
        if callable(weight):
            return NotImplemented
        require(weight, lambda value: value != 0, "a cost cannot be divided by zero")
        return self * (1 / checked("a cost's weight", weight, ()))


class _Weighted(Cost):
    cost: Objective
    weight: Float[Array, ""]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return self.weight * scalar_of(self.cost, b)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return pinned_by(self.cost)


class _Sum(Cost):
    first: Objective
    second: Objective

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return scalar_of(self.first, b) + scalar_of(self.second, b)

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        lowers, uppers = zip(pinned_by(self.first), pinned_by(self.second), strict=True)
        xp = namespace(lowers, uppers)
        return xp.maximum(*lowers), xp.minimum(*uppers)


def pinned_by(cost: Objective | None) -> tuple[ArrayLike, ArrayLike]:
    """The bounds on `b` that a cost supplies through a method `bounds()`, or else 0 and 1."""
    bounds = getattr(cost, "bounds", None)
    return (0.0, 1.0) if bounds is None else bounds()


def name_of(cost: object) -> str:
    """What a message calls a function, a module or a sum of them."""
    if isinstance(cost, _Sum):
        return f"{name_of(cost.first)} + {name_of(cost.second)}"
    if isinstance(cost, _Weighted | partial):
        return name_of(cost.cost if isinstance(cost, _Weighted) else cost.func)
    return f'"{getattr(cost, "__name__", type(cost).__name__)}"'


def scalar_of(cost: Callable[..., Any], *arguments: Array, role: str = "cost") -> Float[Array, ""]:
    """What `cost` returns, which must be one real number."""
    value = cost(*arguments)
    if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
        found = f"an array of shape {value.shape}" if getattr(value, "shape", ()) else repr(value)
        raise InputError(f"the {role} {name_of(cost)} must return a scalar, not {found}")
    return jnp.asarray(value, dtype=float)
