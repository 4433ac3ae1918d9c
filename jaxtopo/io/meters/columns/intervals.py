"""Tables that have time across the top: a row for each meter and day, or for each meter."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxtopo.io.meters.columns import labels
from jaxtopo.io.meters.columns.quantities import quantity
from jaxtopo.io.meters.columns.timing import CLOCK, DATE, find_time, is_date
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.cells import chunk_rows, is_text
from jaxtopo.io.tables.headers import key

_FORMS = {
    "timestamp": rf"(\D*?)({DATE}(?:[ t_,]+{CLOCK}[^(\[]*?|\d{{4,6}})?)(\s*[(\[].*|)",
    "time": rf"(.*?)((?<![\d:]){CLOCK})(?:\s*(?:-|to)\s*{CLOCK})?(\D*)",
    "interval": r"(.*?)(\d+)(\D*)",
}
_HOURS = {"h": "hour", "hr": "hour", "hour": "hour", "he": "hour ending", "hourending": "hour ending"}
_FEWEST_COLUMNS = 6


@dataclass(frozen=True)
class Intervals:
    """How to turn such a table into a long one.

    Attributes:
        kept: The columns that describe a whole row, and their headers.
        header: What to call the new column of times.
        times: The time that the header of each interval gives.
        values: For each new column of values, its header and the column of each interval.
    """

    kept: dict[int, str]
    header: str
    times: list[str]
    values: dict[str, list[int]]

    def as_long(self, chunk: Table) -> Iterator[Table]:
        """`chunk` with a row for each interval that is not blank, in pieces of the usual size."""
        if not len(chunk):
            return
        headers = [self.header, *self.kept.values(), *self.values]
        stacks = [_stacked([chunk.cells.columns[i] for i in group]) for group in self.values.values()]
        times, size = pa.chunked_array([self.times]), chunk_rows(len(headers))
        cells = len(chunk) * len(self.times)
        for start in range(0, cells, size):
            row, interval = np.divmod(np.arange(start, min(start + size, cells)), len(self.times))
            values = [stack.take(interval * len(chunk) + row) for stack in stacks]
            filled = np.any([np.asarray(column.is_valid()) for column in values], axis=0)
            row, interval = row[filled], interval[filled]
            columns = [times.take(interval), *(chunk.cells.columns[i].take(row) for i in self.kept)]
            columns += [pa.chunked_array([column.filter(filled)]) for column in values]
            long = replace(chunk.cells, headers=headers, columns=columns, rows=chunk.rows[row])
            if len(row):
                yield replace(chunk, cells=long, first=chunk)


def find_intervals(table: Table, known: Callable[[str], bool], names_given: bool) -> Intervals | None:
    """The intervals of `table`, if its headers are times, or numbers beside a column of names."""
    for form, pattern in _FORMS.items():
        families: dict[str, dict[int, str]] = defaultdict(dict)
        for i, header in enumerate(table.columns):
            # A spreadsheet shows 24:00 as the first day of its calendar.
            header = re.sub(r"^(1899-12-3.|1900-01-01) ", "", header)
            match = re.fullmatch(pattern, header, re.IGNORECASE)
            if match and (form == "interval" or not known(header)):
                families[f"{match[1]} {match[3]}".strip(" _-")][i] = match[2]
        families = {name: found for name, found in families.items() if len(found) >= _FEWEST_COLUMNS}
        across = {i for found in families.values() for i in found}
        # A header such as "Status" may follow each interval.
        kept = sorted({h: i for i, h in reversed(list(enumerate(table.columns))) if i not in across}.values())
        useful = {name: found for name, found in families.items() if _holds_values(table, name, found)}
        if not useful or not kept:
            continue
        name, first = max(useful.items(), key=lambda item: len(item[1]))
        header, headers = form, {i: table.cells.headers[i] for i in kept}
        time = find_time(table, [i for i in kept if key(table.columns[i]) not in ("", "index")])
        has_names = names_given or _has_names(table, kept, known)
        if form == "interval" or all(text.isdigit() and len(text) <= 8 for text in first.values()):
            lone = time.get("stamp")
            dated = lone is not None and (is_date(table, lone) or key(table.columns[lone]) == "day")
            if (time and not dated) or not has_names:
                continue
            header = form if form != "interval" else _HOURS.get(key(name), form) if dated else "step"
        elif not has_names and (others := [i for i in kept if i not in time.values()]):
            headers[others[0]] = (
                "meter" if labels.share_known(table, others[0], known) else headers[others[0]]
            )
        alike = {name: found for name, found in useful.items() if [*found.values()] == [*first.values()]}
        # Beside values that are not powers, Q is their quality.
        alike = {name: found for name, found in alike.items() if key(name) != "q" or "p" in map(key, alike)}
        # On its own, a letter such as V or P stands for a value or a period.
        values = {
            name if quantity(name).kind and (len(name) > 1 or len(alike) > 1) else "value": list(found)
            for name, found in reversed(alike.items())
        }
        return Intervals(headers, header, list(first.values()), values) if values else None
    return None


def _holds_values(table: Table, name: str, columns: dict[int, str]) -> bool:
    is_other = quantity(name).kind == "other" and key(name) not in ("time", "i")
    return not is_other and not all(table.is_prose(i) for i in list(columns)[:_FEWEST_COLUMNS])


def _has_names(table: Table, columns: list[int], known: Callable[[str], bool]) -> bool:
    words = {*labels.BUS_HEADERS, *labels.HOME_HEADERS, *labels.METER_HEADERS} - {*labels.VAGUE_HEADERS}
    headed = any(key(table.columns[i]) in words for i in columns)
    return headed or labels.find_unheaded_names(table, columns, known) is not None


def _stacked(columns: list[pa.ChunkedArray]) -> pa.Array:
    """One column after the other, with nulls for empty cells."""
    kind = pa.large_string() if any(map(is_text, columns)) else pa.float64()
    stack = pa.concat_arrays([part for column in columns for part in column.cast(kind, safe=False).chunks])
    return pc.if_else(pc.equal(stack, ""), None, stack) if is_text(stack) else stack
