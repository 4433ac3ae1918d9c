import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import read_table


@pytest.mark.parametrize("seed", range(60))
def test_a_table_in_a_random_dialect_reads_back(write, seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 12)
    names = rng.choice(["007", "NA", "Süd 1", "a,b", "c;d", 'say "e"', "1.10", "null"], n).tolist()
    numbers = np.where(rng.random(n) < 0.2, np.nan, rng.normal(0, 3000, n).round(2))
    delimiter, newline = rng.choice([",", ";", "\t", "|"]), rng.choice(["\n", "\r\n", "\r"])
    frame = pd.DataFrame({rng.choice(["bus", "BUS", " Bus "]): names, "Power (kW)": numbers, "n": 1})
    text = frame.to_csv(
        index=False,
        sep=delimiter,
        decimal=rng.choice([".", ","]),
        quoting=int(rng.choice([0, 1])),
        na_rep=rng.choice(["", "n/a", "NULL"]),
    )
    lines = text.splitlines()
    lines.insert(rng.integers(1, n), rng.choice(["", delimiter * 2]))
    titles = ["Export, with care", "", f"Made{delimiter}today"][: rng.integers(4)]
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
    content = newline.join(titles + lines + [""] * rng.integers(3)).encode(encoding)
    table = read_table(write(gzip.compress(content) if rng.random() < 0.3 else content), header_words=["bus"])
    assert table.text(table.find("bus")) == names
    assert_array_equal(table.numbers(table.find("power_kw")), numbers)


@pytest.mark.parametrize("form", ["frame", "parquet", "xlsx"])
def test_typed_sources(tmp_path, form):
    source = pd.DataFrame(
        {"bus": ["007", "NA", None], 7: [1.0, np.nan, 2.5]}, pd.Index([4, 5, 6], name="step")
    )
    if form == "parquet":
        source.rename(columns=str).to_parquet(source := tmp_path / "t.parquet")
    elif form == "xlsx":
        source.to_excel(source := tmp_path / "t.xlsx")
    table = read_table(source)
    assert table.columns == ("step", "bus", "7")
    assert [table.text(i) for i in range(3)] == [["4", "5", "6"], ["007", "NA", ""], ["1", "", "2.5"]]
    assert_array_equal(table.numbers(2), [1, np.nan, 2.5])


