"""A script means here what it means to OpenDSS, whose own `Redirect` and `Solve` are the reference."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.isolation import Crash, isolated
from tests.phase_oracle import power_flow

opendss = pytest.importorskip("opendssdirect")

SEEDS = 40
HEAD = """
New Circuit.c basekv=12.47 bus1=b0 r1=0 x1=1e-5 r0=0 x0=1e-5
New Linecode.lc nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=0 c0=0 units=km
New Linecode.thin nphases=3 r1=0.9 x1=0.7 r0=1.5 x0=2.1 c1=0 c0=0 units=mi
Set tolerance=1e-8 maxiterations=99
"""
RING = """
New Line.a b0 b1 lc 1
New Line.b b1 b2 lc 2
New Line.t b0 b2 lc 3
New Load.l bus1=b2 kv=12.47 kw=900 kvar=300 vminpu=0.3
"""
STEADY = "vminpu=0.3 vmaxpu=3"


@pytest.fixture
def load(tmp_path):
    def load(script, name="master.dss"):
        (tmp_path / name).write_text(f"{HEAD}{script}\n")
        return import_grid(tmp_path / name)

    return load


@pytest.fixture
def solve(tmp_path):
    before = opendss.Basic.AllowChangeDir()
    opendss.Basic.AllowChangeDir(False)

    def solve():
        opendss.Text.Commands(f'clear\nredirect "{tmp_path / "master.dss"}"\nsolve')
        assert opendss.Solution.Converged()
        return opendss

    yield solve
    opendss.Basic.ClearAll()
    opendss.Basic.AllowChangeDir(before)


def is_closed(dss, name):
    dss.Circuit.SetActiveElement(name.replace(":", "."))
    return dss.CktElement.Enabled() and not any(dss.CktElement.IsOpen(end, 0) for end in (1, 2))


def magnitudes(dss, bus, nodes):
    dss.Circuit.SetActiveBus(bus)
    found = dict(zip(dss.Bus.Nodes(), dss.Bus.VMagAngle()[::2], strict=True))
    return sorted(found[node] for node in nodes)


def operation(rng, tie, number):
    """One of the many ways to move or change a tie."""
    line, end, state = f"Line.{tie}", rng.choice("12"), rng.choice(["open", "close"])
    enabled = f"{rng.choice(['enabled', 'enab'])}={rng.choice(['yes', 'no', 'false', 'T'])}"
    change = rng.choice([enabled, f"length={rng.uniform(1, 4):.2f}", "linecode=thin", "len=(3 2 /)"])
    between = rng.choice(["", "Set loadmult=1\n", "! remark\n", "CalcV\n"])
    control = rng.choice(["action=open", "state=open", "normal=open", "normal=open state=close", "lock=yes"])
    return rng.choice(
        [
            f"{state} {line} {end}",
            f"{state} object={line} term={end}\n~ {change}",
            f"{rng.choice(['Enable', 'Disable'])} {line}",
            f"Edit {line} {change}",
            f"{line}.{change}",
            f"Select {line}\n{between}{change}",
            f"Set object={line}\n{between}~ {change}",
            f"Set class=Line element={tie}\nMore {change}",
            f"? {line}.length\n{between}m {change}",
            f"BatchEdit Line.{tie} {change}",
            f"var @name={tie}\nEdit Line.@name {change}",
            f"var @tie={line}\nEdit @tie {change}",
            f"New Loadshape.s{number} npts=1\n~ mult=[2]\nEdit {line}\n~ {change}",
            f'Edit {line} normamps="" {change}',
            f"New SwtControl.k{number} {line} {end} {control}",
            f"New SwtControl.k{number} {line} {end} action={state} lock={rng.choice(['yes', 'no'])}",
            f"New Recloser.k{number} {line} {end} phasetrip=9000 groundtrip=9000 state={state}",
            f"New Relay.k{number} {line} {end} action={state}",
            f"New Fuse.k{number} {line} {end} ratedcurrent=9000 state=[{state} {state} {state}]",
            rng.choice(["Solve", "Solve mode=snap", "Reset controls", "Set controlmode=off"]),
        ]
    )


def random_script(seed):
    """A tree that stays closed, ties that are operated, and a regulated transformer, on any nodes."""
    rng = random.Random(seed)
    nodes = [
        (1, 2, 3),
        *(rng.choice([(1, 2, 3), (1, 2, 3), (11, 12, 13), (4, 5, 6), (3, 7, 1)]) for _ in range(5)),
    ]
    at = [f"b{i}." + ".".join(map(str, each)) for i, each in enumerate(nodes)]
    script = []
    for i in range(1, 6):
        length = rng.choice(["1.5", "900 units=m", "4 units=kft", "(1 0.2 +)"])
        script.append(f"New Line.l{i} {at[rng.randrange(i)]} {at[i]} {rng.choice(['lc', 'thin'])} {length}")
        size = rng.choice([f"kw={rng.randint(50, 400)} pf=0.9", f"kva={rng.randint(50, 400)} pf=0.9"])
        where = rng.choice([f"{at[i]} kv=12.47", f"b{i}.{rng.choice(nodes[i])} phases=1 kv=7.2"])
        script.append(f"New Load.d{i} bus1={where} {STEADY} {size}")
    script += [
        f"New Transformer.t buses=[{at[5]} low] conns=[{rng.choice(['wye', 'delta'])} wye] kvs=[12.47 0.48]",
        f"~ kvas=[500 500] xhl=4 ppm=0 taps=[{rng.choice([1, 1.025])} 1]",
        f"New Load.low bus1=low kv=0.48 kw=200 pf=0.9 {STEADY}",
        rng.choice(["", "New RegControl.r transformer=t winding=2 vreg=123 band=2 ptratio=2.31"]),
        rng.choice(["", "Disable Load.d3", "Load.d4.kw=77"]),
    ]
    for tie in ("t1", "t2", "t3"):
        script.append(f"New Line.{tie} {' '.join(rng.sample(at, 2))} lc 2")
    script += [operation(rng, rng.choice(["t1", "t2", "t3"]), number) for number in range(6)]
    return "\n".join([*script, "Solve"]), {f"b{i}": each for i, each in enumerate(nodes)} | {"low": (1, 2, 3)}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_scripts_have_the_engines_states_and_voltages(load, solve, seed):
    script, nodes = random_script(seed)
    imported, dss = load(script), solve()
    ties = [line for line in imported.grid.lines if line.name.startswith("line:t")]
    assert [line.closed for line in ties] == [is_closed(dss, f"line:t{i}") for i in (1, 2, 3)]
    ours = power_flow(imported.grid)
    for bus, numbers in nodes.items():
        theirs = np.array(magnitudes(dss, bus, numbers)) / imported.volts[bus]
        assert sorted(abs(ours[bus, phase]) for phase in "abc") == pytest.approx(theirs.tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("script", "closed", "note"),
    [
        ("New SwtControl.k Line.t 1 normal=open state=open\nClose Line.t 1", True, ""),
        ("New SwtControl.k Line.t 1 action=open\nSolve\nSwtControl.k.action=close", True, ""),
        ("New SwtControl.k Line.t 1 action=open\nNew Fuse.weak Line.a 1", False, ""),
        ("New Fuse.k Line.t 1 ratedcurrent=2\nSolve", False, '"fuse:k"'),
        ("New Relay.k Line.t 1 phasecurve=absent state=open", False, "phasecurve"),
        ("New SwtControl.k Line.t 1 newer=1 state=open", False, "newer"),
        ("New Fuse.k Line.t 1 ratedcurrent=900 action=close\nSolve", True, ""),
        ("New Fuse.k Line.t 1 ratedcurrent=900 act=open\nSolve", False, ""),
        ("New Fuse.k Line.t 1 Line.t 1 tlink 900 0 open", False, ""),
        ("New Fuse.k Line.t 1\nSet mode=yearly number=8760\nSolve", True, "Only snapshots"),
        ("Edit Line.t length=1,,enabled=no", True, "empty value"),
        ("New EnergyMeter.m Line.absent", True, "line 12: element"),
        ("Dump Line.t\n~ enabled=no", False, ""),
        ("New Line.t b0 b2 lc 3 enabled=no", False, "defined twice"),
        ("Circuit.c.enabled=no", True, "edit Vsource.source"),
        ("Set year=3", True, "Year of 3"),
        ("New Monitor.m Line.t 1\n~ enabled=no", True, ""),
    ],
)
def test_switchgear_and_its_notes(load, script, closed, note):
    imported = load(f"{RING}Set voltagebases=[12.47]\n{script}")
    assert imported.grid.recorded.tolist() == [True, True, closed]
    assert [note in each for each in imported.notes] == ([True] if note else [])


def test_arrays_in_files_are_found_beside_the_script_that_names_them(load, tmp_path):
    (parts := tmp_path / "my parts (old)").mkdir()
    (parts / "KVAR.csv").write_text("1,900\n")
    np.array([60.0]).tofile(parts / "more.dbl")
    (parts / "caps.dss").write_text(
        "New Capacitor.c bus1=b2 kv=12.5 kvar=(file=kvar.csv, col=2)\n"
        "New Capacitor.d bus1=b1 kv=12.5 kvar=[dblfile='more.dbl']\nSet voltagebases=[12.5]"
    )
    grid = load(f'{RING}Redirect "my parts (old)/caps.dss"').grid
    assert grid.bus_values("capacitor_kvar") == pytest.approx([0, 60, 900])
    with pytest.raises(InputError, match=r'line 6: there is no file "absent\.txt"'):
        load("New Capacitor.c bus1=b0 kvar=(file=absent.txt)")


@pytest.mark.parametrize(
    "script",
    [
        "New Capacitor.c bus1=b2 kv=12.47 numsteps=2 kvar=[300 600] states=[1 0]",
        "New Capacitor.c bus1=b2 kv=12.47 kvar=900\nOpen Capacitor.c 1 2",
        "New Capacitor.c bus1=b2 bus2=earth.0.0.0 kv=12.47 kvar=900",
        "New Capacitor.c bus1=b2 kv=12.47 kvar=900\nNew Capacitor.d bus1=b2 kv=12.47 kvar=90\n"
        "New CapControl.k element=Line.b capacitor=c type=voltage on=100 off=110 ptratio=60\nSolve",
    ],
)
def test_capacitors_inject_what_they_do_in_opendss(load, solve, script):
    grid, dss = load(RING + script).grid, solve()
    kvar = -sum(dss.CktElement.TotalPowers()[1] for _ in dss.Capacitors)
    assert grid.bus_values("capacitor_kvar").sum() == pytest.approx(kvar, rel=0.01)


@pytest.mark.parametrize(
    "script",
    [
        "Load.l.xfkva=500\nEnergyMeter.m.peakcurrent=[9 9 9]\nAllocateLoads",
        "Load.l.xfkva=500\nSet allocationfactors=0.3",
        "Reconductor Line1=a Line2=b Linecode=thin",
        "Remove Line.b keepload=no\nNew Load.m bus1=b1 kw=100",
        "var @bus='b1' @kw=(2 50 *)\nNew Load.m bus1=@bus.2 phases=1 kv=7.2 kw=@kw",
    ],
)
def test_commands_that_rework_the_circuit_are_run(load, solve, script):
    radial = RING.replace("New Line.t b0 b2 lc 3", "New EnergyMeter.m Line.a 1")
    imported, dss = load(f"{radial}Set voltagebases=[12.47]\nCalcV\nSolve\n{script}"), solve()
    assert imported.grid != load(radial).grid
    ours = sorted(abs(power_flow(imported.grid)["b1", phase]) for phase in "abc")
    assert ours == pytest.approx(np.array(magnitudes(dss, "b1", (1, 2, 3))) / imported.volts["b1"], abs=1e-6)


def test_allowed_duplicates_are_two_elements(load):
    grid = load(f"{RING}Set AllowDuplicates=yes\nNew Load.l bus1=b1 kw=70").grid
    assert grid.bus_values("load_kw").tolist() == [0, 70, 900]


def test_the_frequency_may_be_set_after_the_circuit(load):
    grid = load("Set DefaultBaseFrequency=50\nNew Line.l b0 b1 r1=1 x1=2 c1=1000").grid
    assert (grid.lines[0].x_ohm, grid.lines[0].charging_kvar) == pytest.approx((2, 0.1 * np.pi * 12.47**2))


def test_the_engines_process_starts_without_the_large_libraries(load):
    load(RING)
    assert isolated(eval, "[m for m in ('jax', 'pandas', 'scipy') if __import__('sys').modules.get(m)]") == []


def test_a_transformer_opens_by_winding(load):
    script = "New Transformer.t windings=3 buses=[b0 m l] kvs=[12.47 4.16 0.48]\nOpen Transformer.t 3"
    assert load(script).grid.recorded.tolist() == [True, True, False]


def test_two_circuits_on_one_pole_are_two_buses_and_lines(load, solve):
    diagonal = " | ".join(" ".join(["0"] * i + ["1"]) for i in range(7))
    imported = load(
        f"New Linecode.seven nphases=7 rmatrix=[{diagonal}] xmatrix=[{diagonal}]\n"
        "New Line.in b0.1.2.3.1.2.3.0 p.1.2.3.5.6.7.4 seven 1\n"
        "New Line.on p.1.2.3.5.6.7.4 q.11.12.13.21.22.23.4 seven 1\n"
        f"New Load.one bus1=q.11.12.13 kw=100 {STEADY}\nNew Load.two bus1=q.22 phases=1 kw=400 {STEADY}"
    )
    assert [(line.name, line.from_bus, line.to_bus) for line in imported.grid.lines] == [
        ("line:in", "b0", "p"),
        ("line:in:2", "b0", "p:5"),
        ("line:on", "p", "q"),
        ("line:on:2", "p:5", "q:21"),
    ]
    ours, dss = power_flow(imported.grid), solve()
    for node, number in ((("q", "a"), 11), (("q:21", "a"), 21), (("q:21", "b"), 22)):
        assert abs(ours[node]) == pytest.approx(
            magnitudes(dss, "q", [number])[0] / imported.volts["q"], abs=1e-5
        )


def test_a_neutral_on_node_two_is_no_phase(load):
    grid = load(
        "New Line.l b0.3.0 end.1.2 phases=2\nNew Reactor.earth end.2 end.0 phases=1 r=0.1 x=0\n"
        "New Load.l bus1=end.1.2 phases=1 kv=7.2"
    ).grid
    assert (grid.bus_phases[1], grid.buses[1].loads[0].phase, grid.buses[1].capacitor_kvar) == ("a", "a", 0)


@pytest.mark.parametrize("name", ["Master.txt", "MASTER", "feeder.dat"])
def test_a_script_is_known_by_its_content(load, name):
    assert load(RING, name).grid == load(RING).grid


def test_a_value_cannot_become_another_setting(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load(f"{RING}var @x=(b1 debugtrace=yes x)\nNew Generator.g bus1=@x.1 phases=1\nSolve")
    assert [path.name for path in tmp_path.iterdir()] == ["master.dss"]


def test_a_crash_is_an_error_and_the_next_call_works():
    with pytest.raises(Crash):
        isolated(os.abort)
    assert isolated(os.getpid) != os.getpid()


def test_a_crash_while_solving_costs_only_the_solution(load, monkeypatch):
    # Whether a faulty control crashes the engine depends on what its memory holds.
    def crashing(function, path, progress=None):
        return isolated(function, path, progress) if progress else isolated(os.abort)

    monkeypatch.setattr("jaxtopo.io.grids.opendss.reader.isolated", crashing)
    imported = load(f"{RING}Solve")
    assert imported.grid.n_lines == 3
    assert "crashed" in imported.notes[0]


def test_a_crash_elsewhere_names_the_line(load):
    with pytest.raises(InputError, match=r"master\.dss: line 6: the OpenDSS engine crashed"):
        load("New Reactor.r b0 phases=3 rmatrix=[1] parallel=y")


@pytest.mark.parametrize(("pattern", "closed"), [(r"^\D\d$", "abt"), (r"^\D$", "1"), ("^T", "ab")])
def test_a_pattern_keeps_its_case(load, pattern, closed):
    grid = load(f"{RING}New Line.t1 b0 b1 lc 1\nBATCHEDIT LINE.{pattern} enabled=no").grid
    assert "".join(line.name[-1] for line in grid.lines if line.closed) == closed


def test_a_program_needs_no_main_guard_and_may_read_in_its_own_pool(load, tmp_path):
    load(RING)
    (tmp_path / "program.py").write_text(
        "import multiprocessing\nfrom jaxtopo.io.grids import import_grid\n"
        "print(import_grid('master.dss').grid)\n"
        "if 'fork' in multiprocessing.get_all_start_methods():\n"
        "    with multiprocessing.get_context('fork').Pool(1) as pool:\n"
        "        assert pool.map(import_grid, ['master.dss'])[0].grid.n_lines == 3\n"
    )
    done = subprocess.run([sys.executable, "program.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "Grid(3 buses, 3 lines, 1 loops)\n", "")


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("New Line.l b0 b1 phases=30000", "phases must be a plain number up to 100"),
        ("New Linegeometry.g (9 9 ^)", "nconds must be a plain number"),
        ("var @a=xxxxxxxx\n" + "var @a=(@a @a)\n" * 60, "over 1,000,000 characters"),
        ("Redirect 0.dss", "20.dss is read over 1,000 times"),
        ("Redirect huge.dss", "over 268,435,456 bytes"),
    ],
    ids=["phases", "formula", "variables", "redirects", "bytes"],
)
def test_scripts_past_a_limit_are_refused(load, tmp_path, script, message):
    for depth in range(21):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 2 * (depth < 20))
    with (tmp_path / "huge.dss").open("wb") as file:
        file.truncate(2**28 * ("huge" in script))
    with pytest.raises(InputError, match=message):
        load(script)
