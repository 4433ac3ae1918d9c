"""A MATPOWER case as a grid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from jaxtopo.errors import InputError
from jaxtopo.grid import Supply
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.matpower.script import BUS_TYPES, COLUMNS, read_variables
from jaxtopo.io.grids.rows import Row, rows
from jaxtopo.io.grids.text import read_text

UNSTATED_KV = 100.0
"""The base of a bus that has none. The cases that leave it out are those of transmission grids."""


def from_matpower_script(path: Path) -> ImportedGrid:
    """The grid in a `.m` file."""
    return from_case(read_variables(read_text(path)))


def from_matpower_mat(path: Path) -> ImportedGrid:
    """The grid in a `.mat` file, as one struct or as a variable for each table."""
    try:
        variables = loadmat(path, simplify_cells=True)
    except MemoryError:
        raise
    except Exception as error:  # SciPy has no error class of its own for this
        raise InputError(
            f"SciPy cannot read it ({error}); save it with MATPOWER's savecase, or with -v7"
        ) from None
    structs = [each for each in variables.values() if isinstance(each, dict) and "bus" in each]
    if len(structs) > 1:
        raise InputError(f"it holds {len(structs)} cases; save one of them alone")
    return from_case(structs[0] if structs else variables)


def from_case(case: Mapping[str, Any]) -> ImportedGrid:
    """The grid of a case, given its `baseMVA` and the matrices `bus`, `gen` and `branch`."""
    if missing := [name for name in ("baseMVA", *COLUMNS) if name not in case]:
        raise InputError(f"this is not a MATPOWER case, as it has no {missing[0]}; save one with savecase")
    tables, draft = {name: _table(name, case[name]) for name in COLUMNS}, Draft()
    base = np.ravel(case["baseMVA"]).tolist()
    base_mva = Row("the", "case", {"baseMVA": base[0] if len(base) == 1 else base}).positive("baseMVA")
    labels = dict(enumerate(np.ravel(case.get("bus_name", [])).tolist(), start=1))

    references = {}
    for row in rows(tables, "bus"):
        bus, kind = str(int(row.number("BUS_I"))), row.number("BUS_TYPE")
        if not row.number("BASE_KV"):
            draft.notes.add(
                f"Buses without a baseKV get {UNSTATED_KV:g}, so their readings must be per unit", bus
            )
        kv, label = row.number("BASE_KV") or UNSTATED_KV, str(labels.get(int(row.index), ""))
        draft.add_bus(bus, kv, label, in_service=kind != BUS_TYPES["NONE"])
        draft.add_load(bus, {"abc": 1000 * complex(row.number("PD"), row.number("QD"))})
        draft.add_shunt(f"bus:{bus}", bus, 1000 * complex(row.number("GS"), -row.number("BS")))
        references[bus] = row
    sources = {
        bus: row.positive("VM")
        for bus, row in references.items()
        if row.number("BUS_TYPE") == BUS_TYPES["REF"]
    }
    if not sources:
        raise InputError("the case has no reference bus; give the substation's bus the type 3")
    for row in (row for row in rows(tables, "gen") if row.number("GEN_STATUS") > 0):
        if (bus := row.bus("GEN_BUS", draft.kv)) in sources:
            sources[bus] = row.positive("VG")
        else:
            holds = references[bus].number("BUS_TYPE") == BUS_TYPES["PV"]
            draft.add_generator(
                row.name,
                bus,
                {"abc": 1000 * complex(row.number("PG"), row.number("QG"))},
                holds_voltage=holds,
            )
    for bus, voltage in sources.items():
        draft.add_source(bus, bus, Supply(voltage_pu=voltage, angle_degrees=references[bus].number("VA")))

    for row in rows(tables, "branch"):
        ends = row.bus("F_BUS", draft.kv), row.bus("T_BUS", draft.kv)
        base_ohm = draft.kv[ends[0]] ** 2 / base_mva
        ohms, siemens = (
            complex(row.number("BR_R"), row.number("BR_X")) * base_ohm,
            1j * row.number("BR_B") / base_ohm,
        )
        tap, closed = row.number("TAP") or 1, bool(row.number("BR_STATUS"))
        draft.add_pi(row.name, ends, ohms, siemens, tap, row.number("SHIFT"), closed=closed)
    if np.size(case.get("dcline", [])):
        draft.notes.add("DC lines are left out")
    return draft.finish()


def _table(name: str, matrix: Any) -> pd.DataFrame:
    """With MATPOWER's names for the columns, and rows that count from 1."""
    frame = pd.DataFrame(np.atleast_2d(matrix) if np.size(matrix) else None)
    return frame.rename(columns=dict(enumerate(COLUMNS[name])), index=lambda row: row + 1)
