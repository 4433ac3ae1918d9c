"""Checked access to the tables of a model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError, some

T = TypeVar("T")
Tables = Mapping[str, Any]
"""Data frames by name, each with a row for each element."""

_ROWS_AT_ONCE = 5000


@dataclass(frozen=True)
class Row:
    """One element. `cells` lacks the columns in which it has no value."""

    table: str
    index: int | str
    cells: dict[str, Any]

    @property
    def name(self) -> str:
        """What results call it."""
        return f"{self.table}:{self.index}"

    @property
    def in_service(self) -> bool:
        """Whether it takes part in a power flow."""
        return self.flag("in_service", True)

    def flag(self, column: str, default: bool = False) -> bool:
        """True or false. A text would be true whatever it says, so it is refused."""
        if not isinstance(value := self.cells.get(column, default), Real | np.bool_):
            raise InputError(f'{self.table} {self.index}: {column} is "{value}"; make it True or False')
        return bool(value)

    def word(self, column: str, known: Sequence[str]) -> str:
        """One of these words, in any case, and by default the first."""
        if (word := str(self.cells.get(column, known[0])).lower()) not in known:
            raise InputError(
                f'{self.table} {self.index}: {column} is "{self.cells[column]}", which is not known; '
                f"choose from {some(filter(None, known))}"
            )
        return word

    def number(self, column: str, default: float | None = None) -> float:
        """A finite number, which must be there unless there is a default."""
        value = self.cells.get(column, default)
        try:
            if math.isfinite(number := float(value)):  # type: ignore[arg-type]
                return number
        except (TypeError, ValueError):
            pass
        found = "missing" if value is None else f'"{value}"'
        raise InputError(f"{self.table} {self.index}: {column} is {found}; give it a finite number")

    def positive(self, column: str, default: float | None = None) -> float:
        """A number above zero."""
        if (number := self.number(column, default)) <= 0:
            raise InputError(f"{self.table} {self.index}: {column} must be positive, not {number:g}")
        return number

    def whole(self, column: str) -> int:
        """A number without a fraction."""
        if (number := self.number(column)) % 1:
            raise InputError(f"{self.table} {self.index}: {column} must be a whole number, not {number}")
        return int(number)

    def choice(self, column: str, options: Sequence[T]) -> T:
        """The option that a column gives the number of."""
        if (number := self.number(column)) not in range(len(options)):
            raise InputError(
                f"{self.table} {self.index}: {column} must be from 0 to {len(options) - 1}, not {number:g}"
            )
        return options[int(number)]

    def bus(self, column: str, known: Mapping[str, object]) -> str:
        """The name of the bus that a column refers to."""
        if (name := str(self.whole(column))) not in known:
            raise InputError(
                f"{self.table} {self.index}: {column} is {name}, but there is no such bus; "
                "correct it or drop the element"
            )
        return name


def rows(net: Tables, table: str) -> Iterator[Row]:
    """The elements of one table, which the model need not have."""
    frame = net.get(table)
    if not isinstance(frame, pd.DataFrame):
        return
    # A table that is refused at its first row should not first be turned into objects whole.
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[start : start + _ROWS_AT_ONCE]
        for index, cells in zip(part.index, part.to_dict("records") or [{}] * len(part), strict=True):
            yield Row(table, index, {key: each for key, each in cells.items() if pd.isna(each) is not True})
