"""A grid without its neutrals, whose voltages from phase to neutral answer load nearly as those with them do.

Where a neutral is earthed at one point, all current returns in it, and each line's own matrix is exact. More
earths let some of it pass a line by, and how much depends on where the load is. Each line then gets the
matrix with which every bus of the reference tree has its true response to its own load.
"""

import functools
from dataclasses import replace

import numpy as np
from jaxtyping import Complex

from jaxtopo.grid.devices import Matrix
from jaxtopo.grid.elements import Line
from jaxtopo.grid.matrices import NEUTRAL, base_ohm, bus_shunts, drawn, is_backward, oriented
from jaxtopo.grid.model import Grid
from jaxtopo.grid.wiring import PHASES


@functools.lru_cache(maxsize=8)
def three_wire(grid: Grid) -> Grid:
    """`grid` with its neutrals solidly earthed, and what their wires and earths do moved into the lines."""
    if not grid.has_neutrals:
        return grid
    change, ratio, backward = _earth_return(grid), drawn(grid, NEUTRAL).ratio, is_backward(grid)
    change[backward] = ratio[backward] @ change[backward] @ ratio[backward].mT
    change *= base_ohm(grid.bus_values("kv"))[grid.ends[:, 0], None, None]
    buses = (
        replace(
            bus,
            earthing_ohm=0,
            shunt_siemens=_among(bus.shunt_siemens, PHASES),
            loads=tuple(replace(load, earthed=False) for load in bus.loads),
        )
        for bus in grid.buses
    )
    return Grid(buses, map(_changed, grid.lines, change))


def _earth_return(grid: Grid) -> Complex[np.ndarray, "lines 3 3"]:
    """What the earths add to each line's impedance, per unit and at its child. A chord counts as a leaf."""
    every, tree, identity = range(grid.n_lines), grid.graph.tree_line, np.eye(NEUTRAL + 1)
    lines, plain = oriented(grid, NEUTRAL + 1, every), oriented(grid, NEUTRAL, every)
    (parent, child), held = lines.ends.T, identity - lines.floating
    series = lines.impedance + identity - lines.carried

    # The admittance of all that hangs on each bus, from the leaves up.
    below = np.zeros((grid.n_buses, *identity.shape), complex)
    below[:, NEUTRAL, NEUTRAL] = bus_shunts(grid, NEUTRAL + 1)[:, NEUTRAL, NEUTRAL]
    np.add.at(below[:, NEUTRAL, NEUTRAL], lines.ends[tree], lines.shunt[tree, :, NEUTRAL, NEUTRAL])
    for line in tree[::-1]:
        ratio, own = lines.ratio[line], below[child[line]]
        below[parent[line]] += ratio.T @ own @ np.linalg.solve(held[line] + series[line] @ own, ratio)

    # The impedance that a load at each bus meets, from the sources down.
    gain, met = np.linalg.inv(held + series @ below[child]), np.zeros_like(below)
    local, down = gain @ series, gain @ lines.ratio
    met[grid.source, NEUTRAL, NEUTRAL] = 1 / below[grid.source, NEUTRAL, NEUTRAL]
    for line in tree:
        met[child[line]] = local[line] + down[line] @ met[parent[line]] @ down[line].T

    at_child = (local + down @ met[parent] @ down.mT)[:, :NEUTRAL, :NEUTRAL]
    growth = at_child - plain.ratio @ met[parent, :NEUTRAL, :NEUTRAL] @ plain.ratio.mT
    return np.asarray(plain.carried @ (growth - plain.impedance) @ plain.carried)


def _changed(line: Line, ohms: Complex[np.ndarray, "3 3"]) -> Line:
    if (wiring := line.wiring) is None:
        return line
    own = [PHASES.index(one) for one in wiring.to_phases]
    wiring = replace(
        wiring,
        impedance_ohm=(wiring.impedance_ohm + ohms[own][:, own]).tolist(),
        from_shunt_siemens=_among(wiring.from_shunt_siemens, wiring.from_phases),
        to_shunt_siemens=_among(wiring.to_shunt_siemens, wiring.to_phases),
        neutral=None,
        from_earthed=False,
        to_earthed=False,
    )
    return replace(line, wiring=wiring)


def _among(siemens: Matrix | None, phases: str) -> Matrix | None:
    return siemens and tuple(row[: len(phases)] for row in siemens[: len(phases)])
