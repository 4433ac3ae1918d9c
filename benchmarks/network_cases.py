"""Cases on pandapower grids, with voltages from pandapower's own power flow."""

import copy
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd

import jaxtopo as jt
from benchmarks.demand import draw_demand
from benchmarks.metering import ATTEMPTS, MARGIN, Solved, is_sane, source_walk
from benchmarks.network_flow import Net, solve_voltages


def open_lines(net: Net) -> set[int]:
    """The lines that are out of service or have an open switch."""
    opened = net.switch[(net.switch.et == "l") & ~net.switch.closed].element
    return {*map(int, opened), *map(int, net.line.index[~net.line.in_service])}


def move_open_points(net: Net, count: int, rng: np.random.Generator) -> Net:
    """A copy in which `count` open points have each moved to a random other line of their ring."""
    net = copy.deepcopy(net)
    for point in rng.permutation(sorted(open_lines(net)))[:count]:
        graph = pp.topology.create_nxgraph(net)
        nx.add_star(graph, ["sources", *net.ext_grid.bus])
        path = nx.shortest_path(graph, net.line.from_bus[point], net.line.to_bus[point])
        keys = [list(graph[u][v]) for u, v in nx.utils.pairwise(path)]
        ring = [
            key[0][1] for key in keys if len(key) == 1 and isinstance(key[0], tuple) and key[0][0] == "line"
        ]
        if ring:
            set_state(net, point, closed=True)
            set_state(net, rng.choice(ring), closed=False)
    return net


def set_state(net: Net, line: int, *, closed: bool) -> None:
    switches = net.switch.index[(net.switch.et == "l") & (net.switch.element == line)]
    net.line.loc[line, "in_service"] = closed or len(switches) > 0
    net.switch.loc[switches if closed else switches[:1], "closed"] = closed


@dataclass(frozen=True)
class Case33Cases:
    """How cases are drawn on `case33bw`, where any line may be open and every load has a meter.

    Attributes:
        readings: How many each meter takes, five minutes apart.
        length_sigma: The spread of the logarithm of true over recorded length.
        moved: How many open points have moved.
    """

    readings: int = 96
    length_sigma: float = 0.3
    moved: int = 2

    def solve(self, seed: int, run: int, folder: Path) -> Solved:
        """One run, which depends on `seed` and `run` alone. The records go in `folder`."""
        net, path = networks.case33bw(), folder / "case33bw.json"
        pp.to_json(net, str(path))
        rng, times = np.random.default_rng([seed, run, 0]), self.readings + MARGIN
        buses = net.load.bus.astype(str).to_list()
        kw, kvar = 1000 * net.load[["p_mw", "q_mvar"]].to_numpy().T
        for _ in range(ATTEMPTS):
            true = move_open_points(net, self.moved, rng)
            lengths = rng.lognormal(0, self.length_sigma, len(net.line))
            true.line["length_km"] *= lengths
            demand = draw_demand(kw, kvar, times, rng)
            profiles = {
                ("load", "p_mw"): demand.p_kw / 1000,
                ("load", "q_mvar"): demand.q_kvar / 1000,
                ("ext_grid", "vm_pu"): net.ext_grid.vm_pu.to_numpy() + source_walk(times, rng)[:, None],
            }
            try:
                voltage = solve_voltages(true, profiles)[net.load.bus].to_numpy()
            except pp.LoadflowNotConverged:
                continue
            if is_sane(voltage):
                opened = open_lines(true)
                truth = {f"line:{index}": index not in opened for index in net.line.index}
                meters = pd.DataFrame({"meter": buses, "bus": buses})
                seen = meters, voltage, demand.p_kw, demand.mean_kw, demand.first_step
                return Solved(path, *seen, truth, demand.q_kvar, dict(zip(truth, lengths, strict=True)))
        raise jt.InputError(f"case33bw: none of {ATTEMPTS} draws converged with its voltages in range")
