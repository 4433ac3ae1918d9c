"""Which column of a wide or long table holds what."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.io.meters.columns import labels
from jaxtopo.io.meters.columns.quantities import Quantity, quantity, split_header
from jaxtopo.io.meters.columns.timing import STAMP_HEADERS, STEP_HEADERS, TimeColumns, find_time
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.headers import key

HEADER_WORDS = (
    *STAMP_HEADERS,
    *labels.BUS_HEADERS[:4],
    *("day", "step", "index", "meter", "meterid", "nmi", "zählpunkt", "customer", "entityid"),
    *("channel", "value", "uom", "voltage", "p_kw", "q_kvar"),
)
"""Headers that tell the header row from the titles above it."""

NOUNS: dict[Kind, str] = {"voltage": "voltages", "p": "powers", "q": "reactive powers"}

_QUADRANT = re.compile(r"(?<![^\W_])Q([1-4])(?![^\W_])")


class Field(NamedTuple):
    """A column of numbers, with what its header says and, in a wide table, the name of its bus or meter."""

    column: int
    quantity: Quantity
    name: str = ""


@dataclass(frozen=True)
class Layout:
    """Positions of columns.

    Attributes:
        headers: Of all the columns.
        time: Empty if the rows are steps.
        labels: In a long table the `bus`, and any `meter` and `phase`; in a wide one, none. Where there are
            only meters, their column is the `bus` too.
        channels: In a long table, the columns that say what a row's value is.
        fields: The columns of numbers.
    """

    headers: tuple[str, ...]
    time: TimeColumns
    labels: dict[str, int]
    channels: list[int]
    fields: list[Field]

    @property
    def unused(self) -> list[str]:
        """The headers of all other columns."""
        used = {*self.time.values(), *self.labels.values(), *self.channels, *(f.column for f in self.fields)}
        return [header for i, header in enumerate(self.headers) if i not in used]


def find_layout(
    table: Table,
    kinds: tuple[Kind, ...],
    known: Callable[[str], bool],
    options: TableOptions,
    notes: list[str],
) -> Layout:
    """The layout of `table`, which must hold the first of `kinds`. `known` tells a bus or a meter."""
    # One set of options serves readings and loads, and the columns that it names are the readings'.
    required = kinds[0] == "voltage"
    times = _named(table, "--time-column", options.time_column, required)
    buses = _named(table, "--bus-column", options.bus_column, required)
    voltages = _named(table, "--voltage-column", options.voltage_column, True) if required else []
    others = [i for i in range(len(table.columns)) if i not in (*times, *buses, *voltages)]
    free = [i for i in others if not known(table.columns[i])]
    words = (*labels.BUS_HEADERS, *labels.METER_HEADERS)
    time = find_time(table, [i for i in free if key(table.columns[i]) not in words], times)
    others, free = ([i for i in group if i not in time.values()] for group in (others, free))
    # "V_1" may be bus 1 or phase 1, but there are no more than three phases.
    is_wide = sum(known(split_header(table.columns[i], known)[0]) for i in others[:50]) > 3
    named = _labels(table, free, buses, known, is_wide)
    others = [i for i in others if i not in named.values()]
    if not time and others and others[0] in free and _counts_time(table, others[0]):
        time = {"stamp": others.pop(0)}
        notes.append(
            f'Took column "{table.columns[time["stamp"]]}" as the time; --time-column names another.'
        )
    if named:
        if not time:
            raise _lacking(table, "times", "give --time-column")
        fields = _long_fields(table, others, kinds, voltages)
        others = [i for i in others if i not in [field.column for field in fields]]
        channels = labels.find_channels(table, others)
        if not voltages and not any(field.quantity.kind == kinds[0] for field in fields):
            fields += _unnamed_field(table, [i for i in others if i not in channels], kinds[0], notes)
        layout = Layout(table.columns, time, named, channels, fields)
    else:
        layout = Layout(table.columns, time, {}, [], _wide_fields(table, others, kinds, known))
        headers = [table.columns[i] for i in others[:50]]
        is_long = any(quantity(one).kind == "voltage" or key(one) in labels.VALUE_HEADERS for one in headers)
        if required and (voltages or (is_long and not any(known(field.name) for field in layout.fields))):
            raise _lacking(table, "buses", "give --bus-column")
    if options.power_unit is None and not layout.channels:
        layout = replace(layout, fields=_with_title_unit(layout.fields, table.cells.titles, kinds[0], notes))
    if not time:
        notes.append("Took the rows as consecutive steps, as no column holds times; --time-column names one.")
    if layout.unused:
        notes.append(f"Did not use column {some(layout.unused)}.")
    return layout


def _with_title_unit(fields: list[Field], titles: str, main: Kind, notes: list[str]) -> list[Field]:
    """A unit above the header holds for the powers that state none. `5 kW` there is the size of something."""
    stated = set(re.findall(r"(?<![\w.])(?<!\d )([kKM]?W[hH]?)\b", titles))
    bare = [one for one in fields if (one.quantity.kind or main) == "p" and not one.quantity.unit]
    if len(stated) != 1 or not bare:
        return fields
    said = quantity(unit := stated.pop())
    notes.append(
        f"Took the powers to be in {unit}, as a row above the header says; --power-unit overrules it."
    )
    changed = {one.column: one._replace(quantity=said | one.quantity) for one in bare}
    return [changed.get(one.column, one) for one in fields]


def _named(table: Table, flag: str, text: str | None, required: bool) -> list[int]:
    """The columns that a flag names: one, or several with commas between them."""

    def find(header: str) -> int | None:
        return table.columns.index(header) if header in table.columns else table.find(header)

    if text is None:
        return []
    headers = [text] if find(text) is not None else [part.strip() for part in re.split("[,+]", text)]
    if absent := [header for header in headers if find(header) is None]:
        if required:
            raise InputError(f"{table.name}: {unknown_name(flag, absent[0], table.columns)}")
        return []
    return [column for header in headers if (column := find(header)) is not None]


def _lacking(table: Table, what: str, cure: str) -> InputError:
    return InputError(f"{table.name}: no column of {what} among {some(table.columns, 8)}; {cure}")


def _labels(
    table: Table, free: list[int], given: list[int], known: Callable[[str], bool], is_wide: bool
) -> dict[str, int]:
    """The columns of names. A column's cells count for more than its header."""

    def has_names(column: int | None) -> bool:
        vague = column is None or key(table.columns[column]) in labels.VAGUE_HEADERS
        return column is not None and labels.share_known(table, column, known, by_chance=not vague) > 0

    words = (*labels.BUS_HEADERS, *labels.HOME_HEADERS)
    bus = given[0] if given else labels.find_names(table, free, words, known)
    if bus is None and is_wide:
        return {}
    meter = labels.find_names(table, free, labels.METER_HEADERS, known)
    is_vague = meter is not None and key(table.columns[meter]) in labels.VAGUE_HEADERS
    if not given and not has_names(bus):
        # Such as the service point, where the grid knows neither the account nor the serial number.
        texts = [i for i in free if not (quantity(table.columns[i]).kind and table.is_numeric(i))]
        found = meter if has_names(meter) else labels.find_unheaded_names(table, texts, known)
        if found is None and bus is None and _has_values(table, [i for i in free if i != meter]):
            found = meter
        if found is not None:
            bus, meter = found, found if bus is None else meter
    meter = None if is_vague and meter != bus and not has_names(meter) else meter
    roles = {"bus": bus, "meter": meter, "phase": labels.find_names(table, free, labels.PHASE_HEADERS, known)}
    return {} if bus is None else {role: i for role, i in roles.items() if i is not None}


