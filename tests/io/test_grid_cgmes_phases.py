"""Vector groups, zero sequences and single phases in CGMES, against closed forms and power-grid-model."""

import json
import random

import numpy as np
import pytest

from jaxtopo.io.grids import import_grid
from tests.cim import Cim, saved, village
from tests.shunt_oracle import power_flow

pytest.importorskip("lxml")

TURN = np.exp(-2j * np.pi / 3 * np.arange(3))


@pytest.fixture
def load(tmp_path):
    return lambda model: import_grid(saved(tmp_path, model.files()))


def wiring(imported, name):
    return imported.grid.lines[imported.grid.line_index(name)].wiring


def sequences(matrix):
    """The positive and the zero sequence."""
    return (np.array(matrix) @ TURN)[0], np.sum(matrix[0])


def stepped(model, name, high, low, node="sub"):
    """With a transformer of 10 + 40j Ω from 20 kV to the bus `works`, at 10 kV."""
    model.transformer(name, (node, {"r": 10, "x": 40, **high}), (model.node("works", 10), low))
    return model


def end(kind, clock=0, **values):
    return {"connectionKind": kind, "phaseAngleClock": clock, **values}


def test_a_line_has_its_stated_zero_sequence(load):
    model = village()
    model["a"].update(r0=3.5, x0=1, bch=2e-4, b0ch=1e-4)
    imported = load(model)
    assert sequences(wiring(imported, "line:a").impedance_ohm) == pytest.approx((0.5 + 0.25j, 3.5 + 1j))
    assert sequences(wiring(imported, "line:a").to_shunt_siemens) == pytest.approx((1e-4j, 5e-5j))
    assert imported.phase_notes[0].endswith('for it: "line:b", "line:tie".')


@pytest.mark.parametrize(
    ("high", "low", "passes", "zero_ohms"),
    [
        (end("D"), end("Yn", 5), 0, 10 + 40j),
        (end("D", r0=8, x0=30), end("Yn", 11, grounded=True, rground=5), 0, 8 + 30j + 3 * 5 * 4),
        (end("D"), end("Y", 1, grounded=True, r0=1, x0=2), 0, 4 + 8j),
        (end("D"), end("Yn", 5, grounded=False), 0, None),
        (end("Yn", xground=2), end("Yn", 6), -1, 10 + 46j),
        (end("A"), end("A"), 1, 10 + 40j),
        (end("Y"), end("Yn"), 0, 100 + 400j),
        (end("Y"), end("Zn", 11, r0=1, x0=1), 0, 4 + 4j),
        (end("Y"), end("D", 7), 0, None),
    ],
)
def test_windings_give_their_ratio_and_zero_sequence(load, high, low, passes, zero_ohms):
    found = wiring(load(stepped(village(), "t", high, low)), "transformer:t")
    turn = np.exp(-1j * np.pi / 6 * low["phaseAngleClock"])
    assert sequences(found.ratio or np.eye(3)) == pytest.approx((turn, passes), abs=1e-9)
    assert sequences(found.impedance_ohm) == pytest.approx((10 + 40j, zero_ohms or 0), abs=1e-7)
    assert found.floating == (zero_ohms is None)


def test_each_windings_impedance_counts_at_its_own_voltage(load):
    found = wiring(load(stepped(village(), "t", {}, {"r": 1, "x": 2})), "transformer:t")
    assert sequences(found.impedance_ohm)[0] == pytest.approx(14 + 48j)


def test_two_wyes_share_the_leg_of_their_delta_in_the_zero_sequence(load):
    model = village()
    ends = end("D", x=8), end("Yn", 5, x=1), end("Yn", 11, x=1)
    model.transformer("t", *zip(("sub", model.node("east", 10), model.node("west", 10)), ends, strict=True))
    legs = [wiring(load(model), f"transformer:t:{i}") for i in (1, 2, 3)]
    ratios = np.array([sequences(leg.ratio or np.eye(3)) for leg in legs])
    assert ratios[0, 0] * ratios[1:, 0] == pytest.approx(np.exp(-1j * np.pi / 6 * np.array([5, 11])))
    assert ratios[:, 1] == pytest.approx([0, 1, -1], abs=1e-9)
    assert [sequences(leg.impedance_ohm)[1] for leg in legs] == pytest.approx([8j, 4j, 4j])


