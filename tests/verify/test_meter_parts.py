"""The parts of a review of the meters, against networkx, dense algebra and made-up series."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import detrend, lfilter
from scipy.sparse import coo_array, csgraph

import jaxtopo as jt
from jaxtopo.analyses.verify.meters.evidence import Yardstick
from jaxtopo.analyses.verify.meters.filing import MeterRecords
from jaxtopo.analyses.verify.meters.groups import Group
from jaxtopo.analyses.verify.meters.hearing import _dealt
from jaxtopo.analyses.verify.meters.moves import refiled
from jaxtopo.analyses.verify.meters.places import Errors
from jaxtopo.analyses.verify.meters.retrial import retried
from jaxtopo.analyses.verify.meters.review import Review
from jaxtopo.analyses.verify.meters.shuffled import look_shuffled
from jaxtopo.analyses.verify.meters.witness import Witness
from jaxtopo.analyses.verify.parts import latest
from tests import examples

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRID = examples.large_grid(100)
METERS = tuple(jt.Meter(f"m{name}", name) for name in compress(GRID.bus_names, ~GRID.source))
RECORDS = MeterRecords(GRID, METERS, ~GRID.source, {})


def voltages(times, seed=0):
    p = np.random.default_rng(seed).gamma(8, 3, (times, GRID.n_buses))
    return np.abs(jt.power_flow(GRID, 1.0 * GRID.recorded, p, 0.3 * p).voltage_pu)[:, ~GRID.source]


def test_distances_are_those_of_the_recorded_tree_and_the_prior_falls_with_them():
    tree = coo_array((np.ones(GRID.n_radial), GRID.ends[GRID.recorded].T), 2 * (GRID.n_buses,))
    places, hops = RECORDS.places, csgraph.shortest_path(tree, directed=False)
    assert_array_equal(places.hops(np.arange(GRID.n_buses)), hops)
    prior = places.prior(RECORDS.bus, RECORDS.phase, Errors(0.05, 0.1, 0.05), np.ones((1, 1), dtype=bool))
    assert_allclose(prior.sum(axis=1), 1)
    on_grid = prior[0, ~places.foreign][np.argsort(hops[RECORDS.bus[0], places.bus[~places.foreign]])]
    assert on_grid[0] == pytest.approx(0.9) and (np.diff(on_grid) <= 1e-15).all()
    # A neighbour that has a meter of its own is less likely, by the root of the odds on a vacancy.
    crowded = places.prior(RECORDS.bus, RECORDS.phase, Errors(0.05, 0.1, 0.05), np.zeros((1, 1), dtype=bool))
    ratio, apart = (crowded / prior)[0, ~places.foreign], hops[RECORDS.bus[0], places.bus[~places.foreign]]
    assert_allclose(ratio / ratio[apart == 0], np.where(np.isin(apart, [1, 2]), 300**-0.5, 1))


def test_where_every_load_has_one_meter_a_misfiled_one_belongs_to_the_load_that_has_none():
    places, (lost, host) = RECORDS.places, RECORDS.bus[[40, 3]]
    filed = np.where(RECORDS.bus == lost, host, RECORDS.bus)
    takers = places.takers(filed, RECORDS.phase)
    assert_array_equal(takers[:-1], np.bincount(filed, minlength=GRID.n_buses)[places.bus[:-1]])
    vacant = places.loaded & (takers == 0) & ~places.foreign
    prior = places.prior(filed[[40]], ["abc"], Errors(0.05, 0.1, 0.05), vacant[None])[0]
    assert places.bus[np.argsort(-prior)[:2]].tolist() == [host, lost]


def test_the_share_of_wrong_records_is_learnt_from_those_that_were_corrected():
    filing = RECORDS.as_filed()
    assert RECORDS.errors(filing, phases=True, connections=False) == (0.08, 0.01, 0.08)
    moved = filing._replace(bus=np.where(np.arange(len(METERS)) % 3, filing.bus, np.roll(filing.bus, 1)))
    assert RECORDS.errors(moved, phases=False, connections=True) == pytest.approx((0.01, 1 / 3, 0.01))


def test_customers_with_the_same_habits_do_not_make_a_faint_difference_sure():
    # Each meter's own drop is three of 40 homes, and so is what the prediction for each phase misses.
    rng, meters, times = np.random.default_rng(0), 400, 2000
    homes, nothing = rng.standard_normal((40, times)), np.zeros((meters, 0, times))
    own, phases = (homes[rng.integers(40, size=(count, 3))].sum(axis=1) for count in (meters, 3))
    yardstick, phases = Yardstick(own, nothing, homes[:1]), 0.2 * phases
    unit, anywhere = yardstick.each(own + phases[0], nothing), np.ones((1, 3), dtype=bool)

    def surely_wrong(unit):
        costs = yardstick.costs(unit, yardstick.whitened(phases), np.zeros(3), anywhere)[0]
        return (costs[:, 0] > np.log(19)).mean()

    assert surely_wrong(unit) < 0.01 and surely_wrong(unit._replace(alike=0.0)) > 0.1


def test_a_prediction_follows_the_truth_and_owes_nothing_to_the_meter_held_out():
    true, loads, b = voltages(49), jt.LoadSpectrum.from_grid(GRID), 1.0 * GRID.recorded
    read = true + 1e-4 * np.random.default_rng(1).standard_normal(true.shape)
    fitted = jt.RadialFieldLikelihood(GRID, loads, jt.Readings(read), meters=METERS).fit(b)
    held = int(np.bincount(GRID.ends.ravel())[RECORDS.bus].argmax())

    def predicted(readings):
        model = latest(fitted, loads, jt.Readings(readings))
        witness = Witness(GRID, model, b, np.arange(GRID.n_buses))
        assert_allclose(witness.readings[: len(METERS)].T, readings**2 - np.mean(readings**2, 0), atol=3e-4)
        return witness.at_buses(witness.fold(np.array([held])), witness.probes([RECORDS.bus[held]], ["abc"]))[
            0
        ]

    signal, spoilt = true[:, held] ** 2 - np.mean(true[:, held] ** 2), read.copy()
    spoilt[:, held] = read[::-1, held]
    assert np.std(predicted(read) - signal) < 0.15 * np.std(signal)
    assert np.std(predicted(spoilt) - predicted(read)) < 0.05 * np.std(signal)


@pytest.mark.parametrize("seed", range(3))
def test_the_costs_of_phases_are_no_bolder_than_their_record(seed):
    rng, meters, times = np.random.default_rng(seed), 600, 300
    steps = (rng.standard_normal((4, times)), rng.standard_t(2.5, (meters, times)))
    shared, own = (detrend(lfilter([1], [1, -0.8], each), type="constant") for each in steps)
    phases, sun, own = 0.25 * shared[:3], shared[3:], own * rng.lognormal(0, 0.5, (meters, 1))
    own += rng.gamma(1, 3, (meters, 1)) * sun
    no_power, anywhere = np.zeros((meters, 0, times)), np.ones((1, 3), dtype=bool)
    yardstick = Yardstick(own, no_power, sun)

    def costs(unit):
        return yardstick.costs(unit, yardstick.whitened(phases), np.zeros(3), anywhere)[0]

    plain = costs(yardstick.each(own + phases[0], no_power))
    tamed = np.vstack(
        [costs(yardstick.together(one[None] + phases[0], no_power[:1], phases.mean(0))) for one in own]
    )
    assert (tamed.argmin(axis=1) > 0).sum() < 0.7 * (plain.argmin(axis=1) > 0).sum()
    for each in (plain, tamed):
        chances = np.exp(-each) / np.exp(-each).sum(axis=1, keepdims=True)
        assert 0.5 < chances.max(axis=1).mean() < (each.argmin(axis=1) == 0).mean()


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_show_and_noise_does_not_pass_for_them(seed):
    rng, read = np.random.default_rng(seed), np.ones(len(METERS), dtype=bool)
    true = voltages(13, seed)
    true[rng.random(true.shape) < 0.01] = np.nan
    assert look_shuffled(RECORDS, rng.permutation(true, axis=1), read)
    assert not look_shuffled(RECORDS, true, read)
    assert not look_shuffled(RECORDS, true + 0.05 * rng.standard_normal(true.shape), read)


def test_only_a_doubtful_phase_is_retried_and_its_costs_and_prior_decide():
    grid = examples.grid_of("s-a a-b")
    grid = jt.Grid([replace(bus, loads=(jt.Load("a", 1.0),)) for bus in grid.buses], grid.lines)
    meters = [jt.Meter("sure", "a", "a"), jt.Meter("doubtful", "b", "c")]
    records, tried = MeterRecords(grid, meters, ~grid.source, {}), []
    at = np.array([records.places.index(*one) for one in zip(records.bus, records.phase, strict=True)])
    answer, site = np.array([0.999, 0.6]), np.array([1, 0.9])

    def costs(filings):
        tried.extend(filing.phase for filing in filings)
        return 1.5 * np.array([0, np.log(3), np.log(18 * 4)])

    seen = Review(at, answer, site, answer, site, [])
    found, likeliest = retried(records, records.as_filed(), seen, Errors(0.1, 0.01, 0.1), costs)
    assert tried == [("a", "a"), ("a", "b"), ("a", "c")] and likeliest.phase == ("a", "a")
    assert list(records.places.phase[found.place]) == ["a", "a"]
    # The record is 18 times as likely as either other phase, which leaves odds of 12 to 4 to 3.
    assert_allclose([found.answer, found.present], [[0.999, 0.9 * 12 / 19], [0.999, 0.9 * 3 / 19]])

    # A probability of 0.99 is enough for the recorded phase, but not for another.
    tried.clear()
    sure, moved = np.full(2, 0.99), np.array([records.places.index(records.bus[0], "b"), at[1]])
    seen = Review(moved, sure, np.ones(2), sure, sure, [])
    retried(records, records.as_filed(), seen, Errors(0.1, 0.01, 0.1), costs)
    assert tried == [("a", "c"), ("b", "c"), ("c", "c")]


@pytest.mark.parametrize("seed", range(3))
def test_no_meter_is_held_out_with_its_neighbour_or_with_one_that_reads_like_it(seed):
    rng = np.random.default_rng(seed)
    pair = rng.permutation(300) // 2
    readings = rng.standard_normal((150, 50))[pair] + 0.1 * rng.standard_normal((300, 50))
    fold = _dealt(readings, 8)
    assert len(set(zip(pair, fold, strict=True))) == 300
    assert all(len(set(fold[first : first + 5])) == 5 for first in range(296))
    assert np.ptp(np.bincount(fold, minlength=8)) <= 4


@pytest.mark.parametrize(("phase", "bus", "branches"), [("b", "x", {2: "b"}), ("a", "b", {})])
def test_the_only_meter_of_a_lateral_takes_it_to_another_phase_before_it_leaves(phase, bus, branches):
    grid = examples.grid_of("s-a a-b")
    lateral = jt.Line("ax", "a", "x", 0.1, 0.1, wiring=jt.Wiring("a", "a", [[0.1 + 0.1j]]))
    grid = jt.Grid([*grid.buses, replace(grid.buses[1], name="x")], [*grid.lines, lateral])
    records = MeterRecords(grid, [jt.Meter("lone", "x", "a")], ~grid.source, {})
    like, sure = np.array([records.places.index(grid.bus_index("b"), phase)]), np.ones(1)
    group = Group(2, 1, "a", np.array([0]), {"a": 0.6, "b": 0.3, "c": 0.1})
    seen = Review(like, sure, sure, 0 * sure, 0 * sure, [group])
    filing = refiled(records, records.as_filed(), seen, ["phases", "connections"])
    assert (grid.bus_names[filing.bus[0]], filing.branches) == (bus, branches)
