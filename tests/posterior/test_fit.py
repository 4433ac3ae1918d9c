"""The steps of a fit, against BFGS written out densely."""

import jax.numpy as jnp
import numpy as np

from jaxtopo.likelihoods.field.fit import Memory, _State, _with_next_step


def next_step(pairs, gradient):
    memory = Memory.blank(len(gradient))
    for pair in pairs:
        memory = memory.with_step(jnp.asarray(pair, dtype=float))
    blank = _State(*[None] * len(_State._fields))
    state = blank._replace(gradient=jnp.asarray(gradient, dtype=float), memory=memory, reach=1.0)
    return np.asarray(_with_next_step(state, lambda slope, _: slope).step)


def test_a_step_is_that_of_bfgs_on_the_last_twelve():
    rng = np.random.default_rng(0)
    hessian, gradient = np.diag(rng.uniform(0.5, 2, 20)), 0.1 * rng.standard_normal(20)
    pairs = [np.stack([step, hessian @ step]) for step in rng.standard_normal((15, 20))]
    step, change = pairs[-1]
    inverse = np.eye(20) * (step @ change) / (change @ change)
    for step, change in pairs[-12:]:
        without = np.eye(20) - np.outer(step, change) / (step @ change)
        inverse = without @ inverse @ without.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(next_step(pairs, gradient), -inverse @ gradient, rtol=1e-9)


def test_a_step_that_is_cut_to_size_still_goes_downhill():
    # The history points along a long valley. Cut back to a diagonal, that way would climb its side.
    gradient = np.array([-1.0, 2.0])
    assert next_step([[[100, 10], [0.01, 0]]], gradient) @ gradient < 0
