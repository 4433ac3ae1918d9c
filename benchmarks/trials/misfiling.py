"""Records with mistakes in them, for cases that another tool solved on the true grid."""

from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

import jaxtopo as jt
from jaxtopo.grid.branches import rephased, single_phase_branches

_FEW_BUSES = (3, 8)


class Mistakes(NamedTuple):
    """What is wrong in the records, as far as the grid leaves room for it.

    Attributes:
        loads: How many loads, with their meters, are on another phase of their bus.
        laterals: How many single-phase laterals are.
        misfiled: How many meters are a few buses off.
    """

    loads: int = 0
    laterals: int = 0
    misfiled: int = 0


def mistaken(
    grid: jt.Grid, table: pd.DataFrame, mistakes: Mistakes, rng: np.random.Generator
) -> tuple[jt.Grid, pd.DataFrame]:
    """The grid and the meter table as the utility has them. No meter has two mistakes."""
    wrong = table.copy()
    grid = _with_wrong_laterals(grid, wrong, mistakes.laterals, rng)

    def untouched() -> pd.DataFrame:
        """A customer on three phases has a meter on each, and stays where it is."""
        return wrong[(wrong == table).all(axis=1) & wrong.meter.isin(single)]

    single = [f"m_{load.name}" for _, load in grid.loads if len(load.phase) == 1]
    phases, buses = dict(zip(grid.bus_names, grid.bus_phases, strict=True)), list(grid.buses)
    free = untouched()[untouched().bus.map(phases).str.len() > 1]
    for row in free.sample(frac=1, random_state=rng)[: mistakes.loads].itertuples():
        wrong.loc[row.Index, "phase"] = new = _other(phases[row.bus], row.phase, rng)
        bus = buses[grid.bus_index(row.bus)]
        loads = (replace(one, phase=new) if f"m_{one.name}" == row.meter else one for one in bus.loads)
        buses[grid.bus_index(row.bus)] = replace(bus, loads=tuple(loads))
    graph = nx.Graph((line.from_bus, line.to_bus) for line in grid.lines)
    for row in untouched().sample(frac=1, random_state=rng)[: mistakes.misfiled].itertuples():
        hops = nx.single_source_shortest_path_length(graph, row.bus)
        others = untouched().query("phase == @row.phase")
        if len(near := others[others.bus.map(hops).between(*_FEW_BUSES)]):
            wrong.loc[row.Index, "bus"] = near.bus.sample(random_state=rng).item()
    return jt.Grid(buses, grid.lines), wrong


def _with_wrong_laterals(grid: jt.Grid, table: pd.DataFrame, count: int, rng: np.random.Generator) -> jt.Grid:
    """Only a branch from a bus with several phases can be on another. `table` is changed to match."""
    names, phases = np.array(grid.bus_names), {}
    branches = [branch for branch in single_phase_branches(grid) if table.bus.isin(names[branch.alike]).any()]
    for branch in (branches[index] for index in rng.permutation(len(branches))[:count]):
        phases[branch.line] = _other(grid.bus_phases[branch.root], branch.phase, rng)
        table.loc[table.bus.isin(names[branch.alike]), "phase"] = phases[branch.line]
    return rephased(grid, phases)


def _other(phases: str, phase: str, rng: np.random.Generator) -> str:
    return str(rng.choice([one for one in phases if one != phase]))
