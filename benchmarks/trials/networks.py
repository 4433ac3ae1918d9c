"""A grid in the hands of OpenDSS or pandapower: its states, and its voltages in any of them."""

import copy
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
from jaxtyping import Complex, Float

from benchmarks.demand import Demand
from benchmarks.network_cases import move_open_points, open_lines, set_state
from benchmarks.network_flow import Net, solve_voltages
from benchmarks.opendss_cases import by_meter, exchanged, meter_table
from benchmarks.opendss_circuit import compiled
from benchmarks.trials.homes import Customers

State: TypeAlias = Mapping[str, bool]
"""Whether each line that could be open is closed, by the name that the grid gives it."""

_GENERATION = 0.2
"""The share of their capacity that a pandapower net's generators give."""


class Flow(NamedTuple):
    """What every meter would see, and the load at which its service line has the usual drop."""

    voltage_pu: Float[np.ndarray, "times meters"]
    kva: Complex[np.ndarray, "times meters"]
    service_kw: Float[np.ndarray, " meters"]


class Lengths(NamedTuple):
    """The spread of the logarithm of true over recorded length, and the seed of the draw."""

    sigma: float
    seed: int


class Network(Protocol):
    """What a trial needs of a solver."""

    customers: Customers
    meters: pd.DataFrame
    recorded: State
    switches_only: bool

    def exchanged(self, count: int, rng: np.random.Generator) -> State:
        """The records, with up to `count` open points moved."""
        ...

    def solve(
        self, state: State, lengths: Lengths, demand: Demand, source_pu: Float[np.ndarray, " times"]
    ) -> Flow | None:
        """The power flow through time, or None if it does not converge."""
        ...

    def write(self, folder: Path, without: str | None) -> Path:
        """Write the records, less one tie if it is named."""
        ...


class Script:
    """An OpenDSS circuit, solved unbalanced with its controls at work."""

    def __init__(
        self, commands: list[str], scratch: Path, *, homes: tuple[int, int] | None, switches_only: bool
    ) -> None:
        self._commands, self.switches_only = commands, switches_only
        self._path = self.write(scratch, None)
        with compiled(self._path, any_line=not switches_only) as self._circuit:
            loads, switches = self._circuit.loads, self._circuit.switches
        kw, kvar = np.transpose([(load.kw, load.kvar) for load in loads])
        self.customers, self.meters = Customers(kw, kvar, homes), meter_table(loads)
        candidates = nx.Graph([*self._circuit.graph.edges, *(switch.ends for switch in switches.values())])
        bridges = set(map(frozenset, nx.bridges(candidates)))
        looped = {name: one.closed for name, one in switches.items() if frozenset(one.ends) not in bridges}
        self.recorded: State = {name.replace(".", ":", 1): closed for name, closed in looped.items()}

    def exchanged(self, count: int, rng: np.random.Generator) -> State:
        closed = exchanged(self._circuit, count, rng)
        return {name: closed[name.replace(":", ".", 1)] for name in self.recorded}

    def solve(
        self, state: State, lengths: Lengths, demand: Demand, source_pu: Float[np.ndarray, " times"]
    ) -> Flow | None:
        with compiled(self._path) as circuit:
            circuit.set_switches({name.replace(":", ".", 1): closed for name, closed in state.items()})
            circuit.stretch_lines(lengths.sigma, np.random.default_rng(lengths.seed))
            if (flow := circuit.solve(demand, source_pu)) is None:
                return None
            return Flow(flow[0], *(by_meter(circuit.loads, power) for power in (flow[1], demand.mean_kw)))

    def write(self, folder: Path, without: str | None) -> Path:
        names = rf"(?i)\bline\.{re.escape(without.removeprefix('line:'))}\b" if without else None
        kept = (command for command in self._commands if not (names and re.search(names, command)))
        (path := folder / "grid.dss").write_text("\n".join(kept) + "\n")
        return path


class PandapowerNet:
    """A balanced net, in which any line of a ring may be open."""

    switches_only = False

    def __init__(self, name: str, *, homes: tuple[int, int]) -> None:
        self._net = net = _net(name)
        kw, kvar = 1000 * net.load[["p_mw", "q_mvar"]].to_numpy().T
        self.customers = Customers(kw, kvar, homes)
        self.meters = pd.DataFrame(
            {"meter": [f"m{i}" for i in net.load.index], "bus": net.load.bus.astype(str)}
        )
        graph = pp.topology.create_nxgraph(net, respect_switches=False, include_out_of_service=True)
        bridges = set(map(frozenset, nx.bridges(graph)))
        ends = net.line[["from_bus", "to_bus"]].itertuples()
        self._looped = [line for line, *pair in ends if frozenset(pair) not in bridges]
        self.recorded = self._state(net)

    def _state(self, net: Net) -> State:
        opened = open_lines(net)
        return {f"line:{line}": line not in opened for line in self._looped}

    def exchanged(self, count: int, rng: np.random.Generator) -> State:
        return self._state(move_open_points(self._net, count, rng))

    def solve(
        self, state: State, lengths: Lengths, demand: Demand, source_pu: Float[np.ndarray, " times"]
    ) -> Flow | None:
        net = copy.deepcopy(self._net)
        for line, (name, closed) in zip(self._looped, state.items(), strict=True):
            if closed != self.recorded[name]:
                set_state(net, line, closed=closed)
        net.line["length_km"] *= np.random.default_rng(lengths.seed).lognormal(
            0, lengths.sigma, len(net.line)
        )
        net.sgen["p_mw"] *= _GENERATION
        profiles = {
            ("load", "p_mw"): demand.p_kw / 1000,
            ("load", "q_mvar"): demand.q_kvar / 1000,
            ("ext_grid", "vm_pu"): net.ext_grid.vm_pu.to_numpy() + source_pu[:, None],
        }
        try:
            voltage = solve_voltages(net, profiles)[net.load.bus].to_numpy()
        except pp.LoadflowNotConverged:
            return None
        return Flow(voltage, demand.p_kw + 1j * demand.q_kvar, demand.mean_kw)

    def write(self, folder: Path, without: str | None) -> Path:
        net = copy.deepcopy(self._net)
        if without:
            pp.toolbox.drop_lines(net, [int(without.removeprefix("line:"))])
        pp.to_json(net, str(path := folder / "grid.json"))
        return path


@cache
def _net(name: str) -> Net:
    if name == "case33bw":
        return pandapower.networks.case33bw()
    import simbench

    net = simbench.get_simbench_net(name)
    del net["profiles"]
    return net
