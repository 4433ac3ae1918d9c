"""The sizes of all that the model leaves open. They are fitted to the readings, so a user tunes nothing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.arrays import to_jax


class Scales(NamedTuple):
    """Logarithms of factors on the variance of each part of the model, by band. Zero is the first guess.

    Attributes:
        load: Each customer's own load.
        even: A load of equal size at every meter.
        unrecorded: A load of equal size at every bus.
        reactive: Reactive load that is independent of the active.
        unexplained: What metered power leaves out.
        shared: The patterns that all loads share.
        pattern_2: The second of them, beyond that.
        pattern_3: The third.
        source: Each source's voltage.
        upstream: The voltage that all sources share.
        imbalance: Each phase of a source.
        tap: The ratios of regulators and transformers.
        noise: White meter noise; in band 0, each meter's fixed error.
        service: The drop across each meter's service line.
        transformer: That across a service transformer that the meters of an outlet share.
        local: Changes of voltage that one meter alone sees, as from neighbours on its service line.
        timing: Errors of a skewed clock or of an interval mean, which grow with the frequency.
        phase: How far a meter of unknown phase reads from the mean of the phases.
        length: Errors in the lines' lengths, as the customers' own loads show them.
        length_shared: The same, as the shared patterns and the mean load show them, beyond `shared`.
    """

    load: Float[Array, " bands"]
    even: Float[Array, " bands"]
    unrecorded: Float[Array, " bands"]
    reactive: Float[Array, " bands"]
    unexplained: Float[Array, " bands"]
    shared: Float[Array, " bands"]
    pattern_2: Float[Array, " bands"]
    pattern_3: Float[Array, " bands"]
    source: Float[Array, " bands"]
    upstream: Float[Array, " bands"]
    imbalance: Float[Array, " bands"]
    tap: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    service: Float[Array, " bands"]
    transformer: Float[Array, " bands"]
    local: Float[Array, " bands"]
    timing: Float[Array, " bands"]
    phase: Float[Array, " bands"]
    length: Float[Array, " bands"]
    length_shared: Float[Array, " bands"]


class Factors(NamedTuple):
    """Logarithms of factors on the variances of single elements, which all bands share.

    Attributes:
        load: Each customer's own load.
        exposure: No logarithm, but an addition to its part in the first pattern, as from unrecorded PV.
        noise: Each meter's white noise.
        errors: Its `local`, `timing` and `phase` errors.
        service: The drop across its service line.
        transformer: That across each outlet's transformer.
        tap: Each line's taps.
        source: Each source's voltage.
    """

    load: Float[Array, " customers"]
    exposure: Float[Array, " customers"]
    noise: Float[Array, " customers"]
    errors: Float[Array, " customers"]
    service: Float[Array, " customers"]
    transformer: Float[Array, " outlets"]
    tap: Float[Array, " lines"]
    source: Float[Array, " sources"]


class Parameters(NamedTuple):
    """One pytree of all that is fitted.

    Attributes:
        scales: By band.
        factors: By element.
    """

    scales: Scales
    factors: Factors

    @classmethod
    def initial(cls, bands: int, customers: int, outlets: int, lines: int, sources: int) -> "Parameters":
        """The first guess."""
        sizes = (customers,) * 5 + (outlets, lines, sources)
        return cls(
            Scales(*(to_jax(np.zeros(bands)) for _ in Scales._fields)),
            Factors(*(to_jax(np.zeros(size)) for size in sizes)),
        )


# The standard deviations of the factors' normal priors.
_NAMED_SPREADS = {"load": 0.7, "exposure": 0.5, "noise": 0.3, "service": 1.2, "transformer": 1.2}
_SPREADS = tuple(_NAMED_SPREADS.get(name, 1.0) for name in Factors._fields)

_CENTRING = 0.9
# Inverse-gamma priors, as numbers of pretended observations. A part's level is held loosely to the first
# guess, and each band more firmly to that level: noise most of all, since it should be white.
_LEVEL_WEIGHT = 0.5
_BAND_WEIGHT = np.array([30.0 if name == "noise" else 3.0 for name in Scales._fields])[:, None]
_MEAN_WEIGHT = np.array([0.02 if name == "noise" else 1.0 for name in Scales._fields])


def prior_cost(parameters: Parameters) -> Float[Array, ""]:
    """The negative log-prior, up to a constant."""

    def inverse_gamma(log: Array, weight: float | np.ndarray) -> Array:
        return 0.5 * jnp.sum(weight * (log + jnp.expm1(-log)))

    logs = jnp.stack(parameters.scales)
    level = logs[:, 1:].mean(axis=1, keepdims=True)
    return (
        inverse_gamma(logs[:, 0], _MEAN_WEIGHT)
        + inverse_gamma(level, _LEVEL_WEIGHT)
        + inverse_gamma(logs[:, 1:] - level, _BAND_WEIGHT)
        + 0.5
        * sum(jnp.sum(log**2) / spread**2 for log, spread in zip(parameters.factors, _SPREADS, strict=True))
    )


def newton_step(gradient: Parameters, curvature: Parameters) -> Parameters:
    """About H⁻¹ `gradient`, for a Hessian H that is the diagonal `curvature` plus that of the prior."""
    slope, own = jnp.stack(gradient.scales), jnp.stack(curvature.scales)
    # The bands of a part are tied to their level, and so move together by more than each would alone.
    tie = _BAND_WEIGHT / 2
    follows = tie / (own[:, 1:] + tie)
    level = jnp.sum(follows * slope[:, 1:], axis=1) / (jnp.sum(follows * own[:, 1:], axis=1) + _LEVEL_WEIGHT)
    bands = slope[:, 1:] / (own[:, 1:] + tie) + follows * level[:, None]
    scales = jnp.column_stack([slope[:, 0] / (own[:, 0] + _MEAN_WEIGHT / 2 + 0.1), bands])

    def factors(slope: Array, own: Array, spread: float) -> Array:
        # What all elements would do alike is left to the scales, or the two would both do it.
        whole = own + spread**-2
        seen = own / whole
        return (slope - _CENTRING * seen * (seen @ (slope / whole)) / (seen @ (seen / whole) + 1e-9)) / whole

    return Parameters(
        Scales(*scales),
        Factors(*map(factors, gradient.factors, curvature.factors, _SPREADS)),
    )
