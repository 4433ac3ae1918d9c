"""Values and gradients against the paper's dense formulas."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxtopo as jt
from tests import examples, oracles
from tests.examples import SMALL

MODELS = ("simplified", "detailed", "meshed")
NOISE = 1e-9


def build(model, grid, statistics, readings, noise):
    if model == "simplified":
        return jt.SimplifiedLikelihood(grid, statistics, readings)
    kind = jt.MeshedLikelihood if model == "meshed" else jt.DetailedLikelihood
    return kind(grid, statistics, readings, noise_variance=noise)


def dense(model, grid, statistics, readings, noise, b):
    if model == "simplified":
        return oracles.simplified_cost(grid, statistics, readings, b)
    return oracles.detailed_cost(grid, statistics, readings, b, noise=noise, meshed=model == "meshed")


@eqx.filter_jit
def values(grid, statistics, readings, noise, b):
    return [build(model, grid, statistics, readings, noise)(b) for model in MODELS]


@eqx.filter_jit
def value_and_gradient(model, grid, statistics, readings, noise, b):
    return jax.value_and_grad(build(model, grid, statistics, readings, noise))(b)


def problem(grid=SMALL, *, noise=NOISE, samples=5, seed=0, **loads):
    """By default there are fewer samples than buses, and each meter has its own noise."""
    statistics = examples.statistics(grid, seed=seed, **loads)
    noise = noise * np.linspace(0.5, 2, grid.n_buses)
    return (
        grid,
        statistics,
        examples.readings(grid, statistics, samples=samples, noise=noise, seed=seed),
        noise,
    )


def test_the_oracle_is_scipys_density():
    grid, statistics, readings, noise = problem(full=True)
    b = examples.inside(grid)
    x = oracles.sensitivities(grid, b)[1]
    for model, sigma in (
        ("detailed", oracles.covariance(grid, statistics, b, noise=noise)),
        ("simplified", x @ oracles.alpha_covariance(grid, statistics) @ x),
    ):
        expected = -multivariate_normal(cov=sigma).logpdf(oracles.steps(grid, readings)).sum()
        assert_allclose(dense(model, grid, statistics, readings, noise, b), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "grid",
    [SMALL, examples.AWKWARD, examples.IDEAL_SWITCH, examples.NO_LOOPS, examples.large_grid()],
    ids=["two sources", "parallel and disjoint", "zero impedance", "no loops", "300 buses"],
)
def test_values_are_negative_log_densities(grid):
    given = problem(grid)
    for b in (examples.inside(grid), 1.0 * grid.recorded, np.ones(grid.n_lines)):
        assert_allclose(values(*given, b), [dense(model, *given, b) for model in MODELS], rtol=1e-7)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("noise", [0.0, NOISE])
def test_full_covariances_on_every_tree_and_between(model, noise):
    given = problem(full=True, noise=noise)
    for b in [*oracles.topologies(SMALL), *oracles.topologies(SMALL, 1), examples.inside(SMALL)]:
        assert_allclose(value_and_gradient(model, *given, b)[0], dense(model, *given, b), rtol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_gradients_match_finite_differences_even_at_exact_zeros(model):
    given = problem(full=True)
    for b in (examples.inside(SMALL), *oracles.topologies(SMALL)[::9]):
        expected = oracles.finite_differences(lambda b: dense(model, *given, b), b, 1e-6)
        assert_allclose(value_and_gradient(model, *given, b)[1], expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_lemma_1_and_the_simplified_gradient(seed):
    *given, noise = problem(full=True, seed=seed)
    b = examples.inside(SMALL, seed)
    detailed, simplified = (value_and_gradient(m, *given, noise, b)[1] for m in ("detailed", "simplified"))
    assert_allclose(detailed, oracles.lemma_1(*given, b, noise=noise), rtol=1e-7)
    assert_allclose(simplified, oracles.simplified_gradient(*given, b), rtol=1e-7)


def test_sensitivities_and_the_corrected_meshed_derivative():
    def both(b):
        meshed = jax.jacfwd(lambda b: jt.voltage_sensitivities(SMALL, b, meshed=True)[0])(b)
        return jt.voltage_sensitivities(SMALL, b), jt.voltage_sensitivities(SMALL, b, meshed=True), meshed

    b, keep = examples.inside(SMALL), np.ix_(~SMALL.source, ~SMALL.source)
    radial, meshed, derivative = jax.device_get(jax.jit(both)(b))
    expected = (*oracles.sensitivities(SMALL, b), *oracles.sensitivities(SMALL, b, meshed=True))
    for actual, matrix in zip((*radial, *meshed), expected, strict=True):
        assert_allclose(actual[keep], matrix, rtol=1e-10)
        assert not actual[SMALL.source].any()
    for line in range(SMALL.n_lines):
        assert_allclose(derivative[keep][..., line], oracles.meshed_derivative(SMALL, b, line), atol=1e-12)


def test_the_meshed_model_is_the_radial_one_on_trees_only():
    given = problem()
    _, detailed, meshed = values(*given, oracles.topologies(SMALL)[3])
    assert_allclose(meshed, detailed, rtol=1e-10)
    _, detailed, meshed = values(*given, examples.inside(SMALL))
    assert abs(meshed - detailed) > 1e-3


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(5))
def test_lemma_2_the_truth_minimizes_the_cost_of_its_own_covariance(model, seed):
    rng = np.random.default_rng(seed)
    statistics, noise = examples.statistics(SMALL, full=True, seed=seed), np.full(SMALL.n_buses, NOISE)
    truth = rng.choice(oracles.topologies(SMALL, extra_lines=int(model != "detailed")))
    sigma = oracles.covariance(SMALL, statistics, truth, noise=noise, meshed=model == "meshed")
    if model == "simplified":
        x = oracles.sensitivities(SMALL, truth)[1]
        sigma = x @ oracles.alpha_covariance(SMALL, statistics) @ x
    readings = examples.readings_of(SMALL, np.linalg.cholesky(len(sigma) * sigma).T)

    least, gradient = value_and_gradient(model, SMALL, statistics, readings, noise, truth)
    assert_allclose(gradient, 0, atol=1e-6)
    near = np.clip(truth + rng.normal(0, 0.03, (20, SMALL.n_lines)), 0, 1)
    for b in [*near, *rng.uniform(size=(20, SMALL.n_lines)), *oracles.topologies(SMALL)]:
        assert value_and_gradient(model, SMALL, statistics, readings, noise, b)[0] >= least - 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_lemma_3_the_simplified_cost_lies_above_its_tangents(seed):
    given = problem(full=True, seed=seed)
    for b, other in np.random.default_rng(seed).uniform(0.01, 3, (30, 2, SMALL.n_lines)):
        value, gradient = value_and_gradient("simplified", *given, b)
        assert value_and_gradient("simplified", *given, other)[0] > value + gradient @ (other - b)


def test_lemma_3_is_not_strict_with_parallel_lines():
    grid = examples.AWKWARD
    given, b, trade = problem(grid), np.full(grid.n_lines, 0.5), np.zeros(grid.n_lines)
    trade[1:3] = 10 * grid.impedance_pu[1, 1:3] * [1, -1]
    assert_allclose(values(*given, b + trade)[0], values(*given, b)[0], rtol=1e-12)


def test_unloaded_buses_are_exact_with_noise():
    given, b = problem(unloaded="be"), examples.inside(SMALL)
    assert_allclose(values(*given, b)[1:], [dense(model, *given, b) for model in MODELS[1:]], rtol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_unloaded_buses_without_noise_still_point_to_the_truth(model):
    given, trees = problem(full=True, unloaded="be", noise=0.0), oracles.topologies(SMALL)
    costs, gradients = zip(*(value_and_gradient(model, *given, b) for b in trees), strict=True)
    assert np.isfinite(gradients).all()
    assert_allclose(trees[np.argmin(costs)], SMALL.recorded)


@pytest.mark.parametrize("model", MODELS)
def test_cutting_a_bus_off_costs_much_and_the_gradient_leads_back(model):
    given, truth = problem(full=True), 1.0 * SMALL.recorded
    value, gradient = value_and_gradient(model, *given, np.append(truth[:-1], 0))
    assert value_and_gradient(model, *given, truth)[0] + 30 < value < np.inf
    assert -np.inf < gradient[-1] < 0


@pytest.mark.parametrize("ratio", ["median", 1.7])
def test_the_common_ratio(ratio):
    grid, statistics, readings, _ = problem()
    b, alpha = examples.inside(grid), np.median(np.divide(*grid.impedance_pu)) if ratio == "median" else ratio
    actual = jax.jit(lambda b: jt.SimplifiedLikelihood(grid, statistics, readings, ratio=ratio)(b))(b)
    assert_allclose(actual, oracles.simplified_cost(grid, statistics, readings, b, ratio=alpha), rtol=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_jvp_and_hessian(model):
    given, b, direction = problem(full=True), examples.inside(SMALL), examples.inside(SMALL, 1)

    @jax.jit
    def derivatives(b):
        cost = build(model, *given)
        return jax.jvp(cost, (b,), (direction,))[1], jax.hessian(cost)(b)

    slope, hessian = derivatives(b)
    assert_allclose(slope, value_and_gradient(model, *given, b)[1] @ direction, rtol=1e-9)
    expected = oracles.finite_differences(lambda b: value_and_gradient(model, *given, b)[1], b)
    assert_allclose(hessian, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_check_objective_passes(model):
    jt.check_objective(eqx.filter_jit(build)(model, *problem()), SMALL)


@pytest.mark.parametrize("full", [False, True])
def test_statistics_from_a_history(full):
    p, q = np.random.default_rng(0).normal(size=(2, 20, 3))
    actual = jt.LoadStatistics.from_history(p, q, full=full)
    p, q = np.diff(p, axis=0), np.diff(q, axis=0)
    for moment, expected in zip((actual.p, actual.q, actual.pq), (p.T @ p, q.T @ q, p.T @ q), strict=True):
        assert_allclose(moment, (expected if full else np.diag(expected)) / 19)
