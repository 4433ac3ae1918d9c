import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.analyses.common.clocks import on_one_clock
from jaxtopo.constants import CONSTANTS


@pytest.mark.parametrize("seed", range(3))
def test_a_week_on_another_phase_shows_no_lag_and_a_late_meter_does(seed):
    """A load that runs for two readings lifts the other phases, so its end looks like their start."""
    rng = np.random.default_rng(seed)
    pulses = np.convolve(rng.exponential(1, 2016) * (rng.random(2016) < 0.15), [1, 1], "same")
    source = 0.5 * rng.standard_normal(2016).cumsum()
    volts = source[:, None] + np.outer(pulses, [0.4] * 9 + [-1]) + 0.1 * rng.standard_normal((2016, 10))
    volts[:, -1] += 0.2 * rng.standard_normal(2016) - 0.9 * source
    volts[:, 0] = np.roll(volts[:, 0], 1)
    meters = [jt.Meter(f"m{number}", "bus") for number in range(10)]
    _, notes = on_one_clock(jt.Readings(1 + volts / 2300), meters, CONSTANTS)
    assert notes == ['These meters are stamped 1 reading late, and were moved in time: "m0".']
