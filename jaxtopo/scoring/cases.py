"""Stored cases: finding their folders, and checking each before any work starts."""

import difflib
import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io.grids import ImportedGrid, import_grid
from jaxtopo.io.meters import import_meter_table
from jaxtopo.io.meters.names.matching import Names
from jaxtopo.io.options import TableOptions
from jaxtopo.io.phases import read_phases
from jaxtopo.io.tables import Table, read_table
from jaxtopo.measurements.meter import numbered, places_of
from jaxtopo.priors import movable
from jaxtopo.scoring.measures import LineRecords, MeterRecords
from jaxtopo.scoring.store import HEADER
from jaxtopo.support.text import printable

TRUE_GRID = "true_grid"
"""The folder that makes a case one for `discover`."""

_OF_A_CASE = (TRUE_GRID, "truth.csv", "buses.csv", "lines.csv", "grid.*", "readings.*")
_WORDS = {"false": "0", "true": "1"}
_LAYOUT = "a case has buses.csv and lines.csv or one grid.*, one readings.*, and truth.csv"
_LAYOUT += "; or for discover, true_grid, true_meters.csv and one readings.*"


@dataclass(frozen=True)
class CaseFiles:
    """What a method is told about a stored case, in the words of `verify`.

    Attributes:
        grid: None in a case for `discover`.
        check: Both of `verify`'s checks if the meters are scored, and else none.
    """

    grid: Path | None
    readings: Path
    meter_table: Path | None
    loads: Path | None
    switches_only: bool
    check: tuple[str, ...]
    options: TableOptions


class MeterTruth(NamedTuple):
    """The meters that are scored, where the records have them, and where they are."""

    names: tuple[str, ...]
    records: MeterRecords
    place: Int[np.ndarray, "meters 2"]


@dataclass(frozen=True, eq=False)
class StoredCase:
    """A case, with the truth that no method is given.

    Attributes:
        name: Its folder, from that of all cases on.
        fingerprint: A hash of all that a method is told.
        lines: The names of the lines that are scored, which `records` and `truth` follow.
    """

    name: str
    family: str
    files: CaseFiles
    imported: ImportedGrid
    fingerprint: str
    lines: tuple[str, ...]
    records: LineRecords
    truth: Bool[np.ndarray, " lines"]
    meters: MeterTruth | None


def case_folders(root: Path) -> list[Path]:
    """The folders of the cases in `root` and in its families, by name; or `root`, if it is one itself."""
    if not root.is_dir():
        raise InputError(printable(f"{root}: there is no such folder; name a folder of case folders"))
    return list(_within(root))


def _within(folder: Path) -> Iterator[Path]:
    if any(any(folder.glob(pattern)) for pattern in _OF_A_CASE):
        yield folder
        return
    inner = [one for one in sorted(folder.iterdir()) if one.is_dir() and not one.name.startswith(".")]
    if not (inner := [one for one in inner if not (one / HEADER).exists()]):
        raise InputError(printable(f"{folder}: it holds neither a case nor folders of cases; {_LAYOUT}"))
    for one in inner:
        yield from _within(one)


def case_files(folder: Path, *, switches_only: bool, options: TableOptions) -> CaseFiles:
    """The files of a case, which are not yet read."""

    def only(pattern: str) -> Path:
        if len(found := sorted(folder.glob(pattern))) != 1:
            cause = f"it has both {some(one.name for one in found)}" if found else f"it has no {pattern}"
            raise InputError(printable(f"{folder}: {cause}; {_LAYOUT}"))
        return found[0]

    def optional(name: str) -> Path | None:
        return folder / name if (folder / name).exists() else None

    if optional(TRUE_GRID):
        only("true_meters.csv")
        known = (path := optional("meters.csv")) and path.absolute()
        return CaseFiles(None, only("readings.*").absolute(), known, None, False, (), options)
    tables = optional("buses.csv") or optional("lines.csv")
    if tables and (models := [one.name for one in folder.glob("grid.*")]):
        raise InputError(printable(f"{folder}: it has both the tables and {some(models)}; keep one grid"))
    for name in ("truth.csv", *(("buses.csv", "lines.csv") if tables else ())):
        only(name)
    checked = optional("true_meters.csv")
    if checked and not optional("meters.csv"):
        raise InputError(printable(f"{folder}: it has true_meters.csv but no meters.csv; add the records"))
    return CaseFiles(
        grid=(folder if tables else only("grid.*")).absolute(),
        readings=only("readings.*").absolute(),
        meter_table=(path := optional("meters.csv")) and path.absolute(),
        loads=(path := optional("loads.csv")) and path.absolute(),
        switches_only=_only_switches(folder / "case.json") or switches_only,
        check=("phases", "connections") if checked else (),
        options=options,
    )


