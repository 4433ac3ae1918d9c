"""Wirings and loads from OpenDSS, solved by an oracle and compared with OpenDSS's own power flow."""

import numpy as np
import pytest
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from jaxtopo.grid import Load, Wiring
from jaxtopo.io.grids import grid_tables, import_grid, read_grid
from jaxtopo.io.output import write_csv
from tests.phase_oracle import power_flow

pytest.importorskip("opendssdirect")

HEAD = """
New Circuit.test basekv=12.47 bus1=sub r1=0 x1=1e-7 r0=0 x0=1e-7
New Linecode.three nphases=3 rmatrix=[.35|.16 .34|.15 .17 .36] xmatrix=[1|.5 1.1|.42 .38 1.05]
~ cmatrix=[0|0 0|0 0 0]
New Linecode.two nphases=2 rmatrix=[1.3|0.2 1.4] xmatrix=[1.1|0.45 1.2] cmatrix=[0|0 0]
New Linecode.one nphases=1 rmatrix=[1.3] xmatrix=[1.1] cmatrix=[0]
New Line.trunk sub a three 2
New Load.uneven bus1=a.1 phases=1 kv=7.2 kw=300 pf=0.9
"""
STEP_DOWN = "New Transformer.t kvs=[12.47 0.48] kvas=[500 500] xhl=5 %rs=[0.6 0.9] "
UNIT = "phases=1 kvas=[200 200] xhl=3 %rs=[0.5 0.7]"
CENTRE_TAP = "phases=1 windings=3 kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36"
THREE_WINDINGS = "windings=3 buses=[a end other] kvs=[12.47 0.48 4.16] kvas=[900 600 300] %rs=[.5 .7 .9]"


def on(*nodes, kv, kw=40):
    """A single-phase load on each of these nodes of bus `end`, each larger than the last."""
    return "".join(
        f"\nNew Load.l{i} bus1=end.{each} phases=1 kv={kv} kw={kw * (1 + i)} pf=0.9"
        for i, each in enumerate(nodes)
    )


