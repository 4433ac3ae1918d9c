"""A pandapower net as a grid. The net is only read, and pandapower is not imported."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower.branches import add_branches
from jaxtopo.io.grids.pandapower.buses import SHUNT_TABLES, add_buses
from jaxtopo.io.grids.pandapower.options import Options
from jaxtopo.io.grids.pandapower.sources import add_sources
from jaxtopo.io.grids.rows import Row, Tables, rows

_UNMODELLED = (
    *("dcline", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "line_dc"),
)
TABLES = (
    *("bus", "ext_grid", "line", "switch", "trafo", "trafo3w", "impedance", *SHUNT_TABLES, *_UNMODELLED),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
)
_BUS_COLUMNS = {"bus", "from_bus", "hv_bus"}

Controllers = Mapping[str, Mapping[str, Any]]
"""The attributes of each controller in service, by its name."""


def from_net(net: Tables, controllers: Controllers | None = None) -> ImportedGrid:
    """The grid of a net, with these controllers in place of its own."""
    if controllers is None:
        serving = (row for row in rows(net, "controller") if row.in_service)
        controllers = {row.name: getattr(row.cells.get("object"), "__dict__", {}) for row in serving}
    for name, table in net.items():
        if name not in TABLES and isinstance(table, pd.DataFrame) and holds_elements(table.columns):
            refuse_any(rows(net, name))
    draft, options = Draft(), Options.of(net)
    add_buses(draft, net, options)
    add_sources(draft, net)
    add_branches(draft, net, options, set(_tap_controlled(controllers, draft.notes)))
    draft.notes.about(
        "DC links and power-electronic devices are left out",
        (row.name for table in _UNMODELLED for row in rows(net, table) if row.in_service),
    )
    return draft.finish()


def holds_elements(columns: Collection[str]) -> bool:
    """Whether a table with these columns is a part of the network, unlike those of costs or of results."""
    return "in_service" in columns and not _BUS_COLUMNS.isdisjoint(columns)


def refuse_any(elements: Iterable[Row]) -> None:
    """Refuse elements of a kind that is not read, such as a `tcsc`, unless they are out of service."""
    for row in elements:
        if row.in_service:
            raise InputError(
                f"{row.table} {row.index}: this kind of element cannot be read; "
                "put it out of service, or state it as an impedance, a load or a shunt"
            )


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
