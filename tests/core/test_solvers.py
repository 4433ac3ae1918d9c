import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from tests import examples, oracles
from tests.examples import SMALL

LINES, TOTAL = SMALL.n_lines, SMALL.n_radial
START = np.full(LINES, 0.5)
BUDGET = 4000

# Each with the error in b that it should reach.
SOLVERS = {
    "spectral": (jt.ProjectedGradient(), 1e-5),
    "scaled": (jt.ProjectedGradient(curvature=np.linspace(5, 50, LINES), tolerance=1e-7), 1e-5),
    "fixed step": (jt.ProjectedGradient(step=2e-3), 1e-5),
    "frank-wolfe": (jt.FrankWolfe(), 2e-2),
    "frank-wolfe schedule": (jt.FrankWolfe(line_search=False, tolerance=0.05), 2e-2),
    "newton": (jt.ProjectedNewton(), 1e-5),
    "adam": (jt.OptaxSolver(optax.adam(0.01)), 1e-5),
}


@functools.cache
def convex(seed):
    statistics = examples.statistics(SMALL, seed=seed)
    given = SMALL, statistics, examples.readings(SMALL, statistics, noise=2e-8, seed=seed)
    return given, jt.SimplifiedLikelihood(*given)


def solve(name, objective, constraint):
    return jt.minimize(objective, START, SOLVERS[name][0], constraint, max_evaluations=BUDGET, trace=True)


def reference(given, lower, upper, total):
    cost, gradient = (
        functools.partial(f, *given) for f in (oracles.simplified_cost, oracles.simplified_gradient)
    )
    b = oracles.constrained_minimum(cost, gradient, START, np.maximum(lower, 1e-9), upper, total)
    # SciPy ends a few 1e-9 off its constraints, where the slopes are in the hundreds.
    b = np.where(b - lower < 1e-7, lower, np.where(upper - b < 1e-7, upper, b))
    b[np.minimum(b - lower, upper - b).argmax()] += total - b.sum()
    return b, cost(b)


def fixed_sum(lower=0.0, upper=1.0):
    return jt.FixedSum(TOTAL, np.broadcast_to(lower, LINES), np.broadcast_to(upper, LINES))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("seed", "pinned"), [(0, False), (1, False), (2, True)])
def test_every_solver_finds_scipys_optimum(name, seed, pinned):
    given, likelihood = convex(seed)
    lower, upper = np.eye(LINES)[7] * pinned, 1 - np.eye(LINES)[1] * pinned * 0.8
    solution = solve(name, likelihood, fixed_sum(lower, upper))
    b, least = reference(given, lower, upper, TOTAL)
    assert solution.converged
    assert_allclose(solution.b, b, atol=SOLVERS[name][1])
    assert solution.value - solution.gap - 1e-7 <= least <= solution.value + 1e-7
    assert solution.gap < 0.06


