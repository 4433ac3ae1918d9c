"""A window of readings by frequency: its mean, and octaves of its cosine or Haar transform.

Concrete arrays are worked on in NumPy, so that a window of a new length compiles nothing.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.scipy.fft import dct
from jaxtyping import Float, Int

from jaxtopo.support.arrays import namespace

MAX_OCTAVES = 8

BANDS = 5
"""Those of the likelihood of real readings: the mean, and the four of `haar_bands`."""

# By this much an octave of the loads is about larger than the next faster one.
_GROWTH = 1.6

Values: TypeAlias = Any
"""An array of NumPy or of JAX."""


def band_of(times: int) -> Int[np.ndarray, " times"]:
    """The band of each coefficient: 0 for the mean, 1 for the fastest octave, and so on downward."""
    octave = np.floor(np.log2((times - 1) / np.arange(1, times))).astype(int) + 1
    return np.concatenate([[0], np.minimum(octave, MAX_OCTAVES)])


def band_means(values: Float[Values, "times columns"]) -> Float[Values, "bands columns"]:
    """The average over the coefficients of each band."""
    band = band_of(len(values))
    members = band == np.arange(band.max() + 1)[:, None]
    xp = namespace(values)
    return xp.asarray(members / members.sum(axis=1, keepdims=True)) @ xp.asarray(values)


def cosine_transform(values: Float[Values, "times columns"]) -> Float[Values, "times columns"]:
    """The orthonormal DCT-II along time. It keeps white noise white, and nearly decorrelates loads."""
    if namespace(values) is np:
        return scipy.fft.dct(np.asarray(values), axis=0, norm="ortho")
    if len(values) > 256:
        return dct(values, axis=0, norm="ortho")
    return jnp.asarray(scipy.fft.dct(np.eye(len(values)), axis=0, norm="ortho")) @ values


def haar_bands(values: Float[Values, "times ..."]) -> list[Float[Values, "coefficients ..."]]:
    """The three fastest octaves of the orthonormal Haar transform, and all slower ones brought to one size.

    Unlike a cosine, a coefficient has a place in time, so that one jump spoils only a few.
    """
    xp, octaves = namespace(values), list[Values]()
    while len(values) > 1 or len(octaves) < BANDS - 1:
        first, second = (values[len(values) % 2 + half :: 2] for half in (0, 1))
        octaves.append((second - first) / np.sqrt(2))
        values = (second + first) / np.sqrt(2)
    slow = [octave / _GROWTH**rank for rank, octave in enumerate(octaves[BANDS - 2 :])]
    return [*octaves[: BANDS - 2], xp.concatenate(slow)]
