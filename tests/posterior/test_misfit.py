"""The test of fit where the linear model itself is the largest error."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtopo as jt
from benchmarks.scale import lightened
from jaxtopo.io.grids import import_grid
from jaxtopo.likelihoods.field.misfit import ordinary


def test_the_second_order_term_is_the_size_of_the_linear_models_error():
    grid, b = jt.feeder("ieee37"), 1.0 * jt.feeder("ieee37").recorded
    p = grid.bus_values("load_kw") * np.random.default_rng(0).uniform(0, 2, (25, 1))
    voltage = np.abs(jt.power_flow(grid, b, p, 0.5 * p).voltage_pu)
    r, x = jt.voltage_sensitivities(grid, b)
    error = voltage**2 - 1 + p / 1000 @ (r + 0.5 * x)

    window = jt.RadialFieldLikelihood(grid, None, jt.Readings(voltage)).window
    allowed = np.sqrt(np.dot(window.counts, window.second_order))
    assert 0.5 < np.linalg.norm(error, axis=0).max() / allowed < 2


@pytest.mark.parametrize(
    ("readings", "others", "kept"),
    [(200, -1.0, -1.3), (200, -0.8, -1.9), (200, -0.3, -3.5), (50, -0.3, -1.3)],
)
def test_a_customer_may_go_against_the_sun_only_where_most_have_a_part_in_it(readings, others, kept):
    grid = jt.feeder("ieee37")
    voltage = 1 + 1e-4 * np.random.default_rng(0).standard_normal((readings, grid.n_buses))
    model = jt.RadialFieldLikelihood(grid, None, jt.Readings(voltage))
    exposure = np.append(np.full(grid.n_buses - 1, others), -3.5)
    factors = model.parameters.factors._replace(exposure=exposure, services=np.array([-9.0]))
    model = model.with_parameters(model.parameters._replace(factors=factors))
    cut = eqx.filter_jit(lambda model: model.at(ordinary(model)))(model).parameters.factors.exposure
    np.testing.assert_allclose(cut, np.append(exposure[:-1], kept))


def test_the_losses_that_thousands_of_meters_can_see_are_no_fault(data):
    pytest.importorskip("opendssdirect")
    grid = lightened(import_grid(data / "data/opendss/ieee8500/Master.dss").grid)
    scenario = jt.Scenario(grid, meters="field", switches_only=True)
    case = eqx.filter_jit(jt.Scenario.case)(scenario, jax.random.key(7), 24)
    assert case.converged and case.readings.voltage_pu.max() > 1.05

    likelihood = jt.RadialFieldLikelihood(grid, None, case.readings)
    linear = eqx.tree_at(lambda old: old.window.second_order, likelihood, replace_fn=lambda power: 0 * power)
    pinned = jt.BernoulliPrior(case.truth)
    found, without = (
        jt.posterior(each, pinned, starts=case.truth, expansions=1) for each in (likelihood, linear)
    )
    assert not found.poor_fit and without.misfit.max() > 2 * found.misfit.max()
