"""power-grid-model datasets, judged by its own asymmetric power flow."""

import json
import random
from contextlib import suppress
from itertools import count, product

import numpy as np
import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.power_grid_model.attributes import check_understood
from tests.flows import voltages
from tests.fuzzing import damaged

pgm = pytest.importorskip("power_grid_model")
utils = pytest.importorskip("power_grid_model.utils")

pytestmark = pytest.mark.usefixtures("quick_compiles")

WYE, EARTHED, DELTA, ZIGZAG, EARTHED_ZIGZAG = range(5)
SEEDS = 24
HEADER = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}


def random_data(seed):
    """Two transformers from 110 kV, a 10 kV tree of every kind of branch with ties, and a low-voltage bus.

    All seeds give as many buses, lines and loads, so that the power flow is compiled once.
    """
    rng, data, ids = random.Random(seed), {}, count(1)
    u, pick = rng.uniform, rng.choice

    def add(kind, **fields):
        data.setdefault(kind, []).append({"id": next(ids), **fields})
        return data[kind][-1]["id"]

    def branch(kind, start, end, status=(1, 1), **fields):
        return add(kind, from_node=start, to_node=end, from_status=status[0], to_status=status[1], **fields)

    def taps(sides, volts):
        low, high = rng.sample([-4, 5], 2)
        return {
            "tap_side": pick(sides),
            **pick([{}, *[{"tap_pos": rng.randint(-6, 7)}] * 3]),
            "tap_nom": 1,
            "tap_min": low,
            "tap_max": high,
            "tap_size": volts,
        }

    high, *tree, low, middle, tertiary = (
        add("node", u_rated=kv * 1e3) for kv in (110, *[10] * 5, 0.4, 20, 6)
    )

    def sources(node, *powers):
        for power in powers:
            more = pick([{}, {"rx_ratio": u(0, 0.5), "z01_ratio": u(0.5, 3), "u_ref_angle": u(0, 0.03)}])
            add("source", node=node, status=1, u_ref=u(1, 1.04), **power, **more)
        add("source", node=node, status=0, u_ref=0.5)

    sources(high, pick([{}, {"sk": 1e12}]), *rng.choices([{}, {"sk": 2e9}, {"sk": 1e11}], k=pick([0, 1, 2])))
    sources(far := add("node", u_rated=20e3), *({"sk": u(1e8, 1e9)} for _ in range(pick([1, 2, 3]))))
    first, clock = pick([(EARTHED, 0), (EARTHED, 6), (DELTA, 5), (DELTA, 11)])
    branch(
        "transformer", high, tree[0], u1=115e3, u2=10.5e3, sn=3e7, uk=0.12, pk=1e5, i0=0.004, p0=2e4,
        winding_from=first, winding_to=EARTHED, clock=clock, uk_min=0.1, uk_max=0.15, pk_max=2e5,
        pk_min=5e4, r_grounding_from=3, x_grounding_from=2, r_grounding_to=0.1, x_grounding_to=0.4,
        **pick([{}, {"i0_zero_sequence": 0.5, "p0_zero_sequence": 1e6}]), **taps([0, 1], 150),
    )  # fmt: skip
    windings, clock = pick([((DELTA, EARTHED), 5), ((WYE, EARTHED_ZIGZAG), 11), ((EARTHED, EARTHED), 10)])
    step = pick([1, -1])
    sides = [(pick(tree), 10e3, windings[0]), (low, 420, windings[1])][::step]
    branch(
        "transformer", sides[0][0], sides[1][0], u1=sides[0][1], u2=sides[1][1], sn=63e4, uk=0.04, pk=6e3,
        i0=0.01, p0=800, winding_from=sides[0][2], winding_to=sides[1][2], clock=step * clock % 12,
        **taps([0, 1], 5),
    )  # fmt: skip
    first, third, clock_12, clock_13 = pick([(EARTHED, DELTA, 0, 5), (DELTA, EARTHED, 11, 1)])
    add(
        "three_winding_transformer", node_1=high, node_2=middle, node_3=tertiary, status_1=1, status_2=1,
        status_3=1, u1=112e3, u2=21e3, u3=6.3e3, sn_1=4e7, sn_2=25e6, sn_3=15e6, uk_12=0.1, uk_13=0.09,
        uk_23=pick([0.08, 0.02]), pk_12=9e4, pk_13=5e4, pk_23=4e4, i0=0.003, p0=2e4, winding_1=first,
        winding_2=EARTHED, winding_3=third, clock_12=clock_12, clock_13=clock_13, uk_12_min=0.09,
        uk_13_max=0.1, pk_23_max=5e4, r_grounding_1=2, x_grounding_2=0.5, r_grounding_3=0.1,
        **taps([0, 1, 2], 100),
    )  # fmt: skip

    def line(start, end, farads, status=(1, 1)):
        branch(
            "line",
            start,
            end,
            status,
            r1=u(0.2, 1),
            x1=0.3,
            c1=farads,
            tan1=0.01,
            r0=1.5,
            x0=1.1,
            c0=farads / 2,
            tan0=0.02,
        )

    for i, bus in enumerate(tree[1:], start=1):
        ends = rng.sample([bus, pick(tree[:i])], 2)
        if i % 2:
            line(*ends, 1e-6)
            continue
        wires = pick(["abc", "abcn"])
        pairs = [a + b for i, a in enumerate(wires) for b in wires[: i + 1]]
        values = {
            f"{part}_{pair}": u(0.5, 0.7) if pair[0] == pair[1] else u(0.1, 0.2)
            for part in "rx"
            for pair in pairs
        }
        matrix = {f"c_{pair}": 1e-6 if pair[0] == pair[1] else -2e-7 for pair in pairs[:6]}
        sequences = {"c0": 5e-7, "c1": 2e-6}
        branch("asym_line", *ends, **values, **pick([matrix, sequences, matrix | sequences]))
    for _ in range(2):
        line(*rng.sample(tree, 2), 0, pick([(1, 1), (1, 0), (0, 1), (0, 0)]))
    coupled = add("node", u_rated=10e3)
    branch("link", pick(tree), coupled)
    for bus in (*tree, middle, coupled, far):
        add("sym_load", node=bus, status=1, type=pick([0, 1, 2]), p_specified=u(1e5, 9e5), q_specified=1e5)
    for bus, watts in ((low, 8e4), (pick(tree), 4e5), (middle, 9e5), (high, 9e6), (far, 2e6)):
        add(
            "asym_load",
            node=bus,
            status=1,
            type=pick([0, 1, 2]),
            p_specified=[u(0, watts) for _ in "abc"],
            q_specified=[watts / 9, 0, 0],
        )
    add("sym_load", node=low, status=0, type=0, p_specified=1e6, q_specified=0)
    add("sym_gen", node=pick(tree), status=1, type=pick([0, 1, 2]), p_specified=5e5, q_specified=0)
    add("asym_gen", node=low, status=1, type=pick([0, 1, 2]), p_specified=[0, 2e4, 0], q_specified=[0, 0, 0])
    add("shunt", node=pick(tree), status=1, g1=1e-5, b1=4e-3, g0=0, b0=1e-3)
    # Behind a delta, only a load of constant impedance keeps the neutral in the middle.
    add("sym_load", node=tertiary, status=1, type=1, p_specified=3e6, q_specified=1e6)
    return data


