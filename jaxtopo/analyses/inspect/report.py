"""The answer of `inspect`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Inspection:
    """What was taken from the files.

    Attributes:
        times: Their `count`, the `first` and the `last` in ISO 8601 or as steps, and `step_minutes`.
        meters: A row for each: `name`, `bus`, `phase`, the number of `readings`, `mean_pu`, `min_pu`,
            `max_pu`, the `base` that is one per unit, and `mean_kw`.
        loads: A row for each bus that has any, from the loads or else from the readings: `bus`, `mean_kw`,
            `nominal_kw`, and `used`, which is false if they were set aside as implausible.
        columns: A row for each: its `table`, `header`, `use` and stated `unit`.
        warnings: All that was assumed, dropped or rescaled.
        data: The readings themselves.
        grid: The grid as it was read.
    """

    times: dict[str, Any]
    meters: pd.DataFrame = field(repr=False)
    loads: pd.DataFrame = field(repr=False)
    columns: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...]
    data: MeterData = field(repr=False)
    grid: Grid

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo inspect --json` prints."""
        frames = {"meters": self.meters, "loads": self.loads, "columns": self.columns}
        records = {
            name: frame.astype(object).where(frame.notna(), None).to_dict("records")
            for name, frame in frames.items()
        }
        return {"times": dict(self.times), **records, "warnings": list(self.warnings)}

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the voltages with their gaps, and the loads; and write that to `path` if one is given."""
        from jaxtopo.reports.plots.readings import plot_readings

        names = self.meters["name"].tolist()
        return plot_readings(self.data.times, self.data.voltage_pu, names, self.loads, path)
