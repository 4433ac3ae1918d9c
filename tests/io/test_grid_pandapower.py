import copy
import json
import sys

import numpy as np
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid

pp = pytest.importorskip("pandapower")


@pytest.fixture(scope="module")
def template():
    """110 kV bus 3 feeds the 20 kV chain 10-20-30 through trafo 4 and lines 4 and 9."""
    net = pp.create_empty_network()
    pp.create_bus(net, 110, index=3, name="Grid", geodata=(1.5, -2))
    for index in (10, 20, 30):
        pp.create_bus(net, 20, index=index)
    pp.create_ext_grid(net, 3)
    add_trafo(net, index=4)
    add_line(net, 10, 20, index=4)
    add_line(net, 20, 30, index=9)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def add_line(net, start, end, nanofarads=0, **more):
    return pp.create_line_from_parameters(net, start, end, 2, 0.3, 0.1, nanofarads, 1, **more)


def add_trafo(net, **more):
    return pp.create_transformer_from_parameters(net, 3, 10, 25, 110, 20, 0.5, 12, 0, 0, **more)


def lines(source):
    return {line.name: line for line in import_grid(source).grid.lines}


def saved(net, tmp_path, edit=lambda tables: None):
    document = json.loads(pp.to_json(net))
    edit(document["_object"])
    (tmp_path / "net.json").write_text(json.dumps(document))
    return tmp_path / "net.json"


def assert_same_power_flow(net):
    """Solve the imported grid by fixed-point iteration, and compare with pandapower's solution."""
    grid = import_grid(net).grid
    incidence, (r, x), free = grid.incidence(), grid.impedance_pu, ~grid.source
    charging = abs(incidence).T @ (grid.recorded * grid.line_values("charging_kvar")) / 2
    admittance = incidence.T * (grid.recorded / (r + 1j * x)) @ incidence
    admittance += np.diag(1j * (charging + grid.bus_values("capacitor_kvar")) / 1000)
    load = grid.bus_values("load_kw") - grid.bus_values("generation_kw") + 1j * grid.bus_values("load_kvar")
    volts = np.ones(grid.n_buses, complex)
    for _ in range(30):
        current = -np.conj(load / 1000 / volts)[free] - admittance[free][:, ~free].sum(axis=1)
        volts[free] = np.linalg.solve(admittance[free][:, free], current)
    pp.runpp(net, numba=False)
    solved = dict(zip(grid.bus_names, abs(volts), strict=True))
    assert np.ptp(net.res_bus.vm_pu) > 1e-3
    np.testing.assert_allclose([solved[str(bus)] for bus in net.bus.index], net.res_bus.vm_pu, atol=2e-6)


def test_a_meshed_net_with_several_levels_and_sources_has_pandapowers_voltages(net):
    add_trafo(net, parallel=2)
    add_line(net, 10, 30, nanofarads=300, parallel=2)
    add_line(net, 10, 30, in_service=False)
    low, far, coupled, other = (pp.create_bus(net, kv) for kv in (0.4, 20, 20, 20))
    pp.create_transformer_from_parameters(net, 30, low, 0.63, 21, 0.42, 1.2, 6, 0, 0)
    pp.create_impedance(net, 20, far, 0.02, 0.05, sn_mva=10)
    pp.create_switch(net, far, coupled, "b", z_ohm=0.8)
    pp.create_gen(net, other, 0, slack=True)
    add_line(net, other, 20)
    pp.create_load(net, low, 0.8, 0.2, scaling=0.5)
    pp.create_load(net, coupled, 3, 1)
    pp.create_load(net, 20, 50, in_service=False)
    pp.create_asymmetric_load(net, 20, 0.3, 0.2, 0.1, 0.1)
    pp.create_motor(net, 30, 0.5, 0.8, efficiency_percent=90, loading_percent=70)
    pp.create_sgen(net, 30, 1.5)
    pp.create_shunt(net, 30, -0.4, vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, far, 0.2, 0.1, 0, -0.3)
    assert_same_power_flow(net)


def test_a_three_winding_transformer_has_pandapowers_voltages(net):
    buses = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w_from_parameters(
        net, 3, *buses, 110, 20, 10, 40, 25, 15, 10, 8, 9, 0.3, 0.3, 0.3, 0, 0
    )
    pp.create_loads(net, buses, [5, 3], [1, 2])
    assert_same_power_flow(net)


