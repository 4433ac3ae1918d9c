"""`evidence`, `weigh` and `log_evidence` against enumeration and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import jaxtopo as jt
from jaxtopo.inference.determinantal import Determinantal
from jaxtopo.inference.search import Space
from tests import examples
from tests.sampling import exact
from tests.sampling.exact import IEEE37, SMALL, Rough


@pytest.mark.parametrize("seed", range(3))
def test_the_log_evidence_is_the_sum_over_all_trees_of_ieee37(seed):
    likelihood, prior = exact.on_ieee37("noisy", 12, seed), Rough(IEEE37, seed, 0.3)
    expected = exact.log_evidence(likelihood, prior, exact.topologies(IEEE37))
    assert jt.log_evidence(likelihood, prior, key=jax.random.key(seed)) == pytest.approx(expected, abs=0.1)


def test_its_gradient_is_that_of_finite_differences_and_near_that_of_the_sum():
    likelihood, prior, trees = (
        exact.on_ieee37("noisy", 12, 0),
        Rough(IEEE37, 0, 0.3),
        exact.topologies(IEEE37),
    )
    slope = jax.grad(lambda prior: jt.log_evidence(likelihood, prior))(prior).pairs
    way, step = Rough(IEEE37, 5).pairs, 1e-7
    after, before = (
        jt.log_evidence(
            likelihood, eqx.tree_at(lambda old: old.pairs, prior, prior.pairs + sign * step * way)
        )
        for sign in (1, -1)
    )
    assert jnp.vdot(slope, way) == pytest.approx(float(after - before) / (2 * step), rel=1e-4)
    gain = softmax(-np.asarray(exact.costs(prior, trees))) - exact.weights(likelihood, prior, trees)
    assert_allclose(slope, (1 - trees).T * gain @ (1 - trees), atol=0.06)


@pytest.mark.parametrize("pins", [False, True])
def test_the_log_evidence_of_a_meshed_grid_from_few_draws(pins):
    rows, likelihood = exact.topologies(SMALL, True), Rough(SMALL, 0, 0.2)
    prior = jt.BernoulliPrior(np.array([0.5, 1, 0.3, 0, *6 * [0.6]]) if pins else np.full(10, 0.6))
    rows = rows[(rows[:, 1] == 1) & (rows[:, 3] == 0)] if pins else rows
    expected = exact.log_evidence(likelihood, prior, rows)
    assert jt.log_evidence(likelihood, prior, grid=SMALL, meshed=True) == pytest.approx(expected, abs=0.01)
    few = jax.vmap(lambda key: jt.log_evidence(likelihood, prior, grid=SMALL, meshed=True, key=key, draws=8))
    assert few(jax.random.split(jax.random.key(0), 100)).mean() == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("meshed", [False, True])
def test_the_proposal_draws_by_its_own_probabilities(meshed):
    rows, space = exact.topologies(SMALL, meshed), Space.of(SMALL.graph.loops.T, None, 3 * meshed)
    wanted = softmax(np.random.default_rng(0).normal(0, 2, len(rows))) @ (1 - rows)
    proposal = Determinantal.like(space, jnp.asarray(wanted))
    stated = np.exp(jax.vmap(proposal.log_probability)(rows))
    drawn = np.asarray(proposal.draw(jax.random.key(0), 40_000))
    assert stated.sum() == pytest.approx(1) and stated.min() > 0
    assert_allclose((drawn[:, None] == rows).all(axis=2).mean(axis=0), stated, atol=0.006)
    assert_allclose(stated @ (1 - rows), wanted, atol=0.08)


def test_a_grid_without_loops_has_the_evidence_of_its_one_topology():
    assert jt.log_evidence(lambda b: 2 * b.sum(), lambda b: b[0], grid=examples.NO_LOOPS) == pytest.approx(-6)


def test_parameters_are_fitted_for_each_topology():
    likelihood, prior, trees = exact.Scaled.of(SMALL), Rough(SMALL, 1), exact.topologies(SMALL)
    costs, own = likelihood.profile(trees), np.asarray(exact.costs(prior, trees))
    assert_allclose(jt.evidence(likelihood, trees), costs, atol=1e-6)
    assert_allclose(jt.weigh(trees, costs, prior), softmax(-costs - own))
    expected = logsumexp(-costs - own) - logsumexp(-own)
    assert jt.log_evidence(likelihood, prior, grid=SMALL) == pytest.approx(expected, abs=0.01)


def test_a_second_derivative_through_a_fit_raises():
    def best(scale):
        likelihood = exact.Scaled.of(SMALL)
        return jt.evidence(
            exact.Scaled(scale * likelihood.readings, likelihood.parameters), SMALL.recorded[None]
        )[0]

    with pytest.raises(jt.InputError, match="no second derivative"):
        jax.eval_shape(jax.hessian(best), 1.0)


def test_weigh_counts_a_topology_once_and_keeps_to_pins():
    rows = np.array([[1, 0, 1], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 1]])
    found = jt.weigh(rows, [0, np.log(3), 0, 0, np.inf], jt.BernoulliPrior([0.5, 0.5, 1]))
    assert_allclose(found, [0.75, 0.25, 0, 0, 0])
    with pytest.raises(jt.InputError, match="none of these"):
        jt.weigh(rows[3:4], [0], jt.BernoulliPrior([0.5, 0.5, 1]))
    with pytest.raises(jt.InputError, match="costs holds NaN"):
        jt.weigh(rows[:1], [np.nan])


def test_a_prior_is_recovered_from_unlabelled_cases():
    """Each case sees `b` through noise that hides it in most."""
    rng, trees, cases = np.random.default_rng(0), exact.topologies(SMALL), 150
    recorded = 1.0 * SMALL.recorded
    truths = trees[rng.choice(len(trees), cases, p=softmax(-0.8 * np.abs(trees - recorded).sum(axis=1)))]
    seen = truths + rng.normal(0, 0.5, truths.shape)

    @jax.jit
    @jax.grad
    def slope(strength):
        def one(own):
            prior = lambda b: strength * jnp.abs(b - recorded).sum()  # noqa: E731
            return jt.log_evidence(lambda b: 2 * jnp.sum((b - own) ** 2), prior, grid=SMALL, draws=25)

        return jax.vmap(one)(seen).mean()

    strength = jnp.zeros(())
    for _ in range(12):
        strength += 0.5 * slope(strength)
    assert strength == pytest.approx(0.8, abs=0.15)


class TestRealReadings:
    """The four ways to the posterior agree where each topology has parameters of its own."""

    @pytest.fixture(scope="class")
    @classmethod
    def case(cls):
        case = jax.jit(lambda: jt.Scenario(SMALL, meters="noisy").case(jax.random.key(3), 12))()
        likelihood, trees = (
            jt.RadialFieldLikelihood(SMALL, case.load_spectrum, case.readings),
            exact.topologies(SMALL),
        )
        return likelihood, trees, jt.evidence(likelihood, trees, tolerance=0.005)

    def test_marginals(self, case):
        likelihood, trees, costs = case
        expected = jt.weigh(trees, costs) @ trees
        assert np.abs(expected - 0.5).min() < 0.35
        assert_allclose(jt.sample(jax.random.key(0), likelihood, draws=5000).probability, expected, atol=0.03)
        assert_allclose(jt.posterior(likelihood, tolerance=0.005).probability, expected, atol=0.03)

    def test_log_evidence(self, case):
        likelihood, trees, costs = case
        expected = logsumexp(-np.asarray(costs)) - np.log(len(trees))
        assert jt.log_evidence(likelihood, tolerance=0.005) == pytest.approx(expected, abs=0.1)

    def test_the_evidence_is_the_fitted_density(self, case):
        likelihood, trees, costs = case
        fitted = likelihood.fit(best := trees[costs.argmin()])
        assert fitted(best) / 1.8 + fitted.parameter_cost() == pytest.approx(float(costs.min()), abs=0.1)
