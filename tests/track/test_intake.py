"""Exports in any order and on any clock become one series. Nothing here needs the tracker."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.analyses.track import state_file
from jaxtopo.analyses.track.clock import Clock
from jaxtopo.analyses.track.connections import Connections
from jaxtopo.analyses.track.intake import taken_in
from jaxtopo.analyses.track.journal import Checkpoint, Journal
from jaxtopo.io.inputs import Records
from tests import examples, street
from tests.street import GRID

EXPORT = street.export(200).assign(time=pd.date_range("2025-06-02", periods=200, freq="5min"))


def merged(*exports, journal=None, **options):
    notes = []
    for export in exports:
        records, minutes = Records(GRID, None, jt.TableOptions(**options)), journal and journal.minutes
        data = records.readings(export, continuing=True, known_minutes=minutes)
        own = data.utc_offset_minutes is not None and not options
        journal, used = taken_in(journal or Journal(Clock.of(data), ()), data, notes, own_offsets=own)
        journal = journal.reached(Checkpoint(int(used[-1]) + 1, (), {})).shortened()
    return journal, used, " ".join(notes)


def assert_holds(journal, used, export):
    assert [journal.clock.stamp(number) for number in used] == [time.isoformat() for time in export["time"]]
    names = [meter.name for meter in journal.first.meters]
    np.testing.assert_array_equal(journal.recent.at(used, journal.first)[0], export[names])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stamps", ["bare", "offsets", "timezone"])
@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
def test_pieces_across_a_change_of_the_clocks_keep_their_stamps_in_any_order(day, stamps, seed):
    times = pd.date_range(
        pd.Timestamp(day) - pd.Timedelta("4h"), periods=200, freq="5min", tz="Europe/Berlin"
    )
    true = EXPORT.assign(time=times.tz_localize(None) if stamps == "bare" else times)
    text = true.assign(time=times.astype(str) if stamps == "offsets" else times.tz_localize(None))
    pieces = [text[:60], text[55:110], text[110:150], text[150:]]
    order = np.random.default_rng(seed).permutation(4)
    options = {"timezone": "Europe/Berlin"} if stamps == "timezone" else {}
    assert_holds(*merged(*(pieces[i] for i in order), **options)[:2], true)


@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/Berlin"}])
@pytest.mark.parametrize("cuts", [[84], [72, 84, 96], [78, 84, 90, 96]])
def test_an_export_may_begin_with_the_second_pass_of_the_repeated_hour(cuts, options):
    times = pd.date_range("2025-10-25 20:00", periods=200, freq="5min", tz="Europe/Berlin")
    bare = EXPORT.assign(time=times.tz_localize(None))
    pieces = [bare[a:b] for a, b in zip([0, *cuts], [*cuts, 200], strict=True)]
    assert_holds(*merged(*pieces, **options)[:2], EXPORT.assign(time=times) if options else bare)


def test_late_meters_and_corrected_values_are_merged():
    wrong = EXPORT.assign(a=EXPORT["a"] + 1e-4)
    journal, used, notes = merged(wrong[["time", *"abcde"]], EXPORT.drop(columns=list("bcde")), EXPORT[:20])
    assert_holds(journal, used, EXPORT)
    assert len(journal.first.meters) == 11 and "had 20 times" in notes and "changed readings at 200" in notes


@pytest.mark.parametrize(
    ("rows", "meters", "by"),
    [(1, 1, "2D"), (3, 11, "3650D"), (60, 11, "36500D"), (3, 11, "-3650D"), (60, 1, "2D")],
)
def test_wrong_stamps_move_neither_end(rows, meters, by):
    strays = EXPORT.iloc[:rows, : meters + 1].assign(time=lambda one: one["time"] + pd.Timedelta(by))
    journal, used, notes = merged(pd.concat([EXPORT[:100], strays]))
    assert_holds(journal, used, EXPORT[:100])
    assert "Set aside" in notes
    assert_holds(*merged(EXPORT[100:], journal=journal)[:2], EXPORT)


def test_stragglers_at_scattered_times_find_their_places():
    late, week = [21, 24, 29, 32], EXPORT[:60].assign(time=lambda one: one["time"] + pd.Timedelta("7D"))
    exports = EXPORT.drop([*late, 100]), EXPORT.loc[late], pd.concat([week, EXPORT.loc[[100]]])
    assert_holds(*merged(*exports)[:2], pd.concat([EXPORT, week]))


def test_a_few_readings_after_a_long_gap_wait_for_more():
    journal, used, _ = merged(EXPORT[:100], EXPORT[170:175])
    assert len(used) == 100
    assert_holds(*merged(EXPORT[175:], journal=journal)[:2], EXPORT.drop(range(100, 170)))


def test_the_state_keeps_five_weeks_and_refuses_news_from_before(tmp_path):
    long = street.export(24 * 70).assign(time=pd.date_range("2025-05-01", periods=24 * 70, freq="h"))
    weeks = [long[start : start + 168] for start in range(0, len(long), 168)]
    state_file.save(merged(weeks[0], *weeks[2:6], *weeks[7:])[0], tmp_path / "state")
    journal = state_file.load(tmp_path / "state")
    assert 35 * 24 <= len(journal.recent.numbers) <= 42 * 24
    assert "late or changed readings at 168" in merged(weeks[6], journal=journal)[2]
    assert "no longer keeps" in merged(weeks[0], journal=journal)[2]
    with pytest.raises(jt.InputError, match="168 times that the state never had, from 2025-05-08 00:00"):
        merged(weeks[1], journal=journal)


@pytest.mark.parametrize(
    ("numbers", "end"), [([97, 98, 99], 100), ([98, 99, 700], 100), (10**8 + np.arange(3), 74)]
)
def test_a_state_of_format_1_goes_back_from_a_wrong_stamp(tmp_path, numbers, end):
    arrays = dict(np.load(Path(__file__).with_name("format-1.npz")))
    np.savez(tmp_path / "state.npz", **arrays | {"tracker.numbers": np.array(numbers)})
    assert state_file.load(tmp_path / "state.npz").floor == end


def test_a_grid_may_be_corrected_and_extended_but_not_relabelled():
    def contradiction(ends, renamed=False):
        grid = examples.grid_of(ends, opened=[])
        grid = jt.Grid(grid.buses, [replace(one, name=one.name + "x" * renamed) for one in grid.lines])
        return old.contradiction(Connections.of(grid))

    old = Connections.of(examples.grid_of("s-a a-b s-c c-d b-d", opened=[]))
    assert contradiction("s-a b-a s-c c-d b-d", renamed=True) is None
    assert contradiction("s-a a-x s-c c-d b-d x-y y-b d-z") is None
    assert 'line "l0" joined buses "a" and "s", and now joins "c"' in contradiction("s-c c-d s-a a-b b-d")
    assert '"a" and "s" were joined' in contradiction("s-b b-a s-c c-d a-d", renamed=True)
