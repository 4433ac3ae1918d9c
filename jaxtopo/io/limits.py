"""How much input is accepted."""

from collections.abc import Iterator
from contextlib import contextmanager

from jaxtopo.errors import InputError

MAX_BYTES = 32 * 2**30
"""The size of a file, and of what a .gz file unpacks to."""

MAX_WORKBOOK_BYTES = 2 * 2**30
"""What an .xlsx file unpacks to. It is held in memory whole."""

MAX_VALUES = 500_000_000
"""The rows of a table, and times by meters once it is on a regular axis."""

MAX_CELLS = 2_500_000_000
MAX_COLUMNS = 100_000

MAX_LINE = 2**24
"""The characters in a line of text."""


def check_bytes(name: str, size: float) -> None:
    """Refuse a file that has, or unpacks to, more than `MAX_BYTES`."""
    _check(name, size, MAX_BYTES, "bytes")


def check_workbook(name: str, size: float) -> None:
    """Refuse a workbook that unpacks to more than `MAX_WORKBOOK_BYTES`."""
    _check(name, size, MAX_WORKBOOK_BYTES, "bytes unpacked", "save it as CSV or Parquet")


def check_shape(name: str, rows: float, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    _check(name, rows, MAX_VALUES, "rows")
    _check(name, columns, MAX_COLUMNS, "columns")
    _check(name, rows * columns, MAX_CELLS, "cells")


def check_line(name: str, length: int) -> None:
    """Refuse a line that is too long for any table."""
    _check(name, length, MAX_LINE, "characters in one line", "check that it is a table")


def check_values(name: str, times: int, series: int) -> None:
    """Refuse an array of times by meters or buses before it is allocated."""
    _check(name, times * series, MAX_VALUES, f"values ({times:,} times by {series:,} meters or buses)")


def _check(
    name: str, count: float, limit: int, unit: str, cure: str = "export a shorter period or fewer meters"
) -> None:
    if count > limit:
        raise InputError(f"{name}: too large, with about {count:,.0f} {unit}; the limit is {limit:,}: {cure}")


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    """Turn running out of memory into an error that names the file and the cure."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{name}: too large for the memory at hand; export a shorter period, "
            "or take part of the readings with --start and --end"
        ) from None
