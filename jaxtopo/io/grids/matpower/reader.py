"""A MATPOWER case as a grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Supply
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.matpower.constants import BUS_TYPES, COLUMNS
from jaxtopo.io.grids.matpower.fields import KNOWN, case_among, check_fields, has_entries
from jaxtopo.io.grids.matpower.limits import check_file
from jaxtopo.io.grids.matpower.mat import read_variables
from jaxtopo.io.grids.matpower.script import read_case
from jaxtopo.io.grids.rows import Row, Tables, rows
from jaxtopo.io.grids.text import read_text

UNSTATED_KV = 100.0
"""The base of a bus that has none. The cases that leave it out are those of transmission grids."""


def from_matpower_script(path: Path) -> ImportedGrid:
    """The grid in a `.m` file."""
    check_file(path)
    draft = Draft()
    return _from_case(read_case(read_text(path, draft.notes)), draft)


def from_matpower_mat(path: Path) -> ImportedGrid:
    """The grid in a `.mat` file, as one struct or as a variable for each table."""
    check_file(path)
    check_fields(case := case_among(read_variables(path)), {})
    return _from_case(case, Draft())


def _from_case(case: Mapping[str, Any], draft: Draft) -> ImportedGrid:
    if missing := [name for name in ("baseMVA", *COLUMNS) if name not in case]:
        raise InputError(f"this is not a MATPOWER case, as it has no {missing[0]}; save one with savecase")
    tables = {name: _table(name, case[name]) for name in COLUMNS}
    if (base := _matrix("baseMVA", case["baseMVA"])).size != 1:
        raise InputError(f"baseMVA has {base.size} entries; give it one number")
    base_mva = Row("the", "case", {"baseMVA": base.item()}).positive("baseMVA")
    _add_generators(draft, tables, _add_buses(draft, tables, case.get("bus_name")))
    for row in rows(tables, "branch"):
        ends = row.bus("F_BUS", draft.kv), row.bus("T_BUS", draft.kv)
        base_ohm = draft.kv[ends[0]] ** 2 / base_mva
        ohms = complex(row.number("BR_R"), row.number("BR_X")) * base_ohm
        siemens, tap = 1j * row.number("BR_B") / base_ohm, row.number("TAP") or 1
        closed = row.choice("BR_STATUS", (False, True))
        draft.add_pi(row.name, ends, ohms, siemens, tap, row.number("SHIFT"), closed=closed)
    if has_entries(case.get("dcline")):
        draft.notes.add("DC lines are left out, as they are by runpf unless toggle_dcline is on")
    if "version" in case:
        unread = (name for name in case if name not in KNOWN)
        draft.notes.about("Fields that MATPOWER's power flow does not read are left out", unread)
    return draft.finish()


def _add_buses(draft: Draft, tables: Tables, names: Any) -> dict[str, Row]:
    labels = np.ravel(names, order="F").tolist() if isinstance(names, np.ndarray) else []
    if labels and len(labels) != len(tables["bus"]):
        draft.notes.add("bus_name does not have one name for each bus, so it is left out")
        labels = []
    buses = {}
    for i, row in enumerate(rows(tables, "bus")):
        bus, kind = str(row.whole("BUS_I")), row.number("BUS_TYPE")
        if kind not in BUS_TYPES.values():
            raise InputError(f"bus {row.index}: BUS_TYPE must be 1, 2, 3 or 4, not {kind:g}")
        if not (kv := row.number("BASE_KV")):
            draft.notes.add(
                f"Buses without a baseKV get {UNSTATED_KV:g}, so their readings must be per unit", bus
            )
        label = labels[i] if labels and isinstance(labels[i], str) else ""
        draft.add_bus(bus, kv or UNSTATED_KV, label, in_service=kind != BUS_TYPES["NONE"])
        draft.add_load(bus, {"abc": 1000 * complex(row.number("PD"), row.number("QD"))})
        draft.add_shunt(f"bus:{bus}", bus, 1000 * complex(row.number("GS"), -row.number("BS")))
        buses[bus] = row
    return buses


def _add_generators(draft: Draft, tables: Tables, buses: Mapping[str, Row]) -> None:
    """As in MATPOWER's `bustypes`, a bus holds its voltage only while a generator runs on it."""
    running = [
        (row.bus("GEN_BUS", buses), row) for row in rows(tables, "gen") if row.number("GEN_STATUS") > 0
    ]
    last, kinds = dict(running), {bus: row.number("BUS_TYPE") for bus, row in buses.items()}
    references, holding = ([bus for bus in buses if kinds[bus] == BUS_TYPES[kind]] for kind in ("REF", "PV"))
    sources = dict.fromkeys(bus for bus in references if bus in last)
    draft.notes.about(
        "Reference buses without a generator in service are no sources",
        (bus for bus in references if bus not in last),
    )
    if not sources:
        if (first := next((bus for bus in holding if bus in last), None)) is None:
            raise InputError(
                "the case has no reference bus with a generator in service; "
                "give the substation's bus the type 3, and a row of gen with the status 1"
            )
        draft.notes.add("For want of a reference bus, the first bus of type 2 is the source", first)
        sources = {first: None}
    for bus in sources:
        supply = Supply(voltage_pu=last[bus].positive("VG"), angle_degrees=buses[bus].number("VA"))
        draft.add_source(bus, bus, supply)
    for bus, row in running:
        if bus not in sources:
            kva = 1000 * complex(row.number("PG"), row.number("QG"))
            draft.add_generator(row.name, bus, {"abc": kva}, holds_voltage=kinds[bus] == BUS_TYPES["PV"])


def _matrix(name: str, value: Any) -> Float[np.ndarray, "rows columns"]:
    plain = isinstance(value, int | float) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")
    if not plain or np.ndim(value) > 2:
        raise InputError(f"{name} is not a matrix of real numbers; save the case with savecase")
    return np.atleast_2d(value).astype(float, copy=False)


def _table(name: str, value: Any) -> pd.DataFrame:
    """With MATPOWER's names for the columns, and rows that count from 1."""
    matrix = _matrix(name, value)
    matrix = matrix[: len(matrix) if matrix.size else 0, : len(COLUMNS[name])]
    return pd.DataFrame(matrix, range(1, len(matrix) + 1), COLUMNS[name][: matrix.shape[1]], copy=False)
