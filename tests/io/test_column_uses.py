"""Each column is used as what it is, for each meter, or is listed as unused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxtopo.io.meters import import_loads, import_meter_table, import_readings
from jaxtopo.io.options import TableOptions
from jaxtopo.measurements.meter import Meter

TIMES = pd.date_range("2025-06-16", periods=24, freq="15min", name="time")
VOLTS = 230 + np.sin(np.arange(24))
KW = 4 + np.cos(2.0 * np.arange(24))
ONE, THREE = {"Voltage (V)": 1}, {"U_L1": 1, "U_L2": 1, "U_L3": 1}


def table(**meters):
    """For each meter, its voltages and its powers as multiples of `VOLTS` and `KW`."""
    frames = [
        pd.DataFrame(
            {"meter": name}
            | {header: share * VOLTS for header, share in voltages.items()}
            | {header: share * KW for header, share in powers.items()},
            TIMES,
        )
        for name, (voltages, powers) in meters.items()
    ]
    return pd.concat(frames).reset_index()


def read(frame, grid, bus="7", **phases):
    meters = [Meter(name, bus, phases.get(name, "")) for name in frame.meter.unique()]
    return import_readings(frame, grid, meter_table=import_meter_table(meters, grid))


def each(form, share, parts="123"):
    return {form.format(part): share for part in parts}


@pytest.mark.parametrize("voltages", [ONE, THREE, {"U_L1": 1}], ids=["one", "three", "L1"])
@pytest.mark.parametrize(
    "powers",
    [
        {"Active energy Wh (1)": 375, "Returned energy Wh (1)": 125},
        {"Active energy Wh (A)": 375, "Returned energy Wh (A)": 125},
        each("Active energy Wh ({})", 150, "12") | each("Returned energy Wh ({})", 25, "12"),
        each("Active energy Wh ({})", 100) | each("Returned energy Wh ({})", 50 / 3),
        each("Import {} (kW)", 0.75, "12") | each("Export {} (kW)", 0.25, "12"),
        each("P_L{} (kW)", 0.5) | {"Export (kW)": 0.5},
        each("Export L{} (kW)", 0.5) | {"Import (kW)": 2.5},
        each("Import L{} (kW)", 0.5) | each("Export {} (kW)", 0.5 / 3, "ABC"),
        {"Import (kWh)": 0.5, "Export (kW)": 1},
        {"Consumption (kWh)": 0.5, "Feed-in (kWh)": 0.25},
        {"Power L1 (kW)": 0.4, "Energy (kWh)": 0.25},
        {"Power L1 (kW)": 0.5, "Energy L2 (kWh)": 0.1, "Energy L3 (kWh)": 0.025},
        {"Peak demand (kW)": 3, "Energy (kWh)": 0.25},
        {"On-peak kWh": 0.1, "Off-peak kWh": 0.15},
        {"Energy delivered to grid (kWh)": 0.25, "Energy from grid (kWh)": 0.5},
        {"kWh out": 0.25, "kWh in": 0.5},
        {"kWh-": 0.25, "kWh+": 0.5},
        {"Day kWh": 0.1, "Night kWh": 0.15},
        {"Power (VA)": 1100, "Load (%)": 9, "Load (A)": 5, "Consumption 15 min": 1},
        each("CT{} Power (W)", 1000 / 3),
        {"Power (kW)": 0, "Energy (kWh)": 0.25},
        {"Production (kW)": 2, "Energy (kWh)": 0.25},
        each("{}_total_act_energy", 100, "abc")
        | each("{}_total_act_ret_energy", 50 / 3, "abc")
        | each("{}_fund_act_energy", 90, "abc")
        | each("{}_max_act_power", 900, "abc")
        | each("{}_max_aprt_power", 950, "abc"),
        each("{}_act_power", 1000 / 3, "abc") | {"total_act_power": 1000, "total_aprt_power": 1100},
    ],
    ids="+".join,
)
def test_the_net_power_of_a_meter(phased, voltages, powers):
    frame = table(m=(voltages, powers))
    for grid in (phased, phased.single_phase()):
        assert_allclose(np.nansum(read(frame, grid).p_kw, axis=1), KW)
    loads = import_loads(frame.assign(meter="7"), phased)
    assert_allclose(loads.p_kw[:, 1], KW)


def test_numbers_are_phases_only_where_the_voltages_bear_them_out(phased):
    powers = {"Import 1 (kW)": 1, "Import 2 (kW)": 2, "Import 3 (kW)": 6}
    assert_allclose(read(table(m=(each("Voltage {}", 1), powers)), phased).p_kw, np.outer(KW, [1, 2, 6]))
    assert_allclose(read(table(m=(THREE, powers)), phased).p_kw, np.outer(KW, [3, 3, 3]))
    assert_allclose(read(table(m=(THREE, {"kW (1)": 3})), phased).p_kw, np.outer(KW, [1, 1, 1]))


def test_reactive_energies_of_a_shelly_and_a_unit_that_the_user_gives(phased):
    frame = table(m=(ONE, {"total_act_energy": 250, "lag_react_energy": 100, "lead_react_energy": 50}))
    assert_allclose(read(frame, phased).q_kvar[:, 0], KW / 5)
    frame = table(**{"7": (ONE, {"total_act_energy": 2.5})})
    for unit, factor in (("kWh", 1), ("kW", 1e-3)):
        data = import_readings(frame, phased.single_phase(), TableOptions(power_unit=unit))
        assert_allclose(data.p_kw[:, 0], 10 * factor * KW)


def test_quadrants_are_no_phases(phased):
    powers = {"kW": 1, "Q1 kvarh": 0.5, "Q2 kvarh": 0.25, "Q3 kvarh": 0.1, "Q4 kvarh": 0.15}
    assert_allclose(read(table(m=(ONE, powers)), phased).q_kvar, 2 * KW[:, None])


def test_neither_of_two_powers_that_cannot_be_told_apart_is_used(phased):
    data = read(table(m=(ONE, {"Abgabe kWh": 1, "Entnahme kWh": 2})), phased)
    assert data.p_kw is None and 'Did not use column "Abgabe kWh", "Entnahme kWh".' in data.notes


def test_meters_that_fill_different_columns(phased):
    frame = table(
        m1=({"Voltage (V)": 1}, {"Power (kW)": 1, "Energy (kWh)": 9}),
        m2=({"Voltage (kV)": 1e-3}, {"Energy (kWh)": 0.5}),
        m3=({"U12": 400 / 230}, {"Power (W)": 3000}),
        m4=({"Voltage (V)": 1}, {"Import (kWh)": 2, "Export (kWh)": 1}),
    )
    data = read(frame.assign(**{"Reactive (kvar)": np.nan}), phased)
    assert_allclose(data.voltage_pu, np.outer(VOLTS / 230, [1] * 4))
    assert_allclose(data.p_kw, np.outer(KW, [1, 2, 3, 4]))
    assert [column.header for column in data.columns if column.use == "unused"] == ["Reactive (kvar)"]


@pytest.mark.parametrize(
    "voltages",
    [{"Voltage phase A (V)": 1}, {"1-0:32.7.0": 1}, {"Va": 1, "Vb": 0, "Vc": 0}, {"U1": 1, "U2": 0.01}],
    ids="+".join,
)
def test_the_first_phase_of_a_single_phase_meter_is_not_the_grids(phased, voltages):
    single = voltages, {"P_L1 (kW)": 1, "P_L2 (kW)": 0, "P_L3 (kW)": 0}
    data = read(table(m1=single, m2=single, m3=single, m4=single), phased, m3="c", m4="abc")
    assert [meter.phase for meter in data.meters if meter.name[:2] != "m4"] == ["", "", "c"]
    assert data.meters[3].phase == "a"
    assert_allclose(data.p_kw[:, :4], np.outer(KW, [1] * 4))
    assert "as unknown, as a single-phase meter" in " ".join(data.notes)


def test_the_first_phase_in_other_layouts(phased):
    frame = table(**{name: ({"voltage": 1}, {}) for name in ("m1", "m2", "m3", "m4")})
    meters = import_meter_table([Meter(name, "7") for name in frame.meter.unique()], phased)
    wide = frame.pivot(index="time", columns="meter", values="voltage")
    by_channel = frame.rename(columns={"voltage": "value"}).assign(channel="Voltage L1")
    for source in (wide.add_suffix("_L1"), wide.add_suffix(" Va"), by_channel, frame.assign(phase="L1")):
        assert [meter.phase for meter in import_readings(source, phased, meter_table=meters).meters] == [
            ""
        ] * 4


def test_phases_that_tell_single_phase_meters_apart_are_kept(phased):
    frame = table(m1=({"U_L1": 1}, {}), m2=({"U_L2": 1}, {}), m3=({"U_L3": 1}, {}), m4=(THREE, {}))
    assert [meter.phase for meter in read(frame, phased).meters] == list("abcabc")
    assert read(table(m1=({"U_L1": 1}, {})), phased, "lat").meters[0].phase == "c"
