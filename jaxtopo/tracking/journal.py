"""All that `track` carries from one export to the next. Times are counted in readings from the first."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxtopo.errors import InputError
from jaxtopo.io.meters import MeterData
from jaxtopo.io.meters.times.axis import iso_or_step
from jaxtopo.measurements.meter import Meter

LEARNING = 49
"""The first so many readings give the topology to start from, and the sizes of the loads and errors."""


class Clock(NamedTuple):
    """Reading n is at `origin + n * step`: in milliseconds since 1970 if it is `dated`, and else in steps."""

    origin: float
    step: float
    dated: bool
    step_minutes: float | None
    utc_offset_minutes: float | None

    @classmethod
    def of(cls, data: MeterData) -> "Clock":
        """That of a first export."""
        dated, times = data.times.dtype.kind == "M", _plain(data.times)
        step = 60_000 * data.step_minutes if dated and data.step_minutes else np.diff(times).min()
        return cls(float(times[0]), float(step), dated, data.step_minutes, data.utc_offset_minutes)

    def numbers(self, data: MeterData) -> Int[np.ndarray, " times"]:
        """Those of the times of any export."""
        if (data.times.dtype.kind == "M") != self.dated:
            kinds = ("steps", "dates")
            raise InputError(
                f"the readings have {kinds[not self.dated]}, but the state has {kinds[self.dated]}"
            )
        shift = 0.0
        if self.utc_offset_minutes is not None and data.utc_offset_minutes is not None:
            shift = 60_000 * (self.utc_offset_minutes - data.utc_offset_minutes)
        numbers = np.round((_plain(data.times) + shift - self.origin) / self.step).astype(int)
        if (np.diff(numbers) < 1).any():
            raise InputError(
                "the readings are closer together than those of the state; start a new one for them"
            )
        return numbers

    def times(self, numbers: Int[np.ndarray, " times"]) -> Shaped[np.ndarray, " times"]:
        """The times of these readings."""
        values = self.origin + self.step * numbers
        return values.round().astype(np.int64).astype("datetime64[ms]") if self.dated else values

    def stamp(self, number: int) -> str | float:
        """One of them, in ISO 8601 or as a step."""
        return iso_or_step(self.times(np.array([number]))[0], self.utc_offset_minutes)


class Entry(NamedTuple):
    """A topology and when it began. The first entry is the one that the readings started in.

    Attributes:
        start: Its first reading.
        known: The reading that made it certain enough.
        doubt: By about how many readings `start` may be off.
        probability: That there was a switching, and to this very topology.
        open: Its open lines.
        unsure: The lines whose state in it is in doubt.
    """

    start: int
    known: int
    doubt: int
    probability: float
    open: tuple[str, ...]
    unsure: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Journal:
    """The record so far.

    Attributes:
        lines: The names of the lines that could switch, by which a state knows its grid.
        meters: Those of the first readings, by name.
        bases: For each, the reading that was one per unit.
        numbers: Those of the first readings that were not empty, up to `LEARNING`.
        first: Their voltages, kW and kvar.
        count: The number after that of the last reading.
        entries: The topologies, in order.
        arrays: Those of the tracker's state, by name. Until the first readings are complete, it has none.
    """

    clock: Clock
    lines: tuple[str, ...]
    meters: tuple[Meter, ...] = ()
    bases: tuple[float, ...] = ()
    numbers: Int[np.ndarray, " learning"] = field(default_factory=lambda: np.zeros(0, dtype=int))
    first: Float[np.ndarray, "3 learning meters"] = field(default_factory=lambda: np.zeros((3, 0, 0)))
    count: int = 0
    entries: tuple[Entry, ...] = ()
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def learnt(self) -> bool:
        """Whether the first readings are complete."""
        return len(self.numbers) >= LEARNING

    def learning(self, data: MeterData, rows: Int[np.ndarray, " rows"]) -> "Journal":
        """With as many of these rows as the first readings still lack, and with any new meters in them."""
        rows = rows[: LEARNING - len(self.numbers)]
        heard = np.isfinite(data.voltage_pu[rows]).any(axis=0)
        offered = zip(data.meters, data.bases or [1.0] * len(heard), heard, strict=True)
        known = {meter.name: (meter, base) for meter, base, read in offered if read}
        known |= {meter.name: (meter, base) for meter, base in zip(self.meters, self.bases, strict=True)}
        meters, bases = zip(*(known[name] for name in sorted(known)), strict=True) if known else ((), ())
        wider = replace(self, meters=meters, bases=bases)
        first = np.full((3, len(self.numbers), len(meters)), np.nan)
        first[..., [meters.index(meter) for meter in self.meters]] = self.first
        first = np.concatenate([first, wider.values(data, rows)], axis=1)
        return replace(wider, numbers=np.append(self.numbers, self.clock.numbers(data)[rows]), first=first)

    def values(
        self, data: MeterData, rows: Int[np.ndarray, " rows"], kinds: int = 3
    ) -> Float[np.ndarray, "kinds rows meters"]:
        """The voltages, kW and kvar of some rows, for the meters of the first readings and on their bases."""
        values = np.full((kinds, len(rows), len(self.meters)), np.nan)
        columns = {meter.name: index for index, meter in enumerate(data.meters)}
        ours = [index for index, meter in enumerate(self.meters) if meter.name in columns]
        theirs = [columns[self.meters[index].name] for index in ours]
        for kind, table in zip(values, (data.voltage_pu, data.p_kw, data.q_kvar), strict=False):
            kind[:, ours] = np.nan if table is None else table[np.ix_(rows, np.array(theirs, dtype=int))]
        if data.bases:
            # A short export may be given a neighbouring base. A base far off is another unit.
            ratio = np.array(data.bases)[theirs] / np.array(self.bases)[ours]
            values[0][:, ours] *= np.where(np.abs(ratio - 1) < _SAME_UNIT, ratio, 1)
        return values

    def entered(self, entry: Entry) -> "Journal":
        """With one more topology, which takes the place of one that began at the same reading."""
        before = tuple(one for one in self.entries if one.start < entry.start)
        undone = bool(before) and set(before[-1].open) == set(entry.open)
        return replace(self, entries=before if undone else (*before, entry))


_SAME_UNIT = 0.2


def _plain(times: Shaped[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    return (times.astype("datetime64[ms]").astype(np.int64) if times.dtype.kind == "M" else times).astype(
        float
    )
