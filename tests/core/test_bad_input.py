"""Bad input raises an error that names the cause."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxtopo as jt
from tests import examples
from tests.examples import NO_LOOPS, SMALL

LOADS = examples.statistics(SMALL)
READINGS = examples.readings(SMALL, LOADS)
B, BUSES, KEY = np.ones(SMALL.n_lines), np.ones(SMALL.n_buses), jax.random.key(0)
GAP = np.where(np.array(SMALL.bus_names) == "c", np.nan, np.ones((3, 1)))
SOURCE, BUS, LINE = jt.Bus("s", 1, source=True), jt.Bus("a", 1), jt.Line("l", "s", "a", 1, 1)


def total(b):
    return b.sum()


MISTAKES = {
    # Grids
    'no source can reach bus "b"': lambda: jt.Grid([SOURCE, BUS, jt.Bus("b", 1)], [LINE]),
    "has no source": lambda: jt.Grid([BUS], []),
    "no buses besides": lambda: jt.Grid([SOURCE], []),
    'repeat: "l"': lambda: jt.Grid([SOURCE, BUS], [LINE, LINE]),
    'line "l": unknown bus "z"': lambda: jt.Grid([SOURCE, BUS], [dataclasses.replace(LINE, to_bus="z")]),
    "r_ohm must be a finite": lambda: jt.Line("l", "s", "a", np.nan, 1),
    "cannot be negative, but": lambda: jt.Line("l", "s", "a", 1, -1),
    "to itself": lambda: jt.Line("l", "a", "a", 1, 1),
    "kv must be positive": lambda: jt.Bus("a", 0),
    # Names
    'did you mean "ieee37"': lambda: jt.feeder("ieee-37"),
    'did you mean "detailed"': lambda: jt.method("detaled"),
    'unknown meter preset "x"; choose from': lambda: jt.Scenario(SMALL, meters="x"),
    'unknown rounding "up"': lambda: jt.DetailedMethod(rounding="up"),
    'unknown start "cold"': lambda: jt.MapMethod(start="cold"),
    'unknown ratio "mode"': lambda: jt.SimplifiedLikelihood(SMALL, LOADS, READINGS, ratio="mode"),
    'unknown line "l99"': lambda: jt.InterlockPrior(SMALL, [("l0", "l99")]),
    # Shapes
    r"b must have shape \(10,\), not \(9,\)": lambda: jt.SimplifiedLikelihood(SMALL, LOADS, READINGS)(B[1:]),
    "use jax.vmap for a batch": lambda: jt.round_to_tree(SMALL, np.ones((2, 10))),
    "a column for each bus": lambda: jt.Readings(np.ones((3, 7))).differences(SMALL),
    "covariance p must have shape": lambda: jt.DetailedLikelihood(NO_LOOPS, LOADS, READINGS),
    "covariance q must have shape": lambda: jt.LoadStatistics(BUSES, B),
    "must be square": lambda: jt.LoadStatistics(np.ones((2, 3)), np.ones((2, 3))),
    "at least two rows of readings": lambda: jt.Readings(np.ones((1, 9))),
    "the bounds have shape": lambda: jt.minimize(total, B, None, jt.Box(np.zeros(3))),
    "must return a scalar": lambda: jt.minimize(lambda b: b, B),
    "p_kw must have shape": lambda: jt.power_flow(SMALL, B, BUSES, BUSES),
    "topologies must have shape": lambda: jt.simulate(KEY, SMALL, runs=2, samples=2, topologies=B),
    "at must have shape": lambda: jt.check_objective(total, SMALL, at=BUSES),
    "a grid or a positive number": lambda: jt.check_objective(total, 0),
    # Values
    r"start holds NaN or infinity \(first at index 1\)": lambda: jt.minimize(total, np.array([0, np.nan])),
    'readings of bus "c" hold NaN': lambda: jt.SimplifiedLikelihood(SMALL, LOADS, jt.Readings(GAP)),
    "covariance p holds NaN": lambda: jt.LoadStatistics(np.nan * BUSES, BUSES),
    "must be per unit": lambda: jt.Readings(np.full((3, 9), 230.0)),
    "positive semidefinite": lambda: jt.LoadStatistics(BUSES, BUSES, 2 * BUSES),
    "all zero": lambda: jt.DetailedLikelihood(SMALL, jt.LoadStatistics(0 * BUSES, 0 * BUSES), READINGS),
    "noise_variance cannot be": lambda: jt.DetailedLikelihood(SMALL, LOADS, READINGS, noise_variance=-1),
    "ratio must be positive": lambda: jt.SimplifiedLikelihood(SMALL, LOADS, READINGS, ratio=0),
    "probability must lie between": lambda: jt.BernoulliPrior([0.5, 1.5]),
    "spread must be positive": lambda: jt.CountPrior(3, 0),
    "two different lines": lambda: jt.TogetherPrior(SMALL, [("l0", "l0")]),
    "change_probability must lie": lambda: jt.LastStatePrior(B, 0),
    "step must be positive": lambda: jt.ProjectedGradient(step=0),
    "max_evaluations must be": lambda: jt.minimize(total, B, max_evaluations=0),
    "must be an optax transformation": lambda: jt.OptaxSolver(total),
    "tolerance cannot be negative": lambda: jt.FrankWolfe(tolerance=-1),
    "tolerance holds NaN": lambda: jt.ProjectedNewton(tolerance=np.nan),
    "draws must be": lambda: jt.round_by_sampling(KEY, SMALL, B, total, draws=0),
    "runs must be": lambda: jt.simulate(KEY, SMALL, runs=0, samples=2),
    "samples must be": lambda: jt.simulate(KEY, SMALL, runs=1, samples=0),
    "homes with PV": lambda: jt.Scenario(SMALL, pv_share=2),
    "a multiple of that, not 7": lambda: jt.Households(np.ones((288, 1)), 5).every(7),
    "noise must lie": lambda: jt.Meters(noise=-1),
    # The number of lines
    "11 closed lines is impossible": lambda: jt.minimize(total, B, None, jt.FixedSum(11)),
    "allow from 10 to 10": lambda: jt.FixedSum(7, B),
    "lower bound exceeds": lambda: jt.Box(1, 0),
    "from 0 to 3 on this grid, not 4": lambda: jt.Scenario(SMALL, extra_lines=4),
    "cannot close 11 of 10": lambda: jt.round_to_largest(B, 11),
    # Precision
    "voltage_pu must be float64, not float32": lambda: jt.Readings(np.ones((3, 9), dtype="float32")),
    "b must be float64, not float32": lambda: jax.jit(jt.BernoulliPrior(B / 2))(B.astype("float32")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises(jt.InputError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jt.DetailedLikelihood(SMALL, LOADS, READINGS),
        lambda: jt.minimize(total, B),
        lambda: jt.simulate(KEY, SMALL, runs=1, samples=2),
        lambda: jt.random_topology(KEY, SMALL),
        lambda: jt.check_objective(total, 3),
    ],
)
def test_float32_mode_says_how_to_leave_it(call):
    with jax.enable_x64(False), pytest.raises(jt.InputError, match="jax_enable_x64"):
        call()
