import math

import numpy as np
import pytest

from jaxtopo.errors import InputError
from jaxtopo.grid import feeder
from jaxtopo.io.grids import import_grid

opendss = pytest.importorskip("opendssdirect")

HEAD = """
New Circuit.test basekv=12.47 bus1=Sub r1=0 x1=1e-6 r0=0 x0=1e-6
New Linecode.three nphases=3 r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=0 c0=0 units=mi
New Linecode.two nphases=2 rmatrix=[1.3|0 1.3] xmatrix=[1.1|0 1.1] cmatrix=[0|0 0] units=mi
New Linecode.one nphases=1 rmatrix=[1.3] xmatrix=[1.1] cmatrix=[0] units=mi
New Linecode.triplex nphases=2 rmatrix=[0.41|0.12 0.41] xmatrix=[0.17|0.13 0.17] cmatrix=[0|0 0] units=kft
New Wiredata.wire gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
"""
CHAIN = "New Line.A Sub a three 1\nNew Line.B a b three 1\n"
SERVICE = """
New Transformer.t phases=1 windings=3 buses=[sub.2 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] kvas=[25 25 25]
~ %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36
"""
BANK = "".join(
    f"New Transformer.r{i} phases=1 buses=[sub.{i} end.{i}] kvs=[7.2 7.2] kvas=[500 500] xhl=3 %loadloss=1\n"
    for i in (1, 2, 3)
)
GEOMETRY = """
New Linegeometry.g nconds=2 nphases=1 reduce=no
~ cond=1 wire=wire x=0 h=28 units=ft
~ cond=2 wire=wire x=0.5 h=24 units=ft
"""
THREE_PHASE_LOAD = "bus1=end kv=12.47 kw=100 kvar=40"
LOADED = {
    "three phases": ("New Line.l sub end three 2", THREE_PHASE_LOAD),
    "two phases": ("New Line.l sub.3.1 end.3.1 two 1", "bus1=end.3.1 phases=2 kv=12.47 kw=100 kvar=40"),
    "one phase": ("New Line.l sub.2 end.2 one 500 units=m", "bus1=end.2 phases=1 kv=7.2 kw=100 kvar=40"),
    "one phase by sequence values": (
        "New Line.l sub.2 end.2 phases=1 r1=1 x1=2 r0=3 x0=6 length=0.2 units=km",
        "bus1=end.2 phases=1 kv=7.2 kw=100 kvar=40",
    ),
    "geometry with a neutral": (
        GEOMETRY + "New Line.l sub.1.0 end.1.0 geometry=g length=2000 units=ft",
        "bus1=end.1 phases=1 kv=7.2 kw=100 kvar=40",
    ),
    "code at another frequency": (
        "Linecode.three.basefreq=50\nNew Line.l sub end three 2",
        THREE_PHASE_LOAD,
    ),
    "reactor": ("New Reactor.r sub end r=0.5 x=2", THREE_PHASE_LOAD),
    "weak source": ("Edit Vsource.source bus1=end r1=0.5 x1=2 r0=1 x0=3", THREE_PHASE_LOAD),
    "bank": (BANK, THREE_PHASE_LOAD),
    "delta-wye": (
        "New Transformer.t buses=[sub end] conns=[delta wye] kvs=[12.47 0.48] kvas=[900 900] xhl=5 %rs=[1 1]",
        "bus1=end kv=0.48 kw=50 kvar=20",
    ),
    "fed from winding two": (
        "New Transformer.t buses=[end sub] kvs=[0.48 12.47] kvas=[900 900] xhl=5 %rs=[1 1]",
        "bus1=end kv=0.48 kw=50 kvar=20",
    ),
    "three windings": (
        "New Transformer.t windings=3 buses=[sub other end] kvs=[12.47 4.16 0.48] kvas=[900 600 300]\n"
        "~ xhl=5 xht=7 xlt=4 %rs=[0.5 0.7 0.9]\nNew Load.other bus1=other kv=4.16 kw=30 kvar=20",
        "bus1=end kv=0.48 kw=30 kvar=10",
    ),
    "autotransformer": (
        "New AutoTrans.t buses=[sub end] kvs=[12.47 4.16] kvas=[900 900] xhx=5 %rs=[1 1]",
        "bus1=end kv=4.16 kw=50 kvar=20",
    ),
    "centre tap and triplex": (
        SERVICE + "New Line.l x.1.2 end.1.2 triplex 50 units=ft",
        "bus1=end.1.2 phases=2 kv=0.208 kw=2 kvar=0.8",
    ),
    "240 V load": (
        SERVICE + "New Line.l x.1.2 end.1.2 triplex 50 units=ft",
        "bus1=end.1.2 phases=1 kv=0.24 kw=2 kvar=0.8",
    ),
    "centre tap between two phases": (
        SERVICE.replace("sub.2", "sub.2.3").replace("7.2", "12.47").replace("x.", "end."),
        "bus1=end.1.2 phases=2 kv=0.208 kw=2 kvar=0.8",
    ),
}


