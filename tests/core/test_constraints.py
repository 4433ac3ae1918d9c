import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxtopo as jt
from tests import oracles


@jax.jit
def answers(y, scale, lower, upper, total):
    sets = jt.Box(lower, upper), jt.FixedSum(total, lower, upper)
    return [(each.project(y, scale), each.vertex(y)) for each in sets]


@pytest.mark.parametrize("seed", range(20))
def test_projections_and_vertices_match_scipy(seed):
    rng = np.random.default_rng(seed)
    lower, upper = np.sort(rng.choice([0, 0, 0.3, 1, 1], (2, 8)), axis=0)
    total = lower.sum() + (upper - lower).sum() * rng.uniform()
    # Rounding makes ties.
    y, scale = rng.normal(0.5, 1, 8).round(seed % 3), rng.uniform(0.2, 5, 8) ** (seed % 2)
    for (nearest, vertex), held in zip(answers(y, scale, lower, upper, total), (None, total), strict=True):
        expected = oracles.constrained_minimum(
            lambda b: np.sum((b - y) ** 2 / scale), lambda b: 2 * (b - y) / scale, lower, lower, upper, held
        )
        assert_allclose(nearest, expected, atol=1e-6)
        on_sum = {} if held is None else {"A_eq": np.ones((1, 8)), "b_eq": [held]}
        assert_allclose(y @ vertex, linprog(y, bounds=np.c_[lower, upper], **on_sum).fun, atol=1e-9)
        assert np.all((lower <= vertex) & (vertex <= upper + 1e-15))
        if held is not None:
            assert_allclose([nearest.sum(), vertex.sum()], held, atol=1e-12)


@pytest.mark.parametrize(
    ("y", "total", "expected"),
    [
        (np.arange(8.0), 0.0, np.zeros(8)),
        (np.arange(8.0), 8.0, np.ones(8)),
        (np.full(8, 3.0), 2.0, np.full(8, 0.25)),
        (1e9 * np.arange(8.0), 3.0, np.arange(8) > 4),
    ],
    ids=["none", "all", "ties", "far away"],
)
def test_edges_of_the_fixed_sum(y, total, expected):
    nearest, _ = answers(y, np.ones(8), np.zeros(8), np.ones(8), np.float64(total))[1]
    assert_allclose(nearest, expected, atol=1e-12)
