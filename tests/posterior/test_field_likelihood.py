"""The likelihood of real readings, against a Gaussian built from the circuit in NumPy."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.constants import CONSTANTS
from jaxtopo.likelihoods.field.customers import layout_of
from jaxtopo.likelihoods.field.problem import pack
from jaxtopo.likelihoods.field.series import series_of
from jaxtopo.measurements.bands import haar_bands
from tests import examples, oracles
from tests.posterior import dense

pytestmark = pytest.mark.usefixtures("quick_compiles")

# Two sources, an ideal switch, a regulator and a transformer.
_BASE = examples.IDEAL_SWITCH
GRID = jt.Grid(
    _BASE.buses,
    [replace(line, regulator=i == 1, transformer=i == 5) for i, line in enumerate(_BASE.lines)],
)
TREES = oracles.topologies(GRID)


def inputs(times, *, power=False):
    """A history, and readings with an unmetered bus, an unloaded one and a metered source."""
    rng = np.random.default_rng(times)
    history = rng.gamma(4, 25, (2, 60, GRID.n_buses)) * ~GRID.source
    history[:, :, GRID.bus_index("e")] = 0
    voltage = 0.98 + 0.002 * rng.standard_normal((times, GRID.n_buses))
    voltage[:, [GRID.bus_index(name) for name in "ect"]] = np.nan
    metered = {}
    if power:
        metered["p_kw"], metered["q_kvar"] = rng.gamma(4, 25, (2, times, GRID.n_buses))
    return jt.LoadSpectrum.from_history(*history, samples=times - 1), jt.Readings(voltage, **metered)


@pytest.mark.parametrize("loops", [0, 3])
def test_both_evaluators_give_the_gaussian_of_the_circuit(loops):
    _, problems = dense.both_ways(GRID, *inputs(9), None, loops)
    model, meters = (
        dense.random_model(problems[0], GRID.n_buses, 1),
        [jt.Meter(name, name) for name in GRID.bus_names],
    )
    meshed = [oracles.topologies(GRID, 2)[0], np.where(GRID.on_loop, examples.inside(GRID), 1)]
    topologies = np.vstack([TREES, *meshed]) if loops else TREES
    expected = [dense.cost(dense.OnePhase(GRID, b), meters, range(len(meters)), *model) for b in topologies]
    assert np.ptp(expected) > 1
    for problem in problems:
        np.testing.assert_allclose(
            dense.costs(problem, dense.cut_to(model, problem), topologies), expected, rtol=1e-6
        )


@pytest.mark.parametrize("power", [False, True])
def test_compressing_a_long_window_and_padding_change_nothing(power):
    loads, readings = inputs(200, power=power)
    layout, series = layout_of(GRID, loads, None), series_of(readings, np.zeros(()), CONSTANTS)
    problems = [pack(layout, series, size) for size in (None, 32, 104)]
    assert problems[0].window.columns.voltage.shape[-1] < 100 <= problems[-1].window.columns.voltage.shape[-1]
    values = [eqx.filter_jit(lambda one: one.likelihood()(TREES[0]))(one) for one in problems]
    np.testing.assert_allclose(values, values[-1], rtol=1e-9)


def test_derivatives_by_the_impedances_are_true_and_nothing_goes_stale():
    grid, b = examples.SMALL, 1.0 * examples.SMALL.recorded
    readings = jt.Readings(0.98 + 0.002 * np.random.default_rng(0).standard_normal((9, grid.n_buses)))
    likelihood = jt.RadialFieldLikelihood(grid, None, readings)

    def cost(factors):
        return eqx.tree_at(lambda old: old.impedance_pu, likelihood, grid.impedance_pu * factors[None])(b)

    ones = np.ones(grid.n_lines)
    np.testing.assert_allclose(
        jax.grad(cost)(ones), oracles.finite_differences(cost, ones), rtol=1e-4, atol=1e-5
    )
    assert cost(2 * ones) == jt.RadialFieldLikelihood(
        grid, None, readings, impedance_pu=2 * grid.impedance_pu
    )(b)


def test_new_readings_and_corrected_records_compile_nothing():
    traces = []
    count = eqx.filter_jit(lambda likelihood: traces.append(likelihood))
    corrected = jt.Grid(
        GRID.buses,
        [replace(one, r_ohm=0.3, closed=bool(on)) for one, on in zip(GRID.lines, TREES[3], strict=True)],
    )
    for grid, times in ((GRID, 49), (corrected, 45)):
        count(jt.RadialFieldLikelihood(grid, *inputs(times)))
    assert len(traces) == 1


def test_gradients_agree_with_finite_differences_and_between_the_forms():
    grid = examples.SMALL
    readings = jt.Readings(0.98 + 0.002 * np.random.default_rng(0).standard_normal((9, grid.n_buses)))
    meshed, radial = (form(grid, None, readings) for form in (jt.FieldLikelihood, jt.RadialFieldLikelihood))
    jt.check_objective(meshed, grid)
    b = 1.0 * grid.recorded
    closed = grid.recorded & grid.on_loop
    slopes = [jax.jit(jax.grad(form))(b)[closed] for form in (meshed, radial)]
    np.testing.assert_allclose(*slopes, rtol=1e-6)


def test_the_radial_form_builds_nothing_quadratic_in_the_buses():
    grid = examples.large_grid(1200)

    def whole(voltage):
        found = jt.posterior(jt.RadialFieldLikelihood(grid, None, jt.Readings(voltage)))
        return found.probability

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (getattr(variable.aval, "shape", ()) for variable in equation.outvars)
            for inner in jax.tree.leaves(equation.params):
                if hasattr(inner, "eqns"):
                    yield from sizes(inner)

    shapes = set(sizes(jax.make_jaxpr(whole)(jnp.ones((13, grid.n_buses))).jaxpr))
    assert any(grid.n_buses in shape for shape in shapes)
    assert not [shape for shape in shapes if sum(side >= grid.n_radial for side in shape) > 1]


def whole(voltage):
    return series_of(jt.Readings(voltage), np.zeros(()), CONSTANTS)


def test_gaps_are_filled_from_alike_meters_and_cost_precision():
    rng = np.random.default_rng(0)
    true = 1 + 1e-3 * (
        np.repeat(rng.standard_normal((60, 3)), 5, axis=1)
        + np.arange(15)
        + 0.01 * rng.standard_normal((60, 15))
    )
    gappy = true.copy()
    gappy[10:15, 0] = gappy[:3, 7] = np.nan
    filled = whole(gappy)
    np.testing.assert_allclose(jax.jit(whole)(gappy).noise, filled.noise, rtol=1e-4)
    assert np.abs(np.sqrt(1 + filled.voltage) - true).max() < 1e-4
    np.testing.assert_array_equal(filled.noise.min(axis=0) > 0, np.isnan(gappy).any(axis=0))


def test_skewed_clocks_are_aligned_and_true_ones_left_alone():
    rng, times = np.random.default_rng(0), np.arange(200.0)
    walk, skew = 1e-3 * rng.standard_normal(200).cumsum(), np.linspace(-0.2, 0.2, 21)
    noise = 2e-5 * rng.standard_normal((200, 21))
    true, late = (
        1 + walk[:, None] + noise,
        1 + np.column_stack([np.interp(times + each, times, walk) for each in skew]) + noise,
    )
    aligned, kept = (np.sqrt(1 + whole(one).voltage) for one in (late, true))
    assert aligned.std(axis=1).mean() < 0.4 * late.std(axis=1).mean()
    assert np.std(kept - true) < 0.2 * np.std(noise)


def test_the_fast_bands_keep_white_noise_white_and_a_jump_to_one_coefficient_each():
    bands = haar_bands(np.eye(37))
    fast = np.vstack(bands[:3])
    np.testing.assert_allclose(fast @ fast.T, np.eye(18 + 9 + 4), atol=1e-12)
    assert all(np.count_nonzero(np.abs(band @ (np.arange(37) > 19)) > 1e-9) <= 1 for band in bands[:3])


def test_a_history_gives_back_its_shared_pattern_and_its_own_variances():
    rng = np.random.default_rng(0)
    pattern, spread = rng.uniform(2, 4, 40), rng.uniform(1, 2, 40)
    p = 50 + np.outer(rng.standard_normal(4000), pattern) + spread * rng.standard_normal((4000, 40))
    spectrum = jt.LoadSpectrum.from_history(p, 0 * p, samples=31)
    np.testing.assert_allclose(spectrum.mean[0], 50, atol=0.3)
    np.testing.assert_allclose(np.abs(spectrum.shared[1, 0, 0]), pattern, rtol=0.1)
    assert np.median(spectrum.own[1, 0] / spread**2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: jt.FieldLikelihood(examples.NO_LOOPS, None, r), "a column for each bus"),
        (
            lambda r: jt.FieldLikelihood(GRID, jt.LoadSpectrum.from_grid(examples.NO_LOOPS), r),
            "load spectrum",
        ),
        (lambda r: jt.FieldLikelihood(GRID, None, jt.Readings(np.full((4, 9), np.nan))), "no bus has two"),
        (lambda r: jt.posterior(jt.CountPrior(3)), "needs grid="),
        (
            lambda r: jt.posterior(jt.RadialFieldLikelihood(GRID, *inputs(9, power=True)), meshed=True),
            "only trees",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(jt.InputError, match=message):
        call(jt.Readings(np.ones((9, GRID.n_buses))))
