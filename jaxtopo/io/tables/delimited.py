"""Cells from delimited text."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells, chunk_rows
from jaxtopo.io.tables.decoding import refuse_if_large, text_pieces
from jaxtopo.io.tables.headers import HEAD_ROWS, commonest, header_row
from jaxtopo.io.tables.nem12 import is_nem, read_nem12
from jaxtopo.support.text import counted

_HEAD_CHARACTERS, _LONGEST_LINE, _LARGEST_CHUNK = 2**22, 2**24, 2**26
_CELL_CHARACTERS = 8
_OTHER_FORMATS = {r"<(\?xml|!doctype|html|feed)": "XML or HTML", r'(\[\s*)?\{\s*"': "JSON", "%PDF": "PDF"}

# Commas come last, because they also turn up in numbers and titles.
_DELIMITERS = "\t;|,"


def read_delimited(
    path: Path, name: str, words: Collection[str], encoding: str | None, notes: list[str]
) -> Iterator[Cells]:
    """The cells of a text file, all as strings."""
    pieces, head = text_pieces(path, name, encoding, notes), ""
    while len(head) < _HEAD_CHARACTERS and (piece := next(pieces, None)) is not None:
        head += piece
    for start, other in _OTHER_FORMATS.items():
        if re.match(rf"\s*{start}", head, re.IGNORECASE):
            raise InputError(f"{name}: this is {other}, not a table; export it as CSV, Parquet or xlsx")
    lines = list(islice(io.StringIO(head, newline=""), HEAD_ROWS))
    try:
        if is_nem(head):
            refuse_if_large(path, name, 1)
            yield from read_nem12(_whole_rows(chain([head], pieces), name, 1), name, notes)
            return
        delimiter = _delimiter(lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        parsed = [(row, reader.line_num) for row in reader]
        rows = [row for row, _ in parsed]
        top = header_row(rows, words)
        if top is None:
            raise InputError(f"{name}: the file is empty")
        headers, header_line = parsed[top]
        width = max(len(headers), commonest([len(row) for row in rows[top:] if row]))
        limits.check_shape(name, 1, width)
        refuse_if_large(path, name, width)
        if titles := sum(any(row) and not row[0].startswith("sep=") for row in rows[:top]):
            notes.append(f"Skipped {counted(titles, 'row')} above the header.")
        headers += [""] * (width - len(headers))
        pieces, head = chain([head[len("".join(lines[:header_line])) :]], pieces), ""
        above = " ".join(chain.from_iterable(rows[:top]))
        first, short = top + 2, list[int]()
        for text in _whole_rows(pieces, name, width):
            columns = _columns(text.encode(errors="replace"), name, delimiter, width, first, short)
            yield Cells(headers, columns, first + np.arange(len(columns[0])), delimiter, above)
            first += len(columns[0])
            limits.check_shape(name, first, width)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(
            f"{name}: cannot split it into cells ({str(error)[:100]}); look for a quote that is not closed"
        ) from None
    if short:
        notes.append(
            f"Took missing cells at the end of {counted(len(short), 'row')} as blank (row {short[0]})."
        )


def _delimiter(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t ])"?', lines[0].rstrip("\r\n"))):
        return declared[1]
    filled = [line for line in lines if line.strip()]
    widths = {delimiter: [_width(line, delimiter) for line in filled] for delimiter in _DELIMITERS}
    split = {delimiter: [i for i, width in enumerate(own) if width > 1] for delimiter, own in widths.items()}
    most = max(map(len, split.values()))
    rivals = [delimiter for delimiter, own in split.items() if len(own) > 0.7 * most]

    def within_cells(delimiter: str) -> bool:
        """Whether it first turns up below the top of a table that another delimiter splits evenly."""
        top = split[delimiter][0]
        around = (widths[other][top - 1 : top + 2] for other in rivals if other != delimiter)
        return top > 0 and any(min(counts) == max(counts) > 1 for counts in around)

    return min(rivals, key=within_cells, default=",")


def _width(line: str, delimiter: str) -> int:
    return re.sub(r'"[^"]*"', "", line).count(delimiter) + 1


def _whole_rows(pieces: Iterable[str], name: str, width: int) -> Iterator[str]:
    """The text in chunks that end where a row does."""
    size, text = min(chunk_rows(width) * width * _CELL_CHARACTERS, _LARGEST_CHUNK), ""
    for piece in pieces:
        text += piece
        if len(text) >= size:
            cut = _last_row_end(text)
            if len(text) - cut > _LONGEST_LINE:
                raise InputError(
                    f"{name}: this is not a table, as it has a line of more than {_LONGEST_LINE:,} characters"
                )
            rows, text = text[:cut], text[cut:]
            yield rows
    yield text


def _last_row_end(text: str) -> int:
    """Just past the last line break outside quotes; or past the very last, if a quote is merely stray."""
    newline = "\n" if "\n" in text else "\r"
    last = cut = text.rfind(newline) + 1
    quotes = text.count('"', 0, cut)
    for _ in range(HEAD_ROWS):
        if quotes % 2 == 0:
            return cut
        earlier = text.rfind(newline, 0, cut - 1) + 1
        quotes, cut = quotes - text.count('"', earlier, cut), earlier
    return last


def _columns(
    body: bytes, name: str, delimiter: str, width: int, first_row: int, short: list[int]
) -> list[pa.ChunkedArray]:
    """The columns of whole rows. The numbers of those that lack cells are added to `short`."""
    names = [str(position) for position in range(width)]
    if not body:
        return [pa.chunked_array([], pa.string()) for _ in names]
    uneven: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[row.number - 1] = row.text
        return "skip"

    table = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        # Rows have numbers only without threads.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(body) + 1),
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
    padded = []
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
    is_uneven = np.zeros(len(table) + len(uneven), bool)
    is_uneven[list(uneven)] = True
    order = np.where(is_uneven, len(table) + np.cumsum(is_uneven), np.cumsum(~is_uneven)) - 1
    return [
        pa.chunked_array([*column.chunks, pa.array(extra, pa.string())]).take(order)
        for column, extra in zip(table.columns, zip(*padded, strict=True), strict=True)
    ]
