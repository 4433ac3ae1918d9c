"""Topologies by a hash, and the costs of those that chains have met."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_BITS = 16


def line_keys(lines: int) -> Int[Array, " lines+1"]:
    """What turning each line over does to a hash, by exclusive or. The last, for no line, is zero."""
    return jnp.asarray(np.append(np.random.default_rng(0).integers(1, 2**62, lines), 0))


def keys_of(topologies: Float[Array, "*rows lines"]) -> Int[Array, "*rows"]:
    """The hash of each."""
    parts = jnp.broadcast_to(line_keys(topologies.shape[-1])[:-1], topologies.shape)
    return jnp.bitwise_xor.reduce(jnp.where(topologies > 0, parts, 0), axis=-1)


def firsts(keys: Int[Array, " rows"]) -> Bool[Array, " rows"]:
    """Which are not copies of an earlier one."""
    order = jnp.argsort(keys, stable=True)
    return jnp.zeros(len(keys), bool).at[order].set(jnp.diff(keys[order], prepend=-2) != 0)


class CostTable(NamedTuple):
    """Each topology has two places. Of those that want one, the likeliest keeps it."""

    key: Int[Array, " places"]
    cost: Float[Array, " places"]

    @classmethod
    def empty(cls) -> "CostTable":
        return cls(jnp.full(2**_BITS, -1, int), jnp.full(2**_BITS, jnp.inf, float))

    def find(self, key: Int[Array, "*shape"]) -> tuple[Bool[Array, "*shape"], Float[Array, "*shape"]]:
        """Whether it has these, and if so their costs."""
        first, second = _places(key)
        place = jnp.where(self.key[first] == key, first, second)
        return self.key[place] == key, self.cost[place]

    def entered(self, key: Int[Array, ""], cost: Float[Array, ""]) -> "CostTable":
        """With one more, unless likelier ones have both its places."""
        places = jnp.stack(_places(key))
        place = places[self.cost[places].argmax()]
        costs = self.cost.at[place].min(cost)
        place = jnp.where(costs[place] == cost, place, len(costs))
        return CostTable(self.key.at[place].set(key, mode="drop"), costs)


def _places(key: Int[Array, "*shape"]) -> tuple[Int[Array, "*shape"], Int[Array, "*shape"]]:
    return key & (2**_BITS - 1), (key >> _BITS) & (2**_BITS - 1)
