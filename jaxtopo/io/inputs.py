"""A grid and its meter table, against which readings and loads are read."""

import warnings
from collections.abc import Sequence

from jaxtopo.io.grids import GridSource, ImportedGrid, import_grid
from jaxtopo.io.meters import (
    LoadData,
    MeterData,
    MeterTable,
    import_loads,
    import_meter_table,
    import_readings,
)
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source
from jaxtopo.meter import Meter


class Records:
    """What the utility has on file: the grid, and where its meters hang."""

    def __init__(
        self, grid: GridSource, meter_table: Source | Sequence[Meter] | None, options: TableOptions
    ) -> None:
        self.imported: ImportedGrid = import_grid(grid, options=options)
        self._options, self._dead = options, [bus.name for bus in self.imported.dead_buses]
        self.meter_table: MeterTable | None = None
        if meter_table is not None:
            self.meter_table = import_meter_table(
                meter_table, self.imported.grid, options, ignore_buses=self._dead
            )

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or dropped in reading the two."""
        return self.imported.notes + (self.meter_table.notes if self.meter_table else ())

    def readings(self, source: Source) -> MeterData:
        """The readings of these meters."""
        return import_readings(
            source,
            self.imported.grid,
            self._options,
            ignore_buses=self._dead,
            base_volts=self.imported.volts,
            meter_table=self.meter_table,
        )

    def loads(self, source: Source) -> LoadData:
        """The loads of these buses."""
        return import_loads(
            source, self.imported.grid, self._options, ignore_buses=self._dead, meter_table=self.meter_table
        )


def read_readings(
    grid: GridSource,
    readings: Source,
    *,
    meter_table: Source | Sequence[Meter] | None = None,
    options: TableOptions = INFER,
) -> MeterData:
    """Read a meter export as `verify` does, with a warning for each thing that was assumed or dropped.

    The result's `.readings` has a column for each of its `.meters`, and `.by_bus(grid)` one for each bus.

    Args:
        grid: Anything that `read_grid` takes.
        readings: A file or data frame of voltages, with kW and kvar if they were metered.
        meter_table: Where each meter hangs. Without it, readings are named by bus or by load.
        options: What settles ambiguity in the tables.

    Raises:
        InputError: if the input is unreadable or ambiguous.
    """
    records = Records(grid, meter_table, options)
    data = records.readings(readings)
    _warn(records.notes + data.notes)
    return data


def read_loads(
    grid: GridSource,
    loads: Source,
    *,
    meter_table: Source | Sequence[Meter] | None = None,
    options: TableOptions = INFER,
) -> LoadData:
    """Read powers or energies as kW and kvar by time and bus. Otherwise as `read_readings`."""
    records = Records(grid, meter_table, options)
    data = records.loads(loads)
    _warn(records.notes + data.notes)
    return data


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)
