"""The likelihood against SciPy, and the prices of moves against changes that are written out."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import multivariate_normal

from jaxtopo.analyses.discover.steps import steps_of
from jaxtopo.constants import TREE_CONSTANTS
from jaxtopo.inference.growth import fitting
from jaxtopo.inference.growth.moves import Pricing, log_mass
from jaxtopo.inference.growth.start import first_fit
from jaxtopo.inference.growth.tree import Tree
from jaxtopo.inference.growth.weighing import averaged
from jaxtopo.likelihoods.tree import Parameters, TreeLikelihood
from jaxtopo.measurements.readings import as_measured
from tests.discover import world

COUNT = len(world.HOMES)
PHASE, SITE = np.arange(COUNT) % 3, np.arange(COUNT)


def steps(kw=True):
    voltage, p = (world.long()[key].to_numpy().reshape(-1, COUNT) for key in ("voltage_v", "p_kw"))
    # Half of the meters have kW, so that both parts of the model count.
    return steps_of(
        as_measured(voltage / 230, np.where(SITE % 2, p, np.nan) if kw else None, None), 230, TREE_CONSTANTS
    )


@pytest.fixture(scope="module")
def fit():
    return fitting.fitted(first_fit(steps().moments(SITE), PHASE, SITE, TREE_CONSTANTS), 30)


def response(fit, tree):
    """Line by line."""
    own = replace(fit, tree=tree).coupling * tree.ohm
    return sum(
        np.outer(fed, fed) * own[..., line][np.ix_(PHASE, PHASE)] for line, fed in enumerate(tree.beyond)
    )


def test_the_cost_is_that_of_a_gaussian_and_its_gradient_is_true():
    given, rng = steps(), np.random.default_rng(0)
    shared = np.minimum.outer(SITE // 9, SITE // 9)
    likelihood = TreeLikelihood(given.moments(SITE), np.tri(2), shared, PHASE, TREE_CONSTANTS)
    shapes = (2,), (2, 3), (3,), *[(COUNT,)] * 4, (COUNT, 1), (6,)
    point, way = (Parameters(*(jnp.array(0.1 * rng.random(shape)) for shape in shapes)) for _ in range(2))
    known, covariance = likelihood.parts(point)
    residuals = given.volts - given.amperes[:, 0] @ np.asarray(known).T
    density = multivariate_normal(cov=covariance.whole).logpdf(residuals).sum()
    assert likelihood(point) == pytest.approx(-density - residuals.size / 2 * np.log(2 * np.pi))

    def along(step):
        return likelihood(jax.tree.map(lambda one, other: one + step * other, point, way))

    assert jax.grad(along)(0.0) == pytest.approx(float(along(1e-6) - along(-1e-6)) / 2e-6, rel=1e-5)


def test_the_price_of_every_move_is_that_of_the_change_written_out(fit):
    tree, (gradient, precision, currents, mixed, *_) = fit.tree, fit.quadratic
    nodes = np.flatnonzero(tree.parent >= 0)
    terms, before, checked = Pricing(fit).terms(nodes)[0], response(fit, tree), 0
    for row, node in list(enumerate(nodes))[::3]:
        own = np.outer(*[tree.beyond[node]] * 2)
        for target in np.flatnonzero(~tree.above[:, node] & (np.arange(len(tree.ohm)) >= COUNT)):
            change = (response(fit, tree.regrafted(node, target, 1, 0.0)) - before) * ~own
            change += 0.004 * own * fit.coupling[..., node][np.ix_(PHASE, PHASE)]
            cost = np.vdot(change, gradient + (precision @ change @ currents + mixed @ change.T @ mixed) / 2)
            slope, curvature, crossed, own_slope, bend = (one[row, target % one.shape[1]] for one in terms)
            priced = slope + curvature / 2 + 0.004 * (own_slope + crossed) + 0.004**2 * bend / 2
            assert priced == pytest.approx(cost, rel=1e-7, abs=1e-5)
            checked += 1
    assert checked > 20


def test_the_information_is_that_of_changes_written_out(fit):
    _, precision, currents, mixed, *_ = fit.quadratic
    changes = [response(fit, replace(fit.tree, ohm=unit)) for unit in np.eye(len(fit.tree.ohm))]
    bent = [precision @ one @ currents + mixed @ one.T @ mixed for one in changes]
    np.testing.assert_allclose(fit.information, np.einsum("eij,fij->ef", changes, bent), rtol=1e-7, atol=1e-3)


def test_padding_changes_no_cost(fit, monkeypatch):
    small = fitting.fitted(fit, 0)
    monkeypatch.setattr(fitting, "_LEAST_SIZE", 48)
    large = fitting.fitted(fit, 0)
    assert (large.cost, large.prior) == pytest.approx((small.cost, small.prior))
    np.testing.assert_allclose(large.quadratic.gradient, small.quadratic.gradient, atol=1e-4)


@pytest.mark.parametrize(("vertex", "width"), [(0.3, 0.05), (-0.4, 0.1), (1.2, 3.0), (4.0, 0.2)])
def test_the_mass_along_a_line_is_its_integral(vertex, width):
    nearest = np.clip(vertex, 0, 1)
    integral = quad(lambda t: np.exp(((nearest - vertex) ** 2 - (t - vertex) ** 2) / (2 * width**2)), 0, 1)[0]
    assert log_mass(np.array(vertex), np.array(width)) == pytest.approx(np.log(integral), abs=1e-6)


def test_a_branch_has_the_mean_of_its_probabilities_over_the_searches():
    def search(parent, probability):
        tree = Tree(3, np.array(parent), np.ones(5), np.zeros((5, 3)), np.zeros(5, dtype=bool))
        return SimpleNamespace(fit=SimpleNamespace(tree=tree), probability=np.array(probability))

    first = search([4, 4, 3, -1, 3], [1, 1, 1, 1, 0.9])
    renumbered, other = search([3, 3, 4, 4, -1], [1, 1, 1, 0.6, 1]), search([3, 4, 4, -1, 3], [1] * 5)
    np.testing.assert_allclose(averaged([first, renumbered, other]), [1, 1, 1, 1, 0.5])
