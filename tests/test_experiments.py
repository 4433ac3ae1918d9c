"""Every experiment, in quick form, as a user with only the runtime dependencies would run it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.gaussianity import failures

ROOT = Path(__file__).parents[1]
NAMES = sorted(path.stem for path in (ROOT / "experiments").glob("[!_]*.py"))
EXTRAS = (
    "cvxpy",
    "dss",
    "opendssdirect",
    "pandapower",
    "power_grid_model",
    "pypowsybl",
    "pytest",
    "simbench",
)


def run(name, *arguments):
    code = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({EXTRAS})); "
        f"runpy.run_module('experiments.{name}', run_name='__main__', alter_sys=True)"
    )
    environment = {key: value for key, value in os.environ.items() if key != "JAXTOPO_DATA"}
    command = [sys.executable, "-c", code, "--quick", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=500)


@pytest.fixture(autouse=True)
def own_caches(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    if sys.dont_write_bytecode:
        # Without bytecode, every experiment would spend longer on its imports than on its work.
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))


@pytest.mark.experiments
@pytest.mark.parametrize("name", NAMES)
def test_quick_run(name, tmp_path):
    done = run(name, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "built-in homes" in done.stdout
    assert (tmp_path / f"{name}.csv").exists()
    for table in map(pd.read_csv, tmp_path.glob("*.csv")):
        assert len(table) and np.isfinite(table.select_dtypes("number")).all(axis=None)
    for figure in tmp_path.glob("*.png"):
        assert figure.with_suffix(".csv").exists()


@pytest.mark.experiments
def test_given_homes_are_named_and_a_missing_file_is_refused(tmp_path):
    homes = tmp_path / "street.csv"
    done = run("ratios", "--out", tmp_path, "--households", homes)
    assert done.returncode == 2 and "street.csv" in done.stderr and "Traceback" not in done.stderr

    pd.DataFrame({"step": range(288), "a": np.linspace(1, 2, 288)}).to_csv(homes, index=False)
    done = run("ratios", "--out", tmp_path, "--households", homes)
    assert "measured loads" in done.stdout and "street.csv" in done.stdout


def test_the_count_of_failures_is_scipys():
    steps = np.random.default_rng(0).standard_t(3, (4, 150, 20))
    expected = (stats.kstest(stats.zscore(steps, axis=1), "norm", axis=1).pvalue < 0.05).sum(axis=1)
    assert expected.any()
    np.testing.assert_array_equal(failures(steps), expected)
