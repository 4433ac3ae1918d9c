import dataclasses
import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from jaxtopo.inference.baselines.distances import Steps, distances
from jaxtopo.inference.baselines.odds import LineFeatures, line_probability
from jaxtopo.inference.baselines.tuned import Tuned
from tests import oracles
from tests.examples import SMALL, grid_of

RING = grid_of("s-a a-b b-c c-d d-e e-f f-s", opened=(6,))


def street(truth, phases="abc", buses="abcdef", services=0.0, seed=0):
    """A meter on each phase at these buses of the ring, whose phases are uncoupled. Its source wanders."""
    rng, grid = np.random.default_rng(seed), RING
    live = ~grid.source
    incidence = grid.incidence()[np.array(truth, bool)][:, live]
    drops = np.linalg.inv(incidence.T @ incidence)
    at = [np.array(grid.bus_names)[live].tolist().index(bus) for bus in buses]
    kw = rng.exponential(1, (len(phases), 300, live.sum()))
    volts = 1 + 0.003 * rng.standard_normal((1, 300, 1)) - 1e-3 * (kw @ drops + services * kw)
    readings = jt.Readings(np.hstack(volts[..., at]), p_kw=np.hstack(kw[..., at]))
    meters = tuple(jt.Meter(bus + phase, bus, phase) for phase in phases for bus in buses)
    return jt.Case(grid, 0, readings, None, None, None, None, None, True, meters)


@pytest.mark.parametrize("opened", range(1, 6))
def test_the_variance_tree_takes_three_phases(opened):
    truth = np.arange(7) != opened
    case = street(truth)
    found = jt.method("variance-tree")(case)
    # No meter is at the source, so the recorded tie there is the only other line that could be open.
    assert found.probability[:6].argmin() == opened
    closed = [
        dataclasses.replace(line, closed=True, prior=1.0) if i == 6 else line
        for i, line in enumerate(RING.lines)
    ]
    pinned = dataclasses.replace(case, grid=jt.Grid(RING.buses, closed))
    assert_array_equal(jt.method("variance-tree")(pinned).b, truth)


def test_traced_it_gives_what_it_does_in_numpy_with_gaps_and_unmetered_buses():
    case = street(np.arange(7) != 2, buses="acdf")
    lost = np.random.default_rng(0).random(case.readings.voltage_pu.shape) < 0.2
    case = dataclasses.replace(case, readings=case.readings.map(lambda v: np.where(lost, np.nan, v)))
    plain, traced = jt.method("variance-tree")(case), eqx.filter_jit(jt.method("variance-tree"))(case)
    assert_array_equal(plain.b, traced.b)
    assert_allclose(plain.probability, traced.probability, atol=1e-9)
    assert (1 - plain.probability).sum() == pytest.approx(1)


def test_the_probabilities_are_those_of_all_trees_by_brute_force():
    scores = np.random.default_rng(0).normal(0, 2, (SMALL.n_lines, 1))
    opened = itertools.combinations(range(SMALL.n_lines), SMALL.n_loops)
    every = (~np.isin(np.arange(SMALL.n_lines), lines) for lines in opened)
    trees = np.array([b for b in every if oracles.is_connected(SMALL, b)])
    weights = np.exp(~trees @ scores[:, 0])
    features = LineFeatures(scores, SMALL.graph.loops, SMALL.on_loop, SMALL.recorded)
    assert_allclose(line_probability(features, Tuned([1, -50])), weights @ trees / weights.sum())


def test_the_regression_leaves_what_least_squares_does():
    volts, kw = np.random.default_rng(0).standard_normal((2, 50, 3))
    left = np.linalg.lstsq(kw[:, [0, 2]], volts[:, 0] - volts[:, 2])[1]
    assert distances(Steps(volts, np.ones((50, 3)), kw))[0, 2] == pytest.approx(left.item() / 50)


def test_the_regression_sees_through_service_lines():
    case = street(np.arange(7) != 3, services=np.array([1, 30, 2, 1, 20, 3]))
    assert jt.method("regression")(case).probability[:6].argmin() == 3


def test_the_vote_finds_a_wrong_phase_and_a_blank_one():
    case = street(RING.recorded)
    meters = list(case.meters)
    meters[2], meters[9] = jt.Meter("wrong", "c", "b"), jt.Meter("blank", "d")
    found = jt.method("vote")(dataclasses.replace(case, meters=tuple(meters), check_meters=True))
    assert found.meter_phase.tolist() == [0] * 6 + [1] * 6 + [2] * 6
    assert_array_equal(found.b, RING.recorded)


def test_with_switches_only_no_other_line_opens():
    grid = jt.feeder("ieee123")
    case = jax.tree.map(lambda leaf: leaf[0], jt.simulate(jax.random.key(0), grid, runs=1, samples=8))
    found = jt.method("variance-tree")(dataclasses.replace(case, switches_only=True))
    assert (np.asarray(found.b)[~grid.switch] == 1).all() and (found.probability[~grid.switch] == 1).all()
