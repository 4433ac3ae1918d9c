"""A grid as the arrays of its power flow, worked out once in NumPy. One phase is the 1×1 case.

Buses are renumbered as `places`: the sources, and then the reference tree from its root down. Every line runs
from a parent to a child, and obeys carried · (ratio · V_parent − V_child) = impedance · I_child.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxtopo.grid import BASE_KW, Grid, Supply
from jaxtopo.grid.model import MIN_IMPEDANCE_PU
from jaxtopo.grid.wiring import PHASES
from jaxtopo.physics.conductors import Conductors, conductors_of

Kilovolts = TypeVar("Kilovolts", float, np.ndarray)

_BALANCED = np.exp(-2j * np.pi * np.arange(3) / 3)
# Ratios are stored to ten digits, so what is smaller than this is a zero.
_ZERO_RATIO = 1e-6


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
    loops: Float[np.ndarray, "loops lines"]
    stand_in: Float[np.ndarray, ""]
    conductors: Conductors


class _Lines(NamedTuple):
    """The lines as the grid draws them, from `from_bus` to `to_bus`."""

    ratio: Float[np.ndarray, "lines phases phases"]
    impedance: Complex[np.ndarray, "lines phases phases"]
    present: Bool[np.ndarray, "lines 2 phases"]
    shunt: Complex[np.ndarray, "lines 2 phases phases"]


@functools.lru_cache(maxsize=8)
def network_of(grid: Grid, phases: int, earthed: frozenset[int] = frozenset()) -> Network:
    """The grid in one phase or three. The floating windings of the `earthed` lines are taken as earthed."""
    graph, lines = grid.graph, _lines(grid, phases)
    order = np.concatenate([np.flatnonzero(grid.source), graph.bus])
    place, backward, identity = np.argsort(order), is_backward(grid), np.eye(phases)
    conductors = _conductors(grid, phases)

    def parent_first(by_end: np.ndarray) -> np.ndarray:
        return np.where(backward.reshape(-1, *[1] * (by_end.ndim - 1)), by_end[:, ::-1], by_end)

    ends, present = parent_first(grid.ends), parent_first(lines.present)[:, 1]
    ratio, impedance = lines.ratio.copy(), lines.impedance.copy()
    ratio[backward] = np.linalg.pinv(ratio[backward], rcond=_ZERO_RATIO)
    impedance[backward] = ratio[backward] @ impedance[backward] @ ratio[backward].mT

    common = present * (_floats(grid, phases) & ~np.isin(np.arange(grid.n_lines), list(earthed)))[:, None]
    floating = common[:, :, None] * common[:, None, :] / present.sum(axis=1)[:, None, None]
    carried = present[:, :, None] * identity - floating
    # An ideal conductor needs some impedance, or the current around a loop of them would be left open.
    ideal = np.linalg.svd(impedance + identity - carried, compute_uv=False)[:, -1] < MIN_IMPEDANCE_PU
    impedance = (
        carried @ (impedance + ideal[:, None, None] * (1 + 1j) * MIN_IMPEDANCE_PU * identity) @ carried
    )
    r, x = grid.impedance_pu[:, :, None, None]

    live = conductors.live[ends[:, 1]]
    in_tree = np.isin(np.arange(grid.n_lines), graph.tree_line)
    supplies = [(bus.kv, (phases > 1 and bus.supply) or Supply()) for bus in grid.buses if bus.source]
    return Network(
        place=place,
        ends=place[ends],
        feeder=graph.tree_line,
        ratio=carried @ ratio,
        impedance=np.stack([impedance.real / r, 1j * impedance.imag / x]),
        carried=carried,
        floating=floating,
        fed=in_tree[:, None, None] * live[:, :, None] * (identity - floating),
        line_shunt=parent_first(lines.shunt) if phases > 1 else None,
        bus_shunt=_bus_shunts(grid)[order] if phases > 1 else None,
        source_impedance=np.array(
            [_embedded(each.impedance_ohm, PHASES)[:phases, :phases] / base_ohm(kv) for kv, each in supplies]
        ),
        source_phasor=np.array(
            [np.exp(1j * np.radians(each.angle_degrees)) * _BALANCED[:phases] for _, each in supplies]
        ),
        links=np.flatnonzero(~in_tree | (live & ~present).any(axis=1)),
        loops=graph.loops.T,
        stand_in=np.max(np.hypot(*grid.impedance_pu) @ np.abs(graph.loops), initial=1e-3),
        conductors=conductors,
    )


def base_ohm(kv: Kilovolts) -> Kilovolts:
    """The impedance that is one per unit at a line-to-line voltage."""
    return kv**2 * 1000 / BASE_KW


def is_backward(grid: Grid) -> Bool[np.ndarray, " lines"]:
    """Which lines the reference tree runs from `to_bus` to `from_bus`."""
    graph = grid.graph
    return np.isin(np.arange(grid.n_lines), graph.tree_line) & (graph.tail == grid.ends[:, 0])


def live_phases(grid: Grid) -> list[str]:
    """The phases of each bus that some topology supplies."""
    return ["".join(np.array(list(PHASES))[row]) for row in _conductors(grid, len(PHASES)).live]


@functools.lru_cache(maxsize=8)
def floating_feeder(grid: Grid) -> Int[np.ndarray, " buses"]:
    """The line whose floating winding leaves each bus without a path to earth, or -1."""
    graph, floats = grid.graph, _floats(grid, len(PHASES))
    passes = np.abs(_lines(grid, len(PHASES)).ratio.sum(axis=2)).max(axis=1) > _ZERO_RATIO
    feeder = np.full(grid.n_buses, -1)
    for bus, line in zip(graph.bus.tolist(), graph.tree_line.tolist(), strict=True):
        feeder[bus] = line if floats[line] else feeder[graph.head[line]] if passes[line] else -1
    return feeder


@functools.lru_cache(maxsize=8)
def _conductors(grid: Grid, phases: int) -> Conductors:
    """A winding counts as a conductor from the phase that it follows most."""
    lines = _lines(grid, phases)
    line, end = np.nonzero(lines.present[:, 1])
    start = np.where(lines.present[line, 0], lines.ratio[line, end], -np.inf).argmax(axis=1)
    ends = grid.ends[line] * phases + np.stack([start, end], axis=1)
    return conductors_of(np.repeat(grid.source[:, None], phases, axis=1), ends, line)


def _floats(grid: Grid, phases: int) -> Bool[np.ndarray, " lines"]:
    stated = np.array([phases > 1 and bool(line.wiring and line.wiring.floating) for line in grid.lines])
    return stated & ~is_backward(grid)


@functools.lru_cache(maxsize=8)
def _lines(grid: Grid, phases: int) -> _Lines:
    identity = np.eye(phases)
    ratio = np.tile(identity, (grid.n_lines, 1, 1))
    impedance = ([1, 1j] @ grid.impedance_pu)[:, None, None] * identity
    present = np.ones((grid.n_lines, 2, phases), dtype=bool)
    shunt = np.zeros((grid.n_lines, 2, phases, phases), dtype=complex)
    bases = base_ohm(grid.bus_values("kv"))[grid.ends]
    for index, line in enumerate(grid.lines if phases > 1 else ()):
        wiring = line.wiring
        sides = (wiring.from_phases, wiring.to_phases) if wiring else (PHASES, PHASES)
        present[index] = [[one in side for one in PHASES] for side in sides]
        shunt[index] = [_even(line.charging_kvar / 2, side) for side in sides]
        if wiring:
            joined = np.eye(len(sides[1])).tolist() if wiring.ratio is None else wiring.ratio
            ratio[index] = _embedded(joined, sides[1], sides[0]).real
            impedance[index] = _embedded(wiring.impedance_ohm, sides[1]) / bases[index, 0]
            if any(stated := (wiring.from_shunt_siemens, wiring.to_shunt_siemens)):
                shunt[index] = np.array(list(map(_embedded, stated, sides))) * bases[index, :, None, None]
    return _Lines(ratio, impedance, present, shunt)


def _bus_shunts(grid: Grid) -> Complex[np.ndarray, "buses 3 3"]:
    return np.array(
        [
            np.array(bus.shunt_siemens) * base_ohm(bus.kv)
            if bus.shunt_siemens
            else _even(bus.capacitor_kvar, own)
            for bus, own in zip(grid.buses, grid.bus_phases, strict=True)
        ]
    )


def _even(kvar: float, phases: str) -> Complex[np.ndarray, "3 3"]:
    """Equal capacitors to earth. A phase's own base of power is a third of the whole."""
    return np.diag([(one in phases) * 3j * kvar / BASE_KW / len(phases) for one in PHASES])


def _embedded(
    matrix: Sequence[Sequence[complex]] | None, rows: str, columns: str = ""
) -> Complex[np.ndarray, "3 3"]:
    whole = np.zeros((3, 3), dtype=complex)
    if matrix is not None:
        whole[[[PHASES.index(one)] for one in rows], [PHASES.index(one) for one in columns or rows]] = matrix
    return whole
