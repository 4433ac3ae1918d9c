"""The buses of a PowSyBl network: CIM's connectivity nodes, or else its topological nodes."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.rows import Row, Tables, rows

Place = tuple[int | str, int | str]
"""A voltage level, and one of its nodes or buses."""


def names(elements: Iterable[Row]) -> dict[int | str, str]:
    """For each id, the element's name if no other has that, and else the id. Ids are mostly UUIDs."""
    stated = {row.index: str(row.cells.get("name", "")).strip() for row in elements}
    counts = Counter([*stated.values(), *(index for index, name in stated.items() if index != name)])
    return {index: name if name and counts[name] == 1 else str(index) for index, name in stated.items()}


def is_terminal(switch: Row) -> bool:
    """Whether PowSyBl made this switch up, to stand for a terminal that is disconnected."""
    return str(switch.cells.get("CGMES.isCreatedForDisconnectedTerminal")).lower() == "true"


class Nodes:
    """Adds the buses to a draft, and tells where each terminal is."""

    def __init__(self, network: Any, tables: Tables, draft: Draft) -> None:
        levels = {row.index: row for row in rows(tables, "voltage_levels")}
        self._detailed = {
            level for level, row in levels.items() if row.cells["topology_kind"] == "NODE_BREAKER"
        }
        self._draft, self._kv = draft, {level: row.positive("nominal_v") for level, row in levels.items()}
        self._joined = DisjointSet()
        self._disconnected: set[Place] = set()
        for level in self._detailed:
            pairs = network.get_node_breaker_topology(level).internal_connections[["node1", "node2"]]
            for pair in pairs.to_numpy().tolist():
                self._join(*((level, node) for node in pair))
        for row in filter(is_terminal, rows(tables, "switches")):
            ends = self._place(row, "1"), self._place(row, "2")
            self._join(*ends)
            self._disconnected.update(ends if row.cells["open"] else ())

        found = {self._root(self._place(row, "")): row for row in rows(tables, "busbar_sections")}
        # The node that stays is the connectivity node, which other terminals are on too.
        self._disconnected -= {self._place(row, "") for row in found.values()}
        for row in rows(tables, "bus_breaker_view_buses"):
            if (level := row.cells["voltage_level_id"]) not in self._detailed:
                found[self._root((level, row.index))] = row
        called = names(found.values())
        self._buses = {place: called[row.index] for place, row in found.items()}
        for row in found.values():
            draft.add_bus(called[row.index], self._kv[row.cells["voltage_level_id"]], str(row.index))

    def terminal(self, row: Row, side: str = "") -> tuple[str, bool]:
        """The bus at one side of an element, and whether the terminal there is connected."""
        place = self._place(row, side)
        # At a connectivity node, PowSyBl's flag would also tell of the switches around it.
        stated = place[0] in self._detailed or row.cells.get(f"connected{side}", True)
        if (root := self._root(place)) not in self._buses:
            self._buses[root] = "{}:{}".format(*root)
            self._draft.add_bus(self._buses[root], self._kv[root[0]])
        return self._buses[root], bool(stated) and place not in self._disconnected

    def _place(self, row: Row, side: str) -> Place:
        level = row.cells.get(f"voltage_level{side}_id") or row.cells["voltage_level_id"]
        return level, row.cells[f"node{side}" if level in self._detailed else f"bus_breaker_bus{side}_id"]

    def _root(self, place: Place) -> Place:
        self._joined.add(place)
        return self._joined[place]

    def _join(self, one: Place, other: Place) -> None:
        self._joined.merge(self._root(one), self._root(other))
