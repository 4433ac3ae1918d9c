"""Removing the rows and columns of a table that hold no data."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxtopo.io.tables.cells import Cells, is_text
from jaxtopo.text import counted

_UNIT = re.compile(r"[(\[]?(k?v|volts?|p\.?u\.?|[km]?(w|var)h?|ohms?)[)\]]?", re.IGNORECASE)
_REMARK = r"^\s*(#|\(?\d+ (rows|records)|\pL[^ ]* |[^\pL\pN]+$)"
_SUMMARY = r"(?i)^\s*((grand )?totals?|sum|summe|average|mean|min|max|minimum|maximum):?\s*$"

Rows = Bool[np.ndarray, " rows"]


def tidy(cells: Cells, notes: list[str]) -> Cells:
    """Drop empty rows and columns, remarks, totals and repeated headers, and join a row of units."""
    kept = [
        i for i, header in enumerate(cells.headers) if header.strip() or not _blank(cells.columns[i]).all()
    ]
    headers, columns = [cells.headers[i] for i in kept], [cells.columns[i] for i in kept]
    if not kept or not len(cells.rows):
        return Cells(headers, columns, cells.rows)
    bare = np.ones(len(cells.rows), bool)
    for column in columns[1:]:
        if bare.any():
            bare &= _blank(column)
    drop = bare & _blank(columns[0])
    if len(columns) > 1 and is_text(columns[0]):
        for noun, rows in (
            ("of remarks or totals", _remarks(columns[0], bare) & ~drop),
            ("with the header again", _repeats(headers, columns)),
        ):
            if rows.any():
                notes.append(
                    f"Skipped {counted(rows.sum(), 'row')} {noun} (row {cells.rows[rows.argmax()]})."
                )
            drop |= rows
    top = int(drop.argmin())
    if units := _units([column[top].as_py() for column in columns]):
        headers = [
            f"{header} ({unit})" if unit else header for header, unit in zip(headers, units, strict=True)
        ]
        drop[top] = True
    if drop.any():
        keep = pa.array(~drop)
        return Cells(headers, [column.filter(keep) for column in columns], cells.rows[~drop])
    return Cells(headers, columns, cells.rows)


def _remarks(first: pa.ChunkedArray, bare: Rows) -> Rows:
    """Among the data only a hash marks a remark, as other text there may be a name without its values."""
    remarks = bare & _mask(pc.starts_with(first, "#"))
    tail = slice(max(len(bare) - 20, 1), None)
    summary, prose = (_mask(pc.match_substring_regex(first[tail], form)) for form in (_SUMMARY, _REMARK))
    below = np.logical_and.accumulate((bare[tail] | summary)[::-1])[::-1]
    remarks[tail] |= below & (summary | prose)
    return remarks


def _repeats(headers: list[str], columns: list[pa.ChunkedArray]) -> Rows:
    repeats = np.full(len(columns[0]), all(map(is_text, columns)))
    for header, column in zip(headers, columns, strict=True):
        if repeats.any():
            repeats &= _mask(pc.equal(pc.utf8_ltrim(column, "\ufeff "), header))
    return repeats


def _units(row: list[object]) -> list[str]:
    """The unit of each column, if `row` holds nothing else; the first cell may give the format of times."""
    texts = ["" if cell is None else str(cell).strip(" -") for cell in row]
    units = [text.strip("()[]") if _UNIT.fullmatch(text) else "" for text in texts]
    dashes = len(row) > 1 and not any(texts)
    if not dashes and (re.search(r"\d", texts[0]) or not any(units[1:])):
        return []
    return units if all(unit or not text for unit, text in zip(units[1:], texts[1:], strict=True)) else []


def _blank(column: pa.ChunkedArray) -> Rows:
    if is_text(column):
        return np.asarray(pc.fill_null(pc.equal(pc.utf8_trim(column, " \t\x1a\u00a0"), ""), True), bool)
    return np.asarray(pc.is_null(column), bool)


def _mask(condition: pa.ChunkedArray) -> Rows:
    return np.asarray(pc.fill_null(condition, False), bool)
