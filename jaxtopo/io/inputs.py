"""A grid and its meter table, against which readings and loads are read."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, cast

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.description import name_of
from jaxtopo.io.grids import GridSource, ImportedGrid, import_grid
from jaxtopo.io.meters import (
    LoadData,
    MeterData,
    MeterTable,
    import_loads,
    import_meter_table,
    import_readings,
)
from jaxtopo.io.meters.names.selection import Selection
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source, Table
from jaxtopo.measurements.meter import Meter

if TYPE_CHECKING:
    from jaxtopo.measurements.readings import Readings


class Records:
    """What the utility has on file: the grid, and where its meters hang.

    Attributes:
        names: What a report calls the two.
        paths: The files and folders that were read.
    """

    def __init__(
        self,
        grid: GridSource | ImportedGrid,
        meter_table: Source | Sequence[Meter] | None,
        options: TableOptions,
        *,
        any_phase: bool = False,
        refused: list[InputError] | None = None,
        unplaced: bool = False,
    ) -> None:
        self.imported = grid if isinstance(grid, ImportedGrid) else import_grid(grid, options=options)
        self.options, self._dead = options, [bus.name for bus in self.imported.dead_buses]
        self.names = name_of(grid), None if meter_table is None else name_of(meter_table)
        self.paths = (*paths_of(grid, meter_table), *self.imported.origin.paths)
        self.meter_table: MeterTable | None = None
        if meter_table is not None:
            self.meter_table = import_meter_table(
                meter_table,
                self.imported.grid,
                options,
                ignore_buses=self._dead,
                any_phase=any_phase,
                refused=refused,
                unplaced=unplaced,
            )
            self.imported = replace(self.imported, grid=self.meter_table.grid or self.imported.grid)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or dropped in reading the two."""
        return self.imported.notes + (self.meter_table.notes if self.meter_table else ())

    def part(self, grid: Grid, meters: Sequence[Meter]) -> "Records":
        """Those of a part of the grid, with some of the table's meters; without the notes and the files."""
        volts, table = self.imported.volts, self.meter_table
        part = Records(
            ImportedGrid(grid, volts={bus: volts[bus] for bus in grid.bus_names if bus in volts}),
            None,
            self.options,
        )
        part.names = self.names
        if table:
            labels = ((meter.name, label) for meter in meters for label in PHASES)
            part.meter_table = MeterTable(
                tuple(meters),
                channels={key: table.channels[key] for key in labels if key in table.channels},
                lacking={one.name: table.lacking[one.name] for one in meters if one.name in table.lacking},
            )
        return part

    def selection(self, table_name: str, notes: list[str]) -> Selection:
        """What matches the names of a table of readings or loads."""
        return Selection(self.imported.grid, self._dead, self.meter_table, table_name, notes)

    def readings(
        self,
        source: "Source | Table | Readings",
        *,
        continuing: bool = False,
        known_minutes: float | None = None,
    ) -> MeterData:
        """The readings of these meters. The other arguments are those of `import_readings`."""
        # Readings are told by what they have, since importing their class would import JAX.
        if hasattr(source, "with_gaps") and hasattr(source, "observed"):
            return self._as_given(cast("Readings", source))
        return import_readings(
            source,
            self.imported.grid,
            self.options,
            ignore_buses=self._dead,
            base_volts=self.imported.volts,
            meter_table=self.meter_table,
            continuing=continuing,
            known_minutes=known_minutes,
        )

    def _as_given(self, readings: "Readings") -> MeterData:
        table, voltage = self.meter_table, np.asarray(readings.with_gaps())
        meters = table.meters if table else tuple(Meter(name, name) for name in self.imported.grid.bus_names)
        if voltage.shape[1:] != (len(meters),):
            kind = "meter" if table else "bus, sources too"
            raise InputError(
                f"the readings need a column for each {kind}: {len(meters)}, not shape {voltage.shape}"
            )
        used = np.isfinite(voltage).any(axis=0)
        if readings.p_kw is not None:
            used |= np.isfinite(readings.p_kw).any(axis=0)
        p_kw, q_kvar = (
            None if one is None else np.asarray(one)[:, used] for one in (readings.p_kw, readings.q_kvar)
        )
        return MeterData(
            np.arange(len(voltage)), None, voltage[:, used], p_kw, q_kvar, (), tuple(compress(meters, used))
        )

    def loads(self, source: Source | Table) -> LoadData:
        """The loads of these buses."""
        return import_loads(
            source, self.imported.grid, self.options, ignore_buses=self._dead, meter_table=self.meter_table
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
