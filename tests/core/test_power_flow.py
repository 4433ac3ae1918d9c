import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from tests import examples, oracles
from tests.differences import assert_true_derivatives
from tests.examples import SMALL

solve = eqx.filter_jit(jt.power_flow)


def loads(grid):
    return np.random.default_rng(0).uniform(-0.5, 1.5, (2, 2, grid.n_buses)) * 2000 / grid.n_buses


def by_pandapower(grid, b, p, q, source_pu):
    pp = pytest.importorskip("pandapower")
    net, closed = pp.create_empty_network(), b > 0
    buses = pp.create_buses(net, grid.n_buses, grid.bus_values("kv"))
    pp.create_loads(net, buses, p / 1000, q / 1000)
    for bus in np.flatnonzero(grid.source):
        pp.create_ext_grid(net, bus, vm_pu=source_pu[bus])
    r, x = (grid.line_values(field)[closed] for field in ("r_ohm", "x_ohm"))
    pp.create_lines_from_parameters(net, *grid.ends[closed].T, 1.0, r, x, 0.0, 1.0)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


@pytest.mark.parametrize("grid", [SMALL, examples.AWKWARD, jt.feeder("ieee123")], ids=repr)
@pytest.mark.parametrize("extra", [0, 2], ids=["radial", "meshed"])
def test_voltages_agree_with_pandapower(grid, extra):
    rng = np.random.default_rng(extra)
    b = np.ones(grid.n_lines)
    for line in rng.permutation(grid.n_lines):
        b[line] = 0
        b[line] = b.sum() < grid.n_radial + extra or not oracles.is_connected(grid, b)
    p, q = loads(grid)
    sources = np.stack([np.ones(grid.n_buses), rng.uniform(0.98, 1.03, grid.n_buses)])
    flow = solve(grid, b, p, q, source_pu=sources)
    assert flow.converged.all()
    for row, voltage in enumerate(np.asarray(flow.voltage_pu)):
        assert_allclose(voltage, by_pandapower(grid, b, p[row], q[row], sources[row]), rtol=0, atol=1e-8)


def test_power_balances_on_a_large_mesh():
    grid = examples.large_grid()
    p, q = loads(grid) / 4
    voltage = np.asarray(solve(grid, np.ones(grid.n_lines), p, q).voltage_pu)[:, ~grid.source]
    currents = (voltage - 1) @ oracles.laplacian(grid, 1 / ([1, 1j] @ grid.impedance_pu))
    assert_allclose(-1000 * voltage * currents.conj(), (p + 1j * q)[:, ~grid.source], atol=1e-6)


def test_an_overload_or_an_island_is_reported_and_stays_finite():
    (p, q), b, sources = loads(SMALL), 1.0 * SMALL.recorded, np.ones((2, SMALL.n_buses))
    overloaded = solve(SMALL, b, p * [[1], [1000]], q, source_pu=sources)
    islanded = solve(SMALL, np.append(b[:-1], 0), 0 * p, 0 * q, source_pu=sources)
    assert_array_equal([overloaded.converged, islanded.converged], [[True, False], [False, False]])
    assert np.isfinite([overloaded.voltage_pu, islanded.voltage_pu]).all()


@pytest.mark.parametrize("opened", [0.0, 0.4], ids=["radial", "fractional"])
def test_derivatives_by_every_input_are_those_of_central_differences(opened):
    # Lines of the reference tree are open here, and chords closed.
    topology = next(b for b in oracles.topologies(SMALL)[::-1] if (b != SMALL.recorded).sum() >= 4)
    p, q = loads(SMALL)
    sources = np.random.default_rng(1).uniform(0.98, 1.03, p.shape)
    inputs = (np.where(topology, 1.0, opened), p, q, sources, SMALL.impedance_pu)
    assert_true_derivatives(voltages, inputs)


def voltages(b, p, q, source_pu, impedance_pu):
    voltage = jt.power_flow(SMALL, b, p, q, source_pu=source_pu, impedance_pu=impedance_pu).voltage_pu
    return voltage.real, voltage.imag


def test_second_derivatives_are_those_of_central_differences():
    p, q = loads(SMALL)

    def lowest(scale):
        return abs(jt.power_flow(SMALL, 1.0 * SMALL.recorded, scale * p, q).voltage_pu).min()

    assert_true_derivatives(jax.grad(lowest), (np.array(1.0),), reverse=False)


def test_a_row_that_diverges_spoils_no_derivative_of_the_others():
    p, q = loads(SMALL)

    @jax.jit
    @jax.grad
    def slope(impedance_pu, p):
        flow = jt.power_flow(SMALL, 1.0 * SMALL.recorded, p, q, impedance_pu=impedance_pu)
        return abs(flow.voltage_pu[0]).sum()

    assert_allclose(slope(SMALL.impedance_pu, p * [[1], [1000]]), slope(SMALL.impedance_pu, p), atol=1e-9)


def test_many_rows_give_what_each_gives_alone():
    p, q = np.random.default_rng(2).uniform(0, 300, (2, 301, SMALL.n_buses))
    p[200] *= 1000
    whole = solve(SMALL, 1.0 * SMALL.recorded, p, q)
    assert_array_equal(np.flatnonzero(~whole.converged), [200])
    for rows in ([0, 100], [101, 300]):
        alone = solve(SMALL, 1.0 * SMALL.recorded, p[rows], q[rows])
        assert_allclose(np.asarray(whole.voltage_pu)[rows], alone.voltage_pu, atol=1e-11)
