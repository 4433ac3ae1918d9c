import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_loads
from jaxtopo.io.options import TableOptions

TIMES = pd.date_range("2025-06-16", periods=20, freq="15min", name="time")
KW = pd.DataFrame(np.random.default_rng(0).uniform(-5, 60, (20, 2)).round(2), TIMES, ["2", "5"])


def long(frame, header):
    return frame.reset_index().melt("time", var_name="bus", value_name=header)


@pytest.mark.parametrize(
    ("unit", "factor"), [("kW", 1), ("W", 1e3), ("MW", 1e-3), ("kWh", 0.25), ("Wh", 250)]
)
def test_units_come_from_headers_or_the_flag(chain, unit, factor):
    for frame, options in (
        (long(KW * factor, f"p_{unit.lower()}"), TableOptions()),
        ((KW * factor).add_suffix(f" ({unit})"), TableOptions()),
        (KW * factor, TableOptions(power_unit=unit)),
    ):
        loads = import_loads(frame, chain(), options)
        assert_allclose(loads.p_kw[:, [2, 5]], KW)
        assert np.isnan(np.delete(loads.p_kw, [2, 5], axis=1)).all()
        assert (loads.q_kvar, loads.step_minutes, bool(loads.notes)) == (None, 15, unit != "kW")


def test_registers_are_differenced(chain):
    loads = import_loads(long(KW.abs().cumsum() / 4 + 9000, "Energy (kWh)"), chain())
    assert_allclose(loads.p_kw[:, [2, 5]], KW.abs()[1:])


def test_gaps_stay_and_zeros_count(chain):
    frame = long(KW * [0, 1], "p_kw").assign(q_kvar=2.0).drop(index=[3, 23, 24])
    loads = import_loads(frame, chain())
    assert_allclose(loads.p_kw[3:5, [2, 5]], [[np.nan, np.nan], [0, np.nan]])
    assert np.nansum(loads.q_kvar) == 74


def test_phases_are_summed_and_dead_buses_dropped(chain):
    loads = import_loads(KW.set_axis(["2.1", "2.2"], axis=1).assign(dead=1.0), chain(), ignore_buses=["dead"])
    assert_allclose(loads.p_kw[:, 2], KW.sum(axis=1))
    assert '"dead"' in loads.notes[0]


def test_options_meant_for_the_readings_do_not_apply(chain):
    options = TableOptions(start="2026-01-01", time_column="Zeit", voltage_column="U")
    assert len(import_loads(KW, chain(), options).p_kw) == 20


def test_watts_without_a_unit_get_a_warning(chain):
    assert "--power-unit" in import_loads(KW * 1000, chain()).notes[0]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (long(KW, "voltage"), "no column of powers"),
        (long(KW, "kWh").assign(time=[*range(20)] * 2), "energies need times"),
        (KW[:1], "only 1 time"),
    ],
)
def test_unusable_loads(chain, frame, message):
    with pytest.raises(InputError, match=message):
        import_loads(frame, chain())


def test_the_worked_case(chain, data):
    path = data / "cases/case33bw/loads.csv"
    loads = import_loads(path, chain(names=[str(i) for i in range(33)]))
    expected = pd.read_csv(path).pivot(index="time", columns="bus")
    assert_allclose(loads.p_kw[:, 1:], expected.p_kw)
    assert_allclose(loads.q_kvar[:, 1:], expected.q_kvar)
    assert (loads.step_minutes, loads.notes) == (5, ())
