"""Cells from delimited text."""

import csv
import io
import re
from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells
from jaxtopo.io.tables.decoding import utf8_content
from jaxtopo.io.tables.headers import HEAD_ROWS, commonest, header_row
from jaxtopo.text import counted

_HEAD_BYTES = 2**22


def read_delimited(
    path: Path, name: str, words: Collection[str], encoding: str | None, notes: list[str]
) -> tuple[Cells, str]:
    """The cells of a text file, all as strings, and its delimiter."""
    content = utf8_content(path, name, encoding, notes)
    head = content[:_HEAD_BYTES].to_pybytes().decode(errors="ignore")
    lines = list(islice(io.StringIO(head, newline=""), HEAD_ROWS))
    try:
        delimiter = _delimiter(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        parsed = [(row, reader.line_num) for row in reader]
        rows = [row for row, _ in parsed]
        top = header_row(rows, words)
        if top is None:
            raise InputError(f"{name}: the file is empty")
        headers, header_line = parsed[top]
        width = max(len(headers), commonest([len(row) for row in rows[top:] if row]))
        # Halved, as rows further down may be longer than the first ones.
        limits.check_shape(name, content.size / len("".join(lines)) * len(lines) / 2, width)
        body = content[len("".join(lines[:header_line]).encode()) :]
        columns = _columns(body, name, delimiter, width, top + 2, notes)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(
            f"{name}: cannot split it into cells ({str(error)[:100]}); look for a quote that is not closed"
        ) from None
    limits.check_shape(name, len(columns[0]), width)
    if titles := sum(any(row) and not row[0].startswith("sep=") for row in rows[:top]):
        notes.append(f"Skipped {counted(titles, 'row')} above the header.")
    headers += [""] * (width - len(headers))
    return Cells(headers, columns, top + 2 + np.arange(len(columns[0]))), delimiter


def _delimiter(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t ])"?', lines[0].rstrip("\r\n"))):
        return declared[1]
    support = {}
    for delimiter in "\t;|,":
        try:
            widths = [len(row) for row in csv.reader(lines, delimiter=delimiter) if len(row) > 1]
        except csv.Error:
            continue
        support[delimiter] = len(widths)
    # Commas come last, because they also turn up in numbers and titles.
    most = max(support.values(), default=0)
    return next((delimiter for delimiter, count in support.items() if count > 0.7 * most), ",")


def _columns(
    body: pa.Buffer, name: str, delimiter: str, width: int, first_row: int, notes: list[str]
) -> list[pa.ChunkedArray]:
    names = [str(position) for position in range(width)]
    if not body.size:
        return [pa.chunked_array([], pa.string()) for _ in names]
    uneven: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        # Rows have numbers only without threads.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**26),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    if not uneven:
        return list(table.columns)
    padded, short = [], []
    for position, text in uneven.items():
        place = f"{name}, row {first_row + position}"
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        if text.count('"') % 2 and "\n" in text:
            raise InputError(f"{place}: a quote is not closed; close or remove it")
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{place}: it has {len(cells)} cells, but the table has {width} columns; "
                f"put quotes around text and numbers that contain {delimiter!r}"
            )
        if len(cells) < width and any(cell.strip() for cell in cells[1:]):
            short.append(first_row + position)
        padded.append((cells + [""] * width)[:width])
    if short:
        notes.append(
            f"Took missing cells at the end of {counted(len(short), 'row')} as blank (row {short[0]})."
        )
    is_uneven = np.zeros(len(table) + len(uneven), bool)
    is_uneven[list(uneven)] = True
    order = np.where(is_uneven, len(table) + np.cumsum(is_uneven), np.cumsum(~is_uneven)) - 1
    return [
        pa.chunked_array([*column.chunks, pa.array(extra, pa.string())]).cast(pa.large_string()).take(order)
        for column, extra in zip(table.columns, zip(*padded, strict=True), strict=True)
    ]
