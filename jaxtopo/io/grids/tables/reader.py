"""The two-table form: a table of buses and a table of lines."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.io.grids.imported import UNEARTHED, ImportedGrid, Origin, assemble
from jaxtopo.io.grids.notes import Notes, located
from jaxtopo.io.grids.tables.blanks import LENGTH_HEADERS, with_impedances, with_states
from jaxtopo.io.grids.tables.cells import join, load_spellings, loads_text, read_loads, split
from jaxtopo.io.grids.tables.columns import Columns
from jaxtopo.io.grids.tables.devices import COLUMN, device_text, with_devices
from jaxtopo.io.grids.tables.wirings import WIRING_COLUMNS, WiringCells, read_wiring_cells, wiring_cells
from jaxtopo.io.grids.wirings import VectorGroup
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source

_POWERS = ("load_kw", "load_kvar", "generation_kw", "capacitor_kvar")
_BUS_HEADERS = {
    "bus": ("name", "bus_name", "bus_id", "id"),
    "kv": ("vn_kv", "base_kv"),
    **dict.fromkeys(("source", *_POWERS, "x", "y", "aliases", COLUMN), ()),
    "load_phases": ("load_phase",),
}
_LINE_HEADERS = {
    "line": ("name", "line_name", "line_id", "id"),
    "from_bus": ("from",),
    "to_bus": ("to",),
    **dict.fromkeys((*WIRING_COLUMNS, "switch", "closed"), ()),
    **dict.fromkeys(("prior", "charging_kvar", "transformer", "regulator", COLUMN), ()),
    "phases": ("phase", "from_phases"),
    **LENGTH_HEADERS,
}


def from_tables(
    bus_table: Source, line_table: Source, place: object, options: TableOptions, cables: Path | None = None
) -> ImportedGrid:
    """The grid in two tables. `place` is what messages call the pair, and `cables` has cable types."""
    notes, phase_notes = Notes(), Notes()
    bus_columns = Columns(bus_table, "bus", _BUS_HEADERS, options, notes)
    buses = _buses(bus_columns)
    kv = {bus.name: bus.kv for bus in buses}
    lines = _lines(
        Columns(line_table, "line", _LINE_HEADERS, options, notes), kv, cables, options, notes, phase_notes
    )
    with located(place):
        imported = assemble(buses, with_states(buses, lines, notes), notes)
    grid = imported.grid
    for bus, phases in zip(grid.buses, grid.bus_phases, strict=True):
        if unwired := [load.phase for load in bus.loads if not set(load.phase) <= set(phases)]:
            with located(bus_columns.place(buses.index(bus))):
                raise InputError(
                    f'load_phases has "{unwired[0]}", but lines bring only "{phases}" to bus "{bus.name}"; '
                    "correct it, or the phases of those lines"
                )
    tables = [one.absolute() if isinstance(one, Path) else one for one in (bus_table, line_table, cables)]
    origin = Origin("tables", (*tables, options), tuple(one for one in tables if isinstance(one, Path)))
    return replace(imported, phase_notes=tuple(phase_notes) if grid.has_phases else (), origin=origin)


def line_columns(line_table: Source, options: TableOptions) -> Columns:
    """Those of a table of lines, for a corrected copy of it."""
    return Columns(line_table, "line", _LINE_HEADERS, options, Notes())


def _buses(columns: Columns) -> list[Bus]:
    names, kv, source = columns.unique_names("bus"), columns.numbers("kv"), columns.flags("source", False)
    if not any(source):
        raise InputError(f'{columns.name}: no bus is a source; put 1 in a column "source" for the substation')
    powers = {field: columns.numbers(field, 0.0) for field in _POWERS}
    x, y, aliases = columns.numbers("x", math.nan), columns.numbers("y", math.nan), columns.text("aliases")
    loads, devices = columns.text("load_phases"), columns.text(COLUMN)
    spellings = load_spellings(loads)
    buses = []
    for i, name in enumerate(names):
        fields: dict[str, Any] = {field: values[i] for field, values in powers.items()}
        with located(columns.place(i)):
            if math.isnan(x[i]) != math.isnan(y[i]):
                raise InputError("a position takes both x and y; fill in the other, or leave both blank")
            position = None if math.isnan(x[i]) else (x[i], y[i])
            total_kw = abs(fields["load_kw"]) + abs(fields["generation_kw"])
            buses.append(
                Bus(
                    name,
                    kv[i],
                    source=bool(source[i]),
                    position=position,
                    aliases=split(aliases[i]),
                    loads=read_loads("load_phases", loads[i], spellings, total_kw),
                    **fields,
                )
            )
            buses[-1] = with_devices(buses[-1], devices[i])
    return buses


def _lines(
    columns: Columns,
    kv: dict[str, float],
    cables: Path | None,
    options: TableOptions,
    notes: Notes,
    phase_notes: Notes,
) -> list[Line]:
    names = columns.unique_names("line")
    starts, ends = columns.references("from_bus", kv), columns.references("to_bus", kv)
    rows, spellings = read_wiring_cells(columns)
    levels, states = (
        [(kv[start], kv[end]) for start, end in zip(starts, ends, strict=True)],
        columns.states("closed"),
    )
    cells, spreads = zip(*with_impedances(rows, columns, levels, cables, options, notes), strict=True)
    prior, devices = columns.numbers("prior", math.nan), columns.text(COLUMN)
    if not columns.has("closed"):
        notes.add(f'{columns.name} has no column "closed", so every line is taken as recorded closed')
    given: dict[str, list[Any]] = {
        "switch": columns.flags("switch", False),
        "closed": [*map(bool, states)],
        "stated": [state is not None for state in states],
        "spread": [*spreads],
        "prior": [None if math.isnan(value) else value for value in prior],
        "charging_kvar": columns.numbers("charging_kvar", 0.0),
        "transformer": columns.flags("transformer", None),
        "regulator": columns.flags("regulator", False),
    }
    lines = []
    for i, name in enumerate(names):
        fields = {field: values[i] for field, values in given.items()}
        if fields["transformer"] is None:
            fields["transformer"] = kv[starts[i]] != kv[ends[i]]
            if fields["transformer"]:
                notes.add("Lines between buses of different kv are taken as transformers", name)
        with located(columns.place(i)):
            ohms, wiring = cells[i].read(spellings)
            if cells[i].vector_group and kv[starts[i]] < kv[ends[i]]:
                raise InputError(
                    "a vector_group starts with the high side; make that from_bus, and refer the ohms to it"
                )
            line = Line(name, starts[i], ends[i], ohms.real, ohms.imag, wiring=wiring, **fields)
            lines.append(with_devices(line, devices[i]))
        _note_assumptions(lines[-1], cells[i], phase_notes)
    return lines


def _note_assumptions(line: Line, cells: WiringCells, phase_notes: Notes) -> None:
    if cells.vector_group and VectorGroup.parse(cells.vector_group).earths_first:
        phase_notes.add(UNEARTHED, line.name)
    several = not line.wiring or len(line.wiring.to_phases) > 1
    stated = cells.filled.keys() & {"r0_ohm", "r_matrix_ohm", "vector_group"}
    if several and not stated and (line.r_ohm or line.x_ohm):
        phase_notes.add(
            "Lines without r0_ohm and x0_ohm or matrices have no coupling between phases", line.name
        )


def grid_tables(grid: Grid) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of buses and lines that `read_grid` turns back into `grid`.

    Columns beyond those of the bundled feeders appear only where some element needs them.
    """
    buses = pd.DataFrame(
        {"bus": grid.bus_names, "kv": grid.bus_values("kv"), "source": grid.source.astype(int)}
    )
    for field in _POWERS:
        if field.startswith("load") or grid.bus_values(field).any():
            buses[field] = grid.bus_values(field)
    if any(bus.position for bus in grid.buses):
        buses[["x", "y"]] = [bus.position or (math.nan, math.nan) for bus in grid.buses]
    if any(bus.aliases for bus in grid.buses):
        buses["aliases"] = [join(bus.aliases) for bus in grid.buses]
    if any(bus.loads for bus in grid.buses):
        buses["load_phases"] = [loads_text(bus.loads) for bus in grid.buses]

    lines = pd.DataFrame(
        {
            "line": grid.line_names,
            "from_bus": [line.from_bus for line in grid.lines],
            "to_bus": [line.to_bus for line in grid.lines],
            "r_ohm": grid.line_values("r_ohm"),
            "x_ohm": grid.line_values("x_ohm"),
            "switch": grid.switch.astype(int),
            "closed": grid.recorded.astype(int),
        }
    )
    if not (stated := grid.line_values("stated") > 0).all():
        lines["closed"] = lines["closed"].astype("Int64").where(stated)
    if any(line.spread for line in grid.lines):
        lines["impedance_spread"] = grid.line_values("spread")
    if any(line.prior is not None for line in grid.lines):
        lines["prior"] = grid.line_values("prior")
    if grid.line_values("charging_kvar").any():
        lines["charging_kvar"] = grid.line_values("charging_kvar")
    if grid.line_values("transformer").any() or any(a != b for a, b in grid.bus_values("kv")[grid.ends]):
        lines["transformer"] = grid.line_values("transformer").astype(int)
    if grid.line_values("regulator").any():
        lines["regulator"] = grid.line_values("regulator").astype(int)
    rows = [wiring_cells(line) for line in grid.lines]
    for key in WIRING_COLUMNS:
        if key not in lines and any(key in row.filled for row in rows):
            lines[key] = [getattr(row, key) for row in rows]
    for table, records in ((buses, grid.buses), (lines, grid.lines)):
        if any(texts := [device_text(record) for record in records]):
            table[COLUMN] = texts
    return buses, lines
