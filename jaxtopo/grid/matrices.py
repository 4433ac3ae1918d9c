"""Lines and shunts as per-unit matrices, of size 1 for the single-phase equivalent, 3, or 4 with neutrals.

At size 4 a bus's voltages are those from its phases to its neutral, and that from its neutral to earth. The
currents that go with them are those of the phases, and the sum over all four wires, which returns through the
earth. Loads and meters then look as they do at size 3, and an earth rod is a shunt on the last entry alone.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxtopo.grid.model import BASE_KW, MIN_IMPEDANCE_PU, Grid
from jaxtopo.grid.wiring import PHASES

Kilovolts = TypeVar("Kilovolts", float, np.ndarray)

NEUTRAL = len(PHASES)
"""The index of the entry that size 4 adds."""

ZERO_RATIO = 1e-6
"""Ratios are stored to ten digits, so what is smaller than this is a zero."""

LEAK_PU = 1e-9
"""What holds a floating part of the grid to earth if nothing else does: a thousandth of what OpenDSS adds."""

_WIRES = PHASES + "n"
_TO_EARTH = np.eye(4) + np.outer([1, 1, 1, 0], [0, 0, 0, 1])


class Drawn(NamedTuple):
    """The lines from `from_bus` to `to_bus`. `frame` takes a bus's voltages to those that the line sees."""

    ratio: Float[np.ndarray, "lines size size"]
    impedance: Complex[np.ndarray, "lines size size"]
    present: Bool[np.ndarray, "lines 2 size"]
    shunt: Complex[np.ndarray, "lines 2 size size"]
    frame: Float[np.ndarray, "lines 2 size size"]


class Oriented(NamedTuple):
    """The lines along the reference tree: carried · (ratio · V_parent − V_child) = impedance · I_child.

    Attributes:
        ends: Each line's parent and child bus.
        present: What it has at the child.
        carried: The projector onto the currents that it can carry.
        floating: That onto the voltages that it leaves open: behind a delta, or of a neutral that it lacks.
        shunt: Its admittances at parent and child.
    """

    ends: Int[np.ndarray, "lines 2"]
    present: Bool[np.ndarray, "lines size"]
    ratio: Float[np.ndarray, "lines size size"]
    impedance: Complex[np.ndarray, "lines size size"]
    carried: Float[np.ndarray, "lines size size"]
    floating: Float[np.ndarray, "lines size size"]
    shunt: Complex[np.ndarray, "lines 2 size size"]


def base_ohm(kv: Kilovolts) -> Kilovolts:
    """The impedance that is one per unit at a line-to-line voltage."""
    return kv**2 * 1000 / BASE_KW


def self_less_mutual(matrix: Complex[np.ndarray, "phases phases"]) -> complex:
    """The mean of the diagonal less the mean of the rest."""
    n, diagonal = len(matrix), np.trace(matrix)
    return complex(diagonal / n - (matrix.sum() - diagonal) / max(n * (n - 1), 1))


def is_backward(grid: Grid) -> Bool[np.ndarray, " lines"]:
    """Which lines the reference tree runs from `to_bus` to `from_bus`."""
    graph = grid.graph
    return np.isin(np.arange(grid.n_lines), graph.tree_line) & (graph.tail == grid.ends[:, 0])


def floats(grid: Grid) -> Bool[np.ndarray, " lines"]:
    """Which lines leave their child without a path to earth."""
    return np.array([bool(line.wiring and line.wiring.floating) for line in grid.lines]) & ~is_backward(grid)


def oriented(grid: Grid, size: int, earthed: Collection[int] = ()) -> Oriented:
    """The lines from parent to child. The floating windings of the `earthed` lines are taken as earthed."""
    lines, backward, identity = drawn(grid, size), is_backward(grid), np.eye(size)

    def parent_first(by_end: np.ndarray) -> np.ndarray:
        return np.where(backward.reshape(-1, *[1] * (by_end.ndim - 1)), by_end[:, ::-1], by_end)

    present, ratio, impedance = parent_first(lines.present)[:, 1], lines.ratio.copy(), lines.impedance.copy()
    ratio[backward] = np.linalg.pinv(ratio[backward], rcond=ZERO_RATIO)
    impedance[backward] = ratio[backward] @ impedance[backward] @ ratio[backward].mT

    phases = present & (np.arange(size) < NEUTRAL)
    common = phases * (floats(grid) & ~np.isin(np.arange(grid.n_lines), list(earthed)) & (size > 1))[:, None]
    floating = common[:, :, None] * common[:, None, :] / phases.sum(axis=1)[:, None, None]
    carried = present[:, :, None] * identity - floating
    # An ideal conductor needs some impedance, or the current around a loop of them would be left open.
    ideal = np.linalg.svd(impedance + identity - carried, compute_uv=False)[:, -1] < MIN_IMPEDANCE_PU
    impedance += ideal[:, None, None] * (1 + 1j) * MIN_IMPEDANCE_PU * identity
    back = carried
    if size > NEUTRAL:
        at_parent, at_child = parent_first(lines.frame).swapaxes(0, 1)
        back = np.linalg.pinv(carried @ at_child, rcond=ZERO_RATIO)
        ratio, carried = ratio @ at_parent, back @ at_child
        floating = (present | (np.arange(size) == NEUTRAL))[:, :, None] * identity - carried
    ends, shunt = parent_first(grid.ends), parent_first(lines.shunt)
    return Oriented(ends, present, back @ ratio, back @ impedance @ back.mT, carried, floating, shunt)


