"""The buses of a pandapower net, with what is connected to each."""

import json
import math

from jaxtopo.grid import LoadModel
from jaxtopo.io.grids.draft import Draft, Powers
from jaxtopo.io.grids.pandapower.options import Options
from jaxtopo.io.grids.pandapower.transformers import at_step
from jaxtopo.io.grids.rows import Row, Tables, rows

SHUNT_TABLES = (
    *("load", "asymmetric_load", "motor", "storage", "sgen", "asymmetric_sgen", "gen"),
    *("shunt", "ward", "xward"),
)


def add_buses(draft: Draft, net: Tables, options: Options) -> None:
    """Add every bus, in service or not, under its index."""
    for row in rows(net, "bus"):
        label, position = str(row.cells.get("name", "")), _position(row)
        draft.add_bus(
            str(row.index), row.positive("vn_kv"), label, in_service=row.in_service, position=position
        )
    for row in (row for table in SHUNT_TABLES for row in rows(net, table)):
        if row.in_service and not row.flag("slack"):
            _add_shunt_element(draft, net, row, options)


def _add_shunt_element(draft: Draft, net: Tables, row: Row, options: Options) -> None:
    bus, scaling = row.bus("bus", draft.kv), row.number("scaling", 1)
    match row.table.removeprefix("asymmetric_"):
        case "load" | "storage":
            draft.add_load(
                bus, _powers(row, scaling), model=_load_model(row) if options.load_models else None
            )
        case "motor":
            share = row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
            mw = scaling * share * row.number("pn_mech_mw")
            mvar = mw * math.tan(math.acos(min(row.positive("cos_phi", 1), 1)))
            draft.add_load(bus, {"abc": 1000 * complex(mw, mvar)})
        case "sgen" | "gen":
            if scaling != 1:
                draft.notes.add("Generators count as installed, at their p_mw without scaling", row.name)
            draft.add_generator(row.name, bus, _powers(row, 1), holds_voltage=row.table == "gen")
        case "shunt":
            step = at_step(net, row, "shunt_characteristic_table", "step_dependency_table", "step")
            steps = (1 if step else row.number("step", 1)) * (
                draft.kv[bus] / row.positive("vn_kv", draft.kv[bus])
            ) ** 2
            draft.add_shunt(row.name, bus, 1000 * (steps * _mva(step or row, "")))
        case "ward" | "xward":
            draft.add_load(bus, {"abc": 1000 * _mva(row, "s")})
            draft.add_load(bus, {"abc": 1000 * _mva(row, "z").real}, model=LoadModel(p_shares=(1, 0)))
            draft.add_shunt(row.name, bus, 1000j * _mva(row, "z").imag)
            draft.notes.add("Ward equivalents count as a load and a shunt, and never as a source", row.name)


def _mva(row: Row, infix: str) -> complex:
    return complex(row.number(f"p{infix}_mw", 0), row.number(f"q{infix}_mvar", 0))


def _powers(row: Row, scaling: float) -> Powers:
    delta = row.cells.get("type") == "delta"
    connections = ("ab", "bc", "ca") if delta else "abc"
    if row.table.startswith("asymmetric"):
        return {
            at: 1000 * (scaling * _mva(row, f"_{phase}"))
            for at, phase in zip(connections, "abc", strict=True)
        }
    kva = 1000 * (scaling * _mva(row, ""))
    return dict.fromkeys(connections, kva / 3) if delta else {"abc": kva}


def _load_model(row: Row) -> LoadModel | None:
    p, q = (
        (row.number(f"const_z_{power}_percent", 0) / 100, row.number(f"const_i_{power}_percent", 0) / 100)
        for power in "pq"
    )
    return LoadModel(p_shares=p, q_shares=q) if any(p + q) else None


def _position(row: Row) -> tuple[float, float] | None:
    geo = row.cells.get("geo")
    try:
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo or {})["coordinates"][:2])
    except (KeyError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None
