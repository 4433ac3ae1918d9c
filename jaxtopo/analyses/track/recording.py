"""Readings by their number and their meter's name, so that those of any two exports can be merged."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.io.meters import MeterData
from jaxtopo.measurements.meter import Meter

# A short export may be given a neighbouring base. A base further off than this is another unit.
_SAME_UNIT = 0.2
# Values that differ by less are one reading, on two bases.
_SAME_VALUE = 1e-9


@dataclass(frozen=True, eq=False)
class Recording:
    """Some times at which some meters were read.

    Attributes:
        numbers: Of the times, rising.
        meters: In the order of their names.
        bases: For each, the reading that was one per unit.
        values: Voltages, and then kW and kvar if those are kept. NaN stands for no reading.
    """

    numbers: Int[np.ndarray, " times"] = field(default_factory=lambda: np.zeros(0, dtype=int))
    meters: tuple[Meter, ...] = ()
    bases: tuple[float, ...] = ()
    values: Float[np.ndarray, "kinds times meters"] = field(default_factory=lambda: np.zeros((1, 0, 0)))

    @classmethod
    def of(
        cls,
        data: MeterData,
        numbers: Int[np.ndarray, " times"],
        rows: Int[np.ndarray, " rows"],
        kinds: int = 1,
    ) -> "Recording":
        """Some rows of an export, for the meters that have any voltage in it."""
        heard = np.flatnonzero(np.isfinite(data.voltage_pu).any(axis=0)).tolist()
        columns = sorted(heard, key=lambda column: data.meters[column].name)
        values = np.full((kinds, len(rows), len(columns)), np.nan)
        for kind, table in zip(values, (data.voltage_pu, data.p_kw, data.q_kvar), strict=False):
            for position, column in enumerate(columns if table is not None else ()):
                kind[:, position] = np.asarray(table)[rows, column]
        bases = tuple(data.bases[column] if data.bases else 1.0 for column in columns)
        return cls(numbers[rows], tuple(data.meters[column] for column in columns), bases, values)

    @property
    def heard(self) -> Int[np.ndarray, " times"]:
        """How many meters have a voltage at each time."""
        return np.asarray(np.isfinite(self.values[0]).sum(axis=1))

    def only(self, rows: Bool[np.ndarray, " times"] | Int[np.ndarray, " rows"]) -> "Recording":
        """Some of the times."""
        return replace(self, numbers=self.numbers[rows], values=self.values[:, rows])

    def trimmed(self) -> "Recording":
        """Without the meters that have no voltage."""
        kept = np.flatnonzero(np.isfinite(self.values[0]).any(axis=0))
        meters, bases = tuple(self.meters[i] for i in kept), tuple(self.bases[i] for i in kept)
        return Recording(self.numbers, meters, bases, self.values[..., kept])

    def at(
        self, numbers: Int[np.ndarray, " rows"], like: "Recording"
    ) -> Float[np.ndarray, "kinds rows meters"]:
        """The values at these times, for the meters of another recording and on its bases."""
        values = np.full((len(self.values), len(numbers), len(like.meters)), np.nan)
        if not len(self.numbers):
            return values
        rows = np.searchsorted(self.numbers, numbers).clip(max=len(self.numbers) - 1)
        there = np.flatnonzero(self.numbers[rows] == numbers)
        columns = {meter.name: column for column, meter in enumerate(self.meters)}
        for position, (meter, base) in enumerate(zip(like.meters, like.bases, strict=True)):
            if (column := columns.get(meter.name)) is not None:
                values[:, there, position] = self.values[:, rows[there], column]
                ratio = self.bases[column] / base
                values[0, :, position] *= ratio if abs(ratio - 1) < _SAME_UNIT else 1
        return values

    def merged(self, newer: "Recording") -> "Recording":
        """Where both have a value, the newer one holds. A meter stays where it was first filed."""
        if not self.meters:
            return newer
        known = {
            meter.name: (meter, base)
            for one in (newer, self)
            for meter, base in zip(one.meters, one.bases, strict=True)
        }
        meters, bases = zip(*(known[name] for name in sorted(known)), strict=True)
        both = Recording(np.union1d(self.numbers, newer.numbers), meters, bases)
        values, rows = newer.at(both.numbers, both), np.searchsorted(both.numbers, self.numbers)
        old, new = self.at(self.numbers, both), values[:, rows]
        values[:, rows] = np.where(np.isnan(new) | (np.abs(new - old) < _SAME_VALUE), old, new)
        return replace(both, values=values)

    def differing(self, newer: "Recording") -> tuple[Float[np.ndarray, " times"], Bool[np.ndarray, " times"]]:
        """For each time, the share of its voltages that the newer one contradicts, and if it adds any."""
        old, new = self.at(self.numbers, newer)[0], newer.at(self.numbers, newer)[0]
        shared = np.isfinite(old + new).sum(axis=1)
        contradicted = (np.abs(new - old) >= _SAME_VALUE).sum(axis=1)
        return contradicted / np.maximum(shared, 1), np.isfinite(new).sum(axis=1) > shared

    def equals(self, other: "Recording") -> bool:
        """Whether both hold the very same."""
        same = self.meters == other.meters and np.array_equal(self.numbers, other.numbers)
        return same and np.array_equal(self.values, other.values, equal_nan=True)
