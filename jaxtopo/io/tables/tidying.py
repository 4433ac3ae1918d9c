"""Removing the rows and columns of a table that hold no data."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxtopo.io.tables.cells import Cells, is_text, joined
from jaxtopo.io.tables.numerals import BLANKS
from jaxtopo.support.text import counted

_UNIT = re.compile(r"[(\[]?([km]?(v|vah?|a|wh?|varh?)|volts?|p\.?u\.?|ohms?|hz|%|°c?)[)\]]?", re.IGNORECASE)
_REMARK = r"^\s*(#|\(?\d+ (rows|records)|\pL[^ ]* |[^\pL\pN]+$)"
_SUMMARY = r"(?i)^\s*((grand )?totals?|sum|summe|average|mean|min|max|minimum|maximum):?\s*$"
_FOOTER_ROWS = 20

# InfluxDB puts these rows before each table of an export.
_ANNOTATIONS = ("#group", "#datatype", "#default")

Rows = Bool[np.ndarray, " rows"]


def tidied(chunks: Iterable[Cells], notes: list[str]) -> Iterator[Cells]:
    """Drop empty rows and columns, remarks, totals and repeated headers, and join a row of units."""
    kept, final = None, None
    skipped: dict[str, tuple[int, int]] = {}
    for cells, is_last in _with_end(chunks):
        if kept is None:
            pairs = enumerate(zip(cells.headers, cells.columns, strict=True))
            kept = [i for i, (header, column) in pairs if header.strip() or not _blank(column).all()]
        headers, columns = [cells.headers[i] for i in kept], [cells.columns[i] for i in kept]
        drop = np.zeros(len(cells.rows), bool)
        if kept and len(drop):
            drop, reasons = _without_data(headers, columns, is_last)
            for noun, rows in reasons.items():
                if rows.any():
                    count, first = skipped.get(noun, (0, cells.rows[rows.argmax()]))
                    skipped[noun] = count + rows.sum(), first
            top = int(drop.argmin())
            head = ([column[row].as_py() for column in columns] for row in np.flatnonzero(~drop)[:2])
            if final is None and (units := _units(*head)):
                final = [f"{one} ({unit})" if unit else one for one, unit in zip(headers, units, strict=True)]
                drop[top] = True
        final = final or headers
        if drop.any():
            keep = pa.array(~drop)
            columns = [column.filter(keep) for column in columns]
        yield replace(cells, headers=final, columns=columns, rows=cells.rows[~drop])
    notes += [
        f"Skipped {counted(count, 'row')} {noun} (row {row})." for noun, (count, row) in skipped.items()
    ]


def _with_end(chunks: Iterable[Cells]) -> Iterator[tuple[Cells, bool]]:
    """Each chunk and whether it is the last, which is made long enough to hold the whole footer."""
    waiting: list[Cells] = []
    for cells in chunks:
        if waiting and min(len(cells.rows), sum(len(one.rows) for one in waiting)) > _FOOTER_ROWS:
            yield joined(waiting), False
            waiting = []
        waiting.append(cells)
    yield joined(waiting), True


def _without_data(
    headers: list[str], columns: list[pa.ChunkedArray], is_last: bool
) -> tuple[Rows, dict[str, Rows]]:
    """The rows to drop, and those among them that deserve a note."""
    bare = np.ones(len(columns[0]), bool)
    for column in columns[1:]:
        if bare.any():
            bare &= _blank(column)
    empty = bare & _blank(columns[0])
    if len(columns) == 1 or not is_text(columns[0]):
        return empty, {}
    remarks, repeats = _remarks(columns[0], bare, is_last) & ~empty, _repeats(headers, columns)
    return empty | remarks | repeats, {"of remarks or totals": remarks, "with the header again": repeats}


def _remarks(first: pa.ChunkedArray, bare: Rows, is_last: bool) -> Rows:
    """Among the data only a hash marks a remark, as other text there may be a name without its values."""
    remarks = (bare & _mask(pc.starts_with(first, "#"))) | _mask(pc.is_in(first, pa.array(_ANNOTATIONS)))
    if is_last:
        tail = slice(max(len(bare) - _FOOTER_ROWS, 1), None)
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


def _units(row: Sequence[object] = ("",), below: Sequence[object] = ()) -> list[str]:
    """The units or other words that `row` adds to the headers. The first cell may be a format of times."""
    texts = ["" if cell is None else str(cell).strip(" -+:=") for cell in row]
    over_numbers = below and all(re.match(r"\s*-?\d", str(cell)) for cell in below[1:])
    if over_numbers and len(row) > 2 and not re.search(r"\d", texts[0]) and all(map(_is_word, texts[1:])):
        return ["", *texts[1:]]
    units = [text.strip("()[]") if _UNIT.fullmatch(text) else "" for text in texts]
    # Above words, "a" is a phase or a name, and not amperes.
    under = (str(cell or "").strip() for unit, cell in zip(units, below, strict=False) if unit.lower() == "a")
    if any(map(_is_word, under)) or (any(units) and not below):
        return []
    dashes = len(row) > 1 and not any(texts)
    if not dashes and (re.search(r"\d", texts[0]) or not any(units[1:])):
        return []
    return units if all(unit or not text for unit, text in zip(units[1:], texts[1:], strict=True)) else []


def _is_word(text: str) -> bool:
    return text[:1].isalpha() and text.lower() not in BLANKS


def _blank(column: pa.ChunkedArray) -> Rows:
    if is_text(column):
        return np.asarray(pc.fill_null(pc.equal(pc.utf8_trim(column, " \t\x1a\u00a0"), ""), True), bool)
    return np.asarray(pc.is_null(column), bool)


def _mask(condition: pa.ChunkedArray) -> Rows:
    return np.asarray(pc.fill_null(condition, False), bool)
