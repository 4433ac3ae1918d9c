"""Changing cells of delimited text. Writers of CSV would respell the quotes and line ends of all others."""

import re

from jaxtopo.io.editing.places import Changes, in_file
from jaxtopo.io.output import defused
from jaxtopo.io.tables import Table


def edited_text(text: str, delimiter: str, table: Table, changes: Changes) -> str | None:
    """None if the text does not hold the table."""
    rows, ends = _split(text, delimiter)
    placed = in_file(table, changes, [[_unquoted(cell) for cell in row] for row in rows])
    if placed is None:
        return None
    for (row, column), new in placed.items():
        rows[row] += [""] * (column + 1 - len(rows[row]))
        old, new = rows[row][column], str(defused(new))
        if old.lstrip().startswith('"') or re.search(f'["\r\n\t;{re.escape(delimiter)}]', new):
            new = '"' + new.replace('"', '""') + '"'
        rows[row][column] = old.replace(old.strip(), new, 1) if old.strip() else new
    return "".join(delimiter.join(row) + end for row, end in zip(rows, ends, strict=True))


def _split(text: str, delimiter: str) -> tuple[list[list[str]], list[str]]:
    """Each row's cells with their quotes and spaces, and the end of its line."""
    between = re.escape(delimiter)
    pattern = rf'(\ufeff?(?:"(?:[^"]|"")*+")?[^{between}\r\n]*)({between}|\r\n?|\n|\Z)'
    rows, ends = [list[str]()], list[str]()
    for cell, end in re.findall(pattern, text):
        rows[-1].append(cell)
        if end != delimiter:
            rows.append([])
            ends.append(end)
    return rows[:-1], ends


def _unquoted(cell: str) -> str:
    cell = cell.lstrip("\ufeff").strip()
    return cell[1:-1].replace('""', '"') if cell[:1] == cell[-1:] == '"' else cell
