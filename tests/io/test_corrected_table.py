"""A corrected meter table is the user's own, with only the differing cells changed."""

import gzip
import io
from dataclasses import astuple

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.analyses.verify.corrections import corrected_table
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import MeterData
from jaxtopo.io.options import INFER
from jaxtopo.io.phases import read_phases


def corrected(grid, source, found):
    """`found` has the true bus and phase, and perhaps the phase of the branch, of those that differ."""
    table = Records(grid, source, INFER, any_phase=True).meter_table
    rows = [
        (name, bus, phase, "differs" if name in found else "confirmed", *found.get(name, (bus, phase)), "")[
            :7
        ]
        for name, bus, phase, *_ in map(astuple, table.meters)
    ]
    columns = ["name", "recorded_bus", "recorded_phase", "verdict", "bus", "phase", "branch_phase"]
    data = MeterData(np.arange(0), None, np.zeros((0, 0)), None, None, (), table.meters)
    return corrected_table(pd.DataFrame(rows, columns=columns, dtype=object), data.channels, table, grid)


MINE = (
    'Meters of 2025\r\n\r\nSerial;Customer;;Bus;Phase\r\n001;"Müller; J.\r\nand ""Co""";;"7";L1\r\n'
    "002; =Smith ;;Dam; L2\r\n\r\n003;007;;13;L2\r\n004;Lee;;13;L1"
)
FOUND = {"001": ("13", "a"), "002": ("7", "c"), "004": (None, "")}
RIGHT = MINE.replace('"7"', '"13"').replace(" L2", " L3").replace("Lee;;13", "Lee;;not on this grid")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_other_byte_stays(phased, write, encoding):
    content = corrected(phased, write(MINE, encoding=encoding), FOUND).content("new.csv")
    assert content == RIGHT.encode(encoding)
    again = Records(phased, write(content), INFER).meter_table
    assert again.meters == (jt.Meter("001", "13", "a"), jt.Meter("002", "7", "c"), jt.Meter("003", "13", "b"))


def test_a_packed_table_stays_packed_if_its_name_says_so(phased, write):
    edited = corrected(phased, write(gzip.compress(MINE.encode()), "mine.csv.gz"), FOUND)
    assert gzip.decompress(edited.content("new.csv.gz")) == edited.content("new.csv") == RIGHT.encode()


def test_a_column_is_added_only_for_what_has_none(phased, write):
    mine = "meter,bus,note\nm1,13.1,x\nm2,s1a\nm3,lat,z\nm4,7,\n"
    assert corrected(phased, write(mine), {}).content("new.csv").decode() == mine
    edited = corrected(phased, write(mine), {"m1": ("13", "b"), "m2": ("7", "a"), "m3": ("lat", "a", "a")})
    assert edited.content("new.csv").decode().splitlines() == [
        *("meter,bus,note,phase,branch_phase", "m1,13,x,b,", "m2,7,,a,", "m3,lat,z,a,a", "m4,7,,,")
    ]


@pytest.mark.parametrize("words", ["A B C", "R Y B", "1 2 3", "Red Yellow Blue", "R S T"])
def test_any_new_phases_read_back_as_found(phased, words):
    rng = np.random.default_rng(0)
    for _ in range(12):
        mine = pd.DataFrame({"meter": list("wxyz"), "bus": "13", "phase": rng.choice(words.split(), 4)})
        true = rng.choice(list("abc"), 4).tolist()
        new = corrected(phased, mine, {name: ("13", one) for name, one in zip("wxyz", true, strict=True)})
        cells = new.frame()["phase"].to_list()
        assert [read_phases(cells)[cell] for cell in cells] == true


def test_a_workbook_keeps_its_sheets_styles_and_formulas(phased, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Meters")
    for row in (["Title"], [], ["Serial", "Bus", "Twice"], ["001", 7, "=2*B4"], ["002", 13, "=2*B5"]):
        sheet.append(row)
    sheet["B4"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "mine.xlsx")
    new = openpyxl.load_workbook(
        io.BytesIO(corrected(phased, tmp_path / "mine.xlsx", {"001": ("13", "")}).content("new.xlsx"))
    )
    assert new.sheetnames == book.sheetnames and new["Meters"]["B4"].font.bold
    assert list(new["Meters"].values)[2:] == [
        ("Serial", "Bus", "Twice"),
        ("001", 13, "=2*B4"),
        ("002", 13, "=2*B5"),
    ]


def test_a_data_frame_and_parquet_keep_their_types(phased, tmp_path):
    mine = pd.DataFrame({"meter": ["001", "002"], "bus": [7, 13], "since": pd.to_datetime(["2020", "2021"])})
    mine.to_parquet(tmp_path / "mine.parquet")
    pd.testing.assert_frame_equal(corrected(phased, mine, {"001": ("13", "")}).frame(), mine.assign(bus=13))
    content = corrected(phased, tmp_path / "mine.parquet", {"001": ("13", "")}).content("new.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(content)), mine.assign(bus=13))
    assert mine["bus"].to_list() == [7, 13]


def test_a_null_beside_a_corrected_cell_stays_null(phased):
    mine = pd.DataFrame({"meter": ["m1", "m2"], "bus": ["7", "13"], "phase": ["a", None]})
    phases = corrected(phased, mine, {"m1": ("7", "b")}).frame()["phase"]
    assert phases[0] == "b" and pd.isna(phases[1])


def test_it_replaces_only_its_own_unchanged_copy_and_needs_a_good_fit(phased, write, tmp_path):
    def save(found, name, fit="good"):
        edited = corrected(phased, mine, found)
        jt.Verification(
            fit, pd.DataFrame(), (), (), (), phased, corrections=edited, paths=(mine,)
        ).save_meter_table(tmp_path / name)

    mine = write(MINE)
    save({}, "new.csv")
    save(FOUND, "new.csv")
    assert (tmp_path / "new.csv").read_bytes() == RIGHT.encode()
    write(RIGHT + "\r\n005;New;;7;L1", "new.csv")
    for *arguments, cause in (
        ("new.csv", "changed since"),
        (mine.name, "one of the inputs"),
        ("other.csv", "poor", "the fit is poor"),
    ):
        with pytest.raises(jt.InputError, match=cause):
            save(FOUND, *arguments)
    assert mine.read_bytes() == MINE.encode() and not (tmp_path / "other.csv").exists()


def test_a_list_of_meters_keeps_those_that_were_not_used(phased):
    mine = [jt.Meter("far", "not on this grid"), jt.Meter("m", "13", "a")]
    rows = corrected(phased, mine, {"m": ("7", "a")}).frame().to_numpy().tolist()
    assert rows == [["far", "not on this grid", ""], ["m", "7", "a"]]
