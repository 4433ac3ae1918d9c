"""Cells from NEM12, the Australian market's format for interval data, as a long table."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from jaxtopo.errors import InputError, some
from jaxtopo.io.tables.cells import Cells, chunk_rows
from jaxtopo.io.tables.numerals import BLANKS
from jaxtopo.io.tables.text_files import TextFile
from jaxtopo.support.text import printable

_HEADERS = ["NMI", "NEM12 channel", "unit", "time", "value"]

# Energy and reactive energy each way, and volts. The rest are check meters and the like.
_SUFFIXES = tuple("EBQKV")


@dataclass
class _Day:
    """nemreader's readings of a 300 record, with the meter, channel and unit of the 200 record above it."""

    row: int
    labels: tuple[str, str, str]
    readings: list[Any]

    def values(self) -> list[float | None]:
        """None for null intervals, and for estimated or substituted voltages, which tell nothing."""
        gaps = tuple("NEFS" if self.labels[1][0] == "V" else "N")
        return [None if one.quality_method.startswith(gaps) else one.read_value for one in self.readings]


def is_nem(head: str) -> bool:
    """Whether a text starts as NEM12 or NEM13 does. Web portals often leave out the 100 record."""
    return bool(re.match(r'\s*"?(100"?,"?NEM1[23]|200"?,.*[\r\n]+"?300"?,"?\d{8}"?,)', head, re.IGNORECASE))


def read_nem12(file: TextFile, notes: list[str]) -> Iterator[Cells]:
    """A row for each NMI, channel and interval, stamped with the interval's start."""
    # A line has 48 intervals or more, and each becomes a row.
    file.survey(48 * len(_HEADERS))
    days, size = list[_Day](), 0
    with file.text() as lines:
        for day in _days(lines, file.name, notes):
            # A day is complete only once the next begins, as 400 records follow it.
            if size >= chunk_rows(len(_HEADERS)):
                yield _cells(days)
                days, size = [], 0
            days.append(day)
            size += len(day.readings)
    if not days:
        raise InputError(f"{file.name}: this NEM12 file has no 300 records of energy or voltage")
    yield _cells(days)


def _days(lines: Iterable[str], name: str, notes: list[str]) -> Iterator[_Day]:
    """Record by record, as nemreader's reader of whole files holds them all, and skips faulty ones."""
    from nemreader import nem_reader as nem

    meter: Any = None
    day, unused = None, dict[str, None]()
    for row, cells in enumerate(csv.reader(lines), 1):
        # Portals leave out the empty fields at the end.
        kind, *_ = record = [cell.strip() for cell in cells] + [""] * 4
        if kind == "250":
            raise InputError(
                f"{name}: this is NEM13, which has readings months apart; export NEM12 interval data"
            )
        try:
            if kind == "200":
                meter, day = nem.parse_200_row(record), None
            elif kind == "300" and meter and not meter.nmi_suffix.startswith(_SUFFIXES):
                unused[meter.nmi_suffix] = None
            elif kind == "300":
                day = _day(
                    row, meter, nem.parse_300_row(record, meter.interval_length, meter.uom, ""), record
                )
                yield day
            elif kind == "400" and day and meter:
                nem.update_reading_events(day.readings, nem.parse_400_row(record, meter.interval_length))
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
            shape = ", with a date, a number for each interval and a quality flag" * (kind == "300")
            raise InputError(
                f"{name}, row {row}: this is not a NEM12 {kind} record{shape}; export the file again"
            ) from None
    if unused:
        notes.append(printable(f"Did not use NEM12 channel {some(unused)}."))


def _day(row: int, meter: Any, parsed: Any, record: list[str]) -> _Day:
    readings = parsed.interval_values
    # nemreader takes a garbled number for a blank, and the number after the last interval for the flag.
    blanks = (text for one, text in zip(readings, record[2:], strict=False) if one.read_value is None)
    if (
        not readings
        or any(text.lower() not in BLANKS for text in blanks)
        or not parsed.quality_method[:1].isalpha()
    ):
        raise ValueError
    # A meter numbers its only voltage 1, whichever phase it hangs on.
    is_lone = meter.nmi_suffix[0] == "V" and meter.nmi_configuration.count("V") < 2
    return _Day(row, (meter.nmi, "V" if is_lone else meter.nmi_suffix, meter.uom), readings)


def _cells(days: list[_Day]) -> Cells:
    of_day = np.repeat(np.arange(len(days)), [len(day.readings) for day in days])
    columns = [pa.array(texts).take(of_day) for texts in zip(*(day.labels for day in days), strict=True)]
    columns.append(pa.array([one.t_start for day in days for one in day.readings], pa.timestamp("s")))
    columns.append(pa.array([value for day in days for value in day.values()], pa.float64()))
    rows = np.array([day.row for day in days])[of_day]
    return Cells(_HEADERS, [pa.chunked_array([column]) for column in columns], rows)
