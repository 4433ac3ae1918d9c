import dataclasses
import json

import numpy as np
import pytest
from matplotlib.image import imread

import jaxtopo as jt
from jaxtopo.cli import demo_sweep
from jaxtopo.cli.homes import read_homes
from jaxtopo.cli.scores import sweep_report
from jaxtopo.cli.terminal import show
from jaxtopo.inference.methods import METHODS

SMALL = "sweep --meters field --runs 4 --samples 6"


def write_day(path, values):
    path.write_text("step,first\n" + "".join(f"{step},{value}\n" for step, value in enumerate(values)))
    return path


def test_json_has_the_promised_keys_and_the_librarys_numbers(run, tmp_path):
    status, out, err = run(f"{SMALL} --methods random --seed 5 --json --out", tmp_path)
    (printed,) = json.loads(out)["results"]
    (expected,) = jt.sweep(
        jt.Scenario(jt.feeder("ieee37"), meters="field"), "random", runs=4, samples=6, seed=5
    )
    assert status == 0
    assert "100%" in err
    for key in ("method", "samples", "mean_line_errors", "line_error_rate", "exact_rate"):
        assert printed[key] == getattr(expected, key)
    assert min(printed["compile_seconds"], printed["solve_seconds"]) > 0
    assert json.loads((tmp_path / "results.json").read_text()) == json.loads(out)


def test_flags_reach_the_sweep(run, monkeypatch, tmp_path):
    calls = []
    monkeypatch.setattr("jaxtopo.sweeps.sweep", lambda *given, **named: calls.append((*given, named)) or [])
    run(
        "sweep --feeder ieee123 --meters noisy --extra-lines 2 --switches-only --period 60 --pv-share 0.5 "
        "--metered 0.75 --methods detailed map --rounding sampling --samples 3 9 "
        "--batch-size 2 --chunk-size 8",
        *("--households", write_day(tmp_path / "homes.csv", np.arange(48) / 8)),
    )
    ((scenario, methods, named),) = calls
    assert (scenario.grid, scenario.meters) == (jt.feeder("ieee123"), jt.Meters.preset("noisy"))
    assert (scenario.extra_lines, scenario.pv_share, scenario.metered_share) == (2, 0.5, 0.75)
    assert scenario.switches_only
    np.testing.assert_array_equal(scenario.households.p_kw[:, 0], np.arange(24) / 4)
    assert methods == {"detailed": jt.DetailedMethod(rounding="sampling"), "map": "map"}
    assert (named["samples"], named["batch_size"], named["chunk_size"]) == ((3, 9), 2, 8)


def test_help_lists_every_method(run):
    words = run("sweep --help")[1].replace(",", " ").replace(".", " ").split()
    assert set(METHODS) <= set(words)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--feeder nowhere", "no such file"),
        ("--methods detaild", "did you mean"),
        ("--runs 0", "runs"),
        ("--extra-lines 9", "from 0 to 5"),
        ("--period nan", "period"),
        ("--metered 0.5", "a meter at every bus"),
        ("--households nothing.csv", "nothing.csv"),
        ("--processes 2", "--coordinator"),
        ("--processes 2 --process-id 2 --coordinator 127.0.0.1:7700", "between 0 and 1"),
        ("--processes 2 --process-id 0 --coordinator 127.0.0.1", "HOST:PORT"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, flags, message):
    status, out, err = run(f"sweep --json {flags}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_table_fits_80_columns_and_rounds_no_error_away(capsys, monkeypatch):
    result = jt.SweepResult(
        method="inverse-covariance",
        samples=1000,
        runs=10000,
        failed_runs=3,
        unconverged_runs=0,
        mean_line_errors=0.0004,
        mean_line_errors_interval=(0.0001, 0.0015),
        line_error_rate=1e-5,
        line_error_rate_interval=(0, 1e-4),
        exact_rate=0.9998,
        exact_rate_interval=(0.999, 1.0),
        flagged_runs={"poor_fit": 7},
        compile_seconds=123.4,
        solve_seconds=12345.6,
    )
    usual = dataclasses.replace(result, mean_line_errors=0.0, mean_line_errors_interval=(0, 0.15))
    monkeypatch.setenv("COLUMNS", "80")
    show(sweep_report([usual], "heading"), as_json=False)
    out = capsys.readouterr().out
    assert "inverse-covariance 1000 0.00 (0.00-0.15) >99% (>99-100) 123.4s 12346s" in " ".join(out.split())
    assert "failed in 3 of 10000" in out
    assert "poor fit in 7 of 10000" in out
    show(sweep_report([result], "heading"), as_json=False)
    out = capsys.readouterr().out
    assert "0.0004 (0.0001-0.002)" in out
    assert max(map(len, out.splitlines())) <= 80


def test_a_pv_shape_is_brought_to_the_homes_times(tmp_path):
    homes, notes = read_homes(None, write_day(tmp_path / "pv.csv", np.arange(24) / 32), 30)
    np.testing.assert_allclose(homes.pv_pu[:47, 0], np.arange(47) / 64)
    assert "Interpolated" in notes[-1]
    with pytest.raises(jt.InputError, match="share of capacity"):
        read_homes(None, write_day(tmp_path / "kw.csv", np.arange(24) / 4), 30)


def test_measured_homes_and_sun_are_taken_as_they_are(data):
    folder = data / "data/households/ausnet"
    homes, _ = read_homes(folder / "p_kw.csv", folder / "pv_shape.csv", 5)
    assert homes.p_kw.shape == (288, 99)
    sun = np.loadtxt(folder / "pv_shape.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(homes.pv_pu, sun)


def test_the_demo_prints_a_table_and_writes_its_figure(run, monkeypatch, tmp_path, tmp_path_factory):
    for name, value in {"METHODS": ("random", "variance-tree"), "SAMPLES": (6,), "RUNS": 4}.items():
        monkeypatch.setattr(demo_sweep, name, value)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
    status, out, _ = run("demo --sweep")
    assert status == 0
    assert "variance-tree" in out
    assert [path.name for path in tmp_path.iterdir()] == ["jaxtopo-demo.png"]
    assert imread("jaxtopo-demo.png").std() > 0.02


def test_the_demo_refuses_a_bad_place_for_its_figure_before_it_computes(run, tmp_path):
    (tmp_path / "file").touch()
    status, _, err = run("demo --plot", tmp_path / "file/demo.png")
    assert (status, err.count("\n")) == (2, 1)
    assert "cannot write" in err
