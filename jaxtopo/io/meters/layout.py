"""Which column of a wide or long table holds what."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.io.meters.quantities import Kind, Quantity, quantity, split_header
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.headers import key

_STAMPS: tuple[str, ...] = ("timestamp", "datetime", "dateandtime", "timestamputc", "datetimeutc")
_STAMPS += ("timeutc", "readtime", "readingtime", "intervalstart", "intervalend", "starttime", "endtime")
_STAMPS += ("zeitstempel", "ts")
_TIMES = ("time", "timeofday", "zeit", "uhrzeit")
_DATES = ("date", "datum", "day")
_STEPS: tuple[str, ...] = ("step", "timestep", "t", "sample", "interval", "minute", "minutes", "hour")
_STEPS += ("hours", "second", "seconds", "unix", "epoch", "index", "unnamed0", "")
_HOMES = ("home", "household")
_VAGUE_METERS = ("name", "id")
_UNITS = ("unit", "units", "uom", "quantity", "channel", "variable", "measurement")

BUS_HEADERS = ("bus", "busname", "busid", "busindex", "node", "nodename", "nodeid", "knoten")
METER_HEADERS: tuple[str, ...] = ("meter", "meterid", "metername", "meternumber", "meterno", "serial")
METER_HEADERS += ("serialnumber", "device", "deviceid", *_VAGUE_METERS)
PHASE_HEADERS = ("phase", "phases", "phasing")

HEADER_WORDS = (
    *_STAMPS,
    *_TIMES,
    *_DATES,
    "step",
    "index",
    *BUS_HEADERS[:4],
    "meter",
    "voltage",
    "p_kw",
    "q_kvar",
)
"""Headers that tell the header row from the titles above it."""


@dataclass(frozen=True)
class Layout:
    """Positions of columns.

    Attributes:
        time: One column; or those of the date and the time of day; or none, if rows are steps.
        labels: In a long table the `bus`, and any `meter` and `phase`; in a wide one, none. Where there are
            only meters, their column is the `bus` too.
        values: For each column of numbers, its quantity and, in a wide table, its bus or meter.
    """

    time: tuple[int, ...]
    labels: dict[str, int]
    values: dict[int, tuple[str, Quantity]]


def find_layout(
    table: Table,
    kinds: tuple[Kind, ...],
    known: Callable[[str], bool],
    options: TableOptions,
    notes: list[str],
) -> Layout:
    """The layout of `table`, which must hold the first of `kinds`. `known` tells a bus or a meter."""
    if not len(table):
        raise InputError(f"{table.name}: there are no rows below the header")
    free = {i: key(header) for i, header in enumerate(table.columns)}
    # A header such as "(7)" or "+" has no key, but is not empty.
    free = {i: form or table.columns[i] for i, form in free.items()}

    def take(words: Iterable[str]) -> tuple[int, ...]:
        found = [
            i for word in words for i, form in free.items() if form == word and not known(table.columns[i])
        ]
        return (found[0],) if found and free.pop(found[0]) is not None else ()

    def named(flag: str, header: str | None) -> tuple[int, ...]:
        if header is None:
            return ()
        column = table.columns.index(header) if header in table.columns else table.find(header)
        if column is None:
            raise InputError(f"{table.name}: {unknown_name(flag, header, table.columns)}")
        free.pop(column, None)
        return (column,)

    time = named("--time-column", options.time_column)
    voltage = named("--voltage-column", options.voltage_column)
    bus = named("--bus-column", options.bus_column) or take(BUS_HEADERS + _HOMES)
    time = time or take(_STAMPS) or _date_and_time(table, take(_DATES), take(_TIMES)) or take(_STEPS)
    counters = [i for i, form in free.items() if form in _STEPS and not known(table.columns[i])]
    values = _long_values(table, [i for i in free if i not in voltage], kinds, voltage)
    has_values = any(meaning.kind == kinds[0] for meaning in values.values())
    # "V_1" may be bus 1 or phase 1, but there are no more than three phases.
    buses_named = sum(known(split_header(table.columns[i], kinds[0], known)[0]) for i in list(free)[:50])
    meter: tuple[int, ...] = ()
    if not bus and buses_named <= 3 and (has_values or len(free) + len(time) == 3):
        bus = meter = take(METER_HEADERS)
    for column in values if bus else ():
        free.pop(column, None)
    labels = {}
    if bus:
        vague = [
            form for i, form in free.items() if form in _VAGUE_METERS and not _names_known(table, i, known)
        ]
        meter = meter or take(word for word in METER_HEADERS if word not in vague)
        roles = {"bus": bus, "meter": meter, "phase": take(PHASE_HEADERS)}
        labels = {role: columns[0] for role, columns in roles.items() if columns}
    if not time and free and not known(table.columns[first := min(free)]) and _counts_time(table, first):
        time = (first,)
        del free[first]
        notes.append(f'Took column "{table.columns[first]}" as the time; --time-column names another.')
    if not time and bus:
        raise InputError(
            f"{table.name}: no column of times among {some(table.columns, 8)}; give --time-column"
        )
    if not time:
        notes.append("Took the rows as consecutive steps, as no column holds times; --time-column names one.")

    if bus:
        if not has_values:
            values |= _unnamed_values(table, kinds[0], take(["value", "reading"]), take(_UNITS), free, notes)
        unused = list(free)
        layout = Layout(time, labels, {column: ("", meaning) for column, meaning in values.items()})
    elif voltage or (has_values and not buses_named and kinds[0] == "voltage"):
        raise InputError(
            f"{table.name}: no column of buses among {some(table.columns, 8)}; give --bus-column"
        )
    else:
        numeric = [i for i in free if known(table.columns[i]) or not (i in counters or table.is_prose(i))]
        split = {i: split_header(table.columns[i], kinds[0], known) for i in numeric}
        layout = Layout(time, {}, {i: entry for i, entry in split.items() if entry[1].kind in kinds})
        unused = [i for i in free if i not in layout.values]
    if unused:
        notes.append(f"Did not use column {some(table.columns[i] for i in unused)}.")
    return layout


def _date_and_time(table: Table, date: tuple[int, ...], time: tuple[int, ...]) -> tuple[int, ...]:
    if date and time and len(max(table.categories(time[0])[1][:5], key=len)) >= len("1/1/25 0:00:00 "):
        return time
    return date + time


def _names_known(table: Table, column: int, known: Callable[[str], bool]) -> bool:
    """Whether a column starts with known names. Row numbers do not count, though buses have them too."""
    return any(known(text) and not text.isdigit() for text in table.sample(column))


def _counts_time(table: Table, column: int) -> bool:
    try:
        numbers = table.numbers(column)
    except InputError:
        return any(":" in text for text in table.categories(column)[1][:5])
    strides = np.diff(np.unique(numbers))
    return len(strides) > 1 and bool(
        np.mean(strides == strides.min()) > 0.9 and (np.diff(numbers) >= 0).all()
    )


def _long_values(
    table: Table, free: list[int], kinds: tuple[Kind, ...], voltage: tuple[int, ...]
) -> dict[int, Quantity]:
    """For each kind, its best column, or failing that one for each phase."""
    meanings = {i: meaning for i in free[:50] if (meaning := quantity(table.columns[i]))}
    values = {i: replace(quantity(table.columns[i]) or Quantity("voltage"), kind="voltage") for i in voltage}
    for kind in kinds[len(voltage) :]:
        found = {i: meaning for i, meaning in meanings.items() if meaning.kind == kind}
        if any(meaning.named for meaning in found.values()):
            found = {i: meaning for i, meaning in found.items() if meaning.named}
        by_phase = {meaning.phase: i for i, meaning in reversed(found.items())}
        values |= {i: found[i] for i in ([by_phase[None]] if None in by_phase else sorted(by_phase.values()))}
    return values


def _unnamed_values(
    table: Table,
    kind: Kind,
    value: tuple[int, ...],
    unit: tuple[int, ...],
    free: dict[int, str],
    notes: list[str],
) -> dict[int, Quantity]:
    what = "voltages" if kind == "voltage" else "powers"
    if not value and len(free) == 1:
        value = (free.popitem()[0],)
        notes.append(f'Took column "{table.columns[value[0]]}" as the {what}.')
    meaning = Quantity(kind)
    if value:
        meaning = split_header(table.columns[value[0]], kind, lambda _: False)[1]
        meaning = quantity(table.columns[value[0]]) or meaning
    if value and unit:
        units = [text for text in table.categories(unit[0])[1] if text]
        if len(units) > 1:
            raise InputError(
                f'{table.name}, column "{table.columns[unit[0]]}": the values are of several kinds, '
                f"{some(units)}; give each kind a column of its own"
            )
        meaning = quantity("".join(units)) or meaning
    if not value or meaning.kind != kind:
        cure = "give --voltage-column" if kind == "voltage" else 'call it "p_kw"'
        raise InputError(f"{table.name}: no column of {what} among {some(table.columns, 8)}; {cure}")
    return {value[0]: meaning}
