"""Which columns tell the time: one of stamps or steps, or a date and a time of day in any number of parts."""

import re
from collections.abc import Collection, Sequence

from jaxtopo.io.tables import Table
from jaxtopo.io.tables.headers import key

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = (
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    rf"|\d\d?[a-z]{{0,2}}[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}|{_MONTH} \d\d?[a-z]{{0,2}},? \d{{2,4}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d)"
)
CLOCK = r"\d\d?(?::\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\.?)?| ?[ap]m)"

NUMBERED = r"(?:he?|s?p)? ?(\d+(?:[.,]\d*)?(?:e-\d+)?)(?: ?- ?\d\d?)?"
"""The number of an hour or an interval, such as `7`, `HE07` or `07-08`."""

# Spreadsheets and pandas put a time of day on one of these.
_NO_DATE = r"(?:1899-12-3[01]|1900-01-01|1970-01-0[12]) "

STAMP_HEADERS: tuple[str, ...] = ("timestamp", "datetime", "dateandtime", "timestamputc", "datetimeutc")
STAMP_HEADERS += ("timeutc", "readtime", "readingtime", "intervalstart", "intervalend", "starttime")
STAMP_HEADERS += ("endtime", "zeitstempel", "ts", "time", "timeofday", "zeit", "uhrzeit", "date", "datum")
STEP_HEADERS: tuple[str, ...] = ("step", "timestep", "t", "sample", "interval", "minute", "minutes", "hour")
STEP_HEADERS += ("hours", "second", "seconds", "unix", "epoch", "day", "period", "index", "unnamed0", "")

_TIMELY = re.compile(
    r"date|datum|fecha|time|zeit|stamp|hour|hora|heure|stunde|interval|period|start|end|^(day|tag|ts|dt|von)$"
)
_BOOKKEEPING = re.compile(r"install|export|creat|updat|insert|receiv|bill|modif|upload|process|commission")
_ENDS = re.compile(r"end|stop|^(to|bis)|(to|bis)$")
_WITHIN_DAY = re.compile(
    r"(read|reading|start|end|local|interval|settlement|trading|delivery)*"
    r"(time|timeofday|zeit|uhrzeit|hours?|hr|he|hh|hhmm|stunde|hora|heure|halfhour|interval|period|slot|step|"
    r"minutes?ofday)(start|end|ending|beginning|no|nr|num|number|id|index|ofday)?"
)
_ZONE = re.compile(r"(UTC|GMT)?[+-]\d\d:?\d\d|UTC|[A-Z]{1,3}[SDE]T|MESZ|MEZ")
_PARTS = {
    "year": ("year", "yr", "jahr"),
    "month": ("month", "monat"),
    "day": ("day", "dayofmonth", "tag"),
    "minute": ("minute", "minutes", "min"),
    "second": ("second", "seconds", "sec"),
    "zone": ("timezone", "tz", "utcoffset", "offset", "zone"),
}
_LOOKED_AT, _MOST_IN_AN_HOUR = 30, 12

TimeColumns = dict[str, int]
"""By role: a `stamp`; or a `date`, or `year`, `month` and `day`, with a `clock` and perhaps `minute` and
`second`, or the numbered `part` of its hour. Either may have a `zone`."""


