"""Readings that are derived from others keep their gaps."""

import numpy as np
import pytest

import jaxtopo as jt
from tests.examples import SMALL


def gappy(gaps):
    rng = np.random.default_rng(0)
    voltage = 0.97 + 0.001 * rng.standard_normal((30, SMALL.n_buses)).cumsum(axis=0)
    voltage[gaps] = np.nan
    return voltage, jt.Readings(voltage)


def test_map_and_with_gaps_keep_the_gaps():
    voltage, readings = gappy(np.s_[4:9, 2])
    np.testing.assert_array_equal(readings.with_gaps(), voltage)
    np.testing.assert_allclose(readings.map(lambda v: 1.01 * v).with_gaps(), 1.01 * voltage)


@pytest.mark.parametrize("gaps", [np.s_[4:9, 2], np.s_[7, 1], np.s_[::5, :]])
def test_gaps_that_were_passed_on_as_readings_are_caught(gaps):
    with pytest.warns(UserWarning, match="exactly 1.002"):
        jt.Readings(gappy(gaps)[1].voltage_pu * 1.002)


def test_a_bus_without_a_meter_that_was_passed_on_is_caught():
    readings = jt.Readings(gappy(np.s_[:, SMALL.bus_index("c")])[1].voltage_pu * 1.002)
    with pytest.warns(UserWarning, match='bus "c" never change'):
        jt.RadialFieldLikelihood(SMALL, None, readings)


def test_a_tap_step_and_a_spike_are_no_gaps(recwarn):
    voltage, _ = gappy(np.s_[:0])
    voltage[10:] += 0.00625
    jt.Readings(voltage)
    voltage, _ = gappy(np.s_[:0])
    voltage[20, 3] -= 0.02
    jt.Readings(voltage)
    jt.Readings(np.random.default_rng(0).normal(1, 0.001, (20, 8)))
    assert not recwarn