@pytest.fixture
def load(tmp_path):
    def load(script, head=HEAD):
        (tmp_path / "master.dss").write_text(head + script, encoding="utf-8")
        return import_grid(tmp_path / "master.dss")

    return load


@pytest.fixture
def reference():
    """OpenDSS running a script by itself."""
    before = opendss.Basic.AllowChangeDir()
    opendss.Basic.AllowChangeDir(False)

    def run(path):
        opendss.Text.Commands(f'clear\nredirect "{path}"')
        return opendss

    yield run
    opendss.Basic.ClearAll()
    opendss.Basic.AllowChangeDir(before)


def lines(imported):
    return {line.name: line for line in imported.grid.lines}


def noted(imported, *parts):
    return any(all(part in note for part in parts) for note in imported.notes)


@pytest.mark.parametrize("case", LOADED)
def test_the_equivalent_drops_as_opendss_does(load, reference, tmp_path, case):
    elements, consumer = LOADED[case]
    imported = load(f"{elements}\nNew Load.l {consumer}\nSet tolerance=1e-10\nSolve\n")
    grid, end = imported.grid, imported.grid.bus_index("end")
    power = np.stack([grid.bus_values("load_kw"), grid.bus_values("load_kvar")])[:, ~grid.source] / 1000
    paths = np.linalg.inv(grid.incidence()[:, ~grid.source])
    drop = paths @ (grid.impedance_pu * (power @ paths)).sum(axis=0)

    dss = reference(tmp_path / "master.dss")
    dss.Circuit.SetActiveBus("end")
    solved = 1 - np.mean(dss.Bus.VMagAngle()[::2]) / imported.volts["end"]
    assert solved > 2e-4
    assert drop[end - 1] == pytest.approx(solved, rel=0.01)


def test_an_open_delta_regulator_and_its_jumper_are_one_candidate(load, reference, tmp_path):
    imported = load(
        "New Line.jumper sub.2 end.2 phases=1 r1=1e-3 x1=0\n"
        "New Transformer.a phases=1 buses=[sub.1.2 end.1.2] kvs=[12.47 12.47] kvas=[500 500] xhl=3\n"
        "New Transformer.c like=a buses=[sub.3.2 end.3.2]\n"
        f"New Load.l conn=delta {THREE_PHASE_LOAD}\nSet tolerance=1e-10\nSolve\n"
    )
    assert imported.grid.line_names == ("transformer:a",)
    dss = reference(tmp_path / "master.dss")
    dss.Circuit.SetActiveBus("end")
    solved = 1 - dss.Bus.SeqVoltages()[1] / imported.volts["end"]
    assert imported.grid.impedance_pu[:, 0] @ [0.1, 0.04] == pytest.approx(solved, rel=0.01)


def test_a_bank_is_one_regulator_and_its_bypass_another_candidate(load):
    bypass = "".join(f"New Line.by{i} sub.{i} end.{i} phases=1 switch=y enabled=no\n" for i in (1, 2, 3))
    imported = load(bypass + BANK + "New RegControl.c transformer=r2 winding=2\n")
    states = [(line.name, line.closed, line.transformer, line.regulator) for line in imported.grid.lines]
    assert states == [("line:by1", False, False, False), ("transformer:r1", True, True, True)]
    assert noted(imported, "one candidate", "transformer:r1")


def test_elements_on_the_same_phases_stay_parallel_in_a_meshed_grid(load):
    transformer = "buses=[b low] kvs=[12.47 0.48]"
    grid = load(
        f"{CHAIN}New Line.twin b a three 1\nNew Line.ring b sub three 1\n"
        f"New Transformer.t1 {transformer}\nNew Transformer.t2 {transformer}\n"
    ).grid
    assert (grid.n_lines, grid.n_loops, grid.recorded.all()) == (6, 3, True)


