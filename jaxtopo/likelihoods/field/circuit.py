"""A grid as arrays. Only their sizes are static, so corrected records compile nothing."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.grid.wiring import PHASES
from jaxtopo.physics.phases import as_real, line_model
from jaxtopo.support.arrays import to_jax


class Route(NamedTuple):
    """The steps of the elimination over some links, for each way in which those can be fed.

    A link is a line or, after all of them, the step from a source to the voltage that all sources share, or
    from that to nothing.

    Attributes:
        link: Each step's link.
        together: Whether it moves all phases at once, and not one entry of the voltage.
        ends: Its child and its parent, as in `Steps`.
        directions: What a unit of r and of x add to its directions, and the rest of them.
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
    """The lines and how they join.

    A line is fed one of two ways: way 0 is that of the reference tree, and way 1 the other. Laterals hang
    the same way in every topology. The core is the rest: the loops, and the paths from them to the sources.

    Attributes:
        loops: The fundamental loops of the reference tree.
        on_loop: The lines that lie on one.
        looped: The same, as a mask.
        ends: Each line's child and parent under way 0.
        impedance: What a unit of r and of x adds to the real matrix Z, and the rest of it, under way 0.
        ratio: The real matrix T, likewise.
        laterals: Their route, leaves first: for voltages without angles, and with them.
        core: That of the other links, among the core's buses and last one upstream of all sources.
        core_buses: The buses of the core, the sources included.
        place: Each bus's place among them.
        source: Which buses are sources.
        walk: The buses in depth-first order, without the sources.
        span: For each line, the range of `walk` that it feeds on the reference tree.
        shunts_pu: The reactive power that each bus's capacitors inject, and that with line charging.
    """

    loops: Float[Array, "loops lines"]
    on_loop: Int[Array, " on_loop"]
    looped: Bool[Array, " lines"]
    ends: Int[Array, "2 lines"]
    impedance: Float[Array, "lines 3 s s"]
    ratio: Float[Array, "lines s s"]
    laterals: tuple[Route, Route]
    core: tuple[Route, Route]
    core_buses: Int[Array, " core"]
    place: Int[Array, " buses"]
    source: Bool[Array, " buses"]
    walk: Int[Array, " nodes"]
    span: Int[Array, "2 lines"]
    recorded: Bool[Array, " lines"]
    tapped: Bool[Array, " lines"]
    regulator: Bool[Array, " lines"]
    shunts_pu: Float[Array, "2 buses"]

    @property
    def phases(self) -> int:
        """One or three."""
        return self.impedance.shape[-1] // 2

    @property
    def n_lines(self) -> int:
        """The length of `b`."""
        return self.ends.shape[-1]

    @property
    def n_buses(self) -> int:
        """The number of buses, sources included."""
        return self.shunts_pu.shape[-1]

    @property
    def n_sources(self) -> int:
        """The number of sources."""
        return self.n_buses - self.walk.shape[-1]


class _Links(NamedTuple):
    """Under both ways: the child and parent, Z and T. And which phases need a step, and last all together."""

    ends: Int[np.ndarray, "2 links 2"]
    impedance: Float[np.ndarray, "2 links 3 s s"]
    ratio: Float[np.ndarray, "2 links s s"]
    needs: Bool[np.ndarray, "links phases+1"]


@functools.lru_cache(maxsize=8)
def circuit_of(grid: Grid, phases: int, *, all_core: bool = False) -> Circuit:
    """The arrays of `grid`, in three phases or as its single-phase equivalent.

    With `all_core` no line counts as a lateral, so that the shapes do not depend on where the loops lie.
    """
    graph, nodes = grid.graph, np.arange(grid.n_radial)
    touched = np.cumsum(np.isin(graph.bus, grid.ends[graph.chords]))
    lateral = (touched[graph.subtree_end - 1] == np.append(0, touched[:-1])) & (not all_core)
    laterals, core_buses = (
        graph.tree_line[lateral][::-1],
        np.setdiff1d(np.arange(grid.n_buses), graph.bus[lateral]),
    )
    links = _links(grid, phases, laterals)
    among_core = links._replace(ends=np.searchsorted(core_buses, links.ends))
    core = np.setdiff1d(np.arange(len(links.needs)), laterals)
    span = np.zeros((2, grid.n_lines), dtype=int)
    span[:, graph.tree_line] = nodes, graph.subtree_end

    capacitors = grid.bus_values("capacitor_kvar")
    halves = np.repeat(grid.line_values("charging_kvar") / 2, 2)
    shunts = np.stack([capacitors, capacitors + np.bincount(grid.ends.ravel(), halves, grid.n_buses)])
    arrays = {
        "loops": graph.loops.T,
        "on_loop": np.flatnonzero(grid.on_loop | all_core),
        "looped": grid.on_loop,
        "ends": links.ends[0, : grid.n_lines].T,
        "impedance": links.impedance[0, : grid.n_lines],
        "ratio": links.ratio[0, : grid.n_lines],
        "laterals": tuple(_route(links, laterals, ways=1, angles=angles) for angles in (False, True)),
        "core": tuple(_route(among_core, core, ways=2, angles=angles) for angles in (False, True)),
        "core_buses": core_buses,
        "place": np.searchsorted(core_buses, np.arange(grid.n_buses)),
        "source": grid.source,
        "walk": graph.bus,
        "span": span,
        "recorded": grid.recorded,
        "tapped": grid.tapped,
        "regulator": grid.line_values("regulator") > 0,
        "shunts_pu": shunts / BASE_KW,
    }
    return Circuit(**jax.tree.map(to_jax, arrays))


def _links(grid: Grid, phases: int, laterals: Int[np.ndarray, " laterals"]) -> _Links:
    graph, sources = grid.graph, np.append(np.flatnonzero(grid.source), grid.n_buses)
    backwards, lines = (graph.tail == grid.ends[:, 0]).astype(int), np.arange(grid.n_lines)
    ratio, *parts = (as_real(part[[backwards, 1 - backwards], lines]) for part in line_model(grid, phases))
    ends = np.column_stack(
        [np.append(graph.tail, sources), np.append(graph.head, 0 * sources + grid.n_buses)]
    )

    needs = np.ones((len(ends), phases + 1), dtype=bool)
    needs[: grid.n_lines, -1] = grid.tapped
    if phases == 1:
        needs[grid.n_lines :, 0] = False
    else:
        # In the core, even a phase that a line lacks has a step, which makes it costly to strand a load.
        present = np.array([[phase in own for phase in PHASES] for own in grid.bus_phases])
        needs[laterals, :-1] = present[graph.tail[laterals]]
    beyond = ((0, 0), (0, len(sources)), (0, 0), (0, 0))
    identity = np.eye(2 * phases)
    # Squaring the voltage doubles its changes.
    impedance = 2 * np.stack([np.pad(part, beyond) for part in parts], axis=2)
    return _Links(
        np.stack([ends, ends[:, ::-1]]), impedance, np.pad(ratio - identity, beyond) + identity, needs
    )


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
