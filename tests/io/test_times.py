from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_readings
from jaxtopo.io.options import TableOptions


@pytest.fixture
def read(chain):
    return lambda source, **options: import_readings(source, chain(), TableOptions(**options))


def assert_same(data, clean, note=None):
    assert_array_equal(data.voltage_pu, clean.iloc[:, 1:])
    assert note is None or note in " ".join(data.notes)


def long(frame):
    return frame.melt("time", var_name="bus", value_name="voltage")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S+0530",
        "%Y-%m-%d %H:%M -07",
        "%Y/%m/%d %H:%M CEST",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%a, %B %d, %Y %I:%M %p",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_ways_to_write_a_stamp(read, voltages, write, form):
    clean = voltages(100)
    data = read(write(clean.assign(time=clean.time.dt.strftime(form))))
    assert_same(data, clean)
    assert_array_equal(data.times, clean.time)
    assert data.step_minutes == 15


@pytest.mark.parametrize(("unit", "zero"), [("1s", 0), ("1ms", 0), ("1D", 25569)])
def test_unix_times_and_serial_dates(read, voltages, unit, zero):
    clean = voltages()
    data = read(clean.assign(time=(clean.time - pd.Timestamp(0)) / pd.Timedelta(unit) + zero))
    assert_array_equal(data.times, clean.time)


def test_date_and_time_in_two_columns_with_midnight_as_24(read, voltages):
    clean = voltages(start="2025-06-16 20:00")
    date = (clean.time - pd.Timedelta("1s")).dt.strftime("%d.%m.%Y")
    data = read(clean.assign(Date=date, time=clean.time.dt.strftime("%H:%M").replace("00:00", "24:00")))
    assert_array_equal(data.times, clean.time)


def test_times_of_day_pass_midnight(read, voltages):
    clean = voltages(start="2025-06-16 20:00")
    assert_same(read(clean.assign(time=clean.time.dt.strftime("%H:%M"))), clean, "midnight")


def test_steps_an_index_or_nothing_in_place_of_time(read, voltages, write):
    clean = voltages()
    bare = clean.drop(columns="time")
    for source in (bare, bare.assign(step=range(48)), write(bare.to_csv())):
        data = read(source)
        assert_same(data, clean)
        assert (data.step_minutes, data.times.tolist()) == (None, list(range(48)))
    assert read(clean.set_index("time").rename_axis(None)).step_minutes == 15
    assert read(bare.assign(**{"Time (s)": np.arange(48) * 30})).step_minutes == 0.5


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_consecutive_days_settle_the_date_order(read, voltages, form):
    clean = voltages(60, "2025-02-03", "1h")
    data = read(clean.assign(time=clean.time.dt.strftime(form)))
    assert_array_equal(data.times, clean.time)
    assert "--date-order" in data.notes[0]


def test_an_ambiguous_date_order_needs_the_flag(read, voltages):
    frame = voltages(8).assign(
        time=[f"{day}/2025 0{hour}:00" for day in ("01/05", "03/02") for hour in range(4)]
    )
    with pytest.raises(InputError, match=r'"01/05/2025 00:00".*--date-order dmy or mdy'):
        read(frame)
    assert read(frame, date_order="mdy").times[0] == np.datetime64("2025-01-05")
    assert read(frame, date_order="dmy").times[0] == np.datetime64("2025-02-03")


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("layout", [long, pd.DataFrame.copy])
def test_shuffled_rows_with_copies_and_jitter(read, voltages, layout, seed):
    rng, clean = np.random.default_rng(seed), voltages([6, 48][seed % 2], freq="5min")
    frame = layout(clean)
    frame = pd.concat([frame, frame.sample(frac=0.3, random_state=seed)]).sample(frac=1, random_state=seed)
    frame["time"] += pd.to_timedelta(rng.integers(-9, 10, len(frame)), unit="s")
    data = read(frame)
    assert_same(data, clean, "duplicate")
    assert_same(data, clean, "Moved the time")
    assert_array_equal(data.times, clean.time)


def test_duplicates_that_differ_are_averaged(read, voltages):
    clean = voltages()
    data = read(pd.concat([clean, clean[5:6].assign(**{"3": clean["3"][5] + 0.002})]))
    assert data.voltage_pu[5, 2] == pytest.approx(clean["3"][5] + 0.001)
    assert "in 1 case" in " ".join(data.notes)


