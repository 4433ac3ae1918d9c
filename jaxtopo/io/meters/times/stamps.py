"""The times in a column, from stamps, serial numbers or steps."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxtopo.errors import InputError
from jaxtopo.io.meters.times.dates import DAY, parse_dates
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.headers import spellings

_STAMP = (
    r"^(?:(?P<date>.*?)(?:[\s,_]+|[t:-]))??(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>[a-z]{0,4}\s*(?:[+-]\d{1,2}(?::?\d\d)?)?)$"
)
_COMPACT = r"^(\d{8})[t_ ]?(\d\d)(\d\d)(\d\d)?(z|[+-][\d:]+)?$"
_RANGE = r"^(.*?\d:\d\d(?::\d\d)?(?: ?[ap]m)?) *(?:[-\x{2013}]|to|bis) .*\d:\d\d.*$"
_NUMBER = r"[+-]?\d[\d,' ]*(\.\d*|(\.\d{3})*,\d+)?([eE][+-]?\d+)?"
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7}
_ZONE_HOURS |= {"mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ELAPSED_MINUTES = {
    "(time|t)?(s|sec|seconds?)": 1 / 60,
    "(time|t)?(min|minutes?)": 1,
    "(time|t)?(h|hours?)": 60,
}
EXCEL_1970 = 25569


@dataclass(frozen=True)
class Stamps:
    """The distinct times of a table; NaN where it is blank.

    Attributes:
        clock: Seconds since 1970 on the clock that the stamp shows, or the number of the step.
        offset: Seconds by which that clock is ahead of UTC; NaN where the stamp does not say.
        dated: Whether these are times and not steps.
        unit_minutes: The length of one unit of `clock`, if it is known.
    """

    clock: Float[np.ndarray, " stamps"]
    offset: Float[np.ndarray, " stamps"]
    dated: bool = True
    unit_minutes: float | None = 1 / 60


def steps(numbers: Float[np.ndarray, " stamps"], unit_minutes: float | None = None) -> Stamps:
    """Stamps that only count."""
    return Stamps(numbers, np.broadcast_to(np.nan, len(numbers)), False, unit_minutes)


def read_stamps(table: Table, column: int, date_order: str | None, notes: list[str]) -> Stamps:
    """The stamps or steps in one column."""
    if (clock := table.iso_seconds(column)) is not None:
        return Stamps(clock, header_offset(table, column))
    codes, texts = table.categories(column)
    if (numbered := _numbered(table, column, texts, notes)) is not None:
        return numbered

    def blame(position: int, cause: str) -> InputError:
        return table.error(int(np.argmax(codes == position)), column, cause)

    clock, offset = (seconds[codes] for seconds in parse_stamps(texts, date_order, blame, notes))
    return Stamps(clock, header_offset(table, column) if np.isnan(offset).all() else offset)


def parse_stamps(
    texts: list[str], date_order: str | None, blame: Callable[[int, str], InputError], notes: list[str]
) -> tuple[Float[np.ndarray, " stamps"], Float[np.ndarray, " stamps"]]:
    """The `clock` and `offset` of each text. `blame` makes the error for a position and a cause."""
    text = pc.utf8_lower(pa.array(texts, pa.large_string()))
    text = pc.replace_substring_regex(text, "[\u00a0\u202f]", " ")
    text = pc.replace_substring_regex(text, _RANGE, r"\1")
    text = pc.replace_substring_regex(text, r"(^|\s)(\d\d?) ?([ap]m)$", r"\1\2:00 \3")
    text = pc.replace_substring_regex(text, _COMPACT, r"\1 \2:\3:\4\5")
    text = pc.replace_substring_regex(text, r"( \d\d:\d\d):($|[z+-])", r"\1\2")
    text = pc.replace_substring_regex(text, r" (\d{1,2})\.(\d\d)\.(\d\d)$", r" \1:\2:\3")
    blank = np.asarray(pc.is_in(text, pa.array(["", "nat", "nan", "na", "n/a", "null"], text.type)))
    parts = pc.extract_regex(text, _STAMP)

    def part(name: str) -> pa.Array:
        return pc.fill_null(pc.struct_field(parts, name), "")

    def number(name: str) -> np.ndarray:
        digits = pc.utf8_lpad(pc.replace_substring(part(name), ",", "."), 1, "0")
        return np.asarray(digits.cast(pa.float64()))

    hour, minute, second = number("hour"), number("minute"), number("second")
    morning, afternoon = (np.asarray(pc.starts_with(part("half"), half)) for half in "ap")
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    if (impossible := (hour > 24) | (minute > 59) | (second >= 61)).any():
        raise blame(int(impossible.argmax()), "is not a time of day; correct it")

    dates = pc.if_else(blank, "", pc.if_else(parts.is_valid(), part("date"), text)).dictionary_encode()
    date_codes, names = np.asarray(dates.indices), dates.dictionary.to_pylist()
    given = [i for i, name in enumerate(names) if name]
    midnights = np.zeros(len(names))
    if given:
        midnights[given] = parse_dates(
            [names[i] for i in given],
            date_order,
            lambda i, cause: blame(int(np.argmax(date_codes == given[i])), cause),
            notes,
        )
    zones = part("zone").dictionary_encode()
    zone_codes, offsets = (
        np.asarray(zones.indices),
        [zone_offset(zone) for zone in zones.dictionary.to_pylist()],
    )
    if None in offsets:
        position = int(np.argmax(zone_codes == offsets.index(None)))
        raise blame(position, "has an unknown zone; write it as +02:00, or remove it and give --timezone")
    time, offset = 3600 * hour + 60 * minute + second, np.array(offsets, float)[zone_codes]
    if _are_ranges(time, offset):
        offset[:] = np.nan
    return np.where(blank, np.nan, midnights[date_codes] + time), offset


def _are_ranges(time: Float[np.ndarray, " stamps"], offset: Float[np.ndarray, " stamps"]) -> bool:
    """Whether what look like offsets are the ends of ranges such as 00:15-00:30, which move with the time."""
    given = ~np.isnan(offset)
    if not given.any() or (offset[given] > 0).any():
        return False
    ends = -offset[given]
    lengths, counts = np.unique((ends - time[given]) % DAY, return_counts=True)
    usual = (ends - time[given]) % DAY == lengths[counts.argmax()]
    return bool(usual.mean() > 0.75 and np.ptp(ends[usual]))


def header_offset(table: Table, column: int) -> Float[np.ndarray, " stamps"]:
    """The offset that a header such as `Time (UTC)` gives to every row."""
    zone = re.search(r"(utc|gmt)([+-][\d:]+)?", table.columns[column].lower())
    return np.full(len(table), zone_offset(zone[0]) if zone else np.nan)


def zone_offset(zone: str) -> float | None:
    """The seconds by which a zone in lower case is ahead of UTC: NaN if it is blank, None if unknown."""
    if not zone.strip():
        return np.nan
    if shift := re.search(r"([+-])(\d{1,2}):?(\d\d)?$", zone):
        sign, hours, minutes = shift.groups("0")
        return int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes))
    return 3600 * _ZONE_HOURS[zone.strip()] if zone.strip() in _ZONE_HOURS else None


def _numbered(table: Table, column: int, texts: list[str], notes: list[str]) -> Stamps | None:
    sample = [text for text in texts[:100] if text]
    if sum(bool(re.fullmatch(_NUMBER, text)) for text in sample) < len(sample) / 2:
        return None
    if sample and all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d( ?\d{4}(\d\d)?)?", text) for text in sample):
        return None
    numbers = table.numbers(column)
    known = numbers[~np.isnan(numbers)]
    middle = np.median(known) if len(known) else 0
    for per_second in (1, 1e3, 1e6, 1e9):
        if 5e8 < middle / per_second < 5e9:
            notes.append("Read the times as Unix time.")
            return Stamps(numbers / per_second, np.zeros(len(numbers)))
    if 30000 < middle < 70000 and (known % 1).any():
        notes.append("Read the times as a spreadsheet's serial dates.")
        return Stamps(np.round((numbers - EXCEL_1970) * DAY), np.broadcast_to(np.nan, len(numbers)))
    forms = spellings(table.columns[column])
    units = [unit for words, unit in _ELAPSED_MINUTES.items() for form in forms if re.fullmatch(words, form)]
    return steps(numbers, units[0] if units else None)
