"""The candidates of a pandapower net: lines, transformers, impedances and bus-to-bus switches."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Line
from jaxtopo.io.grids.imported import passive
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower import wirings
from jaxtopo.io.grids.pandapower.rows import Net, Row, rows
from jaxtopo.io.grids.pandapower.wirings import short_circuit
from jaxtopo.io.grids.star import star_legs
from jaxtopo.io.grids.wirings import line_wiring

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_SIDES = ("hv", "mv", "lv")
# pandapower's power flow splits a switch's z_ohm by r/x = 2.
_SWITCH_ANGLE = complex(2, 1) / math.sqrt(5)


class Branches:
    """Reads `lines`, their `phase_notes`, and the `star_points` that three-winding transformers add."""

    def __init__(self, net: Net, kv: dict[str, float], controlled: Collection[str], notes: Notes) -> None:
        self.lines: list[Line] = []
        self.star_points: list[Bus] = []
        self.phase_notes = Notes()
        self._kv, self._controlled, self._notes = kv, controlled, notes
        self._hertz = float(net.get("f_hz") or 50)
        self._switches: dict[str, list[Row]] = defaultdict(list)
        couplers = list(self._sort_switches(net))
        for table, read in (
            ("line", self._line),
            ("trafo", self._trafo),
            ("trafo3w", self._trafo3w),
            ("impedance", self._impedance),
        ):
            for row in rows(net, table):
                read(row, self._switches.pop(row.name, []))
        for row in couplers:
            ends = row.bus("bus", kv), row.bus("element", kv)
            ohms = row.number("z_ohm", 0) * _SWITCH_ANGLE
            self._add(row.name, row, [row], ends, ohms, wiring=line_wiring(ohms, ohms))
        notes.about(
            "Switches of elements that the net does not have are left out",
            (row.name for switches in self._switches.values() for row in switches),
        )

    def _sort_switches(self, net: Net) -> Iterator[Row]:
        """File each switch under its element, and yield those between two buses."""
        for row in rows(net, "switch"):
            kind = row.cells.get("et")
            if kind == "b":
                yield row
            elif kind in _SWITCHED:
                self._switches[f"{_SWITCHED[kind]}:{int(row.number('element'))}"].append(row)
            else:
                raise InputError(f'switch {row.index}: et is "{kind}"; it must be "b", "l", "t" or "t3"')

    def _add(
        self, name: str, row: Row, switches: list[Row], ends: tuple[str, str], ohms: complex, **fields: Any
    ) -> None:
        if ends[0] == ends[1]:
            self._notes.add("Elements with both ends on one bus are left out", name)
            return
        closed = row.in_service and all(switch.cells.get("closed", True) for switch in switches)
        r_ohm, x_ohm = passive(name, ohms, self._notes)
        self.lines.append(Line(name, *ends, r_ohm, x_ohm, switch=bool(switches), closed=closed, **fields))

    def _line(self, row: Row, switches: list[Row]) -> None:
        ends = row.bus("from_bus", self._kv), row.bus("to_bus", self._kv)
        km, parallel = row.number("length_km"), row.positive("parallel", 1)
        ohms = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km")) * km / parallel
        siemens = 2 * math.pi * self._hertz * row.number("c_nf_per_km", 0) * 1e-9 * km * parallel
        kv = self._kv[ends[0]]
        wiring = wirings.line(row, ohms, km / parallel, kv, self.phase_notes)
        self._add(row.name, row, switches, ends, ohms, charging_kvar=1000 * siemens * kv**2, wiring=wiring)

    def _impedance(self, row: Row, switches: list[Row]) -> None:
        ends = row.bus("from_bus", self._kv), row.bus("to_bus", self._kv)
        forward = complex(row.number("rft_pu"), row.number("xft_pu"))
        if forward != complex(row.number("rtf_pu", forward.real), row.number("xtf_pu", forward.imag)):
            self._notes.add("Impedances that differ by direction take their from-to value", row.name)
        kv, mva = self._kv[ends[0]], row.positive("sn_mva")
        ohms = forward * kv**2 / mva
        wiring = wirings.impedance(row, ohms, kv**2 / mva, self.phase_notes)
        self._add(row.name, row, switches, ends, ohms, transformer=kv != self._kv[ends[1]], wiring=wiring)

    def _trafo(self, row: Row, switches: list[Row]) -> None:
        high, low = row.bus("hv_bus", self._kv), row.bus("lv_bus", self._kv)
        per_unit, mva, parallel = short_circuit(row, ""), row.positive("sn_mva"), row.positive("parallel", 1)
        kv = self._kv[high] * row.positive("vn_lv_kv") / self._kv[low]
        self._add(
            row.name,
            row,
            switches,
            (high, low),
            per_unit / mva / parallel * kv**2,
            transformer=True,
            regulator=self._moves(row),
            wiring=wirings.trafo(
                row, kv**2 / mva / parallel, self._kv[high], self._kv[low], self.phase_notes
            ),
        )

    def _trafo3w(self, row: Row, switches: list[Row]) -> None:
        buses = {side: row.bus(f"{side}_bus", self._kv) for side in _SIDES}
        mva = {side: row.positive(f"sn_{side}_mva") for side in _SIDES}
        # vk_hv is measured from hv to mv, vk_mv from mv to lv and vk_lv from lv to hv, at the lesser rating.
        z12, z23, z13 = (
            short_circuit(row, f"_{side}") / min(mva[side], mva[other])
            for side, other in zip(_SIDES, ("mv", "lv", "hv"), strict=True)
        )
        kv = self._kv[buses["hv"]]
        self.star_points.append(Bus(row.name, kv))
        self._notes.add("Three-winding transformers become three candidates around a new bus", row.name)
        for side, leg in zip(_SIDES, star_legs(z12, z13, z23), strict=True):
            bus = buses[side]
            self._add(
                f"{row.name}:{side}",
                row,
                [switch for switch in switches if switch.bus("bus", self._kv) == bus],
                (bus, row.name),
                leg * (kv if side == "hv" else row.positive(f"vn_{side}_kv")) ** 2,
                transformer=True,
                regulator=self._moves(row) and side == row.cells.get("tap_side", "hv"),
                wiring=wirings.star_leg(row, side, leg * self._kv[bus] ** 2, self._kv[bus], self.phase_notes),
            )

    def _moves(self, row: Row) -> bool:
        return row.name in self._controlled or bool(row.cells.get("oltc"))
