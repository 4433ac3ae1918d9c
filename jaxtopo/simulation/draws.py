"""Random arrays, drawn flat: XLA takes several times longer to compile a draw of more than one axis."""

import itertools
import math

import jax
from jaxtyping import Array, Float, PRNGKeyArray


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard normal numbers."""
    return jax.random.normal(key, (math.prod(shape),)).reshape(shape)


def uniform(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Float[Array, "..."]]:
    """An array of numbers from [0, 1) for each shape, all from one draw."""
    ends = list(itertools.accumulate(map(math.prod, shapes)))
    # Without the barrier, XLA would compile the generator again into every use of the numbers.
    flat = jax.lax.optimization_barrier(jax.random.uniform(key, (ends[-1],)))
    return [
        flat[end - math.prod(shape) : end].reshape(shape) for end, shape in zip(ends, shapes, strict=True)
    ]
