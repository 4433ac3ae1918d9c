"""Parts of several exports as one table, whose columns are those of all."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from jaxtopo.errors import InputError, some
from jaxtopo.io.meters.columns.layout import Layout
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.cells import Cells, is_text, joined


class _Meaning(NamedTuple):
    """What makes two files' columns one: a `role` in telling the time or the meter, or else the header."""

    role: str = ""
    header: str = ""
    repeat: int = 0
    has_values: bool = False


class Piece(NamedTuple):
    """Some rows or columns of one file."""

    table: Table
    meanings: tuple[_Meaning, ...]
    wide: bool

    @classmethod
    def of(cls, table: Table, layout: Layout) -> "Piece":
        """One with the headers of this table, and no cells."""
        roles = {column: role for role, column in [*reversed(layout.labels.items()), *layout.time.items()]}
        roles |= {column: f"channel {rank}" for rank, column in enumerate(layout.channels)}
        fields, seen, meanings = {field.column for field in layout.fields}, Counter[str](), []
        for column, header in enumerate(layout.headers):
            seen[header] += 1
            own = _Meaning("", header, seen[header], column in fields)
            meanings.append(_Meaning(roles[column]) if column in roles else own)
        cells = replace(table.cells, columns=[], rows=np.zeros(0, int))
        return cls(Table(table.name, cells, table.decimal), tuple(meanings), not layout.labels)

    def part(
        self, columns: Int[np.ndarray, " some"], cells: list[pa.ChunkedArray], rows: Int[np.ndarray, " rows"]
    ) -> "Piece":
        """Some of its columns, with these cells."""
        old = self.table.cells
        new = replace(old, headers=[old.headers[i] for i in columns], columns=cells, rows=rows)
        return Piece(replace(self.table, cells=new), tuple(self.meanings[i] for i in columns), self.wide)

    @property
    def roles(self) -> set[str]:
        """Those that its columns have."""
        return {one.role for one in self.meanings if one.role}


def joined_pieces(pieces: Sequence[Piece]) -> Table:
    """Where files overlap, the last one's values stay, and the table has a note on that.

    Raises:
        InputError: if the files tell the time or the meter in different ways.
    """
    first, files = pieces[0], list(dict.fromkeys(piece.table.name for piece in pieces))
    if unlike := [one.table.name for one in pieces if one.roles != first.roles]:
        raise InputError(
            f"{files[0]} and {unlike[0]} have different columns for the time, the meter or the channel; "
            "export them in one form"
        )
    if files[1:] and not first.roles:
        raise InputError(f"{some(files)} have no column of times to join them by; give --time-column")
    pieces = list(_side_by_side(pieces))
    columns: dict[_Meaning, tuple[str, pa.DataType]] = {}
    for piece in pieces:
        cells = piece.table.cells
        for meaning, header, column in zip(piece.meanings, cells.headers, cells.columns, strict=True):
            columns.setdefault(meaning, (header, column.type))

    def widened(piece: Piece) -> Cells:
        own, count = dict(zip(piece.meanings, piece.table.cells.columns, strict=True)), len(piece.table)
        cells = [
            own.get(key, pa.chunked_array([pa.nulls(count, kind)])) for key, (_, kind) in columns.items()
        ]
        return replace(piece.table.cells, headers=[header for header, _ in columns.values()], columns=cells)

    name = files[0] + (f" and {len(files) - 1} more" if files[1:] else "")
    table = replace(first.table, name=name, cells=joined([*map(widened, pieces)]))
    file = np.repeat([files.index(one.table.name) for one in pieces], [len(one.table) for one in pieces])
    return _without_overlaps(table, list(columns), files, file) if files[1:] else table


def _side_by_side(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """With those made one that are other columns of the same rows."""
    last = pieces[0]
    for piece in pieces[1:]:
        old, new = last.table.cells, piece.table.cells
        known = set(last.meanings)
        more = [i for i, one in enumerate(piece.meanings) if one not in known]
        if more and piece.table.name == last.table.name and np.array_equal(old.rows, new.rows):
            headers, cells = [new.headers[i] for i in more], [new.columns[i] for i in more]
            wider = replace(old, headers=old.headers + headers, columns=old.columns + cells)
            last = Piece(
                replace(last.table, cells=wider), (*last.meanings, *(piece.meanings[i] for i in more)), True
            )
        else:
            yield last
            last = piece
    yield last


def _without_overlaps(
    table: Table, meanings: list[_Meaning], files: list[str], file: Int[np.ndarray, " rows"]
) -> Table:
    """Values that differ would be taken for those of two meters, whose powers add."""
    codes = pd.DataFrame({i: _codes(table, i, one.role) for i, one in enumerate(meanings) if one.role})
    key = codes.groupby(list(codes)).ngroup().to_numpy()
    columns, overlapping = list(table.cells.columns), np.zeros(len(files), bool)
    for i in (i for i, one in enumerate(meanings) if one.has_values):
        filled = (
            pc.fill_null(pc.not_equal(columns[i], ""), False)
            if is_text(columns[i])
            else columns[i].is_valid()
        )
        filled, last = np.asarray(filled), np.full(key.max() + 1, -1)
        np.maximum.at(last, key[filled], file[filled])
        if (earlier := filled & (file < last[key])).any():
            overlapping[file[earlier]] = overlapping[last[key[earlier]]] = True
            columns[i] = pc.if_else(earlier, None, columns[i])
    named = some(name for name, overlaps in zip(files, overlapping, strict=True) if overlaps)
    note = f"The exports {named} overlap. Where several have a value, that of the last by name is used."
    return replace(table, cells=replace(table.cells, columns=columns), notes=(note,) * bool(named))


def _codes(table: Table, column: int, role: str) -> Int[np.ndarray, " rows"]:
    """Equal for equal cells, and for two spellings of one time in ISO 8601."""
    codes, texts = table.categories(column)
    if role == "stamp":
        times = pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce", utc=True)
        codes = np.where(times.isna(), -1 - np.arange(len(texts)), pd.factorize(times)[0])[codes]
    return codes
