"""Exports of any size and in any number of files, sorted out on disk so that a part can be read alone."""

import glob
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
from jaxtyping import Int
from pyarrow.parquet import write_table

from jaxtopo.errors import InputError, some
from jaxtopo.io.meters.columns.layout import HEADER_WORDS, Layout, find_layout
from jaxtopo.io.meters.columns.quantities import stated_unit
from jaxtopo.io.meters.columns.vocabulary import POWERS, Kind
from jaxtopo.io.meters.joining import Piece, joined_pieces
from jaxtopo.io.meters.names.selection import Selection
from jaxtopo.io.meters.rows import running_down
from jaxtopo.io.meters.tags import Labels, Tag
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source, Table, scan_table, source_name
from jaxtopo.io.tables.cells import Cells, is_text, joined
from jaxtopo.support.text import printable

READINGS: tuple[Kind, ...] = ("voltage", *POWERS)

# What is sorted in memory at once; and the rows and the columns that are read back at once.
_BLOCK_BYTES, _GROUP_ROWS, _BLOCK_COLUMNS = 2**25, 2**14, 256


class Export(NamedTuple):
    """A table, and the cells that its folders state, as in `date=2025-06-16/`."""

    source: Source
    keys: tuple[tuple[str, str], ...] = ()


def is_several(source: object) -> bool:
    """Whether this is a folder, or a pattern that is no file's name."""
    if not isinstance(source, str | Path):
        return False
    return Path(source).is_dir() or (glob.has_magic(str(source)) and not Path(source).exists())


def exports_in(source: Source, without: Collection[Path] = ()) -> list[Export]:
    """By name. As in a Parquet dataset, a folder's entries that start with `.` or `_` are no data."""
    if not is_several(source):
        return [Export(source)]
    pattern, others = str(source), {path.resolve() for path in without}
    found = {
        path
        for top in map(Path, [pattern] if Path(pattern).is_dir() else glob.glob(pattern, recursive=True))  # noqa: PTH207
        for path in chain([top], top.rglob("*"))
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(top).parts)
    }
    if not (
        paths := sorted(one for one in found if others.isdisjoint([one.resolve(), *one.resolve().parents]))
    ):
        raise InputError(f"{source_name(source)}: there is no file of readings there; check the path")
    stated = ([part.split("=", 1) for part in path.parent.parts if "=" in part] for path in paths)
    return [
        Export(path, tuple((unquote(key), unquote(value)) for key, value in keys))
        for path, keys in zip(paths, stated, strict=True)
    ]


class _Block(NamedTuple):
    """A Parquet file with some rows of a long table, or some columns of a wide one.

    `piece` has their headers and no rows. `bus` is that of each column, or -1 if it is for all.
    """

    path: Path
    piece: Piece
    bus: Int[np.ndarray, " columns"]


