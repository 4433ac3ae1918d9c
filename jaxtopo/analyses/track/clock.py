"""One count of readings across all exports, and the stamps that the exports gave them."""

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxtopo.errors import InputError
from jaxtopo.io.meters import MeterData
from jaxtopo.io.meters.times.axis import iso_or_step, shift_at

MINUTE, HOUR = 60_000, 3_600_000


class Clock(NamedTuple):
    """Reading n is at `origin + n * step`: in milliseconds since 1970 if it is `dated`, and else in steps.

    From each reading in `shifts` on, the exports' own stamps are so many minutes ahead of that. Without an
    offset from UTC, only a repeated hour makes a shift: a missing one is a gap like any other.
    """

    origin: float
    step: float
    dated: bool
    step_minutes: float | None
    utc_offset_minutes: float | None
    shifts: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, data: MeterData) -> "Clock":
        """That of a first export."""
        dated, times = data.times.dtype.kind == "M", _plain(data.times)
        step = MINUTE * data.step_minutes if dated and data.step_minutes else np.diff(times).min()
        return cls(float(times[0]), float(step), dated, data.step_minutes, data.utc_offset_minutes)

    @property
    def hour(self) -> int:
        """In readings."""
        return round(HOUR / self.step)

    def require_alike(self, data: MeterData) -> None:
        """Raise unless the times of an export can be counted on this clock."""
        if (data.times.dtype.kind == "M") != self.dated:
            kinds = ("steps", "dates")
            raise InputError(
                f"the readings have {kinds[not self.dated]}, but the state has {kinds[self.dated]}"
            )
        if (np.diff(self._numbers(_plain(data.times))) < 1).any():
            raise InputError(
                "the readings are closer together than those of the state; start a new one for them"
            )

    def numbers(self, data: MeterData, *, second_pass: bool = False) -> Int[np.ndarray, " times"]:
        """Those of an export's times. With `second_pass`, it starts in the second pass of a repeated hour."""
        if self.utc_offset_minutes is not None:
            return self._numbers(_plain(data.times) - MINUTE * self._ahead(data) + HOUR * second_pass)
        wall, passed = wall_times(data), np.zeros(len(data.times))
        for start in self._repeated_hours():
            own = [row for row in setbacks(data) if abs(wall[row] - start) < HOUR]
            if own:
                passed += np.arange(len(wall)) >= own[0]
            elif wall[0] >= start and (second_pass or wall[-1] >= start + HOUR):
                passed += 1
            else:
                passed += wall >= start + HOUR
        return self._numbers(wall + HOUR * passed)

    def set_back(self, start: float) -> "tuple[Clock, int] | None":
        """With the hour from that time repeated, and the number at which the second pass begins.

        Every reading from that number on moves up by an `hour`. None if nothing changes.
        """
        known = self._repeated_hours()
        if self.utc_offset_minutes is not None or any(abs(start - other) < HOUR for other in known):
            return None
        before = sum(other < start for other in known)
        number = int(self._numbers(np.array(start + HOUR * (before + 1))))
        later = ((at + self.hour, minutes - 60) for at, minutes in self.shifts[before:])
        return self._replace(shifts=(*self.shifts[:before], (number, -60.0 * (before + 1)), *later)), number

    def stamped(self, data: MeterData, last: int, *, second_pass: bool) -> "Clock":
        """With an export's offsets from UTC, for as long as it lasts. Earlier exports end at `last`."""
        if self.utc_offset_minutes is None:
            return self
        numbers = self.numbers(data, second_pass=second_pass)
        ahead = self._ahead(data) - 60 * second_pass + (wall_times(data) - _plain(data.times)) / MINUTE
        own = np.flatnonzero(np.diff(ahead, prepend=np.inf))
        first, end = int(numbers[0]), int(numbers[-1]) + 1
        points = {at: minutes for at, minutes in self.shifts if not first <= at < end}
        points |= {end: shift_at(self.shifts, end)} if end <= last else {}
        points |= {int(numbers[row]): float(ahead[row]) for row in own}
        shifts: list[tuple[int, float]] = []
        for at, minutes in sorted(points.items()):
            shifts += [(at, minutes)] * (minutes != shift_at(shifts, at))
        return self._replace(shifts=tuple(shifts))

    def times(
        self, numbers: Int[np.ndarray, " times"], near: int | None = None
    ) -> Shaped[np.ndarray, " times"]:
        """The times of these readings, one step apart. With `near`, on the export's clock at that reading."""
        values = self.origin + self.step * numbers
        if not self.dated:
            return values
        values += 0 if near is None else MINUTE * shift_at(self.shifts, near)
        return values.round().astype(np.int64).astype("datetime64[ms]")

    def stamp(self, number: int) -> str | float:
        """One of them as its export had it, in ISO 8601 or as a step."""
        return iso_or_step(
            self.times(np.array([number]))[0], self.utc_offset_minutes, shift_at(self.shifts, number)
        )

    def yet_to_come(self, numbers: Int[np.ndarray, " times"]) -> Bool[np.ndarray, " times"]:
        """Which lie in the future, in any zone."""
        return (self.origin + self.step * numbers > 1000 * time.time() + 24 * HOUR) & self.dated

    def _numbers(self, times: Float[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        return np.round((times - self.origin) / self.step).astype(int)

    def _repeated_hours(self) -> list[float]:
        return [self.origin + self.step * at + MINUTE * minutes for at, minutes in self.shifts]

    def _ahead(self, data: MeterData) -> float:
        """The minutes by which an export's clock is ahead. If it does not say, it goes on as the last did."""
        if data.utc_offset_minutes is not None and self.utc_offset_minutes is not None:
            return data.utc_offset_minutes - self.utc_offset_minutes
        return shift_at(self.shifts, self._numbers(_plain(data.times[0])))


def wall_times(data: MeterData) -> Float[np.ndarray, " times"]:
    """An export's times as its stamps show them."""
    times = _plain(data.times)
    if not data.shifts:
        return times
    starts, minutes = zip(*data.shifts, strict=True)
    return times + MINUTE * np.array([0, *minutes])[np.searchsorted(starts, data.times, "right")]


def setbacks(data: MeterData) -> list[int]:
    """The rows of an export at which its clock has just gone back by an hour."""
    return (np.flatnonzero(np.diff(wall_times(data) - _plain(data.times)) == -HOUR) + 1).tolist()


def _plain(times: Shaped[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return (times.astype("datetime64[ms]").astype(np.int64) if times.dtype.kind == "M" else times).astype(
        float
    )
