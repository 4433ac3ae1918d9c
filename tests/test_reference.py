"""The NumPy version that the benchmarks race against solves the same problem."""

import numpy as np

from benchmarks.reference import Data, Reference
from tests import examples, oracles


def test_its_gradients_are_the_papers():
    grid = examples.SMALL
    statistics = examples.statistics(grid)
    readings, b = examples.readings(grid, statistics), examples.inside(grid)
    moments = map(np.diag, oracles.moments(grid, statistics))
    data = Data(oracles.steps(grid, readings).T, *moments, np.full(grid.n_radial, 1e-9))
    reference = Reference(grid)
    for cost in (reference.simplified_cost(data), reference.detailed_cost(data)):
        expected = oracles.finite_differences(lambda b, cost=cost: cost(b)[0], b)
        np.testing.assert_allclose(cost(b)[1], expected, rtol=1e-5, atol=1e-6)
