"""Laterals and service transformers that take one phase, and the same grid with some on another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.model import Grid
from jaxtopo.grid.wiring import PHASES


class Branch(NamedTuple):
    """All that one line feeds from one phase of a bus that has several.

    Attributes:
        line: That line.
        root: That bus.
        phase: That phase.
        buses: Those beyond the line.
        alike: Those of them whose one phase goes by the same letter, unlike the legs of a centre tap.
    """

    line: int
    root: int
    phase: str
    buses: Int[np.ndarray, " buses"]
    alike: Int[np.ndarray, " fewer"]


def single_phase_branches(grid: Grid) -> list[Branch]:
    """Those that hang on no loop. One that a tie reaches has the phase of that tie's other end too."""
    graph, branches, end = grid.graph, [], 0
    looped = graph.count_beyond(grid.on_loop[graph.tree_line])
    phases = np.array(grid.bus_phases)
    for node, line in enumerate(graph.tree_line.tolist()):
        wiring, root = grid.lines[line].wiring, int(graph.head[line])
        if node < end or wiring is None or len(phases[root]) < 2:
            continue
        taken = wiring.from_phases if grid.ends[line, 0] == root else wiring.to_phases
        if len(taken) == 1 and not looped[node]:
            end = graph.subtree_end[node]
            alike = {root}
            for bus, above in zip(graph.bus[node:end], graph.head[graph.tree_line[node:end]], strict=True):
                if above in alike and phases[bus] == taken:
                    alike.add(bus)
            buses = graph.bus[node:end]
            branches.append(Branch(line, root, taken, buses, buses[np.isin(buses, list(alike))]))
    return branches


def rephased(grid: Grid, phases: Mapping[int, str]) -> Grid:
    """`grid` with the branches that start with these lines on these phases."""
    buses, lines = list(grid.buses), list(grid.lines)
    for branch in single_phase_branches(grid) if phases else ():
        old, new = branch.phase, phases.get(branch.line, branch.phase)
        if new == old:
            continue
        for bus in branch.alike:
            buses[bus] = _bus_on(buses[bus], old, new)
        sides = np.isin(grid.ends, branch.alike)
        sides[branch.line] |= grid.ends[branch.line] == branch.root
        for line in np.flatnonzero(sides.any(axis=1)):
            lines[line] = _line_on(lines[line], new, *sides[line])
    return Grid(buses, lines) if phases else grid


def _bus_on(bus: Bus, old: str, new: str) -> Bus:
    swapped = [PHASES.index({old: new, new: old}.get(phase, phase)) for phase in PHASES]
    swapped += range(len(PHASES), len(bus.shunt_siemens or ()))
    shunt = bus.shunt_siemens and np.array(bus.shunt_siemens)[np.ix_(swapped, swapped)].tolist()
    loads = (replace(load, phase=new) if load.phase == old else load for load in bus.loads)
    return replace(bus, loads=tuple(loads), shunt_siemens=shunt)


def _line_on(line: Line, phase: str, at_start: bool, at_end: bool) -> Line:
    wiring = line.wiring
    assert wiring is not None
    changers = tuple(
        replace(changer, phase=phase) if (at_start if changer.at_from_bus else at_end) else changer
        for changer in wiring.tap_changers
    )
    start, end = (phase if at_start else wiring.from_phases), (phase if at_end else wiring.to_phases)
    return replace(line, wiring=replace(wiring, from_phases=start, to_phases=end, tap_changers=changers))
