"""The voltages that currents injected into a tree give, in time and memory linear in its buses.

Each place k hangs on its parent p by  held · (V_k − ratio · V_p) + impedance · I_k = 0,  and its subtree
takes I_k = Y_k V_k − J_k. Eliminating from the leaves gives Y once. Each solve is then one pass up for J and
one down for V. The passes are in real numbers, since XLA does not vectorize complex ones on a CPU.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

Phasors: TypeAlias = Float[Array, "places parts columns"]
"""The real parts of the phases, and then their imaginary parts."""

Blocks: TypeAlias = Complex[Array, "places phases phases"]


class Ladder(NamedTuple):
    """An eliminated tree. Its first places are roots, and every other comes after its parent.

    Attributes:
        parent: The parent of each place that is not a root.
        up: What the parent's J gains from a place's own.
        own: What a place's V gains from its J.
        down: What it gains from its parent's V, or for a root from the voltage behind it.
    """

    parent: Int[Array, " branches"]
    up: Float[Array, "places parts parts"]
    own: Float[Array, "places parts parts"]
    down: Float[Array, "places parts parts"]

    def __call__(
        self, currents: Phasors, behind: Float[Array, "roots parts columns"] | None = None
    ) -> Phasors:
        """The voltages under these injections, and under the voltages `behind` the roots."""
        roots = len(self.own) - len(self.parent)
        child = jnp.arange(roots, len(self.own))
        gathered = _relay(currents, child[::-1], self.parent[::-1], self.up[roots:][::-1])
        voltages = times(self.own, gathered)
        if behind is not None:
            voltages = voltages.at[:roots].add(times(self.down[:roots], behind))
        return _relay(voltages, self.parent, child, self.down[roots:])


def eliminate(
    parent: Int[Array, " branches"], held: Blocks, ratio: Blocks, impedance: Blocks, shunt: Blocks | None
) -> Ladder:
    """The ladder of these branches, and of admittances to earth if there are any."""
    if shunt is None:
        return Ladder(parent, as_real(ratio.mT), as_real(impedance), as_real(ratio))
    roots = len(shunt) - len(parent)

    def step(carry: tuple[Array, Array], branch: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (shunts, below), (child, above, held, ratio, impedance) = carry, branch
        through = times(below, times(inverse(held + times(impedance, below)), ratio))
        shunts = _add_row(shunts, above, times(ratio.mT, through))
        return (shunts, _row(shunts, child - 1)), None

    branches = jnp.arange(roots, len(shunt)), parent, held[roots:], ratio[roots:], impedance[roots:]
    (below, _), _ = jax.lax.scan(step, (shunt, shunt[-1]), branches, reverse=True)
    gain = inverse(held + times(impedance, below))
    down = times(gain, ratio)
    own = times(gain, impedance)
    up = ratio.mT - times(ratio.mT, times(below, own))
    return Ladder(parent, as_real(up), as_real(own), as_real(down))


def times(a: Inexact[Array, "*batch n k"], b: Inexact[Array, "*batch k m"]) -> Inexact[Array, "*batch n m"]:
    """`a @ b` for a small k, written out so that XLA fuses it and runs along m."""
    first, *rest = (a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1]))
    return sum(rest, first)


def inverse(a: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """The inverse of each block."""
    return 1 / a if a.shape[-1] == 1 else jnp.linalg.inv(a)


def as_real(a: Inexact[Array, "*batch n m"]) -> Float[Array, "*batch 2*n 2*m"]:
    """The same map, on the real parts of a vector followed by its imaginary parts."""
    real, imaginary = jnp.real(a), jnp.imag(a)
    return jnp.concatenate([jnp.concatenate(row, -1) for row in ((real, -imaginary), (imaginary, real))], -2)


def _relay(
    state: Phasors, giver: Int[Array, " steps"], taker: Int[Array, " steps"], gain: Float[Array, "steps n n"]
) -> Phasors:
    """state[taker] += gain @ state[giver], step by step."""

    def step(carry: tuple[Array, Array], move: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (state, given), (taker, gain, following) = carry, move
        state = _add_row(state, taker, times(gain, given))
        return (state, _row(state, following)), None

    # Each step fetches the next one's row after its own write. Reading first would make XLA copy the state.
    return jax.lax.scan(step, (state, _row(state, giver[0])), (taker, gain, jnp.roll(giver, -1)))[0][0]


def _row(state: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(state, index, keepdims=False, allow_negative_indices=False)


def _add_row(state: Array, index: Int[Array, ""], more: Array) -> Array:
    row = _row(state, index) + more
    return jax.lax.dynamic_update_index_in_dim(state, row, index, 0, allow_negative_indices=False)
