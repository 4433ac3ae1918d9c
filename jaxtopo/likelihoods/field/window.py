"""The readings by band, as the likelihood takes them, and first guesses at the sizes of their parts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.constants import Constants
from jaxtopo.likelihoods.field.series import Series, most_alike
from jaxtopo.likelihoods.gaussian import LOG_2PI
from jaxtopo.measurements.bands import Values, haar_bands
from jaxtopo.support.arrays import namespace, padded
from jaxtopo.support.derivatives import held_fixed

_TINY = 1e-16


class Columns(NamedTuple):
    """Independent observations, padded with zeros: squared voltages, and the p and q known to be consumed."""

    voltage: Float[Values, "bands customers width"]
    power: Float[Values, "bands 2 customers width"] | None


class Window(NamedTuple):
    """Band 0 is the mean, and has one column. Its known powers are in `mean_power`.

    Attributes:
        columns: The coefficients, compressed where a band has more of them than there are meters.
        counts: How many each band had.
        noise: The variance that is known to be noise.
        common: The power of the mean of all meters.
        apart: That of each meter's difference from the meters that are most like it.
        typical: The median of that.
        load: The power of each metered p.
    """

    columns: Columns
    counts: Float[Values, " bands"]
    metered: Bool[Values, " customers"]
    measured: Bool[Values, "2 customers"]
    mean_power: Float[Values, "2 customers"]
    noise: Float[Values, "bands customers"]
    common: Float[Values, " bands"]
    apart: Float[Values, "bands customers"]
    typical: Float[Values, " bands"]
    load: Float[Values, "bands customers"]

    def normalization(self) -> Float[Values, ""]:
        """The part of the negative log-density that nothing but the number of readings sets."""
        return 0.5 * LOG_2PI * self.counts.sum() * self.metered.sum()


def width_needed(series: Series) -> int:
    """The columns that the widest band takes."""
    return min(len(series.voltage) // 2, len(series.metered) * (1 if series.power is None else 3))


def window_of(series: Series, width: int, constants: Constants) -> Window:
    """The window of `series`, in so many columns."""
    xp, metered = namespace(series), series.metered
    share, powered = metered / xp.maximum(metered.sum(), 1), series.power is not None
    rest = series.voltage - most_alike(series.voltage, metered, constants.neighbours).of(series.voltage)
    values = series.voltage[:, None]
    values = xp.concatenate([values, series.power], axis=1) if powered else values

    def power(band: Float[Values, "count ..."]) -> Float[Values, "..."]:
        return (band**2).sum(axis=0) / max(len(band), 1) + _TINY

    bands, apart = [values.mean(axis=0, keepdims=True)], [xp.ones(len(share))]
    for band, own in zip(haar_bands(values), haar_bands(rest), strict=True):
        # The weights of Student's t, from how far all meters at once are from their like.
        size = own**2 @ (share / power(own))
        weight = 1 / (constants.freedom + metered.sum() * size)
        weight *= (size.sum() + _TINY) / (weight @ size + _TINY)
        bands.append(band * xp.sqrt(weight)[:, None, None])
        apart.append(power(own * xp.sqrt(weight)[:, None]))

    columns = xp.stack([padded(_compressed(band, width), width) for band in bands]).transpose(0, 2, 3, 1)
    ordered = xp.sort(xp.where(metered[None], xp.stack(apart), np.inf), axis=1)
    changing = (np.arange(len(bands)) > 0)[:, None, None, None]
    return Window(
        columns=Columns(columns[:, 0], columns[:, 1:] * changing if powered else None),
        counts=np.array([len(band) for band in bands], dtype=float),
        metered=metered,
        measured=series.measured,
        mean_power=padded(bands[0][0], 3)[1:],
        noise=series.noise,
        common=xp.stack([power(band[:, 0] @ share) for band in bands]),
        apart=xp.stack(apart),
        typical=ordered[:, xp.maximum(metered.sum() - 1, 0) // 2],
        load=xp.stack([power(padded(band, 3, 1)[:, 1]) for band in bands]),
    )


def _compressed(
    band: Float[Values, "count kinds customers"], width: int
) -> Float[Values, "fewer kinds customers"]:
    """At most `width` columns with the same scatter."""
    if len(band) <= width:
        return band
    flat = band.reshape(len(band), -1)
    if namespace(band) is np:
        return np.reshape(np.linalg.qr(flat, mode="r"), (-1, *band.shape[1:]))
    # The cost is quadratic and the basis spans the data, so holding it fixed keeps first derivatives exact.
    refusal = "a window with more readings in a band than meters has no second derivative by those readings"
    basis = held_fixed(lambda values: jnp.linalg.qr(values)[0], flat, refusal)
    return (basis.T @ flat).reshape(-1, *band.shape[1:])
