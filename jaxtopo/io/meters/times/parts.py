"""Times that are spread over several columns: a date, and a time of day or the number of an interval."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float

from jaxtopo.io.meters.columns.timing import NUMBERED, TimeColumns
from jaxtopo.io.meters.times.clocks import HOUR, is_change_day, shown
from jaxtopo.io.meters.times.dates import DAY
from jaxtopo.io.meters.times.stamps import EXCEL_1970, Stamps, header_offset, read_stamps, zone_offset
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.cells import Cells
from jaxtopo.io.tables.headers import key

_INTERVALS_A_DAY = (24, 48, 96, 144, 288, 1440)

Seconds = Float[np.ndarray, " stamps"]


def read_time(table: Table, roles: TimeColumns, date_order: str | None, notes: list[str]) -> Stamps:
    """The time of each row of `table`, whose rows are distinct and in the order of the file."""
    if "stamp" in roles:
        stamps = read_stamps(table, roles["stamp"], date_order, notes)
    else:
        stamps = _combined(table, roles, _midnights(table, roles, date_order, notes), notes)
    if "zone" in roles and stamps.dated and np.isnan(stamps.offset).all():
        offsets = [zone_offset(zone.lower()) for zone in table.text(roles["zone"])]
        return stamps if None in offsets else replace(stamps, offset=np.array(offsets))
    return stamps


def _midnights(table: Table, roles: TimeColumns, date_order: str | None, notes: list[str]) -> Seconds:
    if "year" in roles:
        parts = zip(*(table.text(roles[role]) for role in ("year", "month", "day")), strict=True)
        dates = pa.chunked_array([["-".join(part) if all(part) else "" for part in parts]])
        table = replace(table, cells=Cells([table.columns[roles["day"]]], [dates], table.rows))
        return read_stamps(table, 0, "ymd", []).clock
    stamps = read_stamps(table, roles.get("date", roles.get("day", 0)), date_order, notes)
    if stamps.dated:
        return np.floor(stamps.clock / DAY) * DAY
    # Days that are merely numbered start in 1970.
    return np.floor(stamps.clock - (EXCEL_1970 if "date" in roles else np.nanmin(stamps.clock))) * DAY


def _combined(table: Table, roles: TimeColumns, midnights: Seconds, notes: list[str]) -> Stamps:
    column = roles["clock"]
    offset = header_offset(table, column)
    texts = table.text(column)
    if all(re.fullmatch(NUMBERED, text, re.IGNORECASE) for text in texts if text):
        bare = [re.sub(NUMBERED, r"\1", text, flags=re.IGNORECASE).replace(",", ".") for text in texts]
        columns = [*table.cells.columns]
        columns[column] = pa.chunked_array([[float(text) if text else None for text in bare]], pa.float64())
        table = replace(table, cells=replace(table.cells, columns=columns))
    if not table.is_numeric(column):
        stamps = read_stamps(table, column, None, [])
        # A spreadsheet keeps a time of day as a stamp on a day of its own.
        seconds = np.where((stamps.clock < 0) | (stamps.clock > DAY), stamps.clock % DAY, stamps.clock)
        offset = stamps.offset
    elif "minute" in roles:
        sizes = {"clock": HOUR, "minute": 60, "second": 1}
        seconds = np.sum(
            [table.numbers(roles[role]) * sizes[role] for role in sizes if role in roles], axis=0
        )
    elif (found := _numbered_intervals(table, column, midnights, notes)) is not None:
        if "part" not in roles:
            return found
        part = table.numbers(roles["part"]) - np.nanmin(table.numbers(roles["part"]))
        return replace(found, clock=found.clock + HOUR * part / (np.nanmax(part) + 1))
    else:
        seconds = _as_seconds(table, column)
    return Stamps(midnights + seconds + DAY * _ends_its_day(midnights, seconds), offset)


def _ends_its_day(midnights: Seconds, seconds: Seconds) -> np.ndarray:
    """Where 00:00 follows the last time of the same date on every day, it stands for 24:00."""
    zero = seconds == 0
    after_last = np.append(False, (np.diff(midnights) == 0) & (seconds[:-1] == np.nanmax(seconds, initial=1)))
    return zero & bool(after_last[zero].all() and len(pd.unique(seconds)) > 2)


def _numbered_intervals(table: Table, column: int, midnights: Seconds, notes: list[str]) -> Stamps | None:
    numbers, header = table.numbers(column), key(table.columns[column])
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if (distinct % 1).any() or (len(distinct) > 1 and np.median(np.diff(distinct)) > 1):
        return None
    dated = pd.DataFrame({"day": midnights, "number": numbers}).dropna().drop_duplicates()
    # Of a part of a day, only the usual way to count hours can tell where the numbers start.
    first = 0 if distinct[0] > 1 and distinct[-1] < 24 and "hour" in header else min(distinct[0], 1)
    count = distinct[-1] + 1 - first
    if dated["number"].is_unique and (count > _INTERVALS_A_DAY[-1] or dated["day"].nunique() > 2):
        # These run on from day to day.
        return read_stamps(table, column, None, notes)
    per_day = next((n for n in _INTERVALS_A_DAY if count <= n * 25 / 24), None)
    if per_day is None or _is_hhmm(distinct):
        return None
    ends = bool(re.search("end|^he$", header))
    seconds = (numbers - (0 if ends else first)) * DAY / per_day
    if first or per_day != 24:
        notes.append(
            f'Took column "{table.columns[column]}" as intervals of {DAY / per_day / 60:g} minutes, '
            f"of which number {first:g} {'ends' if ends and not first else 'starts'} at midnight."
        )
    # On the day of a clock change, the numbers run on through an hour more or an hour less.
    days = dated.groupby("day")["number"].agg(["max", "size"])
    days = days[is_change_day(days.index.to_numpy() / DAY) & (days["max"] + 1 - first == days["size"])]
    clock = midnights + seconds
    offset = np.zeros(len(clock))
    for day, size in days["size"].items():
        if abs(size - per_day) == per_day / 24 and (midnights > day).any():
            offset[midnights > day] += HOUR * np.sign(per_day - size)
            notes.append(f"Took the {size} intervals of {shown(day)[:10]} as a clock change.")
    return Stamps(clock, offset if offset.any() else header_offset(table, column))


def _is_hhmm(numbers: Float[np.ndarray, " distinct"]) -> bool:
    return bool((numbers % 100 < 60).all() and 100 <= numbers.max() <= 2400)


def _as_seconds(table: Table, column: int) -> Seconds:
    """Of the ways to write a time of day as a number, an even one that spans the most of a day."""
    numbers = table.numbers(column)
    ways = [numbers * DAY, numbers * HOUR, numbers * 60, numbers]
    # 13.45, 1345 and 134500.
    for scale in (10_000, 100, 1):
        hours, rest = np.divmod(np.round(numbers * scale), 10_000)
        minutes, seconds = np.divmod(rest, 100)
        ways += [hours * HOUR + minutes * 60 + seconds] * (not (np.fmax(minutes, seconds) >= 60).any())

    def merit(way: Seconds) -> tuple[bool, float]:
        strides = np.diff(np.unique(way[~np.isnan(way)]))
        return bool(
            len(strides) and np.mean(np.abs(strides / np.median(strides) - 1) < 0.1) > 0.9
        ), np.nanmax(way)

    if valid := [way for way in ways if np.nanmax(way) <= DAY]:
        return np.round(max(valid, key=merit))
    raise table.error(int(np.nanargmax(numbers)), column, "is not a time of day; see --time-column")
