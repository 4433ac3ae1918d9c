"""Which neighbours of a topology get a fit of their own, and what they cost after it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.inference.search import Descent, Space

LOST = 8.0
"""In tempered nats: a topology this far behind the best, at its own parameters, needs no better price."""

TIE = 0.01
"""A neighbour this near differs only where no meter sees it, and so has the same parameters."""

# A move is the one that was fitted before if its cost is within this many nats, plus this share.
_ALIKE = (0.5, 0.1)


class Rivals(NamedTuple):
    """The neighbours of one topology, in tempered nats.

    Attributes:
        behind: How far each is behind it.
        waiting: Which have yet to get their fit.
        fits: How many were made so far, for all topologies.
        last: For the last fitted move that toggled each line: how far behind it was, and what it gained.
    """

    behind: Float[Array, "loops movable"]
    waiting: Bool[Array, "loops movable"]
    fits: Int[Array, ""]
    last: Float[Array, "2 movable"]

    @classmethod
    def none(cls, space: Space) -> "Rivals":
        """Before the first topology."""
        table = jnp.zeros((len(space.loops), len(space.movable)))
        return cls(
            table, table > 0, jnp.zeros((), dtype=int), jnp.full((2, len(space.movable)), 1e300, float)
        )

    def of(self, node: Descent, horizon: Float[Array, ""]) -> "Rivals":
        """Those of another topology. A move that costs what it did at an earlier one gains what it did."""
        behind, (before, gain) = node.neighbours - node.cost, self.last[:, None]
        alike = jnp.abs(behind - before) < _ALIKE[0] + _ALIKE[1] * jnp.abs(behind)
        alike &= jnp.isfinite(behind) & (behind > gain)
        return self._replace(
            behind=behind - jnp.where(alike, gain, 0),
            waiting=~alike & (behind < horizon) & (jnp.abs(behind) > TIE),
        )

    def next(
        self, space: Space, b: Float[Array, " lines"]
    ) -> tuple[Float[Array, " lines"], Float[Array, ""]]:
        """The closest of the waiting neighbours of `b`, and how far it is behind."""
        return space.apply(space.moves(b), self._closest()), self.behind.ravel()[self._closest()]

    def after_fit(self, space: Space, gain: Float[Array, ""]) -> "Rivals":
        """Once that one has had its fit."""
        move, gain = jnp.divmod(self._closest(), len(space.movable)), jnp.nan_to_num(gain)
        return Rivals(
            self.behind.at[move].add(-gain),
            self.waiting.at[move].set(False),
            self.fits + 1,
            self.last.at[:, move[1]].set(jnp.stack([self.behind[move], gain])),
        )

    def _closest(self) -> Int[Array, ""]:
        return jnp.where(self.waiting, self.behind, jnp.inf).argmin()
