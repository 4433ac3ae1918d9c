"""A `while_loop` that reverse mode can pass, at the price of a longer compilation."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
from jaxtyping import Array, Bool

T = TypeVar("T")


def repeat(
    unfinished: Callable[[T], Bool[Array, ""]], trip: Callable[[T], T], state: T, limit: int | None
) -> T:
    """Make trips while `unfinished`. Given a `limit` that they never exceed, reverse mode works too."""
    if limit is None:
        return jax.lax.while_loop(unfinished, trip, state)
    # One level of checkpoints keeps a state for every trip. Each further level would be compiled anew.
    return eqxi.while_loop(unfinished, trip, state, max_steps=limit, kind="bounded", base=max(limit, 2))