def _has_values(table: Table, free: list[int]) -> bool:
    headers = [table.columns[i] for i in free[:50]]
    return len(free) == 1 or any(key(one) in labels.VALUE_HEADERS or quantity(one).kind for one in headers)


def _counts_time(table: Table, column: int) -> bool:
    try:
        numbers = table.numbers(column)
    except InputError:
        return any(":" in text for text in table.sample(column)[:5])
    strides = np.diff(np.unique(numbers))
    return len(strides) > 1 and bool(
        np.mean(strides == strides.min()) > 0.9 and (np.diff(numbers) >= 0).all()
    )


def _long_fields(table: Table, free: list[int], kinds: tuple[Kind, ...], voltages: list[int]) -> list[Field]:
    """The columns that may hold each kind. Which is best is left open, as meters fill different ones."""
    fields = [Field(i, quantity(table.columns[i])) for i in voltages]
    for n, (column, meaning, _) in enumerate(fields):
        if meaning.kind != "voltage" and (meaning.kind or fields[1:]):
            meaning = Quantity("voltage")
        fields[n] = Field(column, replace(meaning, phase=meaning.phase or str(n + 1) * bool(fields[1:])))
    meanings = _meanings({i: table.columns[i] for i in free[:200]})
    for kind in kinds[bool(voltages) :]:
        found = {i: one for i, one in meanings.items() if one.kind == kind and not table.is_prose(i)}
        # `load_zone` is no power, unless nothing else could be the one that is needed.
        found = {i: one for i, one in found.items() if kind == kinds[0] or one.unit or not one.strange}
        # One that hardly varies is nominal. A blank one, a phase or a direction may be filled further down.
        sizes = {i: len(table.sample(i)) for i in found}
        flat = [i for i, one in found.items() if 0 < sizes[i] < 4 and not (one.phase or one.flow)]
        if any(sizes[i] >= 4 and not one.strange for i, one in found.items()):
            found = {i: one for i, one in found.items() if i not in flat}
        if any(one.named for one in found.values()) and kind == "voltage":
            found = {i: one for i, one in found.items() if one.named}
        plain = {one.flow == "export" for one in found.values() if not one.strange}
        found = {i: one for i, one in found.items() if not (one.strange and (one.flow == "export") in plain)}
        first, unclear = dict[Quantity, int](), set[int]()
        for i, one in found.items():
            rival = first.setdefault(replace(one, unit=None, strange=0, named=bool(one.unit)), i)
            if rival != i and one.strange and kind != kinds[0]:
                unclear |= {rival, i}
            elif rival != i and one.strange:
                cure = "give --voltage-column" if kind == "voltage" else 'call the right one "p_kw"'
                both = some([table.columns[rival], table.columns[i]])
                raise InputError(f"{table.name}: each of columns {both} could be the {NOUNS[kind]}; {cure}")
        fields += [Field(i, one) for i, one in found.items() if i not in unclear]
    return fields


