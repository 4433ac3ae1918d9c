"""Registers, directions, replaced meters, and the guard on what the grid cannot have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_loads, import_meter_table, import_readings
from jaxtopo.measurements.meter import Meter

TIMES = pd.date_range("2025-06-16", periods=400, freq="15min", name="time")
KW = pd.DataFrame(np.random.default_rng(0).gamma(4, 5, (400, 6)).round(2), TIMES, list("123456"))
REGISTERS = KW.cumsum() / 4 + 12000


def long(frame, header="kWh"):
    return frame.reset_index().melt("time", var_name="bus", value_name=header)


@pytest.fixture
def read(chain):
    return lambda frame, **more: import_loads(frame, chain(), **more)


def spoiled(rows, change):
    frame = REGISTERS.copy()
    frame.iloc[rows, 2] = change(frame.iloc[rows, 2])
    return frame


@pytest.mark.parametrize(
    ("frame", "gaps"),
    [
        pytest.param(spoiled([90], lambda _: 0), 1, id="zero"),
        pytest.param(spoiled([0, 1], lambda _: 0), 2, id="zeros first"),
        pytest.param(spoiled(slice(1, None, 3), lambda _: 0), 133, id="many zeros"),
        pytest.param(spoiled(slice(90, None), lambda kwh: kwh - kwh.iloc[0]), 2, id="reset"),
        pytest.param(spoiled(slice(None), lambda kwh: (kwh + 87000) % 1e5), 1, id="rollover"),
        pytest.param(spoiled(slice(90, None), lambda kwh: kwh - 30), 1, id="step back"),
        pytest.param(spoiled(slice(90, 95), lambda kwh: kwh - 100), 2, id="dip"),
        pytest.param(spoiled([90], lambda _: 9999999), 2, id="spike"),
        pytest.param(spoiled([90], lambda _: -1), 2, id="minus one"),
        pytest.param(spoiled(slice(90, None), lambda kwh: kwh + 40000), 1, id="new meter"),
        pytest.param(KW.groupby(TIMES.date).cumsum() / 4, 4, id="daily reset"),
    ],
)
@pytest.mark.parametrize("alone", [False, True])
def test_a_register_with_faults_is_still_a_register(read, frame, gaps, alone):
    p_kw = read(long(frame[["3"]] if alone else frame)).p_kw[:, 3]
    assert gaps - 2 * alone <= np.isnan(p_kw).sum() <= gaps
    assert np.nanmean(p_kw) == pytest.approx(KW["3"].mean(), rel=0.02)
    assert np.nanmin(p_kw) >= KW["3"].min() - 1e-6 and np.nanmax(p_kw) <= KW["3"].max() + 1e-6


def test_the_register_of_a_vacant_home(read):
    for kwh in (4711.0, 0.0, 3.0, np.where(np.arange(400) == 9, 0, 4711.0)):
        assert np.nanmax(np.abs(read(long(REGISTERS.assign(**{"3": kwh}))).p_kw[:, 3])) == 0
    assert_allclose(read(long((KW / 4).assign(**{"3": 4711.0, "4": 0.5}))).p_kw[1:, 3:5], [[0, 2]] * 399)


@pytest.mark.parametrize("scale", [0.008, 0.03, 0.1])
def test_registers_of_whole_kwh(read, scale):
    p_kw = read(long(np.floor(scale * KW.cumsum() / 4 + 500))).p_kw[:, 1:7]
    assert_allclose(p_kw.mean(axis=0), scale * KW.mean(), atol=0.011)
    assert (p_kw.std(axis=0) < 2 * scale * KW.std()).all()


def test_energies_per_interval_are_not_differenced(read):
    whole = np.floor(KW.cumsum() / 100).diff()
    for frame in (KW / 4, whole, KW * 0 + 3, 500 + KW / 100):
        assert_allclose(read(long(frame / 2)).p_kw[-399:, 1:7], 2 * frame[1:])


def test_a_morning_ramp_is_not_a_register(read):
    frame = KW[:14].assign(**{"3": np.sort(KW["3"][:14])})
    assert_allclose(read(long(frame / 4)).p_kw[:, 1:7], frame)


def test_registers_without_a_unit_or_that_run_backwards(read):
    assert_allclose(read(REGISTERS).p_kw[:, 1:7], KW[1:])
    net = KW.assign(**{"3": KW["3"] - 60 * (TIMES.hour // 8 == 1)})
    assert_allclose(read(long(net.cumsum() / 4 + 12000)).p_kw[:, 1:7], net[1:], atol=1e-8)


@pytest.mark.parametrize(
    "columns",
    [
        {"Import (kWh)": 0.5, "Export (kWh)": 0.25},
        {"kWh Received": 0.25, "kWh Delivered": 0.5, "kWh Net": 0.25},
        {"P+ (kW)": 3, "P- (kW)": 2, "A+ (kWh)": 7},
        {"1-0:1.7.0": 3, "1-0:2.7.0": 2},
        {"kWh T1": 0.1, "kWh T2": 0.15},
        {"P_L1": 0.2, "P_L2": 0.3, "P_L3": 0.5, "P_total": 1},
        {"kWh": 0.25, "Max Demand (kW)": 3, "kVA": 2, "Cost": 9},
    ],
    ids=lambda columns: "+".join(columns),
)
@pytest.mark.parametrize("as_rows", [False, True])
def test_directions_tariffs_and_phases_add_up_once(read, columns, as_rows):
    frame = long(KW, "x")
    frame = frame.assign(**{header: share * frame.x for header, share in columns.items()}).drop(columns="x")
    frame = frame.melt(["time", "bus"], var_name="channel") if as_rows else frame
    assert_allclose(read(frame).p_kw[:, 1:7], KW)


def test_a_portal_download_with_a_column_of_units(read):
    frame = long(KW * 250, "USAGE").assign(TYPE="Electric usage", UNITS="Wh", COST="$0.12")
    assert_allclose(read(frame).p_kw[:, 1:7], KW)


@pytest.mark.parametrize(
    ("title", "factor"), [("Unit,kWh", 0.25), ("Interval data (Wh)", 250), ("A 2 MW site", 1)]
)
def test_a_unit_above_the_header(read, write, title, factor):
    assert_allclose(read(write(f"{title}\n\n{(KW * factor).to_csv()}")).p_kw[:, 1:7], KW)


def test_meters_that_report_at_other_intervals(read):
    hourly = (KW[["2"]] / 4).resample("1h").sum()
    finer = KW[["3"]].resample("5min").ffill().shift(-1, "5min") / 12
    finer["3"] *= np.resize([0.9, 1.3, 0.8], len(finer))
    loads = read(pd.concat([long(KW.drop(columns=["2", "3"]) / 4), long(hourly), long(finer[:90])]))
    assert_allclose(loads.p_kw[::4, 2], hourly["2"])
    assert_allclose(loads.p_kw[:30, 3], KW["3"][:30])


@pytest.mark.parametrize("overlap", [-3, 0, 1, 8])
@pytest.mark.parametrize("header", ["kW", "kWh"])
def test_a_replaced_meter_is_one_customer(chain, read, overlap, header):
    values = KW if header == "kW" else REGISTERS
    new = values["1"] - (0 if header == "kW" else 12900)
    frame = pd.DataFrame({"old": values["1"][: 200 + overlap], "new": new[200:], "next": values["2"]})
    table = import_meter_table([Meter(name, "4") for name in frame], chain())
    loads = read(long(frame, header).rename(columns={"bus": "meter"}), meter_table=table)
    error = loads.p_kw[:, 4] - (KW["1"] + KW["2"])[-len(loads.p_kw) :]
    assert error.isna().sum() <= 4 and error.abs().max() < 1e-8
    assert '"old then new"' in " ".join(loads.notes)


@pytest.mark.parametrize(("after", "before"), [(0, np.nan), (np.nan, 0), (0, 0)])
def test_zeros_for_a_meter_that_is_not_in_service(read, after, before):
    late = np.arange(400) >= 150
    frame = pd.DataFrame({"old": KW["1"].mask(late, after), "new": KW["1"].where(late, before)})
    assert_allclose(
        read(long(frame, "kW").rename(columns={"bus": "meter"}).assign(bus=4)).p_kw[:, 4], KW["1"]
    )


def test_a_replaced_meter_among_the_readings(chain, voltages):
    frame = voltages(400).assign(**{"old (kW)": 2.0, "new (kW)": 2.0, "next (kW)": 1.0})
    frame.loc[201:, "old (kW)"] = frame.loc[:199, "new (kW)"] = np.nan
    meters = [
        *(Meter(bus, bus) for bus in "12345678"),
        Meter("old", "4"),
        Meter("new", "4"),
        Meter("next", "4"),
    ]
    data = import_readings(frame, chain(), meter_table=import_meter_table(meters, chain()))
    assert (data.bus_powers(chain())[0][:, 4] == 3).all()


@pytest.mark.parametrize("wrong", [KW["3"] * 1000, KW["3"] * 30, REGISTERS["3"], -1000 * KW["3"]])
def test_an_implausible_load_is_set_aside_and_named(chain, read, voltages, wrong):
    frame = KW.assign(**{"3": wrong})
    loads = read(long(frame, "kW").assign(meter=lambda rows: "m" + rows.bus))
    assert np.isnan(loads.p_kw[:, 3]).all() and loads.set_aside == {"3": pytest.approx(wrong.mean())}
    assert_allclose(loads.p_kw[:, [1, 2, 4]], KW[["1", "2", "4"]])
    assert 'Set aside the powers of "3 m3" as implausible' in loads.notes[0]
    data = import_readings(voltages(400).set_index("time").join(frame.add_suffix(" (kW)")), chain())
    assert np.isnan(data.p_kw).all(axis=0).tolist() == [False, False, True, False, False, False, True, True]


def test_wild_values_a_load_far_too_small_and_a_wrong_prefix(read):
    frame = 3 * KW.assign(**{"2": KW["2"] / 1000, "5": 0.0})
    frame.iloc[[7, 99], 2] = 65535, -9999
    loads = read(frame)
    assert np.flatnonzero(np.isnan(loads.p_kw[:, 3])).tolist() == [7, 99] and list(loads.set_aside) == ["2"]
    assert 'Dropped 2 implausible powers of "3"' in loads.notes[1]
    for factor in (1000, 1 / 1000):
        assert np.isnan(read(KW * factor).p_kw).all()


@pytest.mark.parametrize(
    "wrong", [lambda v: 0.82 * v, lambda v: 1.2 * v, lambda v: v + 0.04 * np.sin(v * 1e5)]
)
def test_an_implausible_voltage_is_set_aside_and_named(chain, voltages, wrong):
    frame = voltages(drop=2e-4)
    data = import_readings(frame.assign(**{"5": wrong(frame["5"])}), chain())
    assert_allclose(data.voltage_pu, frame[list("1234678")])
    assert 'Set aside the voltages of "5" as implausible' in data.notes[0]


def test_values_that_cannot_be_voltages_are_refused(chain):
    amperes = pd.DataFrame(np.random.default_rng(0).uniform(0.7, 1.3, (50, 3)), columns=list("123"))
    with pytest.raises(InputError, match="no meter's voltages are plausible"):
        import_readings(amperes, chain())
