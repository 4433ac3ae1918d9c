"""The likelihood of real readings, against a Gaussian built from the circuit in NumPy."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.likelihoods.field.meters import align_clocks, fill_gaps, noise_ceiling, rounding_variance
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


@eqx.filter_jit
def values(likelihood, variances, topologies):
    core = likelihood.core(variances)
    return jax.lax.map(lambda b: likelihood.terms(core, b).sum(), topologies)


# A window of 40 readings has more coefficients in a band than buses, and is compressed and padded.
@pytest.mark.parametrize(("times", "power"), [(9, True), (40, False)])
def test_both_forms_are_the_gaussian_of_the_circuit(times, power, monkeypatch):
    monkeypatch.setattr("jaxtopo.likelihoods.field.window.align_clocks", lambda values, _: values)
    loads, readings = inputs(times, power=power)
    meshed, radial = (form(GRID, loads, readings) for form in (jt.FieldLikelihood, jt.RadialFieldLikelihood))
    variances = dense.random_variances(GRID, meshed, GRID.n_buses)
    voltage = np.where(readings.observed, readings.voltage_pu, np.nan)
    consumed = (
        np.hstack([readings.p_kw, readings.q_kvar]) if power else np.tile(loads.mean.ravel(), (times, 1))
    )
    meters = [jt.Meter(name, name) for name in GRID.bus_names]

    def oracle(b):
        cost = dense.cost(dense.OnePhase(GRID, b), meters, voltage, consumed, variances)
        return cost - 0.5 * np.log(2 * np.pi) * np.isfinite(voltage).sum()

    expected = [oracle(b) for b in TREES]
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(values(radial, variances, TREES), expected, rtol=1e-6)
    np.testing.assert_allclose(values(meshed, variances, TREES), expected, rtol=1e-6)
    for b in (oracles.topologies(GRID, 2)[0], np.where(GRID.on_loop, examples.inside(GRID), 1)):
        np.testing.assert_allclose(
            values(meshed, variances, np.tile(b, (len(TREES), 1))), oracle(b), rtol=1e-6
        )


def test_a_wrong_length_is_a_drop_in_proportion_to_the_flow():
    likelihood = jt.RadialFieldLikelihood(GRID, *inputs(9, power=True))
    plain = dense.random_variances(GRID, likelihood, GRID.n_buses)
    amplitude = np.random.default_rng(0).uniform(0.1, 0.2, GRID.n_buses)
    loading = np.zeros(plain.loading.shape)
    loading[:, 1] = amplitude[:, None]
    wrong = plain._replace(loading=loading, length=plain.length + np.array([[0], [0.04]]))
    for b in TREES[[0, -1]]:
        flow = np.zeros(GRID.n_lines)
        flow[b > 0] = np.linalg.solve(oracles.incidence(GRID)[b > 0].T, amplitude[~GRID.source])
        drop = plain.drop.copy()
        drop[:, : GRID.n_lines, 0] += 0.04 * (2 * np.dot([1, 0.4], GRID.impedance_pu) * flow) ** 2
        found, same, other = (
            values(likelihood, each, np.tile(b, (len(TREES), 1)))[0]
            for each in (wrong, plain._replace(drop=drop), plain)
        )
        assert float(found) == pytest.approx(float(same), rel=1e-9) and abs(found - other) > 0.1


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


def test_gaps_are_filled_from_a_neighbour_and_cost_precision():
    rng = np.random.default_rng(0)
    groups = np.repeat(rng.standard_normal((60, 3)), 2, axis=1)
    true = groups + np.arange(6) + 0.01 * rng.standard_normal((60, 6))
    observed = np.ones(true.shape, bool)
    observed[10:25, 0] = observed[:3, 3] = False
    filled, added = jax.jit(fill_gaps)(np.where(observed, true, 0), observed)
    np.testing.assert_allclose(fill_gaps(np.where(observed, true, 0), observed)[1], added, rtol=1e-9)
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


def test_skewed_clocks_are_aligned_and_true_ones_left_alone():
    rng, times = np.random.default_rng(0), np.arange(200.0)
    walk, skew = rng.standard_normal(200).cumsum(), np.linspace(-0.2, 0.2, 21)
    noise, phases = 0.02 * rng.standard_normal((200, 21)), np.ones((21, 1))
    true = walk[:, None] + noise
    late = np.column_stack([np.interp(times + each, times, walk) for each in skew]) + noise
    assert np.std(align_clocks(late, phases) - true) < 0.2 * np.std(late - true)
    assert np.std(align_clocks(true, phases) - true) < 0.05 * np.std(noise)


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
