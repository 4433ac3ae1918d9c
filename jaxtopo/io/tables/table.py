"""Tables from CSV, Parquet and xlsx files and from data frames, behind one interface."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import FORMULA
from jaxtopo.io.tables.cells import Cells, is_text
from jaxtopo.io.tables.delimited import read_delimited
from jaxtopo.io.tables.frames import read_frame, read_parquet
from jaxtopo.io.tables.headers import spellings
from jaxtopo.io.tables.numerals import has_only_words, marks_shown, parse_numbers
from jaxtopo.io.tables.tidying import tidy
from jaxtopo.text import printable

Source: TypeAlias = str | Path | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Table:
    """Columns under headers. Cells become text or numbers only when asked, so `007` can stay a name.

    Attributes:
        name: What messages call the table.
        columns: The headers, which may repeat or be empty.
        notes: What was assumed or skipped in reading it.
        rows: The number of each row, as a spreadsheet would show it.
    """

    name: str
    columns: tuple[str, ...]
    notes: tuple[str, ...]
    rows: Int[np.ndarray, " rows"]
    _cells: Sequence[pa.ChunkedArray]
    _delimiter: str | None
    _decimal: str | None

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, *aliases: str) -> int | None:
        """The column of the first alias that has one, ignoring case, punctuation and units in brackets.

        Raises:
            InputError: if two columns answer to that alias equally well.
        """
        for alias in aliases:
            wanted = spellings(alias)
            found = [i for i, forms in enumerate(self._spellings) if forms & wanted]
            found = [i for i in found if self.columns[i].casefold() == alias.casefold()] or found
            if len(found) > 1:
                first, second = (printable(self.columns[i]) for i in found[:2])
                raise InputError(f'{self.name}: columns "{first}" and "{second}" mean the same; remove one')
            if found:
                return found[0]
        return None

    def text(self, column: int) -> list[str]:
        """The cells of a column without surrounding spaces; empty for blanks."""
        codes, texts = self.categories(column)
        return [texts[code] for code in codes.tolist()]

    def categories(self, column: int) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """`text` for long columns: each row's position in a list of the distinct texts, and that list."""
        cells = self._cells[column]
        distinct = pc.unique(cells)
        codes = np.asarray(pc.index_in(cells, distinct))
        if pa.types.is_timestamp(distinct.type):
            texts = ["" if stamp is pd.NaT else str(stamp) for stamp in distinct.to_pandas()]
        else:
            texts = pc.fill_null(distinct.cast(pa.large_string()), "").to_pylist()
        texts = [_unescaped(text) if self._delimiter else text.strip() for text in texts]
        merged, names = pd.factorize(np.array(texts, object))
        return merged.astype(np.int32)[codes], list(names)

    def numbers(self, column: int) -> Float[np.ndarray, " rows"]:
        """The cells of a column as finite numbers; NaN for blanks and for words such as `n/a`."""
        cells = self._cells[column]
        if is_text(cells):
            numbers = parse_numbers(
                cells, self._decimal, self._likely_decimal, lambda row, cause: self.error(row, column, cause)
            )
        elif pa.types.is_timestamp(cells.type):
            raise self.error(0, column, "is a date, not a number; format the column as numbers")
        else:
            numbers = np.array(cells.cast(pa.float64(), safe=False))
        # Well short of infinity, so that sums and squares stay finite too.
        if (huge := np.abs(numbers) > 1e100).any():
            raise self.error(int(huge.argmax()), column, "is not finite or far too large; leave it blank")
        return numbers

    def head(self, column: int) -> list[str]:
        """The first cells of a column that are not blank, for a look at what it holds."""
        return [str(cell).strip() for cell in self._cells[column][:200].drop_null().to_pylist()]

    def is_prose(self, column: int) -> bool:
        """Whether a column starts with words and no number, as a column of remarks does."""
        head = self._cells[column][:200]
        return is_text(head) and has_only_words(head)

    def iso_seconds(self, column: int) -> Float[np.ndarray, " rows"] | None:
        """Seconds since 1970, if the column holds only typed or ISO 8601 stamps without a zone."""
        cells = self._cells[column]
        if not is_text(cells) and not (pa.types.is_timestamp(cells.type) and cells.type.tz is None):
            return None
        try:
            micro = cells.cast(pa.timestamp("us")).cast(pa.int64())
        except pa.ArrowInvalid:
            return None
        return np.array(micro.cast(pa.float64(), safe=False)) / 1e6

    def error(self, row: int, column: int, cause: str) -> InputError:
        """The error for one cell: its place and its value, followed by `cause`, such as "is negative"."""
        cell = self._cells[column][row].as_py()
        value = printable("" if cell is None else str(cell).strip()[:60])
        header = printable(self.columns[column])
        return InputError(f'{self.name}, row {self.rows[row]}, column "{header}": "{value}" {cause}')

    @cached_property
    def _spellings(self) -> list[set[str]]:
        return [spellings(header) for header in self.columns]

    @cached_property
    def _likely_decimal(self) -> str | None:
        heads = [cells[:200].cast(pa.large_string()) for cells in self._cells[:200] if is_text(cells)]
        marks = marks_shown(
            pa.chunked_array([part for head in heads for part in head.chunks], pa.large_string())
        )
        if len(marks) == 1:
            return marks.pop()
        if self._delimiter == ";" and any(pc.any(pc.match_substring(head, ",")).as_py() for head in heads):
            return "comma"
        return None


