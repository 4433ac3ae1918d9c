"""Search and enumeration on cheap objectives, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxtopo as jt
from jaxtopo.solvers.quasi_newton import quasi_newton
from tests import examples, oracles

pytestmark = pytest.mark.usefixtures("quick_compiles")


class Quadratic(jt.Cost):
    matrix: jax.Array

    def __call__(self, b):
        return (1 - b) @ self.matrix @ (1 - b)


def quadratic(grid, seed, coupling=0.3):
    rng = np.random.default_rng(seed)
    lines = grid.n_lines
    return Quadratic(
        jnp.asarray(np.diag(rng.normal(0, 1, lines)) + coupling * rng.normal(0, 1, (lines, lines)))
    )


def every(grid, meshed):
    return np.vstack([oracles.topologies(grid, extra) for extra in range(grid.n_loops * meshed + 1)])


def costs(objective, topologies):
    return np.einsum("ti,ij,tj->t", 1 - topologies, objective.matrix, 1 - topologies)


@pytest.mark.parametrize("grid", [examples.SMALL, examples.AWKWARD], ids=["small", "awkward"])
@pytest.mark.parametrize("meshed", [False, True])
def test_search_finds_the_optimum(grid, meshed):
    topologies = every(grid, meshed)
    for seed in range(10):
        objective = quadratic(grid, seed)
        starts = 2 * np.random.default_rng(seed).random((12, grid.n_lines))
        found = jt.search(grid, objective, starts, meshed=meshed)
        np.testing.assert_array_equal(found, topologies[costs(objective, topologies).argmin()])


def test_search_keeps_to_pins():
    grid = examples.SMALL
    objective, topologies = quadratic(grid, 0), every(grid, False)
    free = topologies[costs(objective, topologies).argmin()]
    probability = np.full(grid.n_lines, 0.5)
    opened, closed = np.flatnonzero(free == 0)[0], np.flatnonzero((free == 1) & grid.on_loop)[0]
    probability[[opened, closed]] = 1, 0
    allowed = topologies[(topologies[:, opened] == 1) & (topologies[:, closed] == 0)]
    starts = np.random.default_rng(0).random((12, grid.n_lines))
    found = jt.search(grid, objective + jt.BernoulliPrior(probability), starts)
    np.testing.assert_array_equal(found, allowed[costs(objective, allowed).argmin()])


@pytest.mark.parametrize("meshed", [False, True])
def test_probabilities_are_those_of_summing_over_every_topology(meshed):
    grid = examples.SMALL
    topologies = every(grid, meshed)
    for seed in range(5):
        objective = quadratic(grid, seed)
        weights = scipy.special.softmax(-costs(objective, topologies))
        found = jt.posterior(objective, grid=grid, meshed=meshed, expansions=128)
        best = np.argsort(-weights)[:6]
        np.testing.assert_allclose(found.probability, weights @ topologies, atol=0.02 if meshed else 3e-3)
        np.testing.assert_allclose(found.weights, weights[best], atol=3e-3)
        np.testing.assert_array_equal(found.topologies, topologies[best])


def test_many_doubtful_loops_need_no_enumeration_of_their_product():
    grid = examples.grid_of(" ".join(f"s-a{i} s-a{i}" for i in range(20)))
    found = jt.posterior(Quadratic(jnp.zeros((40, 40))), grid=grid, expansions=2)
    np.testing.assert_allclose(found.probability, 0.5)
    np.testing.assert_allclose(found.weights, 0.5**20)


def test_a_grid_without_loops_has_one_topology():
    grid = examples.NO_LOOPS
    np.testing.assert_array_equal(jt.search(grid, quadratic(grid, 0), np.zeros(3)), 1)
    readings = jt.Readings(0.99 + 0.002 * np.random.default_rng(0).standard_normal((9, grid.n_buses)))
    np.testing.assert_array_equal(jt.posterior(jt.RadialFieldLikelihood(grid, None, readings)).probability, 1)


def test_weighing_differentiates_by_the_cost():
    objective = quadratic(examples.SMALL, 0)

    @jax.jit
    def probability(weights):
        return jt.posterior(objective, lambda b: weights @ b, grid=examples.SMALL).probability

    zero = np.zeros(examples.SMALL.n_lines)
    slopes = jax.jacrev(probability)(zero)
    assert np.abs(slopes).max() > 0.1
    np.testing.assert_allclose(slopes, oracles.finite_differences(probability, zero), atol=1e-7)


def test_the_quasi_newton_method_finds_scipys_minimum_and_gives_up_on_a_ceiling_below_it():
    matrix = np.random.default_rng(0).standard_normal((30, 12))

    def function(x):
        return jnp.sum(jnp.log(jnp.cosh(matrix @ x - 1)))

    best = scipy.optimize.minimize(function, np.zeros(12), jac=jax.grad(function), tol=1e-10)
    run = jax.jit(
        lambda ceiling: quasi_newton(
            function, jnp.zeros(12), jnp.ones(12), steps=200, tolerance=1e-12, ceiling=ceiling
        )
    )
    assert run(np.inf).converged and not run(best.fun - 5).converged
    np.testing.assert_allclose(run(np.inf).point, best.x, atol=1e-5)
