"""Which load statistics `verify` takes, from what the user has."""

import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.analyses.common.loads import choose_loads
from jaxtopo.analyses.common.scope import find_scope
from jaxtopo.io.meters import LoadData, MeterData
from tests import examples

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRID = examples.NO_LOOPS
A, B, C = map(GRID.bus_index, "abc")
POWER = np.where(GRID.source, np.nan, 7 + np.random.default_rng(0).standard_normal((40, GRID.n_buses)))


def choose(history=None, p_kw=None, grid=GRID):
    scope = find_scope(grid, np.full(grid.n_lines, 0.9), ~grid.source)
    meters = MeterData(
        np.arange(40),
        15.0,
        np.ones((40, grid.n_buses)),
        p_kw,
        None,
        (),
        tuple(jt.Meter(name, name) for name in grid.bus_names),
    )
    return choose_loads(scope, grid, meters, history)


def test_a_history_goes_before_metered_power_and_that_before_nominal_loads():
    nominal, notes = choose()
    assert nominal.mean[0, A] == 60 and "nominal loads" in notes[0]
    assert choose(p_kw=POWER)[0].mean[0, A] == pytest.approx(POWER[:, A].mean())
    both, notes = choose(LoadData(2 * POWER, POWER, 15.0, ()), POWER)
    np.testing.assert_allclose(both.mean[:, A], POWER[:, A].mean() * np.array([2, 1]))
    assert notes == []


def test_a_grid_without_loads_gets_equal_ones():
    bare = jt.Grid([jt.Bus(bus.name, bus.kv, source=bus.source) for bus in GRID.buses], GRID.lines)
    spectrum, notes = choose(grid=bare)
    assert spectrum.own[1, 0, A] == spectrum.own[1, 0, B] > 0 and "equal loads" in notes[0]


def test_a_finer_history_with_gaps_and_a_missing_bus_is_completed_with_notes():
    fine = np.repeat(POWER, 3, axis=0)
    fine[:, C] = fine[30:36, B] = np.nan
    spectrum, notes = choose(LoadData(fine, None, 5.0, ()))
    assert all(np.isfinite(part).all() for part in (spectrum.mean, spectrum.own, spectrum.shared))
    assert spectrum.mean[0, A] == pytest.approx(POWER[:, A].mean()) and spectrum.mean[0, C] == 60
    assert spectrum.own[1, 0, C] == pytest.approx(np.mean(spectrum.own[1, 0, np.array([A, B])]))
    assert "no kvar" in notes[0] and '"c"' in notes[1]
