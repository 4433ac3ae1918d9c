"""What the matrices and fields of a MATPOWER case become, from `.m` and `.mat` files."""

import random
import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
from scipy.io import savemat

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.matpower.limits import MAX_BYTES
from jaxtopo.io.grids.matpower.script import read_case

HEAD = """function mpc = street
%STREET  It's 10% of a town [or so];
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ %% in kW
	1	3	0	0	0	0	1	1	0	20	1	1.1	0.9;
	2	1	400	100	0	0	1	1	0	20	1	1.1	0.9;
	7	1	300	60	0	0	1	1	0	20	1	1.1	0.9;
];
mpc.gen = [
	1	0	0	10	-10	1	100	1	10	0;
];
mpc.branch = [ %% in ohms
	1	2	0.8	0.4	0	0	0	0	0	0	1	-360	360;
	2	7	1.2	0.6	0	0	0	0	0	0	1	-360	360;
	1	7	2.0	2.0	0	0	0	0	0	0	0	-360	360;
];
"""
CONVERSION = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
define_constants;
ohms = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) ./ ohms;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
STREET = HEAD + CONVERSION


@pytest.fixture
def load(write):
    return lambda text, name="case.m", **more: import_grid(write(text, name, **more))


def test_ohms_and_kw_are_converted_as_the_file_says(load):
    imported = load(f"{STREET}mpc.bus_name = {{'Sub; 5% ]'; 'Mill'; 'Farm'}};")
    grid = imported.grid
    assert [(line.name, line.to_bus, line.closed) for line in grid.lines][1:] == [
        ("branch:2", "7", True),
        ("branch:3", "7", False),
    ]
    assert grid.line_values("r_ohm") == pytest.approx([0.8, 1.2, 2])
    assert grid.bus_values("load_kw") == pytest.approx([0, 400, 300])
    assert ([bus.aliases for bus in grid.buses], imported.notes) == (
        [("Sub; 5% ]",), ("Mill",), ("Farm",)],
        (),
    )


def test_later_statements_edit_the_case(load):
    grid = load(
        f"{STREET}pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) * tan(acos(pf));\n"
        "mpc.branch([2 3], BR_STATUS) = [0; 1];"
    ).grid
    assert grid.bus_values("load_kvar") == pytest.approx([0, 300, 225])
    assert grid.recorded.tolist() == [True, False, True]


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\t", ", ").replace("\n, ", "\n"),
        lambda text: text.replace("0.9;", "0.9").replace("mpc", "s"),
        lambda text: text.replace("\t400\t", "\t800 / 2 ...\n").replace("\t20\t", "\tsqrt(400)\t"),
        lambda text: text.replace("mpc = street", "[baseMVA, bus, gen, branch] = street").replace("mpc.", ""),
        lambda text: f"{text}%{{\nmpc.baseMVA = 1;\n%}}\nmpc.gencost = zeros(1, 7);\nend",
    ],
)
def test_other_ways_to_write_it(load, edit):
    assert load(edit(STREET), "case.txt", encoding="utf-16") == load(STREET)


