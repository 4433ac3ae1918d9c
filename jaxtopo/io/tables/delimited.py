"""Cells from delimited text."""

import csv
import gzip
import re
import zlib
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path

import clevercsv
import numpy as np
import pyarrow as pa
import pyarrow.csv

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells, chunk_rows
from jaxtopo.io.tables.headers import HEAD_ROWS, commonest, header_row
from jaxtopo.io.tables.nem12 import is_nem, read_nem12
from jaxtopo.io.tables.text_files import TextFile
from jaxtopo.support.text import counted

_HEAD_CHARACTERS, _BLOCK, _LARGEST_CHUNK = 2**22, 2**20, 2**26
_DELIMITERS = ",;\t|"
_SNIFFED_LINES, _SNIFFED_CHARACTERS = 40, 300
_OTHER_FORMATS = {r"<(\?xml|!doctype|html|feed)": "XML or HTML", r'(\[\s*)?\{\s*"': "JSON", "%PDF": "PDF"}

Uneven = dict[int, str]
"""By their numbers, rows that have more or fewer cells than most. pyarrow can only skip them."""


def read_delimited(
    path: Path, name: str, words: Collection[str], encoding: str | None, notes: list[str]
) -> Iterator[Cells]:
    """The cells of a text file, all as strings."""
    try:
        file = TextFile(path, name, encoding, notes)
        head = "".join(lines := _head(file))
        for start, other in _OTHER_FORMATS.items():
            if re.match(rf"\s*{start}", head, re.IGNORECASE):
                raise InputError(f"{name}: this is {other}, not a table; export it as CSV, Parquet or xlsx")
        yield from read_nem12(file, notes) if is_nem(head) else _cells(file, lines, words, notes)
    except UnicodeError:
        raise InputError(
            f"{name}: the text is not {encoding or 'UTF-8 or Windows-1252'} throughout; "
            "give its code page with --encoding, or save it as UTF-8"
        ) from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip file is damaged ({error}); copy or export it again") from None
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(
            f"{name}: cannot split it into cells ({str(error)[:100]!r}); look for a quote that is not closed"
        ) from None


def _head(file: TextFile) -> list[str]:
    lines, size = list[str](), 0
    with file.text() as text:
        while (
            len(lines) < HEAD_ROWS
            and size < _HEAD_CHARACTERS
            and (line := text.readline(limits.MAX_LINE + 1))
        ):
            limits.check_line(file.name, len(line))
            lines.append(line)
            size += len(line)
    return lines


def _delimiter(lines: list[str], words: Collection[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=([,;|\t ])"?', lines[0].rstrip("\r\n"))):
        return declared[1]
    filled = [line.rstrip("\r\n")[:_SNIFFED_CHARACTERS] for line in lines if line.strip()]
    # Titles and dates have commas too, so the library gets the table alone, and the marks in its header.
    top = header_row([re.split(f"[{_DELIMITERS}]", line) for line in filled], words) or 0
    sample = filled[top : top + _SNIFFED_LINES]
    # A line that was cut short may have lost its closing quote.
    text = "\n".join(line + '"' * (line.count('"') % 2) for line in sample)
    dialect = clevercsv.Sniffer().sniff(text, [mark for mark in _DELIMITERS if mark in "".join(sample[:1])])
    return (dialect and dialect.delimiter) or ","


def _cells(file: TextFile, lines: list[str], words: Collection[str], notes: list[str]) -> Iterator[Cells]:
    delimiter, block = _delimiter(lines, words), max(_BLOCK, 4 * max(map(len, lines), default=0))
    limits.check_shape(file.name, 1, max((line.count(delimiter) + 1 for line in lines), default=0))
    rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    if (top := header_row(rows, words)) is None:
        raise InputError(f"{file.name}: the file is empty")
    usual = commonest([len(row) for row in rows[top:] if row])
    width, encoding = max(len(rows[top]), usual), file.encoding
    file.survey(width)
    if file.encoding != encoding:
        rows = list(csv.reader(_head(file), delimiter=delimiter, skipinitialspace=True))
    if titles := sum(any(row) and not row[0].startswith("sep=") for row in rows[:top]):
        notes.append(f"Skipped {counted(titles, 'row')} above the header.")
    headers, above = _padded(rows[top], width), " ".join(chain.from_iterable(rows[:top]))
    first, short, uneven = 1, list[int](), Uneven()
    for even, is_last in _even_rows(file, delimiter, usual, block, uneven):
        numbers = np.arange(first, first + len(even) + len(uneven))
        is_uneven = np.isin(numbers, list(uneven))
        # The parser may have looked further than this chunk goes.
        count = len(numbers) if is_last else np.searchsorted(np.cumsum(~is_uneven), len(even), "right")
        numbers, is_uneven, first = numbers[:count], is_uneven[:count], first + int(count)
        odd = []
        for number in numbers[is_uneven].tolist():
            text = uneven.pop(number)
            cells = _split(f"{file.name}, row {number}", text, width, delimiter) if number > top + 1 else []
            short += [number] * (len(cells) < width and any(cell.strip() for cell in cells[1:]))
            odd.append(_padded(cells, width))
        columns = [*even.columns, *[pa.chunked_array([pa.repeat("", len(even))])] * (width - usual)]
        columns = _merged(columns, odd, is_uneven) if odd else columns
        below = int(np.searchsorted(numbers, top + 2))
        yield Cells(headers, [column[below:] for column in columns], numbers[below:], delimiter, above)
    if usual < width and any(rows[top][usual:]):
        notes.append(f"Took missing cells as blank, as most rows have {usual} and the header has {width}.")
    elif short:
        notes.append(
            f"Took missing cells at the end of {counted(len(short), 'row')} as blank (row {short[0]})."
        )


def _even_rows(
    file: TextFile, delimiter: str, width: int, block: int, uneven: Uneven
) -> Iterator[tuple[pa.Table, bool]]:
    """Chunks of the rows that have `width` cells, and whether each is the last. Others go to `uneven`."""

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        uneven[row.number] = row.text
        return "skip"

    names, batches = [str(position) for position in range(width)], list[pa.RecordBatch]()
    encoding = "utf8" if file.encoding in ("ascii", "utf_8") else file.encoding
    with pyarrow.csv.open_csv(
        file.stream(),
        # Rows have numbers only without threads.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block, encoding=encoding),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ) as reader:
        for batch in reader:
            batches.append(batch)
            if sum(map(len, batches)) >= chunk_rows(width) or len(batches) * block >= _LARGEST_CHUNK:
                yield pa.Table.from_batches(batches).combine_chunks(), False
                batches = []
        yield pa.Table.from_batches(batches, reader.schema).combine_chunks(), True


def _split(place: str, text: str, width: int, delimiter: str) -> list[str]:
    """The cells of an uneven row."""
    if text.count('"') % 2 and re.search("[\r\n]", text):
        raise InputError(f"{place}: a quote is not closed; close or remove it")
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    if any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"{place}: it has {len(cells)} cells, but the table has {width} columns; "
            f"put quotes around text and numbers that contain {delimiter!r}"
        )
    return cells


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _merged(even: list[pa.ChunkedArray], odd: list[list[str]], is_odd: np.ndarray) -> list[pa.ChunkedArray]:
    order = np.where(is_odd, len(even[0]) + np.cumsum(is_odd), np.cumsum(~is_odd)) - 1
    return [
        pa.chunked_array([*column.chunks, pa.array(extra, pa.string())]).take(order)
        for column, extra in zip(even, zip(*odd, strict=True), strict=True)
    ]
