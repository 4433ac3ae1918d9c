"""Readings by meter and phase: what each column is, and where its power goes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_loads, import_meter_table, import_readings
from jaxtopo.measurements.meter import Meter

TIMES = pd.date_range("2025-06-16", periods=12, freq="15min", name="time")
WAVE = 1 + 0.001 * np.sin(np.arange(12))
NAN = np.nan


def wide(levels):
    return pd.DataFrame(np.outer(WAVE, list(levels.values())), TIMES, list(levels))


def long(headers, *rows):
    cells = [
        [time, *(cell * wave if isinstance(cell, float) else cell for cell in row)]
        for time, wave in zip(TIMES, WAVE, strict=True)
        for row in rows
    ]
    return pd.DataFrame(cells, columns=["time", *headers.split(",")])


def read(frame, grid, *meters):
    table = import_meter_table([Meter(*meter) for meter in meters], grid) if meters else None
    return import_readings(frame, grid, meter_table=table)


def assert_columns(data, *columns):
    """Each column is a name, a bus, a phase, a voltage and, if there are any, a power."""
    assert data.meters == tuple(Meter(*column[:3]) for column in columns)
    assert_allclose(data.voltage_pu, np.outer(WAVE, [column[3] for column in columns]))
    if data.p_kw is not None or len(columns[0]) > 4:
        assert_allclose(data.p_kw, np.outer(WAVE, [column[4] for column in columns]))


def test_a_meter_table_names_and_orders_the_columns(phased):
    meters = [("m_s1a", "13", "b"), ("7.1", "13", "b"), ("13", "7", ""), ("m_a", "lat", "c")]
    data = read(wide({"13": 0.97, "M_A": 0.96, "7.1": 0.98, "m_s1a": 0.99}), phased, *meters)
    assert_columns(data, *((*meter, 0.99 - i / 100) for i, meter in enumerate(meters)))
    assert data.notes == ()


def test_spaces_and_accents_may_be_written_either_way(phased):
    data = read(wide({"Za\u0308hler 4": 0.99}), phased, ("Z\xe4hler\xa04", "7", "a"))
    assert_columns(data, ("Z\xe4hler\xa04", "7", "a", 0.99))


def test_rows_of_one_meter_may_spell_a_space_either_way(phased):
    frame = long("meter,voltage", ("m 4", 0.99))
    frame.loc[3, "meter"] = "m\xa04"
    assert_columns(read(frame, phased, ("m 4", "7", "a")), ("m 4", "7", "a", 0.99))


@pytest.mark.parametrize("header", ["meter", "name"])
def test_the_meter_column_comes_before_the_bus_column(phased, header):
    frame = long(f"bus,{header},voltage,kW", ("7", "m1", 0.99, 2.0), ("7", "m2", 0.98, 3.0))
    data = read(frame, phased, ("m1", "13", "a"), ("m2", "13", "a"))
    assert_columns(data, ("m1", "13", "a", 0.99, 2), ("m2", "13", "a", 0.98, 3))


@pytest.mark.parametrize(
    "frame",
    [
        wide({"m7_a": 0.99, "m7 U_L2": 0.98, "m7.3": 0.97, "m7 (kW)": 6, "m8_L1": 0.96, "m8_kW": 1}),
        long("meter,U_L1,U_L2,U_L3,kW", ("m7", 0.99, 0.98, 0.97, 6.0), ("m8", 0.96, NAN, NAN, 1.0)),
        long(
            "meter,phase,voltage,kW",
            *[("m7", "R", 0.99, 2.0), ("m7", "Y", 0.98, 2.0), ("m7", "B", 0.97, 2.0), ("m8", "R", 0.96, 1.0)],
        ),
    ],
)
def test_each_phase_of_a_meter_is_a_column_unless_the_grid_has_none(phased, frame):
    meters = ("m7", "13", "abc"), ("m8", "13", "c")
    three = [(f"m7 {phase}", "13", phase, 0.99 - i / 100, 2) for i, phase in enumerate("abc")]
    assert_columns(read(frame, phased, *meters), *three, ("m8", "13", "c", 0.96, 1))
    assert_columns(
        read(frame, phased.single_phase(), *meters), ("m7", "13", "", 0.98, 6), ("m8", "13", "", 0.96, 1)
    )


def test_what_the_table_or_the_readings_lack_gets_a_note(phased):
    meters = [Meter("m1", "7"), Meter("m2", "13"), Meter("m3", "old")]
    table = import_meter_table(meters, phased, ignore_buses=["old"])
    frame = wide({"m1": 0.99, "13": 0.98, "13 (kW)": 4, "m3": 0.5})
    data = import_readings(frame, phased, meter_table=table)
    assert_columns(data, ("m1", "7", "", 0.99))
    for note in ('meter table does not have: "13"', '"m3", which no source', '1 meter of the table: "m2"'):
        assert note in " ".join(data.notes)
    with pytest.raises(InputError, match='none of "7" is a live meter of the meter table'):
        import_readings(wide({"7": 1}), phased, meter_table=table)


def test_without_a_table_a_name_is_a_bus_a_phase_or_a_load(phased):
    columns = [
        ("Load.13", "7", "b"),
        ("pump", "7", "ca"),
        ("13", "13", ""),
        ("13.1.2", "13", "ab"),
        ("13.2", "13", "b"),
        ("13_C", "13", "c"),
        ("mill", "13", "abc"),
        ("S1A", "13", "a"),
        ("lat", "lat", "c"),
        ("house", "home", "ab"),
    ]
    columns = [(*column, 1 - i / 200) for i, column in enumerate(columns)]
    data = read(wide({column[0]: column[3] for column in reversed(columns)}), phased)
    assert_columns(data, *columns)
    assert data.notes == ()


def test_a_phase_that_the_bus_lacks_or_that_is_unreadable_is_unknown(phased):
    data = read(long("bus,phase,voltage", ("7", "x", 0.99), ("lat", "a", 0.98), ("home", "c", 0.97)), phased)
    assert_columns(data, ("7", "7", "", 0.99), ("lat", "lat", "c", 0.98), ("home", "home", "", 0.97))
    assert 'phase "x" as unknown' in data.notes[0]
    assert '"lat", "home" as unknown' in data.notes[1]


def test_meters_on_one_bus_are_never_averaged(phased):
    grid = phased.single_phase()
    frame = long("bus,meter,voltage,kW", ("7", "m1", 0.99, 2.0), ("7", "m2", 0.98, 3.0))
    assert_columns(read(frame, grid), ("m1", "7", "", 0.99, 2), ("m2", "7", "", 0.98, 3))
    frame = wide({"a": 0.99, "b": 0.98, "c": 0.97}).set_axis(["7", "7", "Dam"], axis=1)
    assert_columns(read(frame, grid), ("7", "7", "", 0.99), ("7 (2)", "7", "", 0.98), ("Dam", "7", "", 0.97))


def test_a_replaced_meter_is_joined_only_on_its_own_phase(phased):
    frame = wide({"old": 0.99, "new": 0.994, "b": 0.98, "far": 1, "old (kW)": 2, "new (kW)": 2})
    frame.iloc[7:, [0, 4]] = frame.iloc[:7, [1, 2, 5]] = NAN
    data = read(frame, phased, ("b", "13", "b"), ("old", "13", "a"), ("new", "13", "a"), ("far", "7", "a"))
    assert [meter.name for meter in data.meters] == ["b", "new", "far"]
    assert_allclose(data.voltage_pu[:, 1], 0.992 * WAVE, atol=2e-5)
    assert_allclose(data.p_kw[:, 1], 2 * WAVE)
    assert '"old" to "new"' in " ".join(data.notes)


@pytest.mark.parametrize(
    ("powers", "expected", "extra"),
    [
        ({"13": 9}, [3, 3, 3], None),
        ({"13": 9, "s1a": 5}, [2, 2, 5], None),
        ({"13.1": 4, "13.2": 1, "13": 9}, [4, 1, 4], None),
        ({"13.1": 4, "13.2": 1, "s1a": 4, "13": 9}, [4, 1, 4], None),
        ({"13.1": 4, "13.2": 1, "s1a": 2, "13": 9}, [4, 1, 2], (0, "13", "13", "", NAN, 2)),
        ({"13.3": 4}, [NAN] * 3, (2, "13.3", "13", "c", NAN, 4)),
        ({"7": 4, "Dam": 1}, [NAN] * 3, (0, "7", "7", "", NAN, 5)),
        ({"house": 4}, [NAN] * 3, (3, "house", "home", "ab", NAN, 4)),
    ],
)
def test_no_power_is_lost_or_counted_twice(phased, powers, expected, extra):
    metered = [("13.1", "13", "a", 0.99), ("13.2", "13", "b", 0.98), ("s1a", "13", "a", 0.97)]
    frame = wide({name: level for name, _, _, level in metered} | {f"{n} (kW)": p for n, p in powers.items()})
    columns = [(*meter, p_kw) for meter, p_kw in zip(metered, expected, strict=True)]
    if extra:
        columns.insert(extra[0], extra[1:])
    assert_columns(read(frame, phased), *columns)


def test_the_power_of_a_bus_beside_a_meter_table(phased):
    frame = wide({"m1": 0.99, "m2": 0.98, "13 (kW)": 8, "7.1 (kW)": 1, "7.2 (kW)": 2})
    data = read(frame, phased.single_phase(), ("m1", "13"), ("m2", "13"))
    assert_columns(data, ("m1", "13", "", 0.99, 4), ("m2", "13", "", 0.98, 4), ("7", "7", "", NAN, 3))
    assert 'Shared the power of bus "13"' in data.notes[-1]


def test_powers_by_phase_are_summed_for_one_voltage(phased):
    data = read(long("bus,voltage,P_L1,P_L2,P_L3", ("7", 0.99, 1.0, 2.0, 4.0)), phased)
    assert_columns(data, ("7", "7", "", 0.99, 7))


def test_loads_may_be_named_by_meter_or_by_load(phased):
    table = import_meter_table([Meter("m1", "13"), Meter("m2", "13"), Meter("7", "lat")], phased)
    for frame, expected in (
        (wide({"m1": 1, "m2": 2, "s1a": 4, "house": 8, "7": 16}), [NAN, NAN, 7, 16, 8]),
        (wide({"7": 1, "13": 2}), [NAN, 1, 2, NAN, NAN]),
        (long("meter,kW", ("7", 1.0)), [NAN, NAN, NAN, 1, NAN]),
        (long("bus,kW", ("7", 1.0)), [NAN, 1, NAN, NAN, NAN]),
    ):
        assert_allclose(import_loads(frame, phased, meter_table=table).p_kw, np.outer(WAVE, expected))


@pytest.mark.parametrize("level", [0.95, 1.0, 1.04])
@pytest.mark.parametrize(
    "bases",
    [
        {"home.1": 208 / 3**0.5, "home.2": 208 / 3**0.5, "house": 416 / 3**0.5},
        {"house": 416 / 3**0.5},
        {"7.1": 12470 / 3**0.5, "7.1.2": 12470, "13.1": 120, "lat": 240},
        {"7.1": 120, "7.2": 240, "7.3": 240, "13.1": 240, "13.1.2": 208, "13.2.3": 240},
        {"7.1.2": 208, "7.2.3": 208, "13.1.2": 208, "13.1": 120, "lat": 240},
        {"7.1": 120, "7.2": 240, "7.3": 240, "13.1": 277, "13.1.2": 480},
        {"7.1.2": 208, "13.1.2": 208},
    ],
)
def test_bases_of_secondaries_and_of_services_that_the_grid_lacks(phased, bases, level):
    data = read(wide({name: level * base for name, base in bases.items()}), phased)
    assert_allclose(data.voltage_pu, np.outer(WAVE, [level] * len(bases)))


def test_bases_on_a_european_grid_and_on_208_volts_without_phases(chain, phased):
    assert_allclose(read(wide({"7.1": 230, "7.1.2": 400}), phased).voltage_pu, np.outer(WAVE, [1, 1]))
    data = read(wide({"1": 208, "2": 208, "3": 0.98 * 240}), chain(0.208))
    assert_allclose(data.voltage_pu, np.outer(WAVE, [1, 1, 0.98]))
