"""Exports as head-end systems, portals and loggers write them give the clean table's readings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_loads, import_meter_table, import_readings
from jaxtopo.io.options import TableOptions
from jaxtopo.measurements.meter import Meter

BUSES = list("12345678")


@pytest.fixture(scope="module")
def clean(voltages):
    return voltages(72, freq="1h")


@pytest.fixture(scope="module")
def rows(clean):
    """A long table in volts, meter by meter."""
    frame = clean.melt("time", var_name="bus", value_name="voltage")
    return frame.assign(voltage=(frame.voltage * 230).round(5))


@pytest.fixture
def read(chain, write):
    return lambda frame, **options: import_readings(write(frame), chain(), TableOptions(**options))


@pytest.fixture
def check(read, clean):
    def check(frame, *notes, **options):
        data = read(frame, **options)
        assert_allclose(data.voltage_pu, clean[BUSES], atol=1e-7)
        assert_array_equal(data.times, clean.time)
        for note in notes:
            assert note in " ".join(data.notes)
        return data

    return check


def text(form, shift="0s"):
    return lambda time: (time + pd.Timedelta(shift)).dt.strftime(form)


DATE, CLOCK = text("%Y-%m-%d"), text("%H:%M")


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize(
    "columns",
    [
        {"DATE": DATE, "START TIME": CLOCK, "END TIME": text("%H:%M", "59min")},
        {"End Date": text("%F", "1h"), "End Time": text("%R", "1h"), "Start Date": DATE, "Start Time": CLOCK},
        {"Read Date": text("%m/%d/%Y"), "Read Time": text("%I:%M %p")},
        {"Install Date": lambda _: "2019-03-01", "Interval Date": DATE, "Interval Start": CLOCK},
        {"created_at": text("%F %T", "5h"), "Reading Date": text("%d-%b-%Y"), "Time": CLOCK},
        {"Endpoint ID": lambda time: 1_500_000_000 + time.index // 72, "Date": DATE, "Time": CLOCK},
        {"last_seen": text("%F %T", "5h"), "Date": DATE, "Hour": text("%H"), "min": lambda _: 220.5},
        {"Giorno": text("%d/%m/%Y"), "Ora": CLOCK},
        {"Datum": text("%d.%m.%Y"), "Zeit": lambda time: CLOCK(time) + " - " + text("%R", "1h")(time)},
        {"Datum": text("%d.%m.%Y"), "Zeit": lambda time: CLOCK(time) + "-" + text("%R", "1h")(time)},
        {"Date": DATE, "Hour": lambda time: time.dt.hour},
        {"Date": DATE, "Hour": lambda time: time.dt.hour + 1, "Interval": lambda _: 60},
        {"Date": text("%F", "-1h"), "Hour Ending": lambda time: (time.dt.hour - 1) % 24 + 1},
        {"Date": text("%Y%m%d"), "Time": text("%H%M")},
        {"Date": text("%Y%m%d"), "Time": lambda time: time.dt.hour * 10000},
        {"Date": text("%F 00:00:00"), "Time": text("1899-12-30 %T")},
        {"Date": lambda time: time.dt.day + 45808, "Time": lambda time: time.dt.hour / 24},
        {"Date": DATE, "Time": text("%I %p")},
        {"Date": DATE, "Hour": lambda time: text("%H-")(time) + text("%H", "1h")(time)},
        {"Date": DATE, "Hour": lambda time: (time.dt.hour + 1).map("H{:02}".format)},
        {"Date": DATE, "Minute of day": lambda time: time.dt.hour * 60},
        {
            "Year": text("%Y"),
            "Month": text("%m"),
            "Day": text("%d"),
            "Hour": text("%H"),
            "Minute": text("%M"),
        },
        {"Date": DATE, "Timestamp": text("%F %R"), "Hour": text("%H")},
        {"_start": lambda _: "2025-06-01T00:00:00Z", "_time": text("%FT%TZ")},
        {"Time": lambda time: text("%d.%m.%Y %R - ")(time) + text("%d.%m.%Y %R", "1h")(time)},
    ],
    ids=lambda columns: "+".join(columns),
)
def test_time_over_several_columns(rows, check, columns, order):
    parts = {header: make(rows.time) for header, make in columns.items()}
    check(rows.drop(columns="time").assign(**parts)[order])


def test_numbered_intervals_and_a_midnight_that_ends_its_date(read, voltages):
    clean = voltages(192, "2025-06-16 00:15")
    bare, before = clean.drop(columns="time"), clean.time - pd.Timedelta("15min")
    data = read(bare.assign(Date=DATE(before), Time=CLOCK(clean.time)))
    assert_array_equal(data.times, clean.time)
    data = read(bare.assign(Date=DATE(before), Period=[*range(1, 97)] * 2))
    assert_array_equal(data.times, before)
    assert "intervals of 15 minutes" in data.notes[0]
    parts = {"Delivery Interval": before.dt.minute // 15 + 1, "Delivery Hour": before.dt.hour + 1}
    assert_array_equal(read(bare.assign(Date=DATE(before), **parts)).times, before)


def test_hours_of_a_part_of_a_day(read, clean):
    part = clean[8:18]
    assert_array_equal(read(part.assign(time=DATE(part.time), Hour=part.time.dt.hour)).times, part.time)


def test_numbered_columns_and_names_are_not_always_times(rows, check, chain, clean):
    six = {f"U{phase}": rows.voltage * (1 if phase < 4 else 3**0.5) for phase in (1, 2, 3, 12, 23, 31)}
    check(rows.drop(columns="voltage").assign(Date=DATE(rows.time), time=CLOCK(rows.time), **six))
    names = [f"2001-01-0{bus}" for bus in BUSES]
    data = import_readings(clean.set_axis(["time", *names], axis=1), chain(names=["s", *names]))
    assert_array_equal(data.voltage_pu, clean[BUSES])


@pytest.mark.parametrize("freq", ["10min", "30min"])
@pytest.mark.parametrize(
    "clock", [text("%H.%M"), text("%H%M"), lambda time: time.dt.hour + time.dt.minute / 60]
)
def test_a_time_of_day_as_a_number(read, voltages, clock, freq):
    clean = voltages(150, freq=freq)
    assert_array_equal(read(clean.assign(Date=DATE(clean.time), time=clock(clean.time))).times, clean.time)


@pytest.mark.parametrize(("start", "length"), [("2025-03-29", 46), ("2025-10-25", 50)])
def test_settlement_periods_run_on_through_a_clock_change(read, voltages, start, length):
    clean = voltages(96 + length, start, "30min", tz="Europe/London")
    periods = [*range(1, 49), *range(1, length + 1), *range(1, 49)]
    data = read(clean.drop(columns="time").assign(**{"Date": DATE(clean.time), "Settlement Period": periods}))
    assert_array_equal(data.voltage_pu, clean[BUSES])


def test_a_column_of_zones_parts_a_repeated_hour(read, voltages):
    clean = voltages(24, "2025-11-02", tz="America/Denver")
    frame = clean.assign(time=text("%F %R")(clean.time), TZ=text("%Z")(clean.time))
    assert_array_equal(read(frame.sample(frac=1, random_state=0)).voltage_pu, clean[BUSES])


def test_times_of_day_alone_start_again_with_each_meter(read, rows, clean):
    assert_allclose(read(rows.assign(time=CLOCK(rows.time))).voltage_pu, clean[BUSES], atol=1e-7)


def test_a_time_of_day_that_is_not_found_is_asked_for(rows, read, check):
    frame = rows.assign(time=DATE(rows.time), Stund=rows.time.dt.hour)
    with pytest.raises(InputError, match=r'24 values on each date.*"Stund".*--time-column'):
        read(frame)
    check(frame, time_column="time,Stund")


def channels(rows, header, others, volts, **more):
    """The voltages under `volts`, among other channels whose values are a twentieth of theirs."""
    frame = rows.rename(columns={"voltage": "value"})
    parts = [frame.assign(value=frame.value / 20, **{header: name}) for name in others]
    return pd.concat([*parts, frame.assign(**{header: volts})]).assign(**more)


@pytest.mark.parametrize("options", [{}, {"voltage_column": "value"}])
@pytest.mark.parametrize(
    ("header", "others", "volts"),
    [
        ("channel", ["I"], "U"),
        ("_field", ["current", "frequency"], "voltage"),
        ("channel_name", ["Voltage Max", "Voltage Min", "THD Voltage"], "Voltage Avg"),
        ("UOM", ["A", "Hz"], "V"),
        ("Messgröße", ["Strom"], "Spannung"),
        ("OBIS", ["1-0:31.7.0", "1-0:32.32.0"], "1-0:32.7.0"),
        ("register", ["x7", "x8"], "Vrms"),
    ],
)
def test_only_the_rows_of_voltages_are_voltages(rows, check, header, others, volts, options):
    check(channels(rows, header, others, volts), "Did not use the rows of", **options)


def test_channels_of_powers_are_used_too(rows, check):
    frame = channels(rows, "channel", ["kWh Delivered", "kVARh"], "Volts")
    data = check(frame)
    assert_allclose(data.p_kw, data.voltage_pu * 11.5, atol=1e-5)
    assert_allclose(data.q_kvar, data.p_kw)


def test_extremes_beside_means_under_a_header_of_voltages(rows, check):
    parts = [rows.assign(voltage=rows.voltage + 3, statistic="max"), rows.assign(statistic="avg")]
    check(pd.concat(parts))
    check(rows.assign(type="solar", UOM="kWh"))


def test_a_unit_does_not_make_an_extreme_a_voltage(rows, check):
    check(channels(rows, "channel", ["Voltage Max", "U_N"], "Voltage", unit="V"))
    data = check(rows.assign(voltage_unit="V", power=1500, power_unit="W"))
    assert (data.p_kw == 1.5).all()


def test_influxdb(rows, check):
    frame = channels(rows, "_field", ["current"], "voltage", _measurement="power_quality")
    frame = frame.assign(time=text("%FT%TZ")(frame.time), _start="2025-06-01T00:00:00Z")
    frame = frame.rename(columns={"time": "_time", "value": "_value", "bus": "meter"})
    frame = pd.concat([frame[[]].assign(**{"": "", "result": "", "table": 0}), frame], axis=1)
    top = "#group" + ",false" * 8 + "\n#datatype" + ",string" * 8 + "\n#default,_result" + "," * 7 + "\n"
    check("\n".join(top + part.to_csv(index=False) for part in (frame[:700], frame[700:])))


@pytest.mark.parametrize("name", ["Voltage ({})", 'voltage {{meter="{}"}}', "voltage.mean {{bus: {}}}"])
def test_a_name_in_brackets(clean, check, name):
    check(clean.rename(columns={bus: name.format(bus) for bus in BUSES}))


def test_a_second_row_of_headers(clean, check):
    frame = pd.concat([clean.set_index("time"), clean.set_index("time") + 0.01], axis=1)
    top, rest = frame.to_csv().split("\n", 1)
    check(f"{top}\n{',U avg' * 8}{',current' * 8}\n{rest}")


@pytest.mark.parametrize(
    ("edge", "rule", "foot"),
    [("", "", ""), ("|", "|---|:--|--:|\n", ""), ("", "----+---+----\n", "(576 rows)")],
)
@pytest.mark.parametrize("mark", ".,")
def test_tables_with_bars(rows, check, edge, rule, foot, mark):
    lines = rows.to_csv(index=False, sep="|", decimal=mark).replace("|", " | ").splitlines()
    top, *body = (f"{edge} {line} {edge}\n" for line in lines)
    check(top + rule + "".join(body) + foot)


def test_channels_that_say_nothing_need_the_flag(rows, read, check):
    frame = channels(rows, "channel", ["1"], "3")
    with pytest.raises(InputError, match=r'column "channel".*several kinds, "1", "3".*--voltage-channel'):
        read(frame)
    check(frame, voltage_channel="3")
    with pytest.raises(InputError, match=r'too far apart to be of one kind.*"sort"'):
        read(channels(rows, "sort", ["x"], "z"))
    with pytest.raises(InputError, match='column "channel": there are no voltages among "I", "kWh"'):
        read(channels(rows, "channel", ["I"], "kWh"))


def test_a_quantity_in_the_name_of_a_sensor(rows, check):
    frame = channels(rows, "what", ["current"], "voltage")
    entity = "sensor." + frame.bus + "_" + frame.what
    check(pd.DataFrame({"entity_id": entity, "state": frame.value, "last_changed": frame.time}))


@pytest.mark.parametrize("other", ["{} (A)", "{}_current", "I_{}", "{} [Hz]", "{} (max)", "{}_status"])
def test_other_quantities_in_a_wide_table(clean, check, other):
    check(clean.assign(**{other.format(bus): 1.01 for bus in BUSES}), "Did not use column")


@pytest.mark.parametrize(
    "headers",
    [
        "phase_voltage_l1|phase_voltage_l2|phase_voltage_l3",
        "Instantaneous voltage L1|Instantaneous voltage L2|Instantaneous voltage L3",
        "active_voltage_l1_v|active_voltage_l2_v|active_voltage_l3_v",
        "V_R|V_S|V_T",
        "VR|VY|VB",
        "VRN|VYN|VBN",
        "VA|VB|VC",
        "1-0:32.7.0|1-0:52.7.0|1-0:72.7.0",
        "32.24.0 [V]|52.24.0 [V]|72.24.0 [V]",
        "Voltage (A)|Voltage (B)|Voltage (C)",
        "Avg Volts Phase A|Avg Volts Phase B|Avg Volts Phase C",
        "Urms L1-N avg [V]|Urms L2-N avg [V]|Urms L3-N avg [V]",
        "Netzspannung L1 (V)|Netzspannung L2 (V)|Netzspannung L3 (V)",
        "phaseVoltageRed|phaseVoltageYellow|phaseVoltageBlue",
    ],
)
def test_headers_of_phases(rows, check, phased, headers):
    phases = {header: rows.voltage + 1 - i for i, header in enumerate(headers.split("|"))}
    decoys = {"Nominal voltage (V)": 230, "U_L1_max": 250, "U12": 400, "U_N": 0.4, "I_L1": 5, "kVA": 1}
    frame = rows.drop(columns="voltage").assign(**decoys, **phases)
    check(frame)
    data = import_readings(frame[frame.bus == "7"], phased)
    assert [meter.phase for meter in data.meters] == ["a", "b", "c"]
    assert_allclose(np.diff(data.voltage_pu), -1 / 230)


def test_the_header_that_fits_best_wins_and_not_the_first(rows, check, read):
    check(rows.assign(kV=12.47, voltage_alarm=0, **{"Battery voltage": 3.6}).iloc[:, ::-1])
    assert check(rows.assign(load_zone=3, power_restored="2025-01-01 10:00")).p_kw is None
    check(rows.rename(columns={"voltage": "Vrms"}).assign(Voltage=230).iloc[:, ::-1])
    check(rows.rename(columns={"voltage": "Voltage (V)"}).assign(voltage=None).iloc[:, ::-1])
    check(rows.rename(columns={"bus": "meter"}).assign(id=range(len(rows)), node="north").iloc[:, ::-1])
    frame = rows.rename(columns={"voltage": "outlet voltage"}).assign(**{"inverter voltage": 240})
    with pytest.raises(InputError, match='"outlet voltage", "inverter voltage" could be the voltages'):
        read(frame)
    frame = rows.drop(columns="voltage").assign(x=rows.voltage + 1, y=rows.voltage, z=rows.voltage - 1)
    with pytest.raises(InputError, match=r"no column of voltages among.*--voltage-column"):
        read(frame.rename(columns={"bus": "meter"}), bus_column="meter")
    check(frame, voltage_column="x,y,z")


def test_names_are_found_under_any_header(rows, chain, clean):
    table = import_meter_table([Meter(f"DE0{bus}", bus) for bus in BUSES], chain())
    frame = rows.assign(Messlokation="DE0" + rows.bus, serial="S" + rows.bus).drop(columns="bus")
    data = import_readings(frame.drop(columns="serial"), chain(), meter_table=table)
    assert_allclose(data.voltage_pu, clean[BUSES], atol=1e-7)
    assert_array_equal(import_readings(frame, chain(), meter_table=table).voltage_pu, data.voltage_pu)


@pytest.mark.parametrize("ghosts", [(0.23, 1.0), (2.3, 23), (115, 118), (170, 0), (12.5, 7.2)])
@pytest.mark.parametrize("buses", [["3"], BUSES])
@pytest.mark.parametrize("wide", [False, True])
def test_a_dead_phase_gets_no_unit_of_its_own(rows, check, ghosts, buses, wide):
    dead = rows.bus.isin(buses)
    frame = rows.rename(columns={"voltage": "U_L2"})
    for phase, ghost in zip(("U_L1", "U_L3"), ghosts, strict=True):
        frame[phase] = rows.voltage.mask(dead, rows.voltage / 230 * ghost)
    if wide:
        frame = frame.pivot(index="time", columns="bus")
        frame = frame.set_axis([f"{bus}_{name[2:]}" for name, bus in frame.columns], axis=1).reset_index()
    check(frame, "as dead or not connected")


def test_a_phase_that_is_lost_for_a_while_leaves_no_step(rows, check):
    frame = rows.rename(columns={"voltage": "U1"}).assign(U2=rows.voltage, U3=rows.voltage)
    frame.loc[10:30, "U3"] *= 0.6
    check(frame, '21 implausible readings of "1 3"')


def test_stated_units_are_kept_to(rows, check, read):
    kilo = rows.bus.isin(["2", "5"]) | (rows.index % 7 == 0)
    check(rows.assign(voltage=rows.voltage.mask(kilo, rows.voltage / 1000), unit=np.where(kilo, "kV", "V")))
    check(rows.assign(voltage=rows.voltage * 1000).rename(columns={"voltage": "U [mV]"}))
    frame = rows.assign(voltage=rows.voltage.mask(rows.bus == "4", rows.voltage / 100))
    data = read(frame.rename(columns={"voltage": "Voltage (V)"}))
    assert (
        "4" not in [meter.bus for meter in data.meters] and '"4", whose voltages fit no base' in data.notes[1]
    )


@pytest.mark.parametrize("form", ["{} V", "{}V", "{}\u00a0Volt"])
@pytest.mark.parametrize("mark", ".,")
def test_units_in_the_cells(rows, check, form, mark):
    cells = rows.voltage.map(form.format)
    cells[5] = f"{rows.voltage[5] / 1000:.8f} kV"
    frame = rows.assign(voltage=cells.str.replace(".", mark), power=["850 W", f"1{mark}5 kW"] * 288)
    assert_allclose(check(frame.to_csv(index=False, sep="|")).p_kw[:2, 0], [0.85, 1.5])


@pytest.mark.parametrize(
    "word", ["unavailable", "undefined", "#VALUE!", "I/O Timeout", "229.1 E", "Err 12", "Infinity"]
)
@pytest.mark.parametrize("wide", [False, True])
def test_a_word_in_a_cell_is_a_gap(rows, read, clean, word, wide):
    frame = rows.astype({"voltage": object})
    frame.loc[[0, 80], "voltage"] = word
    data = read(frame.pivot(index="time", columns="bus", values="voltage").reset_index() if wide else frame)
    assert np.argwhere(np.isnan(data.voltage_pu)).tolist() == [[0, 0], [8, 1]]
    assert np.nanmax(np.abs(data.voltage_pu - clean[BUSES].to_numpy())) < 1e-7


def test_a_garbled_number_is_still_refused(rows, read):
    frame = rows.astype({"voltage": object})
    frame.loc[3, "voltage"] = "22O.1"
    with pytest.raises(InputError, match=r'row 5, column "voltage": "22O\.1" is not a number'):
        read(frame)


def by_day(rows, header):
    frame = rows.assign(date=DATE(rows.time), hour=rows.time.dt.hour)
    frame = frame.pivot(index=["bus", "date"], columns="hour", values="voltage")
    return frame.rename(columns=header).reset_index()


@pytest.mark.parametrize(
    "header",
    [
        "{:02}:00".format,
        "{}:00:00".format,
        lambda hour: f"{hour:02}:00-{hour + 1:02}:00",
        lambda hour: f"{(hour - 1) % 12 + 1}:00 {'AP'[hour // 12]}M",
        "Voltage {:02}:00 (V)".format,
        "{:02}00".format,
        "hh_{}".format,
        lambda hour: f"{hour + 1}",
        lambda hour: f"H{hour + 1}",
        lambda hour: f"V{hour + 1}",
        lambda hour: f"INT{hour + 1:03}",
    ],
)
def test_a_row_for_each_meter_and_day(rows, check, header):
    check(by_day(rows, header).assign(Total=5000), "24 columns")


def test_days_with_channels_flags_and_a_window(rows, check, read, clean, tmp_path, chain):
    days = by_day(rows, "{:02}:00".format)
    frame = pd.concat([days.assign(UOM="V"), days.assign(UOM="kWh", **dict.fromkeys(days.columns[2:], 2.0))])
    frame = frame.assign(**{f"Quality {hour:02}:00": "A" for hour in range(24)})
    assert (check(frame).p_kw == 2).all()
    assert_allclose(read(frame, start="2025-06-17 05:00", end="2025-06-17").voltage_pu, clean[BUSES][29:48])
    by_day(rows, lambda hour: pd.Timestamp(2000, 1, 1, hour).time()).to_excel(
        tmp_path / "d.xlsx", index=False
    )
    assert_array_equal(import_readings(tmp_path / "d.xlsx", chain()).times, clean.time)


def test_days_without_rows_or_names(rows, read):
    days = by_day(rows, "{:02}:00".format)
    for frame, message in ((days[:0], "no rows"), (days.drop(columns="bus"), "--bus-column")):
        with pytest.raises(InputError, match=message):
            read(frame)


def test_days_whose_columns_end_their_intervals(rows, read, clean):
    for last in ("24:00", "00:00"):
        data = read(by_day(rows, lambda hour, last=last: last if hour == 23 else f"{hour + 1:02}:00"))
        assert_array_equal(data.times, clean.time + pd.Timedelta("1h"))
        assert_allclose(data.voltage_pu, clean[BUSES], atol=1e-7)


@pytest.mark.parametrize(
    "form", ["%F %R", "%d.%m.%Y %H:%M", "%FT%T+02:00", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M"]
)
@pytest.mark.parametrize("corner", ["meter", ""])
def test_a_row_for_each_meter(clean, check, form, corner):
    frame = clean.assign(time=text(form)(clean.time)).set_index("time").T
    check(frame.rename_axis(corner).to_csv())


def test_a_row_for_each_meter_in_a_frame_and_by_step(clean, chain, read):
    frame = clean.set_index("time").T.rename_axis("bus")
    assert_array_equal(import_readings(frame, chain()).times, clean.time)
    assert_allclose(import_loads(frame * 50, chain()).p_kw[:, 1:], clean[BUSES] * 50)
    data = read(frame.set_axis(range(72), axis=1).reset_index())
    assert_array_equal(data.voltage_pu, clean[BUSES])
    assert data.step_minutes is None


def nem12(*channels):
    lines = ["100,NEM12,202506180000,MDP,RETAIL"]
    for suffix, unit, values in channels:
        lines.append(f"200,NMI0000001,E1B1V1,1,{suffix},N1,M1,{unit},30,")
        lines += [f"300,202506{day},{','.join(map(str, values))},A,,,20250618000000," for day in (16, 17)]
    return "\n".join([*lines, "900"])


def test_nem12(chain, write):
    table = import_meter_table([Meter("NMI0000001", "3")], chain())
    kwh, volts = 2 + np.sin(np.arange(48)).round(2), 230 + np.cos(np.arange(48)).round(1)
    energies = ("E1", "kWh", kwh), ("E2", "kWh", [1] * 48), ("B1", "Wh", [500] * 48)
    loads = import_loads(write(nem12(*energies)), chain(), meter_table=table)
    assert_allclose(loads.p_kw[:, 3], np.tile(2 * (kwh + 0.5), 2))
    with pytest.raises(InputError, match=r'NEM12.*there are no voltages among "kWh E1"'):
        import_readings(write(nem12(*energies)), chain())
    data = import_readings(write(nem12(*energies, ("V1", "V", volts))), chain(), meter_table=table)
    assert_allclose(data.voltage_pu[:, 0], np.tile(volts / 230, 2))
    with pytest.raises(InputError, match="row 3: this is not a NEM12 300 record"):
        import_loads(write(nem12(("E1", "kWh", kwh[:40]))), chain(), meter_table=table)
    for values in ([*kwh, *kwh], ["2.O", *kwh[1:]]):
        with pytest.raises(InputError, match="row 3: this is not a NEM12 300 record"):
            import_loads(write(nem12(("E1", "kWh", values))), chain(), meter_table=table)
    flagged = nem12(("V1", "V", volts)).replace("A,,,20250618000000,\n9", "V\n400,2,3,S14\n9")
    data = import_readings(write(flagged), chain(), meter_table=table)
    assert np.flatnonzero(np.isnan(data.voltage_pu)).tolist() == [49, 50]
