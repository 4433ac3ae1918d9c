"""The place of each row on a regular axis. All but the rows of a clock change are placed by their stamp."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxtopo.errors import InputError
from jaxtopo.io.meters.rows import Rows
from jaxtopo.io.meters.times import clocks
from jaxtopo.io.meters.times.axis import Axis
from jaxtopo.io.meters.times.dates import DAY
from jaxtopo.io.meters.times.stamps import Stamps
from jaxtopo.io.meters.times.window import within_window
from jaxtopo.io.options import TableOptions
from jaxtopo.support.text import counted

_USUAL_SECONDS = np.array(
    [1, 2, 5, 10, 15, 20, 30, *(60 * np.array([1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 1440]))]
)
_STRAY_STEPS, _LATE_DAYS = 1000, 40

# Enough meters and rows to tell the step. The number is prime, so that it falls in with no period.
_SAMPLE_METERS, _SAMPLE_ROWS = 50, 100_003


@dataclass(frozen=True)
class Placement:
    """An axis, and for each stamp its position in the slots, or -1, and whether it lay between two steps."""

    axis: Axis
    position: Int[np.ndarray, " stamps"]
    between: Bool[np.ndarray, " stamps"]


def place_rows(
    rows: Rows, options: TableOptions, notes: list[str], known_minutes: float | None = None
) -> Placement:
    """Put the rows on the clock of the earliest. Those that share a stamp but not a time get new stamps.

    With `known_minutes`, the step of earlier exports, these may be a few late rows at scattered times.
    """
    name = rows.name
    if np.isnan(rows.stamps.clock).all():
        raise InputError(f"{name}: no row has a time; name the column of times with --time-column")
    if rows.stamps.dated and not (np.abs(rows.stamps.clock) > DAY).any():
        _count_days(rows, notes)
    if blanks := rows.counts()[np.isnan(rows.stamps.clock)].sum():
        notes.append(f"Dropped {counted(blanks, 'row')} without a time.")
    step, near = _step(rows), float(_STRAY_STEPS)
    if known_minutes and rows.stamps.dated:
        step = min(step, 60 * known_minutes)
        near = max(near, _LATE_DAYS * DAY / step)
    offset = _offsets(rows, step, options.timezone, notes)
    stamps, count = rows.stamps, rows.counts()
    instant = stamps.clock - offset
    inside = within_window(name, stamps, instant, step, options)
    if outside := rows.left_out + count[~inside & ~np.isnan(instant)].sum():
        notes.append(f"Left out {counted(outside, 'row')} before --start or after --end.")
    keep = inside & (count > 0)
    if not keep.any():
        raise InputError(f"{name}: no row between --start and --end is that of a bus or a meter")
    keep &= ~_strays(instant, keep, count, step, near, stamps, notes)
    zoned = not np.isnan(stamps.offset).all()
    ahead = float(offset[keep][instant[keep].argmin()])
    time, count = instant[keep] + ahead, count[keep]
    if np.ptp(time) > 2**50 * step or np.abs(time).max() > 2**52:
        raise InputError(f"{name}: the times are too far apart to be one series; check --time-column")
    every = np.arange(0, count.sum(), count.sum() // _SAMPLE_ROWS + 1)
    origin = _origin(time[np.searchsorted(count.cumsum(), every, "right")], step)
    slot = np.floor((time - origin) / step + 0.5)
    moved = np.abs(time - origin - slot * step)
    if off := count[moved > (min(0.5, step / 10) if stamps.dated else step / 100)].sum():
        unit = " s" if stamps.dated else ""
        notes.append(
            f"Moved the time of {counted(off, 'row')} by up to {moved.max():.3g}{unit}, "
            f"onto steps of {step:g}{unit}."
        )
    position, between = np.full(len(keep), -1, np.int32), np.zeros(len(keep), bool)
    position[keep], slots = pd.factorize(slot.astype(np.int64), sort=True)
    between[keep] = moved > step / 6
    minutes = None if stamps.unit_minutes is None else round(step * stamps.unit_minutes, 9)
    is_known = stamps.dated and (zoned or options.timezone is not None)
    axis = Axis(origin, step, slots, stamps.dated, minutes, ahead if is_known else None)
    axis = replace(axis, shifts=_shifts(slots, position[keep], offset[keep] - ahead, count))
    return Placement(axis, position, between)


def _shifts(
    slots: Int[np.ndarray, " times"],
    position: Int[np.ndarray, " stamps"],
    ahead: Float[np.ndarray, " stamps"],
    count: Int[np.ndarray, " stamps"],
) -> tuple[tuple[int, float], ...]:
    """Where the export's clock changes. If meters are in several zones, it is that of most rows."""
    if not ahead.any():
        return ()
    rows = pd.Series(count).groupby([position, ahead]).sum().sort_values(kind="stable")
    usual = rows.index.to_frame(name=["position", "ahead"]).reset_index(drop=True).groupby("position").last()
    seconds = usual["ahead"].to_numpy()
    return tuple((int(slots[i]), float(seconds[i])) for i in np.flatnonzero(np.diff(seconds, prepend=0)))