def read_case(root: Path, folder: Path, files: CaseFiles) -> StoredCase:
    """Read the grid and the truth, and check one against the other. The readings are left to the methods."""
    assert files.grid
    imported = import_grid(files.grid, options=files.options)
    grid, truth = imported.grid, _line_truth(folder / "truth.csv", imported, files.options)
    recorded = {line.name: line.closed for line in (*grid.lines, *imported.dead_lines)}
    free = dict(zip(grid.line_names, movable(grid, switches_only=files.switches_only), strict=True))
    return StoredCase(
        *names_of(root, folder),
        files=files,
        imported=imported,
        fingerprint=fingerprint_of(files, imported),
        lines=tuple(truth),
        records=LineRecords(
            *(np.array([one.get(name, False) for name in truth]) for one in (recorded, free))
        ),
        truth=np.array([*truth.values()]),
        meters=_meter_truth(folder / "true_meters.csv", files, imported) if files.check else None,
    )


def names_of(root: Path, folder: Path) -> tuple[str, str]:
    """Those of a case and of its family."""
    relative, outermost = folder.relative_to(root), root.resolve().name
    name, family = (one.as_posix() if one.parts else outermost for one in (relative, relative.parent))
    return name, family


def _only_switches(path: Path) -> bool:
    try:
        about = json.loads(path.read_bytes()) if path.exists() else {}
    except ValueError as error:
        raise InputError(printable(f"{path}: it is not JSON ({error}); correct or remove it")) from None
    if not isinstance(about, dict) or not isinstance(value := about.get("switches_only", False), bool):
        raise InputError(printable(f'{path}: write an object such as {{"switches_only": true}}'))
    return value


def _columns(path: Path, options: TableOptions, *headers: str) -> tuple[Table, list[int]]:
    table = read_table(path, header_words=headers, options=options)
    found = {header: table.find(header) for header in headers}
    if lacking := [header for header, column in found.items() if column is None]:
        raise InputError(printable(f"{path}: no column {some(lacking)} among {some(table.columns)}"))
    if not len(table):
        raise InputError(printable(f"{path}: it has no rows; add one for each {headers[0]} to score"))
    columns = [column for column in found.values() if column is not None]
    seen = set()
    for row, name in enumerate(table.text(columns[0])):
        if name in seen:
            raise table.error(row, columns[0], "is listed twice; keep one row")
        seen.add(name)
    return table, columns


def _line_truth(path: Path, imported: ImportedGrid, options: TableOptions) -> dict[str, bool]:
    table, (line, closed) = _columns(path, options, "line", "closed")
    known = dict.fromkeys(one.name for one in (*imported.grid.lines, *imported.dead_lines))
    names, states = table.text(line), [*map(_state, table.text(closed))]
    for row, (name, state) in enumerate(zip(names, states, strict=True)):
        if name not in known:
            raise table.error(row, line, _is_no("line of the grid", name, known))
        if state is None:
            cause = f'is no state of line "{name}"; write 1 for closed or 0 for open'
            raise table.error(row, closed, printable(cause))
    return dict(zip(names, map(bool, states), strict=True))


def _state(text: str) -> bool | None:
    try:
        return {0.0: False, 1.0: True}.get(float(_WORDS.get(text.casefold(), text).replace(",", ".")))
    except ValueError:
        return None


def _meter_truth(path: Path, files: CaseFiles, imported: ImportedGrid) -> MeterTruth:
    assert files.meter_table is not None
    grid, dead = imported.grid, [bus.name for bus in imported.dead_buses]
    filed = import_meter_table(
        files.meter_table, grid, files.options, ignore_buses=dead, any_phase=True, unplaced=True
    )
    recorded = {meter.name: meter for meter in filed.meters}
    table, (meter, bus) = _columns(path, files.options, "meter", "bus")
    phase = table.find("phase")
    stated = [""] * len(table) if phase is None else table.text(phase)
    buses, phases, places = Names.of_grid(grid, ()), read_phases(stated), []
    for row, (name, at, on) in enumerate(zip(table.text(meter), table.text(bus), stated, strict=True)):
        if name not in recorded:
            raise table.error(row, meter, _is_no("meter of meters.csv", name, recorded))
        match = buses.find(at) if at else None
        if at and (match is None or match.bus < 0):
            raise table.error(row, bus, _is_no("bus of the grid", at, grid.bus_names))
        if (connection := phases[on]) is None:
            raise table.error(row, phase or 0, "is no phase; write a, b, c, a pair or abc")
        places.append((grid.bus_names[match.bus], connection) if match else (None, ""))
    names = tuple(table.text(meter))
    records = MeterRecords.of(grid, places_of(grid, map(recorded.__getitem__, names)))
    return MeterTruth(names, records, numbered(grid, places))


def _is_no(kind: str, name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return printable(
        f'is no {kind}; did you mean "{close[0]}"?' if close else f"is no {kind}; correct the row"
    )


def fingerprint_of(files: CaseFiles, imported: ImportedGrid | None) -> str:
    """The grid goes by what was read, since its file may draw on others."""
    grid = (imported.grid.buses, imported.grid.lines) if imported else ()
    found = hashlib.sha256(repr((*grid, files.switches_only, files.check, files.options)).encode())
    for path in (files.readings, files.meter_table, files.loads):
        try:
            found.update(hashlib.sha256(path.read_bytes() if path else b"").digest())
        except OSError as error:
            raise InputError(printable(f"{path}: cannot read it: {error.strerror}")) from None
    return found.hexdigest()[:32]
