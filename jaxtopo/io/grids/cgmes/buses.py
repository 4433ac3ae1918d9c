"""The buses of a model, which are its connectivity nodes or else its topological nodes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.cgmes.items import Item, Model, names
from jaxtopo.io.grids.draft import Draft

MIN_KV = 0.001
MAX_KV = 1500
"""Above any grid's. A nominal voltage past it is in volts."""

_NODES = ("ConnectivityNode", "TopologicalNode")
_ALL_FILES = "give all of the model's files, with its topology (TP) profile and its boundary set"


class Place(NamedTuple):
    """Where a terminal is. `live` tells whether it is connected and its equipment in service."""

    terminal: Item
    node: Item
    bus: str
    live: bool
    phases: str


class Buses:
    """Adds the buses to a draft, and tells where equipment is.

    Attributes:
        boundaries: The buses at which the model meets that of another operator.
    """

    def __init__(self, model: Model, draft: Draft) -> None:
        self._model, self._draft, self._missing = model, draft, dict[str, Item]()
        self._inner: dict[Item, Item] = {}
        self._nodes = {each: node for each in model.of("Terminal") if (node := self._node(each))}
        used = dict.fromkeys(self._nodes.values())
        nodes = [*(each for each in model.items.values() if each in used), *self._missing.values()]
        outer = names(filter(self._is_boundary, nodes))
        self._names = names(each for each in nodes if each not in outer)
        self._names |= {node: f"boundary:{name}" for node, name in outer.items()}
        self.boundaries = {self._names[node] for node in outer}
        voltages = self._voltages(nodes)
        for node in nodes:
            if node not in voltages:
                raise node.error(f"nothing tells its BaseVoltage; {_ALL_FILES}")
            draft.add_bus(self._names[node], voltages[node], node.mrid)
        draft.notes.about(
            "Nodes that none of the files defines count as boundaries",
            (self._names[node] for node in self._missing.values()),
        )

    def places(self, equipment: Item, count: int, *, dangling: bool = False) -> list[Place]:
        """Where its terminals are. Nowhere if one is on no node, as it may be if `dangling` or off."""
        terminals, serves = self._model.terminals(equipment), self.in_service(equipment)
        loose = [each for each in terminals if each not in self._nodes]
        if len(terminals) == count and not loose:
            return [self._place(each, serves) for each in terminals]
        if serves and terminals and (len(terminals) > count or not dangling):
            if len(terminals) != count:
                raise equipment.error(f"it has {len(terminals)} terminals in place of {count}; correct that")
            if any(each.flag("connected") is not False for each in loose):
                raise equipment.error(f"one of its terminals is on no node; {_ALL_FILES}")
        self._draft.notes.add("Equipment that lacks a terminal on a node is left out", equipment.name)
        return []

    def in_service(self, equipment: Item) -> bool:
        """Whether it takes part in a power flow."""
        terminals = self._model.terminals(equipment)
        # A solved status is also false for what is only dark, so it counts where no state is given.
        given = "open" in equipment.facts or any("connected" in each.facts for each in terminals)
        serves = equipment.flag("inService", *(() if given else ("Sv.inService",)), "normallyInService")
        return False not in (serves, equipment.flag("networkAnalysisEnabled"))

    def topological(self, place: Place) -> Item | None:
        """The topological node of a terminal."""
        found = (self._model.find(each, "TopologicalNode") for each in (place.terminal, place.node))
        return next(filter(None, found), None)

    def solved_kv(self, place: Place) -> float:
        """The voltage at a terminal in the SV profile, and zero if it has none."""
        return max(node.number("Sv.v", 0), 0) if (node := self.topological(place)) else 0

    def bus(self, terminal: Item) -> str | None:
        """The bus of a terminal."""
        return self._names[self._nodes[terminal]] if terminal in self._nodes else None

    def _place(self, terminal: Item, serves: bool) -> Place:
        code, node = terminal.choice("phases") or "ABC", self._nodes[terminal]
        if code != "none" and not set(code) <= set("ABCN"):
            raise terminal.error(f"phases {code} are not read; state them among A, B, C and N", "phases")
        phases = "".join(each for each in PHASES if each.upper() in code) or PHASES
        return Place(
            terminal, node, self._names[node], serves and terminal.flag("connected") is not False, phases
        )

    def _node(self, terminal: Item) -> Item | None:
        stated = [key for key in _NODES if key in terminal.facts]
        for key in stated:
            if (node := self._model.find(terminal, key)) and node.kind in _NODES:
                # A terminal with only a topological node must still meet those on its connectivity nodes.
                inner = self._model.referring(key, node) if key == "TopologicalNode" else ()
                return self._first_connectivity_node(node, inner)
        if not stated:
            return None
        mrid, fact = terminal.text(stated[0]), terminal.facts[stated[0]]
        return self._missing.setdefault(mrid, Item(mrid, stated[0], fact.profile, fact.line))

    def _first_connectivity_node(self, node: Item, inner: Iterable[Item]) -> Item:
        if node not in self._inner:
            found = (
                each if each.kind == "ConnectivityNode" else self._model.find(each, "ConnectivityNode")
                for each in inner
            )
            wired = (each for each in found if each and self._model.referring("ConnectivityNode", each))
            self._inner[node] = next(wired, node)
        return self._inner[node]

    def _is_boundary(self, node: Item) -> bool:
        points = self._model.referring("ConnectivityNode", node)
        return bool(
            node.mrid in self._missing
            or node.flag("boundaryPoint")
            or "Boundary" in node.profile.stated("profile")
            or any(each.kind == "BoundaryPoint" for each in points)
        )

    def _voltages(self, nodes: list[Item]) -> dict[Item, float]:
        """Each node's own, or else that of what is on it, or else that of a neighbour."""
        model, neighbours = self._model, defaultdict(list)
        found = {node: kv for node in nodes if (kv := base_kv(model, node))}
        for terminal, node in self._nodes.items():
            equipment = model.linked(terminal, "ConductingEquipment")
            ends = [each for each in model.referring("Terminal", terminal) if "ratedU" in each.facts]
            if equipment and not ends:
                neighbours[node].append(equipment)
                neighbours[equipment].append(node)
            for each in (terminal, *(ends or filter(None, [equipment]))) if node not in found else ():
                if kv := base_kv(model, each):
                    found.setdefault(node, kv)
        reached = list(found)
        for one in reached:
            for other in (each for each in neighbours[one] if each not in found):
                found[other] = found[one]
                reached.append(other)
        return found


def base_kv(model: Model, item: Item) -> float | None:
    """The nominal voltage that an object states, itself or through what contains it."""
    around = [item]
    for each in around:
        if (base := model.find(each, "BaseVoltage")) and base.has("nominalVoltage"):
            if (kv := base.positive("nominalVoltage")) > MAX_KV:
                raise base.error(
                    f"{kv:g} kV cannot be, so the model is in volts; export it as CGMES, in kV and MW"
                )
            if kv < MIN_KV:
                raise base.error(f"{kv:g} kV cannot be; state nominalVoltage in kV")
            return kv
        keys = ("ConnectivityNodeContainer", "EquipmentContainer", "VoltageLevel", "TopologicalNode")
        # A bay, its voltage level, and as much again through a topological node.
        around += filter(None, (model.find(each, key) for key in keys if len(around) < 8))
    return None
