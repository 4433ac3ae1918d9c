"""A sweep scores as `score` does, and takes methods that JAX cannot trace."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import log_loss

import jaxtopo as jt
from jaxtopo.cli.case_folder import write_case
from tests.examples import SMALL

pytestmark = pytest.mark.usefixtures("quick_compiles")
SCENARIO = jt.Scenario(SMALL, meters="field", faults=[jt.faults.MisfiledMeters(0.3), "gaps"])
SIZE = {"runs": 5, "samples": 20, "chunk_size": 3, "keep_runs": True}


def in_numpy(case):
    assert case.truth is None and case.true_places is None
    spread = np.nanstd(np.asarray(case.readings.with_gaps()))
    return jt.Estimate(case.grid.recorded, probability=np.full(case.grid.n_lines, 0.6 + float(spread)))


def test_a_sweep_and_its_runs_as_stored_cases_score_the_same(tmp_path):
    methods = {"tree": "variance-tree", "numpy": in_numpy, "regression": "regression"}
    swept, draw = jt.sweep(SCENARIO, methods, **SIZE), eqx.filter_jit(jt.Scenario.run)
    for run in range(5):
        write_case(tmp_path / str(run), draw(SCENARIO, jax.random.fold_in(jax.random.key(0), run), 20), 5.0)
    scores = jt.score(tmp_path, {"numpy": in_numpy, "regression": "regression"})
    own, stored = swept[1], scores.results[0]
    runs = own.per_run
    assert own.log_loss == pytest.approx(10 * log_loss(runs["truth"].ravel(), runs["probability"].ravel()))
    assert (stored.log_loss, *stored.log_loss_interval) == pytest.approx(
        (own.log_loss, *own.log_loss_interval)
    )
    assert stored.mean_line_errors == own.mean_line_errors and stored.undetermined == own.undetermined == 50
    assert swept[2].meter_log_loss == pytest.approx(scores.results[1].meter_log_loss)
    assert swept[2].misfiled_meters == scores.results[1].misfiled_meters == 15
    assert own.differences[0].against == "tree"
    assert own.differences[0].mean == pytest.approx(own.log_loss - swept[0].log_loss)


def test_a_python_method_that_raises_spoils_only_its_own_run():
    def fragile(case):
        if jax.random.uniform(case.key) < 0.5:
            raise ArithmeticError("no luck")
        return case.grid.recorded

    with pytest.warns(UserWarning) as told:
        traced, own = jt.sweep(
            SCENARIO,
            {
                "traced": lambda case: jt.Estimate(case.grid.recorded, jax.random.uniform(case.key) >= 0.5),
                "own": fragile,
            },
            **SIZE | {"chunk_size": 1},
        )
    assert 0 < own.failed_runs < 5 and "ArithmeticError: no luck" in str(told[0].message)
    assert_array_equal(own.per_run["ok"], traced.per_run["ok"])


def test_a_method_that_never_answers_raises_its_own_error():
    with pytest.raises(AttributeError, match="voltages"):
        jt.sweep(SCENARIO, {"typo": lambda case: case.voltages}, **SIZE)
