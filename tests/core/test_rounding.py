import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import chisquare

import jaxtopo as jt
from jaxtopo.physics.trees import is_connected
from tests import examples, oracles
from tests.examples import AWKWARD, NO_LOOPS, SMALL


def test_the_largest_entries_and_the_threshold():
    b = np.array([0.2, 0.9, 0.5, 0.5, 0.1])
    largest = jax.jit(jt.round_to_largest)
    assert_array_equal(largest(b, 3), [0, 1, 1, 1, 0])
    assert [largest(b, count).sum() for count in range(6)] == list(range(6))
    assert_array_equal(jax.jit(jt.round_by_threshold)(b, 0.2), [0, 1, 1, 1, 0])


@pytest.mark.parametrize(("grid", "extra"), [(SMALL, 0), (SMALL, 2), (AWKWARD, 0), (NO_LOOPS, 0)])
def test_the_tree_is_the_heaviest_connected_topology(grid, extra):
    weights = np.random.default_rng(0).normal(size=(100, grid.n_lines))
    weights[50:] = weights[50:].round()
    every = oracles.topologies(grid, extra)
    rounded = np.asarray(jax.jit(jax.vmap(lambda b: jt.round_to_tree(grid, b, extra_lines=extra)))(weights))
    assert set(map(tuple, rounded)) <= set(map(tuple, every))
    np.testing.assert_allclose((rounded * weights).sum(axis=1), (weights @ every.T).max(axis=1), atol=1e-12)


def test_connectivity_of_every_subset():
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=AWKWARD.n_lines)))
    actual = jax.jit(jax.vmap(functools.partial(is_connected, AWKWARD)))(subsets)
    assert_array_equal(actual, [oracles.is_connected(AWKWARD, b) for b in subsets])


@pytest.mark.parametrize("extra", [0, 1])
def test_sampling_keeps_the_best_feasible_draw(extra):
    @jax.jit
    def rounded(b, slope):
        return jt.round_by_sampling(jax.random.key(0), SMALL, b, lambda b: slope @ b, extra_lines=extra)

    every, mean = oracles.topologies(SMALL, extra), np.append(np.full(SMALL.n_lines - 1, 0.7), 1)
    for slope in np.random.default_rng(0).normal(size=(5, SMALL.n_lines)):
        assert_array_equal(rounded(mean, slope), every[np.argmin(every @ slope)])
        assert_array_equal(rounded(every[4], slope), every[4])
    faint = 1e-6 * examples.inside(SMALL)
    assert_array_equal(rounded(faint, mean), every[np.argmax(every @ faint)])


def drawn_counts(grid, **settings):
    keys = jax.random.split(jax.random.key(0), 10_000)
    drawn = jax.jit(jax.vmap(lambda key: jt.random_topology(key, grid, **settings)))(keys)
    return np.unique(np.asarray(drawn), axis=0, return_counts=True)


@pytest.mark.parametrize("grid", [SMALL, AWKWARD])
def test_random_trees_are_uniform(grid):
    drawn, counts = drawn_counts(grid)
    assert_array_equal(drawn, np.unique(oracles.topologies(grid), axis=0))
    assert len(drawn) == grid.count_trees()
    assert chisquare(counts).pvalue > 0.001


def test_random_meshes_are_uniform_trees_with_random_lines_closed():
    drawn, counts = drawn_counts(SMALL, extra_lines=1)
    assert_array_equal(drawn, np.unique(oracles.topologies(SMALL, 1), axis=0))
    trees_within = (drawn @ oracles.topologies(SMALL).T == SMALL.n_radial).sum(axis=1)
    assert chisquare(counts, trees_within * counts.sum() / trees_within.sum()).pvalue > 0.001


def test_only_switches_open_on_request():
    grid = jt.feeder("ieee123")
    drawn, counts = drawn_counts(grid, switches_only=True)
    assert drawn[:, ~grid.switch & grid.recorded].all()
    assert len(drawn) > 1 and all(oracles.is_connected(grid, b) for b in drawn)
    assert chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(("name", "sizes"), [("ieee37", (36, 40, 14_484)), ("ieee123", (127, 128, 420_185))])
def test_the_bundled_feeders(name, sizes):
    grid = jt.feeder(name)
    assert (grid.n_buses, grid.n_lines, grid.count_trees()) == sizes
    assert round(np.linalg.det(oracles.laplacian(grid, np.ones(grid.n_lines)))) == sizes[2]
    assert grid.recorded.sum() == grid.n_radial and oracles.is_connected(grid, grid.recorded)
