"""Cases on pandapower grids, with voltages from pandapower's own power flow."""

import copy
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from jaxtyping import Float

import jaxtopo as jt

Net = Any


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


def solve_voltages(
    net: Net, profiles: dict[tuple[str, str], Float[np.ndarray, "times elements"]]
) -> pd.DataFrame:
    """Magnitudes at the load buses, with each (table, column) of `net` following its profile."""
    rows, buses = [], sorted(set(net.load.bus))
    # As in pandapower's own time series: reuse the matrices, and skip the tables of results.
    reuse = {"bus_pq": True, "trafo": False, "gen": ("ext_grid", "vm_pu") in profiles}
    for time in range(len(next(iter(profiles.values())))):
        for (table, column), values in profiles.items():
            net[table][column] = values[time]
        pp.runpp(net, recycle=reuse if time else None)
        net._options["only_v_results"] = True
        rows.append(np.abs(net._ppc["internal"]["V"][net._pd2ppc_lookups["bus"][buses]]))
    pp.runpp(net)
    np.testing.assert_allclose(rows[-1], net.res_bus.vm_pu[buses], atol=1e-6)
    return pd.DataFrame(rows, columns=buses)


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
