"""`calibrate`, on voltages that come from grids whose lengths it is not told."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtopo as jt
from jaxtopo.analyses.calibrate.evidence import Evidence, estimate
from jaxtopo.analyses.calibrate.regression import Prior, Regression, Size, Terms
from jaxtopo.io.output import write_csv

pytestmark = pytest.mark.usefixtures("quick_compiles")

# Bus j is a mere joint, and nothing lies beyond z.
ENDS = ["sa", "ab", "bj", "jc", "ad", "de", "ez", "ce"]
LOADED = "abcde"
GRID = jt.Grid(
    [
        jt.Bus(n, 11, source=n == "s", load_kw=300 * (n in LOADED), load_kvar=90 * (n in LOADED))
        for n in "sabcdejz"
    ],
    [jt.Line(ends, *ends, 1.5, 1, closed=ends != "ce") for ends in ENDS],
)
TRUE = np.array([1.2, 0.7, 1.5, 1.3, 1.4, 0.75, 1, 1])
TIMES = 200


def sweep(closed, p_kw, q_kvar, source):
    """Magnitudes from the dense admittance matrix."""
    incidence = GRID.incidence()
    admittance = incidence.T * (closed / (TRUE * (1.5 + 1j) / 11**2)) @ incidence
    impedance, voltage = np.linalg.inv(admittance[1:, 1:]), np.ones((len(p_kw), GRID.n_buses - 1))
    for _ in range(30):
        voltage = source[:, None] - np.conj((p_kw + 1j * q_kvar)[:, 1:] / 1000 / voltage) @ impedance
    return np.column_stack([source, np.abs(voltage)])


def export(closed=GRID.recorded, service=0.0, noise=3e-4):
    rng = np.random.default_rng(0)
    p, q = rng.gamma(4, 1 / 4, (2, TIMES, GRID.n_buses)) * [
        [GRID.bus_values(f)] for f in ("load_kw", "load_kvar")
    ]
    voltage = sweep(closed, p, q, 1.02 + 5e-4 * rng.standard_normal(TIMES).cumsum()) - service * p / 300
    voltage += noise * rng.standard_normal(p.shape) + 0.002 * rng.standard_normal(GRID.n_buses)
    times = pd.date_range("2025-06-16", periods=TIMES, freq="15min")
    return pd.concat(
        pd.DataFrame(
            {"time": times, "bus": bus, "voltage_pu": voltage[:, i], "p_kw": p[:, i], "q_kvar": q[:, i]}
        )
        for bus in LOADED
        for i in [GRID.bus_index(bus)]
    ).reset_index(drop=True)


def assert_covered(result, true=TRUE):
    """With intervals half as wide again, since one line in twenty lies outside its own."""
    lines = result.lines
    assert (np.abs(np.log(lines.factor / true)) <= 0.75 * np.log(lines.high / lines.low)).all()


def test_metered_power_gives_the_true_lengths():
    result = jt.calibrate(GRID, export())
    lines = result.lines.set_index("name")
    assert (result.fit, result.method, result.groups) == ("good", "powers", (("bj", "jc"),))
    assert_allclose(lines.factor[["sa", "ab", "ad", "de"]], TRUE[[0, 1, 4, 5]], rtol=0.04)
    assert lines.factor[["bj", "jc"]].sum() == pytest.approx(2.8, rel=0.03)
    assert lines.status[["ab", "bj", "ez", "ce"]].to_list() == [
        "estimated",
        "inseparable",
        "undetermined",
        "open",
    ]
    assert lines.factor["ez"] == 1 and lines.high["ez"] > 1.4
    assert_covered(result)
    assert_allclose(result.grid.line_values("r_ohm"), 1.5 * lines.factor)


def test_gaps_and_service_lines_leave_the_intervals_true():
    table = export(service=0.004)
    table = table.sample(frac=0.85, random_state=0).drop(range(220, 270), errors="ignore")
    result = jt.calibrate(GRID, table)
    assert result.fit == "good" and result.lines.factor[1] == pytest.approx(0.7, rel=0.1)
    assert_covered(result)


def test_missing_kvar_and_a_load_without_power_are_estimated():
    table = export().drop(columns="q_kvar")
    table.loc[table.bus == "e", "p_kw"] = np.nan
    result = jt.calibrate(GRID, table)
    assert result.fit == "good" and any('lines, at bus "e"' in note for note in result.warnings)
    assert result.lines.factor[1] == pytest.approx(0.7, rel=0.15)
    assert_covered(result)


def test_a_wrong_topology_is_a_poor_fit():
    result = jt.calibrate(GRID, export(closed=np.array(ENDS) != "de"))
    assert result.fit == "poor" and {"c", "e"} & set(result.misfit_buses)
    assert "run verify" in result.warnings[0]


def test_three_phases_behind_a_regulator_that_moves():
    coupled = (0.4 + 0.5j) * np.ones((3, 3)) + (1 + 0.7j) * np.eye(3)
    changers = [jt.TapChanger(phase, target_pu=1.02, band_pu=0.008, compensation_ohm=1) for phase in "abc"]
    regulator = jt.Wiring("abc", "abc", (0.01j * np.eye(3)).tolist(), tap_changers=changers)
    places = [
        (bus, phase)
        for bus, phases in (("a", "a b c"), ("b", "a bc"), ("c", "b"))
        for phase in phases.split()
    ]
    loads = {bus: [jt.Load(phase, 200) for at, phase in places if at == bus] for bus in "srabc"}
    grid = jt.Grid(
        [jt.Bus(n, 11, source=n == "s", load_kw=200 * len(own), loads=own) for n, own in loads.items()],
        [
            jt.Line("sr", "s", "r", 0, 0.01, regulator=True, wiring=regulator),
            *(jt.Line(e, *e, 1, 0.7, wiring=jt.Wiring("abc", "abc", coupled.tolist())) for e in ("ra", "ab")),
            jt.Line("ac", "a", "c", 4, 3, wiring=jt.Wiring("b", "b", [[1.4 + 1j]])),
        ],
    )
    rng, true = np.random.default_rng(1), np.array([1, 1.3, 0.7, 1.25])
    p, q = rng.gamma(4, [[[50]], [[15]]], (2, TIMES, len(places)))
    flow = jt.three_phase_flow(
        grid, grid.recorded, p, q, impedance_pu=grid.impedance_pu * true, regulate=True
    )
    assert np.count_nonzero(np.diff(flow.taps, axis=0)) > 50
    at = np.asarray(flow.voltage_pu)[:, [grid.bus_index(bus) for bus, _ in places]]
    weights = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0], [0, 3**-0.5, -(3**-0.5)], [0, 1, 0]])
    voltage = np.abs((at * weights).sum(axis=-1)) + 3e-4 * rng.standard_normal(p.shape)
    meters = [jt.Meter(f"m{index}", *place) for index, place in enumerate(places)]
    result = jt.calibrate(grid, jt.Readings(voltage, p_kw=p, q_kvar=q), meter_table=meters)
    assert result.fit == "good" and result.lines.status[0] == "fixed"
    assert_allclose(result.lines.factor[2:], true[2:], rtol=0.04)
    assert_covered(result, true)
    assert_allclose(result.grid.lines[2].wiring.impedance_ohm, result.lines.factor[2] * coupled)


def test_voltages_alone_improve_on_the_records():
    result = jt.calibrate(GRID, export(noise=1e-4)[["time", "bus", "voltage_pu"]])
    assert (result.fit, result.method) == ("good", "voltages")
    assert np.linalg.norm(np.log(result.lines.factor / TRUE)) < 0.9 * np.linalg.norm(np.log(TRUE))
    assert_covered(result)


def test_the_command_writes_a_grid_that_can_be_read(run, tmp_path):
    for name, table in zip(("buses", "lines", "readings"), (*jt.grid_tables(GRID), export()), strict=True):
        write_csv(table, tmp_path / f"{name}.csv")
    inputs = tmp_path, tmp_path / "readings.csv"
    status, out, _ = run("calibrate", *inputs, "--json", "--out", tmp_path / "new")
    lines = pd.DataFrame(json.loads(out)["lines"])
    assert status == 0 and {"name", "factor", "low", "high", "r_ohm", "x_ohm"} <= set(lines)
    corrected = jt.read_grid(tmp_path / "new")
    assert_allclose(corrected.line_values("x_ohm"), lines.factor)
    assert corrected.recorded.tolist() == GRID.recorded.tolist()
    status, out, _ = run("calibrate", *inputs, "--out", tmp_path / "new")
    assert status == 0 and 'only the sum of "bj", "jc"' in out

    write_csv(export(closed=np.array(ENDS) != "ab"), tmp_path / "switched.csv")
    status, out, _ = run("calibrate --json --out", tmp_path / "poor", tmp_path, tmp_path / "switched.csv")
    assert (status, json.loads(out)["fit"]) == (0, "poor") and "no corrected grid was written" in out
    assert not (tmp_path / "poor").exists()

    (tmp_path / "new/factors.csv").write_text("mine")
    for folder, cause in (("", "one of the inputs"), ("new", "did not write"), ("readings.csv", "a file")):
        status, _, error = run("calibrate", *inputs, "--out", tmp_path / folder)
        assert status == 2 and cause in error


def test_what_cannot_be_calibrated_is_refused(monkeypatch):
    table, voltage = export(), np.linspace(1, 0.98, 20 * GRID.n_buses).reshape(20, -1)
    with pytest.raises(jt.InputError, match="8 times or more"):
        jt.calibrate(GRID, jt.Readings(voltage[:5]))
    weak = jt.Grid(GRID.buses, [replace(line, r_ohm=1000) for line in GRID.lines])
    with pytest.raises(jt.InputError, match="no solution"):
        jt.calibrate(weak, jt.Readings(voltage, p_kw=np.full(voltage.shape, 300.0)))
    monkeypatch.setattr("jaxtopo.analyses.calibrate.powers.MOST_UNKNOWNS", 10)
    with pytest.raises(jt.InputError, match="too many"):
        jt.calibrate(GRID, table)


def test_the_regression_is_dense_generalized_least_squares():
    rng = np.random.default_rng(2)
    terms = Terms(
        rng.normal(size=(3, 4)), rng.normal(size=(2, 4)), np.array([0, 0, 1, 2]), rng.normal(size=(3, 1))
    )
    y = rng.normal(size=(2, 3))
    regression = Regression(
        np.ones(y.shape, dtype=bool), [Prior(3, 0.01, 1, 2)], [Size(0.02, 0.03)], np.array([0])
    )
    fitted = regression.fit(terms, y)
    # Two times have a mean and a difference.
    shared, mean = terms.directions @ terms.directions.T, np.full((2, 2), 0.5)
    errors = np.kron(mean, 2 * (0.03**2 * shared + 0.002**2 * np.eye(3)))
    errors += np.kron(np.eye(2) - mean, 0.02**2 * shared + 0.001**2 * np.eye(3))
    jacobian = (terms.series[:, None] * terms.gain).reshape(6, 4) @ np.eye(3)[terms.owner]
    prior = 0.01**2 * (np.eye(3) + 2)
    gain = prior @ jacobian.T @ np.linalg.inv(jacobian @ prior @ jacobian.T + errors)
    assert_allclose(fitted.coefficients, gain @ y.ravel(), rtol=2e-3)
    assert_allclose(fitted.covariance, prior - gain @ jacobian @ prior, rtol=2e-3, atol=1e-9)


def test_good_records_narrow_the_intervals_of_unseen_lines():
    seen = np.arange(100) < 99
    found = estimate(Evidence(np.diag(1e4 * seen), np.zeros(100), np.zeros(1), []), np.ones(100, dtype=bool))
    assert found.deviation[-1] == pytest.approx(0.25 * np.sqrt(6 / 105), rel=0.02)
