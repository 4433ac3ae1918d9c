"""Loads by frequency: what the likelihoods for real readings know about them."""

import functools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.measurements.bands import MAX_OCTAVES, Values, band_means, band_of, cosine_transform
from jaxtopo.support.arrays import checked, namespace, to_jax

_MAX_WINDOWS = 256
_ITERATIONS = 8
# How many coefficients a band needs before its own per-bus variances outweigh those of all bands.
_POOLING = 20
# However steady the history was, a bus's mean may since have moved by this share of its size.
_DRIFT = 0.2
_DEFAULT_KW = 50.0
_DEFAULT_KVAR_PER_KW = 0.3


class LoadSpectrum(eqx.Module):
    """The mean of the loads, and their covariance in each band: a part for each bus, and shared patterns.

    Band 0 is the doubt about a window's mean. Band 1 is the fastest octave of its cosine transform, and
    each further band is an octave slower. Only the proportions between buses need to be about right: the
    size of each part is fitted to the readings. Build one with `from_history` or `from_grid`.

    Attributes:
        mean: Mean consumption, in kW and kvar.
        own: The variance of p, the variance of q and their covariance, independent between buses.
        shared: Patterns of p and q, each of which moves as one with unit variance, as the sun does PV.
    """

    mean: Float[Array, "2 buses"]
    own: Float[Array, "bands 3 buses"]
    shared: Float[Array, "bands patterns 2 buses"]

    @classmethod
    def from_history(cls, p_kw: ArrayLike, q_kvar: ArrayLike, *, samples: int) -> "LoadSpectrum":
        """The moments of earlier loads of shape (times, buses), for windows of `samples` steps."""
        p = checked("p_kw", p_kw, (None, None))
        q = checked("q_kvar", q_kvar, p.shape)
        if min(len(p) - 1, samples) < 1:
            raise InputError(f"a history needs two rows and one sample, not {len(p)} and {samples}")
        # NumPy works on concrete loads, so that a history of a new length compiles nothing.
        return _from_history(namespace(p, q).stack([p, q], axis=1), min(samples + 1, len(p)))

    @classmethod
    def from_grid(cls, grid: Grid) -> "LoadSpectrum":
        """A guess from the nominal loads and generation, or equal loads everywhere if the grid has none."""
        p, q, sun = (
            grid.bus_values(name) * ~grid.source for name in ("load_kw", "load_kvar", "generation_kw")
        )
        if not p.any():
            p = _DEFAULT_KW * ~grid.source
            q = _DEFAULT_KVAR_PER_KW * p
        size = np.abs(p) + 0.3 * np.abs(sun)
        slope = np.clip(q / np.where(size > 0, size, 1), -3, 3)
        # Between many small customers, whose variances add, and one large one, whose deviations scale.
        variance = size**1.5 * np.sqrt(size[size > 0].mean())
        own = np.stack([variance, variance * (slope**2 + 0.05 * np.maximum(slope**2, 1)), variance * slope])
        second = [sun, 0 * sun] if sun.any() else [0 * p, 0.3 * p]
        shared = np.array([[p, q], second])

        slower = np.arange(MAX_OCTAVES)
        own_level = np.concatenate([[0.3**2], 0.1**2 * 2.0**slower])
        shared_level = np.concatenate([[0.4], 0.01 * 2.0**slower])
        return cls(
            to_jax(np.stack([0.6 * p - 0.2 * sun, 0.6 * q])),
            to_jax(np.multiply.outer(own_level, own)),
            to_jax(np.multiply.outer(shared_level, shared)),
        )

    def with_bands(self, bands: int) -> "LoadSpectrum":
        """The same with that many bands; any that are added repeat the slowest."""
        index = np.minimum(np.arange(bands), len(self.own) - 1)
        return LoadSpectrum(self.mean, self.own[index], self.shared[index])


