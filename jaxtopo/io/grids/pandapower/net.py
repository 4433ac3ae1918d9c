"""A pandapower net as a grid. The net is only read, and pandapower is not imported."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.grids.imported import ImportedGrid, assemble
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower.branches import Branches
from jaxtopo.io.grids.pandapower.buses import SHUNT_TABLES, read_buses
from jaxtopo.io.grids.pandapower.rows import Net, rows

_UNMODELLED = ("storage", "dcline", "tcsc", "svc", "ssc", "vsc", "line_dc")
TABLES = ("bus", "ext_grid", "line", "switch", "trafo", "trafo3w", "impedance", *SHUNT_TABLES, *_UNMODELLED)


def from_net(net: Net, controlled: Collection[str] = ()) -> ImportedGrid:
    """The grid of a net. `controlled` names transformers whose tap controllers the net itself lacks."""
    notes = Notes()
    buses = read_buses(net, notes)
    if not any(bus.source for bus in buses):
        raise InputError("the net has no source: put an ext_grid, or a gen with slack=True, in service")
    controllers = (row.cells.get("object") for row in rows(net, "controller") if row.in_service)
    moving = {*controlled, *tap_controlled(getattr(each, "__dict__", {}) for each in controllers)}
    branches = Branches(net, {bus.name: bus.kv for bus in buses}, moving, notes)
    notes.about(
        "Storage, DC links and power-electronic devices are left out",
        (row.name for table in _UNMODELLED for row in rows(net, table) if row.in_service),
    )
    out_of_service = {str(row.index) for row in rows(net, "bus") if not row.in_service}
    imported = assemble([*buses, *branches.star_points], branches.lines, notes, out_of_service)
    return replace(imported, phase_notes=tuple(branches.phase_notes))


def tap_controlled(controllers: Iterable[Mapping[str, Any]]) -> set[str]:
    """The transformers whose taps move, given the attributes of each controller."""
    names = set()
    for controller in controllers:
        if "trafobus" in controller or controller.get("variable") == "tap_pos":
            # Before pandapower 3 the attributes were `trafotable` and `tid`.
            table = controller.get("element", controller.get("trafotable"))
            indices = controller.get("element_index", controller.get("tid"))
            names |= {f"{table}:{index}" for index in np.ravel(np.asarray(indices, dtype=object))}
    return names
