"""The power flow of `phase_oracle` with shunts, supplies and load models, to judge importers by."""

import numpy as np

from jaxtopo.grid import LoadModel, Supply
from tests.phase_oracle import BALANCED, dense_solver, equations


def shunts(grid):
    """The bus, phases and per-unit admittance matrix of each shunt."""
    kv = {bus.name: bus.kv for bus in grid.buses}
    for bus in grid.buses:
        even = 1j * bus.capacitor_kvar / 1000 * np.eye(3)
        yield bus.name, "abc", np.array(bus.shunt_siemens) * bus.kv**2 if bus.shunt_siemens else even
    for line in (line for line in grid.lines if line.closed):
        wiring = line.wiring
        for bus, phases, siemens in (
            (line.from_bus, wiring.from_phases, wiring.from_shunt_siemens),
            (line.to_bus, wiring.to_phases, wiring.to_shunt_siemens),
        ):
            if siemens:
                yield bus, phases, np.array(siemens) * kv[bus] ** 2


def drawn(load, v):
    """The kVA of a load with v per unit across it."""
    model = load.model or LoadModel()
    p, q = (z * v**2 + i * v + 1 - z - i for z, i in (model.p_shares, model.q_shares))
    return complex(p * (-load.kw if load.generator else load.kw), q * load.kvar)


def power_flow(grid):
    """The complex per-unit voltage of each (bus, phase)."""
    nodes, entries, size = equations(grid)
    supplies = {bus.name: bus.supply or Supply() for bus in grid.buses if bus.source}
    for bus, phases, admittance in shunts(grid):
        for (i, j), value in np.ndenumerate(admittance) if bus not in supplies else ():
            entries.append((nodes[bus, phases[i]], nodes[bus, phases[j]], value))
    solve, held = dense_solver(entries, size), np.zeros(size, complex)
    for bus, supply in supplies.items():
        for phase, phasor in BALANCED.items():
            held[nodes[bus, phase]] = (
                phasor * supply.voltage_pu * np.exp(1j * np.radians(supply.angle_degrees))
            )
    volts = solve(held)
    for _ in range(200):
        known = held.copy()
        for bus, load in ((at.name, load) for at in grid.buses if not at.source for load in at.loads):
            parts = load.phase if load.phase == "abc" else [load.phase]
            for part in parts:
                at, signs = [nodes[bus, phase] for phase in part], np.array([1, -1][: len(part)])
                across = signs @ volts[at]
                if abs(across) > 1e-3:
                    kva = drawn(load, abs(across) / (3**0.5 if len(part) == 2 else 1)) / len(parts)
                    known[at] -= signs * np.conj(3 * kva / 1000 / across)
        before, volts = volts, solve(known)
        if np.abs(volts - before)[: len(nodes)].max() < 1e-10:
            return {node: volts[index] for node, index in nodes.items()}
    raise AssertionError("the power flow did not converge")
