"""A power-grid-model input dataset as a grid."""

import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid, LoadModel, Supply, Wiring
from jaxtopo.grid.matrices import self_less_mutual
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.draft import Draft, Powers
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.power_grid_model.files import read_tables
from jaxtopo.io.grids.power_grid_model.transformers import three_windings, two_windings
from jaxtopo.io.grids.rows import Row, Tables, rows
from jaxtopo.io.grids.sequences import Series, Siemens, in_parallel
from jaxtopo.io.grids.wirings import sequence_matrix

HERTZ = 50
"""Its default. The frequency is an argument of its calculations, and no part of a file."""

_OMEGA = 2 * math.pi * HERTZ
_LOAD_MODELS = (
    None,
    LoadModel(p_shares=(1, 0), q_shares=(1, 0)),
    LoadModel(p_shares=(0, 1), q_shares=(0, 1)),
)


def from_power_grid_model(document: dict[str, Any]) -> ImportedGrid:
    """The grid in the JSON document of an input dataset."""
    tables = read_tables(document)
    imported = _imported(tables, ())
    return _imported(tables, turned) if (turned := _fed_from_behind(imported.grid)) else imported


def _fed_from_behind(grid: Grid) -> set[str]:
    """The transformers that block the zero sequence, and whose `to_bus` is nearer to the source.

    A `Wiring` earths or floats only its second end, so these are exact only if drawn the other way.
    """
    blocking = [
        i
        for i, line in enumerate(grid.lines)
        if line.wiring and line.wiring.ratio and abs(sum(line.wiring.ratio[0])) < 1e-6
    ]
    if not blocking:
        return set()
    tree = set(grid.graph.tree_line.tolist())
    return {grid.lines[i].name for i in blocking if i in tree and grid.graph.tail[i] == grid.ends[i, 0]}


@np.errstate(all="ignore")  # what overflows is refused as not finite
def _imported(tables: Tables, turned: Collection[str]) -> ImportedGrid:
    draft, sensors = Draft(), defaultdict(list)
    for row in (*rows(tables, "sym_voltage_sensor"), *rows(tables, "asym_voltage_sensor")):
        sensors[row.cells.get("measured_object")].append(str(row.index))
    for row in rows(tables, "node"):
        draft.add_bus(str(row.index), row.positive("u_rated") / 1000, aliases=tuple(sensors[row.index]))
    _add_appliances(draft, tables)
    _add_lines(draft, tables)
    _add_transformers(draft, tables, turned)
    return draft.finish()


def _add_appliances(draft: Draft, tables: Tables) -> None:
    def connected(*kinds: str) -> list[tuple[Row, str]]:
        every = (row for kind in kinds for row in rows(tables, kind))
        return [(row, row.bus("node", draft.kv)) for row in every if row.number("status")]

    for row, bus in connected("sym_load", "asym_load"):
        draft.add_load(bus, _powers(row, draft), str(row.index), row.choice("type", _LOAD_MODELS))
    regulating = {
        row.number("regulated_object") for row in rows(tables, "voltage_regulator") if row.number("status")
    }
    for row, bus in connected("sym_gen", "asym_gen"):
        model, holds = row.choice("type", _LOAD_MODELS), row.index in regulating
        draft.add_generator(row.name, bus, _powers(row, draft), holds_voltage=holds, model=model)
    for row, bus in connected("shunt"):
        positive = complex(row.number("g1"), -row.number("b1"))
        zero = complex(row.number("g0", positive.real), -row.number("b0", -positive.imag))
        draft.add_shunt(row.name, bus, *(each * 1000 * draft.kv[bus] ** 2 for each in (positive, zero)))
    sources: dict[str, dict[str, tuple[Supply, Series]]] = defaultdict(dict)
    for row, bus in connected("source"):
        sources[bus][row.name] = _source(row, draft.kv[bus])
    if not sources:
        raise InputError("the dataset has no source whose status is 1; add one at the substation's node")
    for bus, named in sources.items():
        supply, series = in_parallel(named)
        draft.add_source(next(iter(named)), bus, supply, series if series.ohms else None)


def _source(row: Row, kv: float) -> tuple[Supply, Series]:
    angle = complex(row.number("rx_ratio", 0.1), 1)
    ideal = row.cells.get("sk") == math.inf
    ohms = 0j if ideal else angle / abs(angle) * kv**2 * 1e6 / row.positive("sk", 1e10)
    degrees = math.degrees(row.number("u_ref_angle", 0))
    supply = Supply(voltage_pu=row.positive("u_ref", 1), angle_degrees=degrees)
    return supply, Series(ohms, ohms * row.positive("z01_ratio", 1))


