"""Readings and loads as a sum of Gaussian terms, one for each band, in per unit of squared voltage."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.bands import band_means, band_of, cosine_transform
from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.likelihoods.field.meters import fill_gaps, interpolate, noise_ceiling, rounding_variance
from jaxtopo.likelihoods.field.scales import Scales
from jaxtopo.loads import LoadSpectrum
from jaxtopo.readings import Readings

# Standard deviations at which the fit starts. Squaring doubles those of voltage magnitudes.
_FIXED_METER_ERROR = 2 * 0.005 / 3
_SOURCE_LEVEL = 2 * 0.03
_TAP_LEVEL = 2 * 0.04
_UNEXPLAINED_SHARE = 0.1


class Variances(NamedTuple):
    """Everything random in the model, by band."""

    noise: Float[Array, "bands buses"]
    own: Float[Array, "bands 3 buses"]
    shared: Float[Array, "bands patterns 2 buses"]
    source: Float[Array, "bands buses"]
    drop: Float[Array, "bands lines"]


class Evidence(eqx.Module):
    """The data as columns, band after band, and the shapes that `Scales` turn into variances.

    Attributes:
        counts: The number of coefficients in each band.
        widths: The number of columns that hold them: fewer, where a long window has been compressed.
        columns: Squared voltage less one, then the expected injections p and q.
        white: The ceiling on the variance of white meter noise.
        added_noise: Variance that no scale applies to, such as that of filled gaps.
        second_order: The power of what the linear model leaves out: the square of the largest voltage drop.
    """

    grid: Grid = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    widths: tuple[int, ...] = eqx.field(static=True)
    columns: Float[Array, "columns 3 buses"]
    metered: Bool[Array, " buses"]
    white: Float[Array, ""]
    added_noise: Float[Array, "bands buses"]
    second_order: Float[Array, " bands"]
    _least_noise: Float[Array, "bands buses"]
    _power: Float[Array, "bands buses"]
    _own: Float[Array, "bands 3 buses"]
    _shared: Float[Array, "bands patterns 2 buses"]
    _measured: Bool[Array, "2 buses"]
    _common: Float[Array, " bands"]

    def __init__(
        self, grid: Grid, readings: Readings, loads: LoadSpectrum, noise_pu: Float[Array, " buses"]
    ) -> None:
        times = readings.samples + 1
        band = band_of(times)
        self.grid = grid
        self.counts = tuple(np.bincount(band).tolist())
        self.metered = readings.observed.sum(axis=0) >= 2
        observed = readings.observed & self.metered[None]

        squared, self.added_noise = fill_gaps(readings.voltage_pu**2 - 1, observed)
        voltage = cosine_transform(squared * self.metered[None])
        self.white = noise_ceiling(voltage[1:], self.metered)
        self.second_order = band_means(cosine_transform(_largest_drop(squared, self.metered) ** 2) ** 2)[:, 0]
        self._least_noise = 4 * (
            jnp.reshape(noise_pu, (1, -1)) ** 2
            + rounding_variance(readings.voltage_pu, observed, len(self.counts))
        )
        self._power = band_means(voltage**2).at[0].set(times)
        average = voltage.sum(axis=1, keepdims=True) / jnp.maximum(self.metered.sum(), 1)
        self._common = band_means(average**2)[:, 0] + self.white / grid.n_buses

        loads = loads.with_bands(len(self.counts))
        # The first coefficient is the window's mean times the root of its length.
        gain = np.where(np.arange(len(self.counts)) == 0, np.sqrt(times), 1) / BASE_KW
        self._own = loads.own * gain[:, None, None] ** 2
        self._shared = loads.shared * gain[:, None, None, None]
        consumed, self._measured = _expected_loads(readings, loads)
        injected = jnp.zeros((2, grid.n_buses)).at[1].set(_shunts_kvar(grid))[None] - consumed
        power = cosine_transform(injected.reshape(times, -1) / BASE_KW).reshape(injected.shape)

        columns = jnp.concatenate([voltage[:, None], power], axis=1)
        kinds = 1 if readings.p_kw is None and readings.q_kvar is None else 3
        blocks = [_compressed(columns[band == index], kinds) for index in range(len(self.counts))]
        self.widths = tuple(len(block) for block in blocks)
        self.columns = jnp.concatenate(blocks)

    def blocks(self, width: int) -> tuple[Float[Array, "blocks width 3 buses"], np.ndarray, np.ndarray]:
        """The columns in blocks of one band each, padded with zeros; the blocks' bands; and their counts."""
        rows, bands, counts = [], [], []
        ends = itertools.accumulate(self.widths)
        for band, (size, end) in enumerate(zip(self.widths, ends, strict=True)):
            for first in range(end - size, end, width):
                index = first + np.arange(width)
                rows.append(np.where(index < end, index, len(self.columns)))
                bands.append(band)
                counts.append(self.counts[band] if first == end - size else 0)
        padded = jnp.pad(self.columns, ((0, 1), (0, 0), (0, 0)))
        return padded[np.array(rows)], np.array(bands), np.array(counts, dtype=float)

    def variances(self, scales: Scales) -> Variances:
        """The model's variances at these scales, to each of which they are proportional."""
        grid, times = self.grid, sum(self.counts)
        size = jax.tree.map(lambda log: jnp.exp(log)[:, None], scales)
        mean = (np.arange(len(self.counts)) == 0)[:, None]

        white = jnp.maximum(self.white * size.noise.at[0].set(size.noise[1]), self._least_noise)
        # A meter's fixed error is a gain, so it scales the changes of the voltage as well as its mean.
        noise = white + self.added_noise + size.noise[0, 0] * _FIXED_METER_ERROR**2 * self._power

        # A meter stands at a customer, whatever the statistics say of that bus.
        served = (self.metered & ~grid.source)[None]
        typical = self._own.mean(axis=2, keepdims=True)
        own = size.load[..., None] * self._own + 0.5 * size.even[..., None] * typical * served[None]
        own = own.at[:, 1].add(0.02 * size.reactive * self._own[:, 0])
        own = own.at[0, 1].add(times * (0.5 * grid.bus_values("capacitor_kvar") / BASE_KW) ** 2)
        rest = _UNEXPLAINED_SHARE**2 * size.unexplained[..., None] * (self._own + 0.1 * typical)
        p, q = self._measured
        unknown = jnp.stack([~p, ~q, ~p & ~q])[None]
        own = jnp.where(unknown, own, 0) + jnp.where(jnp.stack([p, q, p & q])[None], rest, 0)
        patterns = jnp.sqrt(jnp.hstack([size.first, size.second, size.third]))[:, :, None, None]
        shared = patterns * self._shared * jnp.stack([~p, ~p & ~q])[None, None]

        moving = 0.3 * self._common[:, None]
        source = size.source * jnp.where(mean, times * _SOURCE_LEVEL**2, moving) * grid.source[None]
        regulator = grid.line_values("regulator")[None]
        drop = size.tap * jnp.where(mean, times * _TAP_LEVEL**2 * grid.tapped[None], moving * regulator)
        return Variances(noise, own, shared, source, drop)