def _from_history(loads: Float[Values, "history 2 buses"], times: int) -> LoadSpectrum:
    xp = namespace(loads)
    history, _, buses = loads.shape
    windows = min(_MAX_WINDOWS, 2 * history // times - 1)
    rows = np.arange(times)[:, None] + np.linspace(0, history - times, windows).round().astype(int)
    mean = loads.mean(axis=0)
    parts = cosine_transform((loads - mean[None])[rows].reshape(times, -1)).reshape(times, windows, 2, buses)
    band = band_of(times)
    parts /= np.where(band == 0, np.sqrt(times), 1)[:, None, None, None]

    # Two leading patterns, found with every band and every bus brought to the same size.
    level = _above_rounding(band_means(xp.mean(parts**2, axis=(1, 2, 3))[:, None])[:, 0])
    even = parts / xp.sqrt(level[band])[:, None, None, None]
    size = _root(xp.mean(even**2, axis=(0, 1)).sum(axis=0))
    patterns = _leading_patterns(
        (even / xp.where(size > 0, size, 1)[None, None, None]).reshape(times * windows, -1)
    )
    patterns = patterns.reshape(2, 2, buses)
    weights = xp.einsum("twcb,fcb->twf", parts, patterns / xp.where(size > 0, size, 1)[None, None])
    patterns = patterns * size[None, None]
    rest = parts - 0.9 * xp.einsum("twf,fcb->twcb", weights, patterns)

    p, q = rest[:, :, 0], rest[:, :, 1]
    own = band_means(xp.stack([p * p, q * q, p * q], axis=2).mean(axis=1).reshape(times, -1)).reshape(
        -1, 3, buses
    )
    own_level = _above_rounding(own[:, :2].mean(axis=(1, 2)))[:, None, None]
    counts = windows * np.bincount(band)[:, None, None]
    pooled = xp.sum(counts * own / own_level, axis=0, keepdims=True) / counts.sum()
    own = (counts * own + _POOLING * own_level * pooled) / (counts + _POOLING)
    magnitude = _root(xp.mean(loads**2, axis=0).sum(axis=0))
    is_mean = np.arange(len(own)) == 0
    own = own + is_mean[:, None, None] * xp.outer(xp.array([1, 0.1, 0]), (_DRIFT * magnitude) ** 2)[None]

    shared = _root(band_means(xp.mean(weights**2, axis=1)))[:, :, None, None] * patterns[None]
    # For the mean, the second pattern is the mean load itself, which a history gives far more exactly.
    stretch = _root(xp.sum(shared[0, 1] ** 2)) / (xp.linalg.norm(mean) + 1e-30)
    replaced = np.outer(is_mean, [False, True])[..., None, None]
    shared = xp.where(replaced, xp.maximum(stretch, _DRIFT) * mean[None, None], shared)
    return LoadSpectrum(*map(to_jax, (mean, own, shared)))


def _above_rounding(level: Float[Values, " bands"]) -> Float[Values, " bands"]:
    """The mean of a lone window is rounding error, which must not be brought to the size of the rest."""
    return level + 1e-3 * level[1] * (np.arange(len(level)) == 0) + 1e-30


def _root(power: Float[Values, "..."]) -> Float[Values, "..."]:
    """The square root, with a finite derivative where there is no load."""
    xp = namespace(power)
    return xp.where(power > 0, xp.sqrt(xp.where(power > 0, power, 1)), 0)


def _leading_patterns(rows: Float[Values, "rows columns"]) -> Float[Values, "2 columns"]:
    """About the two leading right singular vectors, by subspace iteration: no square matrix is formed."""
    xp = namespace(rows)

    def step(_: int, basis: Float[Values, "2 columns"]) -> Float[Values, "2 columns"]:
        first, second = (basis @ rows.T) @ rows
        first /= xp.linalg.norm(first) + 1e-30
        second -= (second @ first) * first
        return xp.stack([first, second / (xp.linalg.norm(second) + 1e-30)])

    columns = rows.shape[1]
    basis = np.stack([np.ones(columns), np.cos(np.arange(columns))])
    if xp is np:
        return functools.reduce(lambda basis, index: step(index, basis), range(_ITERATIONS), basis)
    return jax.lax.fori_loop(0, _ITERATIONS, step, xp.asarray(basis))
