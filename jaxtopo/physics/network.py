"""A grid as the arrays of its power flow, worked out once in NumPy. One phase is the 1×1 case.

Buses are renumbered as `places`: the sources, and then the reference tree from its root down. Every line runs
from a parent to a child, and obeys carried · (ratio · V_parent − V_child) = impedance · I_child.
A neutral counts as a fourth phase, in the terms of `jaxtopo.grid.matrices`.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxtopo.grid import Grid, Supply
from jaxtopo.grid.matrices import NEUTRAL, ZERO_RATIO, base_ohm, bus_shunts, drawn, floats, oriented
from jaxtopo.grid.three_wire import three_wire
from jaxtopo.grid.wiring import PHASES
from jaxtopo.physics.conductors import Conductors, conductors_of

_BALANCED = np.exp(-2j * np.pi * np.arange(3) / 3)


class Network(NamedTuple):
    """All per unit, with zeros for the phases that a line lacks.

    Attributes:
        place: Each bus's place.
        ends: Each line's parent and child place.
        feeder: The line of the reference tree that feeds each place after the sources.
        ratio: Each line's ratio.
        impedance: Its impedance, in parts that go with the r and with the x of its single-phase equivalent.
        carried: The projector onto the currents that it can carry.
        floating: The projector onto the voltage that its floating winding leaves open.
        fed: The projector onto the live voltages of its child that it would set as a line of the tree.
        line_shunt: Its admittances to earth at parent and child, or None in one phase.
        bus_shunt: Those of each place, or None likewise.
        source_impedance: What lies behind each source.
        source_phasor: Its voltage, at a magnitude of one.
        links: The lines that are never a branch of the tree: chords, and those that lack a child's phase.
        bonds: The lines whose neutral stays closed when they open.
        loops: The grid's fundamental loops.
        stand_in: The resistance that takes a link's place in the tree. Any would do; this loses few digits.
        conductors: What tells which phases a topology supplies.
    """

    place: Int[np.ndarray, " buses"]
    ends: Int[np.ndarray, "lines 2"]
    feeder: Int[np.ndarray, " nodes"]
    ratio: Float[np.ndarray, "lines phases phases"]
    impedance: Complex[np.ndarray, "2 lines phases phases"]
    carried: Float[np.ndarray, "lines phases phases"]
    floating: Float[np.ndarray, "lines phases phases"]
    fed: Float[np.ndarray, "lines phases phases"]
    line_shunt: Complex[np.ndarray, "lines 2 phases phases"] | None
    bus_shunt: Complex[np.ndarray, "places phases phases"] | None
    source_impedance: Complex[np.ndarray, "sources phases phases"]
    source_phasor: Complex[np.ndarray, "sources phases"]
    links: Int[np.ndarray, " links"]
    bonds: Int[np.ndarray, " bonds"]
    loops: Float[np.ndarray, "loops lines"]
    stand_in: Float[np.ndarray, ""]
    conductors: Conductors


@functools.lru_cache(maxsize=8)
def network_of(grid: Grid, phases: int, earthed: frozenset[int] = frozenset()) -> Network:
    """The grid in one phase, in three with its neutrals eliminated, or in four with them.

    The floating windings of the `earthed` lines are taken as earthed.
    """
    grid = three_wire(grid) if phases == len(PHASES) else grid
    graph, lines, identity = grid.graph, oriented(grid, phases, earthed), np.eye(phases)
    order = np.concatenate([np.flatnonzero(grid.source), graph.bus])
    place, conductors = np.argsort(order), _conductors(grid, min(phases, NEUTRAL))
    r, x = grid.impedance_pu[:, :, None, None]

    live = np.column_stack([conductors.live[lines.ends[:, 1]], np.ones(grid.n_lines, bool)])[:, :phases]
    in_tree = np.isin(np.arange(grid.n_lines), graph.tree_line)
    wires = (line.wiring and line.wiring.neutral for line in grid.lines)
    sources = [_source(bus.kv, (phases > 1 and bus.supply) or Supply()) for bus in grid.buses if bus.source]
    return Network(
        place=place,
        ends=place[lines.ends],
        feeder=graph.tree_line,
        ratio=lines.ratio,
        impedance=np.stack([lines.impedance.real / r, 1j * lines.impedance.imag / x]),
        carried=lines.carried,
        floating=lines.floating,
        fed=in_tree[:, None, None] * live[:, :, None] * (identity - lines.floating),
        line_shunt=lines.shunt if phases > 1 else None,
        bus_shunt=bus_shunts(grid, phases)[order] if phases > 1 else None,
        source_impedance=np.array([impedance[:phases, :phases] for impedance, _ in sources]),
        source_phasor=np.array([phasor[:phases] for _, phasor in sources]),
        links=np.flatnonzero(~in_tree | (live & ~lines.present)[:, :NEUTRAL].any(axis=1)),
        bonds=np.flatnonzero([bool(phases > NEUTRAL and wire and not wire.switched) for wire in wires]),
        loops=graph.loops.T,
        stand_in=np.max(np.hypot(*grid.impedance_pu) @ np.abs(graph.loops), initial=1e-3),
        conductors=conductors,
    )


def _source(kv: float, supply: Supply) -> tuple[Complex[np.ndarray, "4 4"], Complex[np.ndarray, " 4"]]:
    impedance = np.zeros((4, 4), dtype=complex)
    impedance[:NEUTRAL, :NEUTRAL] = np.array(supply.impedance_ohm or 0) / base_ohm(kv)
    phasors = np.exp(1j * np.radians(supply.angle_degrees)) * np.array(supply.phasors or _BALANCED)
    return impedance, np.append(phasors, 0)


def live_phases(grid: Grid) -> list[str]:
    """The phases of each bus that some topology supplies."""
    return ["".join(np.array(list(PHASES))[row]) for row in _conductors(grid, len(PHASES)).live]


@functools.lru_cache(maxsize=8)
def floating_feeder(grid: Grid) -> Int[np.ndarray, " buses"]:
    """The line whose floating winding leaves each bus without a path to earth, or -1."""
    graph, floating = grid.graph, floats(grid)
    passes = np.abs(drawn(grid, len(PHASES)).ratio.sum(axis=2)).max(axis=1) > ZERO_RATIO
    feeder = np.full(grid.n_buses, -1)
    for bus, line in zip(graph.bus.tolist(), graph.tree_line.tolist(), strict=True):
        feeder[bus] = line if floating[line] else feeder[graph.head[line]] if passes[line] else -1
    return feeder


@functools.lru_cache(maxsize=8)
def _conductors(grid: Grid, phases: int) -> Conductors:
    """A winding counts as a conductor from the phase that it follows most."""
    lines = drawn(grid, phases)
    line, end = np.nonzero(lines.present[:, 1])
    start = np.where(lines.present[line, 0], lines.ratio[line, end], -np.inf).argmax(axis=1)
    ends = grid.ends[line] * phases + np.stack([start, end], axis=1)
    return conductors_of(np.repeat(grid.source[:, None], phases, axis=1), ends, line)
