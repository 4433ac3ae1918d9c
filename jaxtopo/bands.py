"""A window of readings by frequency: its mean, and octaves of its discrete cosine transform."""

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax.scipy.fft import dct
from jaxtyping import Array, Float, Int

MAX_OCTAVES = 8


def band_of(times: int) -> Int[np.ndarray, " times"]:
    """The band of each coefficient: 0 for the mean, 1 for the fastest octave, and so on downward."""
    octave = np.floor(np.log2((times - 1) / np.arange(1, times))).astype(int) + 1
    return np.concatenate([[0], np.minimum(octave, MAX_OCTAVES)])


def band_means(values: Float[Array, "times columns"]) -> Float[Array, "bands columns"]:
    """The average over the coefficients of each band."""
    band = band_of(len(values))
    members = band == np.arange(band.max() + 1)[:, None]
    return jnp.asarray(members / members.sum(axis=1, keepdims=True)) @ values


def cosine_transform(values: Float[Array, "times columns"]) -> Float[Array, "times columns"]:
    """The orthonormal DCT-II along time. It keeps white noise white, and nearly decorrelates loads."""
    times = len(values)
    if times > 256:
        return dct(values, axis=0, norm="ortho")
    return jnp.asarray(scipy.fft.dct(np.eye(times), axis=0, norm="ortho")) @ values
