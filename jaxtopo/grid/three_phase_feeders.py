"""The IEEE 13, 37 and 123 test feeders phase by phase, from their segments, loads and regulators."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxtopo.grid.devices import LoadModel, TapChanger
from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.model import Grid
from jaxtopo.grid.parts import bundled_rows, loaded, segment, wired
from jaxtopo.grid.wiring import PHASES, Load

_MODELS = {
    "PQ": None,
    "Z": LoadModel(p_shares=(1, 0), q_shares=(1, 0)),
    "I": LoadModel(p_shares=(0, 1), q_shares=(0, 1)),
}
# The one transformer that has a load, in IEEE 13: 1.1% + 2%j on 500 kVA, at 4.16 kV.
_TRANSFORMER_OHM = (0.011 + 0.02j) * 4.16**2 / 0.5
# The published regulators are ideal.
_REGULATOR_OHM = 3e-4 + 3e-4j
_TAP_STEP = 0.00625


def in_three_phases(name: str) -> Grid:
    """That whose tables are in the folder `name`. A regulator is a line to a bus of its own."""
    loads, regulators = (bundled_rows(name, f"{table}.csv") for table in ("loads", "regulators"))
    buses = {
        row["bus"]: _bus(row, [load for load in loads if load["bus"] == row["bus"]])
        for row in bundled_rows(name, "buses.csv")
    }
    lines = []
    for row in bundled_rows(name, "segments.csv"):
        line = _line(row)
        if controls := [control for control in regulators if control["line"] == line.name]:
            near = buses[line.from_bus]
            buses[f"{near.name}r"] = Bus(f"{near.name}r", near.kv, position=near.position)
            lines.append(_regulator(near, line, controls))
            line = replace(line, from_bus=f"{near.name}r")
        lines.append(line)
    return Grid(buses.values(), lines)


def _bus(row: dict[str, str], devices: Sequence[dict[str, str]]) -> Bus:
    kv, kvar = float(row["kv"]), np.zeros(len(PHASES))
    loads = []
    for device in devices:
        phase, model = device["phase"], device["model"]
        if model == "capacitor":
            kvar[PHASES.index(phase)] += float(device["kvar"])
        else:
            loads.append(Load(phase, float(device["kw"]), kvar=float(device["kvar"]), model=_MODELS[model]))
    return loaded(
        row["bus"],
        kv,
        loads,
        source=row["source"] == "1",
        position=(float(row["x"]), float(row["y"])),
        capacitor_kvar=float(kvar.sum()),
        shunt_siemens=np.diag(3j * kvar / kv**2 / 1000).tolist() if kvar.any() else None,
    )


def _line(row: dict[str, str]) -> Line:
    name, ends = row["line"], (row["from_bus"], row["to_bus"])
    if row["configuration"] == "transformer":
        return wired(name, ends, PHASES, _TRANSFORMER_OHM * np.eye(len(PHASES)), transformer=True)
    flags = {flag: row[flag] == "1" for flag in ("switch", "closed")}
    return segment(name, ends, row["configuration"], float(row["feet"]), row["phases"], **flags)


def _regulator(near: Bus, line: Line, controls: Sequence[dict[str, str]]) -> Line:
    assert line.wiring
    phases, changers = line.wiring.from_phases, []
    ratio = np.eye(len(phases))
    for control in controls:
        winding, tap = control["phase"], 1 + _TAP_STEP * int(control["tap"])
        per_volt = float(control["pt_ratio"]) / (1000 * near.kv) * (math.sqrt(3) if len(winding) == 1 else 1)
        ohms = complex(control["compensator"]) * float(control["pt_ratio"]) / float(control["ct_amperes"])
        changers.append(
            changer := TapChanger(
                winding,
                target_pu=float(control["volts"]) * per_volt,
                band_pu=float(control["band"]) * per_volt,
                compensation_ohm=ohms,
                ganged=control["ganged"] == "1",
                tap=tap,
                step=_TAP_STEP,
            )
        )
        for moved in map(phases.index, phases if changer.ganged else winding[0]):
            ratio[moved, moved] = tap
            ratio[moved, [*map(phases.index, winding[1:])]] = 1 - tap
    return wired(
        f"{near.name}-{near.name}r",
        (near.name, f"{near.name}r"),
        phases,
        _REGULATOR_OHM * np.eye(len(phases)),
        transformer=True,
        regulator=True,
        windings={"ratio": ratio.tolist(), "tap_changers": changers},
    )
