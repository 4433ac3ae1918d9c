"""Cells from xlsx workbooks."""

import warnings
import zipfile
import zlib
from collections.abc import Collection
from contextlib import closing
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells
from jaxtopo.io.tables.frames import column_of
from jaxtopo.io.tables.headers import HEAD_ROWS, header_row, key, spellings
from jaxtopo.support.text import counted

# What openpyxl lets through from zipfile and the XML parser when a workbook is damaged.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, SyntaxError, TypeError, ValueError, OSError)


def read_workbook(
    path: Path, name: str, words: Collection[str], sheet: str | None, notes: list[str]
) -> Cells:
    """The cells of one sheet: the one named, or else the first whose header has one of `words`."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(f"{name}: this is a zip archive, not an xlsx workbook; unpack it first")
            limits.check_workbook(name, sum(member.file_size for member in archive.infolist()))
        with path.open("rb") as file, warnings.catch_warnings():
            # They are about styles and extensions, which have no bearing on values.
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                rows = list(_choose(book.worksheets, name, words, sheet, notes).iter_rows(values_only=True))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name}: not a sound xlsx workbook ({error}); save the table as xlsx or CSV"
        ) from None
    head = _as_text(rows[:HEAD_ROWS])
    top = header_row(head, words)
    if top is None:
        raise InputError(f"{name}: the sheet is empty")
    if titles := sum(map(any, head[:top])):
        notes.append(f"Skipped {counted(titles, 'row')} above the header.")
    limits.check_shape(name, len(rows), max(map(len, rows)))
    columns = list(zip_longest(head[top], *rows[top + 1 :]))
    return Cells(
        [cells[0] or "" for cells in columns],
        [column_of(pd.Series(cells[1:], dtype=object)) for cells in columns],
        np.arange(top + 2, len(rows) + 1),
        titles=" ".join(map(" ".join, head[:top])),
    )


def _choose(
    sheets: list[Any], name: str, words: Collection[str], wanted: str | None, notes: list[str]
) -> Any:
    for sheet in sheets:
        # Some programs record a wrong size, which would cut the table short.
        sheet.reset_dimensions()
    if len(sheets) == 1:
        return sheets[0]
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.casefold() == wanted.casefold():
                return sheet
        raise InputError(f"{name}: {unknown_name('--sheet', wanted, [sheet.title for sheet in sheets])}")
    keys, known = {key(word) for word in words}, {}
    for sheet in sheets:
        head = _as_text(list(islice(sheet.iter_rows(values_only=True), HEAD_ROWS)))
        if (top := header_row(head, words)) is not None:
            known[sheet] = (any(keys & spellings(cell) for cell in head[top]), sheet.sheet_state == "visible")
    chosen = max(known, key=known.__getitem__, default=sheets[0])
    if others := [sheet.title for sheet in known if sheet is not chosen]:
        notes.append(f'Read sheet "{chosen.title}" and not {some(others)}; --sheet picks another.')
    return chosen


def _as_text(rows: list[tuple[object, ...]]) -> list[list[str]]:
    return [["" if cell is None else str(cell) for cell in row] for row in rows]