def test_a_negative_leg_of_the_star_keeps_the_paths_from_the_high_side(net):
    buses = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w_from_parameters(net, 3, *buses, 110, 20, 10, 20, 20, 20, 10, 6, 18, 0, 0, 0, 0, 0)
    high, middle, low = import_grid(net).grid.impedance_pu[1, -3:]
    assert (high + middle, high + low) == pytest.approx((0.10 / 20, 0.18 / 20), rel=1e-5)


def test_a_three_winding_transformer_opens_by_winding(net):
    pp.create_transformer3w(net, 3, 30, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")
    pp.create_switch(net, 30, 0, "t3", closed=False)
    assert [name for name, line in lines(net).items() if not line.closed] == ["trafo3w:0:mv"]


def test_both_sides_of_ideal_and_tiny_switches_stay_buses(net):
    ideal, tiny = pp.create_bus(net, 20, index=40), pp.create_bus(net, 20, index=50)
    pp.create_switch(net, 30, ideal, "b", index=3)
    pp.create_switch(net, ideal, tiny, "b", z_ohm=1e-9, index=7)
    pp.create_switch(net, tiny, 10, "b", closed=False, index=8)
    found = lines(net)
    assert import_grid(net).grid.bus_names == ("3", "10", "20", "30", "40", "50")
    assert [(found[f"switch:{i}"].switch, found[f"switch:{i}"].closed) for i in (3, 7, 8)] == [
        (True, True),
        (True, True),
        (True, False),
    ]
    assert (found["switch:3"].r_ohm, found["switch:3"].x_ohm) == (0, 0)
    assert 0 < found["switch:7"].r_ohm < 1e-9


@pytest.mark.parametrize(
    ("first", "second", "in_service"), [(1, 1, 1), (0, 1, 1), (1, 0, 1), (0, 0, 1), (1, 1, 0)]
)
def test_a_line_is_a_candidate_however_it_is_opened(net, first, second, in_service):
    tie = add_line(net, 10, 30, index=12, in_service=bool(in_service))
    pp.create_switch(net, 10, tie, "l", closed=bool(first))
    pp.create_switch(net, 30, tie, "l", closed=bool(second))
    found = lines(net)
    assert list(found) == ["line:4", "line:9", "line:12", "trafo:4"]
    assert found["line:12"].switch
    assert found["line:12"].closed == all((first, second, in_service))


@pytest.mark.parametrize(("kind", "opened"), [("l", "line:4"), ("t", "trafo:4")])
def test_line_and_transformer_switches_with_one_element_index(net, kind, opened):
    pp.create_switch(net, 10, 4, kind, closed=False)
    assert [name for name, line in lines(net).items() if line.switch or not line.closed] == [opened]


def test_parallel_two_is_one_candidate_and_two_elements_are_two(net):
    add_line(net, 10, 20, index=5)
    add_trafo(net, index=5)
    net.line.loc[9, "parallel"] = 2
    found = lines(net)
    assert [found[f"line:{i}"].r_ohm for i in (4, 5, 9)] == pytest.approx([0.6, 0.6, 0.3])
    assert [name for name, line in found.items() if line.transformer] == ["trafo:4", "trafo:5"]


def test_what_is_left_out_is_noted(net):
    island, spare = pp.create_bus(net, 20, index=40), pp.create_bus(net, 20, index=50, in_service=False)
    pp.create_ext_grid(net, island, in_service=False)
    add_line(net, 30, spare, index=11)
    add_line(net, spare, island, index=12)
    add_line(net, 20, 20, index=13)
    pp.create_dcline(net, 10, 30, 1, 0, 0, 1, 1)
    imported = import_grid(net)
    assert imported.grid.line_names == ("line:4", "line:9", "trafo:4")
    assert [bus.name for bus in imported.dead_buses] == ["40", "50"]
    assert [line.name for line in imported.dead_lines] == ["line:11", "line:12"]
    named = {note.rpartition(": ")[2] for note in imported.notes}
    assert named == {'"ext_grid:1".', '"line:13".', '"dcline:0".', '"40".', '"50".'}


@pytest.mark.parametrize(
    ("names", "aliases"),
    [
        (["Grid", "twin", "twin", None], [("Grid",), (), (), ()]),
        (["Grid", "20", "30", "40"], [("Grid",), (), (), ()]),
        ([3, 101, "a", ""], [(), ("101",), ("a",), ()]),
    ],
)
def test_a_name_is_an_alias_only_if_it_cannot_mislead(net, names, aliases):
    net.bus["name"] = names
    assert [bus.aliases for bus in import_grid(net).grid.buses] == aliases


def test_tap_control_marks_a_regulator_in_a_net_and_in_its_file(net, tmp_path):
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5}
    add_trafo(net, index=5, oltc=True)
    for index in (6, 7, 8, 9):
        add_trafo(net, index=index, **taps)
    pp.control.DiscreteTapControl(net, np.int64(6), 0.99, 1.01)
    pp.control.ContinuousTapControl(net, np.array([7, 8]), 1.0)
    pp.control.DiscreteTapControl(net, 9, 0.99, 1.01, in_service=False)
    before = pp.to_json(net)
    imported = import_grid(net)
    assert pp.to_json(net) == before
    assert [line.name for line in imported.grid.lines if line.regulator] == [
        f"trafo:{i}" for i in range(5, 9)
    ]
    assert imported.grid.buses[0].position == (1.5, -2)
    assert import_grid(saved(net, tmp_path)) == imported


