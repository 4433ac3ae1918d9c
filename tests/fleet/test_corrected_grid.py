"""Corrected copies of a grid, read back by us and by the tool of their format; and folders of models."""

import shutil

import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.analyses.verify.states import corrected_states
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.corrected import write_corrected
from jaxtopo.io.inputs import Records
from jaxtopo.io.options import INFER
from tests import street

pytestmark = pytest.mark.quick

SCRIPT = """New Circuit.c basekv=11 bus1=s
New Line.plain bus1=s bus2=a
New Line.held bus1=a bus2=b
New SwtControl.held SwitchedObj=Line.held Normal=close Action=close Lock=yes
New Line.off bus1=s bus2=b enabled=no
New Line.tie bus1=s bus2=c
New SwtControl.tie SwitchedObj=Line.tie Normal=open Action=open
New Line.dummy phases=1 bus1=c.2 bus2=a_open.2
New Line.one phases=1 bus1=b.1 bus2=c.1
New Line.two phases=1 bus1=b.2 bus2=c.2
New Line.end bus1=a bus2=d
New Line.half bus1=d bus2=b
Open Line.half term=2
"""


def states(source):
    return {line.name: line.closed for line in import_grid(source).grid.lines}


def tables_in(folder):
    folder.mkdir(parents=True)
    for name, table in zip(("buses.csv", "lines.csv"), jt.grid_tables(street.GRID), strict=True):
        table.to_csv(folder / name, index=False)
    return folder


def test_tables_keep_every_other_byte_and_no_input_is_touched(tmp_path):
    lines = "line;from;to;r_ohm;x_ohm;closed;owner\r\nl1;s;a;0,10;1;Closed;=me\r\nl2;s;a;2;1;OPEN;you\r\n"
    (tmp_path / "buses.csv").write_text("bus,kv,source\ns,11,1\na,11,0\n")
    (tmp_path / "lines.csv").write_bytes(lines.encode())
    imported = import_grid(tmp_path)
    write_corrected(imported, {"l1": False, "l2": True}, tmp_path / "new", ())
    assert (tmp_path / "new/lines.csv").read_bytes().decode() == lines.replace("Closed", "Open").replace(
        "OPEN", "CLOSED"
    )
    for source in (tmp_path, tmp_path / "new"):
        with pytest.raises(jt.InputError, match="one of the inputs"):
            write_corrected(import_grid(source), {"l1": False}, source, ())


def test_a_bundled_feeder_becomes_tables(tmp_path):
    write_corrected(import_grid("ieee37"), {"742-744": True}, tmp_path, ())
    assert states(tmp_path) == states("ieee37") | {"742-744": True}


@pytest.mark.parametrize("as_file", [True, False])
def test_pandapower_loads_the_copy(as_file, tmp_path):
    pp, networks = pytest.importorskip("pandapower"), pytest.importorskip("pandapower.networks")
    net = networks.example_multivoltage()
    net.line.loc[3, "in_service"], net.line["owner"] = False, "me"
    pp.to_json(net, str(tmp_path / "net.json"))
    flipped = {name: not closed for name, closed in states(net).items()}
    write_corrected(
        import_grid(tmp_path / "net.json" if as_file else net), flipped, tmp_path / "new.json", ()
    )
    again = pp.from_json(str(tmp_path / "new.json"))
    assert states(again) == flipped and (again.line["owner"] == "me").all() and not net.line.in_service[3]


def test_opendss_keeps_the_states_through_a_solution(tmp_path, dss):
    (tmp_path / "master.dss").write_text(SCRIPT)
    flipped = {
        name: not closed for name, closed in states(tmp_path / "master.dss").items() if name[:4] == "line"
    }
    with pytest.raises(jt.InputError, match=r"must end in \.dss"):
        write_corrected(import_grid(tmp_path / "master.dss"), flipped, tmp_path / "fix", ())
    write_corrected(import_grid(tmp_path / "master.dss"), flipped, tmp_path / "fix.dss", ())
    (tmp_path / "both.dss").write_text("Redirect master.dss\nRedirect fix.dss\nSolve\n")
    assert flipped.items() <= states(tmp_path / "both.dss").items()
    dss.Text.Command(f'Redirect "{tmp_path / "both.dss"}"')
    for name, closed in (flipped | {"line:two": False}).items():
        dss.Circuit.SetActiveElement(name.replace(":", "."))
        assert dss.CktElement.Enabled() and dss.CktElement.IsOpen(1, 0) != closed, name


def test_a_folder_of_models_is_one_grid_and_is_corrected_model_by_model(tmp_path):
    shutil.copytree(tables_in(tmp_path / "models/east"), tmp_path / "models/west")
    (tmp_path / "models/broken.json").write_text("{")
    (tmp_path / "meters.csv").write_text("meter,network,bus\nm1,west,a\nm2,,east/b\n")
    records = Records(tmp_path / "models", tmp_path / "meters.csv", INFER)
    assert [meter.bus for meter in records.meter_table.meters] == ["west/a", "east/b"]
    assert "broken.json" in records.notes[0]
    with pytest.raises(jt.InputError, match="could be several buses"):
        Records(tmp_path / "models", [jt.Meter("m", "a")], INFER)
    write_corrected(records.imported, {"west/l9": True}, tmp_path / "new", ())
    assert states(tmp_path / "new") == states(tmp_path / "models") | {"west/l9": True}


def test_the_unsure_half_of_an_exchange_is_written_only_if_it_is_one_of_a_group():
    names = pd.Series(street.GRID.line_names)
    verdicts = pd.DataFrame({"closed": names != "l2", "verdict": names.map({"l9": "differs"})})
    states, (doubt,) = corrected_states(street.GRID, verdicts, [])
    assert states == {"l9": True} and "a loop is closed" in doubt and '"l2"' in doubt
    states, (doubt,) = corrected_states(street.GRID, verdicts, [("l2", "l3")])
    assert states == {"l2": False, "l9": True} and "the likeliest was opened" in doubt