@pytest.mark.parametrize(
    "opening",
    [
        "~ enabled=no",
        "Disable Line.Tie",
        "Open Line.Tie 1",
        "Open Line.Tie term=2",
        "Line.tie.enabled=false",
        "BatchEdit Line.^t.* enabled=no",
        "New SwtControl.s SwitchedObj=Line.Tie SwitchedTerm=1 Action=Open",
        "New SwtControl.s SwitchedObj=Line.Tie SwitchedTerm=2 State=Open",
        "New Recloser.r MonitoredObj=Line.Tie State=Open",
    ],
)
def test_a_line_is_a_candidate_however_it_is_opened(load, opening):
    found = lines(load(f"{CHAIN}New Line.Tie b sub three 2\n{opening}\n"))
    assert [(name, line.closed) for name, line in found.items()] == [
        ("line:a", True),
        ("line:b", True),
        ("line:tie", False),
    ]
    assert (found["line:tie"].r_ohm, found["line:tie"].x_ohm) == pytest.approx((0.6, 1.2))
    assert found["line:tie"].switch == opening.startswith("New")


def test_closed_switchgear_and_one_open_phase_leave_a_line_closed(load):
    imported = load(
        f"{CHAIN}New Line.c b c three 1\nNew SwtControl.s Line.A 1\nNew Fuse.f Line.B 1\nOpen Line.c 1 2\n"
    )
    assert imported.grid.recorded.all()
    assert imported.grid.switch.tolist() == [True, True, False]
    assert noted(imported, "open on some phases", '"line:c".')


def test_an_opened_reactor_keeps_its_impedance(load):
    reactor = lines(load(f"{CHAIN}New Reactor.r b sub r=0.5 x=2\nOpen Reactor.r 2\n"))["reactor:r"]
    assert (reactor.closed, reactor.r_ohm, reactor.x_ohm) == (False, pytest.approx(0.5), pytest.approx(2))


def test_both_sides_of_ideal_and_tiny_switches_stay_buses(load):
    imported = load(
        "New Line.ideal sub a switch=y r1=0 x1=0 r0=0 x0=0\nNew Line.tiny a b switch=y r1=1e-6 x1=0\n"
        "New Line.after b.1 c.1 phases=1 r1=1 x1=2\n"
    )
    assert imported.grid.bus_names == ("sub", "a", "b", "c")
    assert imported.grid.line_values("r_ohm") == pytest.approx([0, 1e-9, 3], abs=1e-15)
    assert imported.grid.switch.tolist() == [True, True, False]


@pytest.mark.parametrize("length", ["1", "5280 units=ft", "5.28 units=kft", "1.609344 units=km"])
def test_length_units(load, length):
    (line,) = load(f"New Line.l sub a three {length}\n").grid.lines
    assert (line.r_ohm, line.x_ohm) == pytest.approx((0.3, 0.6), rel=1e-4)


def test_bases_reach_behind_an_open_transformer_and_need_no_list(load):
    script = f"{SERVICE}~ enabled=no\n"
    unlisted, listed = load(script), load(script + "Set VoltageBases=[12.47, 0.48, 0.208]\nCalcV\n")
    assert unlisted.volts == pytest.approx({"sub": 7200, "x": 120}, rel=1e-4)
    assert noted(unlisted, "no voltage bases")
    assert listed.grid.bus_values("kv").tolist() == [12.47, 0.208]
    assert load(script + "SetkVBase bus=X kVLN=0.125\n").volts["x"] == pytest.approx(125)


def test_several_sources_and_an_island(load):
    imported = load(
        f"{CHAIN}New Vsource.second bus1=b basekv=12.47 mvasc3=1e6 mvasc1=1e6\n"
        "New Vsource.spare bus1=far basekv=12.47 enabled=no\nNew Line.lost far farther three 1\n"
    )
    assert [bus.name for bus in imported.grid.buses if bus.source] == ["sub", "b"]
    assert [bus.name for bus in imported.dead_buses] == ["far", "farther"]
    assert [line.name for line in imported.dead_lines] == ["line:lost"]
    assert noted(imported, "vsource:spare")


