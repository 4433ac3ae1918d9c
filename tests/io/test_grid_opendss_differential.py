"""Generated and real models, solved by OpenDSS and by the library."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtopo as jt
from jaxtopo.grid.elements import stretched
from jaxtopo.io.grids import grid_tables, import_grid, read_grid
from tests.differences import assert_true_derivatives
from tests.opendss_models import HEAD, Island, script_of, to_neutral

pytest.importorskip("opendssdirect")
neutrals = pytest.importorskip("benchmarks.neutrals")

SEEDS = 24
STREET = """
New Vsource.s bus1=sub basekv=0.4 model=ideal {source}
New Line.main sub.1.2.3.0 pole.1.2.3.4 four 200 units=m
New Line.on pole.1.2.3.4 end.1.2.3.4 four 150 units=m
New Line.drop pole.2.4 house.2.4 pair 30 units=m
New Load.house bus1=house.2.4 phases=1 kv=0.23 kw=5
New Load.end bus1=end.1.2.3.4 kv=0.4 kw=9
"""
RODS = "".join(f"New Reactor.{bus} phases=1 bus1={bus}.4 r={{0}} x=0\n" for bus in ("pole", "end", "house"))


@pytest.fixture
def street(tmp_path):
    def write(more="", source=""):
        (tmp_path / "master.dss").write_text(HEAD + STREET.format(source=source) + more)
        return tmp_path / "master.dss"

    return write


def assert_same(flow, expected, row=0):
    assert flow.converged[row]
    for ours, theirs in zip((flow.voltage_pu[row], flow.neutral_pu[row]), expected, strict=True):
        assert_allclose(np.asarray(ours)[~np.isnan(theirs)], theirs[~np.isnan(theirs)], rtol=0, atol=5e-6)


def test_generated_models_have_opendss_voltages_before_and_after_switching(dss, tmp_path):
    islands = [Island(seed) for seed in range(SEEDS)]
    (path := tmp_path / "master.dss").write_text(script_of(islands))
    imported, ties = import_grid(path), [tie for island in islands for tie in island.ties]
    grid, four_wire = imported.grid, set().union(*(island.four_wire for island in islands))
    assert {bus.name for bus in grid.buses if bus.earthing_ohm != 0} == four_wire
    dss.Text.Commands(f'clear\nredirect "{path}"')
    for b in (grid.recorded, grid.recorded ^ np.isin(grid.line_names, ties)):
        dss.Text.Commands([f"{tie.replace(':', '.')}.enabled={b[grid.line_index(tie)]}" for tie in ties])
        assert_same(jt.three_phase_flow(grid, b), to_neutral(dss, imported, four_wire))
    assert read_grid(grid_tables(grid)) == grid


def test_regulators_dead_ends_and_derivatives_beside_a_neutral(dss, street):
    unit = "phases=1 kvs=[0.23 0.23] kvas=[50 50] xhl=1"
    control = "winding=2 vreg=120 band=1 ptratio=2 ctprim=50 r=1 x=1"
    path = street(
        RODS.format(2)
        + f"New Transformer.n {unit} buses=[end.1.4 n.1.4]\nNew Transformer.e {unit} buses=[end.3 e.3]\n"
        f"New RegControl.n transformer=n {control}\nNew RegControl.e transformer=e {control}\n"
        "New Reactor.n end.4 n.4 phases=1 r=0.01 x=0\nNew Reactor.e end.4 e.4 phases=1 r=0.01 x=0\n"
        "New Load.n bus1=n.1.4 phases=1 kv=0.23 kw=8\nNew Load.e bus1=e.3.4 phases=1 kv=0.23 kw=1\n"
        "New Line.dark end.1.2.3.4 dark.1.2.3.4 four 50 units=m\nNew Reactor.dark dark.4 phases=1 r=1 x=0\n"
        "Open Line.dark 1 1\nOpen Line.dark 1 2\nOpen Line.dark 1 3\n"
    )
    imported = import_grid(path)
    grid, four_wire = imported.grid, {"pole", "end", "house", "n", "e", "dark"}
    flow = eqx.filter_jit(jt.three_phase_flow)(grid, grid.recorded, regulate=True)
    dss.Text.Commands(
        f'clear\nredirect "{path}"\nset tolerance=1e-8 maxcontroliter=50 maxiterations=99\nsolve'
    )
    assert_allclose(flow.taps[0], [1 + 0.00625 * each.TapNumber() for each in dss.RegControls])
    assert flow.taps.min() > 1
    phases, neutral = to_neutral(dss, imported, four_wire)
    phases[grid.bus_index("dark")] = 0
    assert_same(flow, (phases, neutral))

    def voltages(b, impedance_pu):
        flow = jt.three_phase_flow(grid, b, impedance_pu=impedance_pu, tolerance=1e-13)
        return flow.voltage_pu.real, flow.neutral_pu.imag

    assert_true_derivatives(voltages, (np.full(grid.n_lines, 0.8), grid.impedance_pu), step=2e-5)


@pytest.mark.parametrize("source", ["", "sequence=negative", "bus1=sub.1.3.2"])
@pytest.mark.parametrize(("rod_ohm", "within"), [(None, 1e-3), (10, 5e-3), (1e-5, 1e-3)])
def test_sensitivities_are_to_the_neutral(dss, street, source, rod_ohm, within):
    errors = neutrals.compare(street(RODS.format(rod_ohm) if rod_ohm else "", source), flow=False)
    assert errors["recorded", "sensitivities"] < within


@pytest.mark.parametrize(
    ("rod_ohm", "within"), [(None, (1e-3, 1e-3)), (np.inf, (1e-3, 1e-3)), (10, (0.01, 0.08))]
)
def test_sensitivities_of_a_real_network(data, dss, tmp_path, rod_ohm, within):
    (path := tmp_path / "master.dss").write_text(
        neutrals.rewired(data / "data/low-voltage/csiro/H/Master.dss", rod_ohm)
    )
    recorded, switched = neutrals.compare(path, flow=False).values()
    assert recorded < within[0]
    assert switched < within[1]


def test_a_neutral_with_one_earth_gives_the_impedance_of_the_loop(street):
    grid = import_grid(street()).grid
    drop = grid.lines[grid.line_index("line:drop")]
    loop = 0.03 * (2 * (1.2 + 0.85j) - 2 * (0.05 + 0.77j))
    assert drop.wiring.impedance_ohm[0][0] == pytest.approx(loop)
    assert (drop.r_ohm, drop.x_ohm) == pytest.approx((3 * loop.real, 3 * loop.imag), rel=1e-4)
    assert stretched(drop, 2).wiring.neutral.ohm == pytest.approx(0.06 * (1.2 + 0.85j))
    assert not grid.single_phase().has_phases


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("New Load.x bus1=sub.1.4 phases=1", 'load:x: its node 4 of bus "sub" has no way back'),
        ("New Load.x bus1=end.4.0 phases=1", "load:x: it lies between a neutral and earth"),
        ("New Line.x end.1.0 shed.1.4 pair\nNew Load.x 1 shed.1.4", "line:x: it uses both the neutral"),
        ("New Line.x end.4 house.4 phases=1", "line:x: it joins only the neutrals"),
        ("New Reactor.x end.5 phases=1\nNew Load.x 1 end.1.5", '"end" has two neutrals, on nodes 4 and 5'),
        ("New Line.x end.1 end.2 phases=1", "line:x: it joins the phases of one bus"),
        ("New Line.x end.1 far.0 phases=1", "line:x: it joins the phases of one bus"),
        ("New Vsource.x bus1=end bus2=far basekv=0.01", "vsource:x: a source in series"),
        ("New Vsource.x bus1=end basekv=0.4 frequency=50", "vsource:x: its frequency"),
        ("Vsource.s.pu=0", "vsource:s: it gives no voltage"),
        ("New Transformer.x buses=[idle x]\nOpen Transformer.x 1 2", "transformer:x: it is open on some"),
        ("New AutoTrans.x buses=[idle x.1.2.3.4.4.4]", "autotrans:x: its common winding"),
        ("New UPFC.x bus1=end.1 bus2=far.1", "upfc:x changes the network"),
        ("New GICLine.x bus1=end bus2=far", "gicline:x changes the network"),
        ("New Reactor.x end far rcurve=skin", "rcurve cannot be read"),
        ("MakePosSeq", "the command MakePosSeq changes the circuit"),
        ("Set LongLineCorrection=yes", "longlinecorrection=yes changes the network"),
        ("Set EarthModle=carson", 'unknown OpenDSS option "earthmodle"; did you mean "earthmodel"'),
    ],
)
def test_what_cannot_be_read_right_is_refused_by_name(street, script, message):
    with pytest.raises(jt.InputError, match=message):
        import_grid(street(script))
