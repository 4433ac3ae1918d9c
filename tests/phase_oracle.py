"""A dense three-phase power flow over `Wiring` and `Load`. It shares no numerics with the library."""

import numpy as np

BALANCED = dict(zip("abc", np.exp(-2j * np.pi / 3 * np.arange(3)), strict=True))
LEAK = 1e-13
"""An admittance to earth at every node, which settles those that nothing supplies."""


def equations(grid):
    """The nodes, as (bus, phase), and the entries of the matrix of nodal analysis with branch currents.

    The unknowns are each node's voltage, then the current of each closed line into each of its `to_phases`.
    All is per unit of 1 MVA over three phases.
    """
    nodes = {}
    for bus, phases in zip(grid.buses, grid.bus_phases, strict=True):
        nodes.update({(bus.name, phase): len(nodes) + i for i, phase in enumerate(phases)})
    sources = {bus.name for bus in grid.buses if bus.source}
    held = {index for (bus, _), index in nodes.items() if bus in sources}
    entries, size = [(i, i, 1.0 if i in held else LEAK) for i in nodes.values()], len(nodes)
    for line in (line for line in grid.lines if line.closed):
        wiring = line.wiring
        starts, ends = (wiring.from_phases, wiring.to_phases) if wiring else ("abc", "abc")
        ohms = np.array(wiring.impedance_ohm) if wiring else complex(line.r_ohm, line.x_ohm) * np.eye(3)
        impedance = ohms / grid.buses[grid.bus_index(line.from_bus)].kv ** 2
        ratio = wiring.ratio if wiring and wiring.ratio else np.eye(len(ends))
        for i, end in enumerate(ends):
            weights = [(nodes[line.from_bus, start], ratio[i][j]) for j, start in enumerate(starts)]
            for node, weight in [*weights, (nodes[line.to_bus, end], -1.0)]:
                entries.append((size + i, node, weight))
                if node not in held:
                    entries.append((node, size + i, weight))
            entries += [(size + i, size + j, -impedance[i, j]) for j in range(len(ends))]
        size += len(ends)
    return nodes, entries, size


def dense_solver(entries, size):
    matrix = np.zeros((size, size), complex)
    for row, column, value in entries:
        matrix[row, column] += value
    return np.linalg.inv(matrix).dot


def demands(grid):
    """The bus, connection and complex kVA of each load, with those on three phases taken apart."""
    for bus in grid.buses:
        total = complex(bus.load_kw - bus.generation_kw, bus.load_kvar)
        parts = [(load.phase, load.kw) for load in bus.loads] or [("abc", 1.0)]
        for phase, kw in parts if total else ():
            share = total * kw / sum(size for _, size in parts)
            for connection in phase if phase == "abc" else [phase]:
                yield bus.name, connection, share / (3 if phase == "abc" else 1)


def power_flow(grid, loads=None, solver=dense_solver):
    """The complex per-unit voltage of each (bus, phase) under constant powers, and without shunts."""
    nodes, entries, size = equations(grid)
    solve, loads = solver(entries, size), list(demands(grid) if loads is None else loads)
    sources = {bus.name for bus in grid.buses if bus.source}
    held = np.zeros(size, complex)
    for (bus, phase), index in nodes.items():
        held[index] = BALANCED[phase] if bus in sources else 0
    volts = solve(held)
    for _ in range(100):
        known = held.copy()
        for bus, connection, kva in loads:
            if bus not in sources:
                at, signs = [nodes[bus, phase] for phase in connection], np.array([1, -1][: len(connection)])
                known[at] -= signs * np.conj(3 * kva / 1000 / (signs @ volts[at]))
        before, volts = volts, solve(known)
        if np.abs(volts - before)[: len(nodes)].max() < 1e-11:
            return {node: volts[index] for node, index in nodes.items()}
    raise AssertionError("the power flow did not converge")
