"""MATPOWER cases, judged by the power flow of PYPOWER, its port to Python."""

import numpy as np
import pytest
from scipy.io import savemat

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from tests.shunt_oracle import power_flow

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


def random_case(seed):
    """A meshed case on two voltages, with taps, shifts, shunts, open branches and an isolated bus."""
    rng, n = np.random.default_rng(seed), 8
    numbers = rng.permutation(40)[: n + 1] + 1
    bus = np.zeros((n + 1, 13))
    bus[:, [0, 1, 7, 9]] = np.c_[numbers, [3, *[1] * (n - 1), 4], np.ones(n + 1), rng.choice([20, 10], n + 1)]
    bus[1:, 2:6], bus[0, 8] = rng.uniform(0, [1, 0.3, 0.05, 0.3], (n, 4)), rng.choice([0, 10])
    gen = np.zeros((3, 21))
    gen[:, [0, 1, 5, 7]] = np.c_[numbers[:3], [0, 0.7, 9], [1.03, 1, 1], [1, 1, 0]]
    pairs = [(rng.integers(i), i) for i in range(1, n)] + [rng.permutation(n)[:2] for _ in range(3)]
    branch = np.zeros((len(pairs), 13))
    branch[:, :2] = rng.permuted(numbers[np.array(pairs)], axis=1)
    branch[:, 2:5] = rng.uniform(0.002, 0.02, (len(pairs), 3))
    branch[:, 8], branch[:, 9] = (
        rng.choice([0, 0, 0.975, 1.02], len(pairs)),
        rng.choice([0, 0, 2], len(pairs)),
    )
    branch[:, 10] = [*[1] * (n - 1), 0, *rng.integers(2, size=2)]
    return {"version": "2", "baseMVA": 10.0, "bus": bus, "gen": gen, "branch": branch}


@pytest.mark.parametrize("seed", range(8))
def test_random_cases_have_pypowers_states_and_voltages(load, tmp_path, seed):
    pypower, case = pytest.importorskip("pypower.api"), random_case(seed)
    matrices = (
        f"mpc.{key} = [{';'.join(' '.join(map(repr, row)) for row in case[key].tolist())}];"
        for key in ("bus", "gen", "branch")
    )
    grid = load("\n".join(["mpc.baseMVA = 10;", *matrices])).grid
    savemat(tmp_path / "case.mat", {"mpc": case} if seed % 2 else case)
    assert import_grid(tmp_path / "case.mat").grid == grid

    solved, success = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert success
    assert grid.recorded.tolist() == (solved["branch"][:, 13] != 0).tolist()
    ours, (numbers, magnitudes, degrees) = power_flow(grid), solved["bus"][:-1, [0, 7, 8]].T
    theirs = magnitudes * np.exp(1j * np.radians(degrees))
    np.testing.assert_allclose([ours[f"{number:g}", "a"] for number in numbers], theirs, atol=1e-8, rtol=0)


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
        (f"{HEAD}if big\n  mpc.baseMVA = 1;\nend", 'line 18: "if big"'),
        (f"{HEAD}k = system('ls');\nmpc.bus(k, PD) = 0;", "line 19: bus takes more than arithmetic"),
        (f"{HEAD}mpc.bus(0, PD) = 0;", "line 18: an index is not a whole number from 1 to 3"),
        (HEAD.replace("\t400", ""), "line 5: row 2 of this matrix has 12 entries"),
        (HEAD.replace("\t2\t7", "\t2\t8"), "branch 2: T_BUS is 8, but there is no such bus"),
        (HEAD.replace("\t1\t3", "\t1\t1"), "no reference bus"),
        (HEAD.replace("MVA = 10", "MVA = 0"), "baseMVA must be positive"),
        (HEAD.replace("\t20\t", "\t1e300\t"), "far too large"),
        ("x = 1;", "not a MATPOWER case"),
    ],
)
def test_bad_cases_name_the_place(load, text, message):
    with pytest.raises(InputError, match=f"case.m: .*{message}"):
        load(text)


def test_a_damaged_mat_file_is_refused(load):
    with pytest.raises(InputError, match="SciPy cannot read it"):
        load(b"MATLAB 5.0", "case.mat")
