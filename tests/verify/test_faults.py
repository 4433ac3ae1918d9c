"""The parts of the direct tests for a switching and for an unrecorded line."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.likelihoods.field.radial import tree_cost
from jaxtopo.verification.halves import switched_lines
from jaxtopo.verification.unrecorded import _branches, _Trial
from tests import examples

pytestmark = pytest.mark.usefixtures("quick_compiles")


def test_a_trial_costs_what_it_would_if_its_line_were_a_candidate():
    grid = examples.SMALL
    wider = jt.Grid(grid.buses, [*grid.lines, jt.Line("new", "d", "e", 0.2, 0.1, closed=False)])
    readings = jt.Readings(0.99 + 0.002 * np.random.default_rng(0).standard_normal((9, grid.n_buses)))
    likelihood, oracle = (
        jt.RadialFieldLikelihood(grid, None, readings),
        jt.FieldLikelihood(wider, None, readings),
    )
    # The first turns a branch round and hangs it on the other source; the second feeds d from the first.
    for opened in (1, 4):
        trial = _Trial(0, tuple(wider.ends[-1]), opened, wider.impedance_pu[:, -1])
        before, after = (tree_cost(likelihood, _branches(grid, grid.recorded, t)) for t in (None, trial))
        b = 1.0 * wider.recorded
        b[[opened, -1]] = 0, 1
        np.testing.assert_allclose(after - before, oracle(b) - oracle(1.0 * wider.recorded), rtol=1e-6)


def test_the_halves_of_a_short_window_keep_its_noise():
    grid, noise = jt.feeder("ieee37"), 1e-3
    readings = jt.Readings(1 + noise * np.random.default_rng(0).standard_normal((13, grid.n_buses)))
    loads, assumed = jt.LoadSpectrum.from_grid(grid), []

    def search(half, temperature):
        assumed.append(np.sqrt(np.median(half.evidence.variances(half.scales).noise[1])) / 2)
        return SimpleNamespace(probability=np.array([0.5, len(assumed) - 1]))

    switched = switched_lines(search, jt.RadialFieldLikelihood(grid, loads, readings), loads, readings)
    assert assumed == pytest.approx([noise, noise], rel=0.2)
    assert list(switched) == [False, True]
