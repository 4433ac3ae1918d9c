"""Forward and reverse derivatives against central differences."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose


def assert_true_derivatives(function, inputs, *, step=1e-4, reverse=True, tolerance=1e-6):
    """Move each input in turn along a random direction, each entry by about `step` times its size."""
    rng = np.random.default_rng(0)
    flat = jax.jit(lambda *inputs: ravel_pytree(function(*inputs))[0])
    forward = jax.jit(lambda tangents: jax.jvp(flat, inputs, tangents)[1])
    weights = rng.standard_normal(flat(*inputs).shape)
    gradients = jax.jit(jax.grad(lambda inputs: flat(*inputs) @ weights))(inputs) if reverse else None
    for index, value in enumerate(inputs):
        size = np.where(value == 0, 1e-3 * np.abs(value).max(), np.abs(value))
        direction = size * rng.standard_normal(value.shape)
        tangents = tuple(direction if i == index else np.zeros_like(each) for i, each in enumerate(inputs))
        after, before = (
            flat(*(each + sign * step * way for each, way in zip(inputs, tangents, strict=True)))
            for sign in (1, -1)
        )
        expected = np.asarray(after - before) / (2 * step)
        assert np.abs(expected).max() > 0
        assert_allclose(forward(tangents), expected, rtol=0, atol=tolerance * np.abs(expected).max())
        if reverse:
            slack = tolerance * np.linalg.norm(expected)
            assert_allclose(np.vdot(gradients[index], direction), expected @ weights, rtol=0, atol=slack)
