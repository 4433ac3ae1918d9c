"""The records decide near ties, on any number of loops at once."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxtopo.inference.posterior import temperature_for
from jaxtopo.verification.ties import nearest_to_records
from tests import examples

RINGS = 5
GRID = examples.grid_of(" ".join(f"s-a{i} s-a{i}" for i in range(RINGS)), opened=range(0, 2 * RINGS, 2))


class Leaning:
    """Each ring is open on the line that the records call closed, with these odds."""

    evidence = SimpleNamespace(grid=GRID, counts=(1, 12))

    def __init__(self, odds):
        self.odds = odds

    def __call__(self, b):
        return temperature_for(self) * np.log(self.odds) @ b[1::2]


@pytest.mark.parametrize("odds", [[1.1] * RINGS, [1.01, 2.9, 3.1, 10, 1000]])
def test_an_open_point_moves_only_at_odds_above_three(odds):
    odds = np.array(odds)
    found = SimpleNamespace(
        likelihood=Leaning(odds), b=1.0 * ~GRID.recorded, undetermined=np.repeat(odds < 19, 2)
    )
    closed = nearest_to_records(found, None)
    np.testing.assert_array_equal(closed != GRID.recorded, np.repeat(odds > 3, 2))
