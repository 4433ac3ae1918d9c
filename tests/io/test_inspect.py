import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt


@pytest.fixture
def files(tmp_path, monkeypatch, chain, voltages):
    monkeypatch.chdir(tmp_path)
    for frame, name in zip(jt.grid_tables(chain()), ("buses.csv", "lines.csv"), strict=True):
        frame.to_csv(name, index=False)
    clean = voltages(tz="Etc/GMT-2")
    clean.loc[5, "2"] = np.nan
    rows = clean.melt("time", var_name="meter", value_name="U (V)").assign(remark="ok")
    rows.assign(meter="$m_" + rows.meter, **{"U (V)": 230 * rows["U (V)"]}).to_csv("volts.csv", index=False)
    meters = [(f"$m_{bus}", bus, "b") for bus in "12345678"]
    pd.DataFrame(meters, columns=["meter", "bus", "phase"]).to_csv("meters.csv", index=False)
    clean[["time"]].assign(**{"1 (W)": 2e4, "2 (kW)": 3e4, "3 (kW)": 25}).to_csv("loads.csv", index=False)
    return clean


ARGUMENTS = "inspect . volts.csv --meter-table meters.csv --loads loads.csv"


def test_json_says_what_was_taken(files, run):
    status, out, err = run(ARGUMENTS, "--json")
    found = json.loads(out)
    ends = {"first": "2025-06-16T00:00:00+02:00", "last": "2025-06-16T11:45:00+02:00"}
    assert (status, found["times"]) == (0, {"count": 48, **ends, "step_minutes": 15})
    second = found["meters"][1]
    assert [second[key] for key in ("name", "bus", "readings", "base", "mean_kw")] == [
        "$m_2",
        "2",
        47,
        230,
        None,
    ]
    assert second["mean_pu"] == pytest.approx(files["2"].mean())
    loads = [(load["bus"], load["mean_kw"], load["used"]) for load in found["loads"]]
    assert loads == [("1", 20, True), ("2", 3e4, False), ("3", 25, True)]
    assert [tuple(column.values())[1:] for column in found["columns"][:4]] == [
        ("time", "time", None),
        ("meter", "meter", None),
        ("U (V)", "voltage", "V"),
        ("remark", "unused", None),
    ]
    assert 'Set aside the powers of "2 (kW)"' in err and len(found["warnings"]) == err.count("warning: ")


def test_the_tables_the_plot_and_bad_input(files, run, tmp_path):
    status, out, _ = run(ARGUMENTS, "--plot", "read.svg")
    assert status == 0 and "8 meters on 8 of 9 buses." in out and "30,000.00" in out
    assert "$m_2" in (tmp_path / "read.svg").read_text()
    status, out, err = run("inspect . volts.csv --json")
    assert (status, out, err.count("\n")) == (2, "", 1) and "--meter-table" in err


def test_it_does_not_even_import_jax(files):
    code = f"import sys, jaxtopo.cli as c; sys.exit(c.main({ARGUMENTS.split()}) or 'jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_steps_and_the_powers_of_the_readings(chain, voltages):
    found = jt.inspect(chain(), voltages().drop(columns="time").assign(**{"3 (kW)": 7.0})).to_dict()
    assert json.loads(json.dumps(found, allow_nan=False))["times"]["last"] == 47
    assert found["loads"] == [{"bus": "3", "mean_kw": 7, "nominal_kw": 50, "used": True}]


def test_the_readers_give_readings_by_meter_and_by_bus(files, chain):
    with pytest.warns(UserWarning, match="230 V base|remark|Gaps"):
        data = jt.read_readings(".", "volts.csv", meter_table="meters.csv")
    assert_array_equal(data.readings.observed, files.iloc[:, 1:].notna())
    by_bus = data.by_bus(chain())
    assert_allclose(by_bus.voltage_pu[:, 1:], files.iloc[:, 1:].fillna(1))
    assert not by_bus.observed[:, 0].any()
    with pytest.warns(UserWarning, match="Converted|Set aside"):
        assert_allclose(jt.read_loads(".", "loads.csv").p_kw[0, 1:4], [20, np.nan, 25])
