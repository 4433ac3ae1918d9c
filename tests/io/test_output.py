import csv
import os

import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.output import whole_file, write_csv
from jaxtopo.io.tables import read_table
from jaxtopo.support.text import printable

NAMES = ["=1+1", "+a", "-b", "@c", "'=d", "'plain", "007", "NA", 'a,"b"', "x;=1", "y\r=1", "Straße"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "out.csv") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.csv", "old")]


def test_a_new_file_has_the_usual_permissions_and_the_suffix(tmp_path):
    (tmp_path / "usual").touch()
    with whole_file(tmp_path / "new" / "map.png") as temporary:
        assert temporary.suffix == ".png"
    assert (tmp_path / "new" / "map.png").stat().st_mode == (tmp_path / "usual").stat().st_mode


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and permissions")
def test_a_link_is_written_through_and_a_private_file_stays_private(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with whole_file(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("target", [".", "file/out.csv"])
def test_an_unwritable_place_is_an_input_error(tmp_path, target):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / target)


def test_formulas_stay_text_and_names_round_trip(tmp_path):
    write_csv(pd.DataFrame({"=name": NAMES, "x": -1.5}), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))
    assert not [row for row in rows if row[0][0] in "=+-@"]
    assert {row[1] for row in rows[1:]} == {"-1.5"}
    table = read_table(tmp_path / "out.csv")
    assert (table.columns, table.text(0)) == (("=name", "x"), NAMES)


def test_printable_spells_out_what_steers_a_terminal():
    assert printable("a\x1b[2J\n\u202e\x9b Straße 北") == "a\\x1b[2J\\n\\u202e\\x9b Straße 北"
