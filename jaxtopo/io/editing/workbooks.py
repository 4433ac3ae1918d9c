"""Changing cells of an xlsx workbook."""

import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from jaxtopo.io.editing.places import Changes, in_file
from jaxtopo.io.tables import Table


def edited_workbook(
    path: Path, sheet: str | None, table: Table, changes: Changes, used: Collection[str]
) -> bytes | None:
    """With its other sheets, styles and formulas. None if no sheet holds the table.

    A formula has no value until a spreadsheet opens it, so those in the `used` columns become their values.
    """
    content = path.read_bytes()
    book, values = (openpyxl.load_workbook(io.BytesIO(content), data_only=only) for only in (False, True))
    cells = {
        (row, one): text for one in used for row, text in enumerate(table.text(table.columns.index(one)))
    }

    def rank(one: Any) -> tuple[bool, bool]:
        return one.title.casefold() != (sheet or "").casefold(), one.sheet_state != "visible"

    for page in sorted(book.worksheets, key=rank):
        rows = [["" if cell is None else str(cell) for cell in row] for row in values[page.title].values]
        if (placed := in_file(table, changes, rows)) is not None:
            kept = (in_file(table, cells, rows) or {}).items()
            frozen = {(i, j): text for (i, j), text in kept if page.cell(i + 1, j + 1).data_type == "f"}
            for (row, column), text in (frozen | placed).items():
                _put(page.cell(row + 1, column + 1), text)
            return _saved(book)
    return None


def new_workbook(frame: pd.DataFrame) -> bytes:
    """One sheet, in which text stays text."""
    book = openpyxl.Workbook()
    for row, cells in enumerate([frame.columns, *frame.fillna("").astype(str).to_numpy()], 1):
        for column, text in enumerate(cells, 1):
            _put(book.worksheets[0].cell(row, column), str(text))
    return _saved(book)


def _put(cell: Any, text: str) -> None:
    if isinstance(cell.value, int | float) and text.isdecimal() and len(text) < 16 and text == str(int(text)):
        cell.value = int(text)
    elif text:
        cell.value, cell.data_type = text, "s"
    else:
        cell.value = None


def _saved(book: openpyxl.Workbook) -> bytes:
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
