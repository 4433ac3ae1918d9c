"""A `while_loop` for batches whose members end at very different times.

Under `vmap`, JAX's own makes every trip for all members until the slowest has ended. Here a trip takes some
of those that are unfinished, so a large batch costs about the sum of its members' trips.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

T = TypeVar("T")
_Known: TypeAlias = tuple[list[Array], list[Array]]

WIDTH = int(os.environ.get("W", 1024))
"""The members in one trip. With fewer, a GPU mostly waits for its kernels to be launched."""


def while_loop(unfinished: Callable[[T], Bool[Array, ""]], trip: Callable[[T], T], state: T) -> T:
    """As `jax.lax.while_loop`."""
    # A rule for `vmap` must see all that the two functions close over.
    (start, structure), step = jax.tree.flatten(state), jax.make_jaxpr(trip)(state)
    if (types := [one.dtype for one in step.out_avals]) != [one.dtype for one in step.in_avals]:
        start = list(map(jnp.asarray, start, types))
        step = jax.make_jaxpr(trip)(state := jax.tree.unflatten(structure, start))
    test = jax.make_jaxpr(unfinished)(state)

    def going(known: _Known, leaves: list[Array]) -> Bool[Array, ""]:
        return jax.core.eval_jaxpr(test.jaxpr, known[0], *leaves)[0]

    def onward(known: _Known, leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(step.jaxpr, known[1], *leaves)

    def alone(known: _Known, leaves: list[Array]) -> list[Array]:
        return jax.lax.while_loop(partial(going, known), partial(onward, known), leaves)

    def together(size: int, batched: list[Any], known: _Known, leaves: list[Array]) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
        if size <= WIDTH:
            return jax.vmap(alone, axes)(known, leaves), [True] * len(leaves)

        def some(carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            (chosen,) = jnp.nonzero(carry[1], size=WIDTH, fill_value=size)
            theirs = jax.tree.map(
                lambda leaf, own: jnp.asarray(leaf)[chosen] if own else leaf, known, batched[0]
            )
            moved = jax.vmap(onward, (axes[0], 0))(theirs, [leaf[chosen] for leaf in carry[0]])
            new = moved, jax.vmap(going, (axes[0], 0))(theirs, moved)
            return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), carry, new)

        first = jax.vmap(lambda known, leaves: (leaves, going(known, leaves)), axes)(known, leaves)
        return jax.lax.while_loop(lambda carry: carry[1].any(), some, first)[0], [True] * len(leaves)

    loop = jax.custom_batching.custom_vmap(alone)
    loop.def_vmap(together)
    end: T = jax.tree.unflatten(structure, loop((list(test.consts), list(step.consts)), start))
    return end
