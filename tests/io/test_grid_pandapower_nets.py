"""A net means here what it means to pandapower, whose own power flow is the reference."""

import copy
import json
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from tests.flows import voltages
from tests.fuzzing import damaged

pp = pytest.importorskip("pandapower")

pytestmark = pytest.mark.usefixtures("quick_compiles")

SEEDS = 9


@pytest.fixture(scope="module")
def empty():
    return pp.create_empty_network(add_stdtypes=False)


@pytest.fixture
def net(empty):
    net = copy.deepcopy(empty)
    pp.create_buses(net, 4, [110, 20, 20, 10])
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 1, 2, 2, 0.3, 0.1, 0, 1)
    pp.create_transformer_from_parameters(
        net, 0, 1, 25, 110, 20, 0.5, 12, 0, 0, **taps(random.Random(0), ["hv"])
    )
    return net


def taps(rng, sides):
    kind = rng.choice(["Ratio", "Ratio", "Symmetrical", "Ideal"])
    degrees = rng.choice([0, 1]) if kind == "Ideal" else rng.choice([0, 0, 60])
    return {
        "tap_side": rng.choice(sides),
        "tap_neutral": 1,
        "tap_min": -2,
        "tap_max": 4,
        "tap_pos": rng.randint(-2, 4),
        "tap_changer_type": kind,
        "tap_step_degree": degrees,
        "tap_step_percent": 0 if degrees == 1 else 1.5,
    }


