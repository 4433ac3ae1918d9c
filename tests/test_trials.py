"""The trials, the docs' tables that come from them, and the check of a GPU's answers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("pandapower")
pytest.importorskip("opendssdirect")

import jaxtopo as jt
from benchmarks import constants, gpu, tables
from benchmarks.trials import streets
from benchmarks.trials.cases import write_trial
from benchmarks.trials.families import FAMILIES
from benchmarks.trials.homes import HALVES, measured_days
from jaxtopo.io.options import INFER
from jaxtopo.scoring.cases import case_files, read_case
from tests import oracles


def read(folder):
    return read_case(folder, folder, case_files(folder, switches_only=False, options=INFER))


def true_state(case):
    b = case.imported.grid.recorded.copy()
    b[[*map(case.imported.grid.line_index, case.lines)]] = case.truth
    return b


def test_the_sets_have_their_sizes():
    quick, third, whole = np.sum([family.sizes for family in FAMILIES.values() if family.usual], axis=0)
    assert quick == 40 and third >= 100 and whole >= 300


def test_the_halves_share_no_home_and_no_transformer(data):
    days = [{day.tobytes() for day in measured_days(half, 5)} for half in HALVES]
    assert min(map(len, days)) > 300 and not days[0] & days[1]
    for script in (streets.australian, streets.spanish):
        networks = [
            {
                frozenset(line for line in script(half, number, np.random.default_rng(0)) if "Line." in line)
                for number in range(15)
            }
            for half in HALVES
        ]
        assert min(map(len, networks)) >= 8 and not networks[0] & networks[1]


@pytest.mark.parametrize(
    ("name", "mm2"),
    [
        ("BT - RV 0,6/1 KV 3(1*150 KAL) + 1*95 KAL", (150, 95)),
        ("BT - RZ 0,6/1 KV 3*50 AL/54,6 ALM", (50, 54.6)),
        ("BT - RV 0,6/1 KV 4*25 KAL", (25, 25)),
        ("aansluitkabel", (25, 25)),
        ("BT - MANGUERA", (95, 95)),
    ],
)
def test_a_cables_sections_are_read_from_its_name(name, mm2):
    assert streets.conductors(name) == pytest.approx(30.5 / np.array(mm2))


@pytest.mark.parametrize("family", ["spain", "australia", "random-trees", "case33bw"])
def test_a_trial_is_radial_and_lists_the_lines_that_could_be_open(data, tmp_path, family):
    case = read(write_trial(tmp_path, "tuning", family, 1, 0))
    grid, b = case.imported.grid, true_state(case)
    assert b.sum() == grid.n_radial and oracles.is_connected(grid, b)
    assert set(case.lines) == set(np.array(grid.line_names)[grid.on_loop])


def test_a_trial_depends_on_its_seed_alone_and_is_not_mixed_with_others(data, tmp_path):
    first, again, other = (
        pd.read_parquet(write_trial(tmp_path / str(i), "tuning", "ieee37", 0, seed) / "readings.parquet")
        for i, seed in enumerate((0, 0, 1))
    )
    assert first.equals(again) and not first.equals(other)
    with pytest.raises(jt.InputError, match="another half or seed"):
        write_trial(tmp_path / "0", "reporting", "ieee37", 0, 0)


def test_faults_are_in_the_records(data, tmp_path):
    folder = write_trial(tmp_path, "tuning", "one-fault", 0, 0)
    assert json.loads((folder / "case.json").read_text())["conditions"]["faults"] == ["missing-line"]
    case = read(folder)
    assert case.imported.grid.n_lines == 36 and true_state(case).sum() == 31
    meters = read(write_trial(tmp_path, "tuning", "wrong-meters", 2, 0)).meters
    assert (meters.place != meters.records.place).any(axis=0).all()


@pytest.mark.parametrize("page", tables.PAGES, ids=lambda page: page.name)
def test_the_docs_tables_are_those_of_the_stored_scores(page):
    text = page.read_text(encoding="utf-8")
    assert "<!-- table:" in text and tables.rewritten(page) == text


@pytest.mark.parametrize(
    ("b", "probability", "outcome"),
    [
        ([1, 1], [0.9, 0.505], "the same"),
        ([0, 0], [0.9, 0.495], "DIFFERENT"),
        ([1, 0], [0.8, 0.495], "DIFFERENT"),
    ],
)
def test_a_gpu_may_differ_only_on_a_near_tie(b, probability, outcome):
    reference = jt.Estimate(np.array([[1, 0]]), probability=np.array([[0.9, 0.495]]))
    assert (
        gpu.compared(reference, jt.Estimate(np.array([b]), probability=np.array([probability])))["outcome"]
        == outcome
    )


def test_a_constant_moves_to_the_least_loss_and_not_for_noise():
    noise = 0.01 * np.random.default_rng(0).standard_normal((2, 50))
    down, up = np.array([[(-1 - 0.8) ** 2 - 0.8**2], [(1 - 0.8) ** 2 - 0.8**2]]) + noise
    assert constants.refitted(2.0, down, up) == pytest.approx(2 * 1.5**0.8, abs=0.06)
    assert constants.refitted(2.0, *(noise - noise.mean(axis=1, keepdims=True) - 1e-4)) == 2

    source, names = Path(jt.constants.__file__).read_text(), {}
    exec(constants.with_values(source, {"temperature": 2.5, "misfit_ratio": 7.0}), names)
    assert names["CONSTANTS"] == jt.constants.CONSTANTS._replace(temperature=2.5, misfit_ratio=7.0)
