"""What a true grid says of its meters: their transformers, and the branches that feed them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxtopo.grid import Grid, Line
from jaxtopo.measurements.meter import Meter


class TrueTrees(NamedTuple):
    """By the meters' names.

    Attributes:
        transformer: The line of each one's nearest transformer, or else the bus of its source.
        branches: The meters beyond a line behind a transformer, with the `r_ohm` of all lines that feed just
            those.
        loop_ohm: The resistance of its phase and the neutral from the transformer's other side to its bus.
    """

    transformer: Mapping[str, str]
    phase: Mapping[str, str]
    branches: Mapping[frozenset[str], float]
    loop_ohm: Mapping[str, float]


def true_trees(grid: Grid, meters: Sequence[Meter]) -> TrueTrees:
    """Those of the closed lines, but for the last of each loop that they form."""
    graph, beyond = grid.graph, defaultdict[int, list[str]](list)
    transformer, loop_ohm = {}, {}
    for meter in meters:
        bus, ohm, line = grid.bus_index(meter.bus), 0.0, None
        while not (grid.source[bus] or (line and line.transformer)):
            number = graph.tree_line[graph.node[bus]]
            line, kv = grid.lines[number], grid.buses[bus].kv
            ohm += _loop_ohm(line, meter.phase) * (kv / grid.buses[grid.bus_index(line.from_bus)].kv) ** 2
            beyond[number].append(meter.name)
            bus = graph.head[number]
        transformer[meter.name] = line.name if line and line.transformer else grid.bus_names[bus]
        loop_ohm[meter.name] = ohm
    branches = defaultdict[frozenset[str], float](float)
    for number, names in beyond.items():
        branches[frozenset(names)] += 0 if grid.lines[number].transformer else grid.lines[number].r_ohm
    return TrueTrees(transformer, {one.name: one.phase for one in meters}, dict(branches), loop_ohm)


def _loop_ohm(line: Line, phase: str) -> float:
    if not (wiring := line.wiring):
        return line.r_ohm
    index = max(wiring.to_phases.find(phase[:1]), 0)
    wire = wiring.neutral
    back = wire.ohm - 2 * wire.coupling_ohm[index] if wire else 0
    return float(np.real(wiring.impedance_ohm[index][index] + back))