class Spool:
    """The cells of the exports as they were read, by the group of their bus. Memory holds one block.

    Args:
        folder: An empty one, for the blocks.
        group: That of each bus of the grid, or -1.
        names: The meters and the buses. Its notes tell of names that are neither.
        kinds: As `read_rows` takes them.
    """

    def __init__(
        self,
        folder: Path,
        group: Int[np.ndarray, " buses"],
        names: Selection,
        kinds: tuple[Kind, ...],
        options: TableOptions,
    ) -> None:
        self._folder, self._names, self._kinds, self._options = folder, names, kinds, options
        self._group, self._blocks = np.append(group, -1), defaultdict[int, list[_Block]](list)
        self._tags, self._written = dict[Tag, None](), 0

    def fill(self, exports: Sequence[Export], notes: list[str], reading: Callable[[str], None]) -> None:
        """Read them all. A file that cannot be read gets a note, unless none can."""
        errors = []
        for export in exports:
            reading(source_name(export.source))
            try:
                blocks = list(self._blocks_of(export, notes))
            except InputError as error:
                errors.append(error)
                continue
            for groups, block in blocks:
                for group in groups.tolist():
                    self._blocks[group].append(block)
        if len(errors) == len(exports):
            raise errors[0]
        notes[:0] = [f"Left out a file that cannot be read. {error}." for error in errors]
        if self._kinds[0] == "voltage":
            found = self._names.of_readings([*self._tags], ())
        else:
            found = self._names.of_loads([*self._tags], ())
        if outside := [
            tag.meter or tag.bus for tag in found if self._group[self._names.matches[tag].bus] < 0
        ]:
            notes.append(f"Left out the readings of {some(dict.fromkeys(outside))}, which are on no network.")

    def table(self, buses: Int[np.ndarray, " some"]) -> Table | None:
        """All that the exports have of these buses, if anything."""
        groups = np.unique(self._group[buses]).tolist()
        blocks = {block.path: block for group in groups for block in self._blocks.get(group, ())}
        pieces = []
        for path, piece, bus in (blocks[path] for path in sorted(blocks)):
            if (columns := np.flatnonzero((bus < 0) | np.isin(bus, buses))).size == 0:
                continue
            own = None if piece.wide else ds.field("group").isin(groups) & ds.field("bus").isin(buses)
            read = ds.dataset(path).to_table([*map(str, columns), "row"], filter=own)
            if len(read) and (bus[columns].max() >= 0 or not piece.wide):
                pieces.append(piece.part(columns, read.columns[:-1], read["row"].to_numpy()))
        return joined_pieces(pieces) if pieces else None

    def _blocks_of(self, export: Export, notes: list[str]) -> Iterator[tuple[np.ndarray, _Block]]:
        """With the groups that each has."""
        known, options = self._names.knows, self._options
        scanned = (
            with_keys(one, export.keys) for one in scan_table(export.source, HEADER_WORDS, options, notes)
        )
        chunks = running_down(scanned, known, options, notes)
        layout = self._layout(first := next(chunks))
        piece, labels = Piece.of(first, layout), Labels(layout, known)
        buses = self._buses([Tag(field.name, field.name) for field in layout.fields if not layout.labels])
        for chunk in _gathered(_as_numbers(one, layout, notes) for one in chain([first], chunks)):
            if not layout.labels:
                yield from self._by_column(piece, chunk.cells, layout, buses)
                continue
            codes, new = labels.add(chunk)
            bus = (buses := np.append(buses, self._buses([label.tag for label in new])))[codes]
            group = self._group[bus]
            order = np.argsort(group, kind="stable")[(group < 0).sum() :]
            path = self._write([*chunk.cells.columns], order, row=chunk.rows, group=group, bus=bus)
            yield np.unique(group[order]), _Block(path, piece, np.full(len(layout.headers), -1))

    def _layout(self, table: Table) -> Layout:
        """Beside files of voltages, a long one may hold powers alone."""
        try:
            return find_layout(table, self._kinds, self._names.knows, self._options, [])
        except InputError:
            with suppress(InputError):
                layout = find_layout(table, POWERS, self._names.knows, self._options, [])
                if layout.labels and all(field.quantity.kind for field in layout.fields):
                    return layout
            raise

    def _by_column(
        self, piece: Piece, cells: Cells, layout: Layout, buses: Int[np.ndarray, " fields"]
    ) -> Iterator[tuple[np.ndarray, _Block]]:
        group, columns = self._group[buses], np.array([field.column for field in layout.fields])
        order, time = np.argsort(group, kind="stable")[(group < 0).sum() :], sorted(layout.time.values())
        for start in range(0, len(order), _BLOCK_COLUMNS):
            chosen = order[start : start + _BLOCK_COLUMNS]
            kept = np.array([*time, *columns[chosen]])
            path = self._write([cells.columns[i] for i in kept], np.arange(len(cells.rows)), row=cells.rows)
            bus = np.append(np.full(len(time), -1), buses[chosen])
            yield np.unique(group[chosen]), _Block(path, piece.part(kept, [], cells.rows[:0]), bus)

    def _buses(self, tags: list[Tag]) -> Int[np.ndarray, " tags"]:
        self._tags |= dict.fromkeys(tags)
        return np.array(self._names.buses_of(tags, of_loads=self._kinds[0] != "voltage"), dtype=int)

    def _write(
        self, columns: list[pa.ChunkedArray], rows: Int[np.ndarray, " rows"], **more: np.ndarray
    ) -> Path:
        self._written += 1
        table = pa.table({str(i): column for i, column in enumerate(columns)} | more).take(rows)
        write_table(table, path := self._folder / f"{self._written:09}.parquet", row_group_size=_GROUP_ROWS)
        return path


def with_keys(chunk: Table, keys: tuple[tuple[str, str], ...]) -> Table:
    """With a column for each cell that its folders state."""
    cells = chunk.cells
    if not (new := {key: value for key, value in keys if key not in cells.headers}):
        return chunk
    columns = [pa.chunked_array([pa.repeat(printable(value), len(chunk))]) for value in new.values()]
    return replace(
        chunk, cells=replace(cells, headers=[*cells.headers, *new], columns=cells.columns + columns)
    )


def _as_numbers(chunk: Table, layout: Layout, notes: list[str]) -> Table:
    """Each file has its own decimal mark, so its values are read here, unless their cells have units."""
    columns = list(chunk.cells.columns)
    for column in (field.column for field in layout.fields if is_text(columns[field.column])):
        numbers, worded = chunk.measurements(column)
        if not any(stated_unit(words).unit for words in worded):
            for words, rows in worded.items():
                numbers[rows] = np.nan
                notes.append(f'Took cells with "{words[:40]}" as blank.')
            columns[column] = pa.chunked_array([pa.array(numbers, from_pandas=True)])
    return replace(chunk, cells=replace(chunk.cells, columns=columns))


def _gathered(chunks: Iterator[Table]) -> Iterator[Table]:
    """Larger ones, so that a table in the order of time still gives each group runs of some length."""
    for first in chunks:
        waiting, size = list[Cells](), 0
        for chunk in chain([first], chunks):
            waiting.append(chunk.cells)
            if (size := size + sum(column.nbytes for column in chunk.cells.columns)) > _BLOCK_BYTES:
                break
        yield replace(first, cells=joined(waiting))
