"""Measured demand of single homes, from which simulations build loads."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io import limits
from jaxtopo.io.meters.cleaning.powers import in_kilo
from jaxtopo.io.meters.panel import read_panel
from jaxtopo.io.meters.times.axis import Axis
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source, source_name
from jaxtopo.support.text import counted, printable

_DAY_MINUTES = 1440
_LONGEST_GAP_MINUTES = 60

# No home averages 30 kW, and none that is lived in averages less than 30 W.
_MOST_KW = 30


@dataclass(frozen=True, eq=False)
class HouseholdData:
    """Demand without gaps. Row `i` is at `start_minute + i * step_minutes` past a midnight."""

    p_kw: Float[np.ndarray, "steps homes"]
    step_minutes: float
    start_minute: float
    notes: tuple[str, ...]


def import_households(source: Source, options: TableOptions = INFER) -> HouseholdData:
    """Read a time or step column and a column of kW for each home. With steps, the rows span one day.

    Whole days that are missing are cut out, and gaps of up to an hour are interpolated.

    Raises:
        InputError: for a longer gap, or a table that cannot be read.
    """
    name, notes = source_name(source), list[str]()
    with limits.within_memory(name):
        panel = read_panel(source, ("p",), options, notes)
    axis = panel.axis
    if empty := [home.label for home in panel.series["p"] if np.isnan(home.values).all()]:
        notes.append(f"Dropped {some(empty)}, with no values.")
    homes = [home for home in panel.series["p"] if not np.isnan(home.values).all()]
    if not homes or len(axis.slots) < 2:
        raise InputError(f"{name}: it needs a column of kW for each home, with at least two times")
    step = axis.step_minutes or _DAY_MINUTES / float(np.ptp(axis.slots) + 1)
    unit = options.power_unit
    levels = [np.nanmean(np.abs(home.values)) for home in homes if home.unit is None]
    if unit is None and levels and np.median(levels) > _MOST_KW:
        unit = "W"
        notes.append(
            f"Took the values as watts, as they average {np.median(levels):.0f}; "
            'a unit in the headers, such as "(kW)", overrules this.'
        )
    homes = in_kilo(name, homes, unit, replace(axis, step_minutes=step), notes)

    values = np.stack([home.values for home in homes], axis=1)
    reported = ~np.isnan(values).all(axis=1)
    values, slots = values[reported], axis.slots[reported]
    places = _without_missing_days(slots, step, notes)
    for home, column in zip(homes, values.T, strict=True):
        _refuse_long_gap(f'{name}, home "{home.label}"', ~np.isnan(column), places, slots, axis, step)
    every = np.arange(places[-1] + 1)
    p_kw = np.stack(
        [np.interp(every, places[~np.isnan(home)], home[~np.isnan(home)]) for home in values.T], 1
    )
    if filled := p_kw.size - np.count_nonzero(~np.isnan(values)):
        notes.append(f"Interpolated {counted(filled, 'missing value')}.")
    first = (axis.origin / axis.step + slots[0] - (0 if axis.step_minutes else axis.slots[0])) * step
    return HouseholdData(p_kw, step, round(float(first), 6) % _DAY_MINUTES, tuple(map(printable, notes)))


def _without_missing_days(
    slots: Int[np.ndarray, " times"], step: float, notes: list[str]
) -> Int[np.ndarray, " times"]:
    strides, per_day = np.diff(slots), _DAY_MINUTES / step
    if per_day.is_integer() and (days := (strides - 1) // int(per_day)).any():
        notes.append(f"Joined the days on either side of {counted(days.sum(), 'missing day')}.")
        strides = strides - days * int(per_day)
    return np.concatenate([[0], strides.cumsum()])


def _refuse_long_gap(
    place: str, present: np.ndarray, places: np.ndarray, slots: np.ndarray, axis: Axis, step: float
) -> None:
    missing = np.diff(places[present], prepend=-1, append=places[-1] + 1) - 1
    if missing.max() > max(1, _LONGEST_GAP_MINUTES / step):
        start = np.concatenate([slots[:1], slots[present] + 1])[missing.argmax()]
        raise InputError(
            f"{printable(place)}: {counted(missing.max(), 'value')} in a row are missing from "
            f"{axis.shown(start)}, more than an hour's; fill them in, or remove that home or that whole day"
        )
