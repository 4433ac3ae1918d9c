"""The cases that the benchmarks have other tools solve."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pp = pytest.importorskip("pandapower")
pytest.importorskip("opendssdirect")

# ruff: noqa: E402

import jaxtopo as jt
from benchmarks.demand import Demand, draw_demand
from benchmarks.harness import Selection
from benchmarks.metering import Export, Solved, exported
from benchmarks.network_cases import Case33Cases
from benchmarks.network_flow import solve_voltages
from benchmarks.opendss_cases import OpenDSSCases, exchanged
from benchmarks.opendss_circuit import compiled
from benchmarks.opendss_feeders import FEEDERS
from jaxtopo.io.grids import import_grid
from tests import oracles

METERS, TIMES = 400, 23
RAMP = np.arange(TIMES)[:, None] * np.ones(METERS)


def report(voltage, p_kw, **export):
    names = [f"m{i}" for i in range(METERS)]
    table = pd.DataFrame({"meter": names, "bus": names, "phase": "a"})
    return exported(Solved(Path(), table, voltage, p_kw, np.full(METERS, 2.0), 0, {}), Export(**export), 1, 0)


def test_installed_meters_add_a_service_drop_to_the_same_field_errors():
    installed, field = (
        report(1 + 0 * RAMP, 4 + 0 * RAMP, installed=on).readings.iloc[:, 1:].mean() for on in (True, False)
    )
    assert_allclose(field.std(), 0.005 / 3, rtol=0.15)
    drop = (1 - installed / field) / 2
    assert_allclose([drop.min(), drop.mean(), drop.max()], [0.0015, 0.005, 0.0085], atol=3e-4)


@pytest.mark.parametrize(("means", "lag"), [(False, 0), (True, 0.5)])
def test_clocks_and_interval_means_shift_a_ramp(means, lag):
    long = report(1 + 0 * RAMP, RAMP, kw=True, interval_means=means).readings
    seen = long.pivot(index="time", columns="meter", values="p_kw")
    assert_array_equal(seen.index.minute[:2], [10, 15])
    skew = seen.to_numpy() - RAMP[2:-1] + lag
    assert np.ptp(skew, axis=0).max() < 2e-3
    assert_allclose([skew.min(), skew.mean(), skew.max()], [-0.2, 0, 0.2], atol=0.02)


@pytest.mark.parametrize(("means", "lag"), [(False, 0), (True, 1.5)])
def test_a_reading_every_third_solve_is_its_last_value_or_its_mean(means, lag):
    long = report(1 + 0 * RAMP, RAMP, kw=True, installed=False, interval_means=means, every=3).readings
    seen = long.pivot(index="time", columns="meter", values="p_kw").m0
    assert_array_equal(seen.index.minute[:3], [20, 35, 50])
    assert_allclose(seen[:3], np.array([4, 7, 10]) - lag)


def test_half_the_meters_read_what_they_did_among_all():
    whole, half = report(1 + 0 * RAMP, RAMP), report(1 + 0 * RAMP, RAMP, share=0.5)
    assert len(half.meter_table) == METERS // 2
    pd.testing.assert_frame_equal(half.readings, whole.readings[["time", *half.meter_table.meter]])


def test_loads_peak_at_their_nominal_size():
    kw = np.linspace(10, 50, 200)
    demand = draw_demand(kw, kw / 2, 288, np.random.default_rng(0))
    assert (demand.p_kw <= kw + 1e-9).all() and (demand.p_kw < 0).any()
    assert_allclose(np.median(demand.p_kw.max(axis=0) / kw), 1, rtol=0.1)
    assert_allclose(demand.q_kvar.mean(), demand.mean_kw.mean() / 2, rtol=0.03)


def test_all_times_at_once_are_what_runpp_gives_at_each():
    net, rng = pytest.importorskip("pandapower.networks").mv_oberrhein("generation"), np.random.default_rng(0)
    spread = {
        ("load", "p_mw"): 0.5,
        ("load", "q_mvar"): 0.5,
        ("sgen", "p_mw"): 0.5,
        ("ext_grid", "vm_pu"): 0.01,
    }
    profiles = {
        (table, column): net[table][column].to_numpy() * (1 + size * rng.uniform(-1, 1, (5, len(net[table]))))
        for (table, column), size in spread.items()
    }
    voltage = solve_voltages(copy.deepcopy(net), profiles)
    for time in (1, 3):
        for (table, column), values in profiles.items():
            net[table][column] = values[time]
        pp.runpp(net, numba=False)
        assert_allclose(voltage.loc[time], net.res_bus.vm_pu[voltage.columns], atol=1e-7, rtol=0)


def test_opendss_follows_the_loads_the_source_and_the_stretched_lines(tmp_path):
    script = tmp_path / "master.dss"
    script.write_text(
        "New Circuit.c basekv=4 bus1=s r1=0 x1=1e-7 r0=0 x0=1e-7\n"
        "New Line.l phases=1 bus1=s.2 bus2=a.2 rmatrix=[2] xmatrix=[0] cmatrix=[0] length=1\n"
        "New Load.wye phases=1 bus1=a.2 kv=2.31 kw=1\n"
        "New Load.delta phases=1 conn=delta bus1=s.3.1 kv=4 kw=1\n"
        "Set voltagebases=[4]\nCalcvoltagebases\n"
    )
    p, walk = np.array([[50.0, 5], [-30, 6], [100, 7]]), np.array([0, 0.01, -0.01])
    with compiled(script) as circuit:
        assert [load.across for load in circuit.loads] == [((2, 0),), ((3, 1),)]
        ohms = 2 * circuit.stretch_lines(0.2, np.random.default_rng(3))["l"]
        voltage, drawn = circuit.solve(Demand(p, 1e-9 + 0 * p, p.mean(axis=0), 0), walk)
    source = 1 + walk
    assert_allclose(
        voltage[:, 0], (source + np.sqrt(source**2 - 4 * ohms * p[:, 0] * 3 / 16e3)) / 2, atol=1e-5
    )
    assert_allclose(voltage[:, 1], source, atol=1e-5)
    assert_allclose(drawn.real, p, rtol=1e-4)


def test_a_line_with_a_geometry_is_stretched_too(tmp_path):
    script = tmp_path / "master.dss"
    script.write_text(
        "New Circuit.c basekv=4 bus1=s\n"
        "New WireData.w rac=1 runits=km gmrac=0.3 gmrunits=cm radius=0.5 radunits=cm\n"
        "New LineGeometry.g nconds=1 nphases=1 cond=1 wire=w x=0 h=9 units=m\n"
        "New Line.l phases=1 bus1=s.1 bus2=a.1 geometry=g length=2 units=km\n"
        "New Load.wye phases=1 bus1=a.1 kv=2.31 kw=1\n"
        "Set voltagebases=[4]\nCalcvoltagebases\n"
    )
    p, drops = np.array([[1e-6], [1.0]]), []
    for sigma in (0, 0.2):
        with compiled(script) as circuit:
            factor = circuit.stretch_lines(sigma, np.random.default_rng(3))["l"]
            drops.append(np.ptp(circuit.solve(Demand(p, 1e-9 * p, p[1], 0), np.zeros(2))[0]))
    assert_allclose(drops[1] / drops[0], factor, rtol=0.02)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123"])
def test_exchanges_leave_the_records_radial(data, tmp_path, name):
    script = FEEDERS[name].records(tmp_path / "records.dss")
    grid, changes = import_grid(script).grid, set()
    with compiled(script) as circuit:
        for seed in range(12):
            closed = exchanged(circuit, seed % 3, np.random.default_rng(seed))
            b = grid.recorded.copy()
            b[[grid.line_index(line.replace(".", ":")) for line in closed]] = list(closed.values())
            assert b.sum() == grid.n_radial and oracles.is_connected(grid, b)
            changes.add((b != grid.recorded).sum())
    assert changes == ({0, 2} if name == "ieee123" else {0, 2, 4})


def test_an_opendss_run_depends_on_its_seed_and_number_alone(data, tmp_path):
    first, other, again = (OpenDSSCases("ieee13", 5).solve(1, run, tmp_path) for run in (0, 1, 0))
    assert_array_equal(first.voltage_pu, again.voltage_pu)
    assert first.voltage_pu.shape == (8, 17) and (first.voltage_pu != other.voltage_pu).all()
    phases = first.meters.groupby("bus").phase.agg(" ".join)
    assert phases[["671", "675", "692", "611"]].to_list() == ["ab bc ca", "a b c", "ca", "c"]


def test_a_case33bw_run_is_radial_and_has_moved(tmp_path):
    solved = Case33Cases(readings=4).solve(1, 0, tmp_path)
    grid = import_grid(solved.grid).grid
    b = np.array([solved.truth[name] for name in grid.line_names])
    assert b.sum() == grid.n_radial and oracles.is_connected(grid, b) and (b != grid.recorded).any()
    assert solved.voltage_pu.shape == (7, 32)


def test_rows_are_chosen_by_name():
    assert Selection(False).chosen(["a", "b"], ["a"]) == ["a"]
    assert Selection(False, ("b",)).chosen(["a", "b"], ["a"]) == ("b",)
    with pytest.raises(jt.InputError, match="row"):
        Selection(False, ("c",)).chosen(["a", "b"], ["a"])
