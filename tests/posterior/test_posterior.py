"""The whole method on IEEE 37. All tests share one compiled program, for windows of 24 samples."""

from itertools import combinations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from tests import oracles

GRID, SAMPLES, SEED = jt.feeder("ieee37"), 24, 31
# The records lack this line.
WIDER = jt.Grid(GRID.buses, [*GRID.lines, jt.Line("unrecorded", "712", "741", 0.2, 0.1, closed=False)])
FLAT = jt.BernoulliPrior(np.full(GRID.n_lines, 0.5))


@eqx.filter_jit
def _infer(voltage, loads, prior):
    likelihood = jt.RadialFieldLikelihood(GRID, loads, jt.Readings(voltage))
    return jt.posterior(likelihood, lambda b: prior @ b, tolerance=0.005)


def infer(voltage, loads, prior=FLAT):
    return _infer(jnp.asarray(voltage), loads, prior.log_odds_open)


@eqx.filter_jit
def _draw(scenario, key, topology):
    case = scenario.case(key, SAMPLES, topology=topology)
    return jnp.where(case.readings.observed, case.readings.voltage_pu, jnp.nan), case.load_spectrum


_FIELD = jt.Scenario(WIDER, meters="field")
_topology = jax.jit(lambda key: jt.random_topology(key, GRID))


def draw(run, topology=None, scenario=_FIELD):
    """Voltages, the loads' moments, and the truth."""
    key = jax.random.fold_in(jax.random.key(SEED), run)
    b = np.append(_topology(key), 0) if topology is None else topology
    voltage, loads = _draw(scenario, key, jnp.asarray(b, dtype=float))
    return np.array(voltage), loads, b[:-1]


def recorded(**states):
    b = 1.0 * WIDER.recorded
    for name, state in states.items():
        b[WIDER.line_index(name)] = state
    return b


@pytest.fixture(scope="module")
def noisy():
    scenario = jt.Scenario(WIDER, meters="noisy")
    cases = [draw(run, scenario=scenario) for run in range(30)]
    return [(infer(voltage, loads), truth) for voltage, loads, truth in cases]


def test_search_finds_the_optimum_of_all_14484_trees(noisy):
    rows = np.array(list(_cotrees()))
    trees = np.ones((len(rows), GRID.n_lines))
    np.put_along_axis(trees, rows, 0, axis=1)
    assert len(trees) == 14_484 and oracles.is_connected(GRID, trees[7777])
    exhaustive = eqx.filter_jit(
        lambda likelihood: jax.lax.map(likelihood.posed().likelihood(), trees, batch_size=34)
    )
    hits = [np.array_equal(found.b, trees[exhaustive(found.likelihood).argmin()]) for found, _ in noisy]
    assert np.mean(hits) >= 0.96


def _cotrees():
    """The sets of five lines whose removal leaves a tree: those on which the loops are independent."""
    loops = np.linalg.svd(oracles.incidence(GRID))[0][:, GRID.n_radial :]
    choices = np.array(list(combinations(np.flatnonzero(np.abs(loops).max(axis=1) > 1e-9), 5)))
    return choices[np.abs(np.linalg.det(loops[choices])) > 1e-6]


def test_probabilities_are_honest_under_heavy_noise(noisy):
    b, chance, truth = (
        np.array(part)[:, GRID.on_loop]
        for part in zip(*[(f.b, f.probability, t) for f, t in noisy], strict=True)
    )
    confidence, wrong = np.where(b > 0, chance, 1 - chance), b != truth
    assert wrong.mean() < 0.1
    assert 0.5 < wrong.sum() / (1 - confidence).sum() < 2
    assert (confidence >= 0.99).mean() > 0.5 and wrong[confidence >= 0.99].mean() <= 0.01
    assert sum(found.poor_fit for found, _ in noisy) <= 2
    for found, _ in noisy:
        np.testing.assert_array_equal(found.topologies[0], found.b)
        assert found.probability.sum() == pytest.approx(GRID.n_radial, abs=0.1)


def test_field_meters_give_the_truth_and_fit_their_noise():
    results = [(infer(voltage, loads), truth) for voltage, loads, truth in map(draw, range(40))]
    assert sum((found.b != truth).sum() for found, truth in results) <= 8
    assert sum(found.poor_fit for found, _ in results) <= 2
    likelihood = results[0][0].likelihood
    fitted = np.sqrt(np.median(likelihood.posed().variances().noise[1])) / 2
    assert fitted == pytest.approx(np.hypot(1e-4, 0.1 / 230 / np.sqrt(12)), rel=0.2)


