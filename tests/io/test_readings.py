import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_readings
from jaxtopo.io.options import TableOptions
from jaxtopo.measurements.meter import Meter

BUSES = list("12345678")


def long(frame):
    return frame.melt("time", var_name="bus", value_name="voltage")


def scaled(frame, base):
    return pd.concat([frame.time, frame.iloc[:, 1:] * base], axis=1)


def assert_same(data, clean, *notes, atol=1e-12):
    assert_allclose(data.voltage_pu, clean[BUSES], rtol=0, atol=atol)
    for note in notes:
        assert note in " ".join(data.notes)


@pytest.mark.parametrize("layout", [long, pd.DataFrame.copy])
@pytest.mark.parametrize("method", ["to_csv", "to_parquet", "to_excel"])
def test_a_clean_file_passes_untouched(chain, voltages, tmp_path, layout, method):
    clean, path = voltages(6), tmp_path / {"to_excel": "r.xlsx"}.get(method, "r")
    getattr(layout(clean), method)(path, index=False)
    data = import_readings(path, chain())
    assert_same(data, clean)
    assert_array_equal(data.times, clean.time)
    assert data.meters == tuple(Meter(bus, bus) for bus in BUSES)
    assert (data.step_minutes, data.p_kw, data.q_kvar, data.notes) == (15, None, None, ())


def test_the_worked_case_passes_untouched(chain, data):
    path = data / "cases/case33bw/readings.csv"
    readings = import_readings(path, chain(12.66, [str(i) for i in range(33)]))
    assert_array_equal(readings.voltage_pu, np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 33)))
    assert readings.notes == ()


def test_a_real_long_export(chain, data):
    path = data / "data/readings/mohca_loc1_head.csv"
    readings, frame = import_readings(path, chain(names=["source", "Bus1"])), pd.read_csv(path)
    assert_allclose(readings.voltage_pu[:, 0], frame.v_reading / 120)
    assert_allclose(readings.p_kw[:, 0], frame.kw_reading)
    assert_allclose(readings.q_kvar[:, 0], frame.kvar_reading)


@pytest.mark.parametrize("seed", range(30))
def test_an_export_in_a_random_dialect_reads_back(chain, voltages, write, seed):
    rng, clean = np.random.default_rng(seed), voltages(30, "2025-06-16 21:00", seed=seed)
    unit, base = [("pu", 1), ("V", 120), ("V", 230), ("kV", 12.47), ("V", 12470 / 3**0.5)][rng.integers(5)]
    frame = scaled(clean, base)
    frame["time"] = frame.time.dt.strftime(
        ["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%MZ"][rng.integers(3)]
    )
    if rng.random() < 0.5:
        header = rng.choice(["Voltage ({})", "U [{}]", "voltage_{}", "v_reading"]).format(unit)
        frame = (
            long(frame)
            .set_axis(["Date/Time", "Bus ID", header], axis=1)
            .sample(frac=1, axis=1, random_state=seed)
        )
    else:
        form = rng.choice(["{}", "{} ({})", "V_{}", "Bus {} [{}]", "{}_{}"])
        frame.columns = ["Timestamp"] + [form.format(bus, unit) for bus in BUSES]
    frame = frame.rename(columns=[str.upper, str.lower, str][rng.integers(3)]).sample(
        frac=1, random_state=seed
    )
    delimiter, decimal = [",.", ";,", "\t.", "\t,"][rng.integers(4)]
    text = "Zählerexport\n\n" * rng.integers(2) + frame.to_csv(index=False, sep=delimiter, decimal=decimal)
    assert_same(
        import_readings(write(text, encoding=rng.choice(["utf-8-sig", "utf-16", "cp1252"])), chain()), clean
    )


@pytest.mark.parametrize(
    ("kv", "base"),
    [(12.47, 120), (12.47, 230), (12.47, 240), (11, 11), (11, 11 / 3**0.5), (11, 11000), (0.4, 400 / 3**0.5)],
)
@pytest.mark.parametrize("drop", [0.0005, 0.0028])
def test_the_base_is_inferred_whatever_the_drop(chain, voltages, kv, base, drop):
    clean = voltages(drop=drop)
    clean[BUSES] += 1 - clean["1"].median()
    assert_same(import_readings(scaled(clean, base), chain(kv)), clean, "Read 8 meters as")


def test_a_high_voltage_on_a_400_volt_grid_is_not_taken_for_240(chain, voltages):
    clean = scaled(voltages(), 1.08)
    assert_same(import_readings(scaled(clean, 400 / 3**0.5), chain(0.4)), clean)


