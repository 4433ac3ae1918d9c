"""A window of readings by frequency: its mean, and octaves of its discrete cosine transform.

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