def test_buses_without_a_base_are_noted(load):
    imported = load(HEAD.replace("\t20\t", "\t0\t"))
    assert imported.grid.impedance_pu[0] == pytest.approx([0.08, 0.12, 0.2])
    assert "must be per unit" in imported.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{STREET}mpc = scale_load(2, mpc);", "line 25: .* is not run; .*savecase"),
        (f"{HEAD}if big\n  mpc.baseMVA = 1;\nend", 'line 18: "big" is neither a variable'),
        (f"{HEAD}k = system('ls');\nmpc.bus(k, PD) = 0;", 'line 18: "system" is neither'),
        (f"{HEAD}mpc.bus(0, 3) = 0;", "line 18: an index is not a whole number from 1 to 3"),
        (HEAD.replace("\t400", ""), "line 5: row 2 of this matrix has 12 entries"),
        (HEAD.replace("\t2\t7", "\t2\t8"), "branch 2: T_BUS is 8, but there is no such bus"),
        (HEAD.replace("\t1\t3", "\t1\t1"), "no reference bus"),
        (HEAD.replace("MVA = 10", "MVA = 0"), "baseMVA must be positive"),
        (HEAD.replace("\t20\t", "\t1e300\t"), "far too large"),
        (f"{HEAD}mpc.gen(1, 8) = 0;", "no reference bus with a generator in service"),
        (f"{HEAD}mpc.bus(2, 1) = 2.5;", "bus 2: BUS_I must be a whole number"),
        (f"{HEAD}mpc.bus(2, 2) = 5;", "bus 2: BUS_TYPE must be 1, 2, 3 or 4"),
        (f"{HEAD}mpc.branch(2, 11) = 2;", "branch 2: BR_STATUS must be from 0 to 1"),
        (f"{HEAD}mpc.gen = {{1}};", "gen is not a matrix of real numbers"),
        (f"{HEAD}mpc.order.state = 'i';", "ext2int has renumbered"),
        ("x = 1;", "not a MATPOWER case"),
    ],
)
def test_bad_cases_name_the_place(load, text, message):
    with pytest.raises(InputError, match=f"case.m: .*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("edit", "sources", "generation"),
    [
        ("mpc.bus(3, 2) = 3; mpc.gen(2, 8) = 0;", {"1": 1.03}, 0),
        ("mpc.bus(3, 2) = 3; mpc.gen(2, :) = [];", {"1": 1.03}, 0),
        ("mpc.bus(3, 2) = 3;", {"1": 1.03, "7": 1.01}, 0),
        ("mpc.bus(3, 2) = 2;", {"1": 1.03}, 200),
        ("mpc.bus(3, 2) = 2; mpc.gen(1, 8) = -1;", {"7": 1.01}, 0),
        ("mpc.gen(2, 1) = 1;", {"1": 1.01}, 0),
    ],
)
def test_a_source_is_a_reference_bus_with_a_running_generator(load, edit, sources, generation):
    grid = load(f"{STREET}mpc.gen(1, 6) = 1.03; mpc.gen(2, [1 2 6 8]) = [7 0.2 1.01 1]; {edit}").grid
    assert {bus.name: bus.supply.voltage_pu for bus in grid.buses if bus.source} == sources
    assert grid.bus_values("generation_kw").sum() == generation


@pytest.mark.parametrize("field", ["bus3p", "line3p", "load3p", "xfmr3p", "buslink", "busdc", "switch"])
def test_parts_of_the_network_in_other_fields_are_refused_by_name(load, tmp_path, field):
    assert load(f"{HEAD}mpc.{field} = [];") == load(HEAD)
    with pytest.raises(InputError, match=f'line 18: "{field}" holds'):
        load(f"{HEAD}mpc.{field} = [1 1 2 1];")
    savemat(tmp_path / "case.mat", {"mpc": {**read_case(HEAD), field: [[1, 1, 2, 1]]}})
    with pytest.raises(InputError, match=f'case.mat: "{field}" holds'):
        import_grid(tmp_path / "case.mat")


def test_fields_that_are_left_out_are_noted(load):
    notes = load(f"{HEAD}mpc.gencost = [2 0]; mpc.owner = [1; 1; 2]; mpc.bus_name = {{'a'; 'b'}};").notes
    assert [note.split()[0] for note in notes] == ["bus_name", "Fields"]
    assert notes[1].endswith(': "owner".')


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_is_the_same_grid(load, tmp_path, compressed):
    text = f"{STREET}mpc.bus_name = {{'Sub'; 'Mill'; 'Farm'}};"
    case = read_case(text)
    for variables in ({"mpc": case, "before": read_case(HEAD)}, {"feeder": case}, case):
        savemat(tmp_path / "case.mat", variables, do_compression=compressed)
        assert import_grid(tmp_path / "case.mat") == load(text)


def test_a_mat_file_cannot_claim_more_than_the_limits(load, tmp_path):
    savemat(tmp_path / "cells.mat", {"x": np.array([[1.0, "a"]], dtype=object)})
    content = (tmp_path / "cells.mat").read_bytes()
    with pytest.raises(InputError, match="too large, with more than 500,000 arrays and cells"):
        load(content[:160] + struct.pack("=2i", 1000, 1000) + content[168:], "case.mat")
    packed = zlib.compress(bytes(MAX_BYTES + 8), 1)
    with pytest.raises(InputError, match=r"too large, with more than .* bytes unpacked"):
        load(content[:128] + struct.pack("=2I", 15, len(packed)) + packed, "case.mat")


def test_a_damaged_mat_file_gives_a_grid_or_an_input_error(load, tmp_path):
    with pytest.raises(InputError, match="SciPy cannot read it"):
        load(b"MATLAB 5.0", "case.mat")
    savemat(tmp_path / "whole.mat", {"mpc": read_case(STREET)})
    rng, whole, read = random.Random(0), (tmp_path / "whole.mat").read_bytes(), 0
    for _ in range(12):
        content = bytearray(whole)
        content[rng.randrange(128, len(content), 4)] = rng.randrange(256)
        with suppress(InputError):
            read += load(bytes(content), "case.mat").grid.n_buses == 3
    assert 0 < read < 12
