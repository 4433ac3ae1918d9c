"""`--start` and `--end`."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.errors import InputError
from jaxtopo.io.meters.times import clocks
from jaxtopo.io.meters.times.dates import DAY
from jaxtopo.io.meters.times.stamps import Stamps, parse_stamps
from jaxtopo.io.options import TableOptions


def near_window(name: str, stamps: Stamps, options: TableOptions) -> Bool[np.ndarray, " stamps"]:
    """The stamps that may turn out to lie within the window, once their zone and the step are known."""
    if stamps.dated and not (np.abs(stamps.clock) > DAY).any():
        return np.ones(len(stamps.clock), bool)
    near = ~np.isnan(stamps.clock)
    for sign, bound, offset, whole_day in _bounds(stamps.dated, options):
        slack = (3 * clocks.HOUR if np.isnan(offset) else DAY) + DAY * whole_day if stamps.dated else 1
        near &= sign * (stamps.clock - bound) > -slack
    return _unless_empty(name, stamps, near)


def within_window(
    name: str, stamps: Stamps, instant: Float[np.ndarray, " stamps"], step: float, options: TableOptions
) -> Bool[np.ndarray, " stamps"]:
    """The stamps within the window, both ends included. `instant` is each one's time in UTC."""
    inside = ~np.isnan(instant)
    for sign, bound, offset, whole_day in _bounds(stamps.dated, options):
        bound += (DAY - step / 2) * whole_day
        beyond = stamps.clock - bound if np.isnan(offset) else instant - (bound - offset)
        # The slack keeps a stamp that jitters across the bound.
        inside &= sign * beyond > -step / 10
    return _unless_empty(name, stamps, inside)


def _unless_empty(name: str, stamps: Stamps, inside: Bool[np.ndarray, " stamps"]) -> np.ndarray:
    if not inside.any() and not np.isnan(stamps.clock).all():
        ends = (np.nanmin(stamps.clock), np.nanmax(stamps.clock))
        first, last = (clocks.shown(end) if stamps.dated else f"{end:g}" for end in ends)
        raise InputError(
            f"{name}: no row lies between --start and --end; the times run from {first} to {last}"
        )
    return inside


def _bounds(dated: bool, options: TableOptions) -> Iterator[tuple[int, float, float, bool]]:
    """For each bound, the side that is kept, its clock and its offset, and whether it takes in its day."""
    for flag, text, sign in (("--start", options.start, 1), ("--end", options.end, -1)):
        if text is not None:
            bound, offset = _bound(flag, str(text).strip(), dated, options.date_order)
            yield sign, bound, offset, sign < 0 and dated and ":" not in str(text) and bound % DAY == 0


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
