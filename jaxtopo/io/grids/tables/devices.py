"""The columns of devices and neutrals. Each cell is JSON, with the records' own names."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, TypeVar

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Line, LoadModel, Neutral, Supply, TapChanger

Record = TypeVar("Record", bound=Bus | Line)

COLUMN = "power_flow"
_OF_BUS = ("shunt_siemens", "supply", "earthing_ohm")
_OF_LOAD = ("kvar", "generator", "model", "earthed")
_OF_WIRING = (
    *("from_shunt_siemens", "to_shunt_siemens", "floating", "tap_changers"),
    *("neutral", "from_earthed", "to_earthed"),
)
_FLAGS = {
    *("generator", "floating", "continuous", "ganged", "at_from_bus"),
    *("earthed", "from_earthed", "to_earthed", "switched"),
}


def device_text(record: Bus | Line) -> str:
    """The cell of a bus or a line, which is blank if all is as by default."""
    if isinstance(record, Line):
        fields = _stated(record.wiring, _OF_WIRING) if record.wiring else {}
    else:
        loads = [_stated(load, _OF_LOAD) for load in record.loads]
        fields = _stated(record, _OF_BUS) | ({"loads": loads} if any(loads) else {})
    return json.dumps(fields, default=_plain) if fields else ""


def with_devices(record: Record, text: str) -> Record:
    """The bus or line with what its cell says."""
    if not text:
        return record
    try:
        read: Callable[[Any, object], Any] = _line if isinstance(record, Line) else _bus
        return read(record, json.loads(text.replace("\N{NO-BREAK SPACE}", " ")))
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{COLUMN} cannot be read: {error}; correct its JSON, or leave it blank") from None


def _bus(bus: Bus, given: object) -> Bus:
    fields = _fields(given, (*_OF_BUS, "loads"), supply=lambda own: _record(Supply, own))
    if "loads" in fields:
        if not isinstance(fields["loads"], list) or len(fields["loads"]) != len(bus.loads):
            raise InputError(f'"loads" must list one object for each of the {len(bus.loads)} in load_phases')
        fields["loads"] = tuple(
            dataclasses.replace(load, **_fields(more, _OF_LOAD, model=lambda own: _record(LoadModel, own)))
            for load, more in zip(bus.loads, fields["loads"], strict=True)
        )
    return dataclasses.replace(bus, **fields)


def _line(line: Line, given: object) -> Line:
    if line.wiring is None:
        raise InputError('the line has no phases; put "abc" in the column phases')
    fields = _fields(
        given,
        _OF_WIRING,
        tap_changers=lambda own: [_record(TapChanger, one) for one in own],
        neutral=lambda own: _record(Neutral, own),
    )
    return dataclasses.replace(line, wiring=dataclasses.replace(line.wiring, **fields))


def _record(kind: Any, given: object) -> Any:
    names = tuple(field.name for field in dataclasses.fields(kind))
    return kind(**_fields(given, names, compensation_ohm=complex))


def _fields(given: object, known: tuple[str, ...], **readers: Callable[[Any], object]) -> dict[str, Any]:
    if not isinstance(given, dict) or not given.keys() <= set(known):
        raise InputError(f"expected an object with any of {', '.join(known)}, not {json.dumps(given)[:80]}")
    for key in given.keys() & _FLAGS:
        if not isinstance(given[key], bool):
            raise InputError(f'"{key}" must be true or false')
    return {key: readers[key](value) if key in readers else value for key, value in given.items()}


def _stated(record: Any, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    fields = (field for field in dataclasses.fields(record) if names is None or field.name in names)
    return {field.name: value for field in fields if (value := getattr(record, field.name)) != field.default}


def _plain(value: Any) -> Any:
    if isinstance(value, complex):
        return repr(value).strip("()") if value.imag else value.real
    return _stated(value)
