"""`track` on a small grid: its events, its state, and its report."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.io.output import write_csv
from tests import street
from tests.browser import opened_page
from tests.street import GRID, time_of

pytestmark = pytest.mark.usefixtures("quick_compiles")

SWITCHED = {70: ["l2"], 150: ["l7"], 260: ["l9"]}
EVENTS = [(time_of(70), ["l2"], ["l9"]), (time_of(150), ["l7"], ["l2"]), (time_of(260), ["l9"], ["l7"])]
EXPORT = street.export(330, SWITCHED)


def track(readings, **more):
    return jt.track(GRID, readings, switches_only=True, **more)


def named(result):
    return [(row.time, row.opened, row.closed) for row in result.events.itertuples()]


@pytest.fixture(scope="module")
def whole(quick_compiles):
    return track(EXPORT)


def test_each_switching_is_named_dated_and_soon_known(whole):
    assert named(whole) == EVENTS
    delay = pd.to_datetime(whole.events["known_at"]) - pd.to_datetime(whole.events["time"])
    assert delay.between("5min", "1h").all()
    assert (whole.events["probability"] > 0.95).all()
    assert whole.lines["last"].equals(whole.lines["recorded"])


def test_taps_outages_gaps_and_the_swing_of_load_are_no_switchings():
    quiet = street.export(900, seed=1)
    quiet.loc[200:230, list("cde")] = 0
    quiet.loc[400:402, "a"] = np.nan
    quiet.loc[500:, list("fghik")] += 0.001
    assert named(track(quiet.drop(range(600, 700)))) == []


def test_a_switching_within_a_gap_is_dated_by_its_end():
    assert named(track(EXPORT[:130].drop(range(65, 80)))) == [(time_of(80), ["l2"], ["l9"])]


def test_a_loop_may_close_and_open():
    result = track(street.export(200, {80: [], 140: ["l2"]}))
    assert named(result) == [(time_of(80), [], ["l9"]), (time_of(140), ["l2"], [])]


def test_wrong_records_are_no_event():
    result = track(street.export(120, {0: ["l7"]}))
    assert named(result) == []
    assert result.lines.set_index("name")["first"].to_dict() == {"l2": True, "l7": False, "l9": True}


@pytest.mark.parametrize("row", [14, 36])
def test_a_switching_among_the_first_readings(row):
    assert named(track(street.export(100, {row: ["l2"]}))) == [(time_of(row), ["l2"], ["l9"])]


def test_overlapping_pieces_give_what_the_whole_does(whole, tmp_path):
    state, told = tmp_path / "state", []
    # Among them are a piece too short to learn from, a lone reading, a cut just after a jump, and a repeat.
    for first, end in [(0, 40), (30, 71), (71, 72), (50, 200), (50, 200), (0, 90), (200, 330)]:
        piece = EXPORT[first:end]
        result = track(piece[["time", *piece.columns[:0:-1]]], state=state)
        told += result.events["time"][result.events["new"].astype(bool)].to_list()
    pd.testing.assert_frame_equal(result.events.drop(columns="new"), whole.events.drop(columns="new"))
    assert told == whole.events["time"].to_list()
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".lock"] == ["state"]


@pytest.mark.parametrize("order", [(0, 2, 1), (2, 1, 0)])
def test_pieces_out_of_order_give_what_the_whole_does(whole, tmp_path, order):
    for first in order:
        result = track(EXPORT[110 * first :][:110], state=tmp_path / "state")
    pd.testing.assert_frame_equal(result.events.drop(columns="new"), whole.events.drop(columns="new"))
    assert result.events["new"].to_list() == [order[-1] == 0, order[-1] == 1, False]
    assert ("no longer holds" in " ".join(result.warnings)) == (order[-1] == 1)


def test_pieces_may_lie_on_both_sides_of_a_change_of_the_clocks(tmp_path):
    local = EXPORT.assign(
        time=EXPORT["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").astype(str)
    )
    track(local[:100], state=tmp_path / "state")
    track(local[100:200], state=tmp_path / "state")
    found = track(local[200:], state=tmp_path / "state").events["time"]
    assert found.to_list() == [local["time"][row].replace(" ", "T") for row in SWITCHED]


@pytest.mark.parametrize("moment", [1, 3])
def test_an_interrupted_run_loses_nothing(whole, tmp_path, monkeypatch, moment):
    monkeypatch.setattr("jaxtopo.analyses.track.workflow._SECONDS_BETWEEN_SAVES", 0)
    save, calls = np.savez_compressed, []

    def dying(file, **arrays):
        calls.append(file)
        if len(calls) == moment:
            file.write(b"PK")
            raise KeyboardInterrupt
        save(file, **arrays)

    monkeypatch.setattr(np, "savez_compressed", dying)
    with pytest.raises(KeyboardInterrupt):
        track(EXPORT, state=tmp_path / "state")
    assert (tmp_path / "state").exists() == (moment > 1)
    again = track(EXPORT, state=tmp_path / "state")
    pd.testing.assert_frame_equal(again.events, whole.events)


def test_runs_on_one_state_take_turns(whole, tmp_path):
    state, waiting = tmp_path / "state", threading.Event()

    def second_run():
        return track(EXPORT[:200], state=state, progress=lambda *told: "waiting" in told[2] and waiting.set())

    def start_second(*_):
        if not runs:
            runs.append(pool.submit(second_run))
            assert waiting.wait(60)

    with ThreadPoolExecutor(1) as pool:
        runs = []
        assert track(EXPORT, state=state, progress=start_second).events["new"].all()
    assert named(second := runs[0].result()) == EVENTS and not second.events["new"].any()


def test_an_event_is_new_until_the_command_has_printed_it(run, tmp_path, monkeypatch):
    def dying(*_, **__):
        raise KeyboardInterrupt

    for name, table in zip(("buses", "lines", "export"), (*jt.grid_tables(GRID), EXPORT[:100]), strict=True):
        write_csv(table, tmp_path / f"{name}.csv")
    command = "track --switches-only --json --state", tmp_path / "state", tmp_path, tmp_path / "export.csv"
    with monkeypatch.context() as patch:
        patch.setattr("jaxtopo.cli.entry.show", dying)
        assert run(*command)[0] == 130 and (tmp_path / "state").exists()
    assert [json.loads(run(*command)[1])["events"][0]["new"] for _ in range(2)] == [True, False]


def test_a_state_of_format_1_carries_on(tmp_path):
    """It was made from the first 100 rows."""
    state = shutil.copy(Path(__file__).with_name("format-1.npz"), tmp_path)
    result = track(EXPORT[100:], state=state)
    assert named(result) == EVENTS
    assert result.events["new"].to_list() == [False, True, True]
    swapped = {"a": "f", "f": "a"}
    lines = (
        replace(
            one, from_bus=swapped.get(one.from_bus, one.from_bus), to_bus=swapped.get(one.to_bus, one.to_bus)
        )
        for one in GRID.lines
    )
    with pytest.raises(jt.InputError, match='another grid: line "l0" joined'):
        jt.track(jt.Grid(GRID.buses, lines), EXPORT, switches_only=True, state=state)


def test_a_state_that_cannot_be_used_is_refused_and_left_alone(tmp_path):
    stored = Path(__file__).with_name("format-1.npz").read_bytes()
    (state := tmp_path / "state").write_bytes(stored)
    with pytest.raises(jt.InputError, match="another grid, or another --switches-only"):
        jt.track(GRID, EXPORT, state=state)
    with pytest.raises(jt.InputError, match="have steps, but the state has dates"):
        track(EXPORT.drop(columns="time").reset_index(names="step"), state=state)
    with pytest.raises(jt.InputError, match="closer together"):
        track(EXPORT.assign(time=pd.date_range("2025-04-01", periods=330, freq="min")), state=state)
    assert state.read_bytes() == stored

    arrays = dict(np.load(state))
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 3}).encode()
    np.savez(tmp_path / "newer.npz", **arrays | {"header": np.frombuffer(header, np.uint8)})
    with pytest.raises(jt.InputError, match="newer jaxtopo"):
        track(EXPORT, state=tmp_path / "newer.npz")
    for content in (stored[:-40], b"time,a\n1,2\n", stored[:500] + bytes(50) + stored[550:]):
        state.write_bytes(content)
        with pytest.raises(jt.InputError, match="no state of jaxtopo track, or a damaged one"):
            track(EXPORT, state=state)
        assert state.read_bytes() == content


def test_more_false_alarms_are_no_later(whole):
    eager = track(EXPORT, false_alarms=1000.0)
    assert named(eager) == EVENTS
    assert (eager.events["known_at"] <= whole.events["known_at"]).all()
    for rate in (0, float("nan"), 1e6):
        with pytest.raises(jt.InputError, match="false alarms"):
            track(EXPORT, false_alarms=rate)


def test_verify_says_when_and_judges_the_time_after():
    result = jt.verify(GRID, EXPORT[56:105], switches_only=True)
    assert (result.fit, result.switchings) == ("good", (time_of(70),))
    assert result.findings[["name", "verdict"]].values.tolist() == [["l2", "differs"], ["l9", "differs"]]
    assert jt.verify(GRID, EXPORT[:49], switches_only=True).switchings == ()


def test_the_command_and_its_report(run, tmp_path):
    for name, table in zip(("buses", "lines", "export"), (*jt.grid_tables(GRID), EXPORT), strict=True):
        write_csv(table, tmp_path / f"{name}.csv")
    files = tmp_path, tmp_path / "export.csv"
    status, out, _ = run("track --switches-only --json --report", tmp_path / "page.html", *files)
    answer = json.loads(out)
    assert status == 0 and isinstance(answer["warnings"], list)
    assert [(one["time"], one["opened"], one["closed"]) for one in answer["events"]] == EVENTS
    assert "3 switchings" in run("track --switches-only", *files)[1]
    status, _, err = run("track --state", files[1], *files)
    assert status == 2 and "one of the inputs" in err

    with opened_page(tmp_path / "page.html") as page:
        assert '17:50: "l2" opened and "l9" closed' in page.inner_text(".findings")
        assert page.locator("h3").count() == 3
        assert page.locator(".chart").first.locator(".ytick").all_text_contents() == ["l9 ", "l2 ", "l7 "]
