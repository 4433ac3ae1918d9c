"""Near ties: the records decide them, on any number of loops at once, and each is one finding."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.analyses.verify.areas import small_loops
from jaxtopo.analyses.verify.searcher import Searcher, blended
from jaxtopo.analyses.verify.ties import find_groups, in_doubt, nearest_to_records
from tests import examples, street

RINGS = 5
GRID = examples.grid_of(" ".join(f"s-a{i} s-a{i}" for i in range(RINGS)), opened=range(0, 2 * RINGS, 2))


@pytest.mark.parametrize("odds", [[1.1] * RINGS, [1.01, 2.9, 3.1, 10, 1000]])
def test_an_open_point_moves_only_at_odds_above_three(odds):
    odds = np.array(odds)
    probability = np.column_stack([odds, np.ones(RINGS)]).ravel() / np.repeat(1 + odds, 2)
    closed = nearest_to_records(GRID, ~GRID.recorded, probability)
    np.testing.assert_array_equal(closed != GRID.recorded, np.repeat(odds > 3, 2))
    after_a_month = nearest_to_records(GRID, ~GRID.recorded, probability, temperature=12)
    np.testing.assert_array_equal(after_a_month != GRID.recorded, np.repeat(odds > 1.4, 2))


@pytest.mark.parametrize(
    ("probability", "expected"),
    [
        ([0.7, 0.5, 0.8, 1, 1], [(("l1", "l0", "l2"), 1, "differs")]),
        ([1, 0.4, 1, 0.62, 0.98], [(("l1", "l3"), 0.98, "confirmed")]),
        ([0.96, 0.5, 0.58, 0.96, 1], []),
        ([1, 0, 1, 1, 1], []),
    ],
)
def test_lines_that_surely_hold_an_open_point_are_one_finding(probability, expected):
    grid, probability = examples.grid_of("s-a a-b b-c c-d d-s", opened=[3]), np.array(probability)
    groups = find_groups(grid, np.arange(5) != 1, probability, np.abs(probability - 0.5) < 0.45)
    assert [(group.lines, group.probability, group.verdict) for group in groups] == expected


def test_a_sure_open_point_on_a_loop_through_the_same_lines_leaves_their_finding_alone():
    grid, probability = examples.grid_of("s-a a-b b-c c-s a-c", opened=[2, 4]), np.array([1, 0.6, 0.4, 1, 0])
    closed = np.array([1, 0, 1, 1, 0]) > 0
    assert [
        group.lines for group in find_groups(grid, closed, probability, np.abs(probability - 0.5) < 0.45)
    ] == [("l2", "l1")]
    closed = np.array([1, 1, 0, 1, 0]) > 0
    probability = np.array([0.6, 1, 0.4, 1, 0])
    assert [
        group.lines for group in find_groups(grid, closed, probability, np.abs(probability - 0.5) < 0.45)
    ] == [("l2", "l0")]


def test_a_long_ring_is_not_confirmed_line_by_line_when_its_open_point_could_be_anywhere():
    grid = examples.grid_of("s-1 " + " ".join(f"{i}-{i + 1}" for i in range(1, 30)) + " 30-s", opened=[9])
    opened = np.append(np.full(29, 0.034), [0.008, 0.006])
    doubtful = in_doubt(grid, grid.recorded, 1 - opened)
    assert list(np.flatnonzero(~doubtful)) == [30]
    sure = np.where(grid.recorded, 0.999, 0.03)
    assert not in_doubt(grid, grid.recorded, sure).any()


@pytest.mark.parametrize(("behind", "expected"), [(0, 0.5), (np.log(2), 2 / 3), (50, 0.8)])
def test_a_second_search_that_ends_worse_casts_doubt_but_does_not_undo_the_first(behind, expected):
    moved, stayed = (
        jt.Posterior(b, b, b[None], np.ones(1), np.zeros(1), None, cost, True)
        for b, cost in ((1.0 * ~GRID.recorded, 7.0), (1.0 * GRID.recorded, 7.0 + behind))
    )
    found = blended(moved, stayed)
    np.testing.assert_allclose(found.probability[0], expected)
    assert found.undetermined.all() and (found.b == moved.b).all()
    kept = nearest_to_records(GRID, ~GRID.recorded, np.asarray(found.probability))
    assert (kept != GRID.recorded).all() == (expected > 0.75)


def test_the_small_loops_of_a_grid_hang_on_their_own_sources():
    # A long ring from the source, and at its bus c a small one that feeds z too.
    grid = examples.grid_of("s-a a-b b-c c-d d-e e-s c-x x-y y-c y-z", opened=[3, 7])
    grid = jt.Grid(grid.buses, [replace(line, prior=0.5) for line in grid.lines])
    areas = small_loops(grid, grid.recorded, 4)
    assert areas.grid.line_names == ("l6", "l7", "l8", "l9")
    assert np.array(areas.grid.bus_names)[areas.grid.source].tolist() == ["c"]
    assert small_loops(grid, grid.recorded, 2) is None
    assert small_loops(grid, grid.recorded, 99).grid == grid


def test_without_rival_fits_a_small_loop_is_searched_again_on_its_own(monkeypatch, quick_compiles):
    trunk = " ".join(f"{i}-{i + 1}" for i in range(1, 12))
    grid = examples.grid_of(f"s-1 {trunk} 3-w w-x x-y y-z z-3", opened=[13])
    sizes, search = [], Searcher.best_tree
    monkeypatch.setattr(sys.modules["jaxtopo.inference.posterior"], "_RIVAL_WORK", 0)
    monkeypatch.setattr(
        Searcher, "best_tree", lambda *two: (sizes.append(two[0].grid.n_buses), search(*two))[1]
    )
    result = jt.verify(grid, street.export(49, {0: ["l15"]}, grid=grid), topology="radial")
    assert sizes == [17, 5]
    assert result.lines["name"][~result.lines["closed"]].to_list() == ["l15"]
    assert result.lines["verdict"][:12].eq("confirmed").all()
