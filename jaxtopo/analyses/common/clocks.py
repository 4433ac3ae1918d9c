"""Meters whose clocks are whole readings off, or that repeat or average values."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d
from scipy.special import softmax

from jaxtopo.constants import Constants
from jaxtopo.errors import some
from jaxtopo.measurements.gaps import interpolate
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings, as_measured

# The most readings that a value is held for, or a clock is off: an hour, at five minutes.
_MOST = 12
# The readings that a running mean may span.
_WIDTHS = (3, 6, 12)
# Loads switch off soon after on, so steps correlate by about so much at any lag, however many there are.
_ECHO = 0.08


def on_one_clock(
    readings: Readings,
    meters: Sequence[Meter],
    constants: Constants,
    known: Int[np.ndarray, " meters"] | int = 0,
) -> tuple[Readings, list[str]]:
    """With one reading for each value that was held, and each meter at its likeliest lag; and notes.

    A lag that is `known` counts where what all meters share shows none.
    """
    names = np.array([meter.name for meter in meters])
    parts = [
        np.array(readings.with_gaps()),
        *(None if one is None else np.array(one) for one in (readings.p_kw, readings.q_kvar)),
    ]
    voltage, tables, notes = parts[0], [one for one in parts if one is not None], []
    assert voltage is not None
    period, offset = _periods(voltage, constants.wrong_clock)
    for values in tables:
        values[np.arange(len(voltage))[:, None] % period != offset] = np.nan
    lags, widths = _lags(voltage, constants.wrong_clock, constants.temperature)
    lags, widths = np.where(lags == 0, known, lags), np.where(period > 1, 1, widths)
    rows, period = np.arange(len(voltage))[:, None] + lags, period * widths
    for values in tables:
        values[:] = np.where(
            (rows >= 0) & (rows < len(rows)) & (rows % widths == 0),
            np.take_along_axis(values, rows % len(rows), 0),
            np.nan,
        )

    for held in np.unique(period[period > 1]):
        notes.append(
            f"These meters have a value of their own only every {held} readings, and count for less: "
            f"{some(names[period == held], 20)}."
        )
    for lag in np.unique(lags[(lags != 0) & (period == 1)]):
        off = f"{abs(lag)} reading{'s' * int(abs(lag) > 1)} {'late' if lag > 0 else 'early'}"
        notes.append(
            f"These meters are stamped {off}, and were moved in time: "
            f"{some(names[(lags == lag) & (period == 1)], 20)}."
        )
    return as_measured(voltage, *parts[1:]) if notes else readings, notes


def _periods(voltage: Float[np.ndarray, "times meters"], prior: float) -> Int[np.ndarray, "2 meters"]:
    """The readings between each meter's changes, and the first row at which it may change."""
    changed = np.abs(np.diff(voltage, axis=0, prepend=np.nan)) > 0
    found, best = (
        np.array([[1], [0]]).repeat(voltage.shape[1], 1),
        np.full(voltage.shape[1], -np.log(prior / _MOST)),
    )
    for period in range(2, _MOST + 1):
        counts = np.array([changed[offset::period].sum(axis=0) for offset in range(period)])
        # By chance, all changes fall on one offset with this log-probability.
        nats = (counts.max(axis=0) == counts.sum(axis=0)) * (counts.sum(axis=0) - 1) * np.log(period)
        found[:, nats > best] = np.stack([0 * best + period, counts.argmax(axis=0)])[:, nats > best]
        best = np.maximum(best, nats)
    return found


def _lags(
    voltage: Float[np.ndarray, "times meters"], prior: float, temperature: float
) -> Int[np.ndarray, "2 meters"]:
    """Each meter's lag, and the readings that it averages, by regressing its steps on the median meter's.

    The slope may be negative, since the phases move against each other through their neutral.
    """
    seen, times = np.isfinite(voltage), np.arange(len(voltage))[:, None]
    if (read := seen.sum(axis=0) >= 2).sum() < 4:
        return np.array([[0], [1]]).repeat(len(read), 1)
    common = np.append(0, np.median(np.diff(interpolate(voltage, seen)[:, read], axis=0), axis=1).cumsum())
    last = np.vstack([np.full(len(read), -1), np.maximum.accumulate(np.where(seen, times, -1))[:-1]])
    paired = seen & (last >= 0)
    steps = _tamed(np.where(paired, voltage - np.take_along_axis(voltage, last, 0), 0))
    most = min(_MOST, len(voltage) // 6)
    kinds = [(lag, 1) for lag in range(-most, most + 1)]
    kinds += [
        (lag, width) for width in _WIDTHS if width <= most for lag in range(-(width // 2), width // 2 + 1)
    ]
    lags, widths = np.array(kinds).T
    nats = np.zeros((len(lags), len(read)))
    count = paired.sum(axis=0) / (temperature + _ECHO**2 * paired.sum(axis=0))
    for row, (lag, width) in zip(nats, kinds, strict=True):
        shifted = uniform_filter1d(common, width)[np.clip(times[:, 0] - lag, 0, len(common) - 1)]
        theirs = _tamed(shifted[:, None] - shifted[last]) * paired
        explained = (steps * theirs).sum(axis=0) ** 2 / (
            (steps**2).sum(axis=0) * (theirs**2).sum(axis=0) + 1e-300
        )
        row -= count / 2 * np.log1p(-explained * (1 - 1e-9))
    # The median meter has noise too, so averaging it may suit all meters.
    nats -= np.maximum(np.median((nats - nats[most])[:, read], axis=1, keepdims=True), 0)
    usual = np.where((lags == 0) & (widths == 1), 1, prior / 4 / np.maximum(lags**2, 1))
    shown = softmax(nats + np.log(usual)[:, None], axis=0)
    # Meters behind one concentrator share its clock, so each lag is the likelier for the others that have it.
    others = (shown.sum(axis=1, keepdims=True) - shown) / len(read)
    return np.array(kinds)[(nats + np.log(usual[:, None] + others)).argmax(axis=0)].T


def _tamed(steps: Float[np.ndarray, "times meters"]) -> Float[np.ndarray, "times meters"]:
    """Their signed roots, so that two large ones that happen to follow each other prove no lag."""
    return np.asarray(np.sign(steps) * np.sqrt(np.abs(steps)))
