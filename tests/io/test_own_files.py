"""No writer replaces an input or a file that it did not write, and several files come all or not at all."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from jaxtopo.io.output import Receipt, paths_of, require_apart, together, whole_file, write_csv
from jaxtopo.reports.page import Page
from jaxtopo.reports.plots import save_figure

BUSES = "bus,kv,source,gis\ns,11,1,007\na,11,0,008\nb,11,0,009\nisland,11,0,010\nrock,11,0,011\n"
LINES = (
    'Name;From;To;R (ohm);X (ohm);r_matrix_ohm;x_matrix_ohm;phases;cable\r\nsa;s;a;1,50;2;;;;"NA2XS; 150"\r\n'
    "ab;a;b;;;2 / 0,5 2;1 / 0,25 1;ab;old\r\nfar;island;rock;0,10;0,10;;;;none\r\n"
)


def contents(folder):
    return {str(path): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def figure(path):
    save_figure(Figure(figsize=(1, 1)), path)


WRITERS = {
    **dict.fromkeys(("map.png", "map.svg", "map.pdf", "map.jpg"), figure),
    "page.html": lambda path: Page("Title", "Lead").write(path),
    "table.csv": lambda path: write_csv(pd.DataFrame({"name": ["a"], "=x": [1]}), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_writer_replaces_its_own_file_and_an_empty_one_but_no_other(tmp_path, name):
    (path := tmp_path / name).touch()
    WRITERS[name](path)
    WRITERS[name](path)
    assert list(tmp_path.iterdir()) == [path] and path.stat().st_size
    if name.startswith("map"):
        Figure(figsize=(1, 1)).savefig(path)
    else:
        path.write_text("<!DOCTYPE html>mine" if name == "page.html" else "name,'=x,remark\na,1,ask Jo\n")
    before = contents(tmp_path)
    with pytest.raises(jt.InputError, match="did not write it"):
        WRITERS[name](path)
    assert contents(tmp_path) == before


def test_an_input_is_known_under_another_name(tmp_path):
    (tmp_path / "lines.csv").write_text("mine")
    (tmp_path / "hard").hardlink_to(tmp_path / "lines.csv")
    for grid in (tmp_path, tmp_path / "buses.csv"):
        with pytest.raises(jt.InputError, match="one of the inputs"):
            require_apart([tmp_path / "hard"], paths_of(grid))


@pytest.mark.parametrize("failing", range(7))
def test_files_that_belong_together_all_stay_old_if_any_step_fails(tmp_path, monkeypatch, failing):
    receipt = Receipt(tmp_path, "test")
    receipt.write({"a": b"old", "b": b"old"})
    before, rename, calls = contents(tmp_path), Path.replace, []

    def flaky(source, target):
        calls.append(source)
        if len(calls) == failing + 1:
            raise OSError(28, "No space left on device")
        assert len({path.read_bytes() for path in tmp_path.glob("[ab]")}) < 2
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", flaky)
    with pytest.raises(jt.InputError, match="No space left"), together():
        receipt.write({"a": b"new", "b": b"new"})
        with whole_file(tmp_path / "new" / "folder" / "c") as temporary:
            temporary.write_text("new")
    assert contents(tmp_path) == before


@pytest.fixture
def calibration(tmp_path):
    (grid := tmp_path / "grid").mkdir()
    (grid / "buses.csv").write_text(BUSES)
    (grid / "lines.csv").write_bytes(LINES.encode())
    lines = pd.DataFrame(
        {"name": ["sa", "ab", "far"], "from_bus": "", "to_bus": "", "factor": [1.234, 0.5, 1]}
    )
    lines = lines.assign(low=0, high=2, r_ohm=0, x_ohm=0, status="estimated")
    origin = import_grid(grid).origin._replace(paths=paths_of(grid))
    return jt.Calibration("good", "powers", lines, (), 0.1, (), (), jt.feeder("ieee37"), origin=origin)


@pytest.mark.filterwarnings("ignore")
def test_a_corrected_grid_is_the_users_own_with_other_ohms(calibration, tmp_path):
    calibration.save(tmp_path / "out")
    calibration.save(tmp_path / "out")
    assert (tmp_path / "out/buses.csv").read_text() == BUSES
    expected = LINES.replace("1,50;2", "1,8510;2,4680").replace(
        "2 / 0,5 2;1 / 0,25 1", "1 / 0,25 1;0,5 / 0,1250 0,5"
    )
    assert (tmp_path / "out/lines.csv").read_bytes().decode() == expected
    old, new = (jt.read_grid(tmp_path / name).impedance_pu for name in ("grid", "out"))
    np.testing.assert_allclose(new, old * [1.234, 0.5])


@pytest.mark.filterwarnings("ignore")
def test_a_corrected_grid_has_the_ohms_of_lines_that_had_only_a_cable_type(calibration, tmp_path):
    (tmp_path / "grid/lines.csv").write_text("line,from_bus,to_bus,length_km,cable\nsa,s,a,2,x\nab,a,b,1,x\n")
    (tmp_path / "grid/cables.csv").write_text("cable,r_ohm_per_km,x_ohm_per_km\nx,0.4,0.1\n")
    read = import_grid(tmp_path / "grid")
    longer = jt.Grid(read.grid.buses, [replace(one, r_ohm=2 * one.r_ohm) for one in read.grid.lines])
    replace(calibration, grid=longer, origin=read.origin).save(tmp_path / "out")
    assert jt.read_grid(tmp_path / "out").line_values("r_ohm").tolist() == [1.6, 0.8]


@pytest.mark.parametrize(
    ("folder", "files", "cause"),
    [
        ("grid", {}, "one of the inputs"),
        ("mine", {"factors.csv": "class,power_factor\nhome,0.95\n", "lines.csv": LINES}, "did not write"),
        ("mine", {"Lines.CSV": LINES}, "did not write"),
        ("out", {"buses.csv": BUSES + "new,11,0,012\n"}, "changed since"),
    ],
)
def test_a_calibration_replaces_nothing_of_the_users(calibration, tmp_path, folder, files, cause):
    calibration.save(tmp_path / "out")
    (tmp_path / folder).mkdir(exist_ok=True)
    for name, text in files.items():
        (tmp_path / folder / name).write_text(text)
    before = contents(tmp_path)
    with pytest.raises(jt.InputError, match=cause):
        calibration.save(tmp_path / folder)
    assert contents(tmp_path) == before


def test_a_poor_fit_corrects_nothing(calibration, tmp_path):
    with pytest.raises(jt.InputError, match="the fit is poor"):
        replace(calibration, fit="poor").save(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_calibration_without_a_receipt_is_known_by_its_factors(calibration, tmp_path):
    buses, lines = jt.grid_tables(jt.feeder("ieee37"))
    factors = calibration.lines.reindex(lines.index).assign(name=lines["line"], r_ohm=lines["r_ohm"])
    for folder, table in (
        ("old", lines),
        ("grown", lines.assign(cable="x")),
        ("other", lines.assign(r_ohm=1)),
    ):
        for name, one in (("factors", factors), ("buses", buses), ("lines", table)):
            write_csv(one, tmp_path / folder / f"{name}.csv")
    calibration.save(tmp_path / "old")
    assert (tmp_path / "old/buses.csv").read_text() == BUSES
    for folder in ("grown", "other"):
        with pytest.raises(jt.InputError, match="did not write"):
            calibration.save(tmp_path / folder)


@pytest.mark.parametrize("flag", ["--csv", "--report", "--plot", "--check phases --corrected"])
def test_verify_refuses_before_it_reads(run, tmp_path, flag):
    (mine := tmp_path / "mine.png").write_text("meter,bus\nm,701\n")
    status, _, error = run(f"verify ieee37 missing.csv {flag}", mine)
    assert status == 2 and "did not write it" in error
