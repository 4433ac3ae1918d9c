"""Cells from xlsx workbooks."""

import datetime
import io
import zipfile
import zlib
from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells
from jaxtopo.io.tables.frames import column_of
from jaxtopo.io.tables.headers import HEAD_ROWS, header_row, key, spellings
from jaxtopo.support.text import counted, printable

# zipfile raises a RuntimeError for a password or a compression that it lacks.
_DAMAGE = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


def read_workbook(
    path: Path, name: str, words: Collection[str], sheet: str | None, notes: list[str]
) -> Cells:
    """The cells of one sheet: the one named, or else the first whose header has one of `words`."""
    try:
        with CalamineWorkbook.from_filelike(_with_errors_as_text(path, name)) as book:
            chosen = _choose(book, name, words, sheet, notes)
    except InputError:
        raise
    except _DAMAGE as error:
        if "Cell limit" in str(error):
            raise InputError(
                f"{name}: a sheet spans too many cells ({error}), which is past the limit; "
                "clear stray cells far from the table, or save it as CSV"
            ) from None
        raise InputError(
            f"{name}: not a sound xlsx workbook ({printable(str(error))}); save the table as xlsx or CSV"
        ) from None
    head = _head(chosen)
    top = header_row(head, words) or 0
    if titles := sum(map(any, head[:top])):
        notes.append(f"Skipped {counted(titles, 'row')} above the header.")
    below = islice(enumerate(chosen.iter_rows(), 1), top + 1, None)
    rows = {number: row for number, row in below if row.count("") < len(row)}
    columns = zip(*rows.values(), strict=True) if rows else [()] * len(head[top])
    return Cells(
        head[top],
        [column_of(pd.Series(map(_value, cells), dtype=object)) for cells in columns],
        np.fromiter(rows, int),
        titles=" ".join(map(" ".join, head[:top])),
    )


def _with_errors_as_text(path: Path, name: str) -> io.BytesIO:
    """A copy in which a cell such as #REF! is text. calamine would take it for a blank."""
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(content := io.BytesIO(), "w") as copy:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{name}: this is a zip archive, not an xlsx workbook; unpack it first")
        limits.check_workbook(name, sum(member.file_size for member in archive.infolist()))
        for member in archive.NameToInfo.values():
            with archive.open(member) as file:
                # No more than it declares, which is what was checked.
                copy.writestr(member.filename, file.read(member.file_size).replace(b' t="e"', b' t="str"'))
    content.seek(0)
    return content


def _choose(
    book: CalamineWorkbook, name: str, words: Collection[str], wanted: str | None, notes: list[str]
) -> CalamineSheet:
    visible = {
        sheet.name: sheet.visible == SheetVisibleEnum.Visible
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    }
    titles = list(visible)
    if wanted is not None and titles[1:]:
        titles = [title for title in titles if title.casefold() == wanted.casefold()][:1]
        if not titles:
            raise InputError(f"{name}: {unknown_name('--sheet', wanted, visible)}")
    keys, merits, best = {key(word) for word in words}, dict[str, tuple[bool, bool]](), None
    for title in titles:
        head = _head(sheet := book.get_sheet_by_name(title, load_merged_cells=False))
        if (top := header_row(head, words)) is not None:
            merits[title] = any(keys & spellings(cell) for cell in head[top]), visible[title]
            best = sheet if best is None or merits[title] > merits[best.name] else best
    if best is None:
        raise InputError(f"{name}: the sheet is empty")
    if others := [title for title in merits if title != best.name]:
        notes.append(f'Read sheet "{best.name}" and not {some(others)}; --sheet picks another.')
    return best


def _head(sheet: CalamineSheet) -> list[list[str]]:
    rows = islice(sheet.iter_rows(), HEAD_ROWS if sheet.height else 0)
    return [["" if cell == "" else str(_value(cell)) for cell in row] for row in rows]


def _value(cell: object) -> object:
    """calamine gives a blank as text, a whole number as a float, and a stamp at midnight as a date."""
    if type(cell) is float:
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if type(cell) is datetime.date:
        return datetime.datetime.combine(cell, datetime.time())
    return None if cell == "" else cell
