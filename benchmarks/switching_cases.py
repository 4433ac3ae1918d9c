"""Days of readings in which load is transferred now and then, among things that are no switchings."""

import copy
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pandas as pd
from jaxtyping import Int

from benchmarks.demand import draw_demand
from benchmarks.metering import ATTEMPTS, MARGIN, Export, Solved, Trial, exported, is_sane, source_drift
from benchmarks.network_cases import move_open_points, open_lines
from benchmarks.network_flow import solve_voltages
from benchmarks.opendss_cases import by_meter, meter_table
from benchmarks.opendss_circuit import Circuit, compiled
from benchmarks.opendss_feeders import FEEDERS
from jaxtopo.errors import InputError

DAY = 288
# In readings: the least time between two transfers, and the range of an outage or a gap.
_APART, _LASTING = 24, (2, 36)
_DAYS_BETWEEN_OUTAGES, _DAYS_BETWEEN_GAPS, _LOST = 3, 2, 0.01
# A de-energised conductor floats, below this.
_DEAD_PU = 0.5


class Transfer(NamedTuple):
    """A switching, with the row of the first reading after it."""

    row: int
    opened: str
    closed: str


class History(NamedTuple):
    """What `track` is given, and what happened."""

    trial: Trial
    transfers: list[Transfer]


@dataclass(frozen=True)
class OpenDSSHistories:
    """Only switches move. Regulators are at work, and each capacitor switches twice a day.

    Every third day or so a random line has an outage, for ten minutes to three hours.
    """

    feeder: str
    days: int
    transfers: int

    def draw(self, seed: int, run: int, folder: Path, export: Export) -> History:
        """One run, which depends on `seed` and `run` alone."""
        feeder, rng = FEEDERS[self.feeder], np.random.default_rng([seed, run, 0])
        script, times = feeder.records(folder / f"{self.feeder}.dss"), self.days * DAY + MARGIN
        for _ in range(ATTEMPTS * (1 + self.transfers)):
            with compiled(script) as circuit:
                circuit.set_switches(dict.fromkeys(circuit.switches, True))
                circuit.stretch_lines(0.2, rng)
                kw, kvar = np.transpose([(load.kw, load.kvar) for load in circuit.loads])
                demand = draw_demand(kw, kvar, times, rng, feeder.homes_per_load)
                transfers = _transfers(circuit, _moments(times, self.transfers, rng), rng)
                plan = _schedule(circuit, transfers, times, rng)
                flow = circuit.solve(demand, source_drift(times, rng), plan)
                if flow is None or not is_sane(flow[0][flow[0] > _DEAD_PU]):
                    continue
                kva, mean_kw = (by_meter(circuit.loads, power) for power in (flow[1], demand.mean_kw))
                voltage = np.where(flow[0] > _DEAD_PU, flow[0], np.nan)
                seen = meter_table(circuit.loads), voltage, kva.real, mean_kw, demand.first_step
            named = [
                Transfer(row, *(name.replace(".", ":", 1) for name in lines)) for row, *lines in transfers
            ]
            return _history(Solved(script, *seen, {}), named, export, seed, run)
        raise InputError(f"{self.feeder}: no draw converged with its voltages in range")


@dataclass(frozen=True)
class Case33Histories:
    """An open point moves to any line of its ring, and every second transfer takes it back."""

    days: int
    transfers: int

    def draw(self, seed: int, run: int, folder: Path, export: Export) -> History:
        """One run, which depends on `seed` and `run` alone."""
        net, path, rng = networks.case33bw(), folder / "case33bw.json", np.random.default_rng([seed, run, 0])
        pp.to_json(net, str(path))
        times, buses = self.days * DAY + MARGIN, net.load.bus.astype(str).to_list()
        net.line["length_km"] *= rng.lognormal(0, 0.3, len(net.line))
        kw, kvar = 1000 * net.load[["p_mw", "q_mvar"]].to_numpy().T
        demand = draw_demand(kw, kvar, times, rng)
        profiles = {
            ("load", "p_mw"): demand.p_kw / 1000,
            ("load", "q_mvar"): demand.q_kvar / 1000,
            ("ext_grid", "vm_pu"): net.ext_grid.vm_pu.to_numpy() + source_drift(times, rng)[:, None],
        }
        usual = solve_voltages(copy.deepcopy(net), profiles)[net.load.bus].to_numpy()
        voltage, transfers, moments = usual.copy(), [], _moments(times, self.transfers, rng).tolist()
        while moments:
            moved = move_open_points(net, 1, rng)
            try:
                other = solve_voltages(moved, profiles)[net.load.bus].to_numpy()
            except pp.LoadflowNotConverged:
                continue
            if is_sane(other) and (changed := open_lines(moved) ^ open_lines(net)):
                (first, *back), moments = moments[:2], moments[2:]
                voltage[first : min([*back, times])] = other[first : min([*back, times])]
                tie, line = (f"line:{one}" for one in sorted(changed, key=open_lines(moved).__contains__))
                transfers += [Transfer(first, line, tie), *(Transfer(row, tie, line) for row in back)]
        seen = pd.DataFrame({"meter": buses, "bus": buses}), voltage, demand.p_kw, demand.mean_kw
        return _history(Solved(path, *seen, demand.first_step, {}), transfers, export, seed, run)


