"""`advise`, against dense algebra and brute force."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtopo as jt
from jaxtopo.analyses.advise.choice import rank
from jaxtopo.analyses.advise.conditions import Conditions, Covariances
from jaxtopo.analyses.advise.trials import draw_trials
from jaxtopo.io.output import write_csv
from tests import examples, oracles, street
from tests.street import GRID

pytestmark = pytest.mark.usefixtures("quick_compiles")

BUSES = [name for name in GRID.bus_names if name != "s"]
# Bus d has no load, so lines l3 and l4 are alike from every meter.
EMPTY = jt.Grid([replace(bus, load_kw=0.0) if bus.name == "d" else bus for bus in GRID.buses], GRID.lines)


@pytest.fixture(scope="module")
def covariances(quick_compiles):
    conditions = Conditions(np.ones(2), np.zeros(2), np.full(2, 1e-8), np.zeros(2), 0.0)
    return Covariances(
        GRID, jt.LoadSpectrum.from_grid(GRID), [jt.Meter(bus, bus) for bus in BUSES], conditions
    )


def test_covariances_are_those_of_the_sensitivities(covariances):
    closed = np.array(GRID.line_names) != "l2"
    r, x = oracles.sensitivities(GRID, 1.0 * closed)
    variances = covariances._model[0]
    p, rest, ratio = (
        one[: len(BUSES)] for one in (variances.active[0], variances.reactive[0], variances.ratio)
    )
    q, pq = rest + ratio**2 * p, ratio * p
    expected = r * p @ r + x * q @ x + r * pq @ x + x * pq @ r + 1e-8 * np.eye(len(BUSES))
    # The source moves all meters alike.
    common = np.linalg.inv(covariances.precision(closed)[0]) - expected
    assert_allclose(common, common[0, 0], rtol=1e-5)


@pytest.mark.parametrize("given", [0, 3])
def test_dropping_meters_one_by_one_gives_the_distance_of_those_left(covariances, given):
    trials = draw_trials(GRID, GRID.recorded, np.ones(GRID.n_lines), 1)
    order, distances = rank(covariances, trials, given, lambda ways, _: trials.errors(20 * ways))
    assert sorted(order) == list(range(len(BUSES) - given))
    for pair, rival in list(enumerate(trials.rivals()))[::7]:
        both = [np.linalg.inv(covariances.precision(b)) for b in (trials.truths[trials.truth[pair]], rival)]
        for count in (1, 4, len(order)):
            kept = np.append(np.arange(given), given + order[:count])
            one, other = (whole[:, kept][:, :, kept] for whole in both)
            logs = [np.linalg.slogdet(matrix)[1].mean() for matrix in ((one + other) / 2, one, other)]
            assert_allclose(distances[pair, count], logs[0] / 2 - (logs[1] + logs[2]) / 4, atol=1e-6)


def test_trials_are_trees_in_proportion_to_their_weights():
    grid = examples.SMALL
    weights = np.where(
        np.arange(grid.n_lines) == 0, 0, np.random.default_rng(0).uniform(0.2, 2, grid.n_lines)
    )
    trials = draw_trials(grid, grid.recorded, weights, 10**6)
    reduced = grid.incidence()[:, ~grid.source]
    assert all(abs(np.linalg.det(reduced[b])) > 0.5 for b in (*trials.truths, *trials.rivals()))
    opened = [
        np.isin(np.arange(grid.n_lines), lines)
        for lines in itertools.combinations(range(grid.n_lines), grid.n_loops)
    ]
    chances = [weights[lines].prod() * abs(np.linalg.det(reduced[~lines])) for lines in opened]
    assert_allclose((~trials.truths).mean(axis=0), np.average(opened, 0, chances), atol=0.13)


def test_advice_lies_on_the_loop_and_names_what_nothing_settles():
    advice = jt.advise(EMPTY, count=4, meters="field")
    assert advice.unsettled == (("l3", "l4"),)
    # So it is between a switch and a plain line, whose priors differ.
    tie = jt.Grid([replace(bus, load_kw=0.0) if bus.name == "e" else bus for bus in GRID.buses], GRID.lines)
    assert jt.advise(tie, count=4, meters="field").unsettled == (("l4", "l9"),)
    assert "d" not in set(advice.meters["bus"]) and advice.meters["name"].isna().all()
    errors = [advice.expected_errors, *advice.meters["expected_errors"]]
    assert np.all(np.diff(errors) <= 0) and errors[-1] < errors[0] / 2
    noisy = jt.advise(EMPTY, count=4, meters="noisy").meters["expected_errors"]
    assert noisy.iloc[-1] > errors[-1]


def test_a_meter_table_gives_the_choice():
    table = [jt.Meter(f"m{bus}", bus) for bus in "acehjk"]
    advice = jt.advise(GRID, count=3, meter_table=table, switches_only=True)
    assert len(set(advice.meters["name"]) & {meter.name for meter in table}) == 3
    assert "only 11 places" in " ".join(jt.advise(GRID, count=30).warnings)


def test_with_readings_a_tie_takes_a_meter_and_not_more_readings():
    export = street.export(49, {0: ["l3"]}, unloaded="d").drop(columns="d")
    advice = jt.advise(EMPTY, export, count=1)
    assert advice.meters["bus"].to_list() == ["d"]
    (finding,) = advice.findings.to_dict("records")
    assert (set(finding["lines"]), finding["more_readings"], finding["more_meters"]) == (
        {"l3", "l4"},
        None,
        1,
    )


def test_the_command(run, tmp_path):
    for name, table in zip(("buses", "lines"), jt.grid_tables(EMPTY), strict=True):
        write_csv(table, tmp_path / f"{name}.csv")
    status, out, _ = run("advise --count 2 --json", tmp_path)
    answer = json.loads(out)
    assert status == 0 and "warnings" in answer
    assert [sorted(meter) for meter in answer["meters"]] == 2 * [["bus", "expected_errors", "name", "phase"]]
    assert 'which of "l3", "l4" is' in " ".join(run("advise --count 2", tmp_path)[1].split())
    status, _, err = run("advise --count 0", tmp_path)
    assert status == 2 and "between 1 and" in err
    with pytest.raises(jt.InputError, match="no line is in doubt"):
        jt.advise(examples.NO_LOOPS, count=1)