WYE, DELTA = on("1", "2", kv=0.277), on("1.2", "2.3", kv=0.48)
CASES = {
    "coupled line": "New Line.l a end three 1" + on("2", "3.1", kv=7.2),
    "lateral": "New Line.l a.3.1 end.3.1 two 1" + on("1", "3", kv=7.2),
    "crossed phases": "New Line.l a.1.2.3 end.2.3.1 three 1" + on("1", "2", kv=7.2),
    "crossed lateral": "New Line.l a.1 end.2 one 1" + on("2", kv=7.2),
    "drawn backwards": "New Line.l end.1.3 a.2.1 two 1" + on("1", "3", kv=7.2),
    "single-phase switch in a loop": "New Line.l a end three 3\nNew Line.s a.2 end.2 phases=1 switch=y"
    + on("1", "2", kv=7.2),
    "one phase open": "New Line.l a end three 1\nNew Line.m a end three 4\nOpen Line.l 1 2"
    + on("1", "2", kv=7.2),
    "neutral": "New Wiredata.w gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft\n"
    "New Linegeometry.g nconds=3 nphases=2 reduce=no cond=1 wire=w x=0 h=28 units=ft\n"
    "~ cond=2 wire=w x=3 h=28 units=ft cond=3 wire=w x=1 h=24 units=ft\n"
    "New Line.l a.1.3.0 end.1.3.0 geometry=g length=2000 units=ft" + on("1", "3", kv=7.2),
    "reactor": "New Reactor.r a end r=0.5 x=2" + on("2", kv=7.2),
    "series capacitor": "New Capacitor.c bus1=a bus2=end kv=12.47 kvar=90000" + on("2", kv=7.2),
    "weak source": "Edit Vsource.source r1=0.5 x1=2 r0=1 x0=5",
    "wye-wye off its tap": STEP_DOWN + "buses=[a end] taps=[0.975 1.05]" + WYE,
    "delta-wye": STEP_DOWN + "buses=[a end] conns=[delta wye]" + WYE,
    "delta-wye leading": STEP_DOWN + "buses=[a end] conns=[delta wye] leadlag=euro" + WYE,
    "delta-wye stepping up": STEP_DOWN + "buses=[a end] conns=[delta wye] kvs=[12.47 34.5]" + on("1", kv=20),
    "earthing resistor": STEP_DOWN + "buses=[a end.1.2.3.4] conns=[delta wye] wdg=2 rneut=0.02" + WYE,
    "floating wye-delta": STEP_DOWN + "buses=[a.1.2.3.4 end] conns=[wye delta]" + DELTA,
    "delta-floating wye": f"{STEP_DOWN}buses=[a end.1.2.3.4] conns=[delta wye]{DELTA}\n"
    "New Capacitor.anchor bus1=end kv=0.48 kvar=0.02",
    "delta-delta": STEP_DOWN + "buses=[a end] conns=[delta delta]" + DELTA,
    "fed from winding two": STEP_DOWN + "buses=[end a] kvs=[0.48 12.47]" + WYE,
    "autotransformer": "New AutoTrans.t buses=[a end] kvs=[12.47 4.16] kvas=[900 900] xhx=5 %rs=[1 1]"
    + on("1", "2", kv=2.4),
    "unit to neutral": f"New Transformer.t {UNIT} buses=[a.2 end.1] kvs=[7.2 0.24]" + on("1", kv=0.24),
    "unit between phases": f"New Transformer.t {UNIT} buses=[a.3.1 end.1] kvs=[12.47 0.24]"
    + on("1", kv=0.24),
    "regulator bank": "\n".join(
        f"New Transformer.r{i} {UNIT} buses=[{buses}] kvs=[7.2 7.2] taps=[1 1.0{2 * i}]"
        for i, buses in enumerate(["a.1 end.1", "end.2 a.2", "a.3 end.3"])
    )
    + on("1", "2", kv=7.2),
    "open delta with its jumper": "New Line.jumper a.2 end.2 phases=1 r1=1e-3 x1=0 c1=0\n"
    f"New Transformer.a {UNIT} buses=[a.1.2 end.1.2] kvs=[12.47 12.47] taps=[1 1.05]\n"
    "New Transformer.c like=a buses=[a.3.2 end.3.2] taps=[1 1.025]" + on("1.2", "3.1", kv=12.47),
    "open wye-open delta": f"New Transformer.b {UNIT} buses=[a.2 end.2.3] kvs=[7.2 0.24]\n"
    f"New Transformer.a {CENTRE_TAP} buses=[a.1 end.1.0 end.0.2] kvs=[7.2 0.12 0.12]"
    + on("1", "2.3", "3.1", kv=0.12, kw=5),
    "centre tap": f"New Transformer.t {CENTRE_TAP} buses=[a.2 end.1.0 end.0.2] kvs=[7.2 0.12 0.12]"
    + on("1", "2", "1.2", kv=0.12, kw=5),
    "centre tap between phases": f"New Transformer.t {CENTRE_TAP} buses=[a.2.3 end.1.0 end.0.2] "
    "kvs=[12.47 0.12 0.12]" + on("1", "2", kv=0.12, kw=5),
    "three windings": f"New Transformer.t {THREE_WINDINGS} conns=[delta wye wye] xhl=5 xht=7 xlt=4\n"
    "New Load.o bus1=other.2 phases=1 kv=2.4 kw=50 pf=0.9" + WYE,
    "loads of several phases": "New Line.l a end three 1\nNew Load.y bus1=end kw=90 pf=0.9\n"
    "New Load.d bus1=end conn=delta kw=200 pf=0.9\nNew Load.two bus1=end.3.1 phases=2 kw=150 pf=0.9\n"
    "New Load.open bus1=end.2.3.1 phases=2 conn=delta kw=120 pf=0.9",
}
CONSTANT_POWER = (
    "BatchEdit Load..* model=1 vminpu=0.3 vmaxpu=3\nSet controlmode=off tolerance=1e-7 maxiter=99"
)


@pytest.fixture
def load(tmp_path):
    def load(script):
        (tmp_path / "master.dss").write_text(f"{HEAD}{script}\n")
        return import_grid(tmp_path / "master.dss")

    return load


def solved(dss, imported):
    """OpenDSS's per-unit voltage at each (bus, phase) of the grid."""
    dss.Text.Command("solve")
    assert dss.Solution.Converged()
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    nodes = (name.rsplit(".", 1) for name in dss.Circuit.AllNodeNames())
    return {
        (bus, "abc"[int(node) - 1]): value / imported.volts[bus]
        for (bus, node), value in zip(nodes, volts, strict=True)
        if bus in imported.volts and int(node) <= 3
    }


@pytest.mark.parametrize("case", CASES)
def test_each_kind_of_element_has_opendss_voltages(load, dss, tmp_path, case):
    imported = load(CASES[case])
    dss.Text.Commands(f'clear\nredirect "{tmp_path / "master.dss"}"\n{CONSTANT_POWER}')
    theirs, ours = solved(dss, imported), power_flow(imported.grid)
    assert {node: ours[node] for node in theirs} == pytest.approx(theirs, abs=5e-6)
    assert imported.phase_notes == ()
    assert read_grid(grid_tables(imported.grid)) == imported.grid


def test_an_earthed_wye_before_a_delta_is_noted_and_right_between_phases(load, dss, tmp_path):
    imported = load(STEP_DOWN + "buses=[sub end] conns=[wye delta]" + DELTA)
    dss.Text.Commands(f'clear\nredirect "{tmp_path / "master.dss"}"\n{CONSTANT_POWER}')
    assert power_flow(imported.grid) == pytest.approx(solved(dss, imported), abs=3e-6)
    (note,) = imported.phase_notes
    assert "path to earth" in note
    assert '"transformer:t"' in note


