"""Faults of meters and of records, each on a small case that once gave a sure wrong answer or none."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.analyses.verify.reach import lines_near
from tests import examples


@pytest.fixture
def faults(data):
    return data / "cases/faults"


def named(result, verdict):
    return set(result.lines.name[result.lines.verdict == verdict])


def noted(result, *words):
    return any(all(word in note for word in words) for note in result.warnings)


@pytest.mark.parametrize(
    ("misfits", "lines"),
    [("z", {10, 11}), ("b", {0, 1, 2, 3, 8}), ("d", {4, 5, 6, 7}), ("abcz", set(range(14)))],
)
def test_a_misfit_costs_the_lines_near_it(misfits, lines):
    # Two rings, and a lateral from the first that forks at x.
    grid = examples.grid_of("s-a a-b b-c c-s s-d d-e e-f f-s b-w w-x x-y y-z x-u u-v", opened=(2, 6))
    misfit = np.isin(grid.bus_names, list(misfits))
    near = set(np.flatnonzero(lines_near(grid, grid.recorded, ~grid.source, misfit)))
    assert near == lines


@pytest.mark.parametrize(
    ("name", "words"), [("late5", "1 reading late"), ("held15", "every 3"), ("avg15", "every 3")]
)
def test_a_late_or_coarse_meter_is_named_and_makes_no_switching(faults, name, words):
    result = jt.verify(faults / "late-or-coarse-meters/g", faults / f"late-or-coarse-meters/{name}.csv")
    assert result.fit == "good" and not named(result, "differs")
    assert noted(result, words, '"14", "15", "16", "17".')


def test_a_copied_column_is_set_aside(faults):
    case = faults / "duplicated-meter"
    result, tracked = jt.verify(case / "g", case / "dup.csv"), jt.track(case / "g", case / "dup_track.csv")
    assert not named(result, "differs") and tracked.events.empty
    assert all(noted(one, '"17", "32"', "identical") for one in (result, tracked))


def test_a_clock_that_goes_wrong_is_no_switching(faults):
    assert jt.track(faults / "track-clock-off/g", faults / "track-clock-off/r.csv").events.empty


@pytest.mark.parametrize(
    ("name", "lines"), [("29-32", {"line:28", "line:35"}), ("12-17", {"line:11", "line:35"})]
)
def test_the_lines_of_a_dead_area_are_undetermined(faults, name, lines):
    result = jt.verify(
        faults / "outage-confirmed-closed/g", faults / f"outage-confirmed-closed/dead_{name}.csv"
    )
    assert lines <= named(result, "undetermined") and not named(result, "differs") and noted(result, "outage")


def test_noise_alone_proves_nothing(faults):
    result = jt.verify(faults / "no-signal-sure-loop/g", faults / "no-signal-sure-loop/noise.csv")
    assert not named(result, "differs") and noted(result, "none of the drops")


def test_service_lines_do_not_decide_between_topologies(faults, dss):
    case = faults / "sure-and-wrong-ieee37"
    result = jt.verify(
        case / "grid.dss", case / "readings.csv", meter_table=case / "meters.csv", switches_only=True
    )
    truth = pd.read_csv(case / "truth.csv").set_index("line").closed == 1
    sure = result.lines.set_index("name").loc[truth.index].query("verdict != 'undetermined'")
    assert len(sure) >= 8 and (sure.closed == truth[sure.index]).all()


def test_lightly_loaded_feeders_get_verdicts_and_what_was_assumed_is_not_confirmed(faults, dss, run):
    case = faults / "lightly-loaded-feeders"
    status, out, _ = run(
        "verify --switches-only",
        case / "grid.dss",
        case / "readings.csv",
        "--meter-table",
        case / "meters.csv",
    )
    differ, unsure, confirmed, assumed = map(int, re.findall(r"\d+", out.partition("assumed")[0]))
    assert status == 0 and out.startswith("Fit good") and "set aside" not in out
    assert (differ, unsure + confirmed) == (0, 9) and confirmed >= 6 and assumed > 300


def test_neighbours_on_a_wrong_phase_do_not_vouch_for_each_other(faults, data, dss):
    case, grid = faults / "confirmed-wrong-phases", data / "data/opendss/ieee123/IEEE123Switches.dss"
    result = jt.verify(
        grid, case / "readings.csv", meter_table=case / "meters.csv", switches_only=True, check="phases"
    )
    assert result.meters.phase.to_list() == pd.read_csv(case / "true_meters.csv").phase.to_list()
    assert (result.meters.verdict == "differs").sum() >= 7


@pytest.mark.parametrize(("table", "found"), [("meters", 0), ("misfiled", 5)])
def test_meters_behind_a_transformer_need_no_recorded_secondary(faults, table, found):
    case = faults / "no-secondary-lines"
    result = jt.verify(case, case / "readings.csv", meter_table=case / f"{table}.csv", check="connections")
    verdicts, right = result.meters.verdict, result.meters.bus == pd.read_csv(case / "meters.csv").bus
    assert (
        result.fit == "good" and right[verdicts != "undetermined"].all() and result.meters.bus.notna().all()
    )
    assert (verdicts == "differs").sum() >= found and (verdicts == "undetermined").sum() <= 3