@pytest.fixture
def load(write):
    return lambda data, **header: import_grid(
        write(json.dumps(HEADER | {"data": data} | header), "input.json")
    )


def solved(data, **options):
    model = pgm.PowerGridModel(utils.json_deserialize(json.dumps(HEADER | {"data": data})))
    return model.calculate_power_flow(error_tolerance=1e-8, **options)


def phasors(nodes):
    return nodes["u_pu"] * np.exp(1j * nodes["u_angle"])


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_datasets_have_its_states_and_voltages(load, seed):
    data = random_data(seed)
    grid, theirs = load(data).grid, solved(data, symmetric=False)
    closed = [grid.recorded[grid.line_index(f"line:{index}")] for index in theirs["line"]["id"]]
    assert closed == (theirs["line"]["i_from"].max(axis=1) > 1e-6).tolist()
    # Its links have an impedance of 7e-7 per unit.
    np.testing.assert_allclose(
        voltages(grid, theirs["node"]["id"]), phasors(theirs["node"]), atol=2e-6, rtol=0
    )


@pytest.mark.parametrize(("fed", "feeding"), [*product(range(5), repeat=2)])
def test_every_pair_of_windings_steps_up_and_down(load, fed, feeding):
    rng = random.Random(5 * fed + feeding)
    for volts in ((1e4, 400), (400, 1e4)):
        sides = rng.sample([(1, volts[0], fed), (2, volts[1], feeding)], 2)
        transformer = {"id": 3, "from_status": 1, "to_status": 1, "sn": 4e5, "uk": 0.05, "pk": 4e3}
        transformer |= {"i0": 0.01, "p0": 500, "i0_zero_sequence": 0.5, "p0_zero_sequence": 2e4}
        transformer |= {
            "tap_side": rng.randrange(2),
            "tap_pos": 2,
            "tap_min": -3,
            "tap_max": 3,
            "tap_size": 5,
        }
        transformer["clock"] = rng.randrange((fed < DELTA) != (feeding < DELTA), 12, 2)
        for side, rated, (node, u, winding) in zip(("from", "to"), ("u1", "u2"), sides, strict=True):
            transformer |= {f"{side}_node": node, rated: u * rng.uniform(1, 1.05), f"winding_{side}": winding}
            transformer[f"r_grounding_{side}"] = u**2 * 1e-8
        # Without a path to earth, only an even load keeps the neutral in the middle.
        watts = [5e5, 3e5, 4e5], [5e4, 3e4, 4e4] if feeding in (EARTHED, EARTHED_ZIGZAG) else [5e4] * 3
        data = {
            "node": [{"id": i + 1, "u_rated": u} for i, u in enumerate(volts)],
            "transformer": [transformer],
            "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1.02, "sk": 5e7, "z01_ratio": 2}],
            "asym_load": [
                {
                    "id": i + 5,
                    "node": i + 1,
                    "status": 1,
                    "type": 1,
                    "p_specified": p,
                    "q_specified": [1e4] * 3,
                }
                for i, p in enumerate(watts)
            ],
        }
        theirs = phasors(solved(data, symmetric=False)["node"])
        np.testing.assert_allclose(voltages(load(data).grid, [1, 2]), theirs, atol=1e-7, rtol=0)


