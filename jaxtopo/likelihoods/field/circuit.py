"""A grid as the steps of an elimination. Only their sizes are static, so new records compile nothing."""

from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.measurements.bands import Values
from jaxtopo.physics.linear import LinearGrid, is_tapped
from jaxtopo.physics.phases import as_real


class Route(NamedTuple):
    """The steps of the elimination over some links, for each way in which those can be fed.

    Attributes:
        link: Each step's link.
        together: Whether it moves all phases at once, and not one entry of the voltage.
        ends: Its child and its parent, as in `Steps`.
        directions: What the resistance and the reactance add to its directions, and the rest of them.
        turn: Its place in `turns`.
        turns: The matrices of transformers, or None if it has none.
    """

    link: Int[Array, " steps"]
    together: Int[Array, " steps"]
    ends: Int[Array, "ways steps 2"]
    directions: Float[Array, "ways steps 3 2 n"]
    turn: Int[Array, "ways steps"]
    turns: Float[Array, "turns n n"] | None


class Circuit(eqx.Module):
    """The links and how they join.

    A link is fed one of two ways: way 0 is that of the reference tree, and way 1 the other. Laterals hang
    the same way in every topology. The core is the rest: the loops, and the paths from them to the root.

    Attributes:
        loops: The fundamental loops of the reference tree.
        ends: Each link's child and parent under way 0.
        impedance: The three parts of the real matrix Z, under way 0.
        ratio: The real matrix T, likewise.
        laterals: Their route, leaves first: for voltages without angles, which do for a tree in one phase,
            and with them.
        core: That of the other links, among the core's buses.
        core_buses: Those, the root last.
        place: Each bus's place among them.
        walk: The buses in depth-first order, without the root.
        span: For each link, the range of `walk` that it feeds on the reference tree.
    """

    loops: Float[Array, "loops links"]
    ends: Int[Array, "2 links"]
    impedance: Float[Array, "links 3 s s"]
    ratio: Float[Array, "links s s"]
    laterals: tuple[Route, Route]
    core: tuple[Route, Route]
    core_buses: Int[Array, " core"]
    place: Int[Array, " buses"]
    walk: Int[Array, " nodes"]
    span: Int[Array, "2 links"]
    customers: Customers

    @classmethod
    def of(cls, network: LinearGrid, customers: Customers) -> Self:
        """The arrays of `network`."""
        graph, nodes = network.graph, np.arange(len(network.bus) - 1)
        touched = np.cumsum(np.isin(graph.bus, network.ends[graph.chords]))
        lateral = touched[graph.subtree_end - 1] == np.append(0, touched[:-1])
        laterals, core_buses = graph.tree_line[lateral][::-1], np.append(graph.bus[~lateral], network.root)
        place, span = np.zeros(len(network.bus), dtype=int), np.zeros((2, len(network.ends)), dtype=int)
        place[core_buses], span[:, graph.tree_line] = np.arange(len(core_buses)), (nodes, graph.subtree_end)

        links = _links(network, laterals)
        among_core, core = (
            links._replace(ends=place[links.ends]),
            np.setdiff1d(range(span.shape[1]), laterals),
        )
        angles = (network.phases > 1, True)
        arrays: list[Values] = [
            *(graph.loops.T, network.ends.T, links.impedance[0], links.ratio[0]),
            tuple(_route(links, laterals, ways=1, angles=one) for one in angles),
            tuple(_route(among_core, core, ways=2, angles=one) for one in angles),
            *(core_buses, place, graph.bus, span, customers),
        ]
        return cls(*arrays)

    @property
    def phases(self) -> int:
        """One or three."""
        return self.impedance.shape[-1] // 2


class _Links(NamedTuple):
    """Under both ways: the child and parent, Z and T. And which phases need a step, and last all together."""

    ends: Int[np.ndarray, "2 links 2"]
    impedance: Float[np.ndarray, "2 links 3 s s"]
    ratio: Float[np.ndarray, "2 links s s"]
    needs: Bool[np.ndarray, "links phases+1"]


def _links(network: LinearGrid, laterals: Int[np.ndarray, " laterals"]) -> _Links:
    needs = np.column_stack([np.ones(network.ratio.shape[:2], dtype=bool), is_tapped(network.kind)])
    # In the core, even a phase that a line lacks has a step, which makes it costly to strand a load.
    needs[laterals, :-1] = network.present[network.ends[laterals, 0]]
    ratio, impedance = map(
        as_real, map(np.array, zip((network.ratio, network.impedance), network.backwards(), strict=True))
    )
    return _Links(np.stack([network.ends, network.ends[:, ::-1]]), impedance, ratio, needs)


def _route(links: _Links, chosen: Int[np.ndarray, " chosen"], *, ways: int, angles: bool) -> Route:
    phases = links.needs.shape[1] - 1
    voltages, needs = phases * (1 + angles), links.needs[chosen]
    rank, entry = np.nonzero(np.hstack([needs[:, :-1], needs]) if angles else needs)
    link, together, last = chosen[rank], entry == voltages, np.diff(rank, append=-1) != 0

    directions = np.zeros((ways, len(link), 3, 2, voltages + 2 * phases))
    directions[:, :, 2, 0, :voltages] = np.vstack([np.eye(voltages), np.arange(voltages) < phases])[entry]
    rows = links.impedance[:ways].swapaxes(2, 3)[:, link, entry % voltages]
    directions[:, :, :, 1, voltages:] = rows * ~together[:, None, None]

    ends = links.ends[:ways, link]
    ends[..., 1] = np.where(last, ends[..., 1], ends[..., 0])
    ratio = links.ratio[:ways, link]
    turning = last & (np.abs(ratio - np.eye(2 * phases)).max(axis=(2, 3), initial=0) > 1e-9).any(axis=0)
    turns = np.zeros((1 + ways * turning.sum(), *2 * directions.shape[-1:]))
    turns[1:, voltages:, voltages:] = ratio[:, turning].reshape(-1, 2 * phases, 2 * phases)
    turns[1:, :voltages, :voltages] = turns[1:, voltages : 2 * voltages, voltages : 2 * voltages]
    turn = np.zeros((ways, len(link)), dtype=int)
    turn[:, turning] = np.arange(1, len(turns)).reshape(ways, -1)
    arrays = link, together.astype(int), ends, directions, turn, turns if turning.any() else None
    return Route(*arrays)  # type: ignore[arg-type]