def test_powers_are_totals_over_the_phases(load):
    imported = load(
        "New Line.l sub a r1=1 x1=1 c1=100 c0=40 length=2\n"
        "New Load.x bus1=a.1 phases=1 kv=7.2 kw=30 pf=0.6\nNew Load.y bus1=a kv=12.47 kva=50 pf=0.8\n"
        "New Load.off bus1=a kw=999 enabled=no\n"
        "New PVSystem.pv bus1=a pmpp=7 kva=8 effcurve=eff\nNew Generator.g bus1=a kw=20\n"
        "New Capacitor.wye bus1=a.2 phases=1 kv=7.2 kvar=50\n"
        "New Capacitor.delta bus1=a conn=delta kv=12.47 kvar=300\n"
        "New Capacitor.off bus1=a kv=12.47 kvar=999\nOpen Capacitor.off 1\n"
        "New Reactor.shunt bus1=a kv=12.47 kvar=100\n"
    )
    bus, (line,) = imported.grid.buses[1], imported.grid.lines
    assert (bus.load_kw, bus.load_kvar, bus.generation_kw) == pytest.approx((70, 70, 27))
    assert bus.capacitor_kvar == pytest.approx(250, rel=1e-3)
    assert line.charging_kvar == pytest.approx(2 * math.pi * 60 * 200e-9 * 12470**2 / 1000)


def test_only_an_unused_dummy_bus_is_an_open_point(load):
    imported = load(
        f"{CHAIN}New Line.tie sub B_OPEN three 1\nNew Line.real sub a_open three 1\nNew Load.l bus1=a_open\n"
    )
    tie, real = imported.grid.lines[2:]
    assert (tie.to_bus, tie.closed, real.to_bus, real.closed) == ("b", False, "a_open", True)
    assert noted(imported, "dummy bus", '"line:tie".')


def test_a_script_written_on_windows(load, tmp_path):
    (tmp_path / "Parts").mkdir()
    parts = (
        "/* old\r\nNew Line.old sub z\r\n*/\r\nnew object = line.Süd sub, Süd // remark\r\n~linec=three\r\n"
    )
    (tmp_path / "Parts/Lines.DSS").write_bytes(f"{parts}m len=@miles\r\nbusc xy.csv\r\n".encode("cp1252"))
    (tmp_path / "Parts/XY.csv").write_text("bus,x,y\nSÜD, 3, 4.5\n", encoding="utf-16")
    (tmp_path / "degrees.txt").write_text("sub 48 11\n")
    imported = load("var @miles=(1 2 +)\nRedirect parts\\lines.dss ! all\nLatLongCoords degrees.txt\n")
    (line,) = imported.grid.lines
    assert (line.name, line.r_ohm) == ("line:süd", pytest.approx(0.9))
    assert [bus.position for bus in imported.grid.buses] == [(11, 48), (3, 4.5)]


def test_reading_writes_nothing_and_runs_nothing(load, tmp_path, monkeypatch, capfd):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    (tmp_path / "chain.dss").write_text(CHAIN + BANK)
    script = f"""
        Compile chain.dss
        Set DataPath="{tmp_path / "made"}" Editor=touch Recorder=yes TraceControl=yes DemandInterval=yes
        New Loadshape.day npts=2 mult=[1 2] action=dblsave
        New Load.l bus1=b daily=day
        New EnergyMeter.m Line.A 1 action=zonedump
        New RegControl.c transformer=r1 winding=2 debugtrace=yes
        New Generator.g bus1=b kw=5 UserM=absent_library debug=yes
        New Generator.h bus1=b kw=5 D=1 absent_library
        Solve
        Show voltages
        Sh currents
        Export voltages "{tmp_path / "voltages.csv"}"
        Save circuit dir="{tmp_path / "saved"}"
        Dump
        Plot circuit
        FileEdit chain.dss
        DOScmd touch "{tmp_path / "ran"}"
        CD "{tmp_path}"
    """
    assert load(script).grid.bus_values("generation_kw").sum() == 10
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["chain.dss", "cwd", "master.dss"]
    assert tmp_path.cwd() == tmp_path / "cwd"
    assert capfd.readouterr() == ("", "")


def test_the_callers_own_circuit_and_settings_stay(load, reference, tmp_path):
    (tmp_path / "mine.dss").write_text("New Circuit.mine\n")
    dss = reference(tmp_path / "mine.dss")
    dss.Basic.AllowChangeDir(True)
    load(CHAIN)
    assert (dss.Circuit.Name(), dss.Basic.AllowChangeDir()) == ("mine", True)


