"""A grid linearized about no load, as one tree of links with a few more that close loops.

Every link is u_far = T u_near + Z s_far, as in `phases.py`, but for the squared voltage. Sources are links
too: without impedance, from a bus upstream of them all, which one more link joins to the root.
"""

import functools
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.grid.graph import Graph, build_graph
from jaxtopo.grid.wiring import PHASES
from jaxtopo.measurements.bands import Values
from jaxtopo.physics.phases import line_model

_BY_LINK = ("ends", "ratio", "impedance", "kind", "on_tree", "recorded", "line", "spread")


class Kind(IntEnum):
    """What a link is. A secondary joins the meters of a bus to it, and a spare may join any two buses."""

    LINE, TRANSFORMER, REGULATOR, SOURCE, UPSTREAM, SECONDARY, SPARE = range(7)


def is_tapped(kind: Int[Values, " links"]) -> Bool[Values, " links"]:
    """Whether a voltage of unknown size is in series with a link: a ratio's, or a source's."""
    return (kind >= Kind.TRANSFORMER) & (kind <= Kind.UPSTREAM)


@dataclass(frozen=True, eq=False)
class LinearGrid:
    """Buses and links on the host.

    Attributes:
        bus: Each bus's position in the grid that this was made from, or -1.
        present: The phases that it has.
        root: The one bus whose voltage is zero.
        ends: Each link's far and near bus, on the reference tree.
        ratio: Its T.
        impedance: Its Z in three parts: from the resistance, from the reactance, and on phases that it lacks.
        on_tree: Whether the reference tree has it.
        recorded: Whether the records call it closed.
        line: Its position in the grid, or -1. Lines that were joined go by the last.
        spread: That of the logarithm of its impedance, if that is a guess; else zero.
        link: For each line of the grid, the link that it is part of, or -1.
    """

    bus: Int[np.ndarray, " buses"]
    present: Bool[np.ndarray, "buses phases"]
    root: int
    ends: Int[np.ndarray, "links 2"]
    ratio: Complex[np.ndarray, "links phases phases"]
    impedance: Complex[np.ndarray, "links 3 phases phases"]
    kind: Int[np.ndarray, " links"]
    on_tree: Bool[np.ndarray, " links"]
    recorded: Bool[np.ndarray, " links"]
    line: Int[np.ndarray, " links"]
    spread: Float[np.ndarray, " links"]
    link: Int[np.ndarray, " lines"]

    @property
    def phases(self) -> int:
        """One or three."""
        return self.present.shape[1]

    @functools.cached_property
    def graph(self) -> Graph:
        """The reference tree and its loops."""
        return build_graph(np.arange(len(self.bus)) == self.root, self.ends, self.on_tree)

    @functools.cached_property
    def paths(self) -> Complex[np.ndarray, "buses phases links phases"]:
        """How a voltage in series with each link shows at each bus, on the reference tree."""
        paths = np.zeros((*self.present.shape, len(self.ends), self.phases), dtype=complex)
        for link in self.graph.tree_line:
            paths[self.ends[link, 0]] = self.through(link, paths)
        return paths

    def through(
        self, link: int, paths: Complex[np.ndarray, "buses phases links phases"]
    ) -> Complex[np.ndarray, "phases links phases"]:
        """The row of `paths` that its far bus has if it is fed through `link`."""
        row = np.tensordot(self.ratio[link], paths[self.ends[link, 1]], 1)
        row[:, link] = np.eye(self.phases)
        return row

    def with_links(
        self, ends: Int[np.ndarray, "new 2"], impedance: Complex[np.ndarray, " new"], kind: Kind
    ) -> "LinearGrid":
        """With links of uncoupled phases. Those whose far bus is -1 feed a new copy of their near one."""
        leaves, identity = ends[:, 0] < 0, np.eye(self.phases)
        ends = ends.copy()
        ends[leaves, 0] = len(self.bus) + np.arange(leaves.sum())
        bus, present = (np.concatenate([one, one[ends[leaves, 1]]]) for one in (self.bus, self.present))
        live, lacking = present[ends].all(axis=1), self.impedance[:, 2].real.max(initial=0)
        parts = [impedance.real[:, None] * live, 1j * impedance.imag[:, None] * live, lacking * ~live]
        new = {
            "ends": ends,
            "ratio": np.tile(identity, (len(ends), 1, 1)),
            "impedance": np.stack(parts, axis=1)[..., None] * identity,
            "kind": np.full(len(ends), kind),
            "on_tree": leaves,
            "recorded": leaves,
            "line": np.full(len(ends), -1),
            "spread": np.zeros(len(ends)),
        }
        joined = {name: np.concatenate([getattr(self, name), new[name]]) for name in _BY_LINK}
        return LinearGrid(bus, present, self.root, **joined, link=self.link)

    def fixed(self, closed: Bool[np.ndarray, " links"]) -> "LinearGrid":
        """With only these links, on a reference tree of their own."""
        kept = replace(self, **{name: getattr(self, name)[closed] for name in _BY_LINK})
        graph, on_tree = kept.graph, np.isin(np.arange(closed.sum()), kept.graph.tree_line)
        turned = (graph.tail != kept.ends[:, 0])[:, None, None]
        ratio, impedance = kept.backwards()
        return replace(
            kept,
            ends=np.column_stack([graph.tail, graph.head]),
            ratio=np.where(turned, ratio, kept.ratio),
            impedance=np.where(turned[:, None], impedance, kept.impedance),
            on_tree=on_tree,
            recorded=on_tree | True,
            link=np.append(np.where(closed, np.cumsum(closed) - 1, -1), -1)[self.link],
        )

    def backwards(self) -> tuple[Complex[np.ndarray, "links p p"], Complex[np.ndarray, "links 3 p p"]]:
        """T and Z of each link when it is fed from its far bus."""
        ratio = np.linalg.pinv(self.ratio, rcond=1e-4)
        return ratio, ratio[:, None] @ self.impedance @ ratio.conj().mT[:, None]

    def reduced(
        self, needed: Bool[np.ndarray, " buses"], free: Bool[np.ndarray, " links"]
    ) -> tuple["LinearGrid", Int[np.ndarray, " buses"], Complex[np.ndarray, "buses phases phases"]]:
        """Without dead ends, and with links in series joined, but for `needed` buses and `free` links.

        Also each old bus's nearest new one towards the root, and the T from there to it.
        """
        order, kept = self.graph.tree_line, needed.copy()
        kept[
            self.ends[free | ~self.on_tree | (self.kind > Kind.TRANSFORMER) & (self.kind < Kind.SECONDARY)]
        ] = True
        branches = np.zeros(len(kept), dtype=int)
        for far, near in self.ends[order[::-1]].tolist():
            kept[far] |= branches[far] > 1
            branches[near] += kept[far] or branches[far] > 0

        above, ends = np.empty(len(kept), dtype=int), self.ends.copy()
        ratio, impedance, kind = self.ratio.copy(), self.impedance.copy(), self.kind.copy()
        above[self.ends[order, 0]], spread = order, self.spread.copy()
        for link in order[~kept[self.ends[order, 1]]]:
            before, own = above[ends[link, 1]], self.ratio[link]
            ends[link, 1], ratio[link] = ends[before, 1], own @ ratio[before]
            impedance[link] += own @ impedance[before] @ own.conj().T
            kind[link], spread[link] = max(kind[link], kind[before]), max(spread[link], spread[before])

        position, anchor = np.cumsum(kept) - 1, np.arange(len(kept))
        onward = np.tile(np.eye(self.phases, dtype=complex), (len(kept), 1, 1))
        anchor[~kept], onward[~kept] = ends[above[~kept], 1], ratio[above[~kept]]
        whole = replace(self, ends=position[ends], ratio=ratio, impedance=impedance, kind=kind, spread=spread)
        stays = kept[ends[:, 0]]
        into = np.append(np.where(stays, np.cumsum(stays) - 1, -1), -1)
        for link in order[~kept[self.ends[order, 1]]][::-1]:
            into[above[self.ends[link, 1]]] = max(into[above[self.ends[link, 1]]], into[link])
        links = {name: getattr(whole, name)[stays] for name in _BY_LINK}
        smaller = LinearGrid(
            self.bus[kept], self.present[kept], position[self.root], **links, link=into[self.link]
        )
        return smaller, position[anchor], onward


