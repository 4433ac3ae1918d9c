"""A grid as arrays. Only their sizes are static, so corrected records compile nothing."""

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.arrays import to_jax
from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.network.phases import as_real, line_model


class Circuit(eqx.Module):
    """The lines and how they join.

    A line is fed one of two ways: way 0 is that of the reference tree, and way 1 the other. Laterals hang
    the same way in every topology. The core is the rest: the loops, and the paths from them to the sources.

    Attributes:
        loops: The fundamental loops of the reference tree.
        on_loop: The lines that lie on one.
        ends: Each line's child and parent under way 0.
        impedance: For each way, what a unit of r and of x adds to the real matrix Z, and the rest of it.
        ratio: For each way, the real matrix T; None in one phase.
        laterals: Their lines, leaves first.
        core_lines: The other lines.
        core_buses: Their ends, and the sources.
        core_ends: `ends` of the core's lines, as places among its buses.
        sources: The places of the sources among the core's buses.
        walk: The buses in depth-first order, without the sources.
        span: For each line, the range of `walk` that it feeds on the reference tree.
        shunts_pu: The reactive power that each bus's capacitors inject, and that with line charging.
    """

    loops: Float[Array, "loops lines"]
    on_loop: Int[Array, " on_loop"]
    ends: Int[Array, "2 lines"]
    impedance: Float[Array, "2 lines 3 s s"]
    ratio: Float[Array, "2 lines s s"] | None
    laterals: Int[Array, " laterals"]
    core_lines: Int[Array, " core_lines"]
    core_buses: Int[Array, " core"]
    core_ends: Int[Array, "2 core_lines"]
    sources: Int[Array, " sources"]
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


@functools.lru_cache(maxsize=8)
def circuit_of(grid: Grid, phases: int) -> Circuit:
    """The arrays of `grid`, in three phases or as its single-phase equivalent."""
    graph, nodes, lines = grid.graph, np.arange(grid.n_radial), np.arange(grid.n_lines)
    touched = np.cumsum(np.isin(graph.bus, grid.ends[graph.chords]))
    lateral = touched[graph.subtree_end - 1] == np.append(0, touched[:-1])
    core_lines = np.setdiff1d(lines, graph.tree_line[lateral])
    core_buses = np.setdiff1d(np.arange(grid.n_buses), graph.bus[lateral])
    ends = np.stack([graph.tail, graph.head])
    span = np.zeros((2, grid.n_lines), dtype=int)
    span[:, graph.tree_line] = nodes, graph.subtree_end

    backwards = (graph.tail == grid.ends[:, 0]).astype(int)
    ratio, *impedance = (
        as_real(part[[backwards, 1 - backwards], lines]) for part in line_model(grid, phases)
    )
    capacitors = grid.bus_values("capacitor_kvar")
    halves = np.repeat(grid.line_values("charging_kvar") / 2, 2)
    shunts = np.stack([capacitors, capacitors + np.bincount(grid.ends.ravel(), halves, grid.n_buses)])
    arrays = {
        "loops": graph.loops.T,
        "on_loop": np.flatnonzero(grid.on_loop),
        "ends": ends,
        # Squaring the voltage doubles its changes.
        "impedance": 2 * np.stack(impedance, axis=2),
        "laterals": graph.tree_line[lateral][::-1],
        "core_lines": core_lines,
        "core_buses": core_buses,
        "core_ends": np.searchsorted(core_buses, ends[:, core_lines]),
        "sources": np.flatnonzero(grid.source[core_buses]),
        "walk": graph.bus,
        "span": span,
        "recorded": grid.recorded,
        "tapped": grid.tapped,
        "regulator": grid.line_values("regulator") > 0,
        "shunts_pu": shunts / BASE_KW,
    }
    return Circuit(
        ratio=None if phases == 1 else to_jax(ratio),
        **{name: to_jax(value) for name, value in arrays.items()},
    )
