"""A circuit inside OpenDSS: its switches and loads, and its unbalanced power flow through time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Complex, Float

from benchmarks.demand import Demand
from jaxtopo.io.grids.opendss.engine import private_engine

_SERIES = ("line", "transformer", "reactor")


class Switch(NamedTuple):
    """A line that can open, with the nodes that it joins and its state in the script."""

    ends: tuple[str, str]
    nodes: frozenset[int]
    closed: bool


class Load(NamedTuple):
    """A load, and the pairs of nodes that its meters read across, where node 0 is ground."""

    name: str
    bus: str
    kw: float
    kvar: float
    across: tuple[tuple[int, int], ...]
    nominal_volts: float


class Circuit:
    """A script as OpenDSS reads it.

    Attributes:
        graph: The buses, joined by what is closed in the script. An edge lists its `elements`.
        switches: By name, those between two buses that are supplied. With `any_line`, every line is one.
        loads: All the loads.
        capacitors: The names of all of those.
    """

    def __init__(self, dss: Any, script: Path, *, any_line: bool = False) -> None:
        self._dss = dss
        dss.Text.Command(f'Redirect "{script}"')
        self.graph, self.switches = self._branches(any_line)
        self.loads = [self._load(name) for name in dss.Loads.AllNames()]
        self.capacitors = [f"capacitor.{name}" for name in dss.Capacitors.AllNames()]

    def _branches(self, any_line: bool) -> tuple[nx.Graph, dict[str, Switch]]:
        dss, element = self._dss, self._dss.CktElement
        controlled = {control.SwitchedObj().lower() for control in dss.SwtControls}
        graph, switches = nx.Graph(), {}
        for name in map(str.lower, dss.Circuit.AllElementNames()):
            kind = name.partition(".")[0]
            if kind not in _SERIES:
                continue
            dss.Circuit.SetActiveElement(name)
            (start, *nodes), (end, *_) = (text.lower().split(".") for text in element.BusNames()[:2])
            closed = element.Enabled() and not (element.IsOpen(1, 0) or element.IsOpen(2, 0))
            if closed:
                graph.add_edge(start, end)
                graph[start][end].setdefault("elements", []).append(name)
            movable = any_line or name in controlled
            if kind == "line" and (movable or dss.Properties.Value("switch").lower()[0] in "yt"):
                live = [*map(int, nodes), 1, 2, 3][: element.NumPhases()]
                switches[name] = Switch((start, end), frozenset(live), closed)
        return graph, {name: s for name, s in switches.items() if all(bus in graph for bus in s.ends)}

    def _load(self, name: str) -> Load:
        dss = self._dss
        dss.Loads.Name(name)
        bus, *given = dss.CktElement.BusNames()[0].lower().split(".")
        nodes, phases = [*map(int, given)] or [1, 2, 3], dss.Loads.Phases()
        # A delta load that names one node has its other end on the ground.
        if dss.Loads.IsDelta() and len(nodes) > 1:
            across, span = [*zip(nodes, [*nodes[1:], nodes[0]], strict=True)][:phases], math.sqrt(3)
        elif phases == 2:
            # The two legs of a centre-tapped secondary, which are opposite in phase.
            across, span = [(nodes[0], nodes[1])], 2
        else:
            across, span = [(node, 0) for node in nodes[:phases]], 1
        dss.Circuit.SetActiveBus(bus)
        return Load(
            name, bus, dss.Loads.kW(), dss.Loads.kvar(), tuple(across), 1000 * span * dss.Bus.kVBase()
        )

    def set_switches(self, closed: dict[str, bool]) -> None:
        """Put each switch in a state, where no control will move it."""
        for name in [control.Name() for control in self._dss.SwtControls]:
            self._dss.Text.Command(f"Disable SwtControl.{name}")
        for name, state in closed.items():
            self._dss.Circuit.SetActiveElement(name)
            self._dss.CktElement.Close(1, 0)
            self._dss.CktElement.Close(2, 0)
            self._dss.CktElement.Enabled(state)

    def stretch_lines(self, sigma: float, rng: np.random.Generator) -> dict[str, float]:
        """Multiply each line's length by a lognormal factor, and return the factors."""
        lines = [(line.Name(), line.Length(), line.Geometry()) for line in self._dss.Lines]
        factors = {}
        for name, length, geometry in lines:
            factors[name] = float(rng.lognormal(0, sigma))
            # OpenDSS keeps the impedance that it worked out from a geometry until that is named again.
            again = f"geometry={geometry}" if geometry else ""
            self._dss.Text.Command(f"Edit Line.{name} {again} length={length * factors[name]!r}")
        return factors

    def solve(
        self,
        demand: Demand,
        source_walk_pu: Float[np.ndarray, " times"],
        commands: Mapping[int, Sequence[str]] = MappingProxyType({}),
    ) -> tuple[Float[np.ndarray, "times meters"], Complex[np.ndarray, "times loads"]] | None:
        """Each meter's voltage per unit and each load's kVA once the controls settle; None if they do not.

        `commands` are given ahead of their times.
        """
        dss = self._dss
        for load, p, q in zip(self.loads, demand.p_kw.T, demand.q_kvar.T, strict=True):
            dss.Text.Command(f"New LoadShape.of_{load.name} npts={len(p)} interval=1 useactual=yes")
            dss.LoadShape.Name(f"of_{load.name}")
            dss.LoadShape.PMult(np.ascontiguousarray(p))
            dss.LoadShape.QMult(np.ascontiguousarray(q))
            dss.Text.Command(f"Edit Load.{load.name} yearly=of_{load.name} status=variable")
        # Outside these limits a load becomes an impedance, and a voltage right at one never converges.
        dss.Text.Command("BatchEdit Load..* vminpu=0.7 vmaxpu=1.3")
        dss.Text.Command("Set mode=yearly number=1 stepsize=1h controlmode=static")
        dss.Text.Command("Set maxiterations=100 maxcontroliter=100 tolerance=1e-6")
        dss.Vsources.First()
        volts, powers = [], []
        for time, source_pu in enumerate(dss.Vsources.PU() + source_walk_pu):
            for text in commands.get(time, ()):
                dss.Text.Command(text)
            dss.Vsources.First()
            dss.Vsources.PU(source_pu)
            try:
                dss.Solution.Solve()
            except dss.DSSException:
                return None
            if not dss.Solution.Converged():
                return None
            volts.append(np.append(np.asarray(dss.Circuit.AllBusVolts()).view(complex), 0))
            # What a load "loses" is all that it takes, which depends on its voltage.
            powers.append(np.asarray(dss.Circuit.AllElementLosses()).view(complex))
        elements = {name.lower(): index for index, name in enumerate(dss.Circuit.AllElementNames())}
        loads = [elements[f"load.{load.name}"] for load in self.loads]
        return self._at_meters(np.array(volts)), np.array(powers)[:, loads]

    def _at_meters(self, volts: Complex[np.ndarray, "times nodes"]) -> Float[np.ndarray, "times meters"]:
        """Magnitudes per unit, from the voltage of each node and, last, that of ground."""
        column = {name: index for index, name in enumerate(self._dss.Circuit.AllNodeNames())}
        meters = [(load, pair) for load in self.loads for pair in load.across]
        high, low = np.transpose(
            [[column[f"{ld.bus}.{n}"] if n else -1 for n in pair] for ld, pair in meters]
        )
        return np.asarray(np.abs(volts[:, high] - volts[:, low]) / [load.nominal_volts for load, _ in meters])


@contextmanager
def compiled(script: Path, *, any_line: bool = False) -> Iterator[Circuit]:
    """The circuit that a script defines, in an engine of its own."""
    with private_engine() as engine:
        yield Circuit(engine.dss, script, any_line=any_line)
