"""The bundled feeders. docs/model.md says how they derive from the IEEE test feeders."""

from functools import cache

from jaxtopo.errors import unknown_name
from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.model import Grid
from jaxtopo.grid.parts import bundled_rows
from jaxtopo.grid.three_phase_feeders import in_three_phases

THREE_PHASE_FEEDERS = ("ieee13-3ph", "ieee37-3ph", "ieee123-3ph")
FEEDERS = ("ieee37", "ieee123", *THREE_PHASE_FEEDERS)


@cache
def feeder(name: str) -> Grid:
    """A bundled IEEE test feeder, with ties.

    `"ieee37"` and `"ieee123"` are single-phase. `"ieee13-3ph"`, `"ieee37-3ph"` and `"ieee123-3ph"` have their
    phases, capacitors and regulators.
    """
    if name not in FEEDERS:
        raise unknown_name("feeder", name, FEEDERS)
    if name in THREE_PHASE_FEEDERS:
        return in_three_phases(name.removesuffix("-3ph"))
    buses = [
        Bus(
            row["bus"],
            float(row["kv"]),
            source=row["source"] == "1",
            load_kw=float(row["load_kw"]),
            load_kvar=float(row["load_kvar"]),
            position=(float(row["x"]), float(row["y"])),
        )
        for row in bundled_rows(name, "buses.csv")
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
        for row in bundled_rows(name, "lines.csv")
    ]
    return Grid(buses, lines)
