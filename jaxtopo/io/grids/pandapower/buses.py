"""The buses of a pandapower net, with what is connected to each."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain

from jaxtopo.grid import Bus, Load, Supply
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower.rows import Net, Row, rows

SHUNT_TABLES = (
    "load",
    "asymmetric_load",
    "motor",
    "sgen",
    "asymmetric_sgen",
    "gen",
    "shunt",
    "ward",
    "xward",
)


def read_buses(net: Net, notes: Notes) -> list[Bus]:
    """Every bus, in service or not, named by its index."""
    table = list(rows(net, "bus"))
    kv = {str(row.index): row.positive("vn_kv") for row in table}
    powers: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    loads: dict[str, list[Load]] = defaultdict(list)
    for row in chain.from_iterable(rows(net, name) for name in SHUNT_TABLES):
        if row.in_service:
            bus = row.bus("bus", kv)
            added = {field: 1000 * mega for field, mega in _powers(row, kv[bus], notes)}
            for field, kilo in added.items():
                powers[bus][field] += kilo
            kw = added.get("load_kw", 0.0) - added.get("generation_kw", 0.0)
            loads[bus] += _parts(row, complex(kw, added.get("load_kvar", 0.0)))
    sources = _sources(net, kv, notes)
    aliases = _aliases(table, notes)
    return [
        Bus(
            name,
            kv[name],
            source=name in sources,
            position=_position(row),
            aliases=aliases.get(name, ()),
            loads=tuple(loads[name]),
            supply=sources.get(name),
            **powers[name],
        )
        for row in table
        for name in [str(row.index)]
    ]


def _sources(net: Net, kv: dict[str, float], notes: Notes) -> dict[str, Supply | None]:
    slacks = [*rows(net, "ext_grid"), *(row for row in rows(net, "gen") if row.cells.get("slack"))]
    notes.about(
        "Sources that are out of service supply nothing", (r.name for r in slacks if not r.in_service)
    )
    return {row.bus("bus", kv): _supply(row) for row in slacks if row.in_service}


def _supply(row: Row) -> Supply | None:
    supply = Supply(voltage_pu=row.positive("vm_pu", 1), angle_degrees=row.number("va_degree", 0))
    return None if supply == Supply() else supply


def _powers(row: Row, kv: float, notes: Notes) -> Iterator[tuple[str, float]]:
    """What an element adds to the fields of its bus, in MW and Mvar."""
    scaling = row.number("scaling", 1)
    phases = ("_a", "_b", "_c") if row.table.startswith("asymmetric") else ("",)
    match row.table.removeprefix("asymmetric_"):
        case "load":
            yield "load_kw", scaling * sum(row.number(f"p{phase}_mw", 0) for phase in phases)
            yield "load_kvar", scaling * sum(row.number(f"q{phase}_mvar", 0) for phase in phases)
        case "motor":
            share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
            active = scaling * share * row.number("pn_mech_mw")
            yield "load_kw", active
            yield "load_kvar", active * math.tan(math.acos(min(row.positive("cos_phi", 1), 1)))
        case "sgen" | "gen" if not row.cells.get("slack"):
            # Scaling sets a scenario's output, and the field is the installed power.
            yield "generation_kw", sum(row.number(f"p{phase}_mw", 0) for phase in phases)
            if row.table == "gen":
                notes.add("Generators count as injections, without their voltage control", row.name)
        case "shunt":
            steps = row.number("step", 1) * (kv / row.positive("vn_kv", kv)) ** 2
            yield "capacitor_kvar", -steps * row.number("q_mvar", 0)
        case "ward" | "xward":
            yield "load_kw", row.number("ps_mw", 0) + row.number("pz_mw", 0)
            yield "load_kvar", row.number("qs_mvar", 0)
            yield "capacitor_kvar", -row.number("qz_mvar", 0)
            notes.add("Ward equivalents count as a load and a shunt, and never as a source", row.name)


def _parts(row: Row, kva: complex) -> list[Load]:
    """The phases of an element that consumes `kva` in all."""
    delta = row.cells.get("type") == "delta"
    connections = ("ab", "bc", "ca") if delta else ("a", "b", "c")
    if row.table.startswith("asymmetric"):
        load, scaling = row.table == "asymmetric_load", row.number("scaling", 1)
        powers = (complex(row.number(f"p_{one}_mw", 0), row.number(f"q_{one}_mvar", 0)) for one in "abc")
        sizes = [1000 * scaling * mva if load else complex(-1000 * mva.real) for mva in powers]
        parts = dict(zip(connections, sizes, strict=True))
    else:
        parts = dict.fromkeys(connections, kva / 3) if delta else {"abc": kva}
    return [
        Load(phase, abs(size.real), kvar=size.imag, generator=size.real < 0)
        for phase, size in parts.items()
        if size
    ]


def _aliases(table: list[Row], notes: Notes) -> dict[str, tuple[str, ...]]:
    names = {str(row.index): str(row.cells.get("name", "")).strip() for row in table}
    counts = Counter(names.values())
    usable = {bus: name for bus, name in names.items() if name and name != bus and counts[name] == 1}
    if any(name in names for name in usable.values()):
        # With names counted from 1, keeping only the last would hide that every other meter is one bus off.
        usable = {bus: name for bus, name in usable.items() if not name.isdigit()}
        notes.add("Some buses are named with the index of another, so a number always means the index")
    return {bus: (name,) for bus, name in usable.items()}


def _position(row: Row) -> tuple[float, float] | None:
    geo = row.cells.get("geo")
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo or {})["coordinates"][:2])
    except (KeyError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None