def random_net(empty, seed):
    """Two substations, a 20 kV tree with ties that are opened in every way, and everything on its buses.

    All seeds give as many buses, lines and loads, so that the power flow is compiled once.
    """
    rng, net = random.Random(seed), copy.deepcopy(empty)
    u, pick = rng.uniform, rng.choice
    net.f_hz, net.sn_mva = pick([50, 60]), pick([1, 100])
    net.user_pf_options = {
        "consider_line_temperature": pick([True, False]),
        "switch_rx_ratio": pick([2, 0.5]),
        "trafo_model": pick(["t", "t", "pi"]),
        "voltage_depend_loads": seed % 9 != 4,
        "trafo3w_losses": pick(["hv", "mv", "lv", "star"]),
    }
    high, *tree, low, middle, tertiary, far, plant = indices = rng.sample(range(50), 12)
    pp.create_buses(net, 12, [110, *[20] * 6, 0.4, 20, 10, 20, pick([20, 21])], index=indices)
    supply = {"vm_pu": u(0.98, 1.04), "va_degree": pick([0, 20])}
    for _ in range(pick([1, 2])):
        pp.create_ext_grid(net, high, **supply, **pick([{}, {"s_sc_max_mva": 900, "rx_max": 0.2}]))
    if pick([True, False]):
        pp.create_gen(net, high, 1, supply["vm_pu"], slack=True)
    pp.create_ext_grid(net, pick(tree), in_service=False)
    pp.create_gen(net, far, 0, u(0.98, 1.04), slack=True)
    pp.create_transformer_from_parameters(
        *(net, high, tree[0], 25, pick([110, 115]), pick([20, 21]), 0.4, 11, pick([0, 14]), pick([0, 0.3])),
        **{"shift_degree": pick([0, 150]), "parallel": pick([1, 2]), **taps(rng, ["hv", "lv"])},
    )
    pp.create_transformer_from_parameters(
        *(net, pick(tree), low, 0.63, 20, pick([0.4, 0.42]), 1.1, 5, 1, 0.4, 150),
        **taps(rng, ["hv", "lv"]),
        **{key.replace("tap", "tap2"): value for key, value in taps(rng, ["hv", "lv"]).items()},
    )
    net.trafo["vector_group"] = [pick([None, "YNyn", "Dyn"]), pick(["Dyn", "Yzn", "YNd", "Yy", "ZNyn"])]
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = u(0.1, 0.9), u(0.1, 0.9)
    turns = taps(rng, ["hv", "mv", "lv"])
    pp.create_transformer3w_from_parameters(
        *(net, high, middle, tertiary, pick([110, 115.5]), pick([20, 21]), pick([10, 10.5]), 40, 25, 15),
        *(10, pick([8, 2]), 9, 0.3, 0.2, 0.35, pick([0, 30]), pick([0, 0.5]), pick([0, 30]), pick([0, 150])),
        tap_at_star_point=turns["tap_changer_type"] != "Ideal" and pick([True, False]),
        **turns,
    )
    if pick([True, False]):
        steps = np.arange(-2, 5)
        net["trafo_characteristic_table"] = pd.DataFrame(
            {"id_characteristic": 3, "step": steps, "voltage_ratio": 1 + steps / 90, "angle_deg": steps / 2}
            | {"vk_percent": 13 + steps, "vkr_percent": 0.6}
            | {f"vk_{side}_percent": 9 + i + steps / 4 for i, side in enumerate(("hv", "mv", "lv"))}
            | {f"vkr_{side}_percent": 0.3 for side in ("hv", "mv", "lv")}
        )
        net[pick(["trafo", "trafo3w"])].loc[0, ["tap_dependency_table", "id_characteristic_table"]] = True, 3

    def line(start, end, nanofarads, **more):
        more |= {"parallel": pick([1, 2]), "temperature_degree_celsius": 70, "alpha": pick([0.0039, np.nan])}
        return pp.create_line_from_parameters(
            net, start, end, u(1, 5), u(0.1, 0.6), 0.2, nanofarads, 1, g_us_per_km=nanofarads / 99, **more
        )

    for i, bus in enumerate(tree[1:], start=1):
        ends = rng.sample([bus, pick(tree[:i])], 2)
        match pick(["line", "line", "switch", "impedance"]):
            case "line":
                line(*ends, 250)
            case "switch":
                pp.create_switch(net, *ends, "b", z_ohm=0.4)
            case "impedance":
                pp.create_impedance(net, *ends, 0.02, 0.03, 10, bf_pu=0.002, gt_pu=0.001)
    line(far, plant, 250)
    for _ in range(3):
        ends = rng.sample(tree, 2)
        tie = line(*ends, 0, in_service=u(0, 1) < 0.8)
        for end in rng.sample(ends, pick([0, 1, 2])):
            pp.create_switch(net, end, tie, "l", closed=pick([True, False]))

    for bus in (low, middle, tertiary):
        pp.create_load(
            net, bus, 0.3 if bus == low else 4, 0.1, const_z_p_percent=pick([0, 40]), const_i_q_percent=30
        )
    # pandapower gives all that is on a bus the mean of its loads' models, so these have none.
    pp.create_load(net, pick(tree), 2, 0.7, scaling=u(0, 1), type=pick(["wye", "delta"]))
    pp.create_loads(net, tree, 0.1, 0.02)
    pp.create_load(net, pick(tree), 1, 0.2, in_service=False)
    pp.create_asymmetric_load(net, pick(tree), *[0.1] * 3, *[0.03] * 3, scaling=u(0, 1))
    pp.create_asymmetric_sgen(net, pick(tree), *[0.05] * 3)
    pp.create_storage(net, pick(tree), u(-0.5, 0.5), 1, 0.1, scaling=u(0, 1))
    pp.create_xward(net, pick(tree), 0.1, 0.05, 0.1, 0.2, 1e10, 1e10, 1)
    pp.create_load(net, plant, 1, 0.3)
    pp.create_gen(net, plant, 0.4)
    pp.create_motor(net, pick(tree), 0.5, 0.8, efficiency_percent=90, loading_percent=70)
    pp.create_sgen(net, pick(tree), u(0, 2))
    pp.create_ward(net, pick(tree), 0.2, 0.1, 0.3, -0.3)
    tabled = pick([True, False])
    pp.create_shunt(net, pick(tree), -0.4, 0.01, vn_kv=21, step=2, max_step=2)
    if tabled:
        table = {"id_characteristic": 5, "step": [1, 2], "q_mvar": [-0.2, -1.5], "p_mw": [0.01, 0.05]}
        net["shunt_characteristic_table"] = pd.DataFrame(table)
        net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table"]] = True, 5
    return net


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_nets_have_pandapowers_states_and_voltages(empty, tmp_path, seed):
    net = random_net(empty, seed)
    grid = import_grid(net).grid
    if seed % 3 == 0:
        pp.to_json(net, str(tmp_path / "net.json"))
        grid = import_grid(tmp_path / "net.json").grid
    ours = voltages(grid, net.bus.index)[:, 0]
    # A generator that is set to the voltage which it has without reactive power gives none.
    net.gen.loc[net.gen.index[-1], "vm_pu"] = abs(ours[-1])
    pp.runpp(net, numba=False, init="dc", tolerance_mva=1e-9, max_iteration=50)
    assert abs(net.res_gen.q_mvar.iloc[-1]) < 1e-5
    closed = [grid.recorded[grid.line_index(f"line:{index}")] for index in net.line.index]
    assert closed == (net.res_line.i_ka > 1e-9).tolist()
    theirs = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(ours, theirs[net.bus.index], atol=1e-7, rtol=0)
    lines = len(net.line)
    equivalent = grid.impedance_pu.T[: lines + 2] * net.sn_mva
    # pandapower folds the magnetizing branch into the series impedance, which moves it a little.
    np.testing.assert_allclose(equivalent, net._ppc["branch"][: lines + 2, 2:4].real, rtol=2e-3)


