"""Random arrays: the numbers of `jax.random`, in forms that XLA compiles and runs sooner."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, UInt32

# The constants of Threefry-2x32, JAX's usual generator.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard normal numbers."""
    return parts_of_draw(key, shape)[0].normal()


def uniform(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Float[Array, "..."]]:
    """An array of numbers from [0, 1) for each shape, all from one draw."""
    return [part.exact() for part in parts_of_draw(key, *shapes)]


class Part(NamedTuple):
    """Some consecutive numbers of `jax.random.uniform(key, (total,))`, not yet computed.

    On a CPU, JAX passes over all its numbers once for each few rounds of the generator. Here each number is
    made in one go, several times as fast, and without those before it.
    """

    key: PRNGKeyArray
    total: int
    start: int
    shape: tuple[int, ...]

    def exact(self) -> Float[Array, "..."]:
        """The numbers themselves."""
        if not self._is_threefry():
            flat = jax.random.uniform(self.key, (self.total,))
            return flat[self.start : self.start + math.prod(self.shape)].reshape(self.shape)
        high, low = self._words()
        return high * 2.0**-32 + (low >> 12) * 2.0**-52

    def normal(self) -> Float[Array, "..."]:
        """The standard normal numbers that `jax.random.normal` makes of them."""
        lowest = math.nextafter(-1, 0)
        return math.sqrt(2) * lax.erf_inv(self.exact() * (1 - lowest) + lowest)

    def coarse(self) -> Int32[Array, "..."]:
        """⌊2³² (u − ½)⌋ for each number u. In integers alone, a processor makes twice as many at once."""
        if not self._is_threefry():
            return jnp.floor((self.exact() - 0.5) * 2.0**32).astype(jnp.int32)
        return lax.bitcast_convert_type(self._words()[0] ^ jnp.uint32(2**31), jnp.int32)

    def _is_threefry(self) -> bool:
        counts = jax.config.values.get("jax_threefry_partitionable", True) and self.total < 2**32
        return counts and str(jax.random.key_impl(self.key)) == "threefry2x32"

    def _words(self) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
        counter = lax.iota(jnp.uint32, math.prod(self.shape)) + jnp.uint32(self.start)
        high, low = _threefry(jax.random.key_data(self.key), counter)
        return high.reshape(self.shape), low.reshape(self.shape)


def parts_of_draw(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Part]:
    """One draw, cut into parts of these shapes."""
    *starts, total = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [Part(key, total, start, shape) for start, shape in zip(starts, shapes, strict=True)]


@jax.jit
def _threefry(key: UInt32[Array, " 2"], counter: UInt32[Array, " count"]) -> tuple[Array, Array]:
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    high, low = lax.broadcast(keys[0], counter.shape), lax.add(counter, keys[1])
    # Operators would do, but take several times as long to trace.
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            high = lax.add(high, low)
            left, right = (
                lax.shift_left(low, np.uint32(bits)),
                lax.shift_right_logical(low, np.uint32(32 - bits)),
            )
            low = lax.bitwise_xor(lax.bitwise_or(left, right), high)
        high, low = lax.add(high, keys[group % 3]), lax.add(low, keys[(group + 1) % 3] + group)
    return high, low
