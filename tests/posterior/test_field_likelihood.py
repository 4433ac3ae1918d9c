"""The likelihood of real readings, against a Gaussian built from the circuit in NumPy."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.stats

import jaxtopo as jt
from jaxtopo.bands import band_of
from jaxtopo.likelihoods.field.meters import fill_gaps, noise_ceiling, rounding_variance
from tests import examples, oracles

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


def oracle(likelihood, loads, readings, b):
    """Solve the circuit for its response to injections, sources and series voltages; then ask SciPy."""
    full, free = GRID.incidence(), ~GRID.source
    weights = b / (GRID.impedance_pu[0] + 1j * GRID.impedance_pu[1])
    z = np.zeros((GRID.n_buses, GRID.n_buses), complex)
    z[np.ix_(free, free)] = np.linalg.inv(oracles.laplacian(GRID, weights))
    series = (z @ full.T * weights).real
    follow = np.eye(GRID.n_buses) - series @ full
    response = 2 * np.hstack([z.real, z.imag])

    times = readings.samples + 1
    consumed = np.tile(np.ravel(loads.mean), (times, 1))
    if readings.p_kw is not None:
        consumed = np.hstack([readings.p_kw, readings.q_kvar])
    residual = np.asarray(readings.voltage_pu) ** 2 - 1 + consumed / 1000 @ response.T
    seen = np.asarray(readings.observed[0])
    rows = scipy.fft.dct(residual, axis=0, norm="ortho")[:, seen]

    variances = jax.tree.map(np.asarray, likelihood.evidence.variances(likelihood.scales))
    total = 0.0
    for band, (noise, own, shared, source, drop) in enumerate(zip(*variances, strict=True)):
        pp, qq, pq = map(np.diag, own)
        shared = shared.reshape(len(shared), -1)
        sigma = response @ (np.block([[pp, pq], [pq, qq]]) + shared.T @ shared) @ response.T
        sigma += follow * source @ follow.T + series * drop @ series.T + np.diag(noise)
        law = scipy.stats.multivariate_normal(cov=sigma[np.ix_(seen, seen)])
        total -= law.logpdf(rows[band_of(times) == band]).sum()
    return total


@eqx.filter_jit
def values(likelihood, topologies):
    return jax.lax.map(likelihood, topologies)


# A window of 40 readings has more coefficients in a band than buses, and is compressed.
@pytest.mark.parametrize(("times", "power"), [(9, True), (40, False)])
def test_both_forms_are_the_gaussian_of_the_circuit(times, power):
    loads, readings = inputs(times, power=power)
    dense, radial = (form(GRID, loads, readings) for form in (jt.FieldLikelihood, jt.RadialFieldLikelihood))
    expected = [oracle(dense, loads, readings, b) for b in TREES]
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(values(radial, TREES), expected, rtol=1e-6)
    np.testing.assert_allclose(values(dense, TREES), expected, rtol=1e-6)
    for b in (oracles.topologies(GRID, 2)[0], examples.inside(GRID)):
        np.testing.assert_allclose(
            values(dense, np.tile(b, (len(TREES), 1))), oracle(dense, loads, readings, b), rtol=1e-6
        )


def test_gradients_agree_with_finite_differences_and_between_the_forms():
    grid = examples.SMALL
    readings = jt.Readings(0.98 + 0.002 * np.random.default_rng(0).standard_normal((9, grid.n_buses)))
    dense, radial = (form(grid, None, readings) for form in (jt.FieldLikelihood, jt.RadialFieldLikelihood))
    jt.check_objective(dense, grid)
    b = 1.0 * grid.recorded
    closed = grid.recorded & grid.on_loop
    slopes = [jax.jit(jax.grad(form))(b)[closed] for form in (dense, radial)]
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


def test_gaps_are_filled_from_a_neighbour_and_cost_precision():
    rng = np.random.default_rng(0)
    groups = np.repeat(rng.standard_normal((60, 3)), 2, axis=1)
    true = groups + np.arange(6) + 0.01 * rng.standard_normal((60, 6))
    observed = np.ones(true.shape, bool)
    observed[10:25, 0] = observed[:3, 3] = False
    filled, added = jax.jit(fill_gaps)(np.where(observed, true, 0), observed)
    np.testing.assert_array_equal(filled[observed], true[observed])
    assert np.abs(filled - true).max() < 0.06
    np.testing.assert_array_equal(np.asarray(added).min(axis=0) > 0, ~observed.all(axis=0))


def test_the_meters_own_errors_are_read_off_the_readings():
    rng = np.random.default_rng(0)
    drift = 1 + 0.002 * rng.standard_normal((80, 1)).cumsum(axis=0)
    voltage = drift + 1e-4 * rng.standard_normal((80, 30))
    ceiling = noise_ceiling(jnp.asarray(voltage - voltage.mean(axis=0)), jnp.ones(30, bool))
    assert np.sqrt(ceiling) == pytest.approx(1e-4, rel=0.15)
    voltage[:, 0] = np.round(voltage[:, 0] * 230) / 230
    variance = rounding_variance(jnp.asarray(voltage), jnp.ones(voltage.shape, bool), 4)
    np.testing.assert_allclose(variance[1], np.eye(30)[0] / 230**2 / 12, atol=1e-15)
    assert variance[3, 0] > variance[1, 0]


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
        (lambda r: jt.posterior(jt.CountPrior(3)), "search takes any cost"),
        (
            lambda r: jt.posterior(jt.RadialFieldLikelihood(GRID, *inputs(9, power=True)), meshed=True),
            "only trees",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(jt.InputError, match=message):
        call(jt.Readings(np.ones((9, GRID.n_buses))))