def unbalanced_net(empty, seed):
    """What `runpp_3ph` solves: a weak source, a 20 kV ring, a transformer and uneven loads on both sides."""
    rng, net = random.Random(seed), copy.deepcopy(empty)
    u, pick = rng.uniform, rng.choice
    net.user_pf_options = {"trafo_model": "pi" if seed % 4 == 2 else "t"}
    pp.create_buses(net, 7, [20, 20, 20, 20, 20, 0.4, 0.4])
    weak = {"s_sc_max_mva": u(50, 300), "rx_max": u(0, 0.4), "x0x_max": u(0.5, 2), "r0x0_max": u(0, 0.4)}
    pp.create_ext_grid(net, 0, u(1, 1.04), **weak)
    for ends, km, nanofarads in (((0, 1), 9, 250), ((1, 2), 4, 250), ((2, 0), 7, 0), ((5, 6), 0.1, 0)):
        zero = {"r0_ohm_per_km": u(0.6, 1), "x0_ohm_per_km": u(0.3, 1), "c0_nf_per_km": nanofarads / 2}
        more = {"parallel": pick([1, 2]), "g_us_per_km": nanofarads / 9}
        pp.create_line_from_parameters(net, *ends, km, 0.3, 0.1, nanofarads, 1, **zero, **more)
    pp.create_switch(net, 2, 2, "l", closed=pick([True, False]))
    pp.create_switch(net, 2, 3, "b")
    pp.create_impedance(net, 3, 4, 0.02, 0.03, 10, rft0_pu=0.05, xft0_pu=0.08, gf0_pu=0, bf0_pu=0)
    group, shift = ("YNyn", 0) if seed % 2 else ("Dyn", pick([150, -30]))
    pp.create_transformer_from_parameters(
        *(net, 4, 5, 0.4, 20.5, 0.41, 1, 6, 0, 0, shift),
        vector_group=group,
        vk0_percent=u(4, 6),
        vkr0_percent=1.5,
        parallel=pick([1, 2]),
        mag0_percent=pick([100, 3000]),
        mag0_rx=u(0, 0.3),
        si0_hv_partial=u(0.5, 0.9),
        **taps(rng, ["hv", "lv"]) | {"tap_changer_type": "Ratio", "tap_step_degree": 0},
    )
    for bus, mw in ((1, 0.5), (4, 0.3), (6, 0.04)):
        powers = [u(0, mw) for _ in "abc"] + [u(0, mw / 3) for _ in "abc"]
        pp.create_asymmetric_load(net, bus, *powers, scaling=u(0.5, 1), type=pick(["wye", "delta"]))
    pp.create_asymmetric_sgen(net, 5, 0, 0.03, 0, type=pick(["wye", "delta"]))
    pp.create_load(net, 2, 0.5, 0.1, type=pick(["wye", "delta"]))
    pp.create_shunt(net, 1, -0.6, 0.01)
    return net


