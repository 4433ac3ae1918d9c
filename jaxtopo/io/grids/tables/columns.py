"""Typed columns of a table of buses or lines, with errors that point at the cell."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source, Table, read_table
from jaxtopo.support.text import printable

MAX_BYTES = 256 * 2**20
"""Of each table: some millions of rows."""

_FLAGS = {
    **dict.fromkeys(("1", "true", "yes", "y", "t"), True),
    **dict.fromkeys(("0", "false", "no", "n", "f"), False),
}
_STATES = {**_FLAGS, "closed": True, "open": False, **dict.fromkeys(("", "?", "unknown"))}


class Columns:
    """A table whose columns go by the keys of `headers`; the values are other headers that will do."""

    def __init__(
        self,
        source: Source,
        kind: str,
        headers: Mapping[str, Sequence[str]],
        options: TableOptions,
        notes: Notes,
    ) -> None:
        if isinstance(source, Path) and source.stat().st_size > MAX_BYTES:
            raise InputError(f"{source}: it is over {MAX_BYTES:,} bytes; export a smaller part of the grid")
        table = read_table(source, header_words=headers, options=options)
        self._table = replace(table, name=f"the {kind} table") if isinstance(source, pd.DataFrame) else table
        self.name = self._table.name
        self._index = {key: self._table.find(key, *others) for key, others in headers.items()}
        if not len(table):
            raise InputError(f"{self.name} has no rows; add one for each {kind}")
        for note in table.notes:
            notes.add(f"{self.name}: {note.removesuffix('.')}")
        unused = (header for i, header in enumerate(table.columns) if i not in self._index.values())
        notes.about(f"{self.name} has columns that are not used", unused)

    def has(self, key: str) -> bool:
        """Whether the column is there."""
        return self._index[key] is not None

    @property
    def table(self) -> Table:
        """As it was read."""
        return self._table

    def header(self, key: str) -> str:
        """What the table calls a column."""
        return self._table.columns[self._require(key)]

    def place(self, row: int) -> str:
        """What messages call a row."""
        return f"{self.name}, row {self._table.rows[row]}"

    def text(self, key: str) -> list[str]:
        """The cells of a column, all empty if it is not there."""
        return self._table.text(self._require(key)) if self.has(key) else [""] * len(self._table)

    def unique_names(self, key: str) -> list[str]:
        """A name for each row."""
        column, seen = self._require(key), dict[str, int]()
        for row, name in enumerate(self._table.text(column)):
            if not name:
                raise self._table.error(row, column, f"is blank; give each {key} a name")
            if seen.setdefault(name, row) != row:
                cause = f"is also in row {self._table.rows[seen[name]]}; give each {key} a name of its own"
                raise self._table.error(row, column, cause)
        return list(seen)

    def references(self, key: str, buses: Collection[str]) -> list[str]:
        """The name of one of `buses` for each row."""
        column = self._require(key)
        spellings = Counter(map(_spelling, buses))
        meant = {_spelling(bus): bus for bus in buses if spellings[_spelling(bus)] == 1}
        names = [
            name if name in buses else meant.get(_spelling(name), name) for name in self._table.text(column)
        ]
        for row, name in enumerate(names):
            if name not in buses:
                alike = [bus for bus in buses if bus.casefold() == name.casefold()]
                alike = alike or difflib.get_close_matches(name, buses, n=1)
                cure = (
                    f'did you mean "{printable(alike[0])}"?' if alike else "add it there or correct the name"
                )
                raise self._table.error(row, column, f"is not in the table of buses; {cure}")
        return names

    def numbers(self, key: str, default: float | None = None) -> list[float]:
        """A number for each row. Without a default, the column and all its cells must be there."""
        if default is not None and not self.has(key):
            return [default] * len(self._table)
        column = self._require(key)
        values = self._table.numbers(column).tolist()
        if default is not None:
            return [default if math.isnan(value) else value for value in values]
        for row, value in enumerate(values):
            if math.isnan(value):
                raise self._table.error(row, column, "is not a number; every row needs one")
        return list(values)

    def flags(self, key: str, default: bool | None) -> list[bool | None]:
        """Yes or no for each row, and `default` for a blank."""
        return self._choices(key, {**_FLAGS, "": default}, "is neither yes nor no; write 1 or 0")

    def states(self, key: str) -> list[bool | None]:
        """Whether each row is closed, as all are without the column; None if that is not known."""
        words = _STATES if self.has(key) else {"": True}
        return self._choices(
            key, words, "is not a state; write 1 for closed, 0 for open, or nothing if unknown"
        )

    def _choices(self, key: str, words: Mapping[str, bool | None], cause: str) -> list[bool | None]:
        cells = [re.sub(r"(?<=\d)[.,]0*$", "", cell.casefold()) for cell in self.text(key)]
        for row, cell in enumerate(cells):
            if cell not in words:
                raise self._table.error(row, self._require(key), cause)
        return [words[cell] for cell in cells]

    def _require(self, key: str) -> int:
        if (column := self._index[key]) is None:
            found = printable(some(self._table.columns, 12))
            raise InputError(f'{self.name} has no column "{key}", only {found}; add or rename one')
        return column


def _spelling(name: str) -> str:
    """One file may write an accent as a character of its own, or 701 as 701.0, where the other does not."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", normalize("NFC", name))
