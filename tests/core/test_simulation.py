import functools
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kurtosis

import jaxtopo as jt
from jaxtopo.io.meters import import_households
from jaxtopo.simulation.draws import parts_of_draw
from jaxtopo.simulation.injections import absorbed, draw_loads
from tests import oracles
from tests.differences import assert_true_derivatives
from tests.examples import SMALL

SIGMA = 0.005 / 3
VOLTAGE = 1 + 1e-3 * np.random.default_rng(0).normal(size=(200, 200))
# Homes of one kilowatt, so that a bus's load counts them.
STEADY = jt.Households(np.ones((288, 1)), 5, pv_pu=np.ones((288, 1)))


@functools.cache
def read(preset):
    meters = jt.Meters.preset(preset)
    reported = jax.jit(meters.read)(jax.random.key(0), VOLTAGE)
    return np.asarray(reported), np.asarray(jax.jit(meters.step_variance)(reported))


def test_paper_meters_err_by_a_share_of_each_step():
    share = np.diff(read("paper")[0] ** 2, axis=0) / np.diff(VOLTAGE**2, axis=0) - 1
    assert_allclose(share.std(), SIGMA, rtol=0.02)


def test_noisy_meters_err_by_a_share_of_each_reading():
    assert_allclose((read("noisy")[0] / VOLTAGE - 1).std(axis=0).mean(), SIGMA, rtol=0.02)


def test_field_meters_have_a_fixed_gain_and_round():
    reported, _ = read("field")
    error = reported / VOLTAGE - 1
    assert_allclose(error.mean(axis=0).std(), SIGMA, rtol=0.15)
    assert_allclose(error.std(axis=0).mean(), np.hypot(1e-4, 0.1 / 230 / 12**0.5), rtol=0.02)
    assert_allclose(reported * 2300, np.round(reported * 2300), atol=1e-9, rtol=0)


@pytest.mark.parametrize("preset", ["paper", "noisy", "field"])
def test_the_stated_noise_is_the_real_one(preset):
    reported, stated = read(preset)
    assert_allclose(stated.mean(), np.diff(reported**2 - VOLTAGE**2, axis=0).var(), rtol=0.05)


def test_homes_power_factors_and_pv():
    draw, homes = eqx.filter_jit(draw_loads), np.resize([0, 1, 10], 600)
    p, q, consumed = jax.device_get(draw(jax.random.key(0), STEADY, homes, np.array(0.0), 1))
    assert_allclose(p, np.broadcast_to(homes, p.shape))
    assert_array_equal(consumed, p)
    limit = np.tan(np.arccos(0.95))
    assert_allclose([q[:, 1].min(), q[:, 1].max()], [-limit, limit], rtol=0.05)

    sunny_p, sunny_q, _ = jax.device_get(draw(jax.random.key(0), STEADY, homes, np.array(0.25), 1))
    assert_allclose((p - sunny_p)[0].sum() / homes.sum(), 5 * 0.25, rtol=0.1)
    assert_allclose(sunny_q - q, (p - sunny_p) * np.tan(np.arccos(0.9)), atol=1e-9)


def test_inverters_absorb_only_above_half_their_capacity():
    intake = np.asarray(jax.jit(absorbed)(np.linspace(0, 1, 11)))
    assert not intake[:6].any() and (np.diff(intake[5:]) > 0).all()


def test_long_records_are_cut_into_days_and_sampled():
    record = np.arange(60.0)[:, None]
    homes = jt.Households(record, 60).every(120)
    assert_array_equal(homes.p_kw, np.c_[0:24:2, 24:48:2])
    assert homes.step_minutes == 120 and len(homes.pv_pu) == 12


def test_built_in_homes_step_like_measured_ones(data):
    measured = import_households(data / "data/households/ausnet/p_kw.csv").p_kw
    built_in = np.asarray(jt.Households.synthetic().p_kw)
    assert_allclose(built_in.mean(), measured.mean(), rtol=0.3)
    for stride in (1, 6):
        ours, theirs = (np.diff(homes[::stride], axis=0).ravel() for homes in (built_in, measured))
        assert_allclose(ours.std(), theirs.std(), rtol=0.3)
        assert 0.5 < kurtosis(ours) / kurtosis(theirs) < 2


