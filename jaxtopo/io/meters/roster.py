"""Which meters there are, where no grid says: those of the exports, and what a table knows of them."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.io.grids.wirings import line_wiring
from jaxtopo.io.meters.columns import labels
from jaxtopo.io.meters.columns.layout import HEADER_WORDS, find_layout
from jaxtopo.io.meters.columns.quantities import quantity, split_header
from jaxtopo.io.meters.columns.timing import STEP_HEADERS, find_time
from jaxtopo.io.meters.columns.vocabulary import POWERS
from jaxtopo.io.meters.exports import READINGS, Export, with_keys
from jaxtopo.io.meters.names.matching import Names
from jaxtopo.io.meters.names.meter_table import COLUMNS, WHEREABOUTS, positions_in
from jaxtopo.io.meters.rows import running_down
from jaxtopo.io.meters.tags import Labels
from jaxtopo.io.options import TableOptions
from jaxtopo.io.phases import read_phases
from jaxtopo.io.tables import Source, Table, read_table, scan_table
from jaxtopo.io.tables.headers import key, without_brackets
from jaxtopo.measurements.meter import Meter

_USED = ("meter", "phase", "transformer", "network", "x", "y")


class Entry(NamedTuple):
    """A meter. What is not known is blank, or NaN."""

    name: str
    phase: str = ""
    transformer: str = ""
    network: str = ""
    position: tuple[float, float] = (math.nan, math.nan)


class Roster(NamedTuple):
    """The meters by name, and notes on the table."""

    entries: Mapping[str, Entry]
    notes: tuple[str, ...]

    @property
    def meters(self) -> list[Meter]:
        """Each at a bus of its own name."""
        return [Meter(name, name, entry.phase) for name, entry in self.entries.items()]

    @property
    def star(self) -> Grid:
        """A stand-in against which readings are read: a source, and then those buses."""
        source, wiring = "source" + "_" * max(map(len, self.entries)), line_wiring(0.05, 0.2)
        return Grid(
            [Bus(source, 0.4, source=True), *(Bus(name, 0.4) for name in self.entries)],
            (Line(name, source, name, 0.05, 0.0, wiring=wiring) for name in self.entries),
        )


def read_roster(exports: Sequence[Export], meter_table: Source | None, options: TableOptions) -> Roster:
    """The table's meters first, and then the others by name. An export that cannot be read adds none."""
    notes, names, errors = list[str](), set[str](), []
    entries = {} if meter_table is None else _listed(meter_table, options, notes)
    table = Roster(entries, ())
    known = Names.of_meters(table.star, table.meters, ()) if entries else None

    def listed(name: str) -> bool:
        return bool(known and known.find(name))

    for export in exports:
        try:
            names.update(_names_in(export, listed, options))
        except InputError as error:
            errors.append(error)
    if not names:
        raise errors[0] if errors else InputError("the readings name no meter; give --bus-column")
    others = sorted((name for name in names if name and not listed(name)), key=_naturally)
    return Roster(entries | {name: Entry(name) for name in others}, tuple(notes))


def _naturally(name: str) -> tuple[list[tuple[int, str]], str]:
    return [(len(part) * part.isdigit(), part) for part in re.split(r"(\d+)", name)], name


def _listed(source: Source, options: TableOptions, notes: list[str]) -> dict[str, Entry]:
    table = read_table(source, header_words=("meter", "meterid", *_USED), options=options)
    name = "the meter table" if isinstance(source, pd.DataFrame) else table.name
    columns = {word: table.find(*(COLUMNS | WHEREABOUTS)[word]) for word in _USED}
    if (of_names := columns["meter"]) is None:
        raise InputError(f'{name}: no column "meter" among {some(table.columns, 12)}; add or rename one')
    notes += [f"In the meter table: {note}" for note in table.notes]
    if unused := [header for column, header in enumerate(table.columns) if column not in columns.values()]:
        notes.append(f"Did not use column {some(unused)} of the meter table.")
    cells = [[""] * len(table) if (at := columns[word]) is None else table.text(at) for word in _USED[:4]]
    phases, entries = read_phases(cells[1]), dict[str, Entry]()
    for row, (meter, stated, transformer, network, position) in enumerate(
        zip(*cells, positions_in(table), strict=True)
    ):
        if not meter or meter in entries:
            raise table.error(
                row, of_names, "is blank or listed twice; give each meter one row with its name"
            )
        if (phase := phases[stated]) is None:
            raise table.error(
                row, columns["phase"] or 0, "is no phase; write a, b, c, a pair, abc, or nothing"
            )
        entries[meter] = Entry(meter, phase, transformer, network, position or (math.nan, math.nan))
    return entries


def _names_in(export: Export, listed: Callable[[str], bool], options: TableOptions) -> Iterator[str]:
    scanned = (with_keys(one, export.keys) for one in scan_table(export.source, HEADER_WORDS, options, []))
    chunks = running_down(scanned, listed, options, [])
    first = next(chunks)
    guessed = set() if options.bus_column else _in_headers(first, listed, options)

    def known(name: str) -> bool:
        return name in guessed or listed(name)

    layout = find_layout(first, READINGS, known, options, [])
    if not layout.labels:
        yield from (field.name for field in layout.fields if known(field.name))
        return
    found = Labels(layout, known)
    for chunk in chain([first], chunks):
        yield from (label.tag.meter or label.tag.bus for label in found.add(chunk)[1])


def _in_headers(table: Table, listed: Callable[[str], bool], options: TableOptions) -> set[str]:
    """The names in a wide table's headers. There are none if a column is headed as one of names or values."""
    naming = {*labels.METER_HEADERS, *labels.BUS_HEADERS, *labels.VALUE_HEADERS} - set(labels.VAGUE_HEADERS)
    if any(key(header) in naming or _is_quantity(header) for header in table.columns):
        return set()
    time = find_time(table, list(range(len(table.columns))), []).values() if not options.time_column else ()
    headers = [
        header
        for column, header in enumerate(table.columns)
        if column not in time
        and header not in (options.time_column or "").split(",")
        and (key(header) or header) not in STEP_HEADERS
        and not table.is_prose(column)
        and not (column == 0 and table.is_numeric(0) and (np.diff(table.numbers(0)) > 0).all())
        and not listed(split_header(header, listed)[0])
    ]
    return set(_stems(headers))


def _is_quantity(header: str) -> bool:
    """Whether it says that it holds voltages, and nothing else."""
    said = quantity(header)
    return said.kind == "voltage" and not said.strange and not re.search(r"\d", header) and not said.phase


def _stems(headers: Sequence[str]) -> Iterable[str]:
    """A header is a name, unless it has a unit in brackets, or shares its stem with one of powers."""

    def is_name(text: str) -> bool:
        return text == without_brackets(text) and all(
            quantity(word).kind not in READINGS for word in re.split(r"[\W_]+", text)
        )

    parts, kinds = [split_header(header, is_name) for header in headers], defaultdict(set)
    for stem, said in parts:
        kinds[stem].add(said.kind)
    for header, (stem, _) in zip(headers, parts, strict=True):
        shared = len(kinds[stem]) > 1 and not kinds[stem].isdisjoint(POWERS)
        in_brackets = quantity(" ".join(re.findall(r"[(\[].*?[)\]]", header))).kind
        yield stem if shared else without_brackets(header).strip() if in_brackets else header
