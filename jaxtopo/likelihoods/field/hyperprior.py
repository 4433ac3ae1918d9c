"""The prior on the parameters, which is weak: statistics need only the right proportions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.likelihoods.field.parameters import Factors, Parameters, Scales

# The standard deviations of the factors, which are normal.
_SPREADS = {
    "load": 0.7,
    "exposure": 0.8,
    "noise": 0.3,
    "errors": 1.0,
    "services": 3.0,
    "service": 1.2,
    "transformers": 3.0,
    "transformer": 1.2,
    "tap": 2.0,
    "length": 0.2,
    "source": 1.0,
}
_COMMON = ("services", "transformers")
# Where there are no service lines, the meters' factors would gain by chance, and keep them in the model.
# So their common size costs this many nats for each meter and each unit of its logarithm, above a least one.
_SERVICE_COST, _LEAST_SERVICES = 0.4, -7.0
# Scales are inverse gamma, with these numbers of pretended observations. A part's level is held loosely to
# the first guess, and each band more firmly to that level: noise most of all, since it should be white.
_LEVEL_WEIGHT = 0.5
_BAND_WEIGHT = np.array([30.0 if name == "noise" else 3.0 for name in Scales._fields])[:, None]
_MEAN_WEIGHT = np.array([0.02 if name == "noise" else 1.0 for name in Scales._fields])


def prior_cost(like: Parameters, point: Float[Array, " parameters"]) -> Float[Array, ""]:
    """The negative log-prior of flat parameters, up to a constant."""

    def inverse_gamma(log: Array, weight: float | np.ndarray) -> Array:
        return 0.5 * jnp.sum(weight * (log + jnp.expm1(-log)))

    logs, factors = like.split(point)
    level, services = logs[:, 1:].mean(axis=1, keepdims=True), like.like(logs, factors).factors.services[0]
    return (
        inverse_gamma(logs[:, 0], _MEAN_WEIGHT)
        + inverse_gamma(level, _LEVEL_WEIGHT)
        + inverse_gamma(logs[:, 1:] - level, _BAND_WEIGHT)
        + 0.5 * jnp.sum((factors / _by_factor(like, [_SPREADS[name] for name in Factors._fields])) ** 2)
        + _SERVICE_COST * len(like.factors.service) * jax.nn.softplus(services - _LEAST_SERVICES)
    )


def newton_step(
    like: Parameters,
    gradient: Float[Array, " parameters"],
    curvature: Float[Array, " parameters"],
    each: bool | Bool[Array, ""],
) -> Float[Array, " parameters"]:
    """About H⁻¹ `gradient`, for a Hessian H that is the diagonal `curvature` plus that of the prior.

    Without `each`, the factors of single elements stay as they are.
    """
    (slope, by_factors), (own, of_factors) = like.split(gradient), like.split(curvature)
    # The bands of a part are tied to their level, and so move together by more than each would alone.
    tie = _BAND_WEIGHT / 2
    follows = tie / (own[:, 1:] + tie)
    level = jnp.sum(follows * slope[:, 1:], axis=1) / (jnp.sum(follows * own[:, 1:], axis=1) + _LEVEL_WEIGHT)
    bands = slope[:, 1:] / (own[:, 1:] + tie) + follows * level[:, None]
    scales = jnp.column_stack([slope[:, 0] / (own[:, 0] + _MEAN_WEIGHT / 2 + 0.1), bands])

    free = each | _by_factor(like, [name in _COMMON for name in Factors._fields])
    precision = _by_factor(like, [_SPREADS[name] ** -2 for name in Factors._fields])
    return jnp.concatenate([scales.ravel(), free * by_factors / (of_factors + precision)])


def _by_factor(like: Parameters, values: list[float]) -> np.ndarray:
    return np.repeat(values, [len(each) for each in like.factors])
