"""True events that few meters see must survive the tests for faulty meters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxtopo as jt
from jaxtopo.grid.wiring import Load
from jaxtopo.io.grids import import_grid
from jaxtopo.io.meters import import_meter_table, import_readings
from jaxtopo.measurements.meter import Meter


@pytest.fixture
def street(chain):
    """Twelve meters on phase a and one on b at bus "4", and one more on b at the far end."""
    plain = chain()
    grid = jt.Grid([replace(bus, loads=(Load("abc", 1),)) for bus in plain.buses], plain.lines)
    meters = [Meter(f"m{i}", "4", "a") for i in range(12)]
    meters += [Meter("near", "4", "b"), Meter("far", "8", "b")]
    noise = np.random.default_rng(0).normal(1, 3e-4, (60, 14)).round(4)
    frame = pd.DataFrame(noise, columns=[meter.name for meter in meters]).rename_axis("step")

    def lost(frame, **phases):
        listed = [replace(meter, phase=phases.get(meter.name, meter.phase)) for meter in meters]
        data = import_readings(frame, grid, meter_table=import_meter_table(listed, grid))
        return [
            (int(row), data.meters[column].name) for row, column in np.argwhere(np.isnan(data.voltage_pu))
        ]

    return frame, lost


@pytest.mark.parametrize("phases", [{}, {"near": ""}, {"far": ""}, {"far": "bc"}])
def test_a_dip_on_one_phase_is_kept_but_a_spike_is_not(street, phases):
    frame, lost = street
    frame.loc[20, ["near", "far"]] -= 0.1
    frame.loc[40, "near"] -= 0.1
    assert lost(frame, **phases) == [(40, "near")]


def test_a_calm_phase_is_not_stuck_when_another_takes_a_tap_step(street):
    frame, lost = street
    frame.loc[30:, "m0":"m11"] += 0.00625
    frame.loc[20:40, ["near", "far"]] = 1.0
    assert lost(frame) == []
    frame.loc[30:, "far"] += 0.00625
    assert len(lost(frame)) == 20


def test_a_home_may_dip_alone_unless_its_power_says_otherwise(street):
    frame, lost = street
    frame.loc[[10, 30], "m3"] -= 0.04
    frame.loc[50, "m3"] -= 0.08
    assert lost(frame) == [(50, "m3")]
    frame["m3 (kW)"] = 0.3
    frame.loc[[10, 50], "m3 (kW)"] = [7.0, 14.0]
    assert lost(frame) == [(30, "m3")]


@pytest.mark.parametrize(
    ("case", "model"),
    [
        ("case33bw-installed", "cases/case33bw/grid.json"),
        ("ieee123-installed", "data/opendss/ieee123/IEEE123Switches.dss"),
    ],
)
def test_healthy_installed_meters_lose_nothing(data, case, model):
    grid, folder = import_grid(data / model).grid, data / "cases" / case
    table = import_meter_table(folder / "meters.csv", grid) if (folder / "meters.csv").exists() else None
    readings = import_readings(folder / "readings.csv", grid, meter_table=table)
    expected = pd.read_csv(folder / "readings.csv", float_precision="round_trip")
    assert_array_equal(readings.voltage_pu, expected[[meter.name for meter in readings.meters]])
    assert (len(readings.meters), readings.notes) == (expected.shape[1] - 1, ())
