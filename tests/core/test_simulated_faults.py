"""Each fault against a healthy run from the same key."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from tests import oracles
from tests.examples import SMALL, grid_of

pytestmark = pytest.mark.usefixtures("quick_compiles")
faults, EXACT, KEY = jt.faults, jt.Meters(kw=True, kvar=True), jax.random.key(1)
HOMES = jt.Households(np.random.default_rng(0).exponential(1, (24, 30)), 60)
LIVE = ~SMALL.source
_run = eqx.filter_jit(jt.Scenario.run)


def run(*given, grid=SMALL, key=KEY, **settings):
    settings = {"meters": EXACT, "households": HOMES, "period_minutes": 60} | settings
    return _run(jt.Scenario(grid, faults=given, **settings), key, 11)


def solved(b, loads, impedance_pu=None):
    return np.abs(jt.power_flow(SMALL, b, *loads, impedance_pu=impedance_pu).voltage_pu)


@pytest.fixture(scope="module")
def healthy():
    return run()


def test_meters_report_their_own_loads(healthy):
    readings = healthy.case.readings
    assert_array_equal(np.stack([readings.p_kw, readings.q_kvar])[..., LIVE], healthy.loads[..., LIVE])
    assert not healthy.case.check_meters and healthy.case.true_places is None


def test_wrong_lengths_and_misfiled_meters_are_in_the_power_flow(healthy):
    found = run(faults.WrongLengths(0.5), faults.MisfiledMeters(0.25))
    bus = np.where(LIVE, found.case.true_places[:, 0], np.arange(SMALL.n_buses))
    assert (bus != np.arange(SMALL.n_buses)).sum() == 2 and np.log(found.length_factor).std() > 0.2
    moved = np.asarray(healthy.loads) @ np.eye(SMALL.n_buses)[bus]
    expected = solved(healthy.case.truth, moved, SMALL.impedance_pu * found.length_factor[None])[:, bus]
    assert_allclose(found.case.readings.voltage_pu[:, LIVE], expected[:, LIVE], atol=1e-8)


def test_a_switching_is_one_exchange_and_the_truth_is_the_last_state(healthy):
    found, truth = run(faults.Switching(0.25)).case, np.asarray(healthy.case.truth)
    assert_array_equal(found.truth, truth)
    assert_array_equal(found.readings.voltage_pu[3:], healthy.case.readings.voltage_pu[3:])
    pairs = [(i, j) for i in np.flatnonzero(truth == 0) for j in np.flatnonzero(truth)]
    exchanges = [truth + np.eye(10)[i] - np.eye(10)[j] for i, j in pairs]
    trees = np.array([b for b in exchanges if oracles.is_connected(SMALL, b)])
    flows = jax.vmap(lambda b: jnp.abs(jt.power_flow(SMALL, b, *healthy.loads[:, :3]).voltage_pu))(trees)
    assert (np.abs(flows - found.readings.voltage_pu[None, :3])[..., LIVE].max(axis=(1, 2)) < 1e-8).sum() == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_missing_line_is_closed_and_not_among_the_candidates(seed):
    found = run(faults.MissingLine("l7"), key=jax.random.key(seed))
    assert "l7" not in found.case.grid.line_names
    whole = np.insert(found.case.truth, 7, 1)
    assert whole.sum() == SMALL.n_radial and oracles.is_connected(SMALL, whole)
    assert_allclose(found.case.readings.voltage_pu[:, LIVE], solved(whole, found.loads)[:, LIVE], atol=1e-8)


def test_clocks_and_gaps_compose_and_touch_all_quantities_alike(healthy):
    found = run(faults.CoarseClocks(1.0, 3), faults.LateClocks(1.0, 2), faults.Gaps(0.3, 4)).case.readings
    rows, before = np.arange(10) // 3 * 3, healthy.case.readings
    seen = np.asarray(found.observed)[2:]
    assert not found.observed[:2].any() and 0.4 < seen[:, LIVE].mean() < 0.95
    assert (seen[2:6] == seen[2]).all()
    for now, then in ((found.with_gaps(), before.voltage_pu), (found.p_kw, before.p_kw)):
        assert_allclose(now[2:], np.where(seen, then[rows], np.nan))


def test_a_fault_of_ones_own(healthy):
    @dataclasses.dataclass(frozen=True)
    class Gain(faults.Fault):
        size: float

        def on_readings(self, key, values):
            return values.at[..., 0].multiply(self.size)

    found = run(Gain(1.02)).case.readings
    assert_allclose(found.with_gaps(), 1.02 * healthy.case.readings.with_gaps())


def test_a_customer_on_a_wrong_phase_loads_and_reads_that_phase():
    chain = grid_of("s-a a-b")

    def with_loads(phases):
        loads = dict(zip("ab", phases, strict=True))
        buses = (
            bus if bus.source else dataclasses.replace(bus, loads=(jt.Load(loads[bus.name], 100.0),))
            for bus in chain.buses
        )
        return jt.Grid(buses, chain.lines)

    found = run(faults.WrongPhases(0.5), grid=with_loads("aa"), phases=3).case
    true = {
        meter.bus: "abc"[phase] for meter, phase in zip(found.meters, found.true_places[:, 1], strict=True)
    }
    assert [meter.phase for meter in found.meters] == ["a", "a"] and list(true.values()).count("a") == 1
    expected = run(grid=with_loads(true["a"] + true["b"]), phases=3).case
    assert_allclose(found.readings.voltage_pu, expected.readings.voltage_pu, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: run("gasp"), 'did you mean "gaps"'),
        (lambda: run("wrong-phases"), "three phases"),
        (lambda: run(faults.MissingLine("l9")), "on no loop"),
        (lambda: faults.Gaps(1.5), "share cannot be 1.5"),
        (lambda: jt.Meters(kvar=True), "kw too"),
    ],
)
def test_bad_faults_are_refused(make, message):
    with pytest.raises(jt.InputError, match=message):
        make()
