"""An OpenDSS script as a grid."""

import math
import tempfile
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.grid.matrices import ZERO_RATIO, is_backward, self_less_mutual
from jaxtopo.grid.three_wire import three_wire
from jaxtopo.io.grids.extras import require_installed
from jaxtopo.io.grids.imported import ImportedGrid, Origin, assemble, passive
from jaxtopo.io.grids.isolation import Crash, isolated
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.opendss.circuit import Circuit
from jaxtopo.io.grids.opendss.limits import computable
from jaxtopo.io.grids.opendss.phases import Branch, merge_banks
from jaxtopo.io.grids.opendss.script import Buses
from jaxtopo.io.grids.opendss.snapshot import Snapshot, take_snapshot
from jaxtopo.io.grids.opendss.switching import switchings
from jaxtopo.io.grids.opendss.wirings import wirings
from jaxtopo.io.grids.wirings import tidy, tidy_matrix

_BASE_TOLERANCE = 0.1


def _snapshot(path: Path) -> Snapshot:
    require_installed("opendssdirect")
    with suppress(Crash):
        return isolated(take_snapshot, path.absolute())
    with tempfile.TemporaryDirectory() as folder:
        (progress := Path(folder, "progress")).write_text("before the first line", encoding="utf-8")
        with suppress(Crash):
            return isolated(take_snapshot, path.absolute(), progress)
        place = progress.read_text(encoding="utf-8").splitlines()[-1]
    raise InputError(
        f"{place}: the OpenDSS engine crashed or ran out of memory; "
        "look there for an element that is incomplete, or whose sizes do not agree"
    )


def from_opendss(path: Path) -> ImportedGrid:
    """The circuit that a script leaves behind."""
    snapshot = _snapshot(path)
    with computable():
        return _imported(snapshot)


def _imported(snapshot: Snapshot) -> ImportedGrid:
    circuit, notes = Circuit(snapshot), snapshot.notes
    if not circuit.sources:
        raise InputError("the circuit has no source: enable a Vsource")

    occupied = dict.fromkeys([*circuit.sources, *circuit.powers, *circuit.shunts])
    branches = merge_banks(_rejoin_open_points(circuit.branches, occupied, notes), notes)
    names = [*dict.fromkeys([*circuit.sources, *(bus for b in branches for bus in b.ends), *occupied])]
    kv = _voltage_bases(names, circuit.sources, branches, snapshot.buses)
    if not snapshot.buses.bases:
        notes.add("The script sets no voltage bases, so they follow from the source and the transformers")

    buses = [
        Bus(
            name,
            kv[name],
            source=name in circuit.sources,
            capacitor_kvar=_kvar(circuit.shunts.get(name, 0), kv[name]),
            position=snapshot.buses.positions.get(name),
            **_devices(circuit, name, kv[name]),
            **circuit.powers[name],
        )
        for name in names
    ]
    phase_notes = Notes()
    imported = assemble(buses, _lines(branches, kv, circuit.earths, notes, phase_notes), notes)
    if backward := _drawn_backward(imported.grid):
        phase_notes, branches = (
            Notes(),
            [each.reversed() if each.name in backward else each for each in branches],
        )
        imported = assemble(buses, _lines(branches, kv, circuit.earths, notes, phase_notes), notes)
    volts = {bus.name: 1000 * bus.kv / math.sqrt(3) for bus in imported.grid.buses}
    grid = _with_returns(_without_unwired_loads(imported.grid, phase_notes), phase_notes)
    origin = Origin("opendss", switchings(snapshot, branches))
    return replace(imported, grid=grid, volts=volts, phase_notes=tuple(phase_notes), origin=origin)


def _kvar(siemens: float, kv: float) -> float:
    return siemens * kv**2 / 3 * 1000


def _lines(
    branches: Sequence[Branch],
    kv: dict[str, float],
    neutrals: Collection[str],
    notes: Notes,
    phase_notes: Notes,
) -> list[Line]:
    ends = (
        (each.name, each.coils, [kv[end] for end in each.ends], [end in neutrals for end in each.ends])
        for each in branches
    )
    return [
        Line(
            branch.name,
            *branch.ends,
            *passive(branch.name, branch.ohms, notes),
            switch=branch.switch,
            closed=branch.closed,
            prior=branch.prior,
            charging_kvar=_kvar(branch.siemens, kv[branch.ends[0]]),
            transformer=branch.ratio is not None,
            regulator=branch.regulator,
            wiring=wiring,
        )
        for branch, wiring in zip(branches, wirings(ends, phase_notes), strict=True)
    ]


def _drawn_backward(grid: Grid) -> set[str]:
    """The transformers that are fed from `to_bus`, and whose wiring does not tell what they do that way."""
    return {
        line.name
        for line in compress(grid.lines, is_backward(grid))
        if line.wiring and (ratio := line.wiring.ratio)
        if np.linalg.matrix_rank(ratio, ZERO_RATIO) < max(np.shape(ratio))
    }


def _with_returns(grid: Grid, phase_notes: Notes) -> Grid:
    """The grid with the neutrals and their earths in the single-phase equivalents of its lines."""
    if not grid.has_neutrals:
        return grid
    phase_notes.about(
        "Estimates take loads that return to earth, past a neutral, as on that neutral",
        (bus.name for bus in grid.buses if any(load.earthed for load in bus.loads)),
    )
    lines = []
    for line, plain in zip(grid.lines, three_wire(grid).lines, strict=True):
        if line.wiring and line.wiring.neutral and plain.wiring and not line.transformer:
            ohms = 3 * self_less_mutual(np.array(plain.wiring.impedance_ohm)) / len(line.wiring.to_phases)
            lines.append(replace(line, r_ohm=tidy(max(ohms.real, 0)), x_ohm=tidy(max(ohms.imag, 0))))
        else:
            lines.append(line)
    return Grid(grid.buses, lines)


def _devices(circuit: Circuit, bus: str, kv: float) -> dict[str, Any]:
    """The fields of a bus that describe its phases, now on its own base."""
    loads = tuple(
        replace(load, model=model and replace(model, rated_pu=tidy(model.rated_pu / kv)))
        for load in circuit.loads[bus]
        for model in [load.model]
    )
    supply, shunts = circuit.supplies.get(bus), circuit.admittances.get(bus)
    size, earthing = 3 + (bus in circuit.earths), None
    if siemens := circuit.earths.get(bus):
        earthing = tidy_matrix(np.array([[complex(max((1 / siemens).real, 0), (1 / siemens).imag)]]))[0][0]
    return {
        "earthing_ohm": earthing if bus in circuit.earths else 0,
        "loads": loads,
        "supply": supply and replace(supply, voltage_pu=tidy(supply.voltage_pu / kv)),
        "shunt_siemens": None if shunts is None else tidy_matrix(shunts[:size, :size]),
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
