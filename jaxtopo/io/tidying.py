"""Removing the rows and columns of a table that hold no data."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxtopo.io.cells import Cells, counted, is_text

_UNIT = re.compile(r"[(\[]?(k?v|volts?|p\.?u\.?|[km]?(w|var)h?|ohms?)[)\]]?", re.IGNORECASE)
_REMARK = r"(?i)^\s*(#|total|\(?\d+ (rows|records)|\pL[^ ]* )"


def tidy(cells: Cells, notes: list[str]) -> Cells:
    """Drop empty rows, empty columns without a header, remarks and repeated headers; join a row of units."""
    kept = [
        (header, column)
        for header, column in zip(cells.headers, cells.columns, strict=True)
        if header.strip() or not _blank(column).all()
    ]
    if not kept or not len(cells.rows):
        return Cells([header for header, _ in kept], [column for _, column in kept], cells.rows)
    headers, columns = (list(part) for part in zip(*kept, strict=True))
    bare = np.ones(len(cells.rows), bool)
    for column in columns[1:]:
        if bare.any():
            bare &= _blank(column)
    drop = bare & _blank(columns[0])
    if len(columns) > 1 and is_text(columns[0]) and (bare & ~drop).any():
        remarks = bare & _mask(pc.match_substring_regex(columns[0], _REMARK))
        # Among the data, only a hash marks a remark: other text there may be a name that lacks its values.
        below = np.logical_and.accumulate(bare[::-1])[::-1]
        remarks &= below | _mask(pc.starts_with(columns[0], "#"))
        if remarks.any():
            first = cells.rows[remarks.argmax()]
            notes.append(f"Skipped {counted(remarks.sum(), 'row')} of remarks (row {first}).")
        drop |= remarks
    if len(columns) > 1 and all(map(is_text, columns)):
        repeats = ~drop
        for header, column in zip(headers, columns, strict=True):
            if repeats.any():
                repeats &= _mask(pc.equal(pc.utf8_ltrim(column, "\ufeff "), header))
        if repeats.any():
            notes.append(f"Skipped {counted(repeats.sum(), 'repeat')} of the header.")
        drop |= repeats
        top = int(drop.argmin())
        units = [(column[top].as_py() or "").strip() for column in columns]
        if any(units[1:]) and all(_UNIT.fullmatch(unit) for unit in units[1:] if unit):
            units[0] = ""
            headers = [f"{h} ({u.strip('()[]')})" if u else h for h, u in zip(headers, units, strict=True)]
            drop[top] = True
    if drop.any():
        keep = pa.array(~drop)
        return Cells(headers, [column.filter(keep) for column in columns], cells.rows[~drop])
    return Cells(headers, columns, cells.rows)


def _blank(column: pa.ChunkedArray) -> Bool[np.ndarray, " rows"]:
    if is_text(column):
        return np.asarray(pc.fill_null(pc.equal(pc.utf8_trim(column, " \t\x1a\u00a0"), ""), True), bool)
    return np.asarray(pc.is_null(column), bool)


def _mask(condition: pa.ChunkedArray) -> Bool[np.ndarray, " rows"]:
    return np.asarray(pc.fill_null(condition, False), bool)
