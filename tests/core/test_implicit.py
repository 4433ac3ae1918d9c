"""Derivatives of the relaxed solution against finite differences of whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtopo as jt
from tests import examples, oracles
from tests.examples import SMALL

TIGHT = jt.ProjectedGradient(tolerance=1e-10)


def with_jacobian(function, mode):
    return jax.jit(mode(lambda x: 2 * (function(x),), has_aux=True))


@pytest.mark.parametrize(
    ("model", "constraint", "mode"),
    [
        (jt.SimplifiedLikelihood, jt.FixedSum(SMALL.n_radial), jax.jacrev),
        (jt.DetailedLikelihood, jt.Box(), jax.jacfwd),
    ],
    ids=["simplified, fixed sum, reverse", "detailed, box, forward"],
)
def test_derivatives_by_prior_statistics_impedances_and_readings(model, constraint, mode):
    rng = np.random.default_rng(0)
    statistics = examples.statistics(SMALL)
    voltage = np.asarray(examples.readings(SMALL, statistics, noise=2e-9).voltage_pu)
    shapes = SMALL.n_lines, SMALL.n_buses, SMALL.impedance_pu.shape, voltage.shape
    by_prior, by_load, by_impedance, by_reading = (rng.normal(size=shape) for shape in shapes)

    def solved(t):
        loads = jt.LoadStatistics(statistics.p * (1 + t[1] * by_load), statistics.q, statistics.pq)
        readings = jt.Readings(voltage + 1e-4 * t[3] * by_reading)
        likelihood = model(
            SMALL, loads, readings, impedance_pu=SMALL.impedance_pu * (1 + t[2] * by_impedance)
        )
        prior = jt.BernoulliPrior(0.7 + 0.2 * t[0] * by_prior)
        solution = jt.minimize(likelihood + prior, 0.1 + 0.8 * SMALL.recorded, TIGHT, constraint)
        return jnp.append(solution.b, solution.value)

    function = with_jacobian(solved, mode)
    jacobian, answer = jax.device_get(function(np.zeros(4)))
    held = np.isin(answer[:-1], (0, 1))
    assert 0 < held.sum() < SMALL.n_lines - 1
    assert np.abs(jacobian[:-1]).max(axis=0).min() > 1e-3
    expected = oracles.finite_differences(lambda t: function(t)[1], np.zeros(4))
    assert_allclose(jacobian, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("solver", [TIGHT, jt.ProjectedNewton()], ids=["spectral", "newton"])
def test_derivatives_by_the_total_and_the_bounds_in_a_batch(solver):
    def solved(t):
        centre = jnp.array([-1, 0.3, 0.5, 2]).at[1].add(t[0])
        constraint = jt.FixedSum(*t[1:])
        return jt.minimize(lambda b: jnp.sum((b - centre) ** 2), np.zeros(4), solver, constraint).b

    jacobians = jax.jit(jax.vmap(jax.jacrev(solved)))(np.array([[0, 2, 0.1, 0.9], [0.1, 1.9, 0, 1]]))
    expected = [[0, 0, 1, 0], [0.5, 0.5, -0.5, -0.5], [-0.5, 0.5, -0.5, -0.5], [0, 0, 0, 1]]
    assert_allclose(jacobians, [expected, expected], atol=1e-9)


def test_a_vertex_does_not_move():
    def solved(slope):
        return jt.minimize(lambda b: slope @ b, np.zeros(3), TIGHT, jt.FixedSum(2)).b

    assert_allclose(jax.jit(jax.jacfwd(solved))(np.array([1.0, 3.0, 2.0])), 0, atol=1e-12)


def test_a_flat_direction_leaves_the_rest_right():
    def total(t):
        return jt.minimize(lambda b: (b.sum() - t) ** 2, np.full(2, 0.3), TIGHT).b.sum()

    assert_allclose(jax.jit(jax.grad(total))(1.2), 1)