@pytest.mark.parametrize("name", SOLVERS)
def test_the_trace_holds_feasible_iterates_and_their_costs(name):
    given, likelihood = convex(0)
    solution = jax.device_get(solve(name, likelihood, fixed_sum()))
    trace = solution.trace
    assert_allclose(trace.b[0], TOTAL / LINES)
    assert_allclose(trace.b.sum(axis=1), TOTAL)
    assert trace.b.min() >= -1e-15 and trace.b.max() <= 1 + 1e-15
    assert (trace.b[solution.evaluations - 1 :] == solution.b).all()
    assert 0 < np.diff(trace.b, axis=0).any(axis=1).sum() <= solution.iterations < solution.evaluations
    for row in (0, solution.evaluations // 2, -1):
        assert_allclose(trace.value[row], oracles.simplified_cost(*given, trace.b[row]), rtol=1e-9)


def test_the_first_steps_are_the_papers():
    given, likelihood = convex(0)
    b = np.full(LINES, TOTAL / LINES)
    gradient = oracles.simplified_gradient(*given, b)
    stepped = solve("fixed step", likelihood, fixed_sum()).trace.b[1]
    y = b - 2e-3 * gradient
    nearest = oracles.constrained_minimum(lambda b: (b - y) @ (b - y), lambda b: 2 * (b - y), b, 0, 1, TOTAL)
    assert_allclose(stepped, nearest, atol=1e-7)
    vertex = gradient <= np.sort(gradient)[TOTAL - 1]
    assert_allclose(
        solve("frank-wolfe schedule", likelihood, fixed_sum()).trace.b[1], b + (vertex - b) * 2 / 3
    )


def test_newton_needs_few_evaluations():
    newton, spectral = (solve(name, convex(0)[1], fixed_sum()).evaluations for name in ("newton", "spectral"))
    assert newton <= 12 < spectral


def barrier(b):
    """Infinite at 0, where a long step lands. On the unit box its minimum is at 1/20, 1/2 and 1."""
    return jnp.array([20.0, 2.0, 0.5]) @ b - jnp.log(b).sum()


@pytest.mark.parametrize(
    "solver",
    [
        jt.ProjectedGradient(),
        jt.FrankWolfe(tolerance=1e-3),
        jt.ProjectedNewton(),
        jt.ProjectedNewton(hessian=lambda b: jnp.diag(1.5 / b**2)),
        jt.OptaxSolver(optax.adam(0.1)),
        jt.OptaxSolver(optax.lbfgs()),
    ],
    ids=["spectral", "frank-wolfe", "newton", "own hessian", "adam", "lbfgs"],
)
def test_solvers_step_back_from_an_infinite_cost_on_a_box(solver):
    solution = jt.minimize(barrier, np.full(3, 0.4), solver)
    assert solution.converged
    assert_allclose(solution.b, [0.05, 0.5, 1], atol=2e-3)


def test_newton_leaves_a_concave_region():
    solution = jt.minimize(lambda b: jnp.cos(4 * b).sum(), np.array([0.05, 0.2, 1]), jt.ProjectedNewton())
    assert_allclose(solution.b, np.pi / 4, atol=1e-6)


@pytest.mark.parametrize("name", ["spectral", "frank-wolfe", "newton", "adam"])
def test_bad_runs_get_a_status_and_spoil_no_other(name):
    def run(centre, total):
        return jt.minimize(
            lambda b: jnp.sum((b - centre) ** 2), np.zeros(3), SOLVERS[name][0], jt.FixedSum(total)
        )

    centres = np.array([[0.1, 0.5, 0.7], [np.nan, 0, 0], [0.1, 0.5, 0.7]])
    batch = jax.jit(jax.vmap(run))(centres, np.array([1.0, 1.0, 4.0]))
    assert_array_equal(batch.status, [jt.Status.CONVERGED, jt.Status.NOT_FINITE, jt.Status.INFEASIBLE])
    assert_allclose(batch.b[0], [0, 0.4, 0.6], atol=3 * SOLVERS[name][1])
    assert np.isfinite(batch.b).all()


def test_a_spent_budget_is_reported_with_its_stationarity():
    solution = jt.minimize(barrier, np.full(3, 0.4), max_evaluations=3)
    b = np.asarray(solution.b)
    assert (solution.status, solution.evaluations) == (jt.Status.MAX_EVALUATIONS, 3)
    assert_allclose(solution.stationarity, np.abs(b - np.clip(b - [20, 2, 0.5] + 1 / b, 0, 1)).max())
    assert "max_evaluations" in jt.Status(int(solution.status)).advice


def test_a_cost_that_is_finite_only_at_the_start_stalls():
    solution = jt.minimize(lambda b: b.sum() + jnp.where(b.any(), jnp.nan, -2 * b.sum()), np.zeros(3))
    assert solution.status == jt.Status.STALLED
    assert_array_equal(solution.b, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("budget", [3, 300])
def test_the_suboptimality_bound_holds_even_when_stopped_early(seed, budget):
    given, likelihood = convex(seed)
    solution = jt.minimize(likelihood, START, None, fixed_sum(), max_evaluations=budget)
    costs = np.array([oracles.simplified_cost(*given, b) for b in oracles.topologies(SMALL)])
    assert np.all(solution.suboptimality(costs) >= costs - costs.min())
    if solution.converged:
        assert_allclose(solution.suboptimality(costs), costs - reference(given, 0, 1, TOTAL)[1], atol=1e-3)
