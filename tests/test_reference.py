"""The NumPy version that the benchmarks race against solves the same problem."""

from functools import cache

import numpy as np
from scipy.special import softmax

from benchmarks.reference import Data, Reference
from benchmarks.reference_chains import chain, tree_cost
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


def test_its_chain_draws_from_the_detailed_likelihood():
    grid, statistics = examples.SMALL, examples.statistics(examples.SMALL)
    readings, trees = examples.readings(grid, statistics, samples=1, noise=1e-7), oracles.topologies(grid)
    moments = map(np.diag, oracles.moments(grid, statistics))
    data = Data(oracles.steps(grid, readings).T, *moments, np.full(grid.n_radial, 1e-7))
    costs = [oracles.detailed_cost(grid, statistics, readings, b, noise=1e-7) for b in trees]
    draws = chain(grid, cache(tree_cost(grid, data)), 10_000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=0), softmax(np.negative(costs)) @ trees, atol=0.02)
