"""The parts of the direct tests for faults, and a misfit's reach."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.analyses.verify.halves import disputed_lines
from jaxtopo.analyses.verify.meters.filing import MeterRecords
from jaxtopo.analyses.verify.meters.shuffled import look_shuffled
from jaxtopo.analyses.verify.reach import lines_near
from jaxtopo.analyses.verify.shortcuts import Shortcut, pair_shares, shortcuts
from jaxtopo.analyses.verify.unrecorded import _screened
from jaxtopo.grid.graph import energized
from jaxtopo.inference.posterior import temperature_for
from tests import examples

pytestmark = pytest.mark.usefixtures("quick_compiles")


def test_a_screened_line_gains_what_it_would_if_it_were_a_candidate():
    grid = examples.SMALL
    new = jt.Line("new", "d", "e", 0.2, 0.1, closed=False)
    wider = jt.Grid(grid.buses, [*grid.lines, new])
    readings = jt.Readings(0.99 + 0.002 * np.random.default_rng(0).standard_normal((9, grid.n_buses)))
    likelihood, oracle = (jt.RadialFieldLikelihood(each, None, readings) for each in (grid, wider))
    gains = {}
    for opened in np.flatnonzero(grid.recorded):
        b = 1.0 * wider.recorded
        b[[opened, -1]] = 0, 1
        if energized(wider.source, wider.ends[b > 0]).all():
            gains[opened] = oracle(1.0 * wider.recorded) - oracle(b)
    (found,) = _screened(likelihood, grid, grid.recorded, [Shortcut(new, 0.01, grid.source)])
    assert len(gains) > 1 and found.opened == max(gains, key=gains.get)
    expected = max(gains.values()) / temperature_for(likelihood) + np.log(0.01)
    np.testing.assert_allclose(found.odds, expected, rtol=1e-6)


def test_a_missing_line_is_the_likelier_the_nearer_its_ends():
    grid = examples.grid_of("s-a a-b b-c c-d d-s", opened=[4])
    prior = pair_shares(grid, grid.recorded, ~grid.source)
    # Among four meters in a row, three pairs are one line apart, two are two, and one is three.
    a, b, c, d = map(grid.bus_index, "abcd")
    np.testing.assert_allclose(prior[a, [b, c, d]], np.array([1, 1 / 2, 1 / 3]) / (3 + 2 / 2 + 1 / 3))


def test_the_halves_of_a_short_window_keep_its_noise():
    grid, noise = jt.feeder("ieee37"), 1e-3
    readings = jt.Readings(1 + noise * np.random.default_rng(0).standard_normal((13, grid.n_buses)))
    loads, assumed = jt.LoadSpectrum.from_grid(grid), []

    def search(half, thorough):
        assumed.append(np.sqrt(np.median(half.variances().noise[1])) / 2)
        return SimpleNamespace(probability=np.array([0.5, len(assumed) % 2]))

    disputed = disputed_lines(search, jt.RadialFieldLikelihood(grid, loads, readings), loads, readings, 6)
    assert assumed == pytest.approx(4 * [noise], rel=0.2)
    assert list(disputed) == [False, True]


@pytest.mark.parametrize(
    ("misfits", "lines"),
    [("z", {10, 11}), ("b", {0, 1, 2, 3, 8}), ("d", {4, 5, 6, 7}), ("abcz", set(range(14)))],
)
def test_a_misfit_costs_the_lines_near_it(misfits, lines):
    # Two rings, and a lateral from the first that forks at x.
    grid = examples.grid_of("s-a a-b b-c c-s s-d d-e e-f f-s b-w w-x x-y y-z x-u u-v", opened=(2, 6))
    misfit = np.isin(grid.bus_names, list(misfits))
    near = set(np.flatnonzero(lines_near(grid, grid.recorded, ~grid.source, misfit)))
    assert near == lines


def test_a_crowd_with_the_same_habits_is_not_taken_for_shuffled_labels():
    # Four meters at each of 150 buses, and each has the habits of one of 40 homes.
    grid, rng = examples.large_grid(151), np.random.default_rng(0)
    buses = np.repeat(np.flatnonzero(~grid.source), 4)
    meters = [jt.Meter(f"m{number}", grid.bus_names[bus]) for number, bus in enumerate(buses)]
    habits = rng.standard_normal((96, 40))[:, rng.integers(40, size=len(buses))]
    voltage = 1 + 1e-3 * (habits + 0.25 * rng.standard_normal((96, grid.n_buses))[:, buses])
    records, read = MeterRecords(grid, meters, ~grid.source, {}), np.ones(len(buses), dtype=bool)
    assert not look_shuffled(records, voltage, read)
    assert look_shuffled(records, rng.permutation(voltage, axis=1), read)


def test_ends_of_branches_are_tried_for_a_tie_though_their_meters_share_no_phase():
    grid = examples.grid_of("s-a a-b b-c a-d d-e")
    meters = [jt.Meter(bus, bus, phase) for bus, phase in zip("bcde", "aabb", strict=True)]
    voltage = 1 + 1e-3 * np.random.default_rng(0).standard_normal((13, 4))
    model = jt.RadialFieldLikelihood(grid, None, jt.Readings(voltage), meters=meters)
    (found,) = shortcuts(grid, grid.recorded, model, [meter.phase for meter in meters], 32)
    assert {found.line.from_bus, found.line.to_bus} == {"c", "e"}
    assert set(np.array(grid.bus_names)[found.between]) == set("abcde")
