"""A table read in many chunks gives what it gives in one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_households, import_loads, import_readings, rows
from jaxtopo.io.options import TableOptions


@pytest.fixture
def shrink(monkeypatch):
    def shrink():
        for module in ("tables.delimited", "tables.frames", "meters.columns.intervals"):
            monkeypatch.setattr(f"jaxtopo.io.{module}.chunk_rows", lambda _: 150)
        monkeypatch.setattr("jaxtopo.io.tables.text_files._BLOCK", 4096)
        monkeypatch.setattr("jaxtopo.io.tables.delimited._BLOCK", 4096)
        monkeypatch.setattr("jaxtopo.io.tables.delimited._HEAD_CHARACTERS", 4096)
        monkeypatch.setattr(rows, "_BLOCK", 97)

    return shrink


@pytest.fixture(scope="module")
def messy(voltages):
    """Three days around a clock change, with copies, gaps, words and a meter of another feeder."""
    wide = voltages(150, "2025-10-25", "30min", tz="Europe/Berlin").assign(other=1.0)
    frame = wide.assign(time=wide.time.dt.strftime("%d.%m.%Y %H:%M")).melt("time", var_name="bus")
    frame = frame.assign(kW=frame.index % 7 + 20.0, value=frame.value.map("{} pu".format))
    frame.loc[700, "value"] = "offline"
    return pd.concat([frame.drop(index=[300, 301]), frame[10:30]], ignore_index=True)


@pytest.mark.parametrize("window", [{}, {"start": "2025-10-26 01:00", "end": "2025-10-26"}])
@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "days"])
def test_chunks_change_nothing(chain, messy, shrink, tmp_path, form, window):
    source = messy
    if form == "days":
        days = messy.assign(date=messy.time.str[:10], time=messy.time.str[11:])
        source = days.pivot_table("value", ["bus", "date"], "time", "first").reset_index()
    elif form != "frame":
        getattr(messy, f"to_{form}")(source := tmp_path / "table", index=False)
    whole = import_readings(source, chain(), TableOptions(**window))
    shrink()
    parts = import_readings(source, chain(), TableOptions(**window))
    assert len(whole.times) == (48 - 2 * (form == "days") if window else 150 - 2 * (form == "days"))
    for name in ("times", "voltage_pu", "p_kw"):
        assert_array_equal(getattr(parts, name), getattr(whole, name))
    assert (parts.meters, sorted(parts.notes)) == (whole.meters, sorted(whole.notes))


def test_rows_far_from_the_window_and_of_other_feeders_are_not_kept(messy, shrink):
    shrink()
    options = TableOptions(start="2025-10-27 12:00", end="2025-10-27 13:00")
    kept = rows.read_rows(messy, ("voltage",), str.isdigit, options, [])
    assert len(kept) == 8 * 13


def test_an_error_names_its_row_in_a_late_chunk(chain, messy, shrink, write):
    shrink()
    frame = messy.copy()
    frame.loc[1000, "value"] = "1.0.0"
    with pytest.raises(InputError, match='row 1002, column "value"'):
        import_readings(write(frame), chain())


@pytest.mark.parametrize("error", [MemoryError, pa.ArrowMemoryError])
@pytest.mark.parametrize("stage", ["tables.frames._cells", "meters.panel.place_rows"])
def test_running_out_of_memory_at_any_stage_names_the_cause(
    chain, messy, tmp_path, monkeypatch, stage, error
):
    def fail(*_):
        raise error("realloc of size 1073741824 failed")

    messy.to_parquet(path := tmp_path / "t.parquet")
    monkeypatch.setattr(f"jaxtopo.io.{stage}", fail)
    for read in (import_readings, import_loads, lambda source, _: import_households(source)):
        with pytest.raises(InputError, match=r"t\.parquet: too large for the memory at hand"):
            read(path, chain())


def test_a_quoted_line_break_may_end_a_chunk(chain, voltages, shrink, write):
    shrink()
    clean = voltages(400)
    data = import_readings(write(clean.assign(remark=np.tile(["one\ntwo\nthree", ""], 200))), chain())
    assert_array_equal(data.voltage_pu, clean.iloc[:, 1:])