def _powers(row: Row, draft: Draft) -> Powers:
    if np.isnan(row.cells.get("p_specified", np.nan)).any():
        draft.notes.add("Powers that the input data leave to an update count as zero", row.name)
    p, q = (np.nan_to_num(np.array(row.cells.get(f"{each}_specified", 0.0))) / 1000 for each in "pq")
    connections = list(PHASES) if row.table.startswith("asym") else [PHASES]
    return dict(zip(connections, np.ravel(p + 1j * q).tolist(), strict=True))


def _ends(row: Row, draft: Draft) -> tuple[tuple[str, str], bool]:
    """Its buses, and whether it is closed."""
    closed = bool(row.number("from_status") and row.number("to_status"))
    return (row.bus("from_node", draft.kv), row.bus("to_node", draft.kv)), closed


def _add_lines(draft: Draft, tables: Tables) -> None:
    for row in rows(tables, "line"):
        (ends, closed), c1 = _ends(row, draft), row.number("c1")
        half = Siemens(
            *(_OMEGA * row.number(f"c{i}", c1) * complex(row.number(f"tan{i}", 0), 1) / 2 for i in "10")
        )
        ohms = complex(row.number("r1"), row.number("x1"))
        zero = complex(row.number("r0", 0), row.number("x0", 0))
        draft.add_line(row.name, ends, Series(ohms, zero, shunts=(half, half)), closed=closed)
    for row in rows(tables, "asym_line"):
        ends, closed = _ends(row, draft)
        series, wiring = _asym_line(row)
        draft.add_branch(row.name, ends, series, closed=closed, wiring=wiring)
    for row in rows(tables, "link"):
        ends, closed = _ends(row, draft)
        draft.add_branch(row.name, ends, Series(0j), closed=closed, switch=True)
    for row in rows(tables, "generic_branch"):
        ends, closed = _ends(row, draft)
        base_ratio = (draft.kv[ends[0]] / draft.kv[ends[1]]) ** 2
        ohms, siemens = (complex(row.number(a, 0), row.number(b, 0)) for a, b in (("r1", "x1"), ("g1", "b1")))
        ratio, lag = row.positive("k", 1), math.degrees(row.number("theta", 0))
        draft.add_pi(row.name, ends, ohms * base_ratio, siemens / base_ratio, ratio, lag, closed=closed)


def _asym_line(row: Row) -> tuple[Series, Wiring]:
    """As in its engine, a neutral is earthed at both ends, and `c0` and `c1` go before the matrix."""
    wires = "abcn" if any(f"{part}_n{wire}" in row.cells for part in "rx" for wire in "abcn") else PHASES
    ohms = _symmetric(row, "r", wires) + 1j * _symmetric(row, "x", wires)
    if wires != PHASES:
        ohms = ohms[:3, :3] - np.outer(ohms[:3, 3], ohms[3, :3]) / ohms[3, 3]
    if "c_aa" in row.cells and not {"c0", "c1"} <= row.cells.keys():
        half = 0.5j * _OMEGA * _symmetric(row, "c", PHASES)
    else:
        half = 0.5j * _OMEGA * sequence_matrix(row.number("c1"), row.number("c0"))
    shunt = half.tolist() if half.any() else None
    wiring = Wiring(PHASES, PHASES, ohms.tolist(), from_shunt_siemens=shunt, to_shunt_siemens=shunt)
    charging = Siemens(self_less_mutual(half))
    return Series(self_less_mutual(ohms), shunts=(charging, charging)), wiring


def _symmetric(row: Row, prefix: str, wires: str) -> Float[np.ndarray, "wires wires"]:
    return np.array([[row.number(f"{prefix}_{max(i, j)}{min(i, j)}") for j in wires] for i in wires])


def _add_transformers(draft: Draft, tables: Tables, turned: Collection[str]) -> None:
    controls = rows(tables, "transformer_tap_regulator")
    regulated = {row.number("regulated_object") for row in controls if row.number("status")}
    for row in rows(tables, "transformer"):
        (start, end), closed = _ends(row, draft)
        flipped = (draft.kv[start] < draft.kv[end]) != (row.name in turned)
        series = two_windings(row, [draft.kv[start], draft.kv[end]], flipped)
        ends = (end, start) if flipped else (start, end)
        draft.add_branch(
            row.name, ends, series, closed=closed, transformer=True, regulator=row.index in regulated
        )
    for row in rows(tables, "three_winding_transformer"):
        buses = [row.bus(f"node_{side}", draft.kv) for side in "123"]
        draft.add_bus(row.name, draft.kv[buses[0]])
        inward = [i == 0 or f"{row.name}:{i + 1}" in turned for i in range(3)]
        legs = three_windings(row, [draft.kv[bus] for bus in buses], inward, draft.notes)
        for i, (series, ohms) in enumerate(legs):
            draft.add_branch(
                f"{row.name}:{i + 1}",
                (buses[i], row.name) if inward[i] else (row.name, buses[i]),
                series,
                ohms,
                closed=bool(row.number(f"status_{i + 1}")),
                transformer=True,
                regulator=row.index in regulated and i == row.number("tap_side"),
            )
