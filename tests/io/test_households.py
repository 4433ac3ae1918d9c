import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_households


def homes(n=48, start="2025-06-16 06:30"):
    ramp = np.linspace(0.2, 3, n)
    return pd.DataFrame(
        {"a": ramp, "b": ramp[::-1]}, pd.date_range(start, periods=n, freq="30min", name="time")
    )


def test_times_give_the_step_and_the_time_of_day():
    data = import_households(homes())
    assert_allclose(data.p_kw, homes())
    assert (data.step_minutes, data.start_minute, data.notes) == (30, 390, ())


def test_steps_span_one_day():
    data = import_households(homes(96).reset_index(drop=True).assign(step=range(1, 97)))
    assert (data.p_kw.shape, data.step_minutes, data.start_minute) == ((96, 2), 15, 0)


def test_watts_are_inferred_unless_a_header_says_otherwise():
    data = import_households(homes() * 1000)
    assert_allclose(data.p_kw, homes())
    assert "watts" in data.notes[0]
    assert_allclose(import_households((homes() * 1000).add_suffix(" (kW)")).p_kw, homes() * 1000)


def test_short_gaps_are_interpolated_and_columns_without_numbers_dropped():
    frame = homes().drop(index=homes().index[10]).assign(c=np.nan, remarks="checked")
    frame.iloc[20:22, 0] = np.nan
    data = import_households(frame)
    assert_allclose(data.p_kw, homes())
    assert data.notes == (
        'Did not use column "remarks".',
        'Dropped "c", with no values.',
        "Interpolated 4 missing values.",
    )


def test_whole_missing_days_are_cut_out():
    data = import_households(pd.concat([homes(), homes(start="2025-06-20 06:30")]))
    assert_allclose(data.p_kw, pd.concat([homes()] * 2))
    assert "3 missing days" in data.notes[0]


def test_a_long_gap_is_refused():
    frame = homes()
    frame.iloc[3:6, 1] = np.nan
    with pytest.raises(InputError, match='home "b": 3 values in a row are missing from 2025-06-16 08:00'):
        import_households(frame)


@pytest.mark.parametrize(
    ("name", "step", "divisor"),
    [("ausnet/p_kw.csv", 5, 1), ("ausnet/pv_shape.csv", 5, 1), ("refit/house2_watts.csv.gz", 1, 1000)],
)
def test_public_files(data, name, step, divisor):
    path = data / "data/households" / name
    households = import_households(path)
    assert_allclose(households.p_kw, pd.read_csv(path).iloc[:, 1:] / divisor)
    assert (households.step_minutes, households.start_minute) == (step, 0)
