"""Readings and loads by frequency band and by customer, in per unit of squared voltage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.grid import BASE_KW
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.meters import (
    align_clocks,
    distances,
    fill_gaps,
    interpolate,
    noise_ceiling,
    own_power,
    rounding_variance,
)
from jaxtopo.measurements.bands import Values, band_means, band_of, cosine_transform
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import namespace, padded, to_jax
from jaxtopo.support.derivatives import held_fixed

# What a block costs the elimination besides its columns, in columns.
_BLOCK_OVERHEAD = 8


class Window(NamedTuple):
    """The data, and the shapes that the parameters turn into variances.

    Attributes:
        counts: The number of coefficients in each band. Bands that only pad the window have none.
        columns: Squared voltage less one, and the expected injections p and q. They come in blocks of one
            band each, padded with zeros, and are compressed where a band has more of them than meters.
        band: Each block's band.
        metered: Which customers have voltages.
        measured: Which have p, and which q.
        white: The ceiling on the variance of white meter noise.
        least_noise: What rounding or a data sheet adds at the least.
        gap_noise: The variance that filled gaps add.
        power: The power of each meter's voltage.
        own_power: A first guess at the part of it that no other meter sees, in the fastest band.
        apart: The power of its difference from the most alike other meter.
        common: The power of the mean of all meters.
        second_order: The power of what the linear model leaves out: the square of the largest voltage drop.
        mean: The size of each customer's mean load, as a coefficient of band 0.
        load_power: The power of its metered p.
    """

    counts: Float[Array, " bands"]
    columns: Float[Array, "customers blocks 3 width"]
    band: Int[Array, " blocks"]
    metered: Bool[Array, " customers"]
    measured: Bool[Array, "2 customers"]
    white: Float[Array, ""]
    least_noise: Float[Array, "bands customers"]
    gap_noise: Float[Array, "bands customers"]
    power: Float[Array, "bands customers"]
    own_power: Float[Array, " customers"]
    apart: Float[Array, "bands customers"]
    common: Float[Array, " bands"]
    second_order: Float[Array, " bands"]
    mean: Float[Array, " customers"]
    load_power: Float[Array, "bands customers"]

    @property
    def block_counts(self) -> Float[Array, " blocks"]:
        """`counts`, shared out evenly among the blocks of each band."""
        return self.counts[self.band] / (self.band[:, None] == self.band[None]).sum(axis=1)

    @property
    def above_noise(self) -> Float[Values, ""]:
        """About how many coefficients show more of the loads than of white noise.

        The power of loads about doubles with each octave down. What does not is noise, up to `white`.
        """
        xp = namespace(self)
        apart = xp.maximum(self.power @ (self.metered / self.metered.sum()) - self.common, 1e-30)
        noise = xp.clip(2 * apart[1] - apart[min(2, len(apart) - 1)], 0, self.white)
        return self.counts[0] + self.counts[1:] @ xp.clip(2 * (1 - noise / apart[1:]), 0, 1)


class Series(NamedTuple):
    """The readings in time, with their gaps filled and their clocks aligned.

    Attributes:
        values: Squared voltage less one, and the expected injections p and q.
        observed: Where a meter that has two readings or more has one.
        measured: Which customers have p, and which q.
        gap_noise: The variance that filled gaps add.
    """

    values: Float[Values, "times 3 customers"]
    observed: Bool[Values, "times customers"]
    measured: Bool[Values, "2 customers"]
    gap_noise: Float[Values, "bands customers"]


def series_of(readings: Readings, loads: LoadSpectrum, customers: Customers) -> Series:
    """Those of these customers."""
    xp = namespace(readings, loads, customers)
    readings, loads, customers = jax.tree.map(xp.asarray, (readings, loads, customers))
    bus, share = customers.bus, customers.share[None]
    observed, magnitude = (padded(part, len(bus), 1) for part in (readings.observed, readings.voltage_pu))
    metered = observed.sum(axis=0) >= 2
    observed = observed & metered[None]
    squared, gap_noise = fill_gaps(magnitude**2 - 1, observed)
    parts = xp.abs(customers.weights[customers.outlet, 0, : customers.weights.shape[-1] // 2])
    voltage = align_clocks(squared, parts * metered[:, None]) * metered[None]
    consumed, measured = _expected_loads(readings, loads.mean[:, bus] * share, loads.own[1][:, bus])
    return Series(
        xp.concatenate([voltage[:, None], -consumed / BASE_KW], axis=1), observed, measured, gap_noise
    )


def window_of(
    readings: Readings,
    loads: LoadSpectrum,
    noise_pu: Float[Values, "..."],
    customers: Customers,
    length: int,
    *,
    compress: bool = True,
) -> Window:
    """The window of `readings`, in the shapes of one with `length` readings."""
    xp = namespace(readings, loads, noise_pu, customers)
    readings, loads, noise_pu, customers = jax.tree.map(xp.asarray, (readings, loads, noise_pu, customers))
    times, count = readings.samples + 1, len(customers.bus)
    band, room = band_of(times), np.bincount(band_of(length))
    counts = np.bincount(band, minlength=len(room))
    first = (np.arange(len(room)) == 0)[:, None]

    def by_band(values: Float[Values, "bands customers"]) -> Float[Values, "room customers"]:
        return values[np.minimum(np.arange(len(room)), len(values) - 1)]

    series, observed, measured, gap_noise = series_of(readings, loads, customers)
    columns = cosine_transform(series.reshape(times, -1)).reshape(series.shape)
    voltage, power, metered = columns[:, 0], columns[:, 1:], observed.any(axis=0)
    white, apart = noise_ceiling(voltage[1:], metered), distances(voltage, metered)
    floor = padded(xp.broadcast_to(noise_pu, readings.observed.shape[1:]), count)[None] ** 2
    average = voltage.sum(axis=1, keepdims=True) / xp.maximum(metered.sum(), 1)

    load_power = by_band(band_means(power[:, 0] ** 2)) * measured[:1]
    level = power[0, 0] ** 2 + 0.25 * power[0, 1] ** 2

    kinds = 1 if readings.p_kw is None and readings.q_kvar is None else 3
    bands = [columns[band == index] for index in range(len(room))]
    if compress:
        bands, room = [_compressed(each, kinds) for each in bands], np.minimum(room, kinds * count)
    blocks, block_band = _blocks(bands, room)
    window: dict[str, Values] = dict(  # noqa: C408
        counts=1.0 * counts,
        columns=blocks,
        band=block_band,
        metered=metered,
        measured=measured,
        white=white,
        least_noise=4
        * (floor + rounding_variance(padded(readings.voltage_pu, count, 1), observed, len(room))),
        gap_noise=by_band(gap_noise),
        power=xp.where(first, times, by_band(band_means(voltage**2))),
        own_power=own_power(apart, metered, times),
        apart=by_band(apart),
        common=by_band(band_means(average**2))[:, 0] + white / xp.maximum(metered.sum(), 1),
        second_order=by_band(band_means(cosine_transform(_largest_drop(series[:, 0], metered) ** 2) ** 2))[
            :, 0
        ],
        mean=xp.sqrt(level + 1e-30),
        load_power=load_power,
    )
    return Window(**{name: to_jax(value) for name, value in window.items()})


def _largest_drop(
    squared: Float[Values, "times meters"], metered: Bool[Values, " meters"]
) -> Float[Values, "times 1"]:
    """From the highest meter to the lowest, in per unit of magnitude."""
    highest = squared.max(axis=1, keepdims=True, where=metered[None], initial=-1)
    return (highest - squared.min(axis=1, keepdims=True, where=metered[None], initial=1)) / 2


def _expected_loads(
    readings: Readings, mean: Float[Values, "2 customers"], own: Float[Values, "3 customers"]
) -> tuple[Float[Values, "times 2 customers"], Bool[Values, "2 customers"]]:
    """Metered power where a customer has most of it, and else the mean; and which are metered."""
    xp, count = namespace(readings, mean, own), mean.shape[1]

    def metered(series: Values | None, otherwise: Values) -> tuple[Values, Values]:
        if series is None:
            return otherwise, np.zeros(count, dtype=bool)
        known = padded(~xp.isnan(series), count, 1)
        enough = 2 * known.sum(axis=0) > len(series)
        return xp.where(enough[None], interpolate(padded(series, count, 1), known), otherwise), enough

    mean_p, mean_q = mean[:, None]
    p, has_p = metered(readings.p_kw, xp.broadcast_to(mean_p, (readings.samples + 1, count)))
    slope = own[2] / xp.where(own[0] > 0, own[0], 1)
    q, has_q = metered(readings.q_kvar, mean_q + slope[None] * (p - mean_p))
    return xp.stack([p, q], axis=1), xp.stack([has_p, has_q])


def _compressed(
    columns: Float[Values, "columns 3 customers"], kinds: int
) -> Float[Values, "fewer 3 customers"]:
    """As few columns as give the same scatter. Only the first `kinds` of the three are not zero."""
    count, _, customers = columns.shape
    if count <= kinds * customers:
        return columns
    xp, spanned = namespace(columns), columns[:, :kinds].reshape(count, -1)
    # The cost is quadratic and the basis spans the data, so holding it fixed keeps first derivatives exact.
    refusal = "a window with more readings in a band than meters has no second derivative by those readings"
    basis = (
        np.linalg.qr(spanned)[0] if xp is np else held_fixed(lambda x: jnp.linalg.qr(x)[0], spanned, refusal)
    )
    return (basis.T @ columns.reshape(count, -1)).reshape(-1, 3, customers)


def _blocks(
    bands: list[Float[Values, "columns 3 customers"]], room: Int[np.ndarray, " bands"]
) -> tuple[Float[Values, "customers blocks 3 width"], Int[np.ndarray, " blocks"]]:
    """Blocks of the width that leaves the least arithmetic, between padding and the overhead of each."""
    options = np.arange(1, room.max() + 1)
    needed = -(-room[:, None] // options)
    best = np.argmin(needed.sum(axis=0) * (options + _BLOCK_OVERHEAD))
    width, repeats = int(options[best]), needed[:, best]
    parts = [padded(columns, int(times) * width) for columns, times in zip(bands, repeats, strict=True)]
    whole = namespace(parts).concatenate(parts)
    blocks = whole.reshape(-1, width, *whole.shape[1:]).transpose(3, 0, 2, 1)
    return blocks, np.repeat(np.arange(len(room)), repeats)
