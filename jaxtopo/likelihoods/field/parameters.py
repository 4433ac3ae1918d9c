"""The sizes of all that the model leaves open, and their prior. They are fitted, so a user tunes nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.constants import Constants
from jaxtopo.measurements.bands import BANDS, Values
from jaxtopo.physics.linear import Kind
from jaxtopo.support.arrays import namespace, padded


class Scales(NamedTuple):
    """Something for each part of the model whose size is fitted.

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

    load: Float[Array, "..."]
    reactive: Float[Array, "..."]
    shared: Float[Array, "..."]
    sun: Float[Array, "..."]
    unexplained: Float[Array, "..."]
    upstream: Float[Array, "..."]
    source: Float[Array, "..."]
    imbalance: Float[Array, "..."]
    tap: Float[Array, "..."]
    noise: Float[Array, "..."]
    local: Float[Array, "..."]
    timing: Float[Array, "..."]
    phase: Float[Array, "..."]
    gain: Float[Array, "..."]


class Factors(NamedTuple):
    """What all bands share. Zero is the first guess.

    Attributes:
        load: The logarithm of a factor on the variance of each customer's load.
        service: The same for the drop on its service line.
        noise: The same for its meter's noise.
        exposure: The same for its amplitude in the sun. Parts of both signs could mimic any fault.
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


BY_CUSTOMER = Factors._fields[:5]
"""The factors that each customer has."""


class Parameters(NamedTuple):
    """One pytree of all that is fitted. Zero is the first guess.

    Attributes:
        scales: The logarithm of a factor on the variance of each part, in the order of `Scales`.
        bands: What each band adds to that.
    """

    scales: Float[Array, " parts"]
    bands: Float[Array, "parts bands"]
    factors: Factors

    @classmethod
    def initial(cls, customers: int, links: int) -> "Parameters":
        """The first guess."""
        parts, shapes = len(Scales._fields), len(BY_CUSTOMER) * [customers] + 2 * [links] + 4 * [()]
        return cls._make([np.zeros(parts), np.zeros((parts, BANDS)), Factors._make(map(np.zeros, shapes))])

    @property
    def sizes(self) -> Scales:
        """`scales` by name."""
        return Scales(*self.scales)

    def vector(self) -> Float[Values, " parameters"]:
        """All in one vector."""
        xp = namespace(self)
        return xp.concatenate([xp.ravel(part) for part in jax.tree.leaves(self)])

    def like(self, vector: Float[Values, " parameters"]) -> "Parameters":
        """Other parameters of these shapes."""
        leaves, structure = jax.tree.flatten(self)
        parts = namespace(vector).split(vector, np.cumsum([leaf.size for leaf in leaves[:-1]]))
        shaped = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        other: Parameters = jax.tree.unflatten(structure, shaped)
        return other

    def resized(self, like: "Parameters") -> "Parameters":
        """The same values in the shapes of another problem, which has other padding or more links."""
        factors = (
            padded(new[: len(old)], len(old)) if old.ndim else new
            for new, old in zip(self.factors, like.factors, strict=True)
        )
        return self._replace(factors=Factors(*factors))

    def filled(
        self, scales: Values, bands: Values, factors: Sequence[Values]
    ) -> Float[Values, " parameters"]:
        """A vector like `vector()`, from one number or more for each leaf."""
        given = Parameters(scales, bands, Factors(*factors))
        return jax.tree.map(
            lambda new, old: namespace(new).broadcast_to(new, old.shape), given, self
        ).vector()

    def mimicking(self) -> Bool[np.ndarray, " parameters"]:
        """The entries of `vector()` that can make one topology look like another."""
        patterns = np.isin(Scales._fields, ["shared", "sun"])
        factors = [name in ("load", "noise", "exposure", "length") for name in Factors._fields]
        return np.asarray(self.filled(patterns, patterns[:, None], factors))


def spreads(
    like: Parameters, kind: Int[np.ndarray, " links"], own: Float[np.ndarray, " links"], constants: Constants
) -> Float[np.ndarray, " parameters"]:
    """The scale of each parameter's prior. A link's `own` counts unless it is zero."""
    wide = constants.level_spread
    length = np.where(kind >= Kind.SECONDARY, constants.guess_spread, constants.length_spread)
    length = np.where(own > 0, own, length)
    each = constants.load_spread, constants.service_spread, constants.noise_spread, constants.sun_spread
    factors = [*each, wide, length, wide, 2 * wide, wide, wide, constants.ratio_spread]
    return np.asarray(like.filled(wide, constants.band_spread, factors))


def hyperbolic(standardized: Float[Values, "*shape"], tails: float) -> Float[Values, "*shape"]:
    """A cost that is normal near zero, and linear far out, where records can be very wrong."""
    return tails**2 * ((1 + (standardized / tails) ** 2) ** 0.5 - 1)


def prior_cost(standardized: Parameters, tails: float) -> Float[Array, ""]:
    """That of the bands is normal throughout. Else one with few columns could be matched exactly."""
    others = standardized._replace(bands=standardized.bands[:0]).vector()
    return jnp.sum(hyperbolic(others, tails)) + jnp.sum(standardized.bands**2) / 2


def information(like: Parameters, counts: Float[np.ndarray, " bands"]) -> Float[np.ndarray, " parameters"]:
    """A rough guess at the likelihood's curvature. It sets the first steps of a fit, and not its end."""
    meters, total = len(like.factors.load), counts.sum()
    share = np.array([{"load": meters / 10, "noise": meters / 20}.get(name, 0.5) for name in Scales._fields])
    each = total * np.array([0.1, 0.2, 0.1, 0.03, 0.02, 0.2, 0.1, meters / 10, 0.2, 0.2, 10])
    return np.asarray(like.filled(total * share, np.outer(share, counts), list(each)))
