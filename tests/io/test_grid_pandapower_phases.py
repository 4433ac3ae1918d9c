"""Wirings and loads from pandapower, solved by an oracle and compared with pandapower's power flows."""

import copy

import numpy as np
import pytest

from jaxtopo.grid import Load
from jaxtopo.io.grids import grid_tables, import_grid, read_grid
from tests.phase_oracle import power_flow

pp = pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def template():
    """A stiff source at bus 0, a 20 kV line to bus 1, a transformer to bus 2 and a 0.4 kV line to bus 3."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [20, 20, 0.4, 0.4])
    pp.create_ext_grid(net, 0, s_sc_max_mva=1e8, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.5, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, 0, 1, 20, 0.3, 0.1, 0, 1, **zero)
    pp.create_line_from_parameters(net, 2, 3, 0.2, 0.2, 0.08, 0, 1, parallel=2, **zero)
    zero = {"vk0_percent": 5, "vkr0_percent": 1.5, "mag0_percent": 100, "mag0_rx": 0.2, "si0_hv_partial": 0.8}
    pp.create_transformer_from_parameters(
        net, 1, 2, 0.4, 20, 0.41, 1, 6, 0, 0, 150, vector_group="Dyn", **zero
    )
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def phasors(net, bus, suffix=""):
    table = net.res_bus_3ph if suffix else net.res_bus
    return table.at[bus, f"vm{suffix}_pu"] * np.exp(1j * np.radians(table.at[bus, f"va{suffix}_degree"]))


@pytest.mark.parametrize(
    ("group", "shift", "magnetizing", "kind"),
    [
        ("Dyn", 150, 100, "wye"),
        ("Dyn", -30, 1e8, "wye"),
        ("Dyn", 150, 100, "delta"),
        ("YNyn", 0, 1e8, "wye"),
        ("Yzn", 150, 100, "delta"),
    ],
)
def test_unbalanced_voltages_are_those_of_runpp_3ph(net, group, shift, magnetizing, kind):
    net.trafo[["vector_group", "shift_degree", "mag0_percent"]] = group, shift, magnetizing
    pp.create_asymmetric_load(net, 3, 0.04, 0.01, 0.02, 0.012, 0.003, 0.006, type=kind)
    pp.create_asymmetric_sgen(net, 2, 0, 0.03, 0, type=kind)
    pp.create_load(net, 1, 0.5, 0.1, type=kind)
    imported = import_grid(net)
    volts = power_flow(imported.grid)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    solved = {(str(bus), phase): phasors(net, bus, f"_{phase}") for bus in net.bus.index for phase in "abc"}
    assert volts == pytest.approx(solved, abs=1e-5)
    assert imported.phase_notes == ()
    assert read_grid(grid_tables(imported.grid)) == imported.grid


def test_other_branches_have_the_balanced_voltages_and_angles(net):
    middle, low, far, coupled = pp.create_buses(net, 4, [10, 6, 10, 10])
    pp.create_transformer3w_from_parameters(
        net, 1, middle, low, 20.5, 10.4, 6, 4, 2.5, 1.5, 10, 8, 9, 0.3, 0.3, 0.3, 0, 0, 30, 150
    )
    pp.create_impedance(net, middle, far, 0.02, 0.05, sn_mva=10)
    pp.create_switch(net, far, coupled, "b", z_ohm=0.8)
    pp.create_loads(net, [3, low, coupled], [0.1, 0.3, 0.5], [0.02, 0.1, 0.2])
    imported = import_grid(net)
    volts = power_flow(imported.grid)
    pp.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
    for bus in net.bus.index:
        assert volts[str(bus), "a"] == pytest.approx(phasors(net, bus), abs=1e-6)
    assert [note.rpartition(": ")[2] for note in imported.phase_notes] == ['"trafo3w:0".', '"impedance:0".']


def test_missing_data_are_assumed_in_the_phase_notes_alone(net):
    net.line = net.line.drop(columns=["r0_ohm_per_km", "x0_ohm_per_km"])
    net.trafo = net.trafo.drop(columns=["vector_group", "vk0_percent", "mag0_percent"])
    imported = import_grid(net)
    over_positive = [sum(x.wiring.impedance_ohm[0]) / complex(x.r_ohm, x.x_ohm) for x in imported.grid.lines]
    assert over_positive == pytest.approx([3, 4, 1])
    assert imported.notes == ()
    for remark, note in zip(
        ("3 times", "4 times", "as Dyn", "vk0_percent"), imported.phase_notes, strict=True
    ):
        assert remark in note


@pytest.mark.parametrize(
    ("group", "first_row", "zero_over_positive"),
    [
        ("Dyn11", np.array([1, -1, 0]) / 3**0.5, 1),
        ("Dd0", np.array([2, -1, -1]) / 3, 0),
        ("YNyn6", [-1, 0, 0], 1),
        ("YNyn10", [0, -1, 0], 1),
        ("Yyn0", np.array([2, -1, -1]) / 3, 10.2),
    ],
)
def test_vector_groups_have_the_textbook_matrices(net, group, first_row, zero_over_positive):
    net.trafo = net.trafo.drop(columns=["vk0_percent", "mag0_percent"])
    net.trafo[["vector_group", "shift_degree", "vn_lv_kv"]] = group, 0, 0.4
    line = import_grid(net).grid.lines[2]
    np.testing.assert_allclose(line.wiring.ratio[0], first_row, atol=1e-9)
    zero = abs(sum(line.wiring.impedance_ohm[0]) / complex(line.r_ohm, line.x_ohm))
    assert zero == pytest.approx(zero_over_positive, rel=1e-3, abs=1e-8)


def test_loads_by_phase_are_read_from_json_too(net, tmp_path):
    pp.create_load(net, 3, 0.012, scaling=0.5)
    pp.create_load(net, 3, 0.003, type="delta")
    pp.create_asymmetric_load(net, 3, 0.004, 0, 0.002, scaling=2)
    pp.create_sgen(net, 3, 0.005, scaling=0, type="PV")
    pp.create_asymmetric_sgen(net, 3, 0, 0.007, 0, type="delta")
    pp.to_json(net, str(tmp_path / "net.json"))
    imported = import_grid(tmp_path / "net.json")
    assert imported == import_grid(net)
    sizes = [("abc", 6), ("ab", 1), ("bc", 1), ("ca", 1), ("a", 8), ("c", 4)]
    generators = Load("abc", 5, generator=True), Load("bc", 7, generator=True)
    assert imported.grid.buses[3].loads == (*(Load(*each) for each in sizes), *generators)
