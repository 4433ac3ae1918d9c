"""The meter table: the bus that each meter hangs on, and its phase."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.grid.branches import rephased, single_phase_branches
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.meters.columns.labels import BUS_HEADERS, METER_HEADERS, PHASE_HEADERS
from jaxtopo.io.meters.names.feeds import Feeds
from jaxtopo.io.meters.names.matching import AMBIGUOUS, DEAD, Match, Names
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.phases import read_phases
from jaxtopo.io.tables import Source, Table, read_table
from jaxtopo.measurements.meter import Meter
from jaxtopo.support.text import counted, printable

COLUMNS = {
    "meter": METER_HEADERS,
    "bus": (*BUS_HEADERS, "load"),
    "phase": PHASE_HEADERS,
    "branch_phase": ("branch_phase",),
    "channel_phases": ("channel_phases",),
    "network": ("network",),
}
"""The headers that each column may have."""

WHEREABOUTS = {
    "transformer": ("transformer", "transformerid", "transformername", "trafo", "substation"),
    "x": ("x", "longitude", "lon", "easting"),
    "y": ("y", "latitude", "lat", "northing"),
}
"""Those of the columns that count for meters with no bus."""

AsGiven: TypeAlias = tuple[Source, Table | None, TableOptions]
"""A file or data frame, its cells if they were read from it, and the options for that."""

OFF_GRID = "not on this grid"
"""What a corrected table has for the bus of such a meter."""


@dataclass(frozen=True)
class MeterTable:
    """The meters by which readings are named.

    Attributes:
        meters: In the table's order, with the grid's own names for the buses.
        notes: Everything that was inferred or dropped.
        dead: The names of the meters on buses that no source can reach, or on none of this grid.
        grid: The grid with the branches on the phases that the table gives them, if it gives any.
        channels: The phase of a meter's channel, by the name of both, where the readings label it wrongly.
        as_given: For a corrected copy.
        lacking: The phase that a meter is given although its bus lacks it, where that was allowed.
    """

    meters: tuple[Meter, ...]
    notes: tuple[str, ...] = ()
    dead: tuple[str, ...] = ()
    grid: Grid | None = None
    channels: Mapping[tuple[str, str], str] = field(default_factory=dict)
    as_given: AsGiven | None = field(default=None, compare=False, repr=False)
    lacking: Mapping[str, str] = field(default_factory=dict)


class _Row(NamedTuple):
    place: str
    meter: str
    bus: str
    phase: str
    branch_phase: str = ""
    channel_phases: str = ""
    network: str = ""
    transformer: str = ""
    position: tuple[float, float] | None = None
    beyond: bool = False


def import_meter_table(
    source: Source | Sequence[Meter],
    grid: Grid,
    options: TableOptions = INFER,
    *,
    ignore_buses: Collection[str] = (),
    any_phase: bool = False,
    refused: list[InputError] | None = None,
    unplaced: bool = False,
) -> MeterTable:
    """Read a table with the columns `meter`, `bus` and optionally `phase`, and check it against the grid.

    Args:
        source: A file, a data frame, or the meters themselves.
        grid: The buses to match.
        options: Of these, `encoding` and `sheet` apply.
        ignore_buses: Buses that exist but are not energised. Their meters are dropped with a note.
        any_phase: Take a phase that the bus lacks for a record that may be wrong, and not for an error.
        refused: If given, a row that cannot be used is left out, and its error is added here.
        unplaced: Allow meters with no bus. Each is then `beyond` its transformer, or the source nearest to
            it.

    Raises:
        InputError: for a repeated meter, an unknown bus, or a phase that is unreadable or that the bus lacks.
    """
    notes: list[str] = []
    if isinstance(source, str) or not isinstance(source, Sequence):
        words = ("meter", "meterid", *BUS_HEADERS[:4], "phase")
        table = read_table(source, header_words=words, options=options)
        name = "the meter table" if isinstance(source, pd.DataFrame) else table.name
        rows = _rows(name, table, notes)
        as_given: AsGiven = source, table, options
    else:
        name, rows = "the list of meters", _listed(source)
        as_given = pd.DataFrame([row[1:4] for row in rows], columns=list(COLUMNS)[:3]), None, options
    if not rows:
        raise InputError(f"{name}: there are no meters; add a row for each")
    names, places = Names.of_grid(grid, ignore_buses), dict[str, str]()
    phases = read_phases(text for row in rows for text in (row.phase, row.branch_phase))
    live, dead, foreign, feeds = [], [], [], Feeds(grid, names)
    for row in rows:
        with _naming(name, row, refused):
            _require_own_name(row, places)
            if unplaced and not row.bus:
                live.append(
                    (
                        row._replace(beyond=True),
                        feeds.of(row.meter, row.transformer, row.network, row.position),
                    )
                )
            elif row.bus.casefold() == OFF_GRID:
                foreign.append(row.meter)
            elif (match := _bus(row, names, not refused)).bus == DEAD:
                dead.append(row.meter)
            else:
                live.append((row, match))
    if branches := _branch_phases(name, live, phases, grid):
        starts = some(grid.line_names[line] for line in branches)
        notes.append(f"Took the phase of the branch behind {starts} from the meter table, and not the grid.")
        grid = rephased(grid, branches)
    meters, channels, lacking = [], dict[tuple[str, str], str](), {}
    for row, match in live:
        with _naming(name, row, refused):
            phase = _phase(row, phases[row.phase], match)
            if grid.has_phases and not set(phase) <= set(present := grid.bus_phases[match.bus]):
                if not any_phase:
                    raise InputError(
                        f'meter "{row.meter}" is on phase {phase}, but bus "{grid.bus_names[match.bus]}" has '
                        f"only {' and '.join(present)}; correct the bus or the phase, leave the phase blank, "
                        "or let verify --check phases decide"
                    )
                lacking[row.meter], phase = phase, ""
            if grid.has_phases and len(grid.bus_phases[match.bus]) == 1:
                phase = grid.bus_phases[match.bus]
            channels |= _channels(row, grid.bus_phases[match.bus])
            meters.append(
                Meter(
                    row.meter,
                    grid.bus_names[match.bus],
                    phase,
                    row.beyond,
                    row.position if row.beyond else None,
                )
            )
    if refused and not meters:
        raise refused[0]
    if not meters:
        raise InputError(
            f"{name}: every meter is on a bus that no source can reach; check the grid's sources"
        )
    if dead:
        notes.append(f"Dropped {counted(len(dead), 'meter')} that no source can reach: {some(dead)}.")
    if foreign:
        notes.append(f'Dropped {counted(len(foreign), "meter")} listed as "{OFF_GRID}": {some(foreign)}.')
    told, unused = tuple(map(printable, notes)), (*dead, *foreign)
    return MeterTable(tuple(meters), told, unused, grid if branches else None, channels, as_given, lacking)


@contextmanager
def _naming(table: str, row: _Row, refused: list[InputError] | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        named = InputError(printable(f"{table}, {row.place}: {error}"))
        if refused is None:
            raise named from None
        refused.append(named)


def _listed(source: Sequence[object]) -> list[_Row]:
    if strays := [type(meter).__name__ for meter in source if not isinstance(meter, Meter)]:
        raise InputError(
            f"a meter table must be a path, a DataFrame or Meters, not a list with a {strays[0]}"
        )
    meters = [meter for meter in source if isinstance(meter, Meter)]
    return [
        _Row(f"row {i}", str(one.name), str(one.bus), one.phase, position=one.position, beyond=one.beyond)
        for i, one in enumerate(meters, 1)
    ]


def _rows(name: str, table: Table, notes: list[str]) -> list[_Row]:
    columns = [table.find(*words) for words in COLUMNS.values()]
    placed = columns[1] is not None and all(table.text(columns[1]))
    more = [None if placed else table.find(*words) for words in WHEREABOUTS.values()]
    for header, column in (("meter", columns[0]), ("bus", more[0] if columns[1] is None else columns[1])):
        if column is None:
            found = printable(some(table.columns, 12))
            raise InputError(f'{name}: no column "{header}" among {found}; add or rename one')
    notes += [f"In the meter table: {note}" for note in table.notes]
    if unused := [header for column, header in enumerate(table.columns) if column not in (*columns, *more)]:
        notes.append(f"Did not use column {some(unused)} of the meter table.")
    cells = [[""] * len(table) if column is None else table.text(column) for column in (*columns, more[0])]
    places = [None] * len(table) if placed else positions_in(table)
    return [_Row(f"row {number}", *rest) for number, *rest in zip(table.rows, *cells, places, strict=True)]


def positions_in(table: Table) -> list[tuple[float, float] | None]:
    """The coordinates of each row of a meter table, if it has both."""
    x, y = (table.find(*WHEREABOUTS[axis]) for axis in "xy")
    if x is None or y is None:
        return [None] * len(table)
    pairs = zip(table.numbers(x).tolist(), table.numbers(y).tolist(), strict=True)
    return [pair if all(map(math.isfinite, pair)) else None for pair in pairs]


def _require_own_name(row: _Row, places: dict[str, str]) -> None:
    if not row.meter:
        raise InputError("the meter has no name; give it the one that the readings use")
    if places.setdefault(row.meter, row.place) != row.place:
        raise InputError(
            f'meter "{row.meter}" is also in {places[row.meter]}; give each meter one row, '
            'with phase "abc" if it has three'
        )


def _bus(row: _Row, names: Names, first: bool) -> Match:
    if not row.bus:
        raise InputError(
            f'meter "{row.meter}" has no bus; name one, remove the row, or let verify --corrected fill it in'
        )
    match = (names.find(f"{row.network}/{row.bus}") if row.network else None) or names.find(row.bus)
    if match is None:
        close = names.nearest(row.bus) if first else None
        cure = f'did you mean "{close}"?' if close else "correct the name, or remove the row"
        raise InputError(f'meter "{row.meter}" is on bus "{row.bus}", which the grid does not have; {cure}')
    if match.bus == AMBIGUOUS:
        raise InputError(
            f'meter "{row.meter}" is on "{row.bus}", which could be several buses; '
            "spell its name as the grid does"
        )
    return match


def _phase(row: _Row, stated: str | None, match: Match) -> str:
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
    return stated or match.phase or match.recorded_phase


def _branch_phases(
    table: str, rows: list[tuple[_Row, Match]], phases: Mapping[str, str | None], grid: Grid
) -> dict[int, str]:
    """By first line, for the branches that the table puts on another phase than the grid does."""
    rows = [(row, match) for row, match in rows if phases[row.branch_phase] != ""]
    branch_at = {bus: one for one in (single_phase_branches(grid) if rows else ()) for bus in one.buses}
    given: dict[int, str] = {}
    for row, match in rows:
        with _naming(table, row):
            if (branch := branch_at.get(match.bus)) is None:
                raise InputError(
                    f'meter "{row.meter}" has a branch_phase, but bus "{row.bus}" is on no single-phase '
                    "lateral or transformer that could change its phase; leave that cell blank"
                )
            phase, present = phases[row.branch_phase] or "", grid.bus_phases[branch.root]
            if len(phase) != 1 or phase not in present:
                raise InputError(
                    f'branch_phase is "{row.branch_phase}", but the branch starts at bus '
                    f'"{grid.bus_names[branch.root]}"; write {" or ".join(present)}'
                )
            if given.setdefault(branch.line, phase) != phase:
                raise InputError(
                    f"branch_phase is {phase}, but an earlier meter of the same branch has "
                    f"{given[branch.line]}; make them agree"
                )
    return {
        one.line: given[one.line] for one in branch_at.values() if given.get(one.line, one.phase) != one.phase
    }


def _channels(row: _Row, present: str) -> dict[tuple[str, str], str]:
    given = row.channel_phases.casefold()
    if given and (len(given) != len(PHASES) or not set(given) <= {*present, "x"}):
        raise InputError(
            f'channel_phases is "{row.channel_phases}"; write the true phase of channels a, b and c in '
            f"turn, such as bac, using only {' and '.join(present)}, and x for a channel that has none"
        )
    return {(row.meter, label): phase for label, phase in zip(PHASES, given, strict=False) if phase != "x"}