def _history(solved: Solved, transfers: list[Transfer], export: Export, seed: int, run: int) -> History:
    """Dead meters read zero. One reading in a hundred is lost, and every other day all are for a while."""
    trial, rng = exported(solved, export, seed, run), np.random.default_rng([seed, run, 2])
    voltage, rows = trial.readings.iloc[:, 1:].fillna(0).to_numpy(), np.array([one.row for one in transfers])
    voltage[rng.random(voltage.shape) < _LOST] = np.nan
    for first, last in _spells(len(voltage), _DAYS_BETWEEN_GAPS, rows, rng):
        voltage[first:last] = np.nan
    trial.readings.iloc[:, 1:] = voltage
    return History(trial, [one._replace(row=one.row - (MARGIN - 1)) for one in transfers])


def _moments(times: int, count: int, rng: np.random.Generator) -> Int[np.ndarray, " count"]:
    return np.sort(rng.integers(times - _APART * (count + 1), size=count)) + _APART * (1 + np.arange(count))


def _spells(times: int, days: int, busy: np.ndarray, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Stretches of time, about so many days apart. No transfer can be dated within one, so none holds any."""
    firsts = rng.integers(times, size=rng.poisson(times / DAY / days))
    spells = [(int(first), int(first + rng.integers(*_LASTING))) for first in firsts]
    return [(a, b) for a, b in spells if not ((busy > a - _APART // 2) & (busy < b + 2 * MARGIN)).any()]


def _transfers(circuit: Circuit, rows: Int[np.ndarray, " count"], rng: np.random.Generator) -> list[Transfer]:
    """Each closes an open switch, and opens another of the same phases on its loop."""
    switches, graph, transfers = circuit.switches, circuit.graph.copy(), []
    opened = [name for name, switch in switches.items() if not switch.closed]
    for row in rows.tolist():
        options = [
            (name, tie)
            for tie in opened
            for u, v in nx.utils.pairwise(nx.shortest_path(graph, *switches[tie].ends))
            for name, *parallel in [graph[u][v]["elements"]]
            if not parallel and name in switches and switches[name].nodes == switches[tie].nodes
        ]
        name, tie = options[rng.integers(len(options))]
        graph.remove_edge(*switches[name].ends)
        graph.add_edge(*switches[tie].ends, elements=[tie])
        opened[opened.index(tie)] = name
        transfers.append(Transfer(row, name, tie))
    return transfers


def _schedule(
    circuit: Circuit, transfers: list[Transfer], times: int, rng: np.random.Generator
) -> dict[int, list[str]]:
    """The commands to give before each time. Disabling an element would renumber the nodes."""
    plan: dict[int, list[str]] = defaultdict(list)
    plan[0] = [f"Open {name} 1" for name, switch in circuit.switches.items() if not switch.closed]
    for row, opened, closed in transfers:
        plan[row] += [f"Close {closed} 1", f"Open {opened} 1"]
    for capacitor in circuit.capacitors:
        for day in range(0, times, DAY):
            off, on = day + np.sort(rng.integers(DAY, size=2))
            plan[off].append(f"Open {capacitor} 1")
            plan[on].append(f"Close {capacitor} 1")
    elements = (names[0] for *_, names in circuit.graph.edges.data("elements"))
    lines = [name for name in elements if name.startswith("line.") and name not in circuit.switches]
    for first, last in _spells(times, _DAYS_BETWEEN_OUTAGES, np.array([one.row for one in transfers]), rng):
        line = lines[rng.integers(len(lines))]
        plan[first].append(f"Open {line} 1")
        plan[last].append(f"Close {line} 1")
    return plan
