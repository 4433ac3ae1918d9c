"""Which buses of a grid are verified together.

Parts that share no bus always are apart. One with several transformers that feed networks, or with more
meters than a search takes unpooled, is also cut at its busbars, wherever no loop crosses the cut.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import Graph, build_graph, energized
from jaxtopo.likelihoods.field.pooling import UNPOOLED

GUESTS = 4
"""The meters behind a cut that are read again for the network above it."""

# Feeders of one busbar are bundled until they have this many meters.
_FEWEST = 16
# A transformer feeds a network, and not a few services, if it has so many meters, and lines in a row.
_STREET_METERS, _STREET_LINES = 5, 2


@dataclass(frozen=True, eq=False)
class Split:
    """The networks of a grid.

    Attributes:
        lines: Those that may be closed, and lead to a source.
        graph: That of those lines.
        bus_owner: Each bus's network, or -1. A source belongs to the first that it feeds.
        line_owner: Each line's.
        cuts: The nodes of `graph` at which networks start below a transformer.
        meters: How many each bus has.
    """

    grid: Grid
    lines: Int[np.ndarray, " usable"]
    graph: Graph
    names: tuple[str, ...]
    bus_owner: Int[np.ndarray, " buses"]
    line_owner: Int[np.ndarray, " lines"]
    cuts: frozenset[int]
    meters: Int[np.ndarray, " buses"]

    @cached_property
    def buses_of(self) -> dict[int, list[int]]:
        """By network."""
        return _members(self.bus_owner)

    @cached_property
    def lines_of(self) -> dict[int, list[int]]:
        """By network."""
        return _members(self.line_owner)


def split(
    grid: Grid,
    prior: Float[np.ndarray, " lines"],
    meters: Int[np.ndarray, " buses"],
    uncut: Collection[int] = (),
) -> Split:
    """Given each line's probability of being closed, and the number of meters at each bus.

    All that lies beyond a bus in `uncut` stays together.
    """
    live = energized(grid.source, grid.ends[prior > 0])
    lines = np.flatnonzero((prior > 0) & live[grid.ends].all(axis=1))
    graph = build_graph(grid.source, grid.ends[lines], grid.recorded[lines])
    island = _groups(grid.ends[lines], grid.n_buses)
    if not len(graph.bus):
        raise InputError("every line from a source has a prior of 0; raise one")
    first, cuts = _cut(grid, graph, meters[graph.bus], island[graph.bus])

    for node in (graph.node[bus] for bus in uncut if graph.node[bus] < len(first) and live[bus]):
        beyond = first[node : graph.subtree_end[node]]
        first = np.where(np.isin(first, beyond), beyond.min(), first)

    def on_island(nodes: Int[np.ndarray, " some"]) -> Int[np.ndarray, " nodes"]:
        return np.bincount(island[graph.bus[nodes]], minlength=grid.n_buses)[island[graph.bus]]

    small = np.bincount(island, meters)[island[graph.bus]] <= UNPOOLED
    small &= on_island(np.array([*cuts], int)) < 2
    # Cutting gains nothing if all meters stay on one side.
    whole = small | (on_island(np.unique(first[meters[graph.bus] > 0])) < 2)
    whole |= np.isin(island[graph.bus], [island[bus] for bus in uncut if grid.source[bus]])
    _, starts, same = np.unique(island[graph.bus], return_index=True, return_inverse=True)
    starts, owner = np.unique(np.where(whole, starts[same], first), return_inverse=True)

    # A line belongs to the end that is further from the sources.
    ends = np.where(grid.source[grid.ends[lines]], -1, graph.node[grid.ends[lines]]).max(axis=1)
    bus_owner, line_owner = np.full(grid.n_buses, -1), np.full(grid.n_lines, -1)
    line_owner[lines] = np.append(owner, -1)[ends]
    for line in sorted(lines[ends >= 0], key=line_owner.__getitem__, reverse=True):
        bus_owner[grid.ends[line]] = line_owner[line]
    bus_owner[graph.bus] = owner
    cuts = {node for node in cuts if not whole[node]}
    names = _names(grid, graph, lines, starts, cuts)
    return Split(grid, lines, graph, names, bus_owner, line_owner, frozenset(cuts), meters)


def _cut(
    grid: Grid,
    graph: Graph,
    meters: Int[np.ndarray, " nodes"],
    island: Int[np.ndarray, " nodes"],
) -> tuple[Int[np.ndarray, " nodes"], set[int]]:
    """For each node the first one of its network; and the busbars that networks start at."""
    root, parent, kv = len(graph.bus), graph.parent.tolist(), grid.bus_values("kv")
    block, looped = _blocks(graph, parent)
    busbar = kv[graph.bus] < 0.9 * kv[graph.head[graph.tree_line]]

    # From the leaves up. A feeder is all that hangs from a busbar in one block; those of sources go by their
    # island, as a negative number. A start of -1 is that of the parent.
    count, height, feeders = meters.tolist(), [0] * (root + 1), defaultdict[int, dict[int, list[int]]](dict)
    start, cuts = np.arange(root), set[int]()

    def bundle(hanging: list[list[int]]) -> int:
        # Meters at the end of a single line can be placed only against others, so those stay together.
        bundles = _bundles(
            [(sum(count[one] for one in nodes if height[one]), nodes) for nodes in hanging[::-1]]
        )
        for nodes in bundles:
            start[nodes] = min(nodes)
        return min(bundles[0])

    for node in reversed(range(root)):
        hanging = list(feeders.pop(node, {}).values())
        beyond = sum(count[one] for nodes in hanging for one in nodes)
        if beyond >= (_STREET_METERS if height[node] >= _STREET_LINES else 2 * _FEWEST):
            cuts.add(node)
            first = bundle(hanging)
            if not looped[node]:
                # The busbar and its transformer go with the first bundle.
                start[np.flatnonzero(start[node : graph.subtree_end[node]] == first) + node] = node
            count[node] = GUESTS + count[node] * looped[node]
        else:
            count[node] += beyond
            start[[one for nodes in hanging for one in nodes]] = -1
        above = parent[node]
        height[above] = max(height[above], height[node] + 1)
        if node in cuts and not looped[node]:
            if above != root:
                count[above] += count[node]
        elif above == root or (busbar[above] and block[node] != block[above]):
            feeders[above if above != root else -1 - island[node]].setdefault(block[node], []).append(node)
        else:
            count[above], start[node] = count[above] + count[node], -1
    for hanging_from_sources in feeders.values():
        bundle(list(hanging_from_sources.values()))
    for node in np.flatnonzero(start < 0).tolist():
        start[node] = start[parent[node]]
    return start, cuts


def _bundles(feeders: list[tuple[int, list[int]]]) -> list[list[int]]:
    """The nodes of each, from the meters and the nodes of the feeders. What is left joins the smallest."""
    full, count, nodes = [one for one in feeders if one[0] >= _FEWEST], 0, list[int]()
    for meters, more in (one for one in feeders if one[0] < _FEWEST):
        count, nodes = count + meters, nodes + more
        if count >= _FEWEST:
            full.append((count, nodes))
            count, nodes = 0, []
    smallest, *others = sorted(full) or [(0, [])]
    return sorted([smallest[1] + nodes, *(own for _, own in others)], key=min)


def _blocks(graph: Graph, parent: list[int]) -> tuple[Int[np.ndarray, " nodes"], Bool[np.ndarray, " nodes"]]:
    """A number that two nodes share if some loop has the lines of both; and whether any has a node's line."""
    root, pairs = len(parent), []
    for ends in graph.node[np.column_stack([graph.tail, graph.head])[graph.chords]].tolist():
        loop = []
        for node, other in (ends, ends[::-1]):
            while node != root and not node <= other < graph.subtree_end[node]:
                loop.append(node)
                node = parent[node]
        pairs += [(loop[0], node) for node in loop]
    return _groups(np.array(pairs, dtype=int).reshape(-1, 2), root), np.isin(np.arange(root), pairs)


def _groups(pairs: Int[np.ndarray, "some 2"], count: int) -> Int[np.ndarray, " count"]:
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def _names(
    grid: Grid,
    graph: Graph,
    lines: Int[np.ndarray, " usable"],
    starts: Int[np.ndarray, " networks"],
    cuts: set[int],
) -> tuple[str, ...]:
    """That of its source or busbar; and where several share that, of its first line too."""
    own = np.isin(starts, list(cuts))
    buses = np.where(own, graph.bus[starts], graph.head[graph.tree_line[starts]])
    firsts, shared = (
        lines[graph.tree_line[np.minimum(starts + own, len(graph.bus) - 1)]],
        np.bincount(buses) > 1,
    )
    return tuple(
        grid.bus_names[bus] + f" / {grid.line_names[line]}" * int(shared[bus])
        for bus, line in zip(buses.tolist(), firsts.tolist(), strict=True)
    )


def _members(owner: Int[np.ndarray, " all"]) -> dict[int, list[int]]:
    members = defaultdict(list)
    for index, network in enumerate(owner.tolist()):
        members[network].append(index)
    return members
