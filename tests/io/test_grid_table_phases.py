"""The columns of the two-table form that hold phases."""

import io

import numpy as np
import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.grid import Load, Wiring
from jaxtopo.io.grids import grid_tables, import_grid

BUSES = """bus,kv,source,load_kw,load_phases
sub,20,1,0,
mill,20,0,60,a 40 + bc 20 kW (saw)
farm,20,0,9,b
barn,20,0,8,a+c
shop,0.4,0,30,
"""
LINES = """line,from_bus,to_bus,r_ohm,x_ohm,closed,phases,to_phases,r0_ohm,x0_ohm,vector_group,\
r_matrix_ohm,x_matrix_ohm,ratio_matrix,transformer
trunk,sub,mill,0.3,0.6,1,,,0.9,1.8,,,,,0
spur,mill,farm,1.5,0.5,1,a,b,,,,,,,0
pair,mill,barn,,,1,ca,,,,,1.3 / 0.2 1.5,1.1 / 0.4 1.1,,0
step,mill,shop,6,24,1,,,,,Dyn11,,,,1
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new=""):
        assert old in BUSES + LINES
        (tmp_path / "buses.csv").write_text(BUSES.replace(old, new), encoding="utf-8")
        (tmp_path / "lines.csv").write_text(LINES.replace(old, new), encoding="utf-8")
        return import_grid(tmp_path)

    return load


def test_tables_written_by_hand(load):
    imported = load()
    trunk, spur, pair, step = imported.grid.lines
    assert (imported.notes, imported.phase_notes) == ((), ())
    np.testing.assert_allclose(trunk.wiring.impedance_ohm, (0.3 + 0.6j) * np.eye(3) + 0.2 + 0.4j)
    assert spur.wiring == Wiring("a", "b", ((1.5 + 0.5j,),))
    assert pair.wiring == Wiring("ca", "ca", ((1.3 + 1.1j, 0.2 + 0.4j), (0.2 + 0.4j, 1.5 + 1.1j)))
    np.testing.assert_allclose(step.wiring.ratio, np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 3**0.5)
    assert imported.grid.line_values("r_ohm") == pytest.approx([0.3, 3 * 1.5, 1.5 * 1.2, 6])
    assert [bus.loads for bus in imported.grid.buses[1:]] == [
        (Load("a", 40), Load("bc", 20, "saw")),
        (Load("b", 9),),
        (Load("a", 4), Load("c", 4)),
        (),
    ]


def test_tables_are_written_plainly_where_that_is_exact(load):
    grid = load().grid
    buses, lines = grid_tables(grid)
    assert lines.loc[0, ["phases", "r0_ohm", "x0_ohm", "r_matrix_ohm"]].tolist() == ["abc", 0.9, 1.8, ""]
    assert lines.loc[2, "r_matrix_ohm"] == "1.3 / 0.2 1.5"
    frames = (
        pd.read_csv(io.StringIO(t.to_csv(index=False)), float_precision="round_trip") for t in (buses, lines)
    )
    assert import_grid(tuple(frames)).grid == grid


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1.3 / 0.2 1.5", '"[1.3, 0.2; 0.2, 1.5]"'),
        ("1.3 / 0.2 1.5", '"1,3 | 0,2 1,5"'),
        (",ca,", ",C-A-N,"),
        ("0.6,1,,", "0.6,1,L1 L2 L3,"),
        ("a 40 + bc 20 kW", "L1: 40+C-B=20kw"),
        ("Dyn11", "dyn 11"),
    ],
)
def test_other_spellings(load, old, new):
    assert load(old, new).grid == load().grid


def test_a_centre_tap_by_its_ratio(load):
    line = load(",,,,,Dyn11,,,,", ",b,ab,,,,,,1 / -1,").grid.lines[3]
    assert line.wiring == Wiring("b", "ab", ((6 + 24j, 0), (0, 6 + 24j)), ratio=((1,), (-1,)))


@pytest.mark.parametrize(
    ("old", "new", "remark"),
    [("0.9,1.8", ",", 'no coupling between phases: "trunk"'), ("Dyn11", "YNd1", "earth")],
)
def test_assumptions_are_noted(load, old, new, remark):
    (note,) = load(old, new).phase_notes
    assert remark in note


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.6,1,,", "0.6,1,3,", 'lines.csv, row 2: phases is "3"; write the phases in letters'),
        (",ca,", ",3.1,", 'row 4: phases is "3.1"; write the phases in letters'),
        (",a,b,", ",a,bb,", 'row 3: to_phases is "bb"'),
        (",a,b,", ",a,bc,", "row 3: .* differ in number; correct one, or give a ratio_matrix"),
        ("0.9,1.8", "0.9,", "row 2: r0_ohm and x0_ohm go together"),
        ("0.9,1.8", "0.9,-1", "row 2: .* cannot be negative"),
        (",ca,,,", ",ca,,1,1", "row 4: r0_ohm and r_matrix_ohm state the same thing; leave one"),
        ("1.3 / 0.2 1.5", "1.3 0.2 1.5", r'row 4: r_matrix_ohm must be 2 by 2 .* like "1 / 0 1"'),
        ("1.3 / 0.2 1.5", "1.3 / 0.2 inf", 'row 4: r_matrix_ohm holds "inf", which is not a number'),
        ("Dyn11", "Dyn13", 'row 5: "Dyn13" is not a vector group; write one such as'),
        ("24,1,,", "24,1,ab,", "row 5: a vector_group takes phases abc"),
        ("mill,shop", "shop,mill", "row 5: a vector_group starts with the high side"),
        ("a 40 + bc 20", "a 40 bc 20", 'buses.csv, row 3: load_phases is "a 40 bc.*; write a phase'),
        ("a 40 + bc 20", "a+bc 20", "buses.csv, row 3: .* each with its kW"),
        ("9,b", "9,d", 'buses.csv, row 4: load_phases is "d"'),
        ("9,b", "9,a", 'buses.csv, row 4: load_phases has "a", but lines bring only "b"'),
    ],
)
def test_bad_cells_name_the_row_and_the_cure(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(old, new)
