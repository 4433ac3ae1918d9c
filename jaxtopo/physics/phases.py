"""Lines, loads and meters phase by phase, linearized about the voltages at no load.

A node's state is u = ΔV / V₀, whose real part is the change of its magnitude and whose imaginary part that
of its angle. Its injection is conj(S). In those terms every line, whatever its windings, is

    u_child = T u_parent + Z conj(S_child),        conj(S_parent) += Tᴴ conj(S_child).
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.grid.model import MIN_IMPEDANCE_PU
from jaxtopo.grid.three_wire import three_wire
from jaxtopo.grid.wiring import PHASES, Wiring

_BALANCED = np.exp(-2j * np.pi * np.arange(3) / 3)
# Below this share of its base, a conductor is as good as earthed.
_LIVE = 0.05
# A ratio that differs from the identity by no more than this is that of a plain winding, with its taps.
_TAP_RANGE = 0.2
# A phase that a line lacks is joined by this many times the impedance of the longest loop. A topology that
# leaves a load on it unsupplied then costs much, but stays finite; around a loop it carries next to nothing.
_MISSING_PHASE = 300.0


class LineModel(NamedTuple):
    """T and Z of each line, fed from `from_bus` and then from `to_bus`. Z = r·per_r + x·per_x + missing."""

    ratio: Complex[np.ndarray, "2 lines phases phases"]
    per_r: Complex[np.ndarray, "2 lines phases phases"]
    per_x: Complex[np.ndarray, "2 lines phases phases"]
    missing: Float[np.ndarray, "2 lines phases phases"]


def line_model(grid: Grid, phases: int) -> LineModel:
    """The lines in three phases, or in the one of the single-phase equivalent."""
    if phases == 1:
        one = np.ones((2, grid.n_lines, 1, 1), dtype=complex)
        return LineModel(one, one, 1j * one, 0 * one.real)
    forward, impedance = _matrices(grid)
    backward = np.linalg.pinv(forward, rcond=1e-4)
    ratio = np.stack([forward, backward])
    impedance = np.stack([impedance, backward @ impedance @ backward.swapaxes(1, 2)])

    parent = no_load_voltages(grid)[grid.ends.T]
    child = np.einsum("dlij,dlj->dli", ratio, parent)
    live = np.abs(child) > _LIVE
    inverse, lacking = live / np.where(live, child, 1), ~live[..., None] * np.eye(3)
    # A phase's own base of power is a third of the whole.
    frame = 3 * inverse[..., :, None] * inverse.conj()[..., None, :]
    r, x = grid.impedance_pu[:, None, :, None, None]
    floor = MIN_IMPEDANCE_PU * np.eye(3)
    sizes = np.hypot(*grid.impedance_pu)
    longest = np.max(sizes @ np.abs(grid.graph.loops), initial=np.median(sizes))
    return LineModel(
        inverse[..., None] * ratio * parent[..., None, :] + lacking,
        frame * (impedance.real + floor) / r,
        1j * frame * (impedance.imag + floor) / x,
        3 * _MISSING_PHASE * longest * lacking,
    )


def connection(grid: Grid, bus: int, phase: str) -> Complex[np.ndarray, " 3"]:
    """The weights c with which a meter reads Re(c·u), and by whose conjugates a load is shared out."""
    if len(phase) != 2:
        members = np.array([one in (phase or PHASES) and one in grid.bus_phases[bus] for one in PHASES])
        return members / max(members.sum(), 1) + 0j
    across = np.array([(one == phase[0]) - (one == phase[1]) for one in PHASES]) * no_load_voltages(grid)[bus]
    return np.asarray(
        across / across.sum() if abs(across.sum()) > _LIVE else np.abs(np.sign(across)) / 2 + 0j
    )


def as_real(matrix: Complex[np.ndarray, "*batch n m"]) -> Float[np.ndarray, "*batch 2*n 2*m"]:
    """The same map, on the real parts of a vector followed by its imaginary parts."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


@functools.lru_cache(maxsize=4)
def no_load_voltages(grid: Grid) -> Complex[np.ndarray, "buses 3"]:
    """Each node's phasor, carried out from the sources through the ratios of the lines."""
    forward = _matrices(grid)[0]
    ratios = (forward, np.linalg.pinv(forward, rcond=1e-4))
    voltage = np.where(grid.source[:, None], _BALANCED, 0)
    for index, bus in enumerate(grid.buses):
        if bus.supply and bus.supply.phasors:
            voltage[index] = np.exp(1j * np.angle(bus.supply.phasors))
    graph = grid.graph
    ways = [(line, int(grid.ends[line, 0] == graph.tail[line])) for line in graph.tree_line.tolist()]
    # The phases of one bus may come by different lines, of which the reference tree has only one.
    across = [(line, way) for line in graph.chords.tolist() for way in (0, 1)]
    for line, way in [*ways, *across, *ways]:
        parent, child = grid.ends[line, way], grid.ends[line, 1 - way]
        if not voltage[child].all():
            ratio = ratios[way][line]
            settled = (voltage[child] != 0) | (np.abs(ratio) @ (voltage[parent] == 0) > 1e-6)
            voltage[child] = np.where(settled, voltage[child], np.round(ratio @ voltage[parent], 12))
    return np.where(np.abs(voltage) > _LIVE, voltage, _BALANCED)


@functools.lru_cache(maxsize=4)
def _matrices(grid: Grid) -> tuple[Float[np.ndarray, "lines 3 3"], Complex[np.ndarray, "lines 3 3"]]:
    """Each line's ratio and per-unit impedance, with zeros for the phases that it lacks."""
    ratio, ohms = np.zeros((grid.n_lines, 3, 3)), np.zeros((grid.n_lines, 3, 3), dtype=complex)
    for index, line in enumerate(three_wire(grid).lines):
        if (wiring := line.wiring) is None:
            ratio[index], ohms[index] = np.eye(3), np.eye(3) * complex(line.r_ohm, line.x_ohm)
            continue
        start, end = ([PHASES.index(one) for one in side] for side in (wiring.from_phases, wiring.to_phases))
        rows = np.array(end)[:, None]
        ratio[index, rows, start] = _without_taps(wiring)
        ohms[index, rows, end] = wiring.impedance_ohm
    base_ohm = grid.bus_values("kv")[grid.ends[:, 0]] ** 2 * 1000 / BASE_KW
    return ratio, ohms / base_ohm[:, None, None]


def _without_taps(wiring: Wiring) -> Float[np.ndarray, "to from"]:
    """Changes of the squared voltage hardly depend on the taps, and the readings show where those stand."""
    identity = np.eye(len(wiring.to_phases))
    ratio = identity if wiring.ratio is None else np.array(wiring.ratio)
    return (
        identity if ratio.shape == identity.shape and np.abs(ratio - identity).max() <= _TAP_RANGE else ratio
    )
