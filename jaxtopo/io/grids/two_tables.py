"""The two-table form: a table of buses and a table of lines."""

import csv
import io
import math
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.io.grids.columns import Columns
from jaxtopo.io.grids.imported import ImportedGrid, Notes, assemble, located
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source

_POWERS = ("load_kw", "load_kvar", "generation_kw", "capacitor_kvar")
_BUS_HEADERS = {
    "bus": ("name", "bus_name", "bus_id", "id"),
    "kv": ("vn_kv", "base_kv"),
    **dict.fromkeys(("source", *_POWERS, "x", "y", "aliases"), ()),
}
_LINE_HEADERS = {
    "line": ("name", "line_name", "line_id", "id"),
    "from_bus": ("from",),
    "to_bus": ("to",),
    **dict.fromkeys(("r_ohm", "x_ohm", "switch", "closed"), ()),
    **dict.fromkeys(("prior", "charging_kvar", "transformer", "regulator"), ()),
}


def from_tables(bus_table: Source, line_table: Source, place: object, options: TableOptions) -> ImportedGrid:
    """The grid in two tables. `place` is what messages call the pair."""
    notes = Notes()
    buses = _buses(Columns(bus_table, "bus", _BUS_HEADERS, options, notes))
    kv = {bus.name: bus.kv for bus in buses}
    lines = _lines(Columns(line_table, "line", _LINE_HEADERS, options, notes), kv, notes)
    with located(place):
        return assemble(buses, lines, notes)


def _buses(columns: Columns) -> list[Bus]:
    names, kv, source = columns.unique_names("bus"), columns.numbers("kv"), columns.flags("source", False)
    if not any(source):
        raise InputError(f'{columns.name}: no bus is a source; put 1 in a column "source" for the substation')
    powers = {field: columns.numbers(field, 0.0) for field in _POWERS}
    x, y, aliases = columns.numbers("x", math.nan), columns.numbers("y", math.nan), columns.text("aliases")
    buses = []
    for i, name in enumerate(names):
        fields: dict[str, Any] = {field: values[i] for field, values in powers.items()}
        with located(columns.place(i)):
            if math.isnan(x[i]) != math.isnan(y[i]):
                raise InputError("a position takes both x and y; fill in the other, or leave both blank")
            position = None if math.isnan(x[i]) else (x[i], y[i])
            buses.append(
                Bus(
                    name,
                    kv[i],
                    source=bool(source[i]),
                    position=position,
                    aliases=_split(aliases[i]),
                    **fields,
                )
            )
    return buses


def _lines(columns: Columns, kv: dict[str, float], notes: Notes) -> list[Line]:
    names = columns.unique_names("line")
    starts, ends = columns.references("from_bus", kv), columns.references("to_bus", kv)
    r_ohm, x_ohm, prior = (
        columns.numbers("r_ohm"),
        columns.numbers("x_ohm"),
        columns.numbers("prior", math.nan),
    )
    if not columns.has("closed"):
        notes.add(f'{columns.name} has no column "closed", so every line is taken as recorded closed')
    given: dict[str, list[Any]] = {
        "switch": columns.flags("switch", False),
        "closed": columns.states("closed"),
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
            lines.append(Line(name, starts[i], ends[i], r_ohm[i], x_ohm[i], **fields))
    return lines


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
        buses["aliases"] = [_join(bus.aliases) for bus in grid.buses]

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
    if any(line.prior is not None for line in grid.lines):
        lines["prior"] = grid.line_values("prior")
    if grid.line_values("charging_kvar").any():
        lines["charging_kvar"] = grid.line_values("charging_kvar")
    if grid.line_values("transformer").any() or any(a != b for a, b in grid.bus_values("kv")[grid.ends]):
        lines["transformer"] = grid.line_values("transformer").astype(int)
    if grid.line_values("regulator").any():
        lines["regulator"] = grid.line_values("regulator").astype(int)
    return buses, lines


def _join(aliases: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="|").writerow(aliases)
    return text.getvalue().removesuffix("\r\n")


def _split(text: str) -> tuple[str, ...]:
    rows = csv.reader(io.StringIO(text, newline=""), delimiter="|", skipinitialspace=True)
    return tuple(alias.strip() for row in rows for alias in row if alias.strip())
