"""A pandapower net as a grid. The net is only read, and pandapower is not imported."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower.branches import add_branches
from jaxtopo.io.grids.pandapower.buses import SHUNT_TABLES, add_buses
from jaxtopo.io.grids.rows import Tables, rows

_UNMODELLED = ("storage", "dcline", "tcsc", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
TABLES = (
    *("bus", "ext_grid", "line", "switch", "trafo", "trafo3w", "impedance", *SHUNT_TABLES, *_UNMODELLED),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
)

Controllers = Mapping[str, Mapping[str, Any]]
"""The attributes of each controller in service, by its name."""


def from_net(net: Tables, controllers: Controllers | None = None) -> ImportedGrid:
    """The grid of a net, with these controllers in place of its own."""
    if controllers is None:
        serving = (row for row in rows(net, "controller") if row.in_service)
        controllers = {row.name: getattr(row.cells.get("object"), "__dict__", {}) for row in serving}
    draft = Draft()
    add_buses(draft, net)
    add_branches(draft, net, set(_tap_controlled(controllers, draft.notes)))
    draft.notes.about(
        "Storage, DC links and power-electronic devices are left out",
        (row.name for table in _UNMODELLED for row in rows(net, table) if row.in_service),
    )
    return draft.finish()


def _tap_controlled(controllers: Controllers, notes: Notes) -> Iterator[str]:
    """The transformers whose taps move. Attributes have had several names over pandapower's versions."""
    for name, state in controllers.items():
        if "tap_pos" in (state.get("variable"), state.get("output_variable")) or (
            state.keys() & {"trafobus", "controlled_bus"} and "shunt_index" not in state
        ):
            table = _first(state, ("output_element", "element", "trafotable", "trafotype"))
            table = {"2W": "trafo", "3W": "trafo3w", "None": "trafo"}.get(str(table), table)
            indices = _first(state, ("output_element_index", "element_index", "tid", "transformer_index"))
            yield from (f"{table}:{index}" for index in np.ravel(np.asarray(indices, dtype=object)))
        else:
            notes.add("Controllers that move no tap are not run", name)


def _first(state: Mapping[str, Any], keys: Iterable[str]) -> Any:
    return next((state[key] for key in keys if state.get(key) is not None), None)