def test_sources_on_one_node_are_one(load):
    def supplied(*sources):
        each = [
            {"id": 10 + i, "node": 1, "status": 1, "u_ref": u, "sk": sk} for i, (u, sk) in enumerate(sources)
        ]
        grid = load(small() | {"source": each}).grid
        (source,) = (bus for bus in grid.buses if bus.source)
        return source.name, source.supply.voltage_pu, abs(complex(grid.lines[0].r_ohm, grid.lines[0].x_ohm))

    assert supplied((1.05, 3e8), (1.01, 1e8)) == ("source:10", pytest.approx(1.04), pytest.approx(1))
    assert supplied((1.05, 3e11), (1.01, 1e11))[:2] == ("1", pytest.approx(1.04))
    assert supplied((1.05, 3e11), (1.01, "inf"))[:2] == ("1", 1.01)
    with pytest.raises(InputError, match='"source:10", "source:11" hold one bus at different voltages'):
        supplied((1.05, "inf"), (1.01, "inf"))


def small():
    status = {"from_status": 1, "to_status": 1}
    return {
        "node": [{"id": 1, "u_rated": 2e4}, {"id": 2, "u_rated": 1e4}],
        "generic_branch": [
            {
                "id": 3,
                "from_node": 1,
                "to_node": 2,
                **status,
                "r1": 0.2,
                "x1": 1,
                "g1": 1e-5,
                "b1": -1e-4,
                "k": 0.97,
                "theta": 0.1,
            }
        ],
        "source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1, "sk": 1e30}],
        "sym_load": [{"id": 5, "node": 2, "status": 1, "type": 0, "p_specified": 2e6, "q_specified": 1e6}],
        "sym_voltage_sensor": [{"id": 6, "measured_object": 2}],
    }