def test_a_file_cannot_have_a_module_imported(net, tmp_path, monkeypatch):
    (tmp_path / "named_in_grid.py").write_text("class Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_grid", "_class": "Thing", "_object": "{}"}

    def edit(tables):
        buses = json.loads(tables["bus"]["_object"])
        buses["data"][1][buses["columns"].index("zone")] = thing
        tables["bus"]["_object"] = json.dumps(buses)
        tables["bus"]["index_name"] = tables["extra"] = tables["sn_mva"] = tables["std_types"] = thing

    assert import_grid(saved(net, tmp_path, edit)) == import_grid(net)
    assert "named_in_grid" not in sys.modules


def test_a_table_cannot_point_at_another_file(net, tmp_path):
    def edit(tables):
        (tmp_path / "other.json").write_text(tables["line"]["_object"])
        tables["line"]["_object"] = str(tmp_path / "other.json")

    with pytest.raises(InputError, match=r'net\.json: "line" is not a table of plain data'):
        import_grid(saved(net, tmp_path, edit))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{\n"bus": ', "line 2 is not valid JSON"),
        (b"[1]", "not a pandapower net"),
        (b"bus,kv", "not valid JSON"),
    ],
)
def test_other_json_is_refused(tmp_path, content, message):
    (tmp_path / "net.json").write_bytes(content)
    with pytest.raises(InputError, match=f"net.json: .*{message}.*to_json"):
        import_grid(tmp_path / "net.json")


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("line", 9, "r_ohm_per_km", np.nan, "line 9: r_ohm_per_km is missing"),
        ("line", 9, "to_bus", 31, "line 9: to_bus is 31, but there is no such bus"),
        ("trafo", 4, "vkr_percent", 13, "trafo 4: vkr_percent .* cannot exceed"),
        ("bus", 10, "vn_kv", 0, "bus 10: vn_kv must be positive"),
        ("ext_grid", 0, "in_service", False, "no source: put an ext_grid"),
    ],
)
def test_bad_elements_are_named(net, table, index, column, value, message):
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        import_grid(net)


def test_case33bw(data):
    path = data / "cases/case33bw/grid.json"
    imported, net = import_grid(path), pp.from_json(str(path))
    assert imported == import_grid(net)
    assert (imported.grid.n_buses, imported.grid.n_loops, imported.notes) == (33, 5, ())
    assert_same_power_flow(net)


def test_mv_oberrhein_has_pandapowers_branch_data():
    net = pytest.importorskip("pandapower.networks").mv_oberrhein()
    grid = import_grid(net).grid
    assert (grid.n_buses, grid.source.sum(), grid.n_loops, (~grid.recorded).sum()) == (179, 2, 6, 6)
    assert all(bus.position for bus in grid.buses)
    # pandapower folds the magnetizing branch into the series impedance, which moves it a little.
    np.testing.assert_allclose(grid.impedance_pu.T, net._ppc["branch"][:, 2:4].real / net.sn_mva, rtol=2e-3)