def test_a_coil_at_the_bus_earths_the_neutral(load):
    model = stepped(village(), "t", end("D"), end("Yn", 5, grounded=False))
    model.wire("PetersenCoil", "coil", "works", xGroundNominal=50)
    model["coil.1"]["phases"] = "N"
    assert sequences(wiring(load(model), "transformer:t").impedance_ohm)[1] == pytest.approx(10 + 640j)


@pytest.mark.parametrize("beside", [({}, {}), (end("D"), end("Yn", 0)), (end("D"), end("Yn", 11))])
def test_transformers_in_parallel_shift_alike(load, beside):
    imported = load(stepped(stepped(village(), "t", end("D"), end("Yn", 5)), "u", *beside))
    assert np.allclose(wiring(imported, "transformer:u").ratio, wiring(imported, "transformer:t").ratio)
    assert any("loop" in note and '"transformer:u"' in note for note in imported.phase_notes)


def test_a_shift_in_a_table_of_taps_makes_a_dyn(load):
    model = stepped(village(), "t", {}, {})
    table = {"PhaseTapChangerTable": model.add("PhaseTapChangerTable", "table")}
    model.add("PhaseTapChangerTabular", "shift", TransformerEnd="t.w1", step=1, **table)
    model.add("PhaseTapChangerTablePoint", "point", step=1, angle=150, **table)
    ratio = wiring(load(model), "transformer:t").ratio
    assert sequences(ratio) == pytest.approx((np.exp(-5j * np.pi / 6), 0), abs=1e-9)


def test_a_source_behind_a_transformer_is_in_phase_with_it(load):
    model = stepped(village(), "t", end("D"), end("Yn", 5))
    model.wire("ExternalNetworkInjection", "second", "works")
    assert load(model).grid.buses[-1].supply.angle_degrees == -150


def test_terminals_tell_the_phases(load):
    model = village()
    model.wire("ACLineSegment", "spur", "farm", model.node("barn"), r=1, x=0, r0=4, x0=0)
    model.wire("EnergyConsumer", "pump", "barn", p=0.01, q=0)
    model.wire("LinearShuntCompensator", "bank", "mill", sections=1, bPerSection=1e-3, grounded=False)
    model["spur.1"]["phases"], model["pump.1"]["phases"], model["dairy.1"]["phases"] = "ACN", "AC", "BN"
    model["saw"]["phaseConnection"] = "D"
    imported = load(model)
    spur, grid = wiring(imported, "line:spur"), imported.grid
    assert (spur.to_phases, spur.impedance_ohm) == ("ac", ((2, 1), (1, 2)))
    assert [load.phase for _, load in grid.loads] == ["ab", "bc", "ca", "b", "ca"]
    assert sequences(grid.buses[grid.bus_index("mill")].shunt_siemens) == pytest.approx((1e-3j, 0))


