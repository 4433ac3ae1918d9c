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
    """What is wrong in the records.

    Attributes:
        loads: How many loads, with their meters, are on another phase of their bus.
        transformers: The share of the service transformers that are on another phase, with their meters.
        laterals: How many single-phase laterals are.
        misfiled: How many meters are under the nearest other transformer; without those, a few buses off.
        blank: The share of the meters whose phase is not given.
    """

    loads: int = 0
    transformers: float = 0.0
    laterals: int = 0
    misfiled: int = 0
    blank: float = 0.0


def sites(grid: jt.Grid) -> dict[str, str]:
    """For each bus, the secondary bus of the service transformer that feeds it; or else itself."""
    kv, low = dict(zip(grid.bus_names, grid.bus_values("kv"), strict=True)), nx.Graph()
    low.add_edges_from(ends for line in grid.lines if max(map(kv.__getitem__, ends := _ends(line))) < 1)
    found = {name: name for name in grid.bus_names}
    for line in grid.lines:
        if kv[line.from_bus] >= 1 > kv[line.to_bus] and line.to_bus in low:
            found |= dict.fromkeys(nx.node_connected_component(low, line.to_bus), line.to_bus)
    return found


def mistaken(
    grid: jt.Grid, table: pd.DataFrame, mistakes: Mistakes, rng: np.random.Generator
) -> tuple[jt.Grid, pd.DataFrame]:
    """The grid and the meter table as the utility has them. No meter has two mistakes."""
    wrong, site = table.copy(), sites(grid)
    count = round(mistakes.transformers * len(set(table.bus.map(site))))
    for transformer, number in ((True, count), (False, mistakes.laterals)):
        grid = _with_wrong_branches(grid, wrong, number, rng, transformer=transformer)

    def untouched() -> pd.DataFrame:
        return wrong[(wrong == table).all(axis=1) & (wrong.phase.str.len() == 1)]

    phases, buses = dict(zip(grid.bus_names, grid.bus_phases, strict=True)), list(grid.buses)
    free = untouched()[untouched().bus.map(phases).str.len() > 1]
    for row in free.sample(mistakes.loads, random_state=rng).itertuples():
        wrong.loc[row.Index, "phase"] = new = _other(phases[row.bus], row.phase, rng)
        bus = buses[grid.bus_index(row.bus)]
        loads = (replace(one, phase=new) if f"m_{one.name}" == row.meter else one for one in bus.loads)
        buses[grid.bus_index(row.bus)] = replace(bus, loads=tuple(loads))
    for row in untouched().sample(mistakes.misfiled, random_state=rng).itertuples():
        wrong.loc[row.Index, ["bus", "phase"]] = _nearby(grid, row.bus, row.phase, untouched(), site, rng)
    wrong.loc[untouched().sample(frac=mistakes.blank, random_state=rng).index, "phase"] = ""
    return jt.Grid(buses, grid.lines), wrong


def _with_wrong_branches(
    grid: jt.Grid, table: pd.DataFrame, count: int, rng: np.random.Generator, *, transformer: bool
) -> jt.Grid:
    """Only a branch from a bus with several phases can be on another. `table` is changed to match."""
    names, phases = np.array(grid.bus_names), {}
    branches = [
        branch
        for branch in single_phase_branches(grid)
        if grid.lines[branch.line].transformer == transformer and table.bus.isin(names[branch.alike]).any()
    ]
    for branch in (branches[index] for index in rng.choice(len(branches), count, replace=False)):
        phases[branch.line] = _other(grid.bus_phases[branch.root], branch.phase, rng)
        table.loc[table.bus.isin(names[branch.alike]), "phase"] = phases[branch.line]
    return rephased(grid, phases)


def _nearby(
    grid: jt.Grid, bus: str, phase: str, others: pd.DataFrame, site: dict[str, str], rng: np.random.Generator
) -> list[str]:
    """The bus and phase of another meter. Nearness goes by the map if there is one, and else by the lines."""
    others = others[others.bus.map(site) != site[bus]]
    graph = nx.Graph(map(_ends, grid.lines))
    hops = nx.single_source_shortest_path_length(graph, site[bus])
    if site[bus] == bus:
        chosen = others[others.bus.map(hops).between(*_FEW_BUSES) & (others.phase == phase)]
        return list((chosen if len(chosen) else others).sample(random_state=rng).iloc[0][["bus", "phase"]])

    def position(name: str) -> tuple[float, float]:
        near = (grid.buses[grid.bus_index(one)].position for one in (name, *graph[name]))
        return next(filter(None, near), (np.nan, np.nan))

    apart = {name: np.hypot(*np.subtract(position(name), position(site[bus]))) for name in set(site.values())}
    ranked = others.assign(apart=others.bus.map(site).map(apart), hops=others.bus.map(hops))
    return list(ranked.sort_values(["apart", "hops"]).iloc[0][["bus", "phase"]])


def _ends(line: jt.Line) -> tuple[str, str]:
    return line.from_bus, line.to_bus


def _other(phases: str, phase: str, rng: np.random.Generator) -> str:
    return str(rng.choice([one for one in phases if one != phase]))
