"""Cases on pandapower grids, with voltages from pandapower's own power flow."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
from jaxtyping import Float

import jaxtopo as jt
from benchmarks.demand import draw_demand
from benchmarks.metering import ATTEMPTS, MARGIN, Solved, is_sane, source_walk
from benchmarks.network_flow import Net, solve_voltages


class Score(NamedTuple):
    """How one case came out: in open points, then in lines."""

    points: int
    found: int
    found_or_undetermined: int
    moved: int
    moved_found: int
    line_errors: int
    confidently_wrong: int
    poor: int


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
            _set_state(net, point, closed=True)
            _set_state(net, rng.choice(ring), closed=False)
    return net


def _set_state(net: Net, line: int, *, closed: bool) -> None:
    switches = net.switch.index[(net.switch.et == "l") & (net.switch.element == line)]
    net.line.loc[line, "in_service"] = closed or len(switches) > 0
    net.switch.loc[switches if closed else switches[:1], "closed"] = closed


def household_case(
    net: Net,
    homes: Float[np.ndarray, "steps homes"],
    samples: int,
    meters: jt.Meters,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Five-minute readings when each load is four to ten homes, scaled to peak at its nominal power."""
    net = copy.deepcopy(net)
    times = samples + 1
    day = np.column_stack(
        [homes[:, rng.choice(homes.shape[1], rng.integers(4, 11))].sum(axis=1) for _ in net.load.index]
    )
    first = rng.integers(len(day) - times + 1)
    share = (day / day.max(axis=0))[first : first + times]
    profiles = {
        ("load", "p_mw"): share * net.load.p_mw.to_numpy(),
        ("load", "q_mvar"): share * net.load.q_mvar.to_numpy() * rng.uniform(0.8, 1.2, share.shape),
        ("ext_grid", "vm_pu"): net.ext_grid.vm_pu.to_numpy()
        + meters.source_walk_pu * rng.standard_normal((times, len(net.ext_grid))).cumsum(axis=0),
    }
    voltage = solve_voltages(net, profiles)
    voltage *= 1 + meters.gain_error * rng.standard_normal(voltage.shape[1])
    voltage *= 1 + meters.noise * rng.standard_normal(voltage.shape)
    if meters.resolution_pu:
        voltage = (voltage / meters.resolution_pu).round() * meters.resolution_pu
    return stamped(voltage, "2025-06-16", 5)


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


def stamped(table: pd.DataFrame, start: str, minutes: int) -> pd.DataFrame:
    """`table` with a time column in front."""
    table = table.rename(columns=str)
    table.insert(0, "time", pd.date_range(start, periods=len(table), freq=f"{minutes}min"))
    return table


def score(result: jt.Verification, recorded: Net, true: Net) -> Score:
    """Compare a verdict with the truth. An open point is found if the best topology opens that very line."""
    lines = result.lines.set_index("name")
    lines = lines[lines.index.str.startswith("line:")]
    truly_open = lines.index.isin([f"line:{index}" for index in open_lines(true)])
    moved = truly_open & ~lines.index.isin([f"line:{index}" for index in open_lines(recorded)])
    found, unsure = truly_open & ~lines.closed, lines.verdict == "undetermined"
    wrong = lines.closed == truly_open
    counts = (truly_open, found, found | (truly_open & unsure), moved, moved & found, wrong, wrong & ~unsure)
    return Score(*(int(count.sum()) for count in counts), int(result.fit == "poor"))  # type: ignore[call-arg]