def test_what_is_not_run_or_modelled_is_noted(load):
    imported = load(
        f"{CHAIN}New Line.loop a a\nNew Isource.i bus1=a\nReduce\nBusCoords absent.csv\n"
        "New Capacitor.series bus1=b bus2=c kv=12.47 kvar=9000\nDisable Line.typo\n"
    )
    for name in ("line:loop", "line:typo", "isource:i", "reduce", "absent.csv", "capacitor:series"):
        assert noted(imported, f'"{name}"')


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("", "defines no circuit"),
        ("New Line.l a b", "line 1: OpenDSS says: .*circuit"),
        ("New Circuit.c\nNew Line.l sourcebus b linecode=absent", 'line 2: OpenDSS says: .*"absent"'),
        ("New Circuit.c\nNew Line.l sourcebus b lenght=1", 'line 2: .*"lenght"; did you mean "length"'),
        ("New Circuit.c\nNew Lien.l", 'line 2: unknown OpenDSS class "lien"'),
        ("New Circuit.c\nNwe Line.l", 'line 2: unknown OpenDSS command "Nwe"'),
        ("New Circuit.c\nNew Transformer.t windings=1", "line 2: .*at least two windings"),
        ("New Circuit.c\nNew Transformer.t windings=4 buses=[a b c d]", "transformer:t: .*more than three"),
        ("New Circuit.c\nNew Linegeometry.g nconds=2 nphases=2\nNew Line.l a b geometry=g", "WireData"),
        ("Redirect absent.dss", 'line 1: there is no file "absent.dss"'),
        ("Redirect master.dss", "line 1: master.dss is redirected to from within itself"),
        ("New Circuit.c mvasc3=1e6 mvasc1=1e6", 'no line leads from source "sourcebus"'),
    ],
)
def test_bad_scripts_name_the_place(load, script, message):
    with pytest.raises(InputError, match=f"master.dss: .*{message}"):
        load(script, head="")


@pytest.mark.parametrize(
    ("script", "loops"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 0),
        ("ieee34/ieee34Mod1.dss", 0),
        ("ieee37/ieee37.dss", 0),
        ("ieee123/IEEE123Master.dss", 2),
        ("ieee123/IEEE123Switches.dss", 2),
        ("ieee8500/Master.dss", 5),
    ],
)
def test_public_feeders_are_radial_with_opendss_bases_and_loads(data, reference, script, loops):
    imported, dss = import_grid(data / "data/opendss" / script), reference(data / "data/opendss" / script)
    grid = imported.grid
    assert (grid.n_loops, (~grid.recorded).sum(), imported.dead_buses) == (loops, loops, ())
    assert grid.has_phases
    assert grid.bus_values("load_kw").sum() == pytest.approx(sum(each.kW() for each in dss.Loads))
    bases = {}
    for name in set(dss.Circuit.AllBusNames()) - {"300_open", "94_open"}:
        dss.Circuit.SetActiveBus(name)
        bases[name] = 1000 * dss.Bus.kVBase()
    assert imported.volts == pytest.approx(bases)


@pytest.mark.parametrize(
    ("name", "script", "factors"),
    [("ieee37", "ieee37/ieee37.dss", {1}), ("ieee123", "ieee123/IEEE123Master.dss", {1, 1.5, 3})],
)
def test_lines_are_the_bundled_ones_times_three_over_their_phases(data, reference, name, script, factors):
    found, dss = lines(import_grid(data / "data/opendss" / script)), reference(data / "data/opendss" / script)
    phases = {f"line:{line.Name()}": line.Phases() for line in dss.Lines}
    # The bundled feeders have no separate bus behind a regulator.
    by_ends = {frozenset(bus.rstrip("r") for bus in (x.from_bus, x.to_bus)): x for x in found.values()}
    seen = set()
    for bundled in feeder(name).lines:
        if not bundled.switch:
            line = by_ends[frozenset((bundled.from_bus, bundled.to_bus))]
            seen.add(factor := 3 / phases[line.name])
            expected = factor * bundled.r_ohm, factor * bundled.x_ohm
            assert (line.r_ohm, line.x_ohm) == pytest.approx(expected, rel=1e-3)
    assert seen == factors