def _largest_drop(
    squared: Float[Array, "times buses"], metered: Bool[Array, " buses"]
) -> Float[Array, "times 1"]:
    """From the highest meter to the lowest, in per unit of magnitude."""
    highest = squared.max(axis=1, keepdims=True, where=metered[None], initial=-1)
    return (highest - squared.min(axis=1, keepdims=True, where=metered[None], initial=1)) / 2


def _shunts_kvar(grid: Grid) -> Float[np.ndarray, " buses"]:
    halves = np.repeat(grid.line_values("charging_kvar") / 2, 2)
    return grid.bus_values("capacitor_kvar") + np.bincount(grid.ends.ravel(), halves, grid.n_buses)


def _expected_loads(
    readings: Readings, loads: LoadSpectrum
) -> tuple[Float[Array, "times 2 buses"], Bool[Array, "2 buses"]]:
    """Metered power where a bus has most of it, and else the mean; and which are metered."""

    def metered(series: Array | None, otherwise: Array) -> tuple[Array, Array]:
        if series is None:
            return otherwise, jnp.zeros(otherwise.shape[1], dtype=bool)
        known = ~jnp.isnan(series)
        enough = 2 * known.sum(axis=0) > len(series)
        return jnp.where(enough[None], jax.vmap(interpolate, 1, 1)(series, known), otherwise), enough

    mean_p, mean_q = loads.mean[:, None]
    p, has_p = metered(readings.p_kw, jnp.broadcast_to(mean_p, readings.voltage_pu.shape))
    variance, _, covariance = loads.own[1]
    slope = covariance / jnp.where(variance > 0, variance, 1)
    q, has_q = metered(readings.q_kvar, mean_q + slope[None] * (p - mean_p))
    return jnp.stack([p, q], axis=1), jnp.stack([has_p, has_q])


def _compressed(columns: Float[Array, "columns 3 buses"], kinds: int) -> Float[Array, "fewer 3 buses"]:
    """As few columns as give the same scatter. Only the first `kinds` of the three are not zero."""
    count, _, buses = columns.shape
    if count <= kinds * buses:
        return columns
    triangle = _row_basis(columns[:, :kinds].reshape(count, -1)).T @ columns.reshape(count, -1)
    return triangle.reshape(-1, 3, buses)


def _row_basis(matrix: Float[Array, "columns rows"]) -> Float[Array, "columns rows"]:
    # The cost is quadratic and the basis spans the data, so holding it fixed keeps first derivatives exact.
    return jnp.linalg.qr(jax.lax.stop_gradient(matrix))[0]
