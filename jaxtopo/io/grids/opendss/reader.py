"""An OpenDSS script as a grid."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.io.grids.extras import require_installed
from jaxtopo.io.grids.imported import ImportedGrid, assemble, passive
from jaxtopo.io.grids.isolation import Crash, isolated
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.opendss.circuit import Circuit
from jaxtopo.io.grids.opendss.coils import wirings
from jaxtopo.io.grids.opendss.phases import Branch, merge_banks
from jaxtopo.io.grids.opendss.script import Buses
from jaxtopo.io.grids.opendss.snapshot import Snapshot, take_snapshot
from jaxtopo.io.grids.wirings import tidy, tidy_matrix

_BASE_TOLERANCE = 0.1


def _snapshot(path: Path) -> Snapshot:
    require_installed("opendssdirect")
    with suppress(Crash):
        return isolated(take_snapshot, path.absolute(), True)
    try:
        return isolated(take_snapshot, path.absolute(), False)
    except Crash as place:
        raise InputError(
            f"{str(place) or 'before the first line'}: the OpenDSS engine crashed or ran out of memory; "
            "look there for an element that is incomplete, or whose sizes do not agree"
        ) from None


def from_opendss(path: Path) -> ImportedGrid:
    """The circuit that a script leaves behind."""
    snapshot = _snapshot(path)
    circuit, notes, phase_notes = Circuit(snapshot), snapshot.notes, Notes()
    if not circuit.sources:
        raise InputError("the circuit has no source: enable a Vsource")

    occupied = dict.fromkeys([*circuit.sources, *circuit.powers, *circuit.shunts])
    branches = merge_banks(_rejoin_open_points(circuit.branches, occupied, notes), notes)
    names = [*dict.fromkeys([*circuit.sources, *(bus for b in branches for bus in b.ends), *occupied])]
    kv = _voltage_bases(names, circuit.sources, branches, snapshot.buses)
    if not snapshot.buses.bases:
        notes.add("The script sets no voltage bases, so they follow from the source and the transformers")

    def kvar(siemens: float, bus: str) -> float:
        return siemens * kv[bus] ** 2 / 3 * 1000

    buses = [
        Bus(
            name,
            kv[name],
            source=name in circuit.sources,
            capacitor_kvar=kvar(circuit.shunts.get(name, 0), name),
            position=snapshot.buses.positions.get(name),
            **_devices(circuit, name, kv[name]),
            **circuit.powers[name],
        )
        for name in names
    ]
    wired = wirings(
        ((each.name, each.coils, [kv[end] for end in each.ends]) for each in branches), phase_notes
    )
    lines = [
        Line(
            branch.name,
            *branch.ends,
            *passive(branch.name, branch.ohms, notes),
            switch=branch.switch,
            closed=branch.closed,
            prior=branch.prior,
            charging_kvar=kvar(branch.siemens, branch.ends[0]),
            transformer=branch.ratio is not None,
            regulator=branch.regulator,
            wiring=wiring,
        )
        for branch, wiring in zip(branches, wired, strict=True)
    ]
    imported = assemble(buses, lines, notes)
    volts = {bus.name: 1000 * bus.kv / math.sqrt(3) for bus in imported.grid.buses}
    grid = _without_unwired_loads(imported.grid, phase_notes)
    return replace(imported, grid=grid, volts=volts, phase_notes=tuple(phase_notes))


def _devices(circuit: Circuit, bus: str, kv: float) -> dict[str, Any]:
    """The fields of a bus that describe its phases, now on its own base."""
    loads = tuple(
        replace(load, model=model and replace(model, rated_pu=tidy(model.rated_pu / kv)))
        for load in circuit.loads[bus]
        for model in [load.model]
    )
    supply, shunts = circuit.supplies.get(bus), circuit.admittances.get(bus)
    return {
        "loads": loads,
        "supply": supply and replace(supply, voltage_pu=tidy(supply.voltage_pu / kv)),
        "shunt_siemens": None if shunts is None else tidy_matrix(shunts),
    }


def _without_unwired_loads(grid: Grid, phase_notes: Notes) -> Grid:
    buses = []
    for bus, phases in zip(grid.buses, grid.bus_phases, strict=True):
        wired = tuple(load for load in bus.loads if set(load.phase) <= set(phases))
        if wired != bus.loads:
            phase_notes.add("Load on a phase that no line brings to its bus is moved to the others", bus.name)
        buses.append(replace(bus, loads=wired))
    return Grid(buses, grid.lines)


def _rejoin_open_points(
    branches: Sequence[Branch], occupied: Collection[str], notes: Notes
) -> Iterator[Branch]:
    """Read a line to an otherwise unused bus `300_open` as an open switch to bus `300`."""
    neighbours = Counter(bus for pair in {frozenset(branch.ends) for branch in branches} for bus in pair)

    def meant(bus: str) -> str:
        real = bus.removesuffix("_open")
        return real if neighbours[bus] == 1 and bus not in occupied and real in neighbours else bus

    for branch in branches:
        ends = meant(branch.ends[0]), meant(branch.ends[1])
        if ends == branch.ends or ends[0] == ends[1]:
            yield branch
        else:
            notes.add('Lines to a dummy bus "X_open" are taken as open switches to bus "X"', branch.name)
            yield replace(branch, ends=ends, closed=False, switch=True)


def _voltage_bases(
    names: Sequence[str], sources: dict[str, float], branches: Sequence[Branch], stated: Buses
) -> dict[str, float]:
    """Each bus's line-to-line kV, carried out from the sources.

    OpenDSS finds its bases from a power flow, and so has none for a bus behind an open switch.
    """
    links = defaultdict(list)
    for branch in branches:
        links[branch.ends[0]].append((branch.ends[1], branch.ratio or 1))
        links[branch.ends[1]].append((branch.ends[0], 1 / (branch.ratio or 1)))

    def listed(kv: float) -> float:
        nearest = min(stated.bases, key=lambda base: abs(base / kv - 1), default=kv)
        return nearest if abs(nearest / kv - 1) <= _BASE_TOLERANCE else kv

    bases = {bus: listed(kv) for bus, kv in sources.items()}
    queue = deque(bases)
    while queue:
        bus = queue.popleft()
        for other, ratio in links[bus]:
            if other not in bases:
                bases[other] = listed(bases[bus] * ratio)
                queue.append(other)
    unreached = bases[next(iter(sources))]
    return {bus: stated.fixed_bases.get(bus) or bases.get(bus, unreached) for bus in names}
