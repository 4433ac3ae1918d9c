"""The sizes of the model's variances, which are fitted to the readings so that a user tunes nothing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Scales(NamedTuple):
    """Logarithms of factors on each part of the model, by band. Zero is the first guess.

    Attributes:
        load: Each bus's own load.
        even: A load of equal size at every meter.
        reactive: Reactive load that is independent of the active.
        unexplained: What metered power leaves out.
        first: The first shared pattern of loads.
        second: The second.
        third: The third.
        source: The sources' voltages.
        tap: The ratios of regulators and transformers.
        noise: Meter noise; in band 0, each meter's fixed error.
    """

    load: Float[Array, " bands"]
    even: Float[Array, " bands"]
    reactive: Float[Array, " bands"]
    unexplained: Float[Array, " bands"]
    first: Float[Array, " bands"]
    second: Float[Array, " bands"]
    third: Float[Array, " bands"]
    source: Float[Array, " bands"]
    tap: Float[Array, " bands"]
    noise: Float[Array, " bands"]

    @classmethod
    def initial(cls, bands: int) -> "Scales":
        """The first guess."""
        return cls(*jnp.zeros((len(cls._fields), bands)))


# Inverse-gamma priors, as numbers of pretended observations. A part's level is held loosely to the first
# guess, and each band more firmly to that level: noise most of all, since it should be white.
_LEVEL_WEIGHT = 0.5
_BAND_WEIGHT = np.array([30.0 if name == "noise" else 3.0 for name in Scales._fields])[:, None]
_MEAN_WEIGHT = np.array([0.02 if name == "noise" else 1.0 for name in Scales._fields])
_MAX_STEP = 3.0


def improve(scales: Scales, slopes: Scales) -> tuple[Scales, Float[Array, ""]]:
    """One step of MacKay's multiplicative rule, and about how many nats it gains.

    `slopes` stacks the derivatives of ½ log|Σ| and of ½ yᵀΣ⁻¹y by the log-scales. The first counts the
    degrees of freedom that a part explains, and the second the energy that they hold. Multiplying by
    their ratio converges from far away, in a few steps and with no step size.
    """
    logs, both = jnp.stack(scales), 2 * jnp.stack(slopes, axis=1)
    freedom = jnp.maximum(both[0], 0)
    # What each band alone would choose, times its degrees of freedom.
    wanted = jnp.maximum(-both[1], 0) * jnp.exp(logs)
    trust = _BAND_WEIGHT / (freedom[:, 1:] + _BAND_WEIGHT)
    level = (jnp.sum(trust * wanted[:, 1:], axis=1) + _LEVEL_WEIGHT) / (
        jnp.sum(trust * freedom[:, 1:], axis=1) + _LEVEL_WEIGHT
    )
    bands = (wanted[:, 1:] + _BAND_WEIGHT * level[:, None]) / (freedom[:, 1:] + _BAND_WEIGHT)
    mean = (wanted[:, 0] + _MEAN_WEIGHT) / (freedom[:, 0] + _MEAN_WEIGHT)
    change = jnp.nan_to_num(jnp.clip(jnp.log(jnp.column_stack([mean, bands])) - logs, -_MAX_STEP, _MAX_STEP))
    return Scales(*(logs + change)), jnp.sum(freedom * change**2) / 4
