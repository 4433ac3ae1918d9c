"""Runs on grids with phases: in three, or as stored sweeps have them, in one."""

import json
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.stats import chisquare

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from jaxtopo.io.meters import import_meter_table, import_readings
from jaxtopo.simulation.sites import sites_of
from jaxtopo.simulation.topologies import uniform_topology
from jaxtopo.sweeps.settings import describe
from tests import phase_oracle

pytestmark = pytest.mark.usefixtures("quick_compiles")

SCRIPT = """\
New Circuit.c basekv=4 bus1=s r1=0 x1=1e-4 r0=0 x0=1e-4
New Line.trunk bus1=s bus2=a r1=0.5 x1=0.25 r0=0.5 x0=0.25 c1=0 c0=0 length=1
New Line.lateral phases=1 bus1=a.2 bus2=b.2 rmatrix=[0.5] xmatrix=[0.25] cmatrix=[0] length=1
New Load.home phases=1 bus1=b.2 kv=2.3 kw=8 kvar=2
"""


@pytest.fixture
def script(tmp_path):
    pytest.importorskip("opendssdirect")
    (tmp_path / "master.dss").write_text(SCRIPT)
    return tmp_path / "master.dss"


def stored(source):
    return describe(jt.Scenario(import_grid(source).grid, meters="field"), {}, [12], 0)


# The digests are those in folders written before grids had phases.
def test_an_opendss_grid_keeps_its_fingerprint(script):
    assert import_grid(script).grid.has_phases
    assert stored(script)["grid"] == "f2f69957bd1b54bc6388bf0942393b07"


def test_a_pandapower_grid_keeps_its_fingerprint_and_the_meters_their_description():
    settings = stored(pytest.importorskip("pandapower.networks").case33bw())
    assert settings["grid"] == "b3738159235fd967d79037ef2d978f5c"
    assert set(settings["meters"]) == {"noise", "gain_error", "resolution_pu", "source_walk_pu"}


def test_the_released_presets_stay_in_one_phase_and_say_so(run, script, tmp_path):
    status, _, error = run("simulate --feeder", script, "--out", tmp_path / "case")
    assert status == 0 and "single-phase equivalent; --phases 3" in " ".join(error.split())
    assert not import_grid(tmp_path / "case").grid.has_phases


def test_a_three_phase_case_has_a_meter_table_that_only_such_a_case_replaces(run, script, tmp_path):
    case, words = tmp_path / "case", f"simulate --feeder {script} --out {tmp_path / 'case'}"
    status, output, _ = run(words, "--meters", "installed")
    assert status == 0 and "--meter-table" in output
    grid = import_grid(case).grid
    table = import_meter_table(case / "meters.csv", grid)
    assert grid == import_grid(script).grid and table.meters == (jt.Meter("m1", "b", "b"),)
    assert import_readings(case / "readings.csv", grid, meter_table=table).voltage_pu.shape == (49, 1)

    assert run(words)[0] == 0 and not (case / "meters.csv").exists()
    (case / "meters.csv").write_text("mine")
    status, _, error = run(words, "--phases", 3)
    assert status == 2 and "did not write it" in " ".join(error.split())
    assert run(words)[0] == 0 and (case / "meters.csv").read_text() == "mine"


def test_a_three_phase_sweep_is_not_taken_for_another(run, script, tmp_path):
    words = f"sweep --json --runs 2 --samples 4 --feeder {script} --out {tmp_path / 'sweep'} --methods"
    status, output, _ = run(words, "random", "--meters", "installed")
    assert status == 0 and json.loads(output)["results"][0]["runs"] == 2
    for more, message in [
        ("random --meters field --phases 3", "meters: not the same"),
        ("random --meters installed --phases 1", "phases: 3 there, 1 here"),
        ("simplified --meters installed --metered 0.5", "meter them all, or choose from"),
    ]:
        status, _, error = run(words, *more.split())
        assert status == 2 and message in " ".join(error.split())


def wired(name, start, end, phases, **more):
    ohms = (0.6 + 0.9j) * np.eye(len(phases)) + 0.2 + 0.5j
    return jt.Line(name, start, end, 0.6, 0.9, wiring=jt.Wiring(phases, phases, ohms), **more)


def loaded(name, **kw):
    return jt.Bus(name, 10, load_kw=sum(kw.values()), loads=[jt.Load(*each) for each in kw.items()])


# Two loops: one of three phases, and one that a tie on phase a closes.
RING = jt.Grid(
    [
        jt.Bus("s", 10, source=True),
        loaded("k", abc=600),
        loaded("l", a=100, bc=200),
        loaded("m", b=300),
        loaded("n", a=150),
    ],
    [
        wired("sk", "s", "k", "abc"),
        wired("kl", "k", "l", "abc"),
        wired("lm", "l", "m", "abc"),
        wired("ms", "m", "s", "abc", closed=False),
        wired("ln", "l", "n", "a"),
        wired("nk", "n", "k", "a", closed=False),
    ],
)


def test_three_phase_runs_are_uniform_over_the_trees_that_supply_every_phase():
    sites, keys = sites_of(RING, 3), jax.random.split(jax.random.key(0), 1600)
    drawn = jax.jit(jax.vmap(lambda key: uniform_topology(key, sites, 0, False)))(keys)
    trees, counts = np.unique(drawn, axis=0, return_counts=True)
    assert len(trees) == 8 and (trees[:, :4].sum(axis=1) == 3).all() and (trees[:, 4:].sum(axis=1) == 1).all()
    assert chisquare(counts).pvalue > 0.01


def test_three_phase_readings_are_the_oracles_voltages_at_each_meter():
    # With homes that never change, p is the grid's own, and q tells each bus's total alone.
    grid = jt.Grid([RING.buses[0], loaded("k", c=600), loaded("l", bc=200), *RING.buses[3:]], RING.lines)
    steady = jt.Households(np.ones((288, 1)), 5)
    scenario = jt.Scenario(grid, meters=jt.Meters(), households=steady, pv_share=0.0, phases=3)
    run = jax.device_get(eqx.filter_jit(jt.Scenario.run)(scenario, jax.random.key(1), 1))
    true = jt.Grid(
        grid.buses, (replace(ln, closed=b > 0) for ln, b in zip(grid.lines, run.case.truth, strict=True))
    )
    meters, kva = run.case.meters, (run.loads[0] + 1j * run.loads[1])[0]
    volts = phase_oracle.power_flow(
        true, [(one.bus, one.phase, kva[grid.bus_index(one.bus)]) for one in meters]
    )
    across = [
        (volts[m.bus, m.phase[0]] - volts.get((m.bus, m.phase[1:]), 0)) / (3**0.5 if m.phase[1:] else 1)
        for m in meters
    ]
    np.testing.assert_allclose(kva.real, grid.bus_values("load_kw"))
    assert [meter.phase for meter in meters] == ["c", "bc", "b", "a"]
    np.testing.assert_allclose(run.case.readings.voltage_pu[0], np.abs(across), atol=1e-7)


def test_the_method_posterior_takes_a_run_with_more_meters_than_buses():
    case = eqx.filter_eval_shape(jt.Scenario(RING, meters="installed").case, jax.random.key(0), 12)
    assert case.readings.voltage_pu.shape == (13, len(case.meters)) == (13, 7)
    assert jax.eval_shape(jt.method("posterior"), case).b.shape == (RING.n_lines,)
