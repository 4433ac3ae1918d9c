"""`verify` on tables that leave things blank."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.analyses.verify import Settings
from jaxtopo.cli import main
from jaxtopo.fleet.driver import Fleet
from jaxtopo.io.grids import import_grid
from tests.discover import world

BUSES = pd.DataFrame(
    [
        ("mv", 20, 1, 0, 0, 5),
        *((str(bus), 0.4, 0, 2 * bool(bus), *place) for bus, place in world.PLACES.items()),
    ],
    columns=["bus", "kv", "source", "load_kw", "x", "y"],
)
LINES = (
    pd.DataFrame(
        [
            ("t", "mv", "0", 30, 75, np.nan, np.nan, "1"),
            *(
                (f"l{bus}", str(above), str(bus), r, 0.3 * r, 4 * r, 1.2 * r, "1")
                for bus, (above, r) in world.LINES.items()
            ),
            ("tie", "4", "6", 0.03, 0.009, 0.12, 0.036, "0"),
        ],
        columns=["line", "from_bus", "to_bus", "r_ohm", "x_ohm", "r0_ohm", "x0_ohm", "closed"],
    )
    .set_index("line", drop=False)
    .rename_axis(None)
)
METERS = world.truth()[["meter", "bus", "phase"]].astype(str).set_index("meter", drop=False).rename_axis(None)
READINGS = world.long("n", 288)


def write(folder, **tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def test_a_length_and_a_type_give_the_impedance(tmp_path):
    pytest.importorskip("pandapower")
    lines = LINES[["line", "from_bus", "to_bus"]].assign(
        length_m=[np.nan, 100, 50, 200, np.nan, 100, np.nan, 10]
    )
    lines["type"] = ["", "NAYY 4x150 SE", "ours", "nayy 4X150se", "ours", "odd", "", "ours"]
    cables = pd.DataFrame({"type": ["ours"], "r_ohm_per_km": 0.5, "x_ohm_per_km": 0.1})
    imported = import_grid(write(tmp_path, buses=BUSES, lines=lines, cables=cables))
    found = {line.name: (round(line.r_ohm, 4), line.spread) for line in imported.grid.lines}
    assert [found[name] for name in ("l1", "l2", "l3")] == [(0.0208, None), (0.025, None), (0.0416, None)]
    # The median length of the known lines at its own cable's ohms, and its own length at their median ohms.
    assert [found[name] for name in ("l4", "l5")] == [(0.0375, 1), (0.0354, 1)]
    assert found["t"] == (round(0.01 * 20**2 / 0.63, 4), 1)
    assert any('"odd"' in note for note in imported.notes)


def test_blanks_come_back_from_the_tables_that_are_written():
    lines = LINES.assign(closed=["1", "", "1", "1", "?", "1", "1", "unknown"])
    lines.loc["l2", ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]] = np.nan
    grid = import_grid((BUSES, lines)).grid
    assert [line.name for line in grid.lines if not line.stated] == ["l1", "l4", "tie"]
    assert grid.recorded.sum() == grid.n_radial
    assert import_grid(jt.grid_tables(grid)).grid.lines == grid.lines


def test_a_table_with_no_column_of_ohms_or_lengths_is_still_refused():
    with pytest.raises(jt.InputError, match='no column "r_ohm"'):
        import_grid((BUSES, LINES.rename(columns={"r_ohm": "resistance"})))


def test_the_answer_fills_in_states_impedances_and_buses(tmp_path, monkeypatch, capfd):
    # The tie comes first, so that the search starts with it closed.
    lines = LINES.iloc[[7, *range(7)]].copy()
    lines.loc[["tie", "l4", "l6"], "closed"] = ""
    lines.loc["l2", ["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]] = 0.008, 0.0024, 0.032, 0.0096
    lines["impedance_spread"] = np.where(lines.index == "l2", 1, np.nan)
    meters = METERS.assign(transformer="", x=np.nan, y=np.nan)
    meters.loc["n3x", ["bus", "transformer"]] = "", "t"
    meters.loc["n4y", ["bus", "phase"]] = ""
    meters.loc["n6z", ["bus", "x", "y"]] = "", -48, 11
    monkeypatch.chdir(write(tmp_path, buses=BUSES, lines=lines, meters=meters, readings=READINGS))

    result = jt.verify(".", "readings.csv", meter_table="meters.csv")
    assert result.fit == "good"
    states = result.lines.set_index("name").loc[["tie", "l4", "l6"]]
    assert states[["recorded", "closed", "verdict"]].to_numpy().tolist() == [
        [None, closed, "found"] for closed in (False, True, True)
    ]
    assert [(one.name, pytest.approx(0.03, rel=0.25)) for one in result.impedances] == [
        ("l2", result.impedances[0].r_ohm)
    ]
    placed = result.meters[~result.meters["recorded"]]
    assert placed[["name", "bus", "phase", "verdict"]].to_numpy().tolist() == [
        ["n3x", "3", "a", "found"],
        ["n4y", "4", "b", "found"],
        ["n6z", "6", "c", "found"],
    ]
    assert result.worklist.empty

    words = "verify . readings.csv --meter-table meters.csv --report r.html"
    assert main([*words.split(), "--corrected", "new.csv", "--corrected-grid", "new"]) == 0
    assert "unknown" in capfd.readouterr().out
    assert (
        pd.read_csv("new.csv", dtype=str)[["bus", "phase"]].to_numpy().tolist()
        == METERS[["bus", "phase"]].to_numpy().tolist()
    )
    assert pd.read_csv("new/lines.csv")["closed"].tolist() == [0] + [1] * 7


def test_a_wrong_transformer_is_named_and_other_commands_still_need_a_bus():
    meters = METERS.assign(transformer="tt")
    meters.loc["n3x", "bus"] = ""
    with pytest.raises(jt.InputError, match='unknown transformer "tt"; did you mean "t"'):
        jt.verify((BUSES, LINES), READINGS, meter_table=meters)
    with pytest.raises(jt.InputError, match="has no bus"):
        jt.inspect((BUSES, LINES), READINGS, meter_table=meters)


def test_a_meter_with_no_bus_is_never_parted_from_the_buses_that_it_may_have():
    buses, lines, meters = [jt.Bus("mv", 20, source=True)], [], []
    for busbar in "st":
        buses.append(jt.Bus(busbar, 0.4))
        lines.append(jt.Line(f"to {busbar}", "mv", busbar, 6, 25, transformer=True))
        for feeder in (f"{busbar}1", f"{busbar}2"):
            names = [busbar, *(f"{feeder}-{number}" for number in range(20))]
            buses += [jt.Bus(name, 0.4, load_kw=1) for name in names[1:]]
            lines += [jt.Line(end, start, end, 0.01, 0.003) for start, end in pairwise(names)]
            meters += [(f"m{name}", name, "") for name in names[1:]]

    def networks(*more):
        table = pd.DataFrame([*meters, *more], columns=["meter", "bus", "transformer"])
        fleet = Fleet(jt.Grid(buses, lines), table, Settings(), jt.TableOptions())
        owner = dict(zip(fleet._split.grid.bus_names, fleet._split.bus_owner, strict=True))
        return [owner[f"{busbar}1-0"] == owner[f"{busbar}2-0"] for busbar in "st"], [
            *map(str, fleet._refused)
        ]

    assert networks() == ([False, False], [])
    assert networks(("new", "", "to t")) == ([False, True], [])
    together, (refused,) = networks(("new", "", ""))
    assert together == [False, False]
    assert 'meter "new" has no bus; give it a transformer' in refused