def unbalanced(seed):
    """One network in CGMES and for power-grid-model: three windings, a line, two windings, and a line."""
    rng, cim = random.Random(seed), Cim()
    kv = {1: 110, 2: 20, 3: 10, 4: 20, 5: 0.4, 6: 0.4}
    data = {"node": [{"id": int(cim.node(str(i), each)), "u_rated": 1e3 * each} for i, each in kv.items()]}
    cim.wire("ExternalNetworkInjection", "grid", "1")
    data["source"] = [{"id": 10, "node": 1, "status": 1, "u_ref": 1, "sk": 1e20}]
    codes, on = {"Yn": 1, "D": 2}, {"from_status": 1, "to_status": 1}
    fixed = {"i0": 0, "p0": 0, "tap_side": 0, "tap_pos": 0, "tap_min": 0, "tap_max": 0, "tap_size": 0}

    # Behind a first winding in delta, its zero sequence lacks that winding's leg; a closed form tests those.
    kinds, clocks = ["Yn", "Yn", "D"], [0, rng.choice([0, 6]), rng.choice([1, 5, 11])]
    legs = [rng.uniform(0.02, 0.06) for _ in range(3)]
    three = {"id": 11, "clock_12": clocks[1], "clock_13": clocks[2], **fixed}
    for i in (1, 2, 3):
        three |= {f"node_{i}": i, f"status_{i}": 1, f"u{i}": 1e3 * kv[i], f"sn_{i}": 2e7}
        three[f"winding_{i}"] = codes[kinds[i - 1]]
    for i, j in ((1, 2), (1, 3), (2, 3)):
        three |= {f"uk_{i}{j}": legs[i - 1] + legs[j - 1], f"pk_{i}{j}": 0}
    ends = [(str(i + 1), end(kinds[i], clocks[i], x=legs[i] * kv[i + 1] ** 2 / 20)) for i in range(3)]
    ends[1][1].update(grounded=True, rground=(ohms := rng.uniform(0, 3)))
    cim.transformer("three", *ends)
    data["three_winding_transformer"] = [three | {"r_grounding_2": ohms}]

    high = rng.choice(["Yn", "D"])
    clock = rng.choice([1, 5, 11] if high == "D" else [0, 6])
    cim.transformer("two", *rng.sample([("4", end(high, r=12, x=16)), ("5", end("Yn", clock))], 2))
    rated = {"u1": 2e4, "u2": 400, "sn": 1e6, "uk": 0.05, "pk": 3e4, "clock": clock, **fixed, **on}
    windings = {"winding_from": codes[high], "winding_to": 1}
    data["transformer"] = [{"id": 12, "from_node": 4, "to_node": 5, **windings, **rated}]

    data["line"], data["asym_load"] = [], []
    for start, stop, size, mw in ((2, 4, 2, 1), (5, 6, 0.03, 0.03)):
        r, x, r0, x0 = (size * rng.uniform(0.3, 1) * times for times in (1, 1, 3, 3))
        cim.wire("ACLineSegment", f"to{stop}", str(start), str(stop), r=r, x=x, r0=r0, x0=x0)
        values = {"r1": r, "x1": x, "r0": r0, "x0": x0, **dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0)}
        data["line"].append({"id": 20 + stop, "from_node": start, "to_node": stop, **on, **values})
        powers = [mw * rng.random() for _ in range(3)]
        for phase, p in zip("ABC", powers, strict=True):
            cim[cim.wire("EnergyConsumer", f"{stop}{phase}", str(stop), p=p, q=0) + ".1"]["phases"] = (
                f"{phase}N"
            )
        drawn = {"p_specified": [1e6 * p for p in powers], "q_specified": [0, 0, 0]}
        data["asym_load"].append({"id": 30 + stop, "node": stop, "status": 1, "type": 0, **drawn})
    return cim, data


@pytest.mark.parametrize("seed", range(10))
def test_unbalanced_models_have_the_voltages_of_power_grid_model(load, seed):
    pgm, utils = map(pytest.importorskip, ("power_grid_model", "power_grid_model.utils"))
    cim, data = unbalanced(seed)
    document = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}
    engine = pgm.PowerGridModel(utils.json_deserialize(json.dumps(document)))
    theirs, ours = engine.calculate_power_flow(symmetric=False)["node"], power_flow(load(cim).grid)
    for node in theirs[np.isin(theirs["id"], (2, 4, 5, 6))]:
        found = [ours[str(node["id"]), phase] for phase in "abc"]
        assert found == pytest.approx(node["u_pu"] * np.exp(1j * node["u_angle"]), abs=1e-7)
