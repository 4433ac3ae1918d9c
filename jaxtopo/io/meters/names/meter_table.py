"""The meter table: the bus that each meter hangs on, and its phase."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.columns.labels import BUS_HEADERS, METER_HEADERS, PHASE_HEADERS
from jaxtopo.io.meters.names.matching import AMBIGUOUS, DEAD, Match, Names
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.phases import read_phases
from jaxtopo.io.tables import Source, read_table
from jaxtopo.measurements.meter import Meter
from jaxtopo.support.text import counted, printable


@dataclass(frozen=True)
class MeterTable:
    """The meters by which readings are named.

    Attributes:
        meters: In the table's order, with the grid's own names for the buses.
        notes: Everything that was inferred or dropped.
        dead: The names of the meters on buses that no source can reach.
    """

    meters: tuple[Meter, ...]
    notes: tuple[str, ...] = ()
    dead: tuple[str, ...] = ()


class _Row(NamedTuple):
    place: str
    meter: str
    bus: str
    phase: str


def import_meter_table(
    source: Source | Sequence[Meter],
    grid: Grid,
    options: TableOptions = INFER,
    *,
    ignore_buses: Collection[str] = (),
) -> MeterTable:
    """Read a table with the columns `meter`, `bus` and optionally `phase`, and check it against the grid.

    Args:
        source: A file, a data frame, or the meters themselves.
        grid: The buses to match.
        options: Of these, `encoding` and `sheet` apply.
        ignore_buses: Buses that exist but are not energised. Their meters are dropped with a note.

    Raises:
        InputError: for a repeated meter, an unknown bus, or a phase that is unreadable or that the bus lacks.
    """
    notes: list[str] = []
    if isinstance(source, str) or not isinstance(source, Sequence):
        name, rows = _read(source, options, notes)
    else:
        name, rows = "the list of meters", _listed(source)
    if not rows:
        raise InputError(f"{name}: there are no meters; add a row for each")
    names, phases = Names.of_grid(grid, ignore_buses), read_phases(row.phase for row in rows)
    places: dict[str, str] = {}
    meters, dead = [], []
    for row in rows:
        try:
            _require_own_name(row, places)
            match = _bus(row, names)
            if match.bus == DEAD:
                dead.append(row.meter)
            else:
                phase = _phase(row, phases[row.phase], match, grid)
                meters.append(Meter(row.meter, grid.bus_names[match.bus], phase))
        except InputError as error:
            raise InputError(printable(f"{name}, {row.place}: {error}")) from None
    if not meters:
        raise InputError(
            f"{name}: every meter is on a bus that no source can reach; check the grid's sources"
        )
    if dead:
        notes.append(f"Dropped {counted(len(dead), 'meter')} that no source can reach: {some(dead)}.")
    return MeterTable(tuple(meters), tuple(map(printable, notes)), tuple(dead))


def _listed(source: Sequence[object]) -> list[_Row]:
    if strays := [type(meter).__name__ for meter in source if not isinstance(meter, Meter)]:
        raise InputError(
            f"a meter table must be a path, a DataFrame or Meters, not a list with a {strays[0]}"
        )
    meters = [meter for meter in source if isinstance(meter, Meter)]
    return [_Row(f"row {i}", str(one.name), str(one.bus), one.phase) for i, one in enumerate(meters, 1)]


def _read(source: Source, options: TableOptions, notes: list[str]) -> tuple[str, list[_Row]]:
    table = read_table(source, header_words=("meter", "meterid", *BUS_HEADERS[:4], "phase"), options=options)
    name = "the meter table" if isinstance(source, pd.DataFrame) else table.name
    columns = [table.find(*words) for words in (METER_HEADERS, (*BUS_HEADERS, "load"), PHASE_HEADERS)]
    for header, column in zip(("meter", "bus"), columns, strict=False):
        if column is None:
            found = printable(some(table.columns, 12))
            raise InputError(f'{name}: no column "{header}" among {found}; add or rename one')
    notes += [f"In the meter table: {note}" for note in table.notes]
    if unused := [header for column, header in enumerate(table.columns) if column not in columns]:
        notes.append(f"Did not use column {some(unused)} of the meter table.")
    cells = [[""] * len(table) if column is None else table.text(column) for column in columns]
    return name, [_Row(f"row {number}", *texts) for number, *texts in zip(table.rows, *cells, strict=True)]


def _require_own_name(row: _Row, places: dict[str, str]) -> None:
    if not row.meter:
        raise InputError("the meter has no name; give it the one that the readings use")
    if places.setdefault(row.meter, row.place) != row.place:
        raise InputError(
            f'meter "{row.meter}" is also in {places[row.meter]}; give each meter one row, '
            'with phase "abc" if it has three'
        )


def _bus(row: _Row, names: Names) -> Match:
    if not row.bus:
        raise InputError(f'meter "{row.meter}" has no bus; name one, or remove the row')
    match = names.find(row.bus)
    if match is None:
        close = names.nearest(row.bus)
        cure = f'did you mean "{close}"?' if close else "correct the name, or remove the row"
        raise InputError(f'meter "{row.meter}" is on bus "{row.bus}", which the grid does not have; {cure}')
    if match.bus == AMBIGUOUS:
        raise InputError(
            f'meter "{row.meter}" is on "{row.bus}", which could be several buses; '
            "spell its name as the grid does"
        )
    return match


def _phase(row: _Row, stated: str | None, match: Match, grid: Grid) -> str:
    if stated is None:
        raise InputError(
            f'meter "{row.meter}" has phase "{row.phase}", which cannot be read; write a, b or c, '
            "a pair such as ab, abc for all three, or nothing if it is not known"
        )
    if match.phase and not set(stated) <= set(match.phase):
        raise InputError(
            f'meter "{row.meter}" has phase "{row.phase}", but "{row.bus}" means phase {match.phase}; '
            "correct one of the two"
        )
    phase = stated or match.phase or match.recorded_phase
    if not grid.has_phases:
        return phase
    present = grid.bus_phases[match.bus]
    if not set(phase) <= set(present):
        raise InputError(
            f'meter "{row.meter}" is on phase {phase}, but bus "{grid.bus_names[match.bus]}" has only '
            f"{' and '.join(present)}; correct the bus or the phase, or leave the phase blank"
        )
    return present if len(present) == 1 else phase