def _count_days(rows: Rows, notes: list[str]) -> None:
    """Among times of day alone, a jump of more than half a day against the file's order is midnight."""
    clock, by_meter = rows.stamps.clock[rows.stamp], np.count_nonzero(np.diff(rows.label)) < len(rows.labels)
    meter = rows.label if by_meter else np.zeros(len(clock))
    moves = pd.Series(clock).groupby(meter).diff().to_numpy()
    sign = 1 if (moves > 0).sum() >= (moves < 0).sum() else -1
    midnights = sign * moves < -DAY / 2
    if midnights.any() and (sign * moves < 0).sum() == midnights.sum():
        notes.append("The stamps have no date, so each pass through midnight was taken as the next day.")
        days = sign * pd.Series(midnights).groupby(meter).cumsum().to_numpy()
        offset = rows.stamps.offset[rows.stamp]
        rows.stamps = replace(rows.stamps, clock=clock + DAY * (days - days.min()), offset=offset)
        rows.stamp = np.arange(len(clock))


def _offsets(rows: Rows, step: float, timezone: str | None, notes: list[str]) -> Float[np.ndarray, " stamps"]:
    old = rows.stamps
    if not old.dated:
        return np.zeros(len(old.clock))
    doubtful = np.isnan(old.offset) & clocks.may_change(old.clock, timezone)
    own = rows.where(lambda block: doubtful[rows.stamp[block]]) if doubtful.any() else np.zeros(0, int)
    clock = np.append(np.where(doubtful, np.nan, old.clock), old.clock[rows.stamp[own]])
    rows.stamps = replace(old, clock=clock, offset=np.append(old.offset, np.full(len(own), np.nan)))
    rows.stamp[own] = len(old.clock) + np.arange(len(own))
    digest = sum(np.nan_to_num(values[own]) for values in list(rows.values.values())[:20])
    series, values = (np.pad(part, (len(old.clock), 0)) for part in (rows.label[own], np.asarray(digest)))
    return clocks.offsets(rows.name, rows.stamps, series, values, step, timezone, notes)


def _step(rows: Rows) -> float:
    # Meters jitter each in its own way, so only differences within a meter show the step.
    time, dated = rows.stamps.clock - np.nan_to_num(rows.stamps.offset), rows.stamps.dated
    present = np.flatnonzero(rows.counts(rows.label, len(rows.labels)))
    chosen = np.zeros(len(rows.labels), bool)
    chosen[present[:: max(len(present) // _SAMPLE_METERS, len(rows) // (4 * _SAMPLE_ROWS)) + 1]] = True
    sample = rows.where(lambda block: chosen[rows.label[block]] & ~np.isnan(time[rows.stamp[block]]))
    series, sampled = rows.label[sample], time[rows.stamp[sample]]
    order = np.lexsort((sampled, series))
    ordered = sampled[order]
    strides = np.diff(ordered)[np.diff(series[order]) == 0]
    if not (strides > 0).any():
        ordered = np.unique(time[~np.isnan(time)])
        strides = np.diff(ordered)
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
    return complex(np.exp(2j * np.pi * (time % step) / step).mean())


def _origin(time: Float[np.ndarray, " rows"], step: float) -> float:
    centre = np.angle(_phasor(time, step)) / (2 * np.pi) * step
    lag = (time - centre + step / 2) % step - step / 2
    origin = round(float(centre + np.median(lag)), 6)
    jittered = np.ptp(lag) > step / 1e4
    return 0.0 if jittered and abs(origin) < step / 10 else origin


def _strays(
    instant: Float[np.ndarray, " stamps"],
    keep: Bool[np.ndarray, " stamps"],
    count: Int[np.ndarray, " stamps"],
    step: float,
    near: float,
    stamps: Stamps,
    notes: list[str],
) -> Bool[np.ndarray, " stamps"]:
    slot = np.round(instant / step)
    distinct = np.sort(pd.unique(slot[keep]))
    cluster = np.concatenate([[0], (np.diff(distinct) > near).cumsum()])
    alone = np.bincount(cluster)[cluster] < 3
    if not 0 < alone.mean() < 0.5:
        return np.zeros(len(keep), bool)
    strays = keep & np.isin(slot, distinct[alone])
    first = stamps.clock[strays.argmax()]
    example = clocks.shown(first) if stamps.dated and abs(first) < 1e12 else f"{first:g}"
    notes.append(
        f"Dropped {counted(count[strays].sum(), 'row')} with a time far from all others, such as {example}."
    )
    return strays
