import sys
from dataclasses import MISSING, fields

import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Grid, Line, Load, LoadModel, Neutral, Supply, TapChanger, Wiring, feeder
from jaxtopo.io.grids import grid_tables, import_grid, read_grid
from jaxtopo.io.options import TableOptions
from jaxtopo.io.output import write_csv

BUSES = "bus,kv,source\nsub,20,1\n007,20,0\nSüd,20,0\n"
LINES = "line,from_bus,to_bus,r_ohm,x_ohm,switch,closed\na,sub,007,0.5,0.25,0,1\nb,007,Süd,0,0,1,1\n"
PLAIN = Grid(
    [Bus("sub", 20, source=True), Bus("007", 20), Bus("Süd", 20)],
    [Line("a", "sub", "007", 0.5, 0.25), Line("b", "007", "Süd", 0, 0, switch=True)],
)
MODEL = LoadModel(p_shares=(0.1, 0.2), exponents=(0.8, 3), limits_pu=(0, 0.9, 1.1), continuous=False)
LOADS = (
    Load("ca", 1e-7, ' a+"b" (c) ', kvar=-1, model=MODEL),
    Load("abc", 0, earthed=True),
    Load("b", 1 / 3, "kW", generator=True),
)
SHUNT = ((1e-9j, -1, 0), (-1, 2 - 1j / 3, 0), (0, 0, 0))
DEVICES = {
    "from_shunt_siemens": ((-1j,),),
    "to_shunt_siemens": SHUNT,
    "neutral": Neutral(0.5 + 1j, (-0.25, 2j), switched=False),
    "from_earthed": True,
    "to_earthed": True,
    "floating": True,
    "tap_changers": (TapChanger("ac", compensation_ohm=1 + 2j, limits=(0.8, 1), name='a;"b"|c'),),
}
WIRING = Wiring("b", "ca", ((-1 / 3, 2j), (1e-20, 4 + 1j)), ratio=((-1,), (1 / 7,)), **DEVICES)
FULL = Grid(
    [
        Bus(
            "=sub",
            20,
            source=True,
            position=(0.1, -1 / 3),
            supply=Supply(voltage_pu=1.05, impedance_ohm=SHUNT, phasors=(1, 1j, -0.5 - 1j)),
            earthing_ohm=None,
        ),
        Bus(
            "007", 0.4, load_kw=1 / 7, load_kvar=-2, generation_kw=3, capacitor_kvar=4.5, shunt_siemens=SHUNT
        ),
        Bus("NA", 20, aliases=("a|b", 'the "old" mill', "-1"), loads=LOADS, earthing_ohm=10 + 0.5j),
    ],
    [
        Line("t", "=sub", "007", 1e-7, 2.125, transformer=True, regulator=True, prior=1.0),
        Line("1.0", "=sub", "NA", 0, 0, switch=True, closed=False, prior=0.0, charging_kvar=0.75),
        Line("nan", "NA", "007", 1, 1, wiring=WIRING, spread=0.5, stated=False, closed=True, prior=0.5),
    ],
)


def folder(path, buses=BUSES, lines=LINES, encoding="utf-8"):
    (path / "buses.csv").write_text(buses, encoding=encoding)
    (path / "lines.csv").write_text(lines, encoding=encoding)
    return path


@pytest.mark.parametrize(("bus", "end"), [("7", "7.0"), ("7.0", "7"), ("7", '"7,00"')])
def test_a_whole_number_names_its_bus_with_or_without_a_point(tmp_path, bus, end):
    grid = read_grid(folder(tmp_path, BUSES.replace("007", bus), LINES.replace("007", end)))
    assert grid.lines[0].to_bus == grid.lines[1].from_bus == bus


def test_a_number_that_two_buses_spell_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r'"7\.00" is not in the table of buses'):
        read_grid(folder(tmp_path, BUSES.replace("007", "7") + "7.0,20,0\n", LINES.replace("007", "7.00")))