def run_of(samples, **settings):
    scenario = jt.Scenario(SMALL, **settings)
    return jax.device_get(eqx.filter_jit(jt.Scenario.run)(scenario, jax.random.key(3), samples))


def test_a_paper_run_follows_the_linear_model_and_tells_its_own_moments():
    run = run_of(20, extra_lines=1)
    truth, loads = run.case.truth, np.diff(run.loads, axis=1)[..., ~SMALL.source] / 1000
    assert run.case.converged and truth.sum() == SMALL.n_radial + 1 and oracles.is_connected(SMALL, truth)
    r, x = oracles.sensitivities(SMALL, truth, meshed=True)
    steps = oracles.steps(SMALL, run.case.readings)
    assert_allclose(steps, -loads[0] @ r - loads[1] @ x, atol=0.02 * np.abs(steps).max())
    assert np.isin(run.loads, run.history).all()
    assert_allclose(run.case.load_statistics.p, np.mean(np.diff(run.history[0], axis=0) ** 2, axis=0))


def test_a_field_run_has_nominal_loads_other_homes_and_wandering_sources():
    run = run_of(400, meters="field", pv_share=0.0, metered_share=0.6)
    assert_allclose(run.history[0].sum(axis=1).max(), SMALL.bus_values("load_kw").sum())
    assert not np.isin(run.loads[..., ~SMALL.source], run.history).any()
    observed = run.case.readings.observed
    assert observed.shape == (401, SMALL.n_buses) and (observed.sum(axis=1) == 4).all()

    r, x = oracles.sensitivities(SMALL, run.case.truth)
    p, q = np.diff(run.loads, axis=1)[..., ~SMALL.source] / 1000
    unexplained = (oracles.steps(SMALL, run.case.readings) + p @ r + q @ x)[:, observed[0, ~SMALL.source]]
    assert_allclose(unexplained.std() / 2, np.hypot(5e-4, 2**0.5 * 1.6e-4), rtol=0.2)


def test_runs_depend_on_their_own_number_alone_and_take_given_topologies():
    trees = oracles.topologies(SMALL)[:3]
    few, more = (
        jt.simulate(
            jax.random.key(0), SMALL, runs=runs, samples=4, topologies=trees[:runs], households=STEADY
        )
        for runs in (2, 3)
    )
    assert_array_equal(more.truth, trees)
    assert_allclose(few.readings.voltage_pu, more.readings.voltage_pu[:2], rtol=1e-12)


def test_service_lines_drop_in_proportion_to_their_own_load():
    meters = replace(jt.Meters.preset("installed"), clock_skew=0.0)
    load = np.random.default_rng(1).normal(1, 1, VOLTAGE.shape)
    drop = (1 - np.asarray(meters.at_terminals(jax.random.key(0), VOLTAGE, load)) / VOLTAGE) / load
    assert_allclose(drop, np.broadcast_to(drop[0], drop.shape), rtol=1e-6)
    assert_allclose([drop.min(), drop.mean(), drop.max()], [0.0015, 0.005, 0.0085], atol=3e-4)


def test_each_clock_is_off_by_a_fixed_share_of_the_interval():
    meters, times = jt.Meters.preset("installed"), np.arange(len(VOLTAGE), dtype=float)
    ramp = np.broadcast_to(times[:, None], VOLTAGE.shape)
    moments, seen = (meters.at_terminals(jax.random.key(0), v, 0 * VOLTAGE) for v in (ramp, VOLTAGE))
    skew = np.asarray(moments) - ramp[1:-1]
    assert_allclose(skew, np.broadcast_to(skew[0], skew.shape), atol=1e-12)
    assert_allclose([skew.min(), skew.mean(), skew.max()], [-0.2, 0, 0.2], atol=0.02)
    for meter in range(5):
        assert_allclose(seen[:, meter], np.interp(moments[:, meter], times, VOLTAGE[:, meter]))