@pytest.mark.parametrize("layout", [long, pd.DataFrame.copy, lambda frame: frame[::-1]])
@pytest.mark.parametrize("stamps", ["offsets", "bare", "flag"])
@pytest.mark.parametrize(("zone", "day"), [("Europe/Berlin", "2025-03-30"), ("America/Denver", "2025-11-02")])
def test_clock_changes(read, voltages, zone, day, stamps, layout):
    clean = voltages(24, day, tz=zone)
    text = clean.time.dt.strftime("%Y-%m-%d %H:%M" + "%z" * (stamps == "offsets"))
    data = read(layout(clean.assign(time=text)), timezone=zone if stamps == "flag" else None)
    assert_same(data, clean, "clock change" if stamps == "bare" else None)
    assert_array_equal(data.times, pd.date_range(day, periods=24, freq="15min"))
    own = clean.time.dt.tz_localize(None) if stamps == "bare" else clean.time
    assert [data.stamp(row) for row in range(24)] == [time.isoformat() for time in own]


@pytest.mark.parametrize("hours", [range(-3, 5), range(-9, -1)])
def test_any_number_of_offsets_is_used(read, voltages, hours):
    clean = voltages(48, tz="UTC")
    zones = [timezone(timedelta(hours=hours[row % 8])) for row in range(48)]
    stamps = [time.tz_convert(zone).isoformat() for time, zone in zip(clean.time, zones, strict=True)]
    data = read(clean.assign(time=stamps))
    assert_same(data, clean)
    assert [data.stamp(row) for row in range(48)] == stamps


def test_an_export_may_start_in_the_second_pass_of_a_repeated_hour(read, voltages):
    clean = voltages(36, "2025-10-26", tz="Europe/Berlin")[12:]
    data = read(clean.assign(time=clean.time.dt.tz_localize(None)), timezone="Europe/Berlin")
    assert (data.stamp(0), len(data.times)) == ("2025-10-26T02:00:00+01:00", 24)


def test_a_reading_from_one_pass_of_a_repeated_hour_is_not_misplaced(read, voltages):
    clean = voltages(24, "2025-10-26", tz="Europe/Berlin")
    data = read(long(clean.assign(time=clean.time.dt.tz_localize(None))).drop(index=9))
    clean.loc[[9, 13], "1"] = np.nan
    assert_same(data, clean, "only one of its passes")


def test_a_copied_or_missing_hour_is_not_always_a_clock_change(read, voltages):
    clean = voltages(24, "2025-10-19")
    assert_same(read(pd.concat([clean, clean[8:12]])), clean, "duplicate")
    assert len(read(voltages(24, "2025-03-26").drop(index=range(8, 12))).times) == 24


def test_short_gaps_are_padded_long_ones_closed_and_strays_dropped(read, voltages):
    clean = voltages()
    frame = clean.drop(index=[3, 4])
    frame.loc[30:, "time"] += pd.Timedelta("300D")
    data = read(pd.concat([frame, clean[:1].assign(time=pd.Timestamp(0)), clean[:1].assign(time=pd.NaT)]))
    clean.iloc[3:5, 1:] = np.nan
    for note in ("Closed up 1 long gap", "1970-01-01", "1 row without a time"):
        assert_same(data, clean, note)
    assert data.times[-1] == frame.time.iloc[-1]


def test_the_window(read, voltages):
    clean = voltages(200)
    assert_same(
        read(clean, start="2025-06-16 01:00", end="2025-06-16 02:15"), clean[4:10], "Left out 194 rows"
    )
    assert_same(read(clean, start="2025-06-17", end="2025-06-17"), clean[96:192])
    assert_same(read(clean.assign(time=range(200)), start="190"), clean[190:])


@pytest.mark.parametrize(
    ("stamp", "options", "message"),
    [
        ("soon", {}, 'row 3, column "time": "soon" is not a date'),
        ("June 2025", {}, "is not a date"),
        ("13/06/2025 00:30", {"date_order": "mdy"}, "is not a date if read month first"),
        ("2025-02-30 00:30", {}, "is not a date"),
        ("2025-06-16 00:75", {}, "not a time of day"),
        ("2025-06-16 00:30 XYZ", {}, "unknown zone"),
        ("2025-06-16 00:30Z", {}, "--timezone"),
        ("2025-03-30 02:30", {"timezone": "Europe/Berlin"}, "there is no 2025-03-30 02:30"),
        ("2025-06-16 00:30", {"timezone": "Mars/Olympus"}, "unknown --timezone"),
        ("2025-06-16 00:30", {"start": "2026-01-01"}, "run from 2025-06-16 00:00"),
        ("2025-06-16 00:30", {"end": "01/02/2025"}, "--end.*--date-order"),
        ("2025-06-16 00:30", {"time_column": "tim"}, 'did you mean "time"'),
    ],
)
def test_bad_times_name_the_cause(read, voltages, stamp, options, message):
    frame = voltages().astype({"time": str})
    frame.loc[2, "time"] = stamp
    with pytest.raises(InputError, match=message):
        read(frame, **options)
