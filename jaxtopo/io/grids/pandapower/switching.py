"""A pandapower net with some elements opened or closed. Its JSON is edited as data, and never loaded."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxtopo.errors import InputError, some
from jaxtopo.io.grids.extras import require
from jaxtopo.io.grids.pandapower.branches import SWITCHED
from jaxtopo.io.grids.pandapower.files import entries_of, from_pandapower_json, records_of, unwrapped
from jaxtopo.io.grids.text import read_text


def switched_net(source: Path | Mapping[str, Any], closed: Mapping[str, bool]) -> bytes:
    """An element opens at its first switch, or else goes out of service. To close, it needs all of those."""
    text = read_text(source) if isinstance(source, Path) else require("pandapower").to_json(source)
    entries = entries_of(document := json.loads(text))

    def put(table: str, index: int, column: str, value: bool) -> None:
        data = unwrapped(entries[table])
        if entries[table].get("orient") == "columns":
            data[column][str(index)] = value
        else:
            data["data"][data["index"].index(index)][data["columns"].index(column)] = value
        entries[table]["_object"] = json.dumps(data)

    switches = list(zip(*records_of("switch", entries["switch"]), strict=True)) if "switch" in entries else []
    for name, state in closed.items():
        table, number, *side = name.split(":")
        own = [
            (i, row)
            for i, row in switches
            if (SWITCHED.get(row["et"]), row["element"]) == (table, int(number))
        ]
        if side:
            bus = dict(zip(*records_of(table, entries[table]), strict=True))[int(number)][f"{side[0]}_bus"]
            own = [(i, row) for i, row in own if row["bus"] == bus]
        if state or not own:
            put(table, int(number), "closed" if table == "switch" else "in_service", state)
        for index, _ in own if state else own[:1]:
            put("switch", index, "closed", state)
    document = document | {"_object": entries} if "_object" in document else entries
    again = {line.name: line.closed for line in from_pandapower_json(document).grid.lines}
    if wrong := [name for name, state in closed.items() if again.get(name) != state]:
        raise InputError(f"the state of {some(wrong)} cannot be changed in this net; change it in pandapower")
    return json.dumps(document, indent=2).encode()
