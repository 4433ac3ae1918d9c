"""Checked access to the tables of a model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from jaxtopo.errors import InputError

T = TypeVar("T")
Tables = Mapping[str, Any]
"""Data frames by name, each with a row for each element."""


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
        return bool(self.cells.get("in_service", True))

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

    def choice(self, column: str, options: Sequence[T]) -> T:
        """The option that a column gives the number of."""
        if (number := self.number(column)) not in range(len(options)):
            raise InputError(
                f"{self.table} {self.index}: {column} must be from 0 to {len(options) - 1}, not {number:g}"
            )
        return options[int(number)]

    def bus(self, column: str, known: Mapping[str, object]) -> str:
        """The name of the bus that a column refers to."""
        if (name := str(int(self.number(column)))) not in known:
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
    for index, cells in zip(frame.index, frame.to_dict("records"), strict=True):
        yield Row(table, index, {key: value for key, value in cells.items() if pd.isna(value) is not True})
