"""Where the cells of a table that was read lie in its file."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from jaxtopo.io.tables import Table

Changes: TypeAlias = Mapping[tuple[int, str], str]
"""The new text of cells, by the position of their row in the table and the header of their column."""


def added_headers(table: Table, changes: Changes) -> list[str]:
    """Those of the columns that the table lacks."""
    return list(dict.fromkeys(header for _, header in changes if header not in table.columns))


def in_file(
    table: Table, changes: Changes, rows: Sequence[Sequence[str]]
) -> dict[tuple[int, int], str] | None:
    """The changes by row and column of the file's `rows`, from zero. None if these hold no such table."""
    headers, data = [header for header in table.columns if header], table.rows - 1
    if data[-1] >= len(rows):
        return None
    columns, tops = {}, []
    for number in sorted(set(range(data[-1])) - set(data.tolist())):
        filled = {
            column: text for column, cell in enumerate(rows[number]) if (text := cell.strip("\ufeff' "))
        }
        # A header as it was read may go on with the unit from the row below it.
        if len(filled) == len(headers) and all(map(str.startswith, headers, filled.values())):
            columns = dict(zip(headers, filled, strict=True))
            tops.append(number)
    if not tops:
        return None
    width, placed = max(len(rows[number]) for number in (*tops, *data)), dict[tuple[int, int], str]()
    for column, header in enumerate(added_headers(table, changes), width):
        columns[header] = column
        placed |= {(top, column): header for top in tops} | {(int(row), column): "" for row in data}
    return placed | {(int(data[row]), columns[header]): text for (row, header), text in changes.items()}