def read_table(source: Source, *, header_words: Collection[str] = (), options: TableOptions = INFER) -> Table:
    """Read delimited text (also gzipped), Parquet, xlsx or a data frame. Content tells the format.

    Args:
        source: A file or a data frame.
        header_words: Likely headers, which help to tell the header from title rows and to pick a sheet.
        options: Of these, `encoding`, `decimal` and `sheet` apply.

    Raises:
        InputError: if the source is missing, damaged, empty or too large. A header alone is a valid table.
    """
    notes: list[str] = []
    if isinstance(source, pd.DataFrame):
        name = "the data frame"
        cells, delimiter = read_frame(source, name), None
    elif isinstance(source, str | Path):
        name = printable(str(source))
        try:
            cells, delimiter = _read_file(Path(source), name, header_words, options, notes)
        except OSError as error:
            raise InputError(f"{name}: cannot read it: {error.strerror or error}; check the path") from None
        except MemoryError:
            raise InputError(f"{name}: too large for the memory at hand; export a shorter period") from None
    else:
        raise InputError(f"a table must be a path or a DataFrame, not a {type(source).__name__}")
    cells = tidy(cells, notes)
    headers = tuple(_unescaped(text) if delimiter else text.strip() for text in cells.headers)
    return Table(name, headers, tuple(notes), cells.rows, cells.columns, delimiter, options.decimal)


def _read_file(
    path: Path, name: str, words: Collection[str], options: TableOptions, notes: list[str]
) -> tuple[Cells, str | None]:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{name}: this is a folder, a pipe or a device; name a file")
    limits.check_bytes(name, size)
    with path.open("rb") as file:
        magic = file.read(4)
    if not magic:
        raise InputError(f"{name}: the file is empty")
    if magic == b"PAR1":
        return read_parquet(path, name), None
    if magic == b"PK\x03\x04":
        # openpyxl takes a third of a second to import.
        from jaxtopo.io.tables.workbooks import read_workbook

        return read_workbook(path, name, words, options.sheet, notes), None
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{name}: this is an xls or password-protected workbook; save it as xlsx or CSV")
    return read_delimited(path, name, words, options.encoding, notes)


def _unescaped(text: str) -> str:
    text = text.strip()
    if text[:1] == "'" and re.match(FORMULA, text[1:]):
        return text[1:].strip()
    return text
