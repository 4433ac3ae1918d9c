"""How voltages to neutral answer load, in OpenDSS and here, on real low-voltage networks with four wires.

The Australian networks are published with their neutrals eliminated. Here each line also gets a neutral like
its phases, with the earth's return path in all wires. The transformer's earth is 1 Ω.
"""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from jaxtyping import Bool, Float, Int

import jaxtopo as jt
from benchmarks.harness import Rows, Selection
from experiments._inputs import public_data
from jaxtopo.grid import BASE_KW
from jaxtopo.grid.graph import build_graph
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids import import_grid
from jaxtopo.physics.phases import line_model

RODS_OHM = {
    "as published": None,
    "one earth": np.inf,
    "rods of 100 Ω": 100,
    "rods of 10 Ω": 10,
    "rods of 1 Ω": 1,
}
"""At each bus that has a customer."""

_EARTH_OHM_PER_KM = 0.05 + 0.7j
_PROBE_KW = 0.01
_TIE = "tie"
_FLOW_EVERY = 7
"""The power flow compiles for each network, so it is compared on a few."""

Site = tuple[str, str]


def measure(settings: Selection) -> Rows:
    """The error of the matrix from each customer's kW to each one's voltage, over its size, in percent."""
    if (networks := public_data("low-voltage/csiro")) is None:
        raise jt.InputError("it needs the Australian networks; set JAXTOPO_DATA")
    jt.start_up(cache=False)
    # Network T has no three phases at low voltage.
    masters = sorted(networks.glob("[!T]/Master.dss"))[:: 9 if settings.quick else 1]
    errors = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for number, master in enumerate(masters):
            for earthing, ohms in RODS_OHM.items():
                (path := Path(folder, "master.dss")).write_text(rewired(master, ohms))
                for key, error in compare(path, flow=number % _FLOW_EVERY == 0).items():
                    errors[earthing, *key].append(100 * error)
    for (earthing, topology, model), own in errors.items():
        about = {"earthing": earthing, "topology": topology, "model": model, "networks": len(own)}
        yield about | {"median_percent": np.median(own), "worst_percent": max(own)}


def compare(path: Path, *, flow: bool = True) -> dict[tuple[str, str], float]:
    """The relative errors in the recorded topology, and with the tie closed in another's place."""
    imported, errors = import_grid(path), {}
    grid, dss = imported.grid, _engine(path)
    sites = sorted({(bus, phase) for bus, load in grid.loads for phase in load.phase})
    topologies = {"recorded": grid.recorded}
    if f"line:{_TIE}" in grid.line_names:
        topologies["through a tie"] = _switched(grid)
    for topology, b in topologies.items():
        for line in np.flatnonzero(b != grid.recorded):
            dss.Text.Command(f"{grid.line_names[line].replace(':', '.')}.enabled={b[line]}")
        theirs = _by_engine(dss, sites, imported.volts)
        ours = {"sensitivities": by_sensitivities(grid, b, sites)} if b.sum() == grid.n_radial else {}
        if flow:
            ours["power flow"] = _by_flow(grid, b, sites)
        for model, each in ours.items():
            errors[topology, model] = float(np.linalg.norm(each - theirs) / np.linalg.norm(theirs))
    return errors


def rewired(master: Path, rod_ohm: float | None) -> str:
    """The network with an open tie between two ends, and unless `rod_ohm` is None, with a neutral."""
    grid, dss = import_grid(master).grid, _engine(master)
    # One network is published with most of its customers cut off.
    script = [f'Redirect "{master}"', "BatchEdit Line..* enabled=yes"]
    dss.Text.Command(script[-1])
    low = np.flatnonzero((grid.bus_values("kv") < 1) & (np.array(grid.bus_phases) == PHASES) & ~grid.source)
    head = next(grid.bus_names[bus] for bus in grid.graph.bus if bus in low)
    spans = {
        line.Name(): (line.Bus1(), line.Bus2(), line.Phases(), line.Length(), line.RMatrix(), line.XMatrix())
        for line in dss.Lines
    }
    if not grid.n_loops and (ends := _far_apart(grid, low)):
        cable = 0.3 * np.eye(3).ravel()
        spans[_TIE] = (*ends, 3, 0.05, cable, cable / 3)
        script.append(
            f"New Line.{_TIE} {ends[0]} {ends[1]} r1=0.3 x1=0.1 r0=1.2 x0=0.4 length=0.05 enabled=no"
        )
    if rod_ohm is None:
        return "\n".join(script)
    for name, (start, end, phases, km, r, x) in spans.items():
        wire = complex(*(matrix[0] - (matrix[1] if phases > 1 else 0) for matrix in (r, x)))
        ohms = (wire * np.eye(phases + 1) + _EARTH_OHM_PER_KM) * km
        r, x, c = (
            " | ".join(" ".join(map(str, row)) for row in part)
            for part in (ohms.real, ohms.imag, 0 * ohms.real)
        )
        buses = " ".join(
            f"bus{i}={_with_neutral(bus, phases)}" for i, bus in enumerate((start, end), start=1)
        )
        script.append(
            f"New Linecode.four_{name} nphases={phases + 1} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}]"
        )
        script.append(f"Edit Line.{name} {buses} linecode=four_{name} units=none length=1")
    for load in dss.Loads:
        script.append(
            f"Edit Load.{load.Name()} bus1={_with_neutral(dss.CktElement.BusNames()[0], load.Phases())}"
        )
    for transformer in dss.Transformers:
        script.append(f"Edit Transformer.{transformer.Name()} wdg=2 bus={head}.1.2.3.4")
    if not dss.Transformers.Count():
        head = dss.Circuit.AllBusNames()[0]
        script.append(f"Edit Vsource.source bus2={head}.4.4.4")
    rods = dict.fromkeys((bus for bus, _ in grid.loads if np.isfinite(rod_ohm)), rod_ohm) | {head: 1}
    return "\n".join(
        script + [f"New Reactor.{bus} phases=1 bus1={bus}.4 r={r} x=0" for bus, r in rods.items()]
    )


