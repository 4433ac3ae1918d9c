"""A table, or a chunk of one, whose cells become text or numbers on demand."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jaxtopo.errors import InputError
from jaxtopo.io.output import FORMULA
from jaxtopo.io.tables.cells import Cells, is_text
from jaxtopo.io.tables.headers import spellings
from jaxtopo.io.tables.numerals import (
    TWO_WAYS,
    has_only_words,
    marks_shown,
    parse_numbers,
    plain_numbers,
    point_or_thousands,
    split_words,
)
from jaxtopo.support.text import printable

# Well short of infinity, so that sums and squares stay finite too.
_HUGE = 1e100

_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Table:
    """Columns under headers. Cells become text or numbers only when asked, so `007` can stay a name.

    Attributes:
        name: What messages call the table.
        cells: As the file has them.
        decimal: The decimal mark that the user gave.
        notes: What was assumed or skipped in reading it.
        first: Of a later chunk, the first one, whose decimal mark it follows.
    """

    name: str
    cells: Cells
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    first: "Table | None" = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def rows(self) -> Int[np.ndarray, " rows"]:
        """The number of each row, as a spreadsheet would show it."""
        return self.cells.rows

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The headers, which may repeat or be empty."""
        return tuple(map(self._plain, self.cells.headers))

    def part(self, columns: Sequence[int], rows: Int[np.ndarray, " rows"]) -> "Table":
        """Some of the columns, at these positions."""
        headers = [self.cells.headers[i] for i in columns]
        taken = [self.cells.columns[i].take(rows) for i in columns]
        return replace(self, cells=Cells(headers, taken, self.rows[rows], self.cells.delimiter))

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
        cells = self.cells.columns[column]
        distinct = pc.unique(cells)
        codes = np.asarray(pc.index_in(cells, distinct))
        if pa.types.is_timestamp(distinct.type):
            texts = ["" if stamp is pd.NaT else str(stamp) for stamp in distinct.to_pandas()]
        else:
            texts = pc.fill_null(distinct.cast(pa.large_string()), "").to_pylist()
        texts = [self._plain(text) for text in texts]
        merged, names = pd.factorize(np.array(texts, object))
        return merged.astype(np.int32)[codes], list(names)

    def numbers(self, column: int) -> Float[np.ndarray, " rows"]:
        """The cells of a column as finite numbers; NaN for blanks and for words such as `n/a`."""
        cells = self._unambiguous(column)
        if is_text(cells):
            numbers = parse_numbers(
                cells, self.decimal, self._likely_decimal, lambda row, cause: self.error(row, column, cause)
            )
        else:
            numbers = self._typed_numbers(column)
        if (huge := np.abs(numbers) > _HUGE).any():
            raise self.error(int(huge.argmax()), column, "is not finite or far too large; leave it blank")
        return numbers

    def measurements(
        self, column: int
    ) -> tuple[Float[np.ndarray, " rows"], dict[str, Int[np.ndarray, " at"]]]:
        """`numbers` for a column that instruments filled, whose cells may be `229.2 V` or `offline`.

        Returns:
            The numbers, NaN where a cell has none; and the positions of the cells that have each wording.
        """
        cells, worded = self._unambiguous(column), {}
        mark = self.decimal or self._likely_decimal
        numbers = plain_numbers(cells, mark) if is_text(cells) else self._typed_numbers(column)
        if numbers is None:
            distinct = pc.unique(cells)
            codes = np.asarray(pc.index_in(cells, distinct))
            digits, words = split_words(pa.chunked_array([distinct]))

            def blame(code: int, cause: str) -> InputError:
                return self.error(int(np.argmax(codes == code)), column, cause)

            numbers = parse_numbers(digits, self.decimal, self._likely_decimal, blame)[codes]
            kinds, texts = pd.factorize(words.to_numpy())
            groups = pd.Series(codes).groupby(kinds[codes]).indices
            worded = {texts[kind]: positions for kind, positions in groups.items() if texts[kind]}
        if (huge := np.abs(numbers) > _HUGE).any():
            numbers[huge], worded["inf"] = np.nan, np.flatnonzero(huge)
        return numbers, worded

    def sample(self, column: int) -> list[str]:
        """The first distinct cells of a column that are not blank, for a look at what it holds."""
        distinct = pc.unique(self.cells.columns[column])[:_SAMPLE]
        return [text for cell in distinct.drop_null().to_pylist() if (text := str(cell).strip())]

    def is_prose(self, column: int) -> bool:
        """Whether a column starts with words and no number, as a column of remarks does."""
        head = self.cells.columns[column][:_SAMPLE]
        return is_text(head) and has_only_words(head)

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's first distinct cells are numbers."""
        sample = self.sample(column)
        return 2 * sum(bool(re.fullmatch(r"[+-]?\d*[.,]?\d+(e[+-]?\d+)?", text)) for text in sample) > len(
            sample
        )

    def iso_seconds(self, column: int) -> Float[np.ndarray, " rows"] | None:
        """Seconds since 1970, if the column holds only typed or ISO 8601 stamps without a zone."""
        cells = self.cells.columns[column]
        if not is_text(cells) and not (pa.types.is_timestamp(cells.type) and cells.type.tz is None):
            return None
        try:
            micro = cells.cast(pa.timestamp("us")).cast(pa.int64())
        except pa.ArrowInvalid:
            return None
        return np.array(micro.cast(pa.float64(), safe=False)) / 1e6

    def error(self, row: int, column: int, cause: str) -> InputError:
        """The error for one cell: its place and its value, followed by `cause`, such as "is negative"."""
        cell = self.cells.columns[column][row].as_py()
        value = printable("" if cell is None else str(cell).strip()[:60])
        header = printable(self.columns[column])
        return InputError(f'{self.name}, row {self.rows[row]}, column "{header}": "{value}" {cause}')

    def _unambiguous(self, column: int) -> pa.ChunkedArray:
        cells = self.cells.columns[column]
        if is_text(cells) and not (self.decimal or self._likely_decimal):
            row = point_or_thousands(cells, self.cells.delimiter)
            if row is not None:
                raise self.error(row, column, TWO_WAYS)
        return cells

    def _typed_numbers(self, column: int) -> Float[np.ndarray, " rows"]:
        cells = self.cells.columns[column]
        if pa.types.is_timestamp(cells.type):
            raise self.error(0, column, "is a date, not a number; format the column as numbers")
        return np.require(cells.cast(pa.float64(), safe=False).to_numpy(), requirements="W")

    def _plain(self, text: str) -> str:
        """Without spaces around it, or the apostrophe that `write_csv` puts before a formula."""
        text = text.strip()
        escaped = self.cells.delimiter and text[:1] == "'" and re.match(FORMULA, text[1:])
        return text[1:].strip() if escaped else text

    @cached_property
    def _spellings(self) -> list[set[str]]:
        return [spellings(header) for header in self.columns]

    @cached_property
    def _likely_decimal(self) -> str | None:
        if self.first is not None and self.first._likely_decimal:
            return self.first._likely_decimal
        heads = [
            cells[:_SAMPLE].cast(pa.large_string())
            for cells in self.cells.columns[:_SAMPLE]
            if is_text(cells)
        ]
        marks = marks_shown(
            pa.chunked_array([part for head in heads for part in head.chunks], pa.large_string())
        )
        if len(marks) == 1:
            return marks.pop()
        if self.cells.delimiter == ";" and any(
            pc.any(pc.match_substring(head, ",")).as_py() for head in heads
        ):
            return "comma"
        return None