def tap_step(voltage, rng):
    return voltage + 0.00625 * (np.arange(len(voltage)) > 10)[:, None]


def gaps(voltage, rng):
    voltage[rng.random(voltage.shape) < 0.1] = np.nan
    voltage[5:15, 9] = np.nan
    return voltage


def wrong_base(voltage, rng):
    return voltage * 240 / 230


def whole_volts_on_some(voltage, rng):
    voltage[:, [12, 21, 29]] = np.round(voltage[:, [12, 21, 29]] * 230) / 230
    return voltage


@pytest.mark.parametrize("harm", [tap_step, gaps, wrong_base, whole_volts_on_some])
def test_ordinary_trouble_changes_little(harm):
    errors = poor = 0
    for run in range(10):
        voltage, loads, truth = draw(run)
        found = infer(harm(voltage, np.random.default_rng(run)), loads)
        errors, poor = errors + (found.b != truth).sum(), poor + found.poor_fit
    assert errors <= 4 and poor <= 1


def test_lines_beside_an_unmetered_unloaded_bus_are_undetermined():
    bus, pair = GRID.bus_index("742"), [GRID.line_index(name) for name in ("705-742", "742-744")]
    rng = np.random.default_rng(0)
    p = rng.gamma(4, 0.25, (SAMPLES + 1, GRID.n_buses)) * GRID.bus_values("load_kw")
    p[:, bus] = 0
    voltage = np.abs(jt.power_flow(GRID, GRID.recorded, p, 0.3 * p).voltage_pu) + rng.normal(0, 1e-4, p.shape)
    voltage[:, bus], loads = np.nan, jt.LoadSpectrum.from_history(p, 0.3 * p, samples=SAMPLES)
    found = infer(voltage, loads)
    np.testing.assert_allclose(np.asarray(found.probability)[pair], 0.5, atol=0.01)
    assert np.asarray(found.undetermined)[pair].all()

    leaning = jt.BernoulliPrior(np.where(np.arange(GRID.n_lines) == pair[1], 0.8, 0.5))
    found = infer(voltage, loads, leaning)
    np.testing.assert_allclose(np.asarray(found.probability)[pair], [0.2, 0.8], atol=0.01)


def shuffled(run):
    voltage, loads, _ = draw(run)
    voltage[:, 1:] = np.random.default_rng(run).permutation(voltage[:, 1:], axis=1)
    return voltage, loads, GRID.bus_names


def swapped(run):
    voltage, loads, _ = draw(run, recorded())
    pair = [GRID.bus_index("712"), GRID.bus_index("735")]
    voltage[:, pair] = voltage[:, pair[::-1]]
    return voltage, loads, ("712", "735")


@pytest.mark.parametrize(("fault", "least"), [(shuffled, 9), (swapped, 5)])
def test_a_fault_is_a_poor_fit_at_the_right_place(fault, least):
    caught = 0
    for run in range(10):
        voltage, loads, culprits = fault(run)
        found = infer(voltage, loads)
        caught += found.poor_fit and GRID.bus_names[found.misfit.argmax()] in culprits
    assert caught >= least


def test_no_probability_depends_on_the_starts_or_on_the_order_of_the_lines():
    order = np.random.default_rng(0).permutation(GRID.n_lines)
    shuffled, scenario = (
        jt.Grid(GRID.buses, [GRID.lines[line] for line in order]),
        jt.Scenario(WIDER, meters="noisy"),
    )
    doubts = 0
    for run in range(4):
        voltage, loads, _ = draw(run, scenario=scenario)
        first, second = (
            jt.posterior(
                jt.RadialFieldLikelihood(grid, loads, jt.Readings(voltage)), starts=starts
            ).probability
            for grid, starts in (
                (GRID, GRID.recorded),
                (shuffled, np.random.default_rng(run).random(GRID.n_lines)),
            )
        )
        np.testing.assert_allclose(second, first[order], atol=0.05)
        doubts += np.sum(np.abs(first - 0.5) < 0.45)
    assert doubts >= 4