def test_every_field_survives_a_round_trip(tmp_path):
    for elements in (FULL.buses, FULL.lines):
        optional = [field for field in fields(elements[0]) if field.default is not MISSING]
        assert all(any(getattr(e, field.name) != field.default for e in elements) for field in optional)
    buses, lines = grid_tables(FULL)
    assert read_grid((buses, lines)) == FULL
    write_csv(buses, tmp_path / "buses.csv")
    write_csv(lines, tmp_path / "lines.csv")
    assert read_grid(tmp_path) == FULL


@pytest.mark.parametrize(
    ("table", "row", "cell", "message"),
    [
        (0, 0, "1.05", "expected an object with any of shunt_siemens, supply, earthing_ohm, loads"),
        (0, 0, '{"supply": {"voltage_pu": 1.05}', "correct its JSON"),
        (0, 0, '{"supply": {"voltage_pu": -1}}', "voltage_pu must be a positive number"),
        (0, 1, '{"supply": {}}', "is not a source"),
        (0, 2, '{"loads": [{}]}', "one object for each of the 3"),
        (1, 0, '{"floating": true}', "the line has no phases"),
        (1, 2, '{"floating": "no"}', "must be true or false"),
        (1, 2, '{"tap_changers": [{"phase": "b"}]}', 'is on "b", but the line has only "ca"'),
    ],
)
def test_a_bad_cell_for_the_power_flow_is_named(table, row, cell, message):
    tables = grid_tables(FULL)
    tables[table].loc[row, "power_flow"] = cell
    with pytest.raises(InputError, match=f"row .*power_flow cannot be read: .*{message}"):
        read_grid(tables)


def test_a_bundled_feeder_takes_no_extra_columns():
    buses, lines = grid_tables(read_grid("ieee123"))
    assert ",".join(buses) == "bus,kv,source,load_kw,load_kvar,x,y"
    assert ",".join(lines) == "line,from_bus,to_bus,r_ohm,x_ohm,switch,closed"
    assert read_grid((buses, lines)) == feeder("ieee123")


def test_a_grid_or_either_file_of_a_folder_will_do(tmp_path):
    assert read_grid(PLAIN) is PLAIN
    assert read_grid(str(folder(tmp_path) / "lines.csv")) == PLAIN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_as_a_spreadsheet_saves_them(tmp_path, encoding):
    buses = "Buses of the feeder;;\n;;\nName;kV;Source\nsub;20,0;TRUE\n007;20;\nSüd;20;no\n"
    lines = (
        "Line;From Bus;To Bus;R (ohm);X (ohm);Switch;Closed\n"
        "a;sub;007;0,5;0,25;;closed\nb;007;Süd;0;0;yes;1,0\n"
    )
    assert import_grid(folder(tmp_path, buses, lines, encoding)).grid == PLAIN


def test_a_code_page_can_be_named(tmp_path):
    folder(tmp_path, BUSES.replace("Süd", "Łódź"), LINES.replace("Süd", "Łódź"), "cp1250")
    assert import_grid(tmp_path, options=TableOptions(encoding="cp1250")).grid.bus_names[-1] == "Łódź"


def test_accents_match_however_they_are_composed(tmp_path):
    assert read_grid(folder(tmp_path, lines=LINES.replace("ü", "u\u0308"))) == PLAIN


@pytest.mark.parametrize("buses", [BUSES.replace("kv", "\x1b[31m"), BUSES.replace("Süd", "Süd\x1b")])
def test_control_characters_are_spelled_out_in_messages(tmp_path, buses):
    with pytest.raises(InputError, match=r"\\x1b"):
        import_grid(folder(tmp_path, buses))


def test_numeric_names_in_frames_match_whatever_their_dtype():
    buses = pd.DataFrame({"bus": [1, 2], "kv": 20, "source": [True, False]})
    lines = pd.DataFrame(
        {"line": [5], "from_bus": [1.0], "to_bus": ["2"], "r_ohm": 1, "x_ohm": 2, "closed": 1}
    )
    assert read_grid((buses, lines)).lines == (Line("5", "1", "2", 1, 2),)


