"""A pandapower JSON file, cut down to plain tables before pandapower reads it.

pandapower's reader imports whatever module a file names under `_module`, builds objects from it, and
follows a table's text as a path. So it is handed a document made here, which names only its net and pandas.
"""

import json
import warnings
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.io.grids.extras import require
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.pandapower.net import TABLES, Controllers, from_net, holds_elements, refuse_any
from jaxtopo.io.grids.rows import Row

_SCALARS = ("version", "format_version", "f_hz", "sn_mva")
_CURE = "save the net with pandapower.to_json, without encryption"


def from_pandapower_json(document: Any) -> ImportedGrid:
    """The grid in the JSON document that `pandapower.to_json` wrote."""
    entries = entries_of(document)
    pandapower = require("pandapower")
    for name, entry in entries.items():
        if name not in TABLES and _is_frame(entry) and holds_elements(_columns(entry)):
            refuse_any(Row(name, *each) for each in zip(*records_of(name, entry), strict=True))
    plain = {key: _scalar(entries[key]) for key in _SCALARS if key in entries}
    plain |= {key: _plain_table(key, entries[key]) for key in TABLES if key in entries}
    if _is_frame(entries.get("bus_geodata")):
        plain["bus_geodata"] = _plain_table("bus_geodata", entries["bus_geodata"])
    document = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": plain}
    try:
        with warnings.catch_warnings():
            # Its warnings on old formats concern power flows, which are not run.
            warnings.simplefilter("ignore")
            net = pandapower.from_json_string(json.dumps(document), convert=True)
    except Exception as error:  # pandapower has no error class of its own for this
        raise InputError(f"pandapower cannot read it ({error}); {_CURE}") from None
    options = entries.get("user_pf_options")
    stated = options.items() if isinstance(options, dict) else ()
    net["user_pf_options"] = {key: _scalar(value) for key, value in stated}
    return from_net(net, _controllers(entries.get("controller")))


def entries_of(document: Any) -> dict[str, Any]:
    """The tables and the settings of a serialized net."""
    entries = unwrapped(document)
    if not isinstance(entries, dict) or "bus" not in entries:
        raise InputError(f"this is not a pandapower net, nor power-grid-model data; {_CURE}")
    if isinstance(entries["bus"], dict) and "vn_kv" in entries["bus"]:
        raise InputError(
            "it is in the format of pandapower before version 1.6, which is too old to be read; "
            "load it with pandapower.from_json, and save it again with pandapower.to_json"
        )
    return entries


def unwrapped(value: Any) -> Any:
    """The data of a serialized object, which pandapower stores either as it is or as JSON text."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    try:
        return json.loads(value["_object"])
    except (TypeError, ValueError, RecursionError):
        return value["_object"]


def _scalar(value: Any) -> Any:
    value = unwrapped(value)
    return None if isinstance(value, dict | list) else value


def _is_frame(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _columns(entry: dict[str, Any]) -> list[str]:
    table = unwrapped(entry)
    columns = table.get("columns", table) if isinstance(table, dict) else None
    return list(map(str, columns)) if isinstance(columns, dict | list) else []


def records_of(name: str, entry: Any) -> tuple[list[Any], list[dict[str, Any]]]:
    """The index and rows of a serialized DataFrame."""
    table: Any = unwrapped(entry) if _is_frame(entry) else None
    try:
        if entry.get("orient") == "columns":
            index = list(next(iter(table.values()), ()))
            return [int(i) for i in index], [{key: table[key][i] for key in table} for i in index]
        rows = zip(table["index"], table["data"], strict=True)
        return list(table["index"]), [dict(zip(table["columns"], row, strict=True)) for _, row in rows]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f'"{name}" is not a table of plain data; {_CURE}') from None


def _plain_table(name: str, entry: Any) -> dict[str, Any]:
    index, rows = records_of(name, entry)
    stated = entry["dtype"] if isinstance(entry.get("dtype"), dict) else {}
    columns = list(rows[0] if rows else stated)
    data = [[_cell(column, row[column]) for column in columns] for row in rows]
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps({"columns": columns, "index": [_scalar(i) for i in index], "data": data}),
        "orient": "split",
        "dtype": {key: kind for key, kind in stated.items() if isinstance(kind, str) and key[:1] != "_"},
    }


def _cell(column: str, value: Any) -> Any:
    return json.dumps(value) if column == "geo" and isinstance(value, dict) else _scalar(value)


def _controllers(entry: Any) -> Controllers:
    """Read as data. Before pandapower 2.2 the column is `controller`, and the attributes are in `_state`."""
    found = {}
    for index, row in zip(*records_of("controller", entry), strict=True) if _is_frame(entry) else ():
        state = unwrapped(row.get("object", row.get("controller")))
        state = state.get("_state", state) if isinstance(state, dict) else None
        if row.get("in_service", True) and isinstance(state, dict):
            found[f"controller:{index}"] = {key: _deep(value) for key, value in state.items()}
    return found


def _deep(value: Any) -> Any:
    value = unwrapped(value)
    return [_scalar(item) for item in value] if isinstance(value, list) else value
