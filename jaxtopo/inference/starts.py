"""Where a search starts: rows of weights, each of which stands for its heaviest tree."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtopo.support.programs import stored

_STARTS = 6


@stored
def default_starts(key: PRNGKeyArray, known: list[Array]) -> Float[Array, "starts lines"]:
    """The `known` ones, and random trees."""
    lines = len(known[0])
    random = jax.random.uniform(key, ((_STARTS - len(known)) * lines,))
    return jax.lax.stop_gradient(jnp.vstack([*known, random.reshape(-1, lines)]))
