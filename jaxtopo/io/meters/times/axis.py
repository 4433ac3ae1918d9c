"""A regular time axis, and the place of each row on it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxtopo.errors import InputError
from jaxtopo.io.meters.times import clocks
from jaxtopo.io.meters.times.dates import DAY
from jaxtopo.io.meters.times.stamps import Stamps, parse_stamps
from jaxtopo.io.options import TableOptions
from jaxtopo.text import counted

LONGEST_PADDED_GAP = 4
"""The most steps in a row without any value that stay on the axis."""

_USUAL_SECONDS = np.array(
    [1, 2, 5, 10, 15, 20, 30, *(60 * np.array([1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 1440]))]
)
_STRAY_STEPS = 1000


@dataclass(frozen=True)
class Axis:
    """The times `origin + step * slots`, in the units of `Stamps.clock`. Slots rise, but may skip."""

    origin: float
    step: float
    slots: Int[np.ndarray, " times"]
    dated: bool
    step_minutes: float | None

    def times(self, slots: Int[np.ndarray, " times"]) -> Shaped[np.ndarray, " times"]:
        """The stamps or the step numbers of `slots`."""
        values = self.origin + self.step * slots
        if self.dated:
            return np.round(values * 1000).astype(np.int64).astype("datetime64[ms]")
        return values if (values % 1).any() else values.astype(np.int64)

    def shown(self, slot: int) -> str:
        """One slot as messages give it."""
        value = self.origin + self.step * slot
        return clocks.shown(value) if self.dated else f"step {value:.10g}"

    def closed_up(
        self, reported: Bool[np.ndarray, " times"], notes: list[str]
    ) -> tuple[Int[np.ndarray, " padded"], Int[np.ndarray, " reported"]]:
        """The slots left when short gaps are padded and long ones cut, and where the reported ones go."""
        slots = self.slots[reported]
        strides = np.diff(slots)
        long = strides > LONGEST_PADDED_GAP + 1
        if long.any():
            worst = strides.argmax()
            notes.append(
                f"Closed up {counted(long.sum(), 'long gap')} in which nothing was reported, "
                f"the longest from {self.shown(slots[worst])} to {self.shown(slots[worst + 1])}."
            )
        places = np.concatenate([[0], np.where(long, 1, strides).cumsum()])
        return np.interp(np.arange(places[-1] + 1), places, slots).round().astype(np.int64), places


def place_rows(
    name: str,
    stamps: Stamps,
    series: Int[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    options: TableOptions,
    notes: list[str],
) -> tuple[Axis, Int[np.ndarray, " rows"]]:
    """The axis, and each row's position in its slots, or -1 for a row that is dropped.

    Times run on the clock of the earliest row. `series` and `values` are as for `clocks.offsets`.
    """
    blank = np.isnan(stamps.clock)
    if blank.all():
        raise InputError(f"{name}: no row has a time; name the column of times with --time-column")
    if blank.any():
        notes.append(f"Dropped {counted(blank.sum(), 'row')} without a time.")
    step = _step(stamps.clock - np.nan_to_num(stamps.offset), series, stamps.dated)
    offset = np.zeros(len(blank))
    if stamps.dated:
        offset = clocks.offsets(name, stamps, series, values, step, options.timezone, notes)
    instant = stamps.clock - offset
    keep = ~np.isnan(instant) & _window(name, stamps, instant, step, options, notes)
    keep &= ~_strays(instant, keep, step, stamps, notes)
    if np.ptp(offset[keep]) and not np.isnan(stamps.offset).all():
        notes.append("The stamps' offsets from UTC differ; times are given on the clock of the earliest.")
    time = instant[keep] + offset[keep][instant[keep].argmin()]
    del instant, offset
    if np.ptp(time) > 2**50 * step or np.abs(time).max() > 2**52:
        raise InputError(f"{name}: the times are too far apart to be one series; check --time-column")
    origin = _origin(time, step)
    slot = np.floor((time - origin) / step + 0.5)
    moved = np.abs(time - origin - slot * step)
    if (off := moved > (min(0.5, step / 10) if stamps.dated else step / 100)).any():
        unit = " s" if stamps.dated else ""
        notes.append(
            f"Moved the time of {counted(off.sum(), 'row')} by up to {moved.max():.3g}{unit}, "
            f"onto steps of {step:g}{unit}."
        )
    del time, moved
    positions = np.full(len(blank), -1, np.int64)
    positions[keep], slots = pd.factorize(slot.astype(np.int64), sort=True)
    minutes = None if stamps.unit_minutes is None else round(step * stamps.unit_minutes, 9)
    return Axis(origin, step, slots, stamps.dated, minutes), positions


def _step(time: Float[np.ndarray, " rows"], series: Int[np.ndarray, " rows"], dated: bool) -> float:
    # Meters jitter each in its own way, so only differences within a meter show the step.
    sample = (series % (series.max() // 50 + 1) == 0) & ~np.isnan(time)
    order = np.lexsort((time[sample], series[sample]))
    ordered = time[sample][order]
    strides = np.diff(ordered)[np.diff(series[sample][order]) == 0]
    if not (strides > 0).any():
        strides = np.diff(np.unique(time[~np.isnan(time)]))
    strides = strides[strides > 0]
    if not len(strides):
        return 1.0
    # Far shorter strides are jittered copies, and longer ones span gaps.
    strides = strides[strides > np.quantile(strides, 0.75, method="lower") / 20]
    step = float(np.median(strides[strides <= 1.6 * np.quantile(strides, 0.25, method="lower")]))
    if not dated:
        return float(f"{step:.9g}")
    usual = float(_USUAL_SECONDS[np.abs(np.log(_USUAL_SECONDS / step)).argmin()])
    step = max(round(step, 3), 0.001)
    near = abs(usual / step - 1) < 0.25
    return usual if near and abs(_phasor(ordered, usual)) > abs(_phasor(ordered, step)) - 0.1 else step


def _phasor(time: Float[np.ndarray, " rows"], step: float) -> complex:
    """Its length says how well `time` keeps to a lattice of `step`, and its angle where the lattice lies."""
    return complex(np.exp(2j * np.pi * (time[:: len(time) // 100_003 + 1] % step) / step).mean())


def _origin(time: Float[np.ndarray, " rows"], step: float) -> float:
    centre = np.angle(_phasor(time, step)) / (2 * np.pi) * step
    lag = (time[:: len(time) // 100_003 + 1] - centre + step / 2) % step - step / 2
    origin = round(float(centre + np.median(lag)), 6)
    jittered = np.ptp(lag) > step / 1e4
    return 0.0 if jittered and abs(origin) < step / 10 else origin


def _strays(
    instant: Float[np.ndarray, " rows"],
    keep: Bool[np.ndarray, " rows"],
    step: float,
    stamps: Stamps,
    notes: list[str],
) -> Bool[np.ndarray, " rows"]:
    slot = np.round(instant / step)
    distinct = np.sort(pd.unique(slot[keep]))
    cluster = np.concatenate([[0], (np.diff(distinct) > _STRAY_STEPS).cumsum()])
    alone = np.bincount(cluster)[cluster] < 3
    if not 0 < alone.mean() < 0.5:
        return np.zeros(len(keep), bool)
    strays = keep & np.isin(slot, distinct[alone])
    first = stamps.clock[strays.argmax()]
    example = clocks.shown(first) if stamps.dated and abs(first) < 1e12 else f"{first:g}"
    notes.append(
        f"Dropped {counted(strays.sum(), 'row')} with a time far from all others, such as {example}."
    )
    return strays


def _window(
    name: str,
    stamps: Stamps,
    instant: Float[np.ndarray, " rows"],
    step: float,
    options: TableOptions,
    notes: list[str],
) -> Bool[np.ndarray, " rows"]:
    inside = known = ~np.isnan(instant)
    for flag, text, sign in (("--start", options.start, 1), ("--end", options.end, -1)):
        if text is None:
            continue
        bound, offset = _bound(flag, str(text).strip(), stamps.dated, options.date_order)
        if flag == "--end" and stamps.dated and ":" not in str(text) and bound % DAY == 0:
            bound += DAY - step / 2
        beyond = stamps.clock - bound if np.isnan(offset) else instant - (bound - offset)
        # The slack keeps a stamp that jitters across the bound.
        inside = inside & (sign * beyond > -step / 10)
    if not inside.any():
        ends = (np.nanmin(stamps.clock), np.nanmax(stamps.clock))
        first, last = (clocks.shown(end) if stamps.dated else f"{end:g}" for end in ends)
        raise InputError(
            f"{name}: no row lies between --start and --end; the times run from {first} to {last}"
        )
    if outside := (known & ~inside).sum():
        notes.append(f"Left out {counted(outside, 'row')} before --start or after --end.")
    return inside


def _bound(flag: str, text: str, dated: bool, date_order: str | None) -> tuple[float, float]:
    if not dated:
        try:
            return float(text), np.nan
        except ValueError:
            raise InputError(
                f'{flag} "{text}" must be a number, as the table has steps and no dates'
            ) from None
    guesses: list[str] = []
    clock, offset = parse_stamps(
        [text], date_order, lambda _, why: InputError(f'{flag} "{text}" {why}'), guesses
    )
    if guesses:
        raise InputError(
            f'{flag} "{text}" can be read several ways; write it as 2025-06-30, or give --date-order'
        )
    return clock[0], offset[0]