@pytest.mark.parametrize("seed", range(6))
def test_random_unbalanced_nets_have_the_voltages_of_runpp_3ph(empty, seed):
    net = unbalanced_net(empty, seed)
    ours = voltages(import_grid(net).grid, net.bus.index)
    pp.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=100)
    found = net.res_bus_3ph
    theirs = [
        found[f"vm_{phase}_pu"] * np.exp(1j * np.radians(found[f"va_{phase}_degree"])) for phase in "abc"
    ]
    np.testing.assert_allclose(ours.T, theirs, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda net: pp.create_ext_grid(net, 0, 1.02), '"ext_grid:0", "ext_grid:1" hold bus 0 at different'),
        (lambda net: pp.create_ext_grid(net, 0, 1, 30), "hold bus 0 at different voltages"),
        (lambda net: pp.create_gen(net, 0, 0, 1.02, slack=True), '"ext_grid:0", "gen:0" hold bus 0'),
        (lambda net: pp.create_tcsc(net, 2, 3, 1, -10, 0, 140), "tcsc 0: this kind of element"),
        (lambda net: net.update(reactor=pd.DataFrame({"bus": [2], "in_service": True})), "reactor 0: this"),
        (lambda net: pp.create_impedance(net, 2, 3, 0.1, 0.1, 1, 0.2, 0.1), "impedance 0: it differs"),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), "tdpf in user_pf_options"),
        (lambda net: net.update(trafo=net.trafo.assign(tap_changer_type="ratio", tap_pos=3)), '"ratio"'),
    ],
)
def test_what_would_change_the_network_unseen_is_refused_by_name(net, tmp_path, edit, message):
    edit(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        with pytest.raises(InputError, match=message):
            import_grid(source)


def test_a_net_from_before_version_3_keeps_its_taps(net):
    net.trafo[["tap_changer_type", "tap_pos", "tap_step_percent", "tap_step_degree"]] = "Ratio", 3, 1.5, 0
    today = import_grid(net)
    net.trafo = net.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"])
    net.trafo["tap_phase_shifter"] = False
    assert import_grid(net) == today
    assert sum(today.grid.lines[1].wiring.ratio[0]) == pytest.approx(1 / 1.03)
    net.trafo["tap_dependent_impedance"] = True
    with pytest.raises(InputError, match="trafo 0: tap_dependent_impedance names a spline"):
        import_grid(net)


def test_a_damaged_file_gives_a_grid_or_an_input_error(empty, tmp_path):
    document, rng, read, runs = json.loads(pp.to_json(random_net(empty, 0))), random.Random(0), 0, 15
    tables = document["_object"].items()
    document["_object"] = {
        key: each for key, each in tables if '"data":[]' not in str(each) and "res" not in key
    }
    for _ in range(runs):
        (tmp_path / "net.json").write_text(json.dumps(damaged(document, rng)))
        with suppress(InputError):
            read += import_grid(tmp_path / "net.json").grid.n_buses > 1
    assert 0 < read < runs


@pytest.mark.parametrize(("side", "at_star"), [("hv", False), ("hv", True), ("mv", False), ("lv", True)])
def test_a_star_has_pandapowers_impedances_whatever_its_ratings(net, side, at_star):
    pp.create_transformer3w_from_parameters(
        *(net, 0, 2, 3, 115.5, 21, 10.5, 40, 40, 40, 10, 10, 10, 0.3, 0.3, 0.3, 0, 0),
        tap_side=side,
        tap_neutral=0,
        tap_pos=3,
        tap_step_percent=2,
        tap_step_degree=0,
        tap_changer_type="Ratio",
        tap_at_star_point=at_star,
    )
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(import_grid(net).grid.impedance_pu.T, net._ppc["branch"][:, 2:4].real)


def test_a_frequency_that_is_no_number_is_named(net):
    net.f_hz = "fifty"
    with pytest.raises(InputError, match='f_hz is "fifty"'):
        import_grid(net)


def test_a_shunt_takes_its_step_from_its_table(net):
    pp.create_shunt(net, 2, -0.3, step=3, max_step=3, step_dependency_table=True, id_characteristic_table=0)
    with pytest.raises(
        InputError, match="shunt 0: shunt_characteristic_table has no step 3 of characteristic 0"
    ):
        import_grid(net)
    table = {"id_characteristic": [0, 0, 1], "step": [2, 3, 3], "q_mvar": [-1, -3, -7], "p_mw": 0}
    net["shunt_characteristic_table"] = pd.DataFrame(table)
    assert import_grid(net).grid.buses[2].capacitor_kvar == 3000


def test_what_the_grid_cannot_hold_is_noted(net):
    net.bus = net.bus.drop(3)
    net.trafo["tap_dependent_impedance"] = True
    pp.create_sgens(net, [2, 2, 2], 1, [0, 0.2, 0], scaling=[1, 1, 0.5])
    pp.create_shunt(net, 2, -0.3, 0.01)
    pp.control.DiscreteShuntController(net, 0, 1.0)
    named = {note.rpartition(": ")[2] for note in import_grid(net).notes}
    assert named == {'"trafo:0".', '"sgen:1".', '"sgen:2".', '"shunt:0".', '"controller:0".'}


@pytest.mark.parametrize(
    ("column", "state", "moves"),
    [
        ("object", {"tid": 0, "trafotable": "trafo", "controlled_bus": 1}, True),
        ("object", {"tid": [0], "trafotype": "2W", "controlled_bus": [1]}, True),
        ("object", {"tid": 0, "trafotype": "3W", "controlled_bus": 1}, False),
        ("controller", {"_state": {"tid": 0, "trafotable": "trafo", "controlled_bus": 1}}, True),
        (
            "object",
            {"output_element": "trafo", "output_variable": "tap_pos", "output_element_index": 0},
            True,
        ),
        (
            "object",
            {"output_element": "trafo", "output_variable": "vk_percent", "output_element_index": 0},
            False,
        ),
    ],
)
def test_tap_controllers_of_every_version(net, tmp_path, column, state, moves):
    document = json.loads(pp.to_json(net))
    table = {"columns": [column], "index": [0], "data": [[{"_class": "Any", "_object": json.dumps(state)}]]}
    document["_object"]["controller"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert import_grid(tmp_path / "net.json").grid.lines[1].regulator == moves


def test_a_file_from_before_1_6_is_refused_for_its_age(net, tmp_path):
    (tmp_path / "net.json").write_text(
        json.dumps({key: json.loads(net[key].to_json()) for key in ("bus", "line")})
    )
    with pytest.raises(InputError, match=r"before version 1\.6.*from_json.*to_json"):
        import_grid(tmp_path / "net.json")
