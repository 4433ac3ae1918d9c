"""A pool of homes from the files that `--households` and `--pv-shape` name."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError
from jaxtopo.simulation.households import DAY_MINUTES, Households

if TYPE_CHECKING:
    from jaxtopo.io.meters import HouseholdData

# Clouds can push panels a little past their rating.
_PV_RANGE = (-0.05, 1.5)


def read_homes(
    households: Path | None, pv_shape: Path | None, period_minutes: float
) -> tuple[Households, list[str]]:
    """The pool, with built-in homes or sun where no file is named, and notes on what was assumed."""
    if households is None and pv_shape is None:
        return Households.synthetic(period_minutes), []
    # The readers take a good part of a second to load.
    from jaxtopo.io.meters import import_households

    notes, start = [], 0.0
    if households is None:
        pool = Households.synthetic(period_minutes)
    else:
        measured = import_households(households)
        notes, start = [f"{households}: {note}" for note in measured.notes], measured.start_minute
        pool = Households(measured.p_kw, measured.step_minutes, start_minute=start)
    if pv_shape is None:
        return pool, notes
    sun = import_households(pv_shape)
    notes += [f"{pv_shape}: {note}" for note in sun.notes]
    if sun.step_minutes > period_minutes:
        notes.append(f"{pv_shape}: Interpolated between rows {sun.step_minutes:g} minutes apart.")
    minutes = start + pool.step_minutes * np.arange(len(pool.p_kw))
    return Households(pool.p_kw, pool.step_minutes, pv_pu=_solar_days(pv_shape, sun, minutes)), notes


def _solar_days(
    path: Path, sun: "HouseholdData", minutes: Float[np.ndarray, " steps"]
) -> Float[np.ndarray, "steps days"]:
    """Each whole day of each column, at the homes' times of day."""
    low, high = sun.p_kw.min(), sun.p_kw.max()
    if low < _PV_RANGE[0] or high > _PV_RANGE[1]:
        raise InputError(
            f"{path}: PV output must be a share of capacity, from 0 to 1, but it runs from {low:g} to "
            f"{high:g}; divide it by the capacity"
        )
    steps = max(1, round(DAY_MINUTES / sun.step_minutes))
    if len(sun.p_kw) < steps:
        raise InputError(f"{path}: it needs a whole day of PV output, {steps} rows, not {len(sun.p_kw)}")
    days = sun.p_kw[: len(sun.p_kw) // steps * steps].T.reshape(-1, steps)
    times = sun.start_minute + sun.step_minutes * np.arange(steps)
    return np.stack([np.interp(minutes, times, day, period=DAY_MINUTES) for day in days], axis=1).clip(0, 1)
