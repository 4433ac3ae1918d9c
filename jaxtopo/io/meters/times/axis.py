"""A regular time axis."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxtopo.io.meters.times import clocks
from jaxtopo.support.text import counted

LONGEST_PADDED_GAP = 4
"""The most steps in a row without any value that stay on the axis."""


@dataclass(frozen=True)
class Axis:
    """The times `origin + step * slots`, in the units of `Stamps.clock`. Slots rise, but may skip.

    `offset` is the seconds by which that clock is ahead of UTC, if the table or `--timezone` says. From each
    slot of `shifts` on, the table's own stamps are so many seconds ahead of that clock.
    """

    origin: float
    step: float
    slots: Int[np.ndarray, " times"]
    dated: bool
    step_minutes: float | None
    offset: float | None = None
    shifts: tuple[tuple[int, float], ...] = ()

    def times(self, slots: Int[np.ndarray, " times"]) -> Shaped[np.ndarray, " times"]:
        """The stamps or the step numbers of `slots`."""
        values = self.origin + self.step * slots
        if self.dated:
            return np.round(values * 1000).astype(np.int64).astype("datetime64[ms]")
        return values if (values % 1).any() else values.astype(np.int64)

    def shown(self, slot: int) -> str:
        """One slot as messages give it."""
        value = self.origin + self.step * slot + shift_at(self.shifts, slot)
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


def shift_at(shifts: Sequence[tuple[Any, float]], moment: Any) -> float:
    """The last of the shifts that has begun by then, or zero."""
    begun = bisect_right(shifts, moment, key=lambda shift: shift[0])
    return shifts[begun - 1][1] if begun else 0.0


def iso_or_step(
    time: np.datetime64 | np.number, utc_offset_minutes: float | None, ahead_minutes: float = 0
) -> str | float:
    """A time as JSON gives it, on a clock that is so far ahead of the one that it is given on."""
    if not isinstance(time, np.datetime64):
        return int(time) if float(time).is_integer() else float(time)
    ahead = timedelta(minutes=ahead_minutes)
    zone = None if utc_offset_minutes is None else timezone(timedelta(minutes=utc_offset_minutes) + ahead)
    return str((pd.Timestamp(time) + ahead).tz_localize(zone).isoformat())
