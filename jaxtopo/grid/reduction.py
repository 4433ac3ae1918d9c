"""A smaller grid with the same voltages: without the buses that only pass current on, or take none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxtopo.grid.elements import Line
from jaxtopo.grid.model import Grid
from jaxtopo.grid.three_wire import three_wire
from jaxtopo.grid.wiring import PHASES, Wiring


class Reduced(NamedTuple):
    """The smaller grid, and which buses and lines of the whole it has. The other lines are surely closed."""

    grid: Grid
    buses: Bool[np.ndarray, " all_buses"]
    lines: Bool[np.ndarray, " all_lines"]


def reduced(grid: Grid, needed: Bool[np.ndarray, " buses"], fixed: Bool[np.ndarray, " lines"]) -> Reduced:
    """Drop the dead ends, and join lines in series, among the `fixed` lines and the buses not `needed`.

    A joined line goes by the name of its far part. Only lines that point away from the source are joined, and
    only plain ones on a loop, where the current may also flow the other way. Neutrals are eliminated first.
    """
    grid = three_wire(grid)
    graph, kv = grid.graph, grid.bus_values("kv")
    needed = needed | grid.source | (grid.bus_values("capacitor_kvar") != 0)
    lines: list[Line | None] = list(grid.lines)
    touching: list[set[int]] = [set() for _ in grid.buses]
    for index, ends in enumerate(grid.ends.tolist()):
        for end in ends:
            touching[end].add(index)

    buses = np.ones(grid.n_buses, dtype=bool)
    for bus, above in zip(graph.bus[::-1].tolist(), graph.tree_line[::-1].tolist(), strict=True):
        below, near, parent = touching[bus] - {above}, grid.lines[above], int(graph.head[above])
        if needed[bus] or len(below) > 1 or not fixed[[above, *below]].all():
            continue
        for index in below:
            far = lines[index]
            assert far is not None
            plain = not (near.transformer or far.transformer or near.regulator or far.regulator)
            if not near.to_bus == far.from_bus == grid.bus_names[bus] or (grid.on_loop[above] and not plain):
                break
            if near.from_bus == far.to_bus or not set(_wiring(far).from_phases) <= set(
                _wiring(near).to_phases
            ):
                break
            lines[index] = _joined(near, far, (kv[parent] / kv[bus]) ** 2)
        else:
            buses[bus], lines[above] = False, None
            touching[parent] = touching[parent] - {above} | below
    smaller = Grid((bus for bus, kept in zip(grid.buses, buses, strict=True) if kept), filter(None, lines))
    return Reduced(smaller, buses, np.array([line is not None for line in lines]))


def _joined(near: Line, far: Line, referred: float) -> Line:
    """`far`, lengthened by `near`. Ohms at the bus between them count `referred` times at the start."""
    wiring = None
    if near.wiring or far.wiring:
        first, second = _wiring(near), _wiring(far)
        rows = [first.to_phases.index(phase) for phase in second.from_phases]
        onward = _ratio(second)
        ohms: Complex[np.ndarray, "to to"] = np.array(first.impedance_ohm)[np.ix_(rows, rows)]
        ohms, ratio = (
            onward @ ohms @ onward.T + referred * np.array(second.impedance_ohm),
            onward @ _ratio(first)[rows],
        )
        wiring = Wiring(first.from_phases, second.to_phases, ohms.tolist(), ratio=ratio.tolist())
    return replace(
        far,
        from_bus=near.from_bus,
        r_ohm=near.r_ohm + referred * far.r_ohm,
        x_ohm=near.x_ohm + referred * far.x_ohm,
        charging_kvar=near.charging_kvar + far.charging_kvar,
        transformer=near.transformer or far.transformer,
        regulator=near.regulator or far.regulator,
        wiring=wiring,
    )


def _wiring(line: Line) -> Wiring:
    return line.wiring or Wiring(PHASES, PHASES, (complex(line.r_ohm, line.x_ohm) * np.eye(3)).tolist())


def _ratio(wiring: Wiring) -> Float[np.ndarray, "to from"]:
    return np.eye(len(wiring.to_phases)) if wiring.ratio is None else np.array(wiring.ratio)
