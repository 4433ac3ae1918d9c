"""The sizes of all that the model leaves open, and their prior. They are fitted, so a user tunes nothing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtopo.constants import Constants
from jaxtopo.measurements.bands import BANDS, Values
from jaxtopo.physics.linear import Kind
from jaxtopo.support.arrays import namespace


class Scales(NamedTuple):
    """Logarithms of factors on the variance of each part of the model. Zero is the first guess.

    Attributes:
        load: The customers' own loads. The next three are beyond it.
        reactive: Reactive load that is independent of the active.
        shared: The patterns that all loads share.
        sun: One that the statistics lack, such as the sun on unrecorded panels.
        unexplained: What metered power leaves out.
        upstream: The voltage that all sources share.
        source: That of each.
        imbalance: That of each of its phases.
        tap: The ratios of regulators.
        noise: White meter noise.
        local: Changes of voltage that one meter alone sees.
        timing: What is left of skewed clocks, which grows with the frequency.
        phase: How far a meter of unknown phase reads from the mean of the phases.
        gain: Each meter's fixed error.
    """

    load: Float[Array, "*bands"]
    reactive: Float[Array, "*bands"]
    shared: Float[Array, "*bands"]
    sun: Float[Array, "*bands"]
    unexplained: Float[Array, "*bands"]
    upstream: Float[Array, "*bands"]
    source: Float[Array, "*bands"]
    imbalance: Float[Array, "*bands"]
    tap: Float[Array, "*bands"]
    noise: Float[Array, "*bands"]
    local: Float[Array, "*bands"]
    timing: Float[Array, "*bands"]
    phase: Float[Array, "*bands"]
    gain: Float[Array, "*bands"]


class Factors(NamedTuple):
    """What all bands share. Zero is the first guess.

    Attributes:
        load: The logarithm of a factor on the variance of each customer's load.
        service: The same for the drop on its service line.
        noise: The same for its meter's noise.
        exposure: How far its part in the sun exceeds the usual.
        together: The log-odds of the share of its load that its premises have in common.
        length: The logarithm of a factor on each link's impedance.
        tap: The same on the variance of its ratio.
        services: What all `service` have in common.
        premises: What all `together` have.
        secondaries: What the `length` of all secondaries have.
        ratio: What is added to every load's kvar for each kW.
    """

    load: Float[Array, " customers"]
    service: Float[Array, " customers"]
    noise: Float[Array, " customers"]
    exposure: Float[Array, " customers"]
    together: Float[Array, " customers"]
    length: Float[Array, " links"]
    tap: Float[Array, " links"]
    services: Float[Array, ""]
    premises: Float[Array, ""]
    secondaries: Float[Array, ""]
    ratio: Float[Array, ""]


class Parameters(NamedTuple):
    """One pytree of all that is fitted: the size of each part, what each band adds to that, and the factors."""

    scales: Scales
    bands: Scales
    factors: Factors

    @classmethod
    def initial(cls, customers: int, links: int) -> "Parameters":
        """The first guess."""
        parts, shapes = len(Scales._fields), 5 * [customers] + 2 * [links] + 4 * [()]
        leaves = map(np.zeros, parts * [()] + parts * [BANDS] + shapes)
        first: Parameters = jax.tree.unflatten(_STRUCTURE, leaves)
        return first

    def vector(self) -> Float[Values, " parameters"]:
        """All in one vector."""
        xp = namespace(self)
        return xp.concatenate([xp.ravel(part) for part in jax.tree.leaves(self)])

    def like(self, vector: Float[Values, " parameters"]) -> "Parameters":
        """Other parameters of these shapes."""
        leaves = jax.tree.leaves(self)
        parts = namespace(vector).split(vector, np.cumsum([leaf.size for leaf in leaves[:-1]]))
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        other: Parameters = jax.tree.unflatten(_STRUCTURE, shaped)
        return other

    def filled(self, scales: Scales, bands: Scales, factors: Factors) -> Float[Array, " parameters"]:
        """A vector like `vector()`, from one number or more for each leaf."""
        shapes = jax.tree.map(jnp.shape, self)
        return jax.tree.map(jnp.broadcast_to, Parameters(scales, bands, factors), shapes).vector()


_STRUCTURE = jax.tree.structure(Parameters(*(kind._make(kind._fields) for kind in (Scales, Scales, Factors))))


def spreads(
    like: Parameters, kind: Int[Array, " links"], constants: Constants
) -> Float[Array, " parameters"]:
    """The scale of each parameter's prior."""
    wide, parts = constants.level_spread, len(Scales._fields)
    length = jnp.where(kind >= Kind.SECONDARY, constants.guess_spread, constants.length_spread)
    own = constants.load_spread, constants.service_spread, constants.noise_spread, constants.sun_spread
    factors = Factors._make([*own, wide, length, wide, 2 * wide, wide, wide, constants.ratio_spread])
    return like.filled(Scales._make(parts * [wide]), Scales._make(parts * [constants.band_spread]), factors)


def prior_cost(standardized: Float[Array, " parameters"], tails: float) -> Float[Array, ""]:
    """The hyperbolic distribution: normal near zero, and linear far out, where records can be very wrong."""
    return jnp.sum(tails**2 * (jnp.sqrt(1 + (standardized / tails) ** 2) - 1))


def information(
    like: Parameters, counts: Float[Array, " bands"], meters: Array
) -> Float[Array, " parameters"]:
    """A rough guess at the likelihood's curvature. It sets the first steps of a fit, and not where that ends."""
    total, share = counts.sum(), Scales._make(len(Scales._fields) * [0.5])
    share = share._replace(load=meters / 8, noise=meters / 16)
    each = Factors._make([0.1, 0.2, 0.1, 0.03, 0.02, 0.2, 0.1, meters / 8, 0.2, 0.2, 10.0])
    return like.filled(
        *(
            jax.tree.map(lambda one, n=n: one * n, part)
            for part, n in ((share, total), (share, counts), (each, total))
        )
    )
