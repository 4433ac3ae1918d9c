"""Cells from NEM12, the Australian market's format for interval data, as a long table."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa

from jaxtopo.errors import InputError, some
from jaxtopo.io.tables.cells import Cells, chunk_rows
from jaxtopo.support.text import printable

_HEADERS = ["NMI", "NEM12 channel", "unit", "time", "value"]
_DAY_MINUTES = 1440

# Energy and reactive energy each way, and volts. The rest are check meters and the like.
_SUFFIXES = tuple("EBQKV")


@dataclass
class _Day:
    """A 300 record, with the meter, channel and unit of the 200 record above it."""

    row: int
    labels: tuple[str, str, str]
    midnight: datetime
    values: list[str]

    def flag(self, quality: str, first: int, last: int) -> None:
        """Blank null intervals, and voltages that were estimated or substituted and so tell nothing."""
        if quality[:1] == "N" or (quality[:1] in ("E", "F", "S") and self.labels[1][0] == "V"):
            self.values[first - 1 : last] = [""] * len(self.values[first - 1 : last])


def is_nem(head: str) -> bool:
    """Whether a text starts as NEM12 or NEM13 does. Web portals often leave out the 100 record."""
    return bool(re.match(r'\s*"?(100"?,"?NEM1[23]|200"?,.*[\r\n]+"?300"?,"?\d{8}"?,)', head, re.IGNORECASE))


def read_nem12(texts: Iterable[str], name: str, notes: list[str]) -> Iterator[Cells]:
    """A row for each NMI, channel and interval, stamped with the interval's start."""
    days, size = list[_Day](), 0
    for day in _days((line for text in texts for line in text.splitlines()), name, notes):
        # A day is complete only once the next begins, as 400 records follow it.
        if size >= chunk_rows(len(_HEADERS)):
            yield _cells(days)
            days, size = [], 0
        days.append(day)
        size += len(day.values)
    if not days:
        raise InputError(f"{name}: this NEM12 file has no 300 records of energy or voltage")
    yield _cells(days)


def _days(lines: Iterable[str], name: str, notes: list[str]) -> Iterator[_Day]:
    labels, count, day, unused = None, 0, None, dict[str, None]()
    for row, record in enumerate(csv.reader(lines), 1):
        kind, *cells = [cell.strip() for cell in record] or [""]
        try:
            if kind == "250":
                raise InputError(
                    f"{name}: this is NEM13, which has readings months apart; export NEM12 interval data"
                )
            if kind == "200":
                nmi, configuration, _, suffix, _, _, unit, minutes = cells[:8]
                # A meter numbers its only voltage 1, whichever phase it hangs on.
                lone = suffix[:1] == "V" and configuration.count("V") < 2
                if not 0 < int(minutes) <= _DAY_MINUTES:
                    raise ValueError
                labels, count, day = (nmi, "V" if lone else suffix, unit), _DAY_MINUTES // int(minutes), None
            elif kind == "300" and labels and not labels[1].startswith(_SUFFIXES):
                unused[labels[1]] = None
            elif kind == "300":
                quality = cells[count + 1]
                if labels is None or not quality[:1].isalpha():
                    raise ValueError
                day = _Day(row, labels, datetime.strptime(cells[0], "%Y%m%d"), cells[1 : count + 1])
                day.flag(quality, 1, count)
                yield day
            elif kind == "400" and day:
                day.flag(cells[2], int(cells[0]), int(cells[1]))
        except InputError:
            raise
        except (ValueError, IndexError):
            shape = f", with a date, {count} values and a quality flag" if kind == "300" else ""
            raise InputError(
                f"{name}, row {row}: this is not a NEM12 {kind} record{shape}; export the file again"
            ) from None
    if unused:
        notes.append(printable(f"Did not use NEM12 channel {some(unused)}."))


def _cells(days: list[_Day]) -> Cells:
    counts = [len(day.values) for day in days]
    of_day = np.repeat(np.arange(len(days)), counts)
    seconds = np.concatenate([np.arange(count) * (60 * _DAY_MINUTES // count) for count in counts])
    columns = [pa.array(texts).take(of_day) for texts in zip(*(day.labels for day in days), strict=True)]
    columns.append(pa.array(np.array([day.midnight for day in days], "datetime64[s]")[of_day] + seconds))
    columns.append(pa.array([value for day in days for value in day.values]))
    rows = np.array([day.row for day in days])[of_day]
    return Cells(_HEADERS, [pa.chunked_array([column]) for column in columns], rows)