def test_several_voltage_levels_and_services(chain, voltages):
    clean, kv = voltages(), np.array([20] * 4 + [0.4] * 5)
    assert_same(import_readings(scaled(clean, kv[1:] * 1000 / 3**0.5), chain(kv)), clean)
    assert_same(import_readings(scaled(clean, [120] * 5 + [240] * 3), chain()), clean)


def test_hints_and_flags_set_the_base(chain, voltages):
    clean = voltages()
    frame = scaled(clean, 63.5)
    with pytest.raises(InputError, match=r'bus "1".*--voltage-base'):
        import_readings(frame, chain())
    assert_same(import_readings(frame, chain(), base_volts=dict.fromkeys(BUSES, 63.5)), clean)
    assert_same(import_readings(frame, chain(), TableOptions(voltage_base=63.5)), clean)
    assert_same(import_readings(scaled(clean, 1.05), chain(1.05), TableOptions(voltage_unit="kV")), clean)


def test_a_header_with_the_wrong_unit_is_overruled(chain, voltages):
    frame = long(voltages()).rename(columns={"voltage": "Voltage (V)"})
    assert_same(import_readings(frame, chain()), voltages(), "Ignored the unit")


@pytest.mark.parametrize(("kv", "base"), [(12.47, 1), (12.47, 230), (11, 11)])
def test_a_meter_ten_times_too_small(chain, voltages, kv, base):
    frame = scaled(voltages(), base)
    frame["4"] /= 10
    assert_same(import_readings(frame, chain(kv)), voltages(), 'Multiplied by 10 the voltages of "4"')


@pytest.mark.parametrize(("base", "digits"), [(120, 0), (230, 0), (230, 1)])
@pytest.mark.parametrize("drop", [1e-4, 3e-4, 1e-3])
def test_rounding_and_a_steady_source_are_not_stuck(chain, voltages, base, digits, drop):
    frame = scaled(voltages(400, drop=drop).assign(**{"0": 1.0}), base).round(dict.fromkeys(BUSES, digits))
    data = import_readings(frame, chain())
    assert_allclose(data.voltage_pu, frame[["0", *BUSES]] / base)


@pytest.mark.parametrize("bus", ["1", "4", "8"])
@pytest.mark.parametrize("rows", [slice(0, 47), slice(20, 47), slice(10, 25)])
def test_a_stuck_meter(chain, voltages, bus, rows):
    frame = scaled(voltages(), 230).round(dict.fromkeys(BUSES, 1))
    frame.loc[rows, bus] = frame.loc[rows.start, bus]
    data = import_readings(frame, chain())
    columns = pd.DataFrame(data.voltage_pu, columns=[meter.bus for meter in data.meters])
    missing = np.isnan(columns.reindex(columns=BUSES).to_numpy())
    assert missing[rows.start + 1 : rows.stop + 1, int(bus) - 1].all()
    assert missing.sum() <= rows.stop - rows.start + 2
    assert f'stuck readings of "{bus}"' in " ".join(data.notes)


@pytest.mark.parametrize(
    ("row", "value", "note"),
    [
        (9, 0, "zero"),
        (9, np.nan, "Gaps take up 1"),
        (9, 9999, "implausible"),
        (9, 1.08, "spike"),
        (0, 0.85, "spike"),
    ],
)
def test_a_bad_reading_becomes_a_gap(chain, voltages, row, value, note):
    clean, frame = voltages(), voltages()
    frame.loc[row, "5"], clean.loc[row, "5"] = value, np.nan
    assert_same(import_readings(frame, chain()), clean, note)


def test_taps_dips_and_heavy_load_steps_are_kept(chain, voltages):
    clean = voltages(200, drop=1e-4)
    clean.loc[50:, BUSES] += 0.025
    clean.loc[70, BUSES] -= 0.1
    clean.loc[90, BUSES] -= np.linspace(0.006, 0.05, 8)
    clean.loc[110, "8"] -= 0.015
    data = import_readings(clean, chain())
    assert_same(data, clean)
    assert data.notes == ()