@functools.lru_cache(maxsize=8)
def drawn(grid: Grid, size: int) -> Drawn:
    """The lines as the grid draws them. Size 3 has the impedances of a return through the neutral alone."""
    whole = np.eye(len(_WIRES))
    ratio = np.tile(_padded(np.eye(NEUTRAL), PHASES).real, (grid.n_lines, 1, 1))
    impedance = ([1, 1j] @ grid.impedance_pu)[:, None, None] * ratio
    present = np.tile(np.arange(len(whole)) < NEUTRAL, (grid.n_lines, 2, 1))
    shunt, frame = np.zeros((grid.n_lines, 2, 4, 4), dtype=complex), np.tile(whole, (grid.n_lines, 2, 1, 1))
    kv = grid.bus_values("kv")[grid.ends]
    for index, (line, bases) in enumerate(zip(grid.lines, base_ohm(kv), strict=True) if size > 1 else ()):
        wiring = line.wiring
        sides = (wiring.from_phases, wiring.to_phases) if wiring else (PHASES, PHASES)
        shunt[index] = [_even(line.charging_kvar / 2, side) for side in sides]
        if not wiring:
            continue
        present[index] = [[one in side for one in _WIRES] for side in sides]
        frame[index, :, :, NEUTRAL] += present[index] * [[wiring.from_earthed], [wiring.to_earthed]]
        ratio[index] = _padded(wiring.ratio or np.eye(len(sides[1])), sides[1], sides[0]).real
        impedance[index] = _padded(wiring.impedance_ohm, sides[1])
        if neutral := wiring.neutral:
            present[index, :, NEUTRAL], ratio[index, NEUTRAL, NEUTRAL] = True, kv[index, 0] / kv[index, 1]
            own = [*map(_WIRES.index, sides[1]), NEUTRAL]
            impedance[index, own, NEUTRAL] = impedance[index, NEUTRAL, own] = (
                *neutral.coupling_ohm,
                neutral.ohm,
            )
        impedance[index] /= bases[0]
        if any(stated := (wiring.from_shunt_siemens, wiring.to_shunt_siemens)):
            shunt[index] = np.array(list(map(_shunt, stated, sides))) * bases[:, None, None]
    ratio, impedance, shunt, frame = (each[..., :size, :size] for each in (ratio, impedance, shunt, frame))
    return Drawn(ratio, impedance, present[..., :size], shunt, frame)


def bus_shunts(grid: Grid, size: int) -> Complex[np.ndarray, "buses size size"]:
    """The capacitors and reactors of each bus, and the earthing of its neutral."""
    shunts = np.zeros((grid.n_buses, 4, 4), dtype=complex)
    for shunt, bus, phases in zip(shunts, grid.buses, grid.bus_phases, strict=True):
        base, stated = base_ohm(bus.kv), bus.shunt_siemens
        shunt += _shunt(stated, PHASES) * base if stated else _even(bus.capacitor_kvar, phases)
        rod = 1 / LEAK_PU if bus.earthing_ohm is None else bus.earthing_ohm / base
        shunt[NEUTRAL, NEUTRAL] += 1 / (rod if abs(rod) > MIN_IMPEDANCE_PU else MIN_IMPEDANCE_PU)
    return shunts[:, :size, :size]


def _even(kvar: float, phases: str) -> Complex[np.ndarray, "4 4"]:
    """Equal capacitors. A phase's own base of power is a third of the whole."""
    return np.diag([(one in phases) * 3j * kvar / BASE_KW / len(phases) for one in _WIRES])


def _shunt(siemens: Sequence[Sequence[complex]] | None, phases: str) -> Complex[np.ndarray, "4 4"]:
    if siemens and len(siemens) > len(phases):
        return np.asarray(_TO_EARTH.T @ _padded(siemens, phases + "n") @ _TO_EARTH)
    return _padded(siemens, phases)


def _padded(
    matrix: Sequence[Sequence[complex]] | np.ndarray | None, rows: str, columns: str = ""
) -> Complex[np.ndarray, "4 4"]:
    whole = np.zeros((4, 4), dtype=complex)
    if matrix is not None:
        whole[[[_WIRES.index(one)] for one in rows], [_WIRES.index(one) for one in columns or rows]] = matrix
    return whole