def test_a_generic_branch_and_the_names_that_readings_may_use(load):
    grid, node = load(small()).grid, solved(small())["node"][1]
    assert voltages(grid, [2])[0, 0] == pytest.approx(phasors(node), abs=1e-8)
    assert (grid.buses[1].aliases, grid.buses[1].loads[0].name, grid.lines[0].transformer) == (
        ("6",),
        "5",
        True,
    )


def test_compact_and_old_files_are_the_same_grid(load, write, tmp_path):
    data = random_data(0)
    dataset = utils.json_deserialize(json.dumps(HEADER | {"data": data}))
    utils.json_serialize_to_file(tmp_path / "compact.json", dataset, use_compact_list=True)
    assert (
        import_grid(tmp_path / "compact.json")
        == import_grid(write(json.dumps(data), "old.json"))
        == load(data)
    )


def test_a_tap_regulator_marks_its_transformer(load):
    data = random_data(0)
    index = data["transformer"][0]["id"]
    control = {
        "id": 99,
        "regulated_object": index,
        "status": 1,
        "control_side": 1,
        "u_set": 1e4,
        "u_band": 200,
    }
    grid = load(data | {"transformer_tap_regulator": [control]}).grid
    assert [line.name for line in grid.lines if line.regulator] == [f"transformer:{index}"]


@pytest.mark.parametrize(
    ("change", "header", "message"),
    [
        ({}, {"type": "sym_output"}, 'of type "sym_output"; give the input data'),
        ({}, {"is_batch": True}, "a batch"),
        ({"node": [{"id": 1, "u_rated": "high"}]}, {}, "power-grid-model cannot read it"),
        (
            {"source": [{"id": 4, "node": 9, "status": 1, "u_ref": 1}]},
            {},
            "cannot read it .*id cannot be found: 9",
        ),
        ({"source": []}, {}, "no source"),
        ({"reactor": [{"id": 9}]}, {}, "reactor"),
        ({"source": [{"id": 4, "node": 1, "status": 1, "u_ref": 1, "s_k": 1e8}]}, {}, 'attribute "s_k"'),
    ],
)
def test_bad_datasets_name_the_cause(load, change, header, message):
    with pytest.raises(InputError, match=f"input.json: .*{message}"):
        load(small() | change, **header)


def test_labels_that_converters_add_change_nothing(load):
    data = small()
    data["source"][0] |= {"name": "north", "ID": 7, "id_reference": {"table": "Sources"}}
    data["node"][0] |= {"x": 1.5}
    assert load(data) == load(small())


def test_what_a_later_library_adds_is_refused_by_name():
    document = {"attributes": {}, "data": {"link": []}}
    check_understood(document, {"link": pd.DataFrame({"id": [1], "ohms": [[np.nan] * 3]})})
    with pytest.raises(InputError, match='link: the attribute "ohms" is not known'):
        check_understood(document, {"link": pd.DataFrame({"id": [1], "ohms": [0.1]})})
    with pytest.raises(InputError, match='the component "breaker" is not known'):
        check_understood(document, {"breaker": pd.DataFrame({"id": [1]})})


def test_a_damaged_dataset_gives_a_grid_or_an_input_error(write):
    rng, read, runs = random.Random(0), 0, 120
    for seed in range(runs):
        document = damaged(HEADER | {"data": random_data(seed) if seed % 2 else small()}, rng)
        with suppress(InputError):
            read += import_grid(write(json.dumps(document), "input.json")).grid.n_buses > 1
    assert 0 < read < runs