def test_what_no_source_can_reach_is_set_aside_with_a_warning(tmp_path):
    folder(tmp_path, BUSES + "far,20,0\nfarther,20,0\n", LINES + "c,far,farther,1,1,0,1\n")
    imported = import_grid(tmp_path)
    assert [bus.name for bus in imported.dead_buses] == ["far", "farther"]
    assert [line.name for line in imported.dead_lines] == ["c"]
    with pytest.warns(UserWarning, match='no source can reach.*"far", "farther"'):
        assert read_grid(tmp_path) == PLAIN


def test_a_bus_behind_an_open_line_stays(tmp_path):
    imported = import_grid(folder(tmp_path, lines=LINES.replace("0,0,1,1", "0,0,1,open")))
    assert imported.grid.recorded.tolist() == [True, False]
    assert imported.notes == ('The recorded switch states leave buses without supply: "Süd".',)


def test_assumptions_are_noted(tmp_path):
    folder(tmp_path, BUSES.replace("Süd,20", "Süd,0.4"), LINES.replace("closed", "clsoed"))
    imported = import_grid(tmp_path)
    assert [line.transformer for line in imported.grid.lines] == [False, True]
    for remark in ('not used: "clsoed"', "taken as recorded closed", 'taken as transformers: "b"'):
        assert any(remark in note for note in imported.notes)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sub,20,1", "sub,20,0", "buses.csv: no bus is a source"),
        ("007,20,0", "007,,0", 'buses.csv, row 3, column "kv": "" is not a number'),
        ("007,20,0", "007,-20,0", 'buses.csv, row 3: bus "007": kv must be positive'),
        ("007,20,0", "sub,20,0", 'row 3, column "bus": "sub" is also in row 2'),
        ("007,20,0", ",20,0", 'row 3, column "bus": "" is blank'),
        ("007,20,0", "007,20,2", 'column "source": "2" is neither yes nor no'),
        ("a,sub,", "a,SUB,", 'lines.csv, row 2, column "from_bus": "SUB" is not .* did you mean "sub"'),
        ("a,sub,", "a,007,", 'lines.csv, row 2: line "a" joins bus "007" to itself'),
        ("0.5,", "-0.5,", "lines.csv, row 2: .* cannot be negative"),
        ("0,0,1,1", "0,0,1,shut", 'row 3, column "closed": "shut" is not a state'),
        ("r_ohm", "r_pu", 'lines.csv has no column "r_ohm"'),
        ("a,sub,007", "a,Süd,007", 'no line leads from source "sub"'),
        (LINES.partition("\n")[2], "", "lines.csv has no rows"),
    ],
)
def test_bad_tables_name_the_place(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        import_grid(folder(tmp_path, BUSES.replace(old, new), LINES.replace(old, new)))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ieee38", 'no such file or folder; give a bundled feeder \\("ieee37"'),
        ("net.p", "pickle can run code.*to_json"),
        ("net.PKL", "pickle can run code"),
        ("net.xlsx", "not a kind of grid file"),
        (".", 'no buses.csv or lines.csv; name the model\'s file instead, among "Master.dss"'),
    ],
)
def test_other_paths_are_refused(tmp_path, name, message):
    for file in ("net.p", "net.PKL", "net.xlsx", "Master.dss"):
        (tmp_path / file).touch()
    with pytest.raises(InputError, match=message):
        import_grid(tmp_path / name)


@pytest.mark.parametrize("source", [None, {}, pd.DataFrame(), (pd.DataFrame(),)])
def test_other_objects_are_refused(source):
    with pytest.raises(InputError, match="is not a grid"):
        import_grid(source)


@pytest.mark.parametrize(
    ("name", "content", "module", "extra"),
    [
        ("a.json", '{"bus": 1}', "pandapower", "pandapower"),
        ("a.json", '{"node": []}', "power_grid_model", "power-grid-model"),
        ("a.dss", "", "opendssdirect", "opendss"),
        ("a.xml", '<a xmlns:cim="http://iec.ch/TC57/CIM100#">', "lxml.etree", "cgmes"),
    ],
)
def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch, name, content, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        import_grid(tmp_path / name)
