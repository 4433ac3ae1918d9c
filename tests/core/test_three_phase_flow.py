"""The three-phase power flow against OpenDSS, a dense oracle and central differences."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from jaxtopo.physics.network import network_of
from tests import examples, phase_oracle
from tests.differences import assert_true_derivatives

solve = eqx.filter_jit(jt.three_phase_flow)

# Every load model on both sides of its limits, each kind of shunt, and regulators of three kinds.
SCRIPT = """
New Circuit.test basekv=12.47 pu=1.03 angle=20 bus1=sub r1=0.001 x1=0.01 r0=0.002 x0=0.02
New Linecode.three nphases=3 rmatrix=[.35|.16 .34|.15 .17 .36] xmatrix=[1|.5 1.1|.42 .38 1.05]
~ cmatrix=[90|-9 80|-7 -5 85]
New Linecode.one nphases=1 rmatrix=[1.3] xmatrix=[1.1] cmatrix=[60]
New Transformer.gang buses=[sub a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1 taps=[1 1.0125]
New RegControl.gang transformer=gang winding=2 vreg=121 band=2 ptratio=60 ctprim=300 r=2 x=4 ptphase=2
New Line.trunk a b three 3
New Line.left b c three 2
New Line.right d b three 2
New Line.tie c d three 1 enabled=no
New Line.lateral c.2 e.2 one 2
New Transformer.back phases=1 buses=[f.2 e.2] kvs=[7.2 7.2] kvas=[900 900] xhl=0.5
New RegControl.back transformer=back winding=1 vreg=123 band=1.5 ptratio=60 ctprim=50 r=1 x=1
New Line.spare f.2 dead.2 one 1 enabled=no
New Transformer.delta buses=[d g] conns=[delta delta] kvs=[12.47 4.8] kvas=[900 900] xhl=4 %imag=1
New Transformer.ab phases=1 buses=[g.1.2 h.1.2] kvs=[4.8 4.8] kvas=[900 900] xhl=1
New Transformer.cb like=ab buses=[g.3.2 h.3.2]
New Line.jumper g.2 h.2 phases=1 r1=1e-3 x1=0 c1=0
New RegControl.ab transformer=ab winding=2 vreg=122 band=2 ptratio=40 ctprim=100 r=-0.2 x=3
New RegControl.cb like=ab transformer=cb r=2.8 x=1.8
New Line.cable h i three 0.5
New Transformer.home phases=1 windings=3 buses=[c.1 j.1.0 j.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ xhl=2.04 xht=2.04 xlt=1.36 %imag=0.5 %noloadloss=0.3
New Capacitor.wye bus1=c kv=12.47 kvar=300
New Capacitor.delta bus1=d kv=12.47 kvar=150 conn=delta
New Capacitor.star bus1=b bus2=b.4.4.4 kv=12.47 kvar=200
New Load.home bus1=j.1.2 phases=1 kv=0.24 kw=20 pf=0.95
New Load.mill bus1=i conn=delta kv=4.8 kw=300 pf=0.85
New Load.pump bus1=i.1.2 phases=1 kv=4.8 kw=150 pf=0.8 model=5
New Load.farm bus1=f.2 phases=1 kv=7.2 kw=400 pf=0.9
New Load.town bus1=d kv=12.47 kw=900 pf=0.9 model=8 zipv=[.2 .3 .5 .6 .1 .3 0]
New Load.dark bus1=dead.2 phases=1 kv=7.2 kw=50
""" + "".join(
    f"New Load.m{model}_{kv} bus1=c.{1 + model % 3} phases=1 kv={kv} kw=30 pf=0.8 model={model} cvrvars=3\n"
    for model in range(1, 6)
    for kv in (6, 7, 9, 20)
)
FEEDERS = [
    "ieee13/IEEE13Nodeckt.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Switches.dss",
    "ckt5/Master_ckt5.dss",
]


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    pytest.importorskip("opendssdirect")
    path = tmp_path_factory.mktemp("circuit") / "master.dss"
    path.write_text(SCRIPT)
    return path


@pytest.fixture(scope="module")
def grid(script):
    return import_grid(script).grid


def by_opendss(dss, grid, commands):
    dss.Text.Commands(f"{commands}\nset tolerance=1e-9 maxiter=200 maxcontroliter=50\nsolve")
    assert dss.Solution.Converged()
    voltage = np.zeros((grid.n_buses, 3), complex)
    for name, volts in zip(
        dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True
    ):
        bus, node = name.rsplit(".", 1)
        if int(node) <= 3:
            index = grid.bus_index(bus)
            voltage[index, int(node) - 1] = volts * 3**0.5 / 1000 / grid.buses[index].kv
    return voltage


@pytest.mark.parametrize("name", FEEDERS)
def test_public_feeders_have_opendss_voltages_at_fixed_taps(data, dss, name):
    path = data / "data/opendss" / name
    grid = import_grid(path).grid
    flow = solve(grid, grid.recorded)
    assert flow.converged.all()
    expected = by_opendss(dss, grid, f'clear\nredirect "{path}"\nset controlmode=off')
    assert_allclose(flow.voltage_pu[0], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "toggled",
    [(), ("tie",), ("tie", "left"), ("tie", "right", "spare"), ("lateral",), ("left",), ("trunk", "tie")],
    ids=str,
)
def test_any_topology_has_opendss_voltages(script, grid, dss, toggled):
    b = grid.recorded ^ np.isin(grid.line_names, [f"line:{name}" for name in toggled])
    states = (f"Line.{name}.enabled={b[grid.line_index(f'line:{name}')]}" for name in toggled)
    expected = by_opendss(dss, grid, "\n".join([f'clear\nredirect "{script}"\nset controlmode=off', *states]))
    flow = solve(grid, b)
    assert flow.converged.all()
    assert_allclose(flow.voltage_pu[0], expected, rtol=0, atol=1e-6)


def test_regulators_follow_the_load_as_in_opendss(script, grid, dss):
    scales = np.array(
        [1, 1, 1.01, 0.2, 0.2, 0.25, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.9, 1.5, 2.0, 0.6, 1]
    )
    flow = solve(grid, grid.recorded, np.outer(scales, [load.kw for _, load in grid.loads]), regulate=True)
    assert flow.converged.all()
    dss.Text.Commands(f'clear\nredirect "{script}"')
    for scale, voltage, taps in zip(scales, np.asarray(flow.voltage_pu), np.asarray(flow.taps), strict=True):
        assert_allclose(voltage, by_opendss(dss, grid, f"set loadmult={scale}"), rtol=0, atol=2e-6)
        theirs = {each.Name(): 1 + 0.00625 * each.TapNumber() for each in dss.RegControls}
        assert_allclose(taps, [theirs[changer.name] for _, changer in grid.tap_changers])
    assert np.ptp(flow.taps, axis=0).min() > 0 and np.isclose(flow.taps.max(), 1.1)


def test_a_control_that_is_fed_from_the_side_that_it_senses_stays_still():
    wiring = jt.Wiring("abc", "abc", 1e-3 * np.eye(3), tap_changers=[jt.TapChanger("a", target_pu=1.05)])
    lines = [
        jt.Line("sa", "s", "a", 1, 1),
        jt.Line("r", "a", "b", 0, 0, wiring=wiring),
        jt.Line("bs", "b", "s", 1, 1),
    ]
    grid = jt.Grid([jt.Bus("s", 10, source=True), jt.Bus("a", 10), jt.Bus("b", 10)], lines)
    taps = [solve(grid, b, regulate=True).taps[0, 0] for b in 1 - np.eye(3)]
    assert_allclose(taps, [1, 1, 1.04375])


def test_controls_that_hunt_come_to_an_end():
    changer = jt.TapChanger("a", target_pu=1.003, band_pu=1e-4, ganged=True)
    wiring = jt.Wiring("abc", "abc", 1e-3 * np.eye(3), tap_changers=[changer])
    grid = jt.Grid(
        [jt.Bus("s", 10, source=True), jt.Bus("a", 10)], [jt.Line("r", "s", "a", 0, 0, wiring=wiring)]
    )
    flow = solve(grid, np.ones(1), regulate=True)
    assert flow.converged.all() and float(flow.taps[0, 0]) in (1.0, 1.00625)
    assert_allclose(np.abs(flow.voltage_pu[0, 1]), flow.taps[0, 0])


def test_derivatives_by_every_input_are_those_of_central_differences(grid):
    # The derivatives of a regulated flow go through those at fixed taps, so this tests both.
    p, q = (np.outer([1, 0.4], [getattr(load, part) for _, load in grid.loads]) for part in ("kw", "kvar"))
    taps = np.array([changer.tap for _, changer in grid.tap_changers])
    weakened = np.where(grid.recorded, 1, 0.3)

    def voltages(b, p, q, source_pu, impedance_pu, taps):
        given = {"source_pu": source_pu, "impedance_pu": impedance_pu, "taps": taps, "regulate": True}
        flow = jt.three_phase_flow(grid, b, p, q, tolerance=1e-13, **given)
        return flow.voltage_pu.real, flow.voltage_pu.imag, flow.taps

    assert_true_derivatives(voltages, (weakened, p, q, np.array(1.02), grid.impedance_pu, taps), step=2e-5)


def test_a_grid_without_phases_is_solved_as_three_equal_ones():
    grid = examples.SMALL
    expected = phase_oracle.power_flow(grid)
    voltage = np.asarray(solve(grid, grid.recorded).voltage_pu[0])
    assert {
        (bus, one): voltage[grid.bus_index(bus), "abc".index(one)] for bus, one in expected
    } == pytest.approx(expected, abs=1e-7)


def test_an_unbalanced_net_has_pandapower_voltages():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    high, low, end = (pp.create_bus(net, kv) for kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, high, vm_pu=1.02, s_sc_max_mva=1e9, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": 6, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    pp.create_transformer_from_parameters(
        net, high, low, 0.4, 20, 0.4, 1, 6, 0, 0, shift_degree=150, vector_group="Dyn", **zero
    )
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, low, end, 0.2, 0.2, 0.08, 0, 1, **zero)
    pp.create_asymmetric_load(
        net, end, p_a_mw=0.03, q_a_mvar=0.002, p_b_mw=0.01, q_b_mvar=0.008, q_c_mvar=0.001
    )
    pp.create_asymmetric_sgen(net, end, p_c_mw=0.015)
    grid = import_grid(net).grid
    pp.runpp_3ph(net, tolerance_mva=1e-11, numba=False)
    expected = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]]
    assert_allclose(np.abs(solve(grid, grid.recorded).voltage_pu[0]), expected, rtol=0, atol=1e-5)


def test_supplied_phases_are_those_that_a_search_of_the_graph_reaches():
    rng, grid = np.random.default_rng(0), examples.AWKWARD
    phases = ["abc"] * grid.n_radial + ["a", "bc", "b"]
    order = np.argsort(np.concatenate([grid.graph.tree_line, grid.graph.chords]))
    lines = (
        replace(ln, wiring=jt.Wiring(own, own, np.eye(len(own))))
        for ln, i in zip(grid.lines, order, strict=True)
        for own in [phases[min(i, len(phases) - 1)]]
    )
    grid = jt.Grid(grid.buses, lines)
    states = rng.random((200, grid.n_lines)) < 0.7
    for b, found in zip(
        states, jax.jit(jax.vmap(network_of(grid, 3).conductors.supplied))(states), strict=True
    ):
        expected = np.repeat(grid.source[:, None], 3, axis=1)
        for line in np.tile(np.flatnonzero(b), grid.n_buses):
            joined = np.ix_(grid.ends[line], ["abc".index(one) for one in grid.lines[line].wiring.to_phases])
            expected[joined] = expected[joined].any(axis=0)
        assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"p_kw": np.ones((2, 3))}, "a column for each load"),
        ({"taps": np.zeros(4)}, "taps must be positive"),
        ({"loads": [("f", jt.Load("a", 1))]}, 'reach only its phases "b"'),
        ({"loads": [("nowhere", jt.Load("a", 1))]}, "nowhere"),
    ],
)
def test_bad_input_is_named(grid, given, message):
    with pytest.raises(jt.InputError, match=message):
        jt.three_phase_flow(grid, grid.recorded, **given)


@pytest.mark.parametrize("regulate", [None, False, True], ids=["one phase", "fixed taps", "regulated"])
def test_one_vmap_lowers_for_cuda(grid, regulate):
    def flow(b, scale):
        if regulate is None:
            p = scale[:, None] * grid.bus_values("load_kw")[None]
            return jt.power_flow(grid, b, p, 0.3 * p).voltage_pu
        p = scale[:, None] * np.array([[load.kw for _, load in grid.loads]])
        return jt.three_phase_flow(grid, b, p, regulate=regulate).voltage_pu

    exported = jax.export.export(jax.jit(jax.vmap(flow)), platforms=["cuda"])(
        np.ones((50, grid.n_lines)), np.ones((50, 20))
    )
    assert exported.out_avals[0].shape[:3] == (50, 20, grid.n_buses)
    assert "lapack_" not in exported.mlir_module()