@functools.lru_cache(maxsize=8)
def linearized(grid: Grid, phases: int) -> LinearGrid:
    """`grid` in three phases, or as its single-phase equivalent. Its buses and its lines come first."""
    graph, lines, count = grid.graph, np.arange(grid.n_lines), grid.n_buses
    way = (graph.tail == grid.ends[:, 0]).astype(int)
    ratio, per_r, per_x, missing = (part[way, lines] for part in line_model(grid, phases))
    r, x = grid.impedance_pu[..., None, None]
    # Squaring the voltage doubles its changes.
    impedance = 2 * np.stack([per_r * r, per_x * x, missing], axis=1)
    kind = np.where(grid.line_values("regulator") > 0, Kind.REGULATOR, Kind.TRANSFORMER * grid.tapped)

    feeds = np.array([*((source, count) for source in np.flatnonzero(grid.source)), (count, count + 1)])
    closed = np.ones(len(feeds), dtype=bool)
    present = [[phase in own or phases == 1 for phase in PHASES[:phases]] for own in grid.bus_phases]
    return LinearGrid(
        bus=np.append(np.arange(count), [-1, -1]),
        present=np.array([*present, *2 * [phases * [True]]]),
        root=count + 1,
        ends=np.vstack([np.column_stack([graph.tail, graph.head]), feeds]),
        ratio=np.concatenate([ratio, np.tile(np.eye(phases), (len(feeds), 1, 1))]),
        impedance=np.concatenate([impedance, np.zeros((len(feeds), *impedance.shape[1:]))]),
        kind=np.concatenate([kind, (len(feeds) - 1) * [Kind.SOURCE], [Kind.UPSTREAM]]),
        on_tree=np.append(np.isin(lines, graph.tree_line), closed),
        recorded=np.append(grid.recorded, closed),
        line=np.append(lines, -1 * closed),
        spread=np.append(np.nan_to_num(grid.line_values("spread")), 0 * closed),
        link=lines,
    )