def by_sensitivities(
    grid: jt.Grid, b: Bool[np.ndarray, " lines"], sites: Sequence[Site]
) -> Float[np.ndarray, "sites sites"]:
    """The per-unit drop at each site for a kW at each, by the likelihood's lines on a radial topology."""
    model, tree = line_model(grid, len(PHASES)), build_graph(grid.source, grid.ends, b)
    r, x = grid.impedance_pu[:, :, None, None]
    impedance = r * model.per_r + x * model.per_x + model.missing
    steps = [(line, int(grid.ends[line, 0] == tree.tail[line])) for line in tree.tree_line]
    at = [grid.bus_index(bus) for bus, _ in sites], [PHASES.index(phase) for _, phase in sites]
    powers, drops = np.zeros((2, grid.n_buses, len(PHASES), len(sites)), complex)
    powers[(*at, range(len(sites)))] = 1 / BASE_KW
    for line, way in reversed(steps):
        powers[tree.head[line]] += model.ratio[way, line].conj().T @ powers[tree.tail[line]]
    for line, way in steps:
        child, parent = tree.tail[line], tree.head[line]
        drops[child] = model.ratio[way, line] @ drops[parent] + impedance[way, line] @ powers[child]
    return np.asarray(drops[at].real)


def _by_flow(
    grid: jt.Grid, b: Bool[np.ndarray, " lines"], sites: Sequence[Site]
) -> Float[np.ndarray, "sites sites"]:
    loads = [(bus, jt.Load(phase, 1)) for bus, phase in sites]
    kw = _PROBE_KW * np.eye(len(sites) + 1, len(sites), -1)
    flow = jt.three_phase_flow(grid, b, kw, loads=loads)
    at = [grid.bus_index(bus) for bus, _ in sites], [PHASES.index(phase) for _, phase in sites]
    magnitudes = np.abs(np.asarray(flow.voltage_pu)[:, *at])
    return np.asarray((magnitudes[0] - magnitudes[1:]).T / _PROBE_KW)


def _by_engine(dss: Any, sites: Sequence[Site], volts: dict[str, float]) -> Float[np.ndarray, "sites sites"]:
    dss.Text.Commands("BatchEdit Load..* enabled=no\nSet tolerance=1e-11\nSolve")
    nodes, magnitudes = set(dss.Circuit.AllNodeNames()), []
    ports = [(bus, PHASES.index(phase) + 1, 4 * (f"{bus}.4" in nodes)) for bus, phase in sites]
    for (bus, phase, neutral), kw in [(ports[0], 0), *((port, _PROBE_KW) for port in ports)]:
        verb = "Edit" if "probe" in dss.Loads.AllNames() else "New"
        where = f"phases=1 bus1={bus}.{phase}.{neutral} kv=0.24"
        dss.Text.Commands(f"{verb} Load.probe {where} vminpu=0.5 kw={kw} kvar=0 enabled=yes\nSolve")
        phasors = np.array(dss.Circuit.AllBusVolts()).view(complex)
        found = dict(zip(dss.Circuit.AllNodeNames(), phasors, strict=True))
        magnitudes.append(
            [abs(found[f"{at}.{i}"] - found.get(f"{at}.4", 0)) / volts[at] for at, i, _ in ports]
        )
    return np.asarray((magnitudes[0] - np.array(magnitudes[1:])).T / _PROBE_KW)


def _engine(path: Path) -> Any:
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Text.Commands(f'Clear\nRedirect "{path}"\nCalcV')
    return opendssdirect


def _with_neutral(bus: str, phases: int) -> str:
    name, *nodes = bus.split(".")
    return ".".join([name, *(nodes or "123")[:phases], "4"])


def _far_apart(grid: jt.Grid, among: Int[np.ndarray, " some"]) -> tuple[str, str] | None:
    """The two of these buses with the most lines between them, if that is more than two."""
    graph, nodes = grid.graph, np.arange(grid.n_radial)[:, None]
    above = (nodes <= graph.node[among]) & (graph.node[among] < graph.subtree_end[:, None])
    apart = (above[:, :, None] != above[:, None]).sum(axis=0)
    start, end = np.unravel_index(apart.argmax(), apart.shape)
    return (grid.bus_names[among[start]], grid.bus_names[among[end]]) if apart.max() > 2 else None


def _switched(grid: jt.Grid) -> Bool[np.ndarray, " lines"]:
    """The tie closed, and the line open that is halfway from it to the head of its loop."""
    graph, tie = grid.graph, grid.line_index(f"line:{_TIE}")
    loop = graph.loops[:, list(graph.chords).index(tie)][graph.tree_line]
    arm = max((graph.tree_line[loop == side] for side in (1, -1)), key=len)
    return np.asarray(grid.recorded ^ np.isin(np.arange(grid.n_lines), [tie, arm[len(arm) // 2]]))
