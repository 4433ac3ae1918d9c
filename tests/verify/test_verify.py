"""`verify` from files to verdicts. Small grids share one compiled program."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.analyses.common.scope import find_scope
from tests import examples, oracles, street


def test_the_worked_case(data, run, tmp_path):
    pandapower = pytest.importorskip("pandapower")
    case = data / "cases/case33bw"
    truth = pd.read_csv(case / "truth.csv").set_index("line").closed.astype(bool)
    status, out, _ = run(
        "verify", case / "grid.json", case / "readings.csv", "--json", "--csv", tmp_path / "a.csv"
    )
    answer = json.loads(out)
    lines = pd.DataFrame(answer["lines"]).set_index("name")
    assert (status, answer["fit"]) == (0, "good")
    assert lines.closed.to_dict() == truth.to_dict()
    assert set(lines.index[lines.verdict == "differs"]) == set(lines.index[lines.recorded != truth])
    assert list(pd.read_csv(tmp_path / "a.csv").closed) == list(lines.closed)

    frames = jt.verify(pandapower.from_json(case / "grid.json"), pd.read_csv(case / "readings.csv"))
    assert frames.to_dict()["lines"] == answer["lines"]


def test_wrong_lengths_service_lines_and_skewed_clocks_give_no_wrong_verdict(data):
    pytest.importorskip("pandapower")
    case = data / "cases/case33bw-installed"
    result = jt.verify(data / "cases/case33bw/grid.json", case / "readings.csv")
    lines, truth = (
        result.lines.set_index("name"),
        pd.read_csv(case / "truth.csv").set_index("line").closed == 1,
    )
    sure = lines.verdict != "undetermined"
    assert result.fit == "good" and (lines.verdict == "differs").sum() >= 2 and sure.sum() >= 30
    assert lines.closed[sure].to_dict() == truth[sure].to_dict()


# A ring s-a-b-c-d-e-s with a parallel pair to f, a spur to an unmetered g, a dead-end switch to h, and a
# link between two sources. Names are chosen to upset terminals, plots and spreadsheets.
NAMES = [
    "=1+1",
    "[red]b[/red]",
    "$\\frac$",
    "open\x1b[2J",
    "l4",
    "l5",
    "one",
    "two",
    "spur",
    "dead end",
    "link",
]
_RING = examples.grid_of("s-a a-b b-c c-d d-e e-s b-f b-f e-g d-h s-t", sources="st", opened=(3, 7, 9, 10))
GRID = jt.Grid(_RING.buses, [replace(line, name=name) for line, name in zip(_RING.lines, NAMES, strict=True)])


def export(closed=(), opened=(), *, seed=0, grid=GRID):
    """Readings at all buses but s, t, g and h, with these changes to the recorded state."""
    rng = np.random.default_rng(seed)
    b = 1.0 * grid.recorded
    b[[9, *closed]], b[list(opened)] = 1, 0
    p = rng.gamma(8, 12, (97, GRID.n_buses)) * (np.array(GRID.bus_names) != "h")
    voltage = np.abs(jt.power_flow(grid, b, p, 0.3 * p).voltage_pu) + 2e-5 * rng.standard_normal(p.shape)
    return pd.DataFrame(voltage, columns=GRID.bus_names)[list("abcdef")].reset_index(names="step")


def verdicts(result):
    return {row.name: (row.verdict, row.closed) for row in result.findings.itertuples()}


UNSEEN = {
    "spur": ("undetermined", True),
    "dead end": ("undetermined", False),
    "link": ("undetermined", False),
}


def test_a_moved_open_point_differs_and_what_no_meter_sees_is_undetermined():
    result = jt.verify(GRID, export(closed=[3], opened=[2]))
    found = verdicts(result)
    # The two lines of the pair differ only in impedance, which may or may not show.
    found.pop("one", None), found.pop("two", None)
    assert result.fit == "good"
    assert found == {NAMES[2]: ("differs", False), NAMES[3]: ("differs", True), **UNSEEN}
    assert list(result.findings.verdict[:2]) == ["differs", "differs"]
    assert list(result.lines.name) == NAMES
    assert any("No meter lies beyond" in note and "spur" in note for note in result.warnings)


def test_readings_from_python_give_the_verdicts_of_the_table_and_a_prior_counts():
    table = export(closed=[3], opened=[2])
    readings = jt.Readings(table.reindex(columns=GRID.bus_names).to_numpy())
    assert jt.verify(GRID, readings).to_dict()["lines"] == jt.verify(GRID, table).to_dict()["lines"]

    # The readings alone barely tell the two parallel lines apart.
    two = GRID.line_index("two")
    result = jt.verify(GRID, readings, prior=lambda b: -200 * b[two], topology="radial")
    assert verdicts(result)["two"] == ("differs", True) and verdicts(result)["one"] == ("differs", False)
    with pytest.raises(jt.InputError, match="a column for each bus"):
        jt.verify(GRID, jt.Readings(np.ones((9, 3))))


def test_a_tie_that_was_left_closed_is_found():
    result = jt.verify(GRID, export(closed=[3]))
    assert result.fit == "good"
    assert [name for name, (verdict, _) in verdicts(result).items() if verdict == "differs"] == [NAMES[3]]
    assert result.lines.closed[:6].all()
    assert "Closed loops: 1 found, 0 in the records." in result.warnings


def test_a_switching_is_dated_and_the_time_after_it_is_judged():
    readings = export()
    readings.loc[24:] = export(closed=[3], opened=[0]).loc[24:]
    result = jt.verify(GRID, readings, topology="radial")
    assert (result.fit, result.switchings) == ("good", (24,))
    assert (verdicts(result)[NAMES[0]], verdicts(result)[NAMES[3]]) == (("differs", False), ("differs", True))
    assert "changed at about step 24" in result.warnings[0]


def test_shuffled_labels_fit_poorly_or_leave_all_to_the_prior():
    readings, fits = street.export(96, {0: ["l9"]}), []
    for seed in range(4):
        labels = [readings.columns[0], *np.random.default_rng(seed).permutation(readings.columns[1:])]
        result = jt.verify(street.GRID, readings.set_axis(labels, axis=1), topology="radial")
        lines = result.lines[street.GRID.on_loop]
        fits.append(result.fit)
        if result.fit == "poor":
            assert result.misfit_buses and "No topology explains" in result.warnings[0]
            assert set(lines.verdict) == {"undetermined"}
        else:
            assert any("next to none of the drops" in note for note in result.warnings)
            assert lines.probability.between(0.05, 0.995).all()
    assert "poor" in fits


def test_a_line_that_the_records_lack_is_named():
    real = jt.Grid(GRID.buses, [*GRID.lines, jt.Line("unrecorded", "e", "f", 0.2, 0.2)])
    result = jt.verify(GRID, export(opened=[6], grid=real))
    assert result.fit == "poor" and set(result.misfit_buses[:2]) == {"e", "f"}
    assert any('"e"' in note and '"f"' in note and "a line joined" in note for note in result.warnings)
    # Only an unmetered spur lies between e and g.
    lines = pd.DataFrame(result.to_dict()["missing_lines"])
    assert {lines.from_bus[0], lines.to_bus[0]} == {"e", "f"} and lines.probability.sum() > 0.95
    assert {*lines.from_bus, *lines.to_bus} <= {"e", "f", "g"}


def test_the_search_for_a_missing_line_keeps_the_users_prior_and_closed_loops():
    real = jt.Grid(GRID.buses, [*GRID.lines, jt.Line("unrecorded", "e", "f", 0.05, 0.05)])
    # With a load at g, the meter of f might as well be that one's.
    records = jt.Grid(
        [replace(bus, load_kw=0.0) if bus.name in "gh" else bus for bus in GRID.buses], GRID.lines
    )
    result = jt.verify(
        records, export(closed=[3], opened=[6], grid=real), prior=lambda b: 30 * b[GRID.line_index("two")]
    )
    assert (
        {*result.missing_lines[0][:2]} == {"e", "f"} and result.lines.closed[3] and not result.lines.closed[7]
    )


def test_names_stay_text_everywhere(run, tmp_path):
    from jaxtopo.io.grids import grid_tables
    from jaxtopo.io.output import write_csv

    for table, name in zip(grid_tables(GRID), ("buses", "lines"), strict=True):
        write_csv(table, tmp_path / f"{name}.csv")
    export(closed=[3], opened=[1]).to_csv(tmp_path / "readings.csv", index=False)
    status, out, _ = run(
        "verify",
        tmp_path,
        tmp_path / "readings.csv",
        "--plot",
        tmp_path / "map.svg",
        "--csv",
        tmp_path / "out.csv",
    )
    assert status == 0
    assert "[red]b[/red]" in out and "\x1b[2J" not in out
    assert out.index("differs") < out.index("spur")
    assert "'=1+1" in (tmp_path / "out.csv").read_text()
    # The earlier table may be replaced, so it is the missing readings that stop a second run.
    assert "cannot read it" in run("verify", tmp_path, tmp_path / "none", "--csv", tmp_path / "out.csv")[2]
    assert (tmp_path / "map.svg").stat().st_size > 0

    before = (tmp_path / "lines.csv").read_bytes()
    status, out, error = run("verify", tmp_path, tmp_path / "readings.csv", "--csv", tmp_path / "lines.csv")
    assert (status, out) == (2, "") and "one of the inputs" in error
    status, _, error = run("simulate", "--out", tmp_path)
    assert status == 2 and "did not write it" in error
    assert (tmp_path / "lines.csv").read_bytes() == before


def test_a_line_that_is_certainly_open_cuts_off_what_lies_behind_it():
    prior = np.where(np.isin(NAMES, ["spur", "one"]), 0, 0.9)
    metered = np.isin(GRID.bus_names, list("abcdef"))
    scope = find_scope(GRID, prior, metered)
    assert set(GRID.bus_names) - set(scope.grid.bus_names) == {"g"}
    assert set(NAMES) - set(scope.grid.line_names) == {"spur", "one", "link"}
    with pytest.raises(jt.InputError, match='bus "f" has readings, but every way to it has a prior of 0'):
        find_scope(GRID, np.where(np.isin(NAMES, ["one", "two"]), 0, 0.9), metered)


def test_impossible_requests_name_their_cause():
    with pytest.raises(jt.InputError, match='unknown topology "tree"'):
        jt.verify(GRID, export(), topology="tree")
    looped = jt.Grid(GRID.buses, [replace(line, switch=False, closed=True) for line in GRID.lines])
    with pytest.raises(jt.InputError, match="lines that cannot open form a loop"):
        jt.verify(looped, export(), switches_only=True, topology="radial")


@pytest.mark.parametrize("seed", range(3))
def test_a_quiet_night_is_no_switching(seed):
    rng, grid = np.random.default_rng(seed), street.GRID
    level = np.where(np.arange(288) < 72, 0.1, 1)[:, None]
    p = 0.02 * level * rng.gamma(2, 0.5, (288, grid.n_radial))
    r, x = oracles.sensitivities(grid, 1.0 * ~np.isin(grid.line_names, ["l2"]))
    voltage = np.sqrt(1.03 - p @ (r + 0.3 * x)) + 2e-4 * rng.standard_normal(p.shape)
    table = pd.DataFrame(voltage, columns=grid.bus_names[1:]).reset_index(names="step")
    result = jt.verify(grid, table)
    assert result.switchings == ()
