"""Cases on OpenDSS feeders, solved unbalanced by OpenDSS itself, with its controls at work."""

from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from benchmarks.demand import draw_demand
from benchmarks.metering import ATTEMPTS, MARGIN, Solved, is_sane, source_walk
from benchmarks.opendss_circuit import Circuit, Load, compiled
from benchmarks.opendss_feeders import FEEDERS
from jaxtopo.errors import InputError

EXCHANGE_ODDS = (0.1, 0.55, 0.35)
"""The chances of no, one and two switch exchanges. A feeder may allow fewer than were drawn."""

_PHASE = {(1, 0): "a", (2, 0): "b", (3, 0): "c", (1, 2): "ab", (2, 3): "bc", (3, 1): "ca"}


@dataclass(frozen=True)
class OpenDSSCases:
    """How cases are drawn on one feeder.

    Attributes:
        feeder: A key of `FEEDERS`.
        readings: How many each meter takes, five minutes apart.
        length_sigma: The spread of the logarithm of true over recorded length.
        switched: Whether switches may differ from the records.
    """

    feeder: str
    readings: int
    length_sigma: float = 0.2
    switched: bool = True

    def solve(self, seed: int, run: int, folder: Path) -> Solved:
        """One run, which depends on `seed` and `run` alone. Scripts for the records go in `folder`."""
        feeder, rng = FEEDERS[self.feeder], np.random.default_rng([seed, run, 0])
        script, times = feeder.records(folder / f"{self.feeder}.dss"), self.readings + MARGIN
        exchanges = self.switched * int(rng.choice(len(EXCHANGE_ODDS), p=EXCHANGE_ODDS))
        for _ in range(ATTEMPTS):
            with compiled(script) as circuit:
                closed = exchanged(circuit, exchanges, rng)
                circuit.set_switches(closed)
                lengths = circuit.stretch_lines(self.length_sigma, rng)
                kw, kvar = np.transpose([(load.kw, load.kvar) for load in circuit.loads])
                demand = draw_demand(kw, kvar, times, rng, feeder.homes_per_load)
                flow = circuit.solve(demand, source_walk(times, rng))
                if flow is None or not is_sane(flow[0]):
                    continue
                loads = circuit.loads
            kva, mean_kw = (by_meter(loads, power) for power in (flow[1], demand.mean_kw))
            truth = {name.replace(".", ":", 1): state for name, state in closed.items()}
            factors = {f"line:{name}": factor for name, factor in lengths.items()}
            seen = meter_table(loads), flow[0], kva.real, mean_kw, demand.first_step
            return Solved(script, *seen, truth, kva.imag, factors)
        raise InputError(f"{self.feeder}: none of {ATTEMPTS} draws converged with its voltages in range")


def exchanged(circuit: Circuit, count: int, rng: np.random.Generator) -> dict[str, bool]:
    """The switches after up to `count` ties have each closed, and a switch on the tie's loop has opened.

    The two have the same phases, which keeps every phase supplied and radial.
    """
    switches, graph = circuit.switches, circuit.graph.copy()
    closed = {name: switch.closed for name, switch in switches.items()}
    for tie in map(str, rng.permutation([name for name in closed if not closed[name]])):
        path = nx.shortest_path(graph, *switches[tie].ends)
        loop = [graph[u][v]["elements"] for u, v in nx.utils.pairwise(path)]
        options = [
            name
            for name, *parallel in loop
            if not parallel and name in switches and switches[name].closed
            if switches[name].nodes == switches[tie].nodes
        ]
        if count and options:
            opened = options[rng.integers(len(options))]
            graph.remove_edge(*switches[opened].ends)
            graph.add_edge(*switches[tie].ends, elements=[tie])
            closed[tie], closed[opened], count = True, False, count - 1
    return closed


def by_meter(loads: list[Load], power: np.ndarray) -> np.ndarray:
    """The powers of loads, along the last axis, for their meters. Those of three phases each see a third."""
    parts = np.array([len(load.across) for load in loads])
    return np.repeat(power / parts, parts, axis=-1)


def meter_table(loads: list[Load]) -> pd.DataFrame:
    """A meter on each phase of each load."""
    rows = []
    for load in loads:
        for pair in load.across:
            phase = _PHASE.get(pair) or _PHASE[pair[::-1]]
            rows.append((f"m_{load.name}" + f"_{phase}" * (len(load.across) > 1), load.bus, phase))
    return pd.DataFrame(rows, columns=["meter", "bus", "phase"])
