"""Some networks of a split as a grid of their own.

It has their transformers, whose far sides become its sources, and the ways to a few meters behind each cut
below. All else is one unmetered load where it branches off.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.fleet.splitting import GUESTS, Split
from jaxtopo.grid import Bus, Grid, Load
from jaxtopo.grid.wiring import PHASES

_POWERS = ("load_kw", "load_kvar", "generation_kw", "capacitor_kvar")


class Part(NamedTuple):
    """A grid, and the positions that the buses whose readings it takes have in the whole one."""

    grid: Grid
    read: Int[np.ndarray, " some"]


class Parts:
    """Makes each in a time that follows its own size."""

    def __init__(self, split: Split) -> None:
        graph = split.graph
        self._split, self._parent, self._children = split, graph.parent.tolist(), defaultdict(list)
        self._depth = np.zeros(len(graph.bus) + 1, dtype=int)
        for node, above in enumerate(self._parent):
            self._depth[node] = self._depth[above] + 1
            self._children[above].append(node)
        powers = np.column_stack([split.grid.bus_values(name) for name in _POWERS])[graph.bus]
        self._beyond: Float[np.ndarray, "nodes powers"] = powers
        for node, above in reversed(list(enumerate(self._parent))):
            if above < len(powers):
                powers[above] += powers[node]

    def of(self, networks: Collection[int], pinned: Mapping[str, bool] | None = None) -> Part:
        """With the lines in `pinned` certain to be in those states."""
        split, graph, grid = self._split, self._split.graph, self._split.grid
        root, owned = len(graph.bus), [bus for network in networks for bus in split.buses_of[network]]
        own = set(graph.node[owned].tolist()) - {root}
        above = {self._parent[node] for node in own} - own
        busbars = above & split.cuts
        above |= {self._parent[node] for node in busbars}
        # A busbar is a cut below these networks if what hangs there is another's.
        below = ({child for node in own for child in self._children[node]} | own) & split.cuts
        guests = [guest for node in below if node + 1 not in own for guest in self._guests(node, own)]
        nodes = (own | above) - {root}
        for node in guests:
            while node not in nodes:
                nodes.add(node)
                node = self._parent[node]

        sources = {node for node in above - busbars - {root} if self._parent[node] not in nodes}
        joining = split.lines[graph.tree_line[sorted(nodes - own - sources)]].tolist()
        states = dict.fromkeys((grid.line_names[line] for line in joining), True) | dict(pinned or {})
        positions = sorted({*joining, *(line for network in networks for line in split.lines_of[network])})
        lines = [grid.lines[line] for line in positions]
        buses = np.unique(grid.ends[positions])
        part = Grid(
            (self._bus(bus, nodes, sources) for bus in buses.tolist()),
            (
                replace(one, closed=states[one.name], prior=float(states[one.name]))
                if one.name in states
                else one
                for one in lines
            ),
        )
        unread = graph.bus[sorted(nodes - own - above - set(guests))]
        return Part(part, np.setdiff1d(buses, unread))

    def _guests(self, busbar: int, own: set[int]) -> list[int]:
        """The nearest nodes behind it that have a few meters of another network."""
        graph = self._split.graph
        nodes = np.arange(busbar, graph.subtree_end[busbar])
        meters = self._split.meters[graph.bus[nodes]] * [node not in own for node in nodes.tolist()]
        order = np.lexsort((self._depth[nodes], np.maximum(meters, GUESTS)))
        return list(nodes[order][(meters[order] > 0) & (np.cumsum(meters[order]) - meters[order] < GUESTS)])

    def _bus(self, index: int, nodes: set[int], sources: set[int]) -> Bus:
        grid = self._split.grid
        bus, node = grid.buses[index], int(self._split.graph.node[index])
        if node in sources:
            return Bus(bus.name, bus.kv, source=True, position=bus.position, aliases=bus.aliases)
        rest = (
            self._beyond[[one for one in self._children[node] if one not in nodes]] if node in nodes else ()
        )
        if not np.any(rest):
            return bus
        more = dict(zip(_POWERS, np.sum(rest, axis=0).tolist(), strict=True))
        loads, phases = bus.loads, grid.bus_phases[index] if grid.unbalanced else [PHASES]
        if grid.has_phases:
            loads = loads or (Load(PHASES, abs(bus.load_kw)),) * bool(bus.load_kw)
            loads += tuple(Load(one, abs(more["load_kw"]) / len(phases), f"beyond {one}") for one in phases)
        return replace(bus, loads=loads, **{name: getattr(bus, name) + more[name] for name in _POWERS})