def test_conductors_need_no_ratio_and_keep_their_ohms(load):
    grid = load(
        "New Line.l a.3.1 b.1.2 two 1\nNew Line.ideal b.2 c.2 phases=1 r1=0 x1=0 r0=0 x0=0 c1=0 c0=0"
    ).grid
    assert [line.wiring for line in grid.lines[1:]] == [
        Wiring("ac", "ba", ((1.4 + 1.2j, 0.2 + 0.45j), (0.2 + 0.45j, 1.3 + 1.1j))),
        Wiring("b", "b", ((0,),)),
    ]


def test_a_bank_keeps_its_closed_phases_or_else_all(load):
    bank = "".join(f"New Line.s{i} a.{i} b.{i} one 1\n" for i in (1, 2, 3))
    some, none = (load(f"{bank}BatchEdit Line.{opened} enabled=no").grid.lines[1] for opened in ("s2", "s."))
    assert (some.closed, some.wiring.to_phases) == (True, "ac")
    assert (none.closed, none.wiring.to_phases) == (False, "abc")


def sizes(bus):
    return tuple(Load(load.phase, load.kw, load.name) for load in bus.loads)


def test_loads_are_named_and_generators_are_not(load):
    grid = load(
        "New Load.Y bus1=a kw=9\nNew Load.D bus1=a conn=delta kw=9\nNew Load.two bus1=a.3.1 phases=2 kw=-8\n"
        "New Load.off bus1=a enabled=no\nNew PVSystem.pv bus1=a.2 phases=1 pmpp=7\n"
        "New Generator.g bus1=a conn=delta kw=6"
    ).grid
    assert [load.generator for load in grid.buses[1].loads] == [False] * 5 + [True] * 6
    assert sizes(grid.buses[1]) == (
        Load("a", 300, "uneven"),
        Load("abc", 9, "y"),
        *(Load(phase, 3, "d") for phase in ("ab", "bc", "ca")),
        *(Load(phase, 4, "two") for phase in "ca"),
        *(Load(phase, 2) for phase in ("ab", "bc", "ca")),
        Load("b", 7),
    )


def test_what_is_on_no_phase_is_noted(load):
    imported = load("New Line.l a.1 end.1 one 1" + on("1", "2", kv=7.2))
    assert sizes(imported.grid.buses[2]) == (Load("a", 40, "l0"),)
    assert [note.rpartition(": ")[2] for note in imported.phase_notes] == ['"end".']


def at_loads(volts, loads):
    return np.abs([volts[bus, phase[0]] - volts.get((bus, phase[1:]), 0) for bus, phase, _ in loads])


@pytest.mark.parametrize(
    "script", ["ieee13/IEEE13Nodeckt.dss", "ieee37/ieee37.dss", "ieee123/IEEE123Master.dss"]
)
def test_public_feeders_survive_csv_files(data, tmp_path, script):
    grid = import_grid(data / "data/opendss" / script).grid
    for table, name in zip(grid_tables(grid), ("buses.csv", "lines.csv"), strict=True):
        write_csv(table, tmp_path / name)
    assert read_grid(tmp_path) == grid


def sparse_solver(entries, size):
    rows, columns, values = zip(*entries, strict=True)
    return splu(csc_array((np.array(values, complex), (rows, columns)), shape=(size, size))).solve


@pytest.mark.parametrize(
    "script",
    [
        "ieee13/IEEE13Nodeckt.dss",
        "ieee34/ieee34Mod1.dss",
        "ieee37/ieee37.dss",
        "ieee123/IEEE123Switches.dss",
        "ieee8500/Master.dss",
        "ckt5/Master_ckt5.dss",
    ],
)
def test_public_feeders_respond_to_load_as_in_opendss(data, dss, script):
    path = data / "data/opendss" / script
    imported = import_grid(path)
    grid = imported.grid
    assert all(line.wiring for line in grid.lines)
    assert imported.phase_notes == ()

    dss.Text.Commands(f'clear\nredirect "{path}"\n{CONSTANT_POWER}')
    dss.Text.Commands("BatchEdit Load..* status=variable\nBatchEdit Capacitor..* enabled=no")
    dss.Text.Commands("Vsource.source.pu=1")
    kva = {each.Name(): complex(each.kW(), each.kvar()) / each.kW() for each in dss.Loads}
    loads = [
        (bus.name, phase, kva[part.name] * part.kw / (3 if part.phase == "abc" else 1))
        for bus in grid.buses
        for part in bus.loads
        for phase in (part.phase if part.phase == "abc" else [part.phase])
    ]
    theirs, ours = [], []
    for scale in (0.05, 0.1):
        dss.Solution.LoadMult(scale)
        theirs.append(at_loads(solved(dss, imported), loads))
        light = [(bus, phase, scale * power) for bus, phase, power in loads]
        ours.append(at_loads(power_flow(grid, light, sparse_solver), loads))
    np.testing.assert_allclose(ours[1] - ours[0], theirs[1] - theirs[0], rtol=0.01, atol=1e-5)
