"""Copies of a user's two tables, in which only some cells have changed."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.io.editing import Edited
from jaxtopo.io.grids.tables.reader import line_columns
from jaxtopo.io.options import TableOptions
from jaxtopo.io.output import csv_bytes
from jaxtopo.io.tables import Source

TABLES = ("buses.csv", "lines.csv")

_OPPOSITES = (("1", "0"), ("true", "false"), ("yes", "no"), ("y", "n"), ("t", "f"), ("closed", "open"))


def copy_of(table: Source) -> bytes:
    """A file as it is, or a data frame as CSV."""
    if isinstance(table, pd.DataFrame):
        return csv_bytes(table.reset_index(drop=not any(table.index.names)))
    return Path(table).read_bytes()


def switched_tables(
    buses: Source, lines: Source, options: TableOptions, closed: Mapping[str, bool]
) -> list[bytes]:
    """With these lines in these states, each in the words that its cell had."""
    columns = line_columns(lines, options)
    names, stated = columns.unique_names("line"), columns.has("closed")
    if gone := closed.keys() - set(names):
        raise InputError(f"{columns.name} no longer has line {some(gone)}; verify again")
    header = columns.header("closed") if stated else "closed"
    changes = {
        (row, header): _spelled(closed.get(name, True), old)
        for row, (name, old) in enumerate(zip(names, columns.text("closed"), strict=True))
        if name in closed or (closed and not stated)
    }
    used = [columns.header("line"), *[header] * stated]
    return [copy_of(buses), Edited(lines, columns.table, options, used, changes).content(TABLES[1])]


def _spelled(closed: bool, like: str) -> str:
    word = next((pair for pair in _OPPOSITES if like.casefold() in pair), _OPPOSITES[0])[not closed]
    return word.upper() if like.isupper() else word.title() if like.istitle() else word
