"""`init` and `step` as pure functions, and the whole on voltages from OpenDSS."""

import jax
import numpy as np
import pytest

import jaxtopo as jt
from benchmarks.metering import Export
from benchmarks.switching_cases import OpenDSSHistories
from benchmarks.tracking import scored
from tests import street
from tests.street import GRID


def voltages(opened, seed=0):
    return street.export(90, opened, seed=seed).reindex(columns=GRID.bus_names).to_numpy(float)


@pytest.fixture(scope="module")
def tracker():
    likelihood = jt.RadialFieldLikelihood(GRID, None, jt.Readings(voltages({})[:49]))
    return jt.Tracker(likelihood.fit(GRID.recorded), jt.BernoulliPrior.from_grid(GRID))


def test_scan_under_vmap_finds_each_runs_own_switching_in_constant_memory(tracker):
    def follow(readings):
        return jax.lax.scan(tracker.step, tracker.init(GRID.recorded), readings)

    runs = np.stack([voltages({60: ["l2"]}), voltages({}), voltages({71: ["l6"]})])
    batch = jax.jit(jax.vmap(follow))
    states, found = batch(runs)
    assert [
        np.asarray(start)[flags].tolist() for start, flags in zip(found.start, found.found, strict=True)
    ] == [[60], [], [71]]
    assert [GRID.line_names[b.argmin()] for b in np.asarray(states.b)] == ["l2", "l9", "l6"]
    assert np.isfinite(found.probability).all() and np.isfinite(found.closed).all()
    first = jax.tree.leaves(tracker.init(GRID.recorded))
    assert [leaf.shape[1:] for leaf in jax.tree.leaves(states)] == [leaf.shape for leaf in first]
    assert jax.export.export(batch, platforms=["cuda"])(runs).platforms == ("cuda",)


def test_what_it_cannot_do_raises(tracker):
    state, reading = tracker.init(GRID.recorded), np.ones(GRID.n_buses)
    with pytest.raises(jt.InputError, match="no derivatives"):
        jax.jacfwd(lambda voltage: tracker.step(state, voltage)[1].probability)(reading)
    with pytest.raises(jt.InputError, match="more than"):
        tracker.step(state, np.ones(99))
    with pytest.raises(jt.InputError, match="needs a FieldLikelihood"):
        jt.Tracker(lambda b: b.sum())


def test_transfers_on_an_unbalanced_feeder(data, tmp_path):
    pytest.importorskip("opendssdirect")
    history = OpenDSSHistories("ieee123", 1, 4).draw(0, 0, tmp_path, Export())
    grid, readings, table, _ = history.trial
    counts = scored(
        jt.track(grid, readings, meter_table=table, switches_only=True, topology="radial"), history, []
    )
    assert (counts["on_target"], counts["false"]) == (4, 0)
