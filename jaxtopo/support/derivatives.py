"""Guards for the few derivatives that do not exist, so that none is silently zero."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtopo.errors import InputError

Tree = TypeVar("Tree")


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def underived(value: Array, cause: Array, message: str) -> Array:
    """`value`, which depends on `cause` in a way that has no derivative.

    Reverse mode raises if it is used. Forward mode cannot know that, and gives NaN.
    """
    return value


@underived.defjvp
def _underived_jvp(
    message: str, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    change = jnp.broadcast_to(jnp.nan * tangents[1].sum(), primals[0].shape)
    return primals[0], eqxi.nondifferentiable_backward(change, msg=message)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refused(arrays: Tree, message: str) -> Tree:
    """`arrays`, by which any derivative raises."""
    return arrays


@refused.defjvp
def _refused_jvp(message: str, *_: object) -> NoReturn:
    raise InputError(message)


def without_derivatives(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient`, for a pytree that may hold functions."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    held: Tree = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    return held


def held_fixed(function: Callable[[Tree], Array], argument: Tree, message: str) -> Array:
    """`function(argument)`, where its change does not matter to first order. A second derivative raises."""

    held = jax.custom_jvp(function)

    @held.defjvp
    def _(primals: tuple[Tree], _: object) -> tuple[Array, Array]:
        value = function(refused(*primals, message))
        return value, jnp.zeros_like(value)

    return held(argument)
