"""Lines that the readings cannot tell apart are one finding."""

import numpy as np
import pytest

from jaxtopo.analyses.verify.groups import find_groups
from tests import examples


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
