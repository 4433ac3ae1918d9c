import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxtopo as jt
from tests import examples
from tests.examples import SMALL

PROBABILITY = examples.inside(SMALL)
LAST = 1.0 * SMALL.recorded
PAIRS = [("l0", "l3"), ("l7", "l2")]

# Each with its negative log-probability on topologies, up to a constant.
PRIORS = {
    "bernoulli": (jt.BernoulliPrior(PROBABILITY), lambda b: -stats.bernoulli.logpmf(b, PROBABILITY).sum()),
    "count": (jt.CountPrior(7, 0.5), lambda b: -stats.norm.logpdf(b.sum(), 7, 0.5)),
    "interlock": (jt.InterlockPrior(SMALL, PAIRS, [2, 3]), lambda b: 2 * (b[0] == b[3]) + 3 * (b[7] == b[2])),
    "together": (jt.TogetherPrior(SMALL, PAIRS), lambda b: 5 * (b[0] != b[3]) + 5 * (b[7] != b[2])),
    "last state": (
        jt.LastStatePrior(LAST, 0.1),
        lambda b: -stats.bernoulli.logpmf(1 * (b != LAST), 0.1).sum(),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_are_negative_log_probabilities(name):
    prior, expected = PRIORS[name]
    topologies = 1.0 * np.random.default_rng(0).integers(0, 2, (30, SMALL.n_lines))
    offsets = jax.jit(jax.vmap(prior))(topologies) - np.array([expected(b) for b in topologies])
    assert_allclose(offsets, offsets[0], atol=1e-10)


@pytest.mark.parametrize("name", PRIORS)
def test_check_objective_passes(name):
    jt.check_objective(PRIORS[name][0], SMALL)


@pytest.mark.parametrize("name", PRIORS)
def test_a_b_of_the_wrong_length_is_refused(name):
    with pytest.raises(jt.InputError, match=r"b must have shape"):
        PRIORS[name][0](np.ones((2, 3)) if name == "count" else np.ones(3))


def test_costs_add_to_plain_functions_on_either_side():
    count = jt.CountPrior(2.0)
    assert_allclose(((lambda b: b[0]) + count + (lambda b: 10 * b[1]))(np.array([1.0, 2.0, 3.0])), 1 + 8 + 20)
    with pytest.raises(TypeError):
        count + 1


def test_new_parameters_do_not_trace_again():
    traces = []

    def spy(b):
        traces.append(b)
        return b @ b

    first = jt.minimize(jt.CountPrior(1.0) + spy, np.zeros(2))
    count = len(traces)
    second = jt.minimize(jt.CountPrior(2.0) + spy, np.zeros(2))
    assert len(traces) == count
    assert_allclose([first.b, second.b], [[0.25, 0.25], [0.5, 0.5]], atol=1e-5)


def test_certain_lines_are_pinned_at_a_finite_cost():
    prior = jt.BernoulliPrior([0, 1, 0.5])
    jt.check_objective(prior, 3)
    objective = (lambda b: 100 * (b[1] - b[0] - b[2])) + prior
    assert_array_equal(
        jt.minimize(objective, np.full(3, 0.5), None, jt.Box(*objective.bounds())).b, [0, 1, 1]
    )
    assert len(jax.tree.leaves(eqx.filter(prior, eqx.is_inexact_array))) == 1


def test_the_papers_prior_yields_to_a_lines_own():
    grid = jt.Grid(SMALL.buses, [dataclasses.replace(SMALL.lines[0], prior=0.2), *SMALL.lines[1:]])
    closed = jax.nn.sigmoid(-jt.BernoulliPrior.from_grid(grid).log_odds_open)
    assert_allclose(closed, [0.2, 0.9, 0.9, 0.5, 0.9, 0.9, 0.9, 0.5, 0.5, 0.9])
