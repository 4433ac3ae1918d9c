"""A grid's records with some lines opened or closed, as near to the form that they came in as can be."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.opendss.switching import switching_script
from jaxtopo.io.grids.pandapower.switching import switched_net
from jaxtopo.io.grids.tables.blanks import CABLES
from jaxtopo.io.grids.tables.copies import TABLES, copy_of, switched_tables
from jaxtopo.io.grids.tables.reader import grid_tables
from jaxtopo.io.output import Receipt, csv_bytes, require_apart, together

_SUFFIXES = {"pandapower": ".json", "opendss": ".dss"}


class _Files(NamedTuple):
    """Those of one model."""

    folder: Path
    names: tuple[str, ...]
    contents: Callable[[], list[bytes]]

    @property
    def receipt(self) -> Receipt:
        return Receipt(self.folder, "grid" if self.names[1:] else f"grid-{self.names[0]}")


def require_place(imported: ImportedGrid, path: Path, inputs: tuple[Path, ...]) -> None:
    """Raise what `write_corrected` would, before time goes into the states."""
    for files in _files(imported, {}, path):
        require_apart([files.folder / name for name in files.names], (*inputs, *imported.origin.paths))
        files.receipt.require(files.names)


def write_corrected(
    imported: ImportedGrid, closed: Mapping[str, bool], path: Path, inputs: tuple[Path, ...]
) -> None:
    """Write all files or none, with these lines in these states."""
    require_place(imported, path, inputs)
    with together():
        for files in _files(imported, closed, path):
            files.receipt.write(dict(zip(files.names, files.contents(), strict=True)))


def _files(imported: ImportedGrid, closed: Mapping[str, bool], path: Path) -> Iterator[_Files]:
    kind, source, _ = imported.origin
    if kind in _SUFFIXES and path.suffix.lower() != _SUFFIXES[kind]:
        raise InputError(f"{path}: the name of a corrected {kind} model must end in {_SUFFIXES[kind]}")
    if kind == "models":
        for name, prefix, part in source:
            own = {
                line.name: closed[prefix + line.name]
                for line in part.grid.lines
                if prefix + line.name in closed
            }
            yield from _files(part, own, path / (name + _SUFFIXES.get(part.origin.kind, "")))
    elif kind == "opendss":
        yield _Files(path.parent, (path.name,), lambda: [switching_script(source, closed)])
    elif kind == "pandapower":
        yield _Files(path.parent, (path.name,), lambda: [switched_net(source, closed)])
    elif kind == "tables":
        buses, own_lines, cables, options = source
        more = {CABLES: cables} if cables else {}
        yield _Files(
            path,
            (*TABLES, *more),
            lambda: [*switched_tables(buses, own_lines, options, closed), *map(copy_of, more.values())],
        )
    else:
        lines = (replace(line, closed=closed.get(line.name, line.closed)) for line in imported.grid.lines)
        yield _Files(path, TABLES, lambda: [*map(csv_bytes, grid_tables(Grid(imported.grid.buses, lines)))])