@pytest.mark.parametrize("layout", ["columns", "phase", "phase columns"])
def test_phases_are_averaged_without_steps_where_the_grid_has_none(chain, voltages, layout):
    clean = voltages()
    a, b = scaled(clean, 1), scaled(clean, 1)
    a[BUSES] += 0.004
    b[BUSES] -= 0.004
    a.loc[5:12, "3"] = b.loc[30:, "3"] = np.nan
    if layout == "columns":
        frame = pd.concat(
            [a.set_index("time").add_suffix(".1"), b.set_index("time").add_suffix("_b")], axis=1
        )
    elif layout == "phase columns":
        frame = long(a).rename(columns={"voltage": "U_L1"}).assign(U_L2=long(b).voltage)
    else:
        frame = pd.concat([long(a).assign(**{layout: "a"}), long(b).assign(**{layout: "b"})])
    data = import_readings(frame, chain())
    assert_same(data, clean, "Averaged the several meters")
    assert data.meters == tuple(Meter(bus, bus) for bus in BUSES)


def test_unlabelled_meters_on_one_bus_leave_a_gap_and_not_a_step(chain, voltages):
    clean = voltages()
    frame = pd.concat([long(scaled(clean, 1.004)).assign(kW=1), long(scaled(clean, 0.996)).assign(kW=2)[1:]])
    clean.loc[0, "1"] = np.nan
    data = import_readings(frame, chain())
    assert_same(data, clean, "several meters")
    assert (data.p_kw[1:] == 3).all()


def test_a_replaced_meter_leaves_no_step(chain, voltages):
    clean = voltages(drop=1e-4)
    frame = clean.assign(**{"4": clean["4"][:30], "4_a": clean["4"][30:] + 0.005})
    error = import_readings(frame, chain()).voltage_pu[:, 3] - clean["4"]
    assert np.abs(np.diff(error)).max() < 3e-4


def test_powers_are_converted_and_stay_with_their_meters(chain, voltages):
    rows = long(voltages()).assign(**{"P (W)": 1500.0, "kvarh": 0.1})
    frame = pd.concat([rows.assign(meter="a"), rows.assign(meter="b")[1:]])
    data = import_readings(frame, chain())
    assert data.meters[:3] == (Meter("1 a", "1"), Meter("1 b", "1"), Meter("2 a", "2"))
    assert_allclose(data.p_kw[:2, :3], [[1.5, np.nan, 1.5], [1.5, 1.5, 1.5]])
    assert_allclose(data.q_kvar[1:], 0.4)
    wide = import_readings(voltages().assign(**{"2 (kW)": 7.0}), chain())
    assert_same(wide, voltages())
    assert (wide.p_kw[:, 1] == 7).all()


def test_names(chain, voltages):
    clean = voltages()
    grid = chain(
        names=["s", "A", "a", "Mill", "007", "n.1", "n", "x", "y"], aliases={"x": ("Dam",), "y": ("A",)}
    )
    frame = clean.set_axis(["time", "A", "a", "MILL", "7", "n.1", "n.2", "dam", "y"], axis=1)
    frame = frame.assign(**{"Mil": 1.0, "dead": 0.5, "s": 1.02, "\x1b[2J": 1.0})
    data = import_readings(frame, grid, ignore_buses=["dead"])
    assert [meter.bus for meter in data.meters] == list(grid.bus_names)
    assert_array_equal(data.voltage_pu, clean.assign(time=1.02))
    for note in ('did you mean "Mill"', '"dead", which no source', '"n.2" to bus "n"', "\\x1b"):
        assert note in " ".join(data.notes)


def test_flags_name_the_columns(chain, voltages):
    frame = long(voltages()).set_axis(["wann", "wo", "wieviel"], axis=1).assign(status="ok")
    options = TableOptions(time_column="wann", bus_column="WO", voltage_column="wieviel")
    assert_same(import_readings(frame, chain(), options), voltages(), 'Did not use column "status"')


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame[:5], "only 5 times, and at least 6"),
        (lambda frame: frame[:1], "only 1 time,"),
        (lambda frame: frame[:0], "no rows"),
        (lambda frame: frame[["time"]], "no column of voltages"),
        (lambda frame: frame.set_index("time").add_prefix("m"), 'none of "m1"'),
        (lambda frame: scaled(frame, 0), "blank or zero"),
        (lambda frame: long(frame).drop(columns="time"), "--time-column"),
        (lambda frame: long(frame).rename(columns={"bus": "site"}), "--bus-column"),
        (lambda frame: long(frame).rename(columns={"voltage": "x"}).assign(y=1), "--voltage-column"),
        (
            lambda frame: long(frame).rename(columns={"voltage": "value"}).assign(channel=["1", "2"] * 192),
            "kinds",
        ),
    ],
)
def test_unusable_tables_name_the_cause(chain, voltages, spoil, message):
    with pytest.raises(InputError, match=message):
        import_readings(spoil(voltages()), chain())
