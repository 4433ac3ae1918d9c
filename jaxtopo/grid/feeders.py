"""The bundled feeders. docs/model.md says how they derive from the IEEE test feeders."""

import csv
from functools import cache
from importlib.resources import files

from jaxtopo.errors import unknown_name
from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.model import Grid

FEEDERS = ("ieee37", "ieee123")


@cache
def feeder(name: str) -> Grid:
    """A bundled single-phase feeder: `"ieee37"` or `"ieee123"`."""
    if name not in FEEDERS:
        raise unknown_name("feeder", name, FEEDERS)
    buses = [
        Bus(
            row["bus"],
            float(row["kv"]),
            source=row["source"] == "1",
            load_kw=float(row["load_kw"]),
            load_kvar=float(row["load_kvar"]),
            position=(float(row["x"]), float(row["y"])),
        )
        for row in _rows(name, "buses.csv")
    ]
    lines = [
        Line(
            row["line"],
            row["from_bus"],
            row["to_bus"],
            float(row["r_ohm"]),
            float(row["x_ohm"]),
            switch=row["switch"] == "1",
            closed=row["closed"] == "1",
        )
        for row in _rows(name, "lines.csv")
    ]
    return Grid(buses, lines)


def _rows(name: str, table: str) -> list[dict[str, str]]:
    text = (files("jaxtopo.grid") / "data" / name / table).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))
