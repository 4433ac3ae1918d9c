"""Grids with phases are simulated, stored and written as their single-phase equivalents."""

import json

import pytest

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from jaxtopo.sweeps.settings import describe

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


def test_simulate_writes_one_phase_and_says_so(run, script, tmp_path):
    status, _, error = run("simulate --meters installed --feeder", script, "--out", tmp_path / "case")
    assert status == 0 and "simulated on its single-phase" in " ".join(error.split())
    assert not import_grid(tmp_path / "case").grid.has_phases


def test_an_installed_sweep_is_not_taken_for_a_field_one(run, script, tmp_path):
    words = f"sweep --json --runs 2 --samples 4 --methods random --feeder {script} --out {tmp_path / 'sweep'}"
    status, output, _ = run(words, "--meters", "installed")
    assert status == 0 and json.loads(output)["results"][0]["runs"] == 2
    status, _, error = run(words, "--meters", "field")
    assert status == 2 and "meters: not the same" in " ".join(error.split())
