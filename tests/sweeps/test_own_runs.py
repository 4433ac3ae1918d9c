"""Runs on a researcher's own topologies and on the grid's own loads, and `Posterior` as an answer."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtopo as jt
from tests import oracles
from tests.examples import SMALL

pytestmark = pytest.mark.usefixtures("quick_compiles")

TREES = np.array(oracles.topologies(SMALL)[:2], dtype=float)
STEADY = jt.Households(np.ones((24, 1)), 60)
RECORDS = {"records": lambda case: case.grid.recorded}


class Biased(eqx.Module):
    first: jax.Array

    def __call__(self, key):
        return jnp.where(jax.random.uniform(key) < self.first, TREES[0], TREES[1])


def scenario(grid=SMALL, **settings):
    return jt.Scenario(grid, households=STEADY, period_minutes=60, **settings)


@pytest.mark.parametrize("topologies", [TREES[[0, 0, 0, 1]], Biased(jnp.array(0.75))], ids=["rows", "module"])
def test_runs_are_drawn_from_the_given_topologies(topologies):
    own, keys = scenario(topologies=topologies), jax.random.split(jax.random.key(0), 300)
    truth = np.asarray(jax.jit(jax.vmap(lambda key: own.case(key, 2).truth))(keys))
    first, second = ((truth == tree).all(axis=1) for tree in TREES)
    assert (first | second).all() and first.mean() == pytest.approx(0.75, abs=0.08)


def test_a_folder_knows_its_topologies_and_its_placement(tmp_path):
    def sweep(**settings):
        return jt.sweep(scenario(**settings), RECORDS, runs=3, samples=2, out=tmp_path)

    assert sweep(topologies=Biased(jnp.array(0.75))) == sweep(topologies=Biased(jnp.array(0.75)))
    for other in (None, Biased(jnp.array(0.5))):
        with pytest.raises(jt.InputError, match="topologies: not the same"):
            sweep(topologies=other)
    with pytest.raises(jt.InputError, match="own_loads: False there, True here"):
        sweep(topologies=Biased(jnp.array(0.75)), own_loads=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"topologies": TREES[0]}, "must have shape"),
        ({"topologies": TREES[:0]}, "at least one row"),
        ({"topologies": TREES / 2}, "only zeros and ones"),
        ({"topologies": TREES * [[1], [0]]}, r"every bus to a source \(first at index 1"),
        ({"topologies": np.ones_like(TREES)}, "extra_lines"),
        ({"topologies": TREES, "switches_only": True}, "not both"),
        ({"topologies": lambda key: jnp.ones(2)}, "what topologies returns must have shape"),
        ({"phases": 2}, "1 or 3"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(jt.InputError, match=message):
        scenario(**settings).case(jax.random.key(0), 2)


def test_homes_keep_the_grids_own_loads():
    kw = np.array([0, 30, 0, 5, 0, 60, 11, 7, 0]) * ~SMALL.source
    grid = jt.Grid((replace(bus, load_kw=own) for bus, own in zip(SMALL.buses, kw, strict=True)), SMALL.lines)
    own = scenario(grid, meters="field", pv_share=0.0, own_loads=True)
    run = eqx.filter_jit(jt.Scenario.run)(own, jax.random.key(0), 2)
    assert_allclose(run.loads[0], np.tile(kw, (3, 1)), atol=1e-12)
    assert_allclose(run.case.load_spectrum.mean[0], kw, atol=1e-12)
    with pytest.raises(jt.InputError, match="no load_kw"):
        scenario(
            jt.Grid((jt.Bus(bus.name, 1, source=bus.source) for bus in grid.buses), grid.lines),
            own_loads=True,
        )


def test_a_posterior_is_an_answer():
    def estimator(case):
        b = jnp.asarray(TREES[1])
        fields = {"topologies": b[None], "weights": jnp.ones(1), "misfit": jnp.full(SMALL.n_buses, 2.0)}
        return jt.Posterior(b=b, probability=0.9 * b, likelihood=None, cost=0.0, ok=jnp.array(True), **fields)

    (result,) = jt.sweep(
        scenario(topologies=lambda key: TREES[1]), {"mine": estimator}, runs=3, samples=2, keep_runs=True
    )
    assert (result.exact_rate, result.flagged_runs) == (1, {"poor_fit": 3})
    assert_array_equal(result.per_run["probability"][0], 0.9 * TREES[1])


def test_each_method_reads_the_true_case_although_unread_parts_are_skipped():
    def reading(part):
        return lambda case: jt.Estimate(case.grid.recorded, suboptimality=part(case).sum())

    parts = {"spectrum": lambda case: case.load_spectrum.own, "noise": lambda case: case.noise_variance}
    methods = {name: reading(part) for name, part in parts.items()}
    results = jt.sweep(scenario(), methods, runs=2, samples=2, keep_runs=True)
    case = eqx.filter_jit(jt.Scenario.case)(scenario(), jax.random.fold_in(jax.random.key(0), 1), 2)
    for result, part in zip(results, parts.values(), strict=True):
        assert part(case).sum() > 0
        assert_allclose(result.per_run["suboptimality"][1], part(case).sum(), rtol=1e-6)