def test_voltages_come_from_the_true_lengths_and_service_lines():
    # With steady homes and no PV, each bus is always at its mean load.
    meters = jt.Meters(length_error=0.2, service_drop=0.005, clock_skew=0.2)
    run = run_of(3, meters=meters, households=STEADY, pv_share=0.0)
    plain = run_of(3, meters=jt.Meters(length_error=0.2), households=STEADY, pv_share=0.0)
    assert_allclose(run.loads, plain.loads, rtol=1e-13)
    lines = zip(SMALL.lines, plain.length_factor, strict=True)
    true = jt.Grid(SMALL.buses, (replace(ln, r_ohm=ln.r_ohm * f, x_ohm=ln.x_ohm * f) for ln, f in lines))
    expected = np.abs(eqx.filter_jit(jt.power_flow)(true, run.case.truth, *run.loads).voltage_pu)
    assert_allclose(plain.case.readings.voltage_pu[:, ~SMALL.source], expected[:, ~SMALL.source], atol=1e-10)
    drop = (1 - run.case.readings.voltage_pu / expected)[:, ~SMALL.source]
    assert 0.0014 < drop.min() < 0.005 < drop.max() < 0.0086 and run.case.grid == SMALL


def test_an_installed_run_has_lognormal_lengths_and_keeps_its_pv():
    feeder = jt.feeder("ieee123")
    grid = jt.Grid(feeder.buses, [replace(feeder.lines[0], transformer=True), *feeder.lines[1:]])
    scenario = jt.Scenario(grid, meters="installed", households=STEADY)
    run = jax.device_get(eqx.filter_jit(jt.Scenario.run)(scenario, jax.random.key(0), 5))
    assert run.case.converged and run.case.readings.voltage_pu.shape == (6, grid.n_buses)
    logs = np.log(run.length_factor)
    assert logs[0] == 0
    assert_allclose([logs.mean(), logs.std()], [0, 0.2], atol=0.05)
    # These homes and this sun never change, so only other PV owners could make the periods differ.
    assert (run.loads[0] < 0).any()
    assert_allclose(run.loads[0], run.history[0, :6], atol=1e-9)


@pytest.mark.parametrize(
    ("feeder", "settings", "released"),
    [
        ("ieee37", {"meters": "paper", "extra_lines": 1}, 758.2451028898618),
        ("ieee37", {"meters": "noisy"}, 794.2637878204832),
        ("ieee123", {"meters": "field", "metered_share": 0.6}, 2654.4750695652174),
    ],
)
def test_the_presets_that_stored_sweeps_use_draw_the_same_runs(feeder, settings, released):
    case = eqx.filter_jit(jt.Scenario.case)(jt.Scenario(jt.feeder(feeder), **settings), jax.random.key(5), 20)
    observed = np.asarray(case.readings.voltage_pu) ** 2
    assert_allclose(np.nansum(observed), released, rtol=1e-11)


@pytest.mark.parametrize(("impl", "counts"), [("threefry2x32", True), ("threefry2x32", False), ("rbg", True)])
def test_draws_are_those_of_jax_random(impl, counts):
    key = jax.random.key(2**40 + 7, impl=impl)
    with jax.threefry_partitionable(counts):
        expected = np.asarray(jax.random.uniform(key, (1003,)))[3:].reshape(10, 100)
        _, part = parts_of_draw(key, (3,), (10, 100))
        assert_array_equal(part.exact(), expected)
        assert_allclose(part.normal().ravel(), jax.random.normal(key, (1003,))[3:], rtol=1e-13)
        assert_array_equal(part.coarse(), np.floor((expected - 0.5) * 2**32))


def test_loads_have_true_derivatives_by_the_homes_and_the_sun():
    def loads(p_kw, pv_pu):
        return draw_loads(jax.random.key(0), jt.Households(p_kw, 120, pv_pu=pv_pu), np.array([4, 9]), 0.5, 1)

    assert_true_derivatives(loads, tuple(np.random.default_rng(0).uniform(0.1, 1, (2, 12, 3))), step=1e-6)
