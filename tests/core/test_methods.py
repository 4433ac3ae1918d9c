import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from jaxtopo.io.meters import import_households
from tests import examples, oracles
from tests.examples import SMALL

TREES = oracles.topologies(SMALL)


@eqx.filter_jit
def estimate(method, case):
    return method(dataclasses.replace(case, truth=None))


@eqx.filter_jit
def estimate_all(method, cases):
    return jax.lax.map(functools.partial(estimate, method), cases)


@functools.cache
def small_case():
    return eqx.filter_jit(jt.Scenario.case)(jt.Scenario(SMALL), jax.random.key(0), 200)


def case_on(truth, seed=0):
    statistics = examples.statistics(SMALL, seed=seed)
    readings = examples.readings(SMALL, statistics, samples=200, b=truth, seed=seed)
    return dataclasses.replace(
        small_case(), load_statistics=statistics, readings=readings, key=jax.random.key(seed)
    )


def line_errors(method, cases):
    found = estimate_all(jt.method(method), cases)
    assert np.all(found.ok) and np.all(cases.converged)
    return np.sum(np.asarray(found.b) != np.asarray(cases.truth), axis=1).mean()


@pytest.mark.parametrize("feeder", ["ieee37", "ieee123"])
def test_accuracy_on_measured_homes_with_fewer_samples_than_buses(data, feeder):
    homes = jt.Households(import_households(data / "data/households/ausnet/p_kw.csv").p_kw, 5)
    cases = jt.simulate(jax.random.key(1), jt.feeder(feeder), runs=50, samples=12, households=homes)
    assert line_errors("simplified", cases) <= 0.7
    assert line_errors("detailed", cases) <= 0.3
    assert line_errors("random", cases) > 6


def test_accuracy_on_meshes_with_built_in_homes():
    cases = jt.simulate(jax.random.key(1), jt.feeder("ieee37"), runs=50, samples=50, extra_lines=2)
    assert line_errors("map", cases) <= 0.5
    assert line_errors("detailed", cases) <= 0.3


def test_the_variance_tree_is_the_lightest_tree():
    for seed, truth in enumerate(TREES[::8]):
        case = case_on(truth, seed)
        variance = np.mean((oracles.steps(SMALL, case.readings) @ oracles.incidence(SMALL).T) ** 2, axis=0)
        assert_array_equal(estimate(jt.method("variance-tree"), case).b, TREES[np.argmin(TREES @ variance)])


def test_the_inverse_covariance_finds_the_tree_from_the_ensemble_covariance():
    grid = jt.Grid([dataclasses.replace(bus, source=bus.name == "s") for bus in SMALL.buses], SMALL.lines)
    for truth in oracles.topologies(grid):
        # With X for R and equal loads, the precision is the squared Laplacian that the scheme assumes.
        readings = examples.readings_of(grid, 1e-3 * oracles.sensitivities(grid, truth)[1])
        case = dataclasses.replace(small_case(), grid=grid, readings=readings)
        assert_array_equal(estimate(jt.method("inverse-covariance"), case).b, truth)


@pytest.mark.parametrize(
    "method",
    [
        jt.SimplifiedMethod(rounding="sampling"),
        jt.SimplifiedMethod(rounding="largest"),
        jt.MapMethod(start="random", likelihood="simplified", threshold=0.4),
    ],
    ids=["sampling", "largest", "random start"],
)
def test_other_settings_find_the_truth(method):
    for seed, truth in enumerate(TREES[::8]):
        case = case_on(truth, seed)
        found = estimate(method, case)
        assert_array_equal(found.b, truth)
        if found.suboptimality is not None:
            cost = functools.partial(oracles.simplified_cost, SMALL, case.load_statistics, case.readings)
            assert_allclose(found.suboptimality, cost(truth) - cost(np.asarray(found.relaxed)), rtol=0.02)


@pytest.mark.parametrize("method", [jt.DetailedMethod, jt.MapMethod])
def test_priors_and_pins_overrule_the_data(method):
    pins = jt.BernoulliPrior(np.array([0.5, 0, 0.5, 0.5, 0.5, 0.5, 0.5, 1, 0.5, 0.5]))
    found = estimate(method(prior=pins + (lambda b: -1e7 * b[8])), case_on(1.0 * SMALL.recorded))
    assert found.ok
    assert_array_equal(np.asarray(found.b)[[1, 7, 8]], [0, 1, 1])


@pytest.mark.parametrize("name", ["simplified", "inverse-covariance"])
def test_a_run_with_a_gap_is_flagged_and_spoils_no_other(name):
    case = case_on(TREES[0])
    voltages = np.stack(2 * [case.readings.voltage_pu])
    voltages[1, 3, SMALL.bus_index("c")] = np.nan

    def run(voltage):
        return jt.method(name)(dataclasses.replace(case, readings=jt.Readings(voltage)))

    found = jax.jit(jax.vmap(run))(jnp.asarray(voltages))
    assert_array_equal(found.ok, [True, False])
    assert_array_equal(found.b[0], TREES[0])
    assert np.isfinite(found.b).all()
