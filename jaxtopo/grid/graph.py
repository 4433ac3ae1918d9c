"""A grid as a reference tree plus a few loops, with all sources merged into one root."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, depth_first_order, minimum_spanning_tree


@dataclass(frozen=True, eq=False)
class Graph:
    """The structure that all topologies of a grid share.

    `nodes` are the buses other than sources, in depth-first order along the reference tree, so that
    the subtree of node i is the range from i to `subtree_end[i]`.

    Attributes:
        bus: Each node's index among the buses.
        node: Each bus's index among the nodes; the sources share the last index, `len(bus)`.
        tree_line: The line from each node towards the root.
        chords: The lines off the tree, one for each loop.
        subtree_end: One past the last node of each node's subtree.
        tail: The bus that each line leaves; a line of the tree points towards the root.
        head: The bus that it enters.
    """

    bus: Int[np.ndarray, " nodes"]
    node: Int[np.ndarray, " buses"]
    tree_line: Int[np.ndarray, " nodes"]
    chords: Int[np.ndarray, " loops"]
    subtree_end: Int[np.ndarray, " nodes"]
    tail: Int[np.ndarray, " lines"]
    head: Int[np.ndarray, " lines"]

    @cached_property
    def loops(self) -> Float[np.ndarray, "lines loops"]:
        """The fundamental loops C, with entries 0 and ±1. Each is a circulation: AᵀC = 0."""
        loops = np.zeros((len(self.tail), len(self.chords)))
        loops[self.chords, np.arange(len(self.chords))] = 1
        loops[self.tree_line] = 1.0 * self.holds(self.head[self.chords]) - self.holds(self.tail[self.chords])
        return loops

    @property
    def parent(self) -> Int[np.ndarray, " nodes"]:
        """Each node's parent on the reference tree."""
        return self.node[self.head[self.tree_line]]

    def holds(self, buses: Int[np.ndarray, " some"]) -> Bool[np.ndarray, "nodes some"]:
        """Whether each node's subtree has each of these buses."""
        node = self.node[buses]
        return (np.arange(len(self.bus))[:, None] <= node) & (node < self.subtree_end[:, None])

    def fed_by(self, lines: Bool[np.ndarray, " lines"]) -> Bool[np.ndarray, " buses"]:
        """The buses in the subtrees at the tails of these lines."""
        fed, nodes = np.zeros(len(self.node), dtype=bool), self.node[self.tail[lines]]
        for node in nodes[nodes < len(self.bus)]:
            fed[self.bus[node : self.subtree_end[node]]] = True
        return fed

    def count_beyond(self, marked: Bool[np.ndarray, " nodes"]) -> Int[np.ndarray, " nodes"]:
        """How many marked nodes each node's subtree holds, itself included."""
        running = np.append(0, np.cumsum(marked))
        return np.asarray(running[self.subtree_end] - running[:-1])


def energized(
    source: Bool[np.ndarray, " buses"], ends: Int[np.ndarray, "lines 2"]
) -> Bool[np.ndarray, " buses"]:
    """Which buses the lines with these ends join to a source."""
    links = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(source), len(source)))
    _, island = connected_components(links, directed=False)
    return np.isin(island, island[source])


def build_graph(
    source: Bool[np.ndarray, " buses"], ends: Int[np.ndarray, "lines 2"], prefer: Bool[np.ndarray, " lines"]
) -> Graph:
    """The graph of a connected grid, on a reference tree that uses preferred lines where it can."""
    root = len(source)
    merged = np.where(source[ends], root, ends)
    tree = first_tree(merged, np.argsort(~prefer, kind="stable"), root + 1)

    links = coo_array((np.ones(len(tree)), tuple(merged[tree].T)), shape=(root + 1, root + 1))
    order, above = depth_first_order(links.tocsr(), root, directed=False)
    bus = order[1:].astype(int)
    nodes = len(bus)
    node = np.full(root, nodes)
    node[bus] = np.arange(nodes)

    tail, head = ends.T.copy()
    backwards = tree[above[merged[tree, 0]] != merged[tree, 1]]
    tail[backwards], head[backwards] = head[backwards], tail[backwards]
    tree_line = tree[np.argsort(node[tail[tree]])]

    size = np.ones(nodes + 1, dtype=int)
    for child, parent in reversed(list(enumerate(node[head[tree_line]]))):
        size[parent] += size[child]
    subtree_end = np.arange(nodes) + size[:nodes]

    return Graph(bus, node, tree_line, np.setdiff1d(np.arange(len(ends)), tree), subtree_end, tail, head)


def first_tree(
    ends: Int[np.ndarray, "lines 2"], order: Int[np.ndarray, " lines"], buses: int
) -> Int[np.ndarray, " nodes"]:
    """The lines, in this order, that close no loop with those before them."""
    # A sparse matrix would add parallel lines up, and only the first of them can be on the tree.
    pairs, rank = np.unique(np.sort(ends[order], axis=1), axis=0, return_index=True)
    weights = coo_array((rank + 1.0, tuple(pairs.T.astype(np.int32))), shape=(buses, buses))
    return order[np.sort(minimum_spanning_tree(weights).data).astype(int) - 1]


def on_closed_loop(
    source: Bool[np.ndarray, " buses"], ends: Int[np.ndarray, "lines 2"], closed: Bool[np.ndarray, " lines"]
) -> Bool[np.ndarray, " lines"]:
    """The lines on loops that consist of `closed` lines alone."""
    graph = build_graph(source, ends, closed)
    return np.asarray(graph.loops[:, closed[graph.chords]].any(axis=1))
