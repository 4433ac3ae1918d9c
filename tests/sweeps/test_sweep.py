import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxtopo as jt


def records(case):
    return case.grid.recorded


def test_runs_are_those_of_simulate_and_are_scored_against_their_truth(scenario, reference):
    cases = jt.simulate(jax.random.key(3), scenario.grid, runs=10, samples=6, meters="field")
    for result in reference:
        b = jax.jit(jax.vmap(jt.method(result.method)))(cases).b
        errors = np.sum(b != cases.truth, axis=1)
        np.testing.assert_array_equal(result.per_run["truth"], cases.truth)
        np.testing.assert_array_equal(result.per_run["b"], b)
        np.testing.assert_array_equal(result.per_run["line_errors"], errors)
        assert (result.runs, result.failed_runs, result.unconverged_runs) == (10, 0, 0)
        assert result.mean_line_errors == pytest.approx(errors.mean())
        assert result.line_error_rate == pytest.approx(errors.mean() / 40)
        assert result.exact_rate == pytest.approx(np.mean(errors == 0))


@pytest.mark.parametrize("batch_size", [None, 3, 4])
def test_one_trace_serves_all_chunks_and_batching_changes_nothing(scenario, small, reference, batch_size):
    truths = []

    def counted(case):
        truths.append(case.truth)
        return jt.method("variance-tree")(case)

    results = jt.sweep(scenario, {"variance-tree": counted}, batch_size=batch_size, **small)
    assert truths == [None]
    assert results == reference[1:]
    assert results[0].per_run == {}


def test_results_go_by_method_then_samples_with_a_trace_for_each_shape(scenario, small):
    shapes, steps = [], []

    def counted(case):
        shapes.append(case.readings.samples)
        return records(case)

    settings = small | {"samples": (6, 2, 6)}
    results = jt.sweep(
        scenario, {"b": counted, "a": records}, progress=lambda *s: steps.append(s), **settings
    )
    assert [(result.method, result.samples) for result in results] == [("b", 6), ("b", 2), ("a", 6), ("a", 2)]
    assert shapes == [6, 2]
    done = [step[0] for step in steps]
    assert done == sorted(done)
    assert steps[-1][:2] == (40, 40)


def test_a_module_with_a_closure_and_arrays_passes_through(scenario, small):
    class Cheapest(eqx.Module):
        prior: object

        def __call__(self, case):
            return jt.round_to_tree(case.grid, -jax.grad(self.prior)(jnp.zeros(case.grid.n_lines)))

    weights = jnp.where(scenario.grid.recorded, -1.0, 1.0)
    methods = {
        "closure": Cheapest(lambda b: weights @ b),
        "module": Cheapest(jt.BernoulliPrior(0.5 - weights / 4)),
    }
    for result in jt.sweep(scenario, methods, keep_runs=True, **small):
        assert (result.per_run["b"] == scenario.grid.recorded).all()


def test_unusable_answers_fail_their_own_runs_alone(scenario, small):
    def spoilt(case):
        return jax.random.bernoulli(case.key)

    methods = {
        "sound": lambda case: jt.Estimate(records(case), suboptimality=spoilt(case)),
        "nan": lambda case: jnp.where(spoilt(case), jnp.nan, records(case)),
        "fraction": lambda case: jnp.where(spoilt(case), 0.9, 1.0) * records(case),
        "not ok": lambda case: jt.Estimate(records(case), ok=~spoilt(case)),
    }
    with pytest.warns(UserWarning, match="no usable answer") as caught:
        sound, *others = jt.sweep(scenario, methods, keep_runs=True, **small)
    bad = sound.per_run["suboptimality"]
    assert 0 < bad.sum() < 10
    assert len(caught) == 3
    assert sound.flagged_runs == {"suboptimality": bad.sum()}
    for result in others:
        assert (result.runs, result.failed_runs) == (10, bad.sum())
        assert result.mean_line_errors == pytest.approx(
            np.where(bad, 40, sound.per_run["line_errors"]).mean()
        )


class Unsteady(jt.Scenario):
    def case(self, key, samples):
        case = super().case(key, samples)
        return dataclasses.replace(case, converged=case.truth[:20].sum() % 2 == 0)


def test_runs_without_a_power_flow_are_left_out_and_counted(scenario, small, reference):
    with pytest.warns(UserWarning, match="did not converge"):
        (result,) = jt.sweep(Unsteady(scenario.grid, meters="field"), "random", keep_runs=True, **small)
    kept = reference[0].per_run["truth"][:, :20].sum(axis=1) % 2 == 0
    assert 0 < kept.sum() < 10
    assert (result.runs, result.unconverged_runs) == (kept.sum(), 10 - kept.sum())
    np.testing.assert_array_equal(result.per_run["run"], np.flatnonzero(kept))
    assert result.mean_line_errors == pytest.approx(reference[0].per_run["line_errors"][kept].mean())


def test_blas_has_one_thread_during_a_sweep_only(scenario, small):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    during = []
    with threadpool_limits(2, user_api="blas"):
        before = threads()
        jt.sweep(scenario, {"records": records}, progress=lambda *_: during.append(threads()), **small)
        assert threads() == before
    assert set().union(*during) <= {1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"methods": ["detaild"]}, 'did you mean "detailed"'),
        ({"methods": []}, "at least one method"),
        ({"methods": records}, "needs a name"),
        ({"methods": [records]}, "needs a name"),
        ({"methods": {"mine": 3}}, "neither"),
        ({"methods": {"mine": lambda case: jnp.ones(39)}}, r'"mine".*\(40,\).*\(39,\)'),
        ({"methods": {"mine": lambda case: None}}, "not a NoneType"),
        ({"methods": {"mine": lambda case: jt.Estimate(records(case), jnp.ones(40))}}, "one boolean"),
        ({"methods": {"mine": lambda case: jt.Estimate(records(case), relaxed=jnp.ones(3))}}, "relaxed"),
        ({"runs": 0}, "runs"),
        ({"runs": 2.5}, "whole number"),
        ({"samples": ()}, "sample count"),
        ({"samples": (6, 0)}, "samples"),
        ({"seed": 2**70}, "seed"),
        ({"chunk_size": 0}, "chunk size"),
        ({"batch_size": -1}, "batch size"),
    ],
)
def test_bad_input_names_its_cause(scenario, small, change, message):
    with pytest.raises(jt.InputError, match=message):
        jt.sweep(scenario, **{"methods": "random", **small, **change})


@pytest.mark.parametrize("method", ["simplified", jt.DetailedMethod(rounding="largest")])
def test_methods_that_need_every_meter_say_so(scenario, method):
    with pytest.raises(jt.InputError, match='"mine" needs a meter at every bus'):
        jt.sweep(jt.Scenario(scenario.grid, metered_share=0.5), {"mine": method})
