"""`score` on small stored cases whose scores can be worked out by hand."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.io.options import INFER
from jaxtopo.measurements.loads import LoadSpectrum, LoadStatistics
from jaxtopo.scoring.answers import from_verification
from jaxtopo.scoring.attempts import _steps, attempt
from jaxtopo.scoring.cases import case_files, read_case
from tests.examples import grid_of

GRID = grid_of("s-a a-b b-c c-s c-d", opened=(3,))
TRUTHS = {"town/healthy": "11101", "town/moved": "10111", "village/moved": "11011"}


def write_case(folder, truth, readings=12):
    folder.mkdir(parents=True)
    for name, table in zip(("buses", "lines"), jt.grid_tables(GRID), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    volts = 1 + 0.003 * np.random.default_rng(int(truth, 2)).standard_normal((readings, 4))
    pd.DataFrame(volts, columns=list("abcd")).to_csv(folder / "readings.csv", index_label="step")
    pd.DataFrame({"line": GRID.line_names, "closed": list(truth)}).to_csv(folder / "truth.csv", index=False)


@pytest.fixture
def cases(tmp_path):
    for number, (name, truth) in enumerate(TRUTHS.items()):
        write_case(tmp_path / "cases" / name, truth, 12 + number)
    return tmp_path / "cases"


def believer(chance, log=None):
    def method(case):
        assert case.truth is None
        if log:
            with log.open("a") as file:
                file.write("x")
        recorded = np.asarray(case.grid.recorded)
        return jt.Estimate(1.0 * recorded, probability=np.where(recorded, chance, 1 - chance))

    return method


def test_scores_families_differences_and_resuming(cases, tmp_path):
    log, out = tmp_path / "calls", cases / "scores"
    methods = {"sure": believer(0.99, log), "coin": believer(0.5)}
    scores = jt.score(cases, methods, out=out)
    sure, coin = scores.results
    assert sure.log_loss == pytest.approx(-(11 * np.log(0.99) + 4 * np.log(0.01)) / 3)
    assert (sure.cases, sure.verdicts, sure.wrong_verdicts, sure.confirmed, sure.misled) == (3, 15, 4, 12, 2)
    assert (coin.log_loss, coin.undetermined) == pytest.approx((5 * np.log(2), 15))
    assert [(one.family, one.cases) for one in scores.families[::2]] == [("town", 2), ("village", 1)]
    assert scores.differences[0].mean == pytest.approx(coin.log_loss - sure.log_loss)
    assert json.loads((out / "results.json").read_text()) == json.loads(json.dumps(scores.to_dict()))
    again = jt.Scores.from_cases(pd.read_csv(out / "cases.csv")).results[0]
    assert (again.log_loss, again.wrong_verdicts) == pytest.approx((sure.log_loss, 4))
    assert (out / "calibration.png").exists()

    assert jt.score(cases, methods, out=out).results == scores.results and log.read_text() == "xxx"

    # New readings for one case, a corrected truth for another, and a new version of one method.
    shutil.rmtree(cases / "village")
    write_case(cases / "village/moved", "11101", 20)
    shutil.copy(cases / "town/healthy/truth.csv", cases / "town/moved")
    scores = jt.score(cases, methods | {"coin": believer(0.6)}, out=out)
    assert log.read_text() == "xxxx" and scores.results[0].wrong_verdicts == 0
    assert scores.results[1].log_loss == pytest.approx(-5 * np.log(0.6))
    assert len(scores.warnings) == 1 and '"coin"' in scores.warnings[0]


def test_an_error_a_crash_and_a_time_out_are_named_and_stop_no_other_case(cases):
    write_case(cases / "village/sound", "11101", 15)

    def fragile(case):
        import os
        import time

        trouble = {11: lambda: 1 / 0, 12: lambda: os._exit(1), 13: lambda: time.sleep(600)}
        trouble.get(case.readings.samples, int)()
        return case.grid.recorded

    scores = jt.score(cases, {"fragile": fragile}, timeout=8, workers=2)
    assert (scores.results[0].cases, scores.results[0].failed, scores.results[0].verdicts) == (4, 3, 5)
    assert scores.results[0].log_loss == pytest.approx(15 * np.log(2) / 4)
    causes = {one["case"]: one["failure"] for one in scores.to_dict()["failures"]}
    assert causes == {
        "town/healthy": "ZeroDivisionError: division by zero",
        "town/moved": "its process crashed",
        "village/moved": "it timed out after 8 s",
    }
    assert all(any(name in warning for warning in scores.warnings) for name in causes)


def edit(name, old, new):
    return lambda folder: (folder / name).write_text((folder / name).read_text().replace(old, new))


def add(**files):
    return lambda folder: [
        (folder / ".".join(name.rsplit("_", 1))).write_text(text) for name, text in files.items()
    ]


METERS = "meter,bus\na,a\nb,b\nc,c\nd,d\n"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda folder: (folder / "truth.csv").unlink(), "no truth.csv"),
        (lambda folder: (folder / "readings.csv").unlink(), r"no readings\."),
        (lambda folder: (folder / "lines.csv").unlink(), "no lines.csv"),
        (lambda folder: [path.unlink() for path in folder.iterdir()], "neither a case nor"),
        (add(readings_parquet=""), 'both "readings.csv", "readings.parquet"'),
        (add(grid_dss=""), "both the tables and"),
        (edit("truth.csv", "l2", "l22"), 'row 4.*"l22" is no line of the grid; did you mean "l2"'),
        (edit("truth.csv", "l2,0", "l2,2"), 'row 4.*"2" is no state of line "l2"'),
        (edit("truth.csv", "l2,0", "l2,0.5"), '"0.5" is no state'),
        (edit("truth.csv", "l2,0", "l2,"), "is no state"),
        (edit("truth.csv", "l2", "l1"), "listed twice"),
        (edit("truth.csv", "closed", "state"), 'no column "closed"'),
        (add(case_json='{"switches_only": "no"}'), "switches_only"),
        (add(true_meters_csv=METERS), "no meters.csv"),
        (add(meters_csv=METERS, true_meters_csv=METERS + "e,a\n"), '"e" is no meter'),
        (add(meters_csv=METERS, true_meters_csv="meter,bus\na,zz\n"), '"zz" is no bus'),
    ],
)
def test_a_bad_case_is_named_before_any_work(cases, tmp_path, spoil, message):
    spoil(cases / "village/moved")
    with pytest.raises(jt.InputError, match=f"village.moved.*{message}"):
        jt.score(cases, {"mine": believer(0.9, tmp_path / "calls")}, out=tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["cases"]


@pytest.mark.parametrize("name", ["cases.csv", "results.json", "calibration.png", "scores.json"])
def test_a_file_of_the_users_is_not_replaced(cases, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(jt.InputError, match=name):
        jt.score(cases, "records", out=tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_the_command_takes_a_function_from_a_file_and_scores_meters(cases, tmp_path, run):
    add(meters_csv=METERS, true_meters_csv=METERS.replace("d,d", "d,a"))(cases / "town/moved")
    (tmp_path / "mine.py").write_text(
        "import numpy as np\nimport jaxtopo as jt\n\n"
        "def filed(case):\n"
        "    bus = np.array([case.grid.bus_index(meter.bus) for meter in case.columns])\n"
        "    chance = np.full(len(bus), 0.96)\n"
        "    found = {'meter_bus': bus, 'meter_phase': 0 * bus - 1, 'meter_probability': chance}\n"
        "    return jt.Estimate(case.grid.recorded, **found)\n"
    )
    words = (
        f"score {cases} --methods records {tmp_path / 'mine.py'}:filed variance-tree --out {tmp_path / 'out'}"
    )
    status, out, _ = run(words, "--json")
    found = json.loads(out)
    assert status == 0 and found["warnings"] == []
    records, filed, _ = found["results"]
    assert records["meter_log_loss"] is None and records["mean_line_errors"] == pytest.approx(4 / 3)
    assert (filed["method"], filed["meter_verdicts"], filed["wrong_meter_verdicts"]) == ("filed", 4, 1)
    assert filed["log_loss"] == pytest.approx(-4 * np.log(1e-6) / 3)
    assert set(found["differences"][0]) == {"method", "against", "measure", "mean", "interval"}
    status, out, _ = run(words)
    assert status == 0 and "1 of 4" in out and max(map(len, out.splitlines())) <= 80
    assert run(f"score {cases} --methods varience-tree")[::2] == (
        2,
        'error: unknown method "varience-tree"; did you mean "variance-tree"?\n',
    )


def test_a_method_on_files_is_told_the_inputs_alone(cases):
    folder = cases / "town/moved"
    add(case_json='{"switches_only": true}')(folder)
    case, told = read_case(cases, folder, case_files(folder, switches_only=False, options=INFER)), []
    lines = {"lines": [{"name": "l0", "closed": True, "probability": 0.9}]}
    answer = attempt(
        "other", jt.OnFiles(lambda files: told.append(files) or lines), case.files, case.imported
    )
    assert answer.lines == {"l0": (True, 0.9)}
    assert told == [jt.CaseFiles(folder, folder / "readings.csv", None, None, True, (), INFER)]
    assert case.records.movable.tolist() == [False, False, False, True, False]


def test_what_verify_withholds_is_no_verdict():
    lines = [
        {"name": str(chance), "closed": True, "probability": chance, "verdict": "undetermined"}
        for chance in (0.05, 0.95)
    ]
    meter = {"name": "m", "bus": "a", "phase": "", "probability": 0.0, "verdict": "undetermined"}
    answer = from_verification({"lines": lines, "meters": [meter]})
    assert all(0.05 < chance < 0.95 for _, chance in answer.lines.values()) and not answer.meters


def test_the_statistics_of_steps_follow_from_the_spectrum():
    p, q = np.random.default_rng(0).standard_normal((2, 2000, 30)) * np.linspace(1, 4, 30)
    found, direct = _steps(LoadSpectrum.from_history(p, q, samples=127)), LoadStatistics.from_history(p, q)
    np.testing.assert_allclose(found.p, direct.p, rtol=0.2)


@pytest.mark.parametrize("spelled", ["0.00", "0E+00", "FALSE", '"0,0"'])
def test_a_state_is_read_as_spreadsheets_spell_it(cases, spelled):
    folder = cases / "village/moved"
    edit("truth.csv", "l2,0", f"l2,{spelled}")(folder)
    case = read_case(folder, folder, case_files(folder, switches_only=False, options=jt.TableOptions()))
    assert not case.truth[case.lines.index("l2")]
