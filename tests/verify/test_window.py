"""Very long exports are cut to their end, with a note."""

import numpy as np
import pandas as pd

import jaxtopo as jt
from jaxtopo.analyses.common import window
from jaxtopo.io.meters import import_loads, import_readings
from tests import examples

GRID = examples.NO_LOOPS
VALUES = 1 + 1e-3 * np.random.default_rng(0).standard_normal((300, 3))
TABLE = pd.DataFrame(VALUES, pd.date_range("2025-06-16", periods=300, freq="h", name="time"), list("abc"))
A = GRID.bus_index("a")


def test_readings_keep_their_end(monkeypatch):
    meters = import_readings(TABLE.reset_index(), GRID)
    assert window.latest_readings(meters) is meters
    monkeypatch.setattr(window, "MOST_READINGS", 108 * 3)
    cut = window.latest_readings(meters)
    np.testing.assert_array_equal(cut.voltage_pu[:, cut.meters.index(jt.Meter("a", "a"))], VALUES[-108:, 0])
    assert len(cut.times) == 108 and cut.p_kw is None
    assert "last 108 of 300 times, from 2025-06-24T00:00:00 on; --start" in cut.notes[-1]


def test_loads_keep_their_end(monkeypatch):
    history = import_loads((100 * TABLE).reset_index(), GRID)
    assert window.latest_loads(history) is history
    monkeypatch.setattr(window, "MOST_LOADS", 200 * GRID.n_buses)
    cut = window.latest_loads(history)
    np.testing.assert_array_equal(cut.p_kw[:, A], 100 * VALUES[-200:, 0])
    assert "last 200 of the 300 times" in cut.notes[-1]
