"""Which phases of which buses a topology supplies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.grid.graph import build_graph, energized


class Conductors(NamedTuple):
    """The graph whose nodes are single phases of buses, as a tree and its chords. The sources are one node.

    Attributes:
        node: The node of each phase of each bus. The last is the sources', and -1 is what nothing can supply.
        parent: Each other node's parent.
        line: The line that joins the two.
        chord_ends: The nodes that each other conductor joins.
        chord_line: Its line.
        on_loop: Whether a node has another way to the sources than through its parent.
    """

    node: Int[np.ndarray, "buses phases"]
    parent: Int[np.ndarray, " nodes"]
    line: Int[np.ndarray, " nodes"]
    chord_ends: Int[np.ndarray, "chords 2"]
    chord_line: Int[np.ndarray, " chords"]
    on_loop: Bool[np.ndarray, " nodes"]

    @property
    def live(self) -> Bool[np.ndarray, "buses phases"]:
        """What some topology supplies."""
        return self.node >= 0

    def supplied(self, b: Float[Array, " lines"]) -> Bool[Array, "buses phases"]:
        """What the lines with `b > 0` join to a source."""
        root, closed = len(self.parent), b > 0
        # Open lines cut the tree into pieces. Each node finds the top of its own, by ever longer jumps.
        top = jnp.append(jnp.where(closed[self.line], self.parent, jnp.arange(root)), root)
        top = jax.lax.fori_loop(0, root.bit_length(), lambda _, top: top[top], top)
        ends, joins = top[self.chord_ends], closed[self.chord_line]

        def spread(_: int, reached: Bool[Array, " tops"]) -> Bool[Array, " tops"]:
            return reached.at[ends].max((reached[ends].any(axis=1) & joins)[:, None])

        reached = jax.lax.fori_loop(0, len(ends), spread, jnp.arange(root + 1) == root)
        return reached[top][self.node] & self.live

    def needed(self, wanted: Bool[np.ndarray, "buses phases"]) -> Int[np.ndarray, " needed"]:
        """The lines without which no topology supplies all that is `wanted`."""
        below = np.isin(np.arange(len(self.parent) + 1), self.node[wanted])
        for child, parent in reversed(list(enumerate(self.parent.tolist()))):
            below[parent] |= below[child]
        return np.unique(self.line[below[:-1] & ~self.on_loop])


def conductors_of(
    source: Bool[np.ndarray, "buses phases"],
    ends: Int[np.ndarray, "conductors 2"],
    line: Int[np.ndarray, " conductors"],
) -> Conductors:
    """The graph of conductors with these ends, which count the phases of all buses in order."""
    live = energized(source.ravel(), ends)
    kept = live[ends].all(axis=1)
    ends, line = (np.cumsum(live) - 1)[ends[kept]], line[kept]
    graph = build_graph(source.ravel()[live], ends, np.ones(len(ends), dtype=bool))
    node = np.full(source.size, -1)
    node[live] = graph.node
    return Conductors(
        node=node.reshape(source.shape),
        parent=graph.parent,
        line=line[graph.tree_line],
        chord_ends=graph.node[ends[graph.chords]],
        chord_line=line[graph.chords],
        on_loop=graph.loops[graph.tree_line].any(axis=1),
    )