def test_the_sheet_with_the_data_is_found_or_named(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for title, value in (("June", 1), ("July", 2)):
        sheet = book.create_sheet(title)
        for row in (["Title"], [], ["bus", "x"], ["a", value]):
            sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    table = read_table(path, header_words=["bus"])
    assert (table.text(1), table.rows.tolist()) == (["1"], [4])
    assert "--sheet" in table.notes[0]
    assert read_table(path, options=TableOptions(sheet="july")).text(1) == ["2"]
    with pytest.raises(InputError, match='did you mean "July"'):
        read_table(path, options=TableOptions(sheet="Juli"))


def test_rows_that_hold_no_data_are_skipped_with_notes(write):
    table = read_table(write("sep=;\nbus;x\n-;kW\na;1\n# checked\nbus;x\nb;2;\nTotal;3\nEnd of report\n"))
    assert (table.columns, table.text(0), table.rows.tolist()) == (("bus", "x (kW)"), ["a", "b"], [4, 7])
    assert [note.split(" (")[0] for note in table.notes] == [
        "Skipped 3 rows of remarks or totals",
        "Skipped 1 row with the header again",
    ]


def test_code_pages(write):
    path = write("bus,x\nŁódź,1\n", encoding="cp1250")
    assert "--encoding" in read_table(path).notes[0]
    assert read_table(path, options=TableOptions(encoding="cp1250")).text(0) == ["Łódź"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("rows", [0, 3000])
@pytest.mark.parametrize("name", ["€5", "Süd", "é", "Peñón"])
def test_the_only_accent_may_come_anywhere(write, monkeypatch, encoding, rows, name):
    monkeypatch.setattr("jaxtopo.io.tables.text_files._BLOCK", 4096)
    table = read_table(write("bus;x\n" + "b1;5.75\n" * rows + f"{name};1\n", encoding=encoding))
    assert table.text(0)[-1] == name
    assert bool(table.notes) == (encoding == "cp1252")


def test_commas_in_dates_and_titles_are_no_delimiters(write):
    text = "North, South, East\ntime;bus\n" + "Mon, June 16, 2025 12:00 AM;7\n" * 3
    assert read_table(write(text), header_words=["bus"]).text(1) == ["7"] * 3


def test_a_first_row_of_names_is_no_row_of_units(write):
    assert read_table(write("meter,phase\nmill,a\nshop,b\n")).text(0) == ["mill", "shop"]


def test_uneven_rows_keep_their_place_across_chunks(write, monkeypatch):
    monkeypatch.setattr("jaxtopo.io.tables.delimited._BLOCK", 256)
    monkeypatch.setattr("jaxtopo.io.tables.delimited.chunk_rows", lambda _: 30)
    ends = np.random.default_rng(0).choice([",1", "", ",1,,"], 900, p=[0.6, 0.2, 0.2])
    ends[300:500] = ""
    table = read_table(write("bus,x,y\n" + "".join(f"b,{i}{end}\n" for i, end in enumerate(ends))))
    assert_array_equal(table.numbers(1), table.rows - 2)
    assert_array_equal(table.numbers(2), np.where(ends == "", np.nan, 1))


def test_a_workbook_keeps_errors_long_numbers_and_the_place_of_its_cells(tmp_path):
    book = openpyxl.Workbook()
    stamps = pd.date_range("2025-06-16", periods=2, freq="1h").to_pydatetime()
    for row, cells in {
        3: ["meter", "x", "time"],
        4: [123456789012, 1, stamps[0]],
        6: [7, "#REF!", stamps[1]],
    }.items():
        for column, cell in enumerate(cells, 2):
            book.active.cell(row, column, cell)
    book.save(path := tmp_path / "t.xlsx")
    table = read_table(path)
    assert (table.text(0), table.text(2)) == (["123456789012", "7"], list(map(str, stamps)))
    with pytest.raises(InputError, match='row 6, column "x": "#REF!" is not a number'):
        table.numbers(1)
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(InputError, match="stray cells"):
        read_table(path)


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["1.234,5", "7"], None, [1234.5, 7]),
        (["1,234.5", "1,234"], None, [1234.5, 1234]),
        (["1\u00a0234,5", "\u22122", "3,5-"], None, [1234.5, -2, -3.5]),
        (["1,234"], "comma", [1.234]),
        (["1,234"], "point", [1234]),
        (["1.234"], "comma", [1234]),
        (["1.234", "7"], None, [1.234, 7]),
        (["1.234", "933", "0.125"], None, [1.234, 933, 0.125]),
    ],
)
def test_numerals(write, cells, decimal, expected):
    path = write("bus\tx\n" + "".join(f"a\t{cell}\n" for cell in cells))
    assert read_table(path, options=TableOptions(decimal=decimal)).numbers(1).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bus,x\n\na,1\nb,\x1b[2J\n", r'table.csv, row 4, column "x": "\\x1b\[2J" is not a number'),
        ("bus,x\na,inf\n", "is not finite"),
        ("bus\tx\na\t1,234\n", "--decimal"),
        ("bus;x\na;1.234\n", "can be read two ways"),
        ("bus,x\na,933\nb,1.256\n", 'row 3, column "x": "1.256" can be read two ways'),
        ("bus;x\na;1,5\nb;2.5\n", "--decimal"),
        ("bus,x\na,1\nb,2\nc,1,5\n", "row 4: it has 3 cells"),
        ('bus,x\na,1\n"b,2\nc,3\n', "quote"),
        ("", "empty"),
        ("\n \n", "empty"),
        (b"bus,x\n\x81,1\n", "--encoding"),
        (b"bus,x\n\xc3\xa9,1\n" + b"a,1\n" * 2**18 + b"a,1\n\xe9,1\n", "--encoding"),
        (b"bus,x\n\xc3\xa9,1\n" + b"a,1\n" * 2**18 + b"a,1\n\xe9\n", "--encoding"),
        (b"bus,x\na\0b,1\n", "not a text file"),
        (bytes(range(256)), "not a text file"),
        (b"PAR1 and no more", "damaged"),
        (b"PK\x03\x04 and no more", "xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (gzip.compress(b"bus,x\na,1\n", mtime=0)[:-9], "damaged"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_bad_files_name_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content)).numbers(1)


@pytest.mark.parametrize(("name", "message"), [("absent.csv", "cannot read"), (".", "folder")])
def test_paths_that_are_no_file(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / name)


def test_two_columns_for_one_alias_are_refused(write):
    with pytest.raises(InputError, match="mean the same"):
        read_table(write("X (V),X (kV)\n1,2\n")).find("x")


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("MAX_BYTES", "t.csv"),
        ("MAX_BYTES", "t.csv.gz"),
        ("MAX_VALUES", "t.csv"),
        ("MAX_CELLS", "t.csv"),
        ("MAX_VALUES", "t.parquet"),
        ("MAX_WORKBOOK_BYTES", "t.xlsx"),
    ],
)
def test_large_input_is_refused(tmp_path, monkeypatch, limit, name):
    frame, path = pd.DataFrame({"a": np.zeros(1000), "b": 0}), tmp_path / name
    getattr(frame, {".parquet": "to_parquet", ".xlsx": "to_excel"}.get(path.suffix, "to_csv"))(
        path, index=False
    )
    monkeypatch.setattr(limits, limit, 300)
    with pytest.raises(InputError, match=r"too large.*the limit is 300"):
        read_table(path)


def test_a_gzip_file_is_refused_long_before_it_is_unpacked(write):
    # A billion rows, and a damaged end that would give another message if it were reached.
    path = write(gzip.compress(b"1,1\n" * 2**20) * 1100 + b"\x1f\x8b")
    with pytest.raises(InputError, match=r"too large.*rows"):
        read_table(path)


def test_a_gzip_file_is_counted_before_it_is_parsed_however_it_starts(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 10**6)
    head = gzip.compress(b"1,1\n" * 2**10 + b"1,2,3\n" + b"12345678,12345678\n" * 2**17, compresslevel=0)
    with pytest.raises(InputError, match=r"too large.*rows"):
        read_table(write(head + gzip.compress(b"1,1\n" * 2**20)))


def test_a_year_of_5000_meters_is_within_the_limits_and_three_are_not():
    limits.check_shape("long", 35040 * 5000, 5)
    limits.check_values("wide", 35040, 5000)
    with pytest.raises(InputError, match="too large"):
        limits.check_values("wide", 3 * 35040, 5000)


@pytest.mark.parametrize("setting", [{"encoding": "hex"}, {"decimal": ","}, {"voltage_base": 0.0}])
def test_options_check_themselves(setting):
    with pytest.raises(InputError, match="--" + next(iter(setting)).replace("_", "-")):
        TableOptions(**setting)


def test_options_and_text_import_nothing_heavy():
    code = "import sys, jaxtopo.io.options, jaxtopo.support.text; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
