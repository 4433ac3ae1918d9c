"""What a state remembers of its grid, to tell a corrected grid from one whose buses mean something else."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxtopo.grid import Grid


class Connections(NamedTuple):
    """The two buses of each line by its name, and the sources."""

    ends: dict[str, list[str]]
    sources: list[str]

    @classmethod
    def of(cls, grid: Grid) -> "Connections":
        """Those of a grid."""
        ends = {line.name: sorted((line.from_bus, line.to_bus)) for line in grid.lines}
        return cls(ends, [bus.name for bus in grid.buses if bus.source])

    def contradiction(self, new: "Connections") -> str | None:
        """Why the other is not this grid. Buses may come and go, also within a line, and lines be renamed."""
        buses = [{bus for pair in one.ends.values() for bus in pair} for one in (self, new)]
        shared = buses[0] & buses[1]
        for name, (a, b) in self.ends.items():
            c, d = new.ends.get(name, (a, b))
            if (a, b) != (c, d) and {a, b, c, d} <= shared:
                return f'line "{name}" joined buses "{a}" and "{b}", and now joins "{c}" and "{d}"'
        for one, other, tense in (
            (self, new, "were joined, and are not now"),
            (new, self, "are joined, and were not"),
        ):
            links = other._links(shared)
            for a, b in one.ends.values():
                if {a, b} <= shared and not links[a] & links[b]:
                    return f'buses "{a}" and "{b}" {tense}'
        # A source that is given its impedance moves to a new bus, which is no contradiction.
        if (moved := set(self.sources) ^ set(new.sources)) and moved <= shared:
            return f'bus "{min(moved)}" is a source in only one of the two'
        return None

    def _links(self, shared: Collection[str]) -> dict[str, set[int]]:
        """For each shared bus, its lines. Those that meet at any other bus count as one."""
        pairs, others = list(self.ends.values()), dict[str, int]()
        meetings = [
            (line, others.setdefault(bus, line))
            for line, pair in enumerate(pairs)
            for bus in pair
            if bus not in shared
        ]
        rows, columns = np.array(meetings, dtype=int).reshape(-1, 2).T
        graph = coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(pairs),) * 2)
        links: dict[str, set[int]] = {bus: set() for bus in shared}
        for pair, label in zip(pairs, connected_components(graph, directed=False)[1].tolist(), strict=True):
            for bus in filter(links.__contains__, pair):
                links[bus].add(label)
        return links