def _meanings(headers: dict[int, str]) -> dict[int, Quantity]:
    """What each header says beside the others. Q1 is of phase 1, unless Q4 shows it to be a quadrant."""
    lettered = _has_letters(headers.values())
    meanings = {i: quantity(header, lettered=lettered) for i, header in headers.items()}
    quadrants = {i: found[1] for i, header in headers.items() if (found := _QUADRANT.search(header))}
    for i, number in quadrants.items() if "4" in quadrants.values() else ():
        rest = quantity(_QUADRANT.sub(" reactive ", headers[i]))
        meanings[i] = replace(rest, flow="import" if number in "12" else "export", tariff=number)
    return meanings


def _has_letters(headers: Collection[str]) -> bool:
    return any(re.search(r"[(\[][BC][)\]]", header) for header in headers)


def _unnamed_field(table: Table, free: list[int], kind: Kind, notes: list[str]) -> list[Field]:
    """The column of values whose header does not say what they are."""
    meanings = {i: quantity(table.columns[i]) for i in free}
    found = [i for word in labels.VALUE_HEADERS for i in free if key(table.columns[i]) == word]
    if not found:
        found = [i for i in free if not table.is_prose(i) and (meanings[i].kind is None or not free[1:])]
        if len(found) != 1 or (meanings[found[0]].kind and not _is_extreme(table.columns[found[0]], kind)):
            cure = "give --voltage-column, with commas between phases" if kind == "voltage" else ""
            raise _lacking(table, NOUNS[kind], cure or 'call it "p_kw"')
        notes.append(f'Took column "{table.columns[found[0]]}" as the {NOUNS[kind]}.')
    meaning = meanings[found[0]]
    return [Field(found[0], Quantity(register=meaning.register))]


def _is_extreme(header: str, kind: Kind) -> bool:
    return quantity(re.sub("(?i)m(in|ax)(imum)?", " ", header)).kind == kind


def _wide_fields(
    table: Table, free: list[int], kinds: Collection[Kind], known: Callable[[str], bool]
) -> list[Field]:
    lettered = _has_letters(table.columns)
    fields = []
    for i in free:
        header = table.columns[i]
        if known(header) or not ((key(header) or header) in STEP_HEADERS or table.is_prose(i)):
            name, meaning = split_header(header, known, lettered=lettered)
            fields += [Field(i, meaning, name)] if meaning.kind in (None, *kinds) else []
    return fields