def find_time(table: Table, free: Collection[int], given: Sequence[int] = ()) -> TimeColumns:
    """The columns of time among the `free` ones; none if there are none. Those `given` are always used."""
    keys = {i: key(table.columns[i]) or table.columns[i] for i in (*given, *free)}
    parts = {role: i for role, words in _PARTS.items() for i, form in keys.items() if form in words}
    # Beside `max`, `min` is no minute.
    parts = {role: i for role, i in parts.items() if keys[i] != "min" or _counts_below(table, i, 60)}
    timely = [i for n, (i, form) in enumerate(keys.items()) if n < _LOOKED_AT or _TIMELY.search(form)]
    shapes = {i: _shape(table.sample(i), keys[i], i in given) for i in timely[: 2 * _LOOKED_AT]}

    def rank(i: int) -> tuple[int, ...]:
        usual = STAMP_HEADERS.index(keys[i]) if keys[i] in STAMP_HEADERS else len(STAMP_HEADERS)
        aside = bool(_BOOKKEEPING.search(keys[i]))
        return i not in given, aside, not _TIMELY.search(keys[i]), bool(_ENDS.search(keys[i])), usual

    def of(*wanted: str) -> list[int]:
        return sorted((i for i, shape in shapes.items() if shape in wanted), key=rank)

    numbered = [i for i in of("number") if _WITHIN_DAY.fullmatch(keys[i]) or (i in given and given[1:])]
    # An `Interval` that never changes is a length.
    numbered = [i for i in numbered if i in given or len(table.sample(i)) > 1 or "minute" in parts]
    clocks = sorted(of("clock") + numbered, key=lambda i: (i not in given, len(table.sample(i)) < 2))
    dates = of("date")
    if clocks:
        dates.sort(key=lambda i: (*rank(i)[:3], rank(i)[3] != rank(clocks[0])[3]))
    day: TimeColumns = {role: parts[role] for role in ("year", "month", "day") if role in parts}
    if dates and not (len(day) == 3 and rank(dates[0])[1]):
        day = {"date": dates[0]}
    elif len(day) < 3:
        day = {"day": day["day"]} if shapes.get(day.get("day", -1)) == "number" else {}

    options: list[TimeColumns] = [{"stamp": i} for i in of("stamp")[:1]]
    if day and clocks:
        finer = ("minute", "second") if shapes[clocks[0]] == "number" and "minute" in parts else ()
        options.append(day | {"clock": clocks[0]} | {role: parts[role] for role in finer if role in parts})
        hours = [i for i in numbered if re.search("hour|^h[er]$|stunde", keys[i])]
        within = [i for i in numbered if i not in hours and _counts_below(table, i, _MOST_IN_AN_HOUR + 1)]
        if hours and within and clocks[0] in numbered and not finer:
            options[-1] |= {"clock": hours[0], "part": within[0]}
    elif "date" in day and "minute" in parts:
        options.append(day | {"clock": parts["minute"]})
    by_header = [i for word in STAMP_HEADERS + STEP_HEADERS for i, form in keys.items() if form == word]
    lone = [*given, *of("clock"), *(i for i in dates if not rank(i)[1]), *by_header, *dates]
    options = [one for one in options if set(given) <= set(one.values())]
    if not options and given[1:]:
        options = [dict(zip(("date", "clock", "minute", "second"), given, strict=False))]
    options = options or [{"stamp": i} for i in lone[:1]]
    found = min(options, key=lambda one: rank(next(iter(one.values())))[1:3], default={})
    zones = table.sample(parts["zone"]) if found and "zone" in parts else []
    if zones and all(map(_ZONE.fullmatch, zones)):
        found["zone"] = parts["zone"]
    return found


def is_date(table: Table, column: int) -> bool:
    """Whether a column holds dates without a time of day that varies."""
    return _shape(table.sample(column), key(table.columns[column]), False) == "date"


def _counts_below(table: Table, column: int, limit: int) -> bool:
    return all(text.isdecimal() and int(text) < limit for text in table.sample(column))


def _shape(sample: list[str], header: str, given: bool) -> str:
    """What most cells look like: a `stamp`, a `date`, a `clock`, a `number` or nothing."""

    def most(pattern: str) -> list[re.Match[str]]:
        matches = [match for text in sample if (match := re.fullmatch(pattern, text, re.IGNORECASE))]
        return matches if 2 * len(matches) > len(sample) else []

    timely = given or (_TIMELY.search(header) and not re.search("endpoint|vendor|id$", header))
    if most(rf"(?:{_NO_DATE})?{CLOCK}(?![\d.]).*"):
        return "clock"
    if (dated := most(rf"{DATE}(.*?)(?:[+-]\d\d:?\d\d)?")) and (timely or not most(r"[\d.]+")):
        return "stamp" if len({match[1] for match in dated}) > 1 else "date"
    if timely and most(r"\d{9,}(\.\d*)?"):
        return "stamp"
    if timely and most(r"[3-6]\d{4}([.,]\d*)?") and re.search("date|datum|stamp|day", header):
        return "stamp" if most(r"\d+[.,]\d*[1-9]\d*") else "date"
    return "number" if most(NUMBERED) else ""
