"""Readings made whole in time, whatever the topology: gaps filled, and each clock's small lag undone."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.constants import Constants
from jaxtopo.grid import BASE_KW
from jaxtopo.measurements.bands import Values, haar_bands
from jaxtopo.measurements.gaps import interpolate
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import namespace, padded

# Likeness is judged on the last so many steps, for so many meters at a time.
_CHUNK = 256
# With this many readings filled in, their error counts twice.
_LEANING = 20


class Series(NamedTuple):
    """A column for each meter, and after `widened` for each customer.

    Attributes:
        voltage: The squared voltage less one.
        power: Metered p and q, per unit; zero where they are not `measured`. None if no meter has them.
        metered: Which columns have two voltages or more.
        measured: Which have most of their p, and which most of their q.
        noise: The variance that is known to be noise, in the mean and in each band: of rounding and of gaps.
    """

    voltage: Float[Values, "times columns"]
    power: Float[Values, "times 2 columns"] | None
    metered: Bool[Values, " columns"]
    measured: Bool[Values, "2 columns"]
    noise: Float[Values, "bands columns"]

    def widened(self, columns: int) -> "Series":
        """With more columns, which have no readings."""
        wider: Series = jax.tree.map(lambda part: padded(part, columns, part.ndim - 1), self)
        return wider


def series_of(readings: Readings, noise_pu: Float[Values, "..."], constants: Constants) -> Series:
    """Those of `readings`, whose noise is at least `noise_pu`."""
    xp = namespace(readings, noise_pu)
    readings, noise_pu = jax.tree.map(xp.asarray, (readings, noise_pu))
    metered = readings.observed.sum(axis=0) >= 2
    seen = readings.observed & metered[None]
    voltage = (readings.voltage_pu**2 - 1) * seen
    level = voltage.sum(axis=0, keepdims=True) / xp.maximum(seen.sum(axis=0, keepdims=True), 1)
    common = ((voltage - level) * seen).sum(axis=1) / xp.maximum(seen.sum(axis=1), 1)
    common = interpolate(common[:, None], seen.any(axis=1)[:, None])

    # Gaps follow first what all meters share, so that the most alike ones have a value at every time.
    rough = common + interpolate(voltage - common, seen)
    like = most_alike(rough, metered, constants.neighbours, 1.0 * ~seen[-_CHUNK:])
    reference = like.of(rough)
    own = interpolate(voltage - reference, seen)
    voltage = (reference + own) * metered[None]

    lag = _lag(voltage, common, constants.clock_spread)
    shifted = undone(voltage, lag)
    lag += _lag(shifted, like.of(shifted), constants.clock_spread)

    # What a gap hides of a band is at most about the power of the next slower one.
    power = xp.stack([(band**2).sum(axis=0) / max(len(band), 1) for band in haar_bands(own)])
    power = xp.concatenate([power[-1:], power + padded(power[1:], len(power))])
    share = xp.maximum(seen.mean(axis=0), 1 / len(seen))
    # Filled values all lean towards the same meters, so their error does not average out.
    hidden = (1 - share) / share**2 * (1 + (1 - share) * len(seen) / _LEANING)
    noise = power * hidden[None] + xp.broadcast_to(2 * noise_pu, share.shape)[None] ** 2
    if readings.p_kw is None and readings.q_kvar is None:
        return Series(undone(voltage, lag), None, metered, xp.zeros((2, len(metered)), dtype=bool), noise)

    powers = [voltage * np.nan if one is None else one for one in (readings.p_kw, readings.q_kvar)]
    known = [~xp.isnan(one) for one in powers]
    measured = xp.stack([2 * one.sum(axis=0) > len(one) for one in known])
    filled = xp.stack([undone(interpolate(*pair), lag) for pair in zip(powers, known, strict=True)], axis=1)
    return Series(undone(voltage, lag), filled * measured[None] / BASE_KW, metered, measured, noise)


class Alike(NamedTuple):
    """For each meter a few others, with weights that sum to one unless there are none."""

    others: Int[Values, "few meters"]
    weights: Float[Values, "few meters"]

    def of(self, values: Float[Values, "times meters"]) -> Float[Values, "times meters"]:
        """The mean of those."""
        return sum(values[:, other] * weight[None] for other, weight in zip(*self, strict=True))


def most_alike(
    voltage: Float[Values, "times meters"],
    metered: Bool[Values, " meters"],
    count: int,
    gaps: Float[Values, "last meters"] | None = None,
) -> Alike:
    """The meters whose steps differ least from each one's. Those that share half of its `gaps` come last."""
    xp, meters = namespace(voltage, metered), np.arange(len(metered))
    steps = xp.diff(voltage[-_CHUNK:], axis=0)
    squares, size = xp.where(metered, (steps**2).sum(axis=0), np.inf), min(_CHUNK, len(meters))

    def nearest(some: Int[Values, " some"]) -> Int[Values, "some few"]:
        apart, last, found = squares[None] - 2 * steps[:, some].T @ steps, some, []
        if gaps is not None:
            apart += 2 * gaps[:, some].T @ gaps >= xp.maximum(gaps[:, some].sum(axis=0), 1)[:, None]
        for _ in range(count):
            apart = xp.where(meters[None] == last[:, None], np.inf, apart)
            found.append(last := apart.argmin(axis=1))
        return xp.stack(found, axis=1)

    chunks = padded(meters, -(-len(meters) // size) * size).reshape(-1, size)
    found = np.array([nearest(chunk) for chunk in chunks]) if xp is np else jax.lax.map(nearest, chunks)
    used = 1.0 * (np.arange(count) < metered.sum() - 1)
    weights = xp.outer(used / xp.maximum(used.sum(), 1), metered)
    return Alike(found.reshape(-1, count)[: len(meters)].T, weights)


def _lag(
    voltage: Float[Values, "times meters"], reference: Float[Values, "times #meters"], spread: float
) -> Float[Values, " meters"]:
    """How far each meter leads the reference, in intervals: a regression on its slope, under a prior."""
    xp = namespace(voltage, reference)
    own = xp.diff(voltage - reference, axis=0)
    slope = xp.diff(xp.gradient(reference, axis=0), axis=0)
    doubt = (own**2).mean(axis=0) / spread**2 + 1e-30
    return (own * slope).sum(axis=0) / ((slope**2).sum(axis=0) + 2 * doubt)


def undone(
    values: Float[Values, "times meters"], lag: Float[Values, " meters"]
) -> Float[Values, "times meters"]:
    """A clock that is off mixes a reading with the next or the last. This takes that share out again."""
    xp = namespace(values, lag)
    after, before = xp.concatenate([values[1:], values[-1:]]), xp.concatenate([values[:1], values[:-1]])
    return (
        values
        - xp.clip(lag, 0, 0.5)[None] * (after - values)
        + xp.clip(lag, -0.5, 0)[None] * (before - values)
    )
