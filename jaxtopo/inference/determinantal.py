"""A distribution over connected topologies that can be drawn from, and whose probabilities are known.

It opens one line for each loop, by a weighted form of the matrix-tree theorem, and may close some again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtopo.inference.search import Space
from jaxtopo.physics.sampling import lines_to_open
from jaxtopo.physics.trees import open_lightest_lines

_ROUNDS = 40
# The bounds on a weight, which a pinned line has, and on the odds of anything in a fit.
_LIGHTEST, _HEAVIEST, _SUREST = 1e-6, 1e5, 1e-9


class Determinantal(NamedTuple):
    """A tree has the product of the `weights` of its open lines, and each of those `stays` open or not."""

    space: Space
    weights: Float[Array, " lines"]
    stays: Float[Array, " lines"]

    @classmethod
    def like(cls, space: Space, opened: Float[Array, " lines"]) -> "Determinantal":
        """One in which each line is open about that often, and which leaves no topology of `space` out."""
        pinned = jnp.where(space.lower > 0, _LIGHTEST, _HEAVIEST)
        meshed, flat = space.max_loops > 0, jnp.where(space.free(), 1, pinned)
        usual, doubt = _shares(space, flat), 0.5 / (len(space.loops) + 1)
        opened = (1 - doubt) * opened * (usual > 0) + doubt * usual * jnp.where(meshed, 0.5, 1)
        room = usual * (1 - opened)
        wanted = opened + (usual - opened).sum() * room / (room.sum() + _SUREST)

        def scaled(_: int, weights: Float[Array, " lines"]) -> Float[Array, " lines"]:
            factor = jnp.sqrt(_odds(wanted) / _odds(_shares(space, weights)))
            return jnp.where(space.free(), (weights * factor).clip(_LIGHTEST, _HEAVIEST), pinned)

        weights = jax.lax.fori_loop(0, _ROUNDS, scaled, flat)
        stays = (opened / (_shares(space, weights) + _SUREST)).clip(doubt / 4, 1 - doubt / 4)
        return cls(space, weights, jnp.where(meshed, jnp.where(space.free(), stays, space.upper < 1), 1.0))

    def draw(self, key: PRNGKeyArray, count: int) -> Float[Array, "count lines"]:
        """So many independent topologies."""
        space, basis = self.space, _basis(self.space, self.weights)
        b, real = jnp.ones_like(self.weights) * space.real, (space.loops != 0).any(axis=1)

        def one(key: PRNGKeyArray) -> Float[Array, " lines"]:
            for_lines, for_staying = jax.random.split(key)
            lines = lines_to_open(for_lines, basis, len(real))
            staying = real & (jax.random.uniform(for_staying, lines.shape) < self.stays[lines])
            return b.at[jnp.where(staying, lines, len(b))].set(0, mode="drop")

        return jax.vmap(one)(jax.random.split(key, count)) if len(real) else jnp.tile(b, (count, 1))

    def log_probability(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        """That of a connected topology: a sum over the trees within it, which is a determinant too."""
        space = self.space
        tree = open_lightest_lines(space.loops, b)
        within = tree.loops * b[tree.open, None]
        opened = jnp.log(jnp.where(space.real - b > 0, self.weights * self.stays, 1)).sum()
        closed = jnp.linalg.slogdet(_gram(within, self.weights * (1 - self.stays)))[1]
        return opened + closed - jnp.linalg.slogdet(_gram(space.loops, self.weights))[1]


def _gram(loops: Float[Array, "loops lines"], weights: Float[Array, " lines"]) -> Float[Array, "loops loops"]:
    """A row of zeros counts for nothing in its determinant."""
    return (loops * weights[None]) @ loops.T + jnp.diag(1.0 * (loops == 0).all(axis=1))


def _basis(space: Space, weights: Float[Array, " lines"]) -> Float[Array, "lines loops"]:
    """An orthonormal one of the weighted loops."""
    root = jnp.linalg.cholesky(_gram(space.loops, weights))
    return solve_triangular(root, space.loops * jnp.sqrt(weights)[None], lower=True).T


def _shares(space: Space, weights: Float[Array, " lines"]) -> Float[Array, " lines"]:
    """The probability that each line is off the tree."""
    return jnp.sum(_basis(space, weights) ** 2, axis=1)


def _odds(probability: Float[Array, " lines"]) -> Float[Array, " lines"]:
    return (probability.clip(0, 1) + _SUREST) / (1 - probability.clip(0, 1) + _SUREST)
